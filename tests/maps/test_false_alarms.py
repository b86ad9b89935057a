"""`Maps.false_alarm` keeps its promise where Student's t of `snr` does not."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, special

from vip_construct.adi import checked_job
from vip_construct.core.geometry import offsets, radii
from vip_construct.maps.maps import Maps
from vip_construct.maps.reduction import Reduction
from vip_construct.maps.stacking import FluxMap
from vip_construct.maps.statistics import Statistics
from vip_construct.maps.variance import fitted_scatter, temporal_variance

from ..helpers import maps_of, value_at

SIDE, FWHM = 121, 4.0
AREA = radii((SIDE, SIDE)) <= SIDE // 2


def by_student(maps):
    return special.stdtr(np.maximum(maps.degrees_of_freedom, 1.0), -maps.snr.astype(float))


def excess(many, sigma):
    """Pixels beyond `sigma` over those promised: by `false_alarm`, then by Student's t."""
    chances = np.hstack([np.array([m.false_alarm, by_student(m)])[:, m.snr != 0] for m in many])
    return np.mean(chances < special.ndtr(-sigma), axis=1) / special.ndtr(-sigma)


def smooth_noise(random, width, count=1):
    noise = ndimage.gaussian_filter(random.normal(size=(count, SIDE, SIDE)), (0, width, width))
    return noise / noise.std()


@functools.cache
def job_of_noise():
    return checked_job(smooth_noise(np.random.default_rng(0), 0, 3), [0, 20, 40], fwhm=FWHM)


def made(random, scatter=1.0, source=0.0):
    """The maps of 12 bins of time that sum to noise of that `scatter`, and to a steady `source`."""
    parts = smooth_noise(random, 0.3 * FWHM, 12) * scatter / np.sqrt(12) + source / 12
    flux = parts.sum(axis=0)
    ones, variance = np.ones(flux.shape), temporal_variance(parts, 1.0, AREA, FWHM)
    nothing = np.zeros((2, *flux.shape))
    scatters = fitted_scatter(np.array([flux, *nothing]), nothing, variance, AREA, FWHM)
    measured = FluxMap(flux, flux, flux, 1.0 * AREA, ones, *scatters, variance, FWHM, *ones[:2])
    return Maps(Reduction(job_of_noise(), []), flux, [Statistics(measured)])


def test_even_gaussian_noise_is_not_overcorrected():
    random = np.random.default_rng(0)
    many = [made(random) for _ in range(12)]
    assert 0.8 < excess(many, 2)[0] < 1.2
    assert 1 / 1.5 < excess(many, 3)[0] < 1.5


def test_patches_of_variable_noise_raise_no_false_alarms():
    random = np.random.default_rng(1)
    many = [made(random, np.exp(0.35 * smooth_noise(random, FWHM)[0])) for _ in range(12)]
    ours, plain = excess(many, 3)
    assert 1 / 1.5 < ours < 1.5 < 3 < plain
    ours, plain = excess(many, 4)
    assert ours < 3 < 10 < plain


def test_a_source_on_the_quiet_side_of_a_ring_gains():
    dy, dx = offsets(AREA.shape)
    source = 4 * 0.5 ** ((2 * np.hypot(dy, dx + 35) / 3) ** 2)
    maps = made(np.random.default_rng(2), np.exp(0.7 * np.tanh(dx / 10)), source)
    place = SIDE // 2, SIDE // 2 - 35
    assert maps.false_alarm[place] < special.ndtr(-4) < by_student(maps)[place]


def test_short_cuts_of_a_real_sequence(starlight):
    many = [
        maps_of(replace(starlight, cube=starlight.cube[cut], angles=-starlight.angles[cut]))
        for cut in (np.s_[start : start + 8] for start in range(5, 54, 8))
    ]
    ours, plain = excess(many, 3)
    assert 1 / 1.5 < ours < 1.5 < plain
    ours, plain = excess(many, 4)
    assert ours < 3 < plain


def test_a_clear_planet_stays_unlikely_in_any_unit(planet):
    maps = maps_of(planet)
    assert value_at(special.ndtri(maps.false_alarm), planet.companions[0]) < -5
    assert np.all(maps.false_alarm[maps.snr == 0] == 0.5)
    scaled = maps_of(replace(planet, cube=planet.cube * np.float32(2.0**-60)))
    assert special.ndtri(scaled.false_alarm) == pytest.approx(
        special.ndtri(maps.false_alarm), abs=0.05
    )
