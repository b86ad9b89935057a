"""The dense method without references: a matched filter for each pixel, a ridge for each ring.

    fluxes = ridge(filter(frames - their mean)) / throughput

Frames and fluxes are (frames, side, side). See `filters`, `ridge` and `throughput` for the parts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.variance import mean_frame, mean_square, ring_scatter
from ...inputs.observation import Observation
from ..protocol import Advance
from .covariance import Patches
from .filters import MatchedFilters
from .mean_frame import blend_in_mean_frame, useful_radius
from .network import Network
from .ridge import RingRidges


class Fluxes(NamedTuple):
    """One measurement of a point source's flux, in each frame."""

    cube: np.ndarray
    aperture_share: np.ndarray  # see `RingRidges`, for the next too
    frame_shares: np.ndarray


def adi_fluxes(
    observation: Observation, network: Network, alpha: float, nproc: int, advance: Advance
) -> Fluxes:
    """What is left of a sequence once its own speckles are learnt."""
    frames, fwhm, usable = observation.frames, observation.fwhm, observation.coverage > 0.5
    mean = mean_frame(frames)
    scatter = ring_scatter(mean_square(frames, mean), usable, fwhm)
    patches = Patches(scatter, usable, observation.psf.image, fwhm, observation.psf.sharpness)
    padded = [patches.padded(frames, mean)]
    if useful_radius(observation):
        padded.append(patches.padded((mean - np.median(mean))[None]))
    filters = MatchedFilters.learn(
        patches, padded[0], True, network, observation.inner_radius, nproc
    )
    advance(0.4)
    series, *still = filters.apply(*padded)
    del padded
    advance(0.4)
    ridges = RingRidges.learn(series, len(frames), filters, observation, alpha)
    cube = ridges.apply(series)
    if still:
        blend_in_mean_frame(cube, still[0].reshape(observation.shape), filters, observation)
    advance(0.2)
    return Fluxes(cube, ridges.aperture_share, ridges.frame_shares)
