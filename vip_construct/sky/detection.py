"""Sources that stand well above the speckles, found as a sparse sky with diffuse light about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .binned import BinnedFrames, Optics
from .likelihood import Likelihood, learn_likelihood
from .optimise import Quadratic, fit_points
from .points import NO_POINTS, Points
from .polar import Polar
from .solvers import solve_gaussian, solve_sparse
from .star import Star
from .unresolved import split_points

_THRESHOLD = 4.0  # sigma. The methods are still linear in anything fainter
_SETTLED = 8.0  # sigma left in the frames, which is too little to mislead the model of the speckles
_CONVERGED = 0.02  # a change of the sky's image, as a share of it, that is not worth another round
_MOST_ROUNDS = 8
_LINEAR = 50.0  # sigma up to which a point may replace its nodes without being subtracted anew
# Where a source of s sigma stands, the L1 penalty falls as (1 + (s / scale) ** 2) ** -power, so
# that its flux and wings are whole. Rounds that only serve to learn the speckles overfit; the last
# must not, or noise would pass for wings.
_EARLY, _FINAL = (1.0, 1.0), (5.0, 0.7)  # (scale, power)
_LEAST_PENALTY = 0.03
_ITERATIONS = 12
_DIFFUSE_WIDTH = 3.0  # FWHM: the methods pass little that is broader
_DIFFUSE_SIGMAS = (1.5, 3.5)  # of broad light, over which it goes from forbidden to free
_DIFFUSE_GAIN = 10.0  # its prior's scatter over the smoothed sky: so wide that it dims nothing
_DIFFUSE_ITERATIONS = 7  # it has few degrees of freedom


@dataclass(frozen=True, eq=False)
class Detection:
    """Skies on the nodes of the polar grid, and the star that was fitted with them."""

    points: Points
    resolved: np.ndarray  # what points do not explain: sparse, and of either sign
    compact: np.ndarray  # both of those, as one sparse sky
    diffuse: np.ndarray
    sigmas: np.ndarray  # the image of `compact`, scaled so that a lone source's peak is its S/N
    star: Star | None


def _sigmas(optics: Optics, likelihood: Likelihood, sky: np.ndarray) -> np.ndarray:
    peak = np.float32(optics.stamp.max())
    return np.asarray(optics.polar.convolve(optics.blur, sky) / (peak * likelihood.error))


def _diffuse(likelihood: Likelihood, compact: np.ndarray, diffuse: np.ndarray) -> np.ndarray:
    """The broad, faint light about a source: a galaxy's, or a halo that the PSF lacks.

    An L1 penalty cannot afford such light, and the methods filter it out. Broad speckles are as
    bright as a faint planet, so it is fitted only where it stands above them.
    """
    polar, rest = likelihood.polar, likelihood.given(compact)

    def smooth(values: np.ndarray) -> np.ndarray:
        return polar.convolve(polar.smoothing(_DIFFUSE_WIDTH), values)

    light, pull = smooth(compact + diffuse), smooth(polar.area * rest.vector / rest.noise)
    sigmas = pull * np.sign(light) / (polar.scatter(pull) + 1e-30)
    free = np.abs(light) * np.interp(sigmas, _DIFFUSE_SIGMAS, (0, 1)).astype(np.float32)
    scatter = np.float32(_DIFFUSE_GAIN) * polar.area * smooth(polar.area * free).clip(0)
    return solve_gaussian(rest, lambda v: scatter * smooth(scatter * v), _DIFFUSE_ITERATIONS)


def _thresholds(polar: Polar) -> np.ndarray:
    """In sigmas, for each ring. A small ring's scatter is itself uncertain."""
    return np.asarray(_THRESHOLD * (1 + (polar.fwhm / polar.radii[:, None]) ** 2), np.float32)


def worst(likelihood: Likelihood, sky: np.ndarray) -> float:
    """The highest peak that a sky leaves, in the sigmas of a large ring."""
    sigmas = np.abs(likelihood.gradient(sky)) / likelihood.noise
    return float(_THRESHOLD * np.max(sigmas / _thresholds(likelihood.polar)))


