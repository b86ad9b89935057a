"""An image of the sky as the telescope sees it, which is signed and linear, and its error.

Without references it is the Wiener filter B inv(N + P) b, for the blur B and a wide prior of
precision P. With them it is the derotated mean of what the star's model leaves. Each is an array
(side, side).
"""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from ..core.derotation import along_tracks
from ..core.geometry import radii
from ..core.psf import blurred
from ..core.rings import ring_quantiles, ring_sums
from ..core.variance import ring_scatter
from ..inputs.observation import Observation
from .binned import BinnedFrames, Optics
from .likelihood import Likelihood
from .star import Star

# Rotation alone hardly sees light that is smooth round a ring. What it cannot measure to this many
# errors of a point source in each square FWHM is left out, or its noise would hide all else.
_PRIOR = 10.0
_CUTOFF = 0.85  # cycles per FWHM: a filter that cuts noise there leaves a point 97% of its flux
# Light that the denoised sky lacks is real if it joins up, over the first of these many sigma, with
# a peak over the second. Broad noise on PHARO's data reaches 5.
_MISSED = (1.0, 6.0)


def _low_passed(image: np.ndarray, fwhm: float) -> np.ndarray:
    size = fft.next_fast_len(len(image) + int(4 * fwhm), real=True)
    frequency = np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size)) * fwhm
    spectrum = fft.rfft2(image, (size, size)) * np.exp(-((frequency / _CUTOFF) ** 4))
    return np.asarray(fft.irfft2(spectrum, (size, size))[: len(image), : len(image)])


def rdi_image(data: BinnedFrames, star: Star, model: np.ndarray | float) -> np.ndarray:
    """The derotated mean of what the star and a `model`'s frames leave."""
    left = data.changes + (data.mean - star.image) * (1 if data.valid is None else data.valid)
    return _low_passed(data.derotated(left - model), data.polar.fwhm)


def wiener_image(likelihood: Likelihood, optics: Optics) -> np.ndarray:
    """The posterior mean under a wide prior that is the same everywhere, so linear in the data."""
    polar = likelihood.polar
    prior = (likelihood.curvature / polar.area / _PRIOR**2)[polar.ring, 0]
    cells = likelihood.matrix.solver(prior.astype(float))(polar.to_cells(likelihood.vector))
    return polar.to_square(polar.from_cells(optics.whole_blur @ cells) * polar.n_azimuths)


def _dark_half(image: np.ndarray, measured: np.ndarray, fwhm: float) -> list[np.ndarray]:
    """The level and the scatter of each ring's noise, since a disk can fill the other half."""
    low, high = (ring_quantiles(image, measured, share, fwhm) for share in (0.07, 0.31))
    return [high + (high - low) / 2, high - low + 1e-30]  # those lie at -1.5 and -0.5 sigma


def reconciled(
    observation: Observation,
    image: np.ndarray,
    azimuthal: np.ndarray | float,
    sky: np.ndarray,
    whole: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The denoised `sky` and the error of the linear `image`, each with the help of the other.

    The likelihood lets the star's model take broad light, such as the halo that a real PSF gives a
    bright disk. So where an image that keeps a disk `whole` shows far more, the sky follows it.
    """
    fwhm, angles, usable = observation.fwhm, observation.angles, observation.coverage > 0.5
    uneven = np.sqrt(along_tracks(np.ones(image.shape) * azimuthal**2, angles).clip(0.01))
    measured = (along_tracks(usable, angles) > 0.5) & (radii(usable.shape) <= len(usable) // 2)
    error, count = np.zeros(image.shape), ring_sums(1.0 * measured, fwhm / 4) + 1e-9
    for _ in range(2):  # the first pass finds where the sky is bright, and not a peak of the noise
        bright = np.clip(sky / (error + 1e-30) - 2, 0, 1)
        squares = measured * ((image - sky * bright) / uneven) ** 2
        error = ring_scatter(ring_sums(squares, fwhm / 4) / count, measured, fwhm) * uneven
    if not whole:
        return sky, error

    gap = (image - sky) * measured
    level, scatter = _dark_half(gap / uneven, measured, fwhm)
    # Far out the pixels are quiet, but the star's wings are no better known than in the middle.
    doubt = np.maximum(scatter, np.median(scatter[measured]))
    sigmas = measured * blurred(measured * (gap / uneven - level) / doubt, 2 * fwhm)
    patches = ndimage.label(sigmas > _MISSED[0])[0]
    near = blurred(np.isin(patches, patches[sigmas > _MISSED[1]]), 6 * fwhm)
    # Beside that light the sky also holds false blobs, which make up for what it missed.
    sky = sky + blurred(gap, fwhm / 2) * np.clip(np.where(gap > 0, 2, 20) * near, 0, 1)
    filled = np.clip(5 * ring_sums(near * measured, fwhm / 4) / count, 0, 1)
    return np.asarray(sky.clip(0), np.float32), error + filled * (scatter * uneven - error)
