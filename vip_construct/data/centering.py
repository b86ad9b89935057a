"""Where the star is, from the point symmetry of its halo."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from .psf import refine_peak


def symmetry_center(image: np.ndarray, fwhm: float) -> tuple[float, float, float]:
    """The point about which a finite image best matches itself turned by 180 degrees.

    Returns
    -------
    x, y : float
        Pixels.
    symmetry : float
        The correlation there: near 1 for a star's halo, near 0 for noise.
    """
    smooth = ndimage.gaussian_filter(image.astype(float), fwhm / 4)
    # A cap stops a bright companion from outvoting the halo, and a floor hides the frame's edge.
    floor, cap = np.quantile(smooth, [0.75, 1 - min(0.1, 12 * fwhm**2 / image.size)])
    halo = np.sqrt(np.clip(smooth, floor, cap) - floor)
    if not halo.any():
        return image.shape[1] // 2, image.shape[0] // 2, 0.0
    shape = [fft.next_fast_len(2 * side, real=True) for side in image.shape]
    match = fft.irfft2(fft.rfft2(halo, shape) ** 2, shape) / np.sum(halo**2)
    row, column = np.unravel_index(np.argmax(match), match.shape)
    x, y, symmetry = refine_peak(match, int(row), int(column))
    return x / 2, y / 2, symmetry
