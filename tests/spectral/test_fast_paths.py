"""The noise model across channels against its equation, in plain matrices."""

import numpy as np
import pytest
from scipy import linalg

import vip_construct as vc
from vip_construct.maps.maps import behind
from vip_construct.sky.points import Points
from vip_construct.sky.scene import Sources

from ..helpers import assert_same
from ..sky.test_fast_paths import dense


@pytest.fixture(scope="module")
def learnt():
    waves = np.array([1, 1.1, 1.25])
    data = vc.simulate_sequence(2, n_frames=1, size=31, fwhm=3.2, wavelengths=waves)
    maps = vc.construct_maps(data.cube, [0], None, 1.25 / waves, 3.2, False, psf=data.psf)
    scene = behind(maps)[0].scene
    return scene.learn(scene.nothing)[0]


@pytest.fixture(scope="module")
def plain(learnt):
    """inv(C) = sum of E' diag(1 / v) E, one row of E at a time; and the blur of each channel."""
    count, n_cells = learnt.vector.shape
    precision = np.zeros((count * n_cells,) * 2)
    for annulus in learnt.matrix.annuli:
        for (component, order, frequency), weight in np.ndenumerate(annulus.weights):
            cells, row = annulus.cells[order], np.zeros((count, n_cells))
            across = annulus.components[order % len(annulus.components), :, component]
            along = annulus.transform[frequency, cells >= 0]
            row[np.ix_(annulus.channels, cells[cells >= 0])] = np.outer(across, along)
            used = np.flatnonzero(row)
            precision[np.ix_(used, used)] += weight * np.outer(row.flat[used], row.flat[used])
    blur = linalg.block_diag(*(dense(band.optics.blur) for band in learnt.data.bands))
    return learnt.channels.polar.n_azimuths * blur.T @ precision, blur


def test_the_matched_filter_and_n_are_generalised_least_squares(learnt, plain):
    weighted, blur = plain
    assert_same(learnt.vector.ravel(), weighted @ learnt.data.spectra.ravel())
    skies = np.random.default_rng(0).normal(size=(len(blur), 3, 2)) @ [1, 1j]
    assert_same(learnt.matrix @ skies, weighted @ blur @ skies)
    assert_same(learnt.matrix @ skies[:, 0], weighted @ blur @ skies[:, 0])


def test_points_are_subtracted_from_every_ring_that_they_reach(learnt):
    data, polar = learnt.data, learnt.channels.polar
    points = Points(np.array([9 + 4j]), np.array([[30.0, 20, 10]]))
    nothing = np.zeros(polar.shape, np.float32)
    taken = data.spectra - data.less(Sources(points, nothing, nothing))
    for index, band in enumerate(data.bands):
        frames = band.frames_of(Points(points.places, points.fluxes[:, [index]]))
        assert_same(taken[index], polar.spectra_of(frames, None, band.optics.zoom)[polar.cells])


def test_the_information_on_points_is_that_of_the_whole_matrix(learnt, plain):
    channels, polar, places = learnt.channels, learnt.channels.polar, np.array([9 + 4j, -6 + 7j])
    skies = np.transpose(
        [channels.cells_of(Points(p[None], f[None])) for p in places for f in np.eye(3)]
    )
    expected = polar.inner(skies, plain[0] @ plain[1] @ skies, np.tile(polar.order, 3))
    found = learnt.matrix.information(channels.profiles(places), polar.point_phases(places))
    assert found.reshape(6, 6) == pytest.approx(expected, abs=2e-3 * expected.max())


def test_n_on_the_sky_and_its_diagonal_are_those_of_the_whole_matrix(learnt, plain):
    channels, polar = learnt.channels, learnt.channels.polar
    shrink = np.vstack(channels.shrunk(np.eye(len(polar.ring)), channels.spectrum))
    whole = shrink.T @ plain[0] @ plain[1] @ shrink
    assert_same(dense(learnt.banded).real, whole)
    diagonal = np.bincount(polar.ring, np.diag(whole) * polar.order_weights[polar.order])
    assert learnt.curvature[::2, 0] == pytest.approx(diagonal[::2], rel=0.02)
