"""The light that stands out from the speckles, whatever its shape.

Compact light is the sparse sky x (rings, azimuths) that minimises

    x' N x / 2 - b' x + sum(penalty * |x|),

where the penalty is a few times the noise of b. It is relaxed where a source stands, so that the
source's flux and wings are whole. Broad light about it has a Gaussian prior instead.
"""

from __future__ import annotations

import numpy as np

from .binned import Optics
from .likelihood import Likelihood
from .polar import Polar
from .solvers import solve_gaussian, solve_sparse

PENALTY = 4.0  # sigma: noise alone passes this about once in a field
# Where a source of s sigma stands, the penalty falls as (1 + (s / scale) ** 2) ** -power. Rounds
# that only serve to learn the speckles overfit; the last must not, or noise would pass for wings.
_EARLY, _FINAL = (1.0, 1.0), (5.0, 0.7)  # (scale, power)
_ITERATIONS = 12
_DIFFUSE_WIDTH = 3.0  # FWHM: the methods pass little that is broader
_DIFFUSE_SIGMAS = (1.5, 3.5)  # of broad light, over which it goes from forbidden to free
_DIFFUSE_GAIN = 10.0  # its prior's scatter over the smoothed sky: so wide that it dims nothing


def in_sigmas(optics: Optics, likelihood: Likelihood, sky: np.ndarray) -> np.ndarray:
    """The image of a sky on the nodes, scaled so that a lone source's peak is its S/N."""
    peak = np.float32(optics.stamp.max())
    return np.asarray(optics.polar.convolve(optics.blur, sky) / (peak * likelihood.error))


def small_sample(polar: Polar) -> np.ndarray:
    """The factor (rings, 1) on a threshold, since a small ring's scatter is itself uncertain."""
    return np.asarray(1 + (polar.fwhm / polar.radii[:, None]) ** 2, np.float32)


def highest_peak(likelihood: Likelihood) -> float:
    """Of either sign, in sigma."""
    sigmas = np.abs(likelihood.vector) / likelihood.noise / small_sample(likelihood.polar)
    return float(sigmas.max())


def _diffuse(likelihood: Likelihood, compact: np.ndarray, diffuse: np.ndarray) -> np.ndarray:
    """The broad, faint light about a source: a galaxy's, or a halo that the PSF lacks.

    An L1 penalty cannot afford such light, and the methods filter it out. Broad speckles are as
    bright as a faint planet, so it is fitted only where it stands above them.
    """
    polar = likelihood.polar

    def smooth(values: np.ndarray) -> np.ndarray:
        return polar.convolve(polar.smoothing(_DIFFUSE_WIDTH), values)

    light = smooth(compact + diffuse)
    pull = smooth(polar.area * likelihood.vector / likelihood.noise)
    sigmas = pull * np.sign(light) / (polar.scatter(pull) + 1e-30)
    free = np.abs(light) * np.interp(sigmas, _DIFFUSE_SIGMAS, (0, 1)).astype(np.float32)
    scatter = np.float32(_DIFFUSE_GAIN) * polar.area * smooth(polar.area * free).clip(0)
    return solve_gaussian(likelihood, lambda v: scatter * smooth(scatter * v), _ITERATIONS // 2)


def resolved_light(
    optics: Optics,
    likelihood: Likelihood,
    points: np.ndarray,
    resolved: np.ndarray,
    diffuse: np.ndarray,
    early: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The sparse sky and the diffuse one, from the last estimates of both.

    The `likelihood` is that of all the light but the points, whose nodes are `points`.
    """
    (scale, power), iterations = (_EARLY, _ITERATIONS) if early else (_FINAL, 2 * _ITERATIONS)
    full = np.float32(PENALTY) * small_sample(optics.polar) * likelihood.noise
    for _ in range(1 if resolved.any() else 2):
        share = (1 + (in_sigmas(optics, likelihood, resolved) / scale) ** 2) ** -power
        penalty = full * share
        resolved = solve_sparse(likelihood, penalty, resolved, diffuse, iterations)
    return resolved, _diffuse(likelihood.given(resolved), points + resolved, diffuse)