def sparse_sky(
    optics: Optics,
    likelihood: Likelihood,
    sky: np.ndarray,
    fixed: np.ndarray | float = 0.0,
    relaxation: tuple[float, float] = _FINAL,
    iterations: int = 2 * _ITERATIONS,
) -> np.ndarray:
    """The sparse sky on top of a `fixed` one, with less penalty where the last `sky` stands."""
    for _ in range(1 if sky.any() else 2):
        share = (1 + (_sigmas(optics, likelihood, sky) / relaxation[0]) ** 2) ** -relaxation[1]
        penalty = _thresholds(optics.polar) * likelihood.noise * np.maximum(share, _LEAST_PENALTY)
        sky = solve_sparse(likelihood, penalty, sky, fixed + 0 * sky, iterations)
    return sky


def _with_points(
    data: BinnedFrames,
    star: Star | None,
    likelihood: Likelihood,
    compact: np.ndarray,
    diffuse: np.ndarray,
) -> tuple[Points, np.ndarray]:
    """Points in place of the nodes that they explain, and the nodes that are left."""
    polar, points, resolved = data.polar, NO_POINTS, compact
    for _ in range(_MOST_ROUNDS // 2):
        nodes = polar.nodes_of(points)
        new, resolved = split_points(likelihood.given(nodes + diffuse), resolved, points)
        points, nodes = points.joined(new), nodes + polar.nodes_of(new)
        exact = np.abs(_sigmas(data.optics, likelihood, polar.nodes_of(new))).max() < _LINEAR
        if not len(new.places) or (
            exact and worst(likelihood, nodes + resolved + diffuse) < _SETTLED
        ):
            break
        # The equations' PSF is not good enough for this source, so it is subtracted and refitted.
        for _ in range(_MOST_ROUNDS // 2):
            left = learn_likelihood(data, star, data.frames_of(points, resolved), diffuse)
            likelihood = left.given(-(nodes + resolved + diffuse))
            points = fit_points(
                Quadratic.of(left, polar.to_cells(nodes), left.vector), points.places, _THRESHOLD
            )
            nodes, before = polar.nodes_of(points), nodes
            if np.abs(_sigmas(data.optics, left, nodes - before)).max() < _SETTLED:
                break
        resolved = sparse_sky(
            data.optics, likelihood, resolved, nodes + diffuse, _FINAL, _ITERATIONS
        )
    return points, resolved


def detect_sources(data: BinnedFrames, star: Star | None, refit_star: bool = False) -> Detection:
    """Each round learns the speckles from what the last one's sky leaves, and solves again."""
    polar = data.polar
    compact = diffuse = image = empty = np.zeros(polar.shape, np.float32)
    for remaining in reversed(range(_MOST_ROUNDS)):
        # Only the rounds after a bright source has been found need every bin.
        binned = data if compact.any() else data.halved()
        left = learn_likelihood(
            binned, star, data.frames_of(sky=compact) if compact.any() else None, diffuse
        )
        likelihood, highest = left.given(-(compact + diffuse)), worst(left, empty)
        if highest < _THRESHOLD and not compact.any():
            return Detection(NO_POINTS, empty, empty, empty, empty, star)
        if highest < _SETTLED or not remaining:
            break
        compact = sparse_sky(data.optics, likelihood, compact, diffuse, _EARLY, _ITERATIONS)
        diffuse = _diffuse(likelihood, compact, diffuse)
        image, before = _sigmas(data.optics, likelihood, compact) * polar.area**0.5, image
        if np.linalg.norm(image - before) < _CONVERGED * np.linalg.norm(image):
            break
        if star is not None and refit_star:
            star = star.refitted(data.frames_of(sky=compact).mean(axis=0))
    compact = sparse_sky(data.optics, likelihood, compact, diffuse)
    diffuse = _diffuse(likelihood, compact, diffuse)
    points, resolved = _with_points(data, star, likelihood, compact, diffuse)
    return Detection(
        points, resolved, compact, diffuse, _sigmas(data.optics, likelihood, compact), star
    )
