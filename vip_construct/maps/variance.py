"""How the noise of a flux map varies round its rings, learnt from the sequence itself.

Once the map is weighted by the scatter of its frames, the variance of a pixel over its ring's is

    c0 + c1 T + c2 P + c3 W^2 + c4 V^2,

where T grows with the disagreement between bins of time, P is the power about the pixel, and W and
V are the wings of the source model's points and of its other light, which a wrong PSF leaves. One
fit to the map gives all the weights c, so what predicts nothing in a sequence counts for nothing.
Every array is an image on the working square.
"""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np
from scipy import ndimage

from ..core.derotation import along_tracks
from ..core.geometry import offsets, radii
from ..core.psf import blurred
from ..core.rings import ring_index, ring_sums, robust_scatter
from ..core.variance import mean_square, noise_map, ring_scatter, surroundings
from ..inputs.observation import Observation
from ..methods.protocol import Residuals

_TIME_BINS = 12  # more would mostly measure the fast noise, which the stack averages away
_TEMPORAL_WIDTH = 0.9  # FWHM: a variable speckle is about as small as a source
SLOPE = np.array([1, -8, 0, 8, -1]) / 12
_LOUDEST = 4.0  # sigma at which a neighbour is clipped, since it may be a source
# Noise grows faster than the temporal variance up to about this value. Beyond, it must not, or a
# bright source that flickers would lose significance as it brightens.
_KNEE = 3.0
_FIT_FREEDOM = 10  # of the t likelihood, which limits the say of a source in the fit
_FIT_ROUNDS = 60
_CORE = (0.25, 0.5)  # of the brightest flux within 3 FWHM: from wings to a source in its own right


def noise_weight(residuals: Residuals, observation: Observation, area: np.ndarray) -> np.ndarray:
    """A weight on the sky, near 1, that makes the noise of the flux map about even.

    Unless the method has its own, it is one over the residuals' scatter in time along each track.
    """
    if residuals.weight is not None:
        return residuals.weight
    coverage, distance = observation.coverage * area, radii(area.shape)
    innermost = min(observation.fwhm, distance[coverage > 0].max(initial=0) - 1)
    usable = (coverage > 0.5) & (distance >= innermost)
    variance = mean_square(residuals.cube) / np.maximum(coverage, 0.5)
    noise = noise_map(variance, usable, observation.fwhm)
    relative = 1 + along_tracks(noise.azimuthal**2 - 1, observation.angles).clip(-0.99)
    return np.asarray(np.median(noise.ring) / noise.ring / np.sqrt(relative), np.float32)


def _core(model: np.ndarray, fwhm: float) -> np.ndarray:
    """From 0 in a model's wings to 1 where it is a source in its own right."""
    model = np.abs(model).astype(np.float32)
    brightest = cv2.dilate(model, np.ones((2 * int(3 * fwhm) + 1,) * 2, np.uint8))
    return np.asarray(np.interp(model / (brightest + 1e-6 * model.max() + 1e-30), _CORE, (0, 1)))


