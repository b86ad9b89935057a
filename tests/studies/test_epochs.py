"""Companions and background stars, with positions made by astropy's space motion."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time
from scipy import optimize

from vip_construct.plots import plot_epochs
from vip_construct.studies.physical.epochs import Motion, match_sources

from ..helpers import background_track

STAR = Motion(86.82, -51.07, 60, -80, 20)
TIMES = np.array([59274.0, 59700, 60202])


def row(offset, error=3.0):
    separation = np.hypot(*offset)
    return {
        "separation_arcsec": separation / 1e3,
        "separation_arcsec_error": error / 1e3,
        "position_angle": np.rad2deg(np.arctan2(*offset)) % 360,
        "position_angle_error": np.rad2deg(error / separation),
    }


def matched(paths, times=TIMES, motion=STAR):
    epochs = {time: [row(path[index]) for path in paths] for index, time in enumerate(times)}
    return match_sources(epochs, motion)


@pytest.mark.parametrize(
    "star", [STAR, Motion(311.29, -31.34, 281.3, -360.1, 102.9), Motion(0.01, 80, -20, 5, 300)]
)
def test_the_track_is_astropys(star):
    times = 58000 + np.arange(0, 2000, 47.0)
    np.testing.assert_allclose(star.background(times), background_track(star, times), atol=0.03)


def test_sources_are_matched_and_told_apart():
    track, still = background_track(STAR, TIMES), np.zeros((3, 2))
    orbit = np.outer(TIMES - TIMES[0], [15, 3]) / 365
    # The first background star ends where the second began, nearer to it than to its own start.
    paths = [
        [500, 300] + track,
        [500, 300] + track[2] + track,
        [-1, 900] + orbit,
        [-700, 0] + still,
    ]
    epochs = {t: [row(path[i]) for path in paths[:: (-1) ** i]] for i, t in enumerate(TIMES)}
    del epochs[TIMES[1]][0]
    epochs[TIMES[2]].append(row([0, -1500]))
    sources = match_sources(epochs, STAR)
    assert [source.verdict for source in sources] == 2 * ["comoving"] + 2 * ["background"]
    for source, path in zip(sources, [paths[2], paths[3][::2], *paths[:2]], strict=True):
        np.testing.assert_allclose([each.offset for each in source.sightings], path, atol=1e-6)
    tables = {Time(time, format="mjd").isot: Table(rows) for time, rows in epochs.items()}
    drawn = plot_epochs(tables, **vars(STAR)).axes[6].lines[0].get_xydata()
    np.testing.assert_allclose(drawn[[0, -1]], paths[0][::2], atol=0.05)


@pytest.mark.parametrize(
    ("days", "motion", "share", "reason"),
    [
        (10, STAR, 0, "too little"),
        (10, STAR, 1, "too little"),
        (3652, replace(STAR, pm_ra=2, pm_dec=1), 0, "too little"),
        (900, replace(STAR, pm_dec=np.nan), 0, "unknown"),
        (900, STAR, 0.7, "neither"),
        (900, replace(STAR, parallax=60), 0.7, "do not tell"),
    ],
)
def test_what_cannot_be_decided_is_not(days, motion, share, reason):
    times = TIMES[0] + np.array([0, days])
    path = [1500, 0] + share * np.nan_to_num(motion.background(times))
    (source,) = matched([path], times, motion)
    assert source.verdict == "undecided" and reason in source.reason


def test_random_orbits_and_field_stars_get_no_wrong_verdict():
    rng, years = np.random.default_rng(0), (TIMES - TIMES[0]) / 365.25
    track, companions, stars = background_track(STAR, TIMES), [], []
    for _ in range(100):
        radius, axes = rng.uniform(10, 60), np.linalg.qr(rng.normal(size=(3, 3)))[0][:2, :2]
        phase = 2 * np.pi * (rng.random() + years * np.sqrt(1.5 / radius**3))
        orbit = STAR.parallax * radius * np.c_[np.cos(phase), np.sin(phase)] @ axes
        companions += matched([orbit + rng.normal(0, 3, (3, 2))])
        own = np.outer(years, rng.normal(0, 3, 2)) + rng.normal(0, 3, (3, 2))
        stars += matched([orbit[0] + track + own])
    for sources, right in ((companions, "comoving"), (stars, "background")):
        verdicts = [source.verdict for source in sources]
        assert len(verdicts) == 100 and verdicts.count(right) > 90
        assert set(verdicts) <= {right, "undecided"}
    assert np.mean([source.chi2_background for source in stars]) == pytest.approx(4, abs=0.7)


@pytest.mark.parametrize(
    ("eccentricity", "tilt", "count", "misstated"),
    [(0, 50, 5, 1), (0.1, 89, 5, 1), (0.6, 30, 8, 1), (0.1, 89, 30, 1.8)],
)
def test_a_planet_through_much_of_its_orbit_is_comoving(eccentricity, tilt, count, misstated):
    """At 10 au from a star like beta Pic, for 14 of its 24 years."""
    star, years = Motion(86.82, -51.07, 4.65, 83.1, 51.44), np.linspace(-6, 8, count)
    mean = 2 * np.pi * years * np.sqrt(1.8 / 10**3)
    anomaly = optimize.newton(lambda x: x - eccentricity * np.sin(x) - mean, mean)
    across = np.sqrt(1 - eccentricity**2) * np.sin(anomaly) * np.cos(np.deg2rad(tilt))
    path = 10 * star.parallax * np.c_[across, np.cos(anomaly) - eccentricity]
    path += np.random.default_rng(0).normal(0, 3 * misstated, path.shape)
    (source,) = matched([path], 56000 + 365.25 * years, star)
    assert (source.verdict, len(source.sightings)) == ("comoving", count)
    assert source.log10_odds > 10


def test_the_odds_are_the_ratio_of_the_likelihoods():
    """Over a year, a far companion's orbit and a field star's own motion are straight lines."""
    times, motion = TIMES[0] + np.array([0, 365.25]), replace(STAR, pm_ra=10, pm_dec=0)
    (source,) = matched([np.array([[4000.0, 0]] * 2)], times, motion)
    speed = 20 * 2 * np.pi * np.sqrt(2 / 200)  # mas/yr, at 200 au
    bound, distant = 2 * 3**2 + speed**2 / 2, 2 * 3**2 + 3**2
    odds = distant / bound * np.exp(10**2 / distant / 2)
    assert source.log10_odds == pytest.approx(np.log10(odds), abs=0.01)
