"""The star's spectrum, which a planet of grey contrast shares.

The speckles of channel c are as bright as

    level[c] = star[c] * a * z[c] ** k,

where z is the channel's wavelength, and the factor a and the power k are unknown. So the speckles
cannot give the slope of the star's spectrum, which comes from the PSF if that holds the star's
flux. They do show any channel that departs from it, as one in a water band does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core import checks
from ..core.bad_pixels import median_frame
from ..core.geometry import central, largest_radius
from .frame_levels import Census
from .point_source import psf_fluxes
from .quick_look import spread_over

_AGREES = 1.25  # a coronagraph's own colour moves the speckles from a power law by less


def speckle_images(channels: Sequence[tuple[np.ndarray, Census]], half: int) -> np.ndarray:
    """The median of a few frames of each channel, in one unit, with NaN for no value."""
    unit, images = max(census.levels.max() for _, census in channels), []
    for cube, census in channels:
        frames = checks.as_float32(cube[spread_over(np.flatnonzero(census.levels))] / unit)
        images.append(central(median_frame(frames), min(half, largest_radius(cube.shape))))
    return np.array(images)


def psf_spectrum(psf: Any, fwhms: np.ndarray) -> np.ndarray:
    """The PSF's flux in each channel, at any scale. It is flat if the PSF is normalised."""
    with checks.already_warned():  # the flux itself is not used here
        fluxes = psf_fluxes(psf, fwhms, 1.0, None) if np.ndim(psf) == 3 else None
    if fluxes is None:
        return np.ones(len(fwhms))
    return np.where(fluxes > 0, fluxes, np.nanmedian(fluxes))


def star_spectrum(images: np.ndarray, guess: np.ndarray, scales: np.ndarray | None) -> np.ndarray:
    """The `guess` (channels,), corrected where the speckles plainly disagree, with a mean of 1."""
    usual, levels = median_frame(images), []
    for image in images:  # each on its own pixels, since their gaps differ
        pair = np.array([image, usual])[:, np.isfinite(image)]
        own, theirs = np.abs(pair - np.median(pair, axis=1, keepdims=True)).sum(axis=1) + 1e-30
        levels.append(own / theirs)
    excess = np.log(np.array(levels) / guess)
    place = np.log(scales) if scales is not None and np.ptp(scales) else np.arange(len(guess))
    # Theil and Sen's line, which a few bad channels do not move.
    first, second = np.nonzero(place[:, None] > place)
    excess -= place * np.median((excess[first] - excess[second]) / (place[first] - place[second]))
    excess -= np.median(excess)
    found = guess * np.exp(excess * (np.abs(excess) > np.log(_AGREES)))
    return np.asarray(found / found.mean())
