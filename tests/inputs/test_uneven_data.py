"""A planet keeps its flux through gaps, corners, clouds and changes of exposure."""

from dataclasses import replace

import numpy as np
import pytest

import vip_construct as vc
from vip_construct.core.psf import source_cube

from ..helpers import aperture, cropped, maps_of, position, value_at

pytestmark = pytest.mark.filterwarnings("ignore:.*carry no weight")


@pytest.fixture(scope="module")
def near(starlight):
    return cropped(starlight, 33)


def share(sequence, spoil, planet, **options):
    """The share of a planet's flux that it adds to the flux map, and to the frame's aperture."""
    cubes = (
        sequence.cube,
        sequence.cube + source_cube(sequence.cube.shape, sequence.angles, sequence.psf, [planet]),
    )
    before, after = (maps_of(replace(sequence, cube=spoil(cube)), **options) for cube in cubes)
    where = position(sequence.cube.shape, *planet[:2])
    return value_at(after.flux - before.flux, where) / planet[2], aperture(
        after.frame - before.frame, where, sequence.fwhm
    ) / planet[2]


@pytest.mark.parametrize("flux", [30, 2000])
@pytest.mark.parametrize("gap", [np.s_[:, :33], np.s_[:, 26:40, 50:64], np.s_[10:35, 30:]])
def test_a_track_over_missing_pixels(near, gap, flux):
    def spoil(cube):
        cube = cube.copy()
        cube[gap] = np.nan
        return cube

    assert share(near, spoil, (24, 26, flux)) == pytest.approx((1, 1), abs=0.17)


@pytest.mark.parametrize("planet", [(24, 26, 5000), (20, 16, 2000)])
def test_a_bright_source_that_few_frames_hold(near, planet):
    def spoil(cube):
        return np.where(np.arange(cube.shape[1])[:, None] < 33, np.nan, cube)

    assert share(near, spoil, planet) == pytest.approx((1, 1), abs=0.02)


def test_a_track_that_leaves_the_frame(near):
    assert share(near, np.copy, (36, 40, 400), radius_out=46)[0] == pytest.approx(1, abs=0.1)


def test_clouds_dim_no_planet_and_are_reported(near):
    clear = np.where((np.arange(61) >= 20) & (np.arange(61) < 32), 0.2, 1)

    def clouded(cube):
        return cube * clear[:, None, None] + 50  # the sky's own light is not dimmed

    with pytest.warns(vc.ConstructWarning, match=r"frame\(s\) 20-31 .* 0\.2.* cloud"):
        assert share(near, clouded, (24, 90, 300)) == pytest.approx((1, 1), abs=0.1)
        maps = maps_of(replace(near, cube=clouded(near.cube)))
    plain = maps_of(near)
    np.testing.assert_allclose(maps.transparency, clear, rtol=0.25)
    assert (plain.transparency == 1).all() and maps.weights.sum() == pytest.approx(1)
    assert maps.weights[clear < 1].sum() < 0.5 * plain.weights[clear < 1].sum()


@pytest.mark.parametrize("exposure", [0.4, 3])
def test_two_nights_give_the_flux_of_the_longer_one(near, exposure):
    gain = np.where(np.arange(61) < 30, 1, exposure)
    with pytest.warns(vc.ConstructWarning, match=r"exposure.* unit of frame\(s\) 30-60"):
        found, _ = share(near, lambda cube: cube * gain[:, None, None], (24, 90, 300))
    assert found == pytest.approx(exposure, rel=0.1)


def test_darks_take_no_flux_from_a_planet(near):
    def with_darks(cube):
        return np.concatenate([np.random.default_rng(0).normal(0, 2, cube[:12].shape), cube[12:]])

    with pytest.warns(vc.ConstructWarning, match=r"Frame\(s\) 0-11 of cube.*no star"):
        assert share(near, with_darks, (24, 90, 300)) == pytest.approx((1, 1), abs=0.1)


def test_a_noisy_frame_gets_little_weight(near):
    cube = near.cube.copy()
    cube[30] += np.random.default_rng(0).normal(0, 30, cube.shape[1:])
    assert maps_of(replace(near, cube=cube)).weights[30] < 0.2 * maps_of(near).weights[30]


def test_a_bare_star_is_its_own_psf(hip15039):
    assert share(hip15039, np.copy, (18, 200, 40), psf=None)[0] == pytest.approx(1, abs=0.07)


def test_a_bright_source_beyond_the_rim_gives_no_candidate(near):
    cube = near.cube + source_cube(near.cube.shape, -near.angles, near.psf, [(27, 120, 3e4)])
    maps = maps_of(replace(near, cube=cube, angles=-near.angles), radius_out=22)
    assert len(vc.find_candidates(maps, 5.5)) == 0
