"""Work that keeps to the rings of a source, against the same work on all the rings."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import vip_construct as vc
from vip_construct.core.psf import source_cube
from vip_construct.maps.maps import behind
from vip_construct.sky import detection
from vip_construct.sky.polar import Polar

from ..helpers import assert_same, position, value_at


@given(st.floats(2.5, 7), st.floats(0, 12), st.floats(16, 40), st.floats(-5, 40), st.floats(0, 30))
@example(4, 0, 20, 10, 30)
def test_a_part_of_a_grid_has_the_same_cells(fwhm, hole, rim, inner, width):
    polar = Polar(61, fwhm, hole, rim)
    part = polar.between(inner, inner + width)
    wanted = (polar.radii >= inner) & (polar.radii <= inner + width)
    assert wanted.sum() == wanted[polar.rings_of(part)].sum()
    image = np.random.default_rng(0).normal(size=(1, 61, 61))
    whole = polar.spectra_of(image)[polar.cells]
    assert_same(part.spectra_of(image)[part.cells], whole[polar.cells_of(part)])


@pytest.mark.parametrize("waves", [None, np.array([1, 1.06, 1.12, 1.2])])
def test_rounds_on_the_lit_rings_give_the_same_sources_and_maps(waves, monkeypatch):
    data = vc.simulate_sequence(4, n_frames=10, size=141, fwhm=3.2, rotation=40, wavelengths=waves)
    scales = None if waves is None else waves.max() / waves

    def reduce(cube):
        return vc.construct_maps(cube, data.angles, None, scales, 3.2, False, psf=data.psf)

    errors = reduce(data.cube).flux_error
    planets = [
        (radius, theta, sigmas * value_at(errors, position(errors.shape, radius, theta)))
        for radius, theta, sigmas in ((16, 30, 200), (60, 200, 3))
    ]
    stamps = data.psf.reshape(-1, *data.psf.shape[-2:])
    light = [source_cube(data.cube.shape, data.angles, psf, planets) for psf in stamps]
    cube, grids = data.cube + np.reshape(light, data.cube.shape), []
    rounds = detection._in_rounds
    monkeypatch.setattr(
        detection, "_in_rounds", lambda s, *rest: grids.append(s.polar) or rounds(s, *rest)
    )
    quick = reduce(cube)
    monkeypatch.setattr(detection, "_WORTH_NARROWING", 0)
    slow = reduce(cube)
    assert grids[0].radii[-1] < 50 and grids[1].radii[-1] == 70
    ours, theirs = (behind(maps)[0].scene.sources.points for maps in (quick, slow))
    assert ours.places == pytest.approx(theirs.places, abs=0.01)
    assert ours.fluxes.sum() == pytest.approx(theirs.fluxes.sum(), rel=0.005)
    differences = (quick.flux - slow.flux)[errors > 0] / errors[errors > 0]
    assert differences.std() < 0.1 and np.abs(differences).max() < 1.5
