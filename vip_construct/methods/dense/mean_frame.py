"""A second measure of a planet's flux, from the mean frame that the other steps subtract.

A planet that hardly moves leaves most of its light there. So does a fixed speckle or an optical
ghost, which is why the mean frame counts only where it is ordinary or agrees with the residuals.
"""

from __future__ import annotations

import numpy as np

from ...core.derotation import along_tracks, quick_average, turned
from ...core.geometry import central, overlap, radii
from ...core.ridge import track_responses
from ...core.rings import robust_scatter
from ...inputs.observation import Observation
from .blend import blend_share
from .filters import MatchedFilters
from .throughput import planet_profiles

_MOST_TRAVEL = 2.5  # FWHM; a planet that moves further gains nothing
_MOST_SHARE = 0.5  # which bounds a ghost
_OUTLIER = (1.5, 3.5)  # sigmas over which the mean frame goes from counted to ignored


def useful_radius(observation: Observation) -> float:
    """In pixels. 0 when the mean frame would add nothing."""
    turn = max(np.deg2rad(np.ptp(observation.angles)), 1e-6)
    radius = _MOST_TRAVEL * observation.fwhm / turn
    return float(radius) if radius > 2 * observation.fwhm else 0.0


def _to_flux(observation: Observation, filters: MatchedFilters) -> np.ndarray:
    """What scales the filtered mean frame so that its average along a track is a planet's flux."""
    knots = filters.annuli.knots
    knots = knots[: np.searchsorted(knots, useful_radius(observation)) + 1]
    shares = [
        track_responses(
            lambda series: np.broadcast_to(series.mean(axis=1, keepdims=True), series.shape),
            profile,
            observation.angles,
            observation.weights,
            len(observation.angles),
        ).sum()
        for profile in planet_profiles(filters, knots)[0]
    ]
    response = np.interp(radii(observation.shape), knots, shares).clip(0.02)
    return np.asarray(filters.to_flux / response, np.float32)


def blend_in_mean_frame(
    cube: np.ndarray, mean: np.ndarray, filters: MatchedFilters, observation: Observation
) -> None:
    """Move each frame of fluxes, in place, so that they stack to a blend with the filtered mean."""
    fwhm, angles, outer = observation.fwhm, observation.angles, useful_radius(observation)
    half = min(int(outer) + 3, len(mean) // 2)
    inner, mean = cube[:, *overlap(cube.shape, half)[0]], mean * _to_flux(observation, filters)
    moving, still = (
        quick_average(frames, angles, observation.weights)
        for frames in (inner, np.broadcast_to(central(mean, half), inner.shape))
    )
    covered, distance = (
        along_tracks(central(observation.coverage, half), angles) > 0.9,
        radii(moving.shape),
    )
    area = covered & covered[::-1, ::-1] & (distance >= fwhm) & (distance <= outer)
    # Fixed speckles are bright more often than dark. Less the opposite side, they are not.
    contrast = still - still[::-1, ::-1]
    gap = contrast - moving
    share = blend_share(moving, contrast, area, observation).clip(max=_MOST_SHARE)
    contrast_noise, gap_noise = (
        robust_scatter(i, area, fwhm).astype(float) for i in (contrast, gap)
    )
    # The sum too, or two planets that face each other would pass for an empty mean frame.
    either = np.maximum(np.abs(contrast), np.abs(still + still[::-1, ::-1]) / 2)
    sigmas = np.minimum(np.abs(gap) / gap_noise, either / contrast_noise)
    share *= np.interp(sigmas, _OUTLIER, (1, 0)) * np.clip(4 * (1 - distance / outer), 0, 1) * area
    for frame, angle in zip(inner, angles, strict=True):
        frame += turned(share * gap, -angle)
