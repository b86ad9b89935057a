"""The noise at each pixel of a cube of residuals: its ring's, times a factor in azimuth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .psf import blurred
from .rings import ring_medians, ring_sums

_DOUGHNUT = (3.0, 1.5)  # FWHM of its two Gaussians: the inner one leaves out a source's own light
_SLOPE_POOLING = 2.0  # FWHM in radius: one ring has too few lobes to fit a slope to


def mean_frame(cube: np.ndarray) -> np.ndarray:
    """Of frames (n, y, x), summed in double precision so that a bright halo loses no digits."""
    return np.asarray(cube.mean(axis=0, dtype=float), np.float32)


def mean_square(cube: np.ndarray, less: np.ndarray | float = 0.0) -> np.ndarray:
    """Of each pixel of frames (n, y, x) `less` an image, along time."""
    total = np.zeros(cube.shape[1:], np.float32)
    for frame in cube:
        total += (frame - less) ** 2
    return total / len(cube)


def _logarithm(variance: np.ndarray) -> np.ndarray:
    return np.asarray(np.log(variance + 1e-10 * variance.max() + 1e-30))


def ring_scatter(variance: np.ndarray, usable: np.ndarray, fwhm: float) -> np.ndarray:
    """The typical scatter at each pixel's radius, from a map of variances. Always positive."""
    return np.exp(ring_medians(_logarithm(variance) / 2, usable, fwhm / 5))


def surroundings(image: np.ndarray, usable: np.ndarray, fwhm: float) -> np.ndarray:
    """The mean of the `usable` pixels in a doughnut about each pixel."""

    def summed(values: np.ndarray) -> np.ndarray:
        wide, narrow = (blurred(values, width * fwhm) for width in _DOUGHNUT)
        return np.asarray(wide - (_DOUGHNUT[1] / _DOUGHNUT[0]) ** 2 * narrow)

    return np.asarray(summed(np.where(usable, image, 0)) / np.maximum(summed(usable), 0.1))


@dataclass(frozen=True, eq=False)
class NoiseMap:
    """The scatter at each pixel, as its ring's times a factor near 1."""

    ring: np.ndarray
    azimuthal: np.ndarray

    @property
    def scatter(self) -> np.ndarray:
        """Their product."""
        return np.asarray(self.ring * self.azimuthal)


def lobes_of(star: np.ndarray, usable: np.ndarray, fwhm: float) -> np.ndarray:
    """The logarithm of a star's brightness at each pixel, over its ring's."""
    light = blurred(star, 0.7 * fwhm)
    dark, faint = np.quantile(light, [0.05, 0.3]).tolist()  # the background counts as some light
    light = np.log((light - dark).clip(0) + max(faint - dark, 1e-6 * float(np.ptp(light))) + 1e-30)
    return np.asarray(light - ring_medians(light, usable, fwhm / 3))


def noise_map(
    variance: np.ndarray, usable: np.ndarray, fwhm: float, lobes: np.ndarray | None = None
) -> NoiseMap:
    """A smooth model of each pixel's measured `variance`, in which a planet is not its own noise.

    The factor in azimuth is that of the pixel's surroundings. One or two frames cannot show it,
    but the `lobes_of` the star can, so with those it is a power of the brightness.
    """
    variance = variance if lobes is None else blurred(variance, fwhm)
    ring = ring_scatter(variance, usable, fwhm)
    excess = _logarithm(variance) - 2 * np.log(ring)
    if lobes is None:
        return NoiseMap(ring, np.exp(surroundings(excess, usable, fwhm).clip(-6, 6) / 2))
    covariance, spread = (
        ring_sums(product * usable, _SLOPE_POOLING * fwhm)
        for product in (lobes * excess.clip(-2, 2), lobes**2 + 0.01)
    )
    # From 0 for the background's noise, through 1 for photons', to 2 for speckles.
    power = (covariance / (spread + 1e-9)).clip(0, 2).astype(np.float32)
    return NoiseMap(ring, np.exp(power * lobes / 2))
