"""Throughput measured with faint fake planets, where no formula gives it well enough."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.derotation import quick_average
from ...core.geometry import radii, rotation_span
from ...core.psf import add_track
from ...core.rings import GOLDEN_ANGLE, polar_points, robust_scatter, sample
from ...inputs.observation import Observation
from ..protocol import Residuals
from .predict import Predictor
from .reuse import Pass

_RUNS = 2
_STRENGTH = 3.0  # times the ring's noise


def _flux_map(residuals: Residuals, observation: Observation) -> np.ndarray:
    stacked = quick_average(residuals.cube, observation.angles, observation.weights)
    return residuals.point_flux(stacked)


def measured_throughput(done: Pass, area: np.ndarray, repaint: Predictor) -> np.ndarray:
    """For each pixel's radius, the share of a faint planet that a pass's residuals keep."""
    observation = done.observation
    fwhm, shape, distance = observation.fwhm, observation.shape, radii(observation.shape)
    empty = _flux_map(done.residuals, observation)
    noise = robust_scatter(empty, area, fwhm)
    inner, outer = max(distance[area].min() + fwhm / 2, fwhm), distance[area].max() - fwhm / 2
    rings = np.linspace(inner, max(inner, outer), max(_RUNS, int((outer - inner) / fwhm * 1.5)))
    measured: list[tuple[float, float]] = []
    for run in range(_RUNS):
        probes = []
        for index, radius in enumerate(rings[run::_RUNS]):
            room = rotation_span(observation.angles) + np.rad2deg(5 * fwhm / radius)
            count = max(1, int(360 / room))
            level = _STRENGTH * noise[shape[0] // 2, shape[1] // 2 + int(radius)]
            # Alternate signs, so that neighbours' lobes and any curvature cancel on average.
            probes += [
                (
                    radius,
                    GOLDEN_ANGLE * (index + 7 * run) + 360 * turn / count,
                    level * (-1) ** (index + turn),
                )
                for turn in range(count)
            ]
        frames = observation.frames.copy()
        for probe in probes:
            add_track(frames, observation.angles, observation.psf.image, *probe)
        distances, thetas, fluxes = np.transpose(probes)
        places = polar_points(distances, thetas)
        probed = done.again(replace(observation, frames=frames), repaint, places)
        change = _flux_map(probed.residuals, observation) - empty
        measured += zip(distances, sample(change, places) / fluxes, strict=True)
    at, share = np.array(measured).T
    near = np.exp(-0.5 * ((rings[:, None] - at) / (0.4 * fwhm + 0.12 * rings[:, None])) ** 2)
    return np.interp(distance, rings, (near @ share / near.sum(axis=1)).clip(0.05)).astype(
        np.float32
    )
