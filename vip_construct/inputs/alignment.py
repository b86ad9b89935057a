"""The speckles' true scale and centre in each channel, which a calibration can miss.

Channel c is taken to show one pattern s, magnified by z[c] about the point d[c]:

    image[c](z[c] p + d[c]) = s(p),    with p = x + iy from the star.

Gauss and Newton's method fits each channel's z and d to the mean of the others. Speckles cannot
show what all the channels share, so the mean of d is held at 0.
"""

from __future__ import annotations

import cv2
import numpy as np
from scipy import fft

from ..core.bad_pixels import fill_holes
from ..core.checks import warn
from ..core.psf import blurred
from ..core.rings import circles, robust_sigma

_TOLERANCE = 0.01  # the prior on each scale's error, as one sigma
_DRIFT = 0.1  # FWHM. It is the prior on each centre, and less costs a planet under 3% of its flux
_FIRST_ORDER = 4  # lower azimuthal orders are the halo, whose shape changes with wavelength


def alignment(images: np.ndarray, zooms: np.ndarray, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
    """The z over the smallest, from first guesses, and the d, which are 0 unless they matter.

    `fwhm` is that of the channel whose guess is 1.
    """
    count, middle = len(images), len(images[0]) // 2 * (1 + 1j)
    outer = middle.real / zooms.max() / (1 + 3 * _TOLERANCE)
    if outer < 3 * fwhm:
        return zooms, np.zeros(count, complex)
    points = circles(np.linspace(1.5 * fwhm, outer, 40), int(5 * np.pi * outer / fwhm))
    smooth = [blurred(fill_holes(i), 0.4 * fwhm * z) for i, z in zip(images, zooms, strict=True)]
    priors = np.array([_TOLERANCE, _DRIFT * fwhm, _DRIFT * fwhm])

    def patterns(errors: np.ndarray) -> np.ndarray:
        """From each channel's error in scale, in x and in y, in units of the priors."""
        stretch, dx, dy = (errors * priors).T[..., None, None]
        places = (zooms[:, None, None] * (1 + stretch) * points + dx + 1j * dy + middle).astype("F")
        orders = fft.rfft([
            cv2.remap(image, at.real, at.imag, cv2.INTER_CUBIC, None, cv2.BORDER_REPLICATE)
            for image, at in zip(smooth, places, strict=True)
        ])  # fmt: skip
        orders[..., :_FIRST_ORDER] = 0
        rings = fft.irfft(orders, points.shape[1])
        # Clipped, so that a companion, which does not scale, has little say.
        return np.asarray(
            np.tanh(rings / (3 * robust_sigma(rings[..., ::3], 2)[..., None] + 1e-30))
        )

    errors = np.zeros((count, 3))
    for _ in range(8):
        here = patterns(errors).reshape(count, -1)
        misfit = (here.mean(axis=0) - here) * count / (count - 1)
        slopes = np.array([patterns(errors + step / 2).mean(axis=0).ravel() for step in np.eye(3)])
        slopes = 2 * (slopes - here.mean(axis=0))
        # Resolution elements are what is independent, and there are far fewer than points.
        noise = (
            np.mean(misfit**2, axis=1, keepdims=True) * points.size * fwhm**2 / (np.pi * outer**2)
        )
        pull = misfit @ slopes.T * (1 - 1 / count) - noise * errors
        information = slopes @ slopes.T + (noise[..., None] + 1e-30) * np.eye(3)
        errors += (step := np.linalg.solve(information, pull[..., None])[..., 0])
        if np.abs(step).max() < 0.3:
            break
    found = zooms * (1 + _TOLERANCE * errors[:, 0].clip(-3, 3))
    centres = (errors[:, 1] + 1j * errors[:, 2]) * priors[1]
    centres -= centres.mean()
    if (most := np.abs(centres).max()) < 1.5 * _DRIFT * fwhm:
        return found / found.min(), 0 * centres
    warn(
        f"The star drifts from channel to channel of cube, by up to {most:.1f} px from its mean "
        "place, so each channel is recentred on its speckles. The mean is taken to be right."
    )
    return found / found.min(), centres


def recentre(frames: np.ndarray, centre: complex) -> None:
    """Move float32 frames (n, y, x), in place, so that this offset comes to the middle."""
    matrix, size = np.array([[1, 0, -centre.real], [0, 1, -centre.imag]]), frames.shape[:0:-1]
    for frame in frames if centre else ():
        known = cv2.warpAffine(np.isfinite(frame).astype(np.float32), matrix, size)
        moved = cv2.warpAffine(
            fill_holes(frame), matrix, size, None, cv2.INTER_LANCZOS4, cv2.BORDER_REPLICATE
        )
        frame[:] = np.where(known > 0.5, moved, np.nan)
