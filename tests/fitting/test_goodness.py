"""Every fit tests its own model, and a limit holds as often as it claims."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import vip_construct as vc
from vip_construct.core.psf import normalized, source_cube

from ..helpers import cropped, maps_of, position, value_at, with_planets
from .test_points import measured

PLACE = 24, 130


@pytest.fixture(scope="module")
def near(starlight):
    return cropped(starlight, 34, np.s_[::3])


@pytest.fixture(scope="module")
def blank(near):
    return maps_of(near)


@pytest.fixture(scope="module")
def sigma(near, blank):
    return value_at(blank.flux_error, position(near.cube.shape, *PLACE))


def test_chi2_is_one_for_true_points_and_their_shape_stays_fixed(near, blank):
    rows = []
    for turn in (0, 40, 80):
        places = [(r, t + turn + 3 * r) for r in (15, 27) for t in (0, 120, 240)]
        errors = [value_at(blank.flux_error, position(near.cube.shape, *p)) for p in places]
        planets = [(*place, 25 * error) for place, error in zip(places, errors, strict=True)]
        rows += list(measured(with_planets(near, *planets))[0])
    assert 0.8 < np.mean([row["chi2_reduced"] for row in rows]) < 1.25
    assert {row["psf_width"] for row in rows} == {1}


@pytest.mark.parametrize("width", [1.1, 1.25])
def test_a_source_wider_than_its_psf_keeps_its_aperture_flux(near, sigma, width):
    wide = ndimage.gaussian_filter(near.psf, near.fwhm * np.sqrt(width**2 - 1) / 2.355)
    fake = with_planets(replace(near, psf=normalized(wide, near.fwhm)), (*PLACE, 150 * sigma))
    row = measured(replace(fake, psf=near.psf))[0][0]
    assert row["psf_width"] == pytest.approx(width, abs=0.05)
    assert abs(row["flux"] - 150 * sigma) < 3 * row["flux_error"] < 15 * sigma


def test_a_source_smeared_along_its_track_keeps_its_flux(near, sigma):
    turns = np.rad2deg(np.linspace(-2, 2, 9) / PLACE[0])  # a trail of 4.5 px
    trail = [(PLACE[0], PLACE[1] + turn, 150 * sigma / 9) for turn in turns]
    cube = near.cube + source_cube(near.cube.shape, near.angles, near.psf, trail)
    row = vc.find_candidates(maps_of(replace(near, cube=cube)))[0]
    assert row["smear_px"].value == pytest.approx(4.5, abs=1)
    assert row["flux"] == pytest.approx(150 * sigma, rel=0.07)


def test_a_source_that_no_point_explains_is_named_and_its_errors_grow(near, sigma):
    lopsided = near.psf + 0.5 * np.roll(near.psf, (2, 3), (0, 1)) - 0.3 * np.roll(near.psf, -3, 1)
    light = source_cube(near.cube.shape, near.angles, lopsided, [(*PLACE, 150 * sigma)])
    with pytest.warns(vc.ConstructWarning, match=r"does not fit the source at \(\d+\.\d, "):
        row = vc.find_candidates(maps_of(replace(near, cube=near.cube + light)))[0]
    assert row["chi2_reduced"] > 5 and row["flux_error"] > 3 * sigma


def test_an_upper_limit_holds_as_often_as_it_claims(near, blank):
    held = []
    for turn in range(0, 120, 30):
        places = [(r, t + turn + 3 * r) for r in (13, 21, 29) for t in (0, 120, 240)]
        pixels = [position(near.cube.shape, *place) for place in places]
        fluxes = [2.5 * value_at(blank.flux_error, pixel) for pixel in pixels]
        planets = [(*place, flux) for place, flux in zip(places, fluxes, strict=True)]
        light = source_cube(near.cube.shape, near.angles, near.psf, planets)
        maps = maps_of(replace(near, cube=near.cube + light))
        limits = [vc.measure_source(maps, *pixel, sigma=0.6) for pixel in pixels]
        held += [row["upper_limit"][0] > flux for row, flux in zip(limits, fluxes, strict=True)]
    assert np.mean(held) == pytest.approx(limits[0].meta["confidence"], abs=0.17)


def test_measure_source_agrees_with_the_candidates_and_keeps_an_empty_place(near, sigma):
    maps = maps_of(with_planets(near, (*PLACE, 30 * sigma)))
    listed, options = vc.find_candidates(maps)[0], {"star_flux": 1e6, "plate_scale": 0.027}
    found = vc.measure_source(maps, listed["x"].value + 0.5, listed["y"], **options)[0]
    assert found["flux"] == pytest.approx(listed["flux"], rel=0.01)
    assert found["x"].value == pytest.approx(listed["x"].value, abs=0.02)
    assert found["snr"] == pytest.approx(listed["snr"], rel=0.03)
    empty = vc.measure_source(maps, 50, 20, **options)[0]
    assert (empty["x"].value, empty["y"].value, empty["x_error"].value) == (50, 20, 0)
    assert empty["snr"] == pytest.approx(maps.snr[20, 50], abs=1e-3)
    assert empty["flux"] == pytest.approx(maps.flux[20, 50], rel=1e-3)
    assert 3 < 1e6 * empty["contrast_limit"] / empty["flux_error"] < 8


@pytest.mark.parametrize(
    ("place", "options", "error", "message"),
    [
        ((34, 35), {}, ValueError, "outside the reduced"),
        ((1, 1), {}, ValueError, "outside the reduced"),
        ((50, 20), {"sigma": 0}, ValueError, "sigma"),
        ((50, 20), {"starflux": 1}, TypeError, "star_flux"),
    ],
)
def test_a_bad_request_for_a_source_is_refused(blank, place, options, error, message):
    with pytest.raises(error, match=message):
        vc.measure_source(blank, *place, **options)
