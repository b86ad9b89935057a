"""The likeliest sky x (rings, azimuths) under a sparse prior, and under a Gaussian one.

They minimise x' N x / 2 - b' x, plus either sum(penalty * |x|) or x' inv(S) x / 2 for a prior
covariance S. N is banded over cells and both priors act on nodes, so each iteration passes between
the two by a Fourier transform in azimuth.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .likelihood import Likelihood

_OVER_RELAXATION = 1.7  # ADMM's usual one
_TOLERANCE = 1e-5  # of conjugate gradients' first squared residual


def solve_sparse(
    likelihood: Likelihood,
    penalty: np.ndarray,
    start: np.ndarray,
    fixed: np.ndarray,
    iterations: int,
) -> np.ndarray:
    """The lasso by ADMM: the sky on top of a `fixed` one, with an L1 `penalty` at each node."""
    polar, (rho, solve) = likelihood.polar, likelihood.splitting
    target, cell_rho = polar.to_cells(likelihood.gradient(fixed)), rho[polar.ring, 0]
    high = np.where(likelihood.free, penalty / rho, np.inf).astype(np.float32)
    low, sky = -high, start
    dual = np.clip(likelihood.gradient(fixed + start) / rho, low, high)
    for _ in range(iterations):
        cells = polar.to_cells(sky - dual)
        moved = polar.from_cells(_OVER_RELAXATION * (solve(target + cell_rho * cells) - cells))
        moved += sky - (_OVER_RELAXATION - 1) * dual
        dual = np.minimum(np.maximum(moved, low), high)
        sky = moved - dual
    return sky


def solve_gaussian(
    likelihood: Likelihood, covariance: Callable[[np.ndarray], np.ndarray], iterations: int
) -> np.ndarray:
    """The posterior mean of the sky, under a prior whose `covariance` acts on a sky.

    Conjugate gradients, preconditioned by the prior so that its inverse is never needed.
    """
    polar, variance = likelihood.polar, np.median(likelihood.scatter) ** 2
    residual = likelihood.vector / variance
    sky, direction, inverse_direction = np.zeros_like(residual), covariance(residual), residual
    size = first = np.vdot(residual, direction)
    for _ in range(iterations):
        if not size > _TOLERANCE * first:
            break
        pull = inverse_direction + polar.apply(likelihood.matrix, direction) / variance
        step = size / np.vdot(direction, pull)
        sky, residual = sky + step * direction, residual - step * pull
        preconditioned = covariance(residual)
        size, last = np.vdot(residual, preconditioned), size
        direction = preconditioned + size / last * direction
        inverse_direction = residual + size / last * inverse_direction
    return sky
