"""The share of a faint planet that the sector method keeps, measured with fake planets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.aperture import aperture_sums
from ...core.derotation import quick_average
from ...core.geometry import radii, rotation_span
from ...core.psf import add_track
from ...core.rings import GOLDEN_ANGLE, polar_points, ring_radii, robust_scatter, sample
from .predict import Predictor
from .reuse import Pass

_RUNS = 2  # each probes every second ring, so that the planets of a run lie apart
_STRENGTH = 3.0  # times the ring's noise: a planet that is too faint to be taken out
_LENGTH = 5.0  # FWHM of track in each ring: with the rings beside it, enough speckles to average
_STEP, _GROWTH = 0.67, 0.08  # rings lie this many FWHM apart, or this share of their radius
_APART = 5.0  # FWHM between the tracks of one ring: a sector's width
_CORRECTIONS = 3  # of the profile, after each run; more would follow the speckles
_FLOOR = 0.05  # of the mean response, lest a ring that keeps nothing be divided by zero


def _probes(
    rings: np.ndarray, levels: np.ndarray, span: float, fwhm: float, run: int
) -> np.ndarray:
    """Rows of (radius, theta, flux), whose tracks do not meet."""
    probes = []
    for index, (radius, level) in enumerate(zip(rings, levels, strict=True)):
        travel, circle = np.array([np.deg2rad(span), 2 * np.pi]) * radius / fwhm
        count = max(1, int(min(circle / (travel + _APART), np.ceil(_LENGTH / (travel + 1)))))
        start = GOLDEN_ANGLE * (index + 7 * run)
        # Alternate signs, so that neighbours' lobes and any curvature cancel on average.
        probes += [
            (radius, start + 360 * turn / count, level * (-1) ** (index + turn))
            for turn in range(count)
        ]
    return np.array(probes)


def _profile(rings: np.ndarray, at: np.ndarray, responses: np.ndarray, fwhm: float) -> np.ndarray:
    """In each of the `rings`, a smooth mean of the `responses` that were measured `at` radii."""
    near = np.exp(-0.5 * ((rings[:, None] - at) / (0.4 * fwhm + 0.12 * rings[:, None])) ** 2)
    floor = _FLOOR * np.abs(responses).mean() + 1e-12
    return np.asarray(np.maximum(near @ responses / near.sum(axis=1), floor))


def measured_throughput(done: Pass, area: np.ndarray, repaint: Predictor) -> np.ndarray:
    """For each pixel's radius, the share of a planet's aperture flux that a pass keeps."""
    observation = done.observation
    fwhm, angles, distance = observation.fwhm, observation.angles, radii(observation.shape)
    inner, outer = max(distance[area].min() + fwhm / 2, fwhm), distance[area].max() - fwhm / 2
    steps = ring_radii(max(outer - inner, 0), fwhm, _STEP, _GROWTH)
    rings = inner + steps * max(outer - inner, 0) / steps[-1]
    empty = aperture_sums(quick_average(done.cube, angles, observation.weights), fwhm)
    noise = sample(robust_scatter(empty, area, fwhm), rings, order=1)
    runs, profile = [], np.ones(len(rings))
    for run in range(_RUNS):
        levels = _STRENGTH * noise / profile
        probes = _probes(rings[run::_RUNS], levels[run::_RUNS], rotation_span(angles), fwhm, run)
        frames = observation.frames.copy()
        for probe in probes:
            add_track(frames, angles, observation.psf.image, *probe)
        places = polar_points(probes[:, 0], probes[:, 1])
        change = done.again(replace(observation, frames=frames), repaint, places) - done.cube
        runs.append((quick_average(change, angles, observation.weights), places, probes[:, 2]))
        at = np.abs(np.concatenate([places for _, places, _ in runs]))
        # Smoothing flattens a steep profile, and dividing by one changes what an aperture holds.
        # So the planets are measured again through the profile, and correct it.
        for _ in range(_CORRECTIONS):
            scale = np.interp(distance, rings, profile)
            responses = [sample(aperture_sums(c / scale, fwhm), p) / flux for c, p, flux in runs]
            profile = profile * _profile(rings, at, np.concatenate(responses), fwhm)
    return np.interp(distance, rings, profile).astype(np.float32)
