"""The speckles' true scale in each channel, which a calibration of wavelengths can miss."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ..core.bad_pixels import fill_holes
from ..core.psf import blurred
from ..core.rings import circles, robust_sigma, sample

_TOLERANCE = 0.01  # the prior on each scale's error, as one sigma
_RINGS, _STEP = 40, 0.002  # the second is a change of scale, for derivatives
_FIRST_ORDER = 4  # lower azimuthal orders are the halo, whose shape changes with wavelength


def refined_zooms(images: np.ndarray, zooms: np.ndarray, fwhm: float) -> np.ndarray:
    """The sizes of the speckles in each channel's image over the smallest, from first guesses.

    `fwhm` is that of the channel whose guess is 1.
    """
    outer = len(images[0]) // 2 / zooms.max() / (1 + 3 * _TOLERANCE)
    if outer < 3 * fwhm:
        return zooms
    points = circles(np.linspace(1.5 * fwhm, outer, _RINGS), int(5 * np.pi * outer / fwhm))
    smooth = [blurred(fill_holes(i), 0.4 * fwhm * z) for i, z in zip(images, zooms, strict=True)]

    def patterns(scales: np.ndarray) -> np.ndarray:
        orders = fft.rfft(
            [sample(image, z * points) for image, z in zip(smooth, scales, strict=True)]
        )
        orders[..., :_FIRST_ORDER] = 0
        rings = fft.irfft(orders, points.shape[1])
        # Clipped, so that a companion, which does not scale, has little say.
        return np.asarray(np.tanh(rings / (3 * robust_sigma(rings, 2)[..., None] + 1e-30)))

    errors = np.zeros(len(zooms))
    for _ in range(2):
        here, there = (patterns(zooms * (1 + errors + step)) for step in (0, _STEP))
        others = (here.sum(axis=0) - here) / (len(here) - 1)
        slope, misfit = (there - here).mean(axis=0) / _STEP, others - here
        # Resolution elements are what is independent, and there are far fewer than points.
        noise = np.mean(misfit**2, axis=(1, 2)) * slope.size * fwhm**2 / (np.pi * outer**2)
        pull = (
            np.sum(misfit * slope, axis=(1, 2)) * (1 - 1 / len(here))
            - noise * errors / _TOLERANCE**2
        )
        errors += pull / (np.sum(slope**2) + noise / _TOLERANCE**2 + 1e-30)
    found = zooms * (1 + errors.clip(-3 * _TOLERANCE, 3 * _TOLERANCE))
    return np.asarray(found / found.min())
