"""Candidates that are fitted together, and on top of other light."""

from dataclasses import replace

import numpy as np
import pytest

import vip_construct as vc
from vip_construct.core.psf import source_cube
from vip_construct.core.rings import polar_points
from vip_construct.sky.points import Points, paint

from ..helpers import cropped, maps_of, position, value_at, with_planets, with_sky


@pytest.fixture(scope="module")
def near(starlight):
    return cropped(starlight, 34, np.s_[::2])


@pytest.fixture(scope="module")
def sigma(near):
    return value_at(maps_of(near).flux_error, position(near.cube.shape, 24, 130))


def measured(sequence, **options):
    """The nearest candidate to each companion, and how far off it is."""
    table = vc.find_candidates(maps_of(sequence, **options))
    places = table["x"].value + 1j * table["y"].value
    gaps = np.abs(np.array([complex(*each) for each in sequence.companions])[:, None] - places)
    return table[gaps.argmin(axis=1)], gaps.min(axis=1)


@pytest.mark.parametrize(
    ("apart", "bright", "faint"), [(1.5, 200, 20), (1.5, 30, 30), (3.8, 600, 60)]
)
def test_both_of_a_pair_are_measured(near, sigma, apart, bright, faint):
    theta = 130 + np.rad2deg(2 * np.arcsin(apart * near.fwhm / 48))
    rows, misses = measured(
        with_planets(near, (24, 130, bright * sigma), (24, theta, faint * sigma))
    )
    assert np.array(rows["flux"]) / sigma == pytest.approx([bright, faint], rel=0.15)
    assert misses.max() < 0.5
    assert 0.5 < rows["snr"][1] / faint < 1.5


@pytest.mark.filterwarnings("ignore:A point does not fit")
@pytest.mark.parametrize(("radius", "sigmas"), [(16.6, 100), (16.6, 400), (28, 2000)])
def test_a_bright_planets_flux_holds_when_an_airy_pattern_stands_in(near, sigma, radius, sigmas):
    row = measured(with_planets(near, (radius, 45, sigmas * sigma)), psf=None)[0][0]
    assert row["flux"] == pytest.approx(sigmas * sigma, rel=0.15)


def test_a_crowded_field(near, sigma):
    stars = [(r, t + 2 * r, f * sigma) for r, f in ((17, 150), (28, 30)) for t in range(0, 360, 60)]
    rows, misses = measured(with_planets(near, *stars))
    assert np.array(rows["flux"]) == pytest.approx([flux for *_, flux in stars], rel=0.15)
    assert misses.max() < 0.5


@pytest.mark.parametrize("height", [1.5, 3])
def test_a_planet_on_an_edge_on_disk(near, sigma, height):
    def disk(x, y):
        return height * sigma * np.exp(-0.5 * (y / 1.5) ** 2) * (abs(x) > 8)

    row = measured(with_planets(with_sky(near, disk)[0], (24, 0, 30 * sigma)))[0][0]
    assert row["psf_width"] == 1
    assert abs(row["flux"] - 30 * sigma) < 3 * row["flux_error"] < 15 * sigma


def test_separations_close_to_the_star_are_unbiased(near):
    rows = [measured(with_planets(near, (9.6, theta, 2000)))[0][0] for theta in range(0, 360, 90)]
    assert np.mean([row["separation_px"].value for row in rows]) == pytest.approx(9.6, abs=0.2)


def test_the_fit_undoes_the_transmission(near, sigma):
    curve = [[0, 4, 40, 41], [0, 0.25, 0.25, 1]]
    row = measured(with_planets(near, (24, 130, 40 * sigma)), transmission=curve)[0][0]
    assert row["flux"] == pytest.approx(160 * sigma, rel=0.1)
    assert row["flux_error"] == pytest.approx(4 * sigma, rel=0.5)


@pytest.mark.parametrize(("radius", "found"), [(32, 1), (38, 0), (42, 0)])
def test_a_source_at_the_frames_rim_is_a_candidate_only_from_inside(starlight, radius, found):
    fake = cropped(with_planets(starlight, (radius, 45, 2e4)), 34, np.s_[::2])
    assert vc.find_candidates(maps_of(fake))["significant"].sum() == found


def test_a_faint_neighbour_keeps_its_own_snr(near, sigma):
    faint = (24, 160, 6 * sigma)
    alone, pair = (with_planets(near, faint, *more) for more in ([], [(24, 130, 300 * sigma)]))
    snrs = [value_at(maps_of(each).snr, each.companions[0]) for each in (alone, pair)]
    assert snrs[1] == pytest.approx(snrs[0], rel=0.2)


@pytest.mark.parametrize("place", [-40, 40, -40j, 40j])
def test_a_point_far_outside_the_frame_paints_nothing(near, place):
    frames = np.zeros((1, 21, 21), np.float32)
    paint(frames, 0, Points(np.array([place], complex), np.ones((1, 1))), near.psf)
    assert not frames.any()


def test_two_rolls_half_a_turn_apart(near):
    rolls = replace(near, cube=near.cube[:20], angles=np.repeat([0.0, 180], 10))
    flux = 100 * value_at(maps_of(rolls).flux_error, position(near.cube.shape, 19, 20))
    fake = with_planets(rolls, (19, 20, flux))
    assert value_at(maps_of(fake).flux, fake.companions[0]) == pytest.approx(flux, rel=0.1)


def test_a_known_signal_counts_in_a_candidates_flux(near, sigma):
    fake = with_planets(near, (24, 130, 30 * sigma))
    row = measured(fake, cube_sig=0.6 * (fake.cube - near.cube))[0][0]
    assert row["flux"] == pytest.approx(30 * sigma, rel=0.1)


def test_any_number_of_stars_is_fitted():
    night = vc.simulate_sequence(4, n_frames=16, size=131, fwhm=3.5, rotation=40)
    errors, random, places = maps_of(night).flux_error, np.random.default_rng(4), []
    while len(places) < 55:
        new = np.sqrt(random.uniform(12**2, 59**2)), random.uniform(0, 360)
        if all(abs(polar_points(*new) - polar_points(*old)) > 9 for old in places):
            places.append(new)
    sigmas = np.random.default_rng(0).uniform(20, 100, len(places))
    fluxes = sigmas * [value_at(errors, position(errors.shape, *place)) for place in places]
    stars = [(*place, flux) for place, flux in zip(places, fluxes, strict=True)]
    light = source_cube(night.cube.shape, night.angles, night.psf, stars)
    pixels = tuple(position(errors.shape, *place) for place in places)
    rows, misses = measured(replace(night, cube=night.cube + light, companions=pixels))
    assert misses.max() < 0.5
    assert np.sqrt(np.mean(((rows["flux"] - fluxes) / rows["flux_error"]) ** 2)) < 1.6


def test_a_planet_far_from_a_glaring_companion_is_listed(near, sigma):
    rows, misses = measured(with_planets(near, (24, 130, 1e5 * sigma), (26, 300, 20 * sigma)))
    assert misses[1] < 1 and abs(rows["flux"][1] - 20 * sigma) < 3 * rows["flux_error"][1]


@pytest.mark.parametrize("theta", [90, 135])
def test_a_planet_near_the_star_does_not_raise_its_own_noise(starlight, theta):
    inner = cropped(starlight, 30)
    error = value_at(maps_of(inner).flux_error, position(inner.cube.shape, 7.2, theta))
    fake = with_planets(inner, (7.2, theta, 24 * error))
    assert value_at(maps_of(fake).snr, fake.companions[0]) > 16
