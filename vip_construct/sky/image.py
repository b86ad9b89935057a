"""An image of the sky as the telescope sees it, which is signed and linear, and its error."""

from __future__ import annotations

import numpy as np
from scipy import fft, linalg

from ..core.derotation import along_tracks
from ..core.geometry import radii
from ..core.rings import ring_sums
from ..core.variance import ring_scatter
from ..inputs.observation import Observation
from .binned import BinnedFrames, Optics
from .likelihood import Likelihood
from .star import Star

# Rotation alone hardly sees light that is smooth round a ring. What it cannot measure to this many
# errors of a point source in each square FWHM is left out, or its noise would hide all else.
_PRIOR = 10.0
_CUTOFF = 0.85  # cycles per FWHM: a filter that cuts noise there leaves a point 97% of its flux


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
    factor = likelihood.matrix.cholesky(prior.astype(float))
    cells = linalg.cho_solve_banded((factor, True), polar.to_cells(likelihood.vector))
    return polar.to_square(polar.from_cells(optics.whole_blur @ cells) * polar.n_azimuths)


def image_error(
    observation: Observation, image: np.ndarray, azimuthal: np.ndarray | float, sky: np.ndarray
) -> np.ndarray:
    """The RMS of a linear image round each ring, where the denoised `sky` is not the cause."""
    fwhm, angles, usable = observation.fwhm, observation.angles, observation.coverage > 0.5
    uneven = np.sqrt(along_tracks(np.ones(image.shape) * azimuthal**2, angles).clip(0.01))
    measured = (along_tracks(usable, angles) > 0.5) & (radii(usable.shape) <= len(usable) // 2)
    error = np.zeros(image.shape)
    for _ in range(2):  # the first pass finds where the sky is clear, and not a peak of the noise
        clear = np.clip(sky / (error + 1e-30) - 2, 0, 1)
        squares = measured * ((image - sky * clear) / uneven) ** 2
        variance = ring_sums(squares, fwhm / 4) / (ring_sums(1.0 * measured, fwhm / 4) + 1e-9)
        error = ring_scatter(variance, measured, fwhm) * uneven
    return np.asarray(error)
