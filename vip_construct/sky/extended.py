"""A denoised picture of the sky, disks included.

It is the posterior mean x (rings, azimuths) under a Gaussian prior of covariance

    S (I + c K) S,    S = diag(gain * unit * (light ** growth + _DARK)),

where K smooths, and the light is the last estimate, in units of a point source's error. The prior
is wide only where there is light, so a disk keeps its brightness. Empty sky is held at zero, which
settles what rotation alone cannot see.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .banded import Banded
from .polar import Polar
from .scene import Scene
from .solvers import solve_gaussian

_ROUNDS = 5  # in which the speckles are learnt; each holds two estimates of the sky
_ITERATIONS = 40
_LIGHT_WIDTH = 1.2  # FWHM over which the last estimate is smoothed
_CORRELATION = (1.5, 2.0)  # of the prior: its width in FWHM, and its variance over the white part's
# That variance grows by this where references are seen with rotation, over this range of travel in
# FWHM. The two measurements then check each other, so a speckle is less likely to grow into a disk.
# Without it, disks on NIRCam's data have a fifth more error.
_CONFIRMED, _TRAVEL = 2.0, (0.7, 1.2)
_DARK = 0.03  # the prior's scatter is gain * (light ** growth + _DARK)
# How far the unit of light is the ring's own error, as a power, and not the median's. At 0, disks
# on beta Pic have 8% more error.
_LOCAL = 0.4
_EMPTY_SHARE = 0.2  # of each ring: its level is the pedestal


@dataclass(frozen=True)
class _Prior:
    """Light is counted in errors of a point source. All were set on injected disks."""

    gain: float  # much higher, noise grows from round to round; much lower, faint disks die
    growth: float  # under 1, so that what grows by mistake comes to a halt
    first_light: float  # assumed everywhere, before there is an estimate
    pedestal: float  # the share of it that is not light: at 1, a face-on ring loses a third


# Rotation cannot see a pedestal, and sees broad light poorly. References see both.
_ADI, _RDI = _Prior(1.03, 0.75, 1.0, 1.0), _Prior(0.76, 0.95, 10.0, 0.8)


def _covariance(
    polar: Polar, terms: list[tuple[np.ndarray, Banded | None]], values: np.ndarray
) -> np.ndarray:
    """The prior's covariance times `values`. A term is a scatter, and its correlation if any."""
    total = np.zeros_like(values)
    for scatter, correlation in terms:
        part = values * scatter * polar.area
        if correlation is not None:
            part = polar.area * polar.convolve(correlation, part)
        total += scatter * part
    return total


def extended_sky(scene: Scene) -> np.ndarray:
    """The sky on the nodes, from a start at the detected sources."""
    polar, observation, star = scene.polar, scene.observation, scene.star
    prior = _ADI if star is None else _RDI
    smoothing, correlation = (polar.smoothing(width) for width in (_LIGHT_WIDTH, _CORRELATION[0]))
    travel = np.deg2rad(np.ptp(observation.angles)) * polar.radii[:, None] / polar.fwhm
    confirmed = _CONFIRMED * np.interp(travel, _TRAVEL, (0, 1)) * (star is not None)
    broad = np.sqrt(_CORRELATION[1] + confirmed).astype(np.float32)
    compact = sky = scene.compact(scene.sources)
    for _ in range(_ROUNDS):
        likelihood, scene = scene.likelihood(sky)
        unit = np.median(likelihood.error) ** (1 - _LOCAL) * likelihood.error**_LOCAL
        for _ in range(2):
            light = polar.convolve(smoothing, sky) / unit
            floor = np.quantile(light, _EMPTY_SHARE, axis=1, keepdims=True).clip(0)
            light = (light - prior.pedestal * floor).clip(prior.first_light * (sky is compact))
            scatter = (prior.gain * unit * (light**prior.growth + _DARK)).astype(np.float32)
            terms = [(scatter, None), (scatter * broad, correlation)]
            sky = solve_gaussian(likelihood, partial(_covariance, polar, terms), _ITERATIONS)
    return sky
