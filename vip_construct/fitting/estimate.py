"""A fit that learns the speckles anew with its own model subtracted, and the fit's errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..sky.optimise import Model, Quadratic, inverse, maximise
from ..sky.scene import Scene

_MOST_ROUNDS = 8
_NEAR, _STILL = 1.5, 0.15  # errors moved in a round: near enough to probe, and converged
_PROBE = 3.0  # errors by which a parameter is moved to measure its throughput
_LEAST_THROUGHPUT = 0.1
_PRIOR_SAMPLES = 8  # that the noise model counts for, beside the residuals' own scatter


@dataclass(frozen=True, eq=False)
class Estimate:
    """The likeliest parameters, and the likelihood with the speckles learnt at them."""

    parameters: np.ndarray
    jacobian: Any
    formal: np.ndarray  # the covariance that the noise model predicts
    throughputs: Any
    converged: bool
    quadratic: Quadratic
    scene: Scene

    @cached_property
    def covariance(self) -> np.ndarray:
        """With the scatter that the residuals show."""
        scale = excess_scatter(self.quadratic, self.jacobian) / self.throughputs
        return np.asarray(self.formal * scale * scale[:, None])


def _throughputs(
    scene: Scene, model: Model, best: np.ndarray, at_best: Quadratic, probes: Sequence[np.ndarray]
) -> np.ndarray:
    """How much of a change in each parameter is left once the speckles and star are relearnt.

    Both fit away a part of whatever the model misses, noise included. So the residuals are quieter
    than the parameters, whose errors are larger by one over this.
    """
    throughputs = np.ones(len(best))
    if not probes:
        return throughputs
    jacobian = model.jacobian(best)
    information = at_best.fisher(jacobian)
    for members in probes:
        moved, known = best.copy(), (np.diag(information) + model.prior[1])[members]
        moved[members] += _PROBE / np.sqrt(np.where(known > 1e-100, known, np.inf))
        if (cells := model.cells(moved)) is None:
            continue
        relearnt = scene.relearnt(model.points(moved), cells)[0]
        found, expected = (
            at_best.inner(jacobian, gradient - at_best.slope)[members]
            for gradient in (relearnt.slope, at_best.gradient(cells))
        )
        throughputs[members] = found * expected / (expected**2 + 1e-300)
    return throughputs.clip(_LEAST_THROUGHPUT, 1)


def excess_scatter(quadratic: Quadratic, jacobian: np.ndarray) -> np.ndarray:
    """The scatter of the residuals under each template, turned about the star, over that expected.

    A template with few azimuthal orders has few independent turns, and is held near 1.
    """
    polar = quadratic.polar
    weights = polar.order_weights[:, None]
    found = np.abs(quadratic.by_order(jacobian.conj() * quadratic.slope[:, None])) ** 2
    expected = weights * quadratic.by_order(jacobian.conj() * (quadratic.matrix @ jacobian)).real
    total = expected.sum(axis=0) + 1e-300
    samples = 2 / (np.sum((expected / total) ** 2, axis=0) + 1e-9)
    ratio = np.sum(weights * found, axis=0) / polar.n_azimuths / total
    # The fit has taken one of the samples.
    return np.asarray(np.sqrt((samples * ratio + _PRIOR_SAMPLES) / (samples - 1 + _PRIOR_SAMPLES)))


def estimate(
    scene: Scene,
    model: Model,
    start: np.ndarray,
    probes: Sequence[np.ndarray],
    rounds: int = _MOST_ROUNDS,
    steps: int = 60,
) -> Estimate:
    """Fit and relearn in turn, until the parameters stand still, or for so many rounds and steps.

    Each of the `probes` lists parameters that are far enough apart to be probed together.
    """
    best, throughputs = start, None
    information: Any = None  # the last round's serves the next to start with
    for remaining in reversed(range(rounds)):
        quadratic, relearnt = scene.relearnt(model.points(best), model.cells(best))
        found, converged = maximise(quadratic, model, best, steps, information)
        jacobian = model.jacobian(found)
        information, step = quadratic.fisher(jacobian) + np.diag(model.prior[1]), found - best
        moved = np.abs(step * np.sqrt(np.diag(information))).max()
        if throughputs is None and (moved < _NEAR or remaining <= rounds // 2):
            throughputs = _throughputs(scene, model, best, quadratic, probes)
        scene = relearnt
        best = found if throughputs is None else best + step / np.maximum(throughputs, 0.5)
        best = found if model.cells(best) is None else best
        if moved < _STILL:
            break
    converged = converged and moved < _NEAR
    return Estimate(best, jacobian, inverse(information), throughputs, converged, quadratic, scene)
