"""One algorithm's limits over another's, with the error that chance gives that ratio.

To first order, the error of a log limit is a sum of parts (`Limits.influence`): one from each
degree of the ring, whose speckles set the noise, and one from each fake planet. Two algorithms see
the same speckles and the same planets, so much of each part cancels in the difference. Parts
within a resolution element of each other go together, and so the variance is the sum of the
products of all pairs, weighted by a kernel of their distance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...core.rings import circles

_WIDTH = 1.0  # FWHM: the kernel's sigma, over twice that of a squared speckle's correlation
_REACH = 4  # sigmas


class Gain(NamedTuple):
    """At each radius, and as the geometric mean over those where both limits are finite."""

    ratio: np.ndarray
    error: np.ndarray
    mean: float
    mean_error: float


def _kernel(radius: float, others: np.ndarray, fwhm: float) -> np.ndarray:
    """Between azimuth 0 of one ring and each degree of the others, shape (others, 360)."""
    return np.asarray(np.exp(-((np.abs(circles(others, 360) - radius) / (_WIDTH * fwhm)) ** 2) / 2))


def speckle_influence(ring: np.ndarray, free: np.ndarray, radius: float, fwhm: float) -> np.ndarray:
    """Each degree's part in the error of the log of a ring's scatter, shape (360,)."""
    squares = free * (ring - ring[free].mean()) ** 2
    shares = np.array([squares / squares.sum(), free / free.sum()])  # of the variance; of the ring
    kernel = _kernel(radius, np.array([radius]), fwhm)
    near = fft.irfft(fft.rfft(shares) * fft.rfft(kernel))
    # An arc is compared with a scatter that it has a part in, which hides some of its effect. As
    # in a jackknife, its part is therefore the change that leaving it out would make.
    parts = (shares[0] - shares[1]) / 2 * np.sqrt(1 - near[1]) / (1 - near.mean(axis=0))
    return np.asarray(parts - shares[1] * parts.sum())


def _covariance(parts: np.ndarray, radii: np.ndarray, fwhm: float) -> np.ndarray:
    """Between the sums of the rings of `parts` (radii, 360)."""
    spectra, found = fft.rfft(parts), np.zeros((len(radii),) * 2)
    for ring, radius in enumerate(radii):
        near = np.abs(radii - radius) < _REACH * _WIDTH * fwhm
        lagged = fft.irfft(spectra[near] * spectra[ring].conj())
        found[ring, near] = np.sum(lagged * _kernel(radius, radii[near], fwhm), axis=1)
    return found


def gain_over(limits: np.ndarray, influences: np.ndarray, radii: np.ndarray, fwhm: float) -> Gain:
    """The first of two `limits` (2, radii) over the second, given `influences` (2, radii, 360)."""
    known = np.all((limits > 0) & (limits < np.inf), axis=0)
    with np.errstate(invalid="ignore"):
        ratio = limits[0] / limits[1]
    error = np.full(len(radii), np.nan)
    if not known.any():
        return Gain(ratio, error, np.nan, np.nan)
    covariance = _covariance((influences[0] - influences[1])[known], radii[known], fwhm)
    error[known] = ratio[known] * np.sqrt(np.diag(covariance).clip(0))
    mean = float(np.exp(np.log(ratio[known]).mean()))
    return Gain(ratio, error, mean, mean * float(np.sqrt(max(covariance.mean(), 0))))