def time_bins(derotated: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """What each of a few bins of consecutive frames adds to their weighted mean."""
    bins = np.array_split(np.arange(len(weights)), min(len(weights), _TIME_BINS))
    single = weights.astype(derotated.dtype)
    return [np.tensordot(single[run], derotated[run[0] : run[-1] + 1], 1) for run in bins]


def temporal_variance(
    parts: Sequence[np.ndarray], weight: np.ndarray | float, area: np.ndarray, fwhm: float
) -> np.ndarray:
    """How much the `parts` of a flux map disagree about each point, over what is usual in its ring.

    What a steady source would put in each part is fitted out, ring by ring: a multiple of the
    whole map, and of its slope in azimuth, which is how a source that hardly moves shows.
    """
    whole = np.sum(parts, axis=0, dtype=float) * weight * area
    if not whole.any():
        return np.ones(area.shape, np.float32)
    scale = weight * area / np.abs(whole).max()
    whole /= np.abs(whole).max()
    (dy, dx), (down, across) = (
        offsets(area.shape),
        (ndimage.correlate1d(whole, SLOPE, a) for a in (0, 1)),
    )
    slope = (down * dx - across * dy) / np.maximum(ring_index(area.shape), 1) * area
    patterns: list[tuple[np.ndarray, np.ndarray]] = []

    def unexplained(image: np.ndarray) -> np.ndarray:
        for pattern, power in patterns:
            image = image - pattern * ring_sums(image * pattern, fwhm / 2) / power
        return image

    for image in (whole, slope):
        pattern = unexplained(image)
        patterns.append((pattern, ring_sums(pattern**2, fwhm / 2) + 1e-60))
    # Parts that differ by less than this are one frame, or copies of it.
    variance = 1e-4 * patterns[0][1] / (ring_sums(area, fwhm / 2) + 1e-9)
    for part in parts:
        variance += unexplained(part * scale) ** 2
    width = _TEMPORAL_WIDTH * fwhm
    local = blurred(variance * area, width) / blurred(area, width).clip(1e-3)
    return np.asarray(np.where(area, local / ring_scatter(local, area, fwhm) ** 2, 1))


def _fitted(squares: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    """The likeliest positive weights of `predictors` (k, n) in the variance of n values."""
    weights = np.full(len(predictors), 1 / len(predictors))
    for _ in range(_FIT_ROUNDS):
        precision = 1 / (weights @ predictors + 1e-12)
        ratios = squares * precision
        tamed = (_FIT_FREEDOM + 1) * ratios / (_FIT_FREEDOM + ratios)
        weights *= predictors @ (tamed * precision) / (predictors @ precision + 1e-30)
    return weights


def fitted_scatter(
    parts: np.ndarray, wings: np.ndarray, temporal: np.ndarray, area: np.ndarray, fwhm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Two factors on each ring's noise: that of the PSF's error, at least 1, and that of the rest.

    Parameters
    ----------
    parts : ndarray, shape (3, y, x)
        A weighted flux map, as the sum of its residual, the source model's points and the rest.
    wings : ndarray, shape (2, y, x)
        Those of the last two, weighted alike.
    temporal : ndarray
        See `temporal_variance`.
    area : ndarray of bool
        Where the map is measured.
    fwhm : float
    """
    ring = robust_scatter(parts[0], area, fwhm).astype(float)
    (residual, points, rest), wings = parts / ring, (wings / ring) ** 2
    own = _core(points + rest, fwhm)
    # A faint neighbour is no error of its own wings. Light in a core is surely the PSF's error, so
    # it counts double: a neighbour has to match it.
    wings[1] *= 1 - _core(rest * (1 + own), fwhm)
    around = surroundings(residual.clip(-_LOUDEST, _LOUDEST) ** 2, area, fwhm).clip(0)
    steep = temporal * (1 + _KNEE) * (temporal / (temporal + _KNEE))
    # Where wings outshine the noise, their error raises T and P, which must not take the credit.
    plain = 1 + (np.array([np.ones(area.shape), steep, around]) - 1) / (1 + wings[0])
    some = np.flatnonzero(area)[:: max(1, int(fwhm**2 / 5))]  # neighbours add little
    predictors = np.concatenate([plain, wings * (own == 0)]).reshape(5, -1).take(some, 1)
    weights = _fitted((residual + rest).ravel()[some] ** 2, predictors)
    weights /= weights[:3].sum() + 1e-30
    speckles, errors = np.tensordot(weights[:3], plain, 1), np.tensordot(weights[3:], wings, 1)
    psf_error = (1 + errors) ** (1 - own)  # a source's own core is not its noise
    local = (speckles + psf_error - 1) / psf_error
    return np.sqrt(psf_error, dtype=np.float32), np.sqrt(local.clip(1e-2), dtype=np.float32)
