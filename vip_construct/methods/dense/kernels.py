"""The dense network's first layer: smooth kernels that can be turned to face the star."""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from ...core.geometry import offsets

RADIUS = 1.9  # FWHM
HIGHEST_FREQUENCY = 1.3  # cycles per FWHM; a telescope passes nothing finer


@functools.cache
def _modes() -> tuple[np.ndarray, np.ndarray]:
    """(order, Bessel zero) of each mode of a drum. Each sine follows its cosine."""
    modes = [
        (signed, zero)
        for order in range(20)
        for zero in special.jn_zeros(order, 10)
        if zero <= 2 * np.pi * RADIUS * HIGHEST_FREQUENCY
        for signed in ((order, -order) if order else (0,))
    ]
    return np.array([order for order, _ in modes]), np.array([zero for _, zero in modes])


def orders() -> np.ndarray:
    """Each kernel's azimuthal order: cosines are positive, sines negative."""
    return _modes()[0]


@functools.lru_cache(maxsize=16)
def kernels(fwhm: float) -> np.ndarray:
    """Fourier-Bessel kernels of unit norm for this sampling, shape (modes, k, k)."""
    size = 2 * int(RADIUS * fwhm + 0.25) + 1
    dy, dx = offsets((size, size))
    distance, azimuth = np.hypot(dy, dx) / (RADIUS * fwhm + 0.5), np.arctan2(dy, dx)
    order, zero = (values[:, None, None] for values in _modes())
    wave = np.where(order < 0, np.sin(-order * azimuth), np.cos(order * azimuth))
    squares = special.jv(np.abs(order), zero * distance) * wave * (distance < 1)
    norms = np.sqrt(np.sum(squares**2, axis=(1, 2), keepdims=True))
    return np.asarray(squares / np.maximum(norms, 1e-3), np.float32)


class Turn:
    """Re-expresses kernel amplitudes in axes turned by `azimuths` (radians), and back."""

    def __init__(self, azimuths: np.ndarray) -> None:
        order = orders()
        phase = azimuths.astype(np.float32)[:, None] * order.astype(np.float32)
        self._cos, self._sin = np.cos(phase), np.sin(phase)
        self._partner = np.arange(len(order)) + np.sign(order)

    def to_radial(self, amplitudes: np.ndarray) -> np.ndarray:
        """From the detector's axes to (outward, tangential); shape (points, modes)."""
        return self._cos * amplitudes + self._sin * amplitudes.take(self._partner, 1)

    def series_to_radial(self, series: np.ndarray) -> np.ndarray:
        """The same for shape (modes, points, frames)."""
        # Repeated, since NumPy is slow to broadcast along a few frames.
        cos, sin = (part.repeat(series.shape[-1], 0).T.copy() for part in (self._cos, self._sin))
        flat = series.reshape(cos.shape)
        return np.asarray(cos * flat + sin * flat[self._partner]).reshape(series.shape)

    def to_detector(self, amplitudes: np.ndarray) -> np.ndarray:
        """The inverse, for shape (points, modes)."""
        return self._cos * amplitudes - self._sin * amplitudes.take(self._partner, 1)
