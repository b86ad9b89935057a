"""Between images and point-source fluxes: VIP's aperture, and its inverse."""

from __future__ import annotations

import functools
from collections.abc import Callable

import cv2
import numpy as np
from scipy import fft

from .geometry import central, radii
from .psf import aperture, convolved
from .rings import sample

# A higher floor blurs the flux map. At half this one, VIP's firstguess misplaces beta Pic b.
_WIENER_FLOOR = 0.02
INVERSE_REACH = 2.5  # FWHM


def aperture_sums(image: np.ndarray, fwhm: float) -> np.ndarray:
    """The flux in an aperture one FWHM across about every pixel."""
    return cv2.filter2D(image, -1, aperture(fwhm), borderType=cv2.BORDER_CONSTANT)


def _transform(kernel: np.ndarray, size: int) -> np.ndarray:
    """The transfer function of a symmetric kernel, on the ``rfft2`` grid of a square."""
    return np.asarray(fft.rfft2(fft.ifftshift(central(kernel, size // 2)[:size, :size])).real)


@functools.lru_cache(maxsize=16)
def _inverse_kernel(fwhm: float) -> np.ndarray:
    """A Wiener inverse of the aperture, cut short so that the star's core cannot ring outwards."""
    size = 2 * int(8 * fwhm) + 1
    forward = _transform(aperture(fwhm), size)
    relative = forward / forward[0, 0]
    first_lobe = np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size)) < 1.25 / fwhm
    wiener = first_lobe * relative.clip(0) / (relative**2 + _WIENER_FLOOR)
    kernel = fft.fftshift(fft.irfft2(wiener, (size, size)))
    kernel *= np.cos(np.pi / 2 * (radii(kernel.shape) / (INVERSE_REACH * fwhm)).clip(max=1)) ** 2
    return central(kernel / kernel.sum() / forward[0, 0], int(INVERSE_REACH * fwhm))


def round_trip(size: int, fwhm: float) -> np.ndarray:
    """What `undo_aperture` and then an aperture keep of each frequency of ``rfft2``."""
    return np.asarray(_transform(aperture(fwhm), size) * _transform(_inverse_kernel(fwhm), size))


def round_trip_profile(fwhm: float) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """The same as a kernel: its value at any distances in pixels, and its reach."""
    size = 2 * int(4 * fwhm) + 1
    kernel = fft.fftshift(fft.irfft2(round_trip(size, fwhm), (size, size)))
    return lambda distances: sample(kernel, distances + 0j), INVERSE_REACH * fwhm


def undo_aperture(cube: np.ndarray, fwhm: float, nproc: int) -> np.ndarray:
    """The images (n, side, side) whose aperture sums give back a cube of flux maps."""
    return convolved(cube, _inverse_kernel(fwhm), nproc)
