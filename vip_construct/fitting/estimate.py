"""A fit that learns the speckles anew with its own model subtracted, and the fit's errors.

The noise model predicts the covariance inv(J' N J + P) of the parameters; see `sky.optimise`. The
error of any quantity is then multiplied by

    (the scatter that the residuals show under its own filter) / (its throughput),

where the throughput is the share of a change in it that is left once the speckles are relearnt.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..sky.likelihood import ChannelLikelihood
from ..sky.optimise import Model, Peak, Quadratic, inverse, maximise
from ..sky.points import Points
from ..sky.scene import Scene

NEAR = 1.5  # errors moved in a round, from which a fit is near enough to its end to be probed
_PROBE = 3.0  # errors by which a parameter is moved to measure its throughput
_LEAST_THROUGHPUT = 0.1
_PRIOR_SAMPLES = 8  # that the noise model counts for, beside the residuals' own scatter


def excess_scatter(quadratic: Quadratic, filters: np.ndarray) -> np.ndarray:
    """The residuals' scatter under each of some skies, turned about the star, over that expected.

    A sky with few azimuthal orders has few independent turns, and is held near 1.
    """
    polar, count = quadratic.channels.polar, len(filters)
    orders, weights = np.resize(polar.order, count), polar.order_weights[:, None]
    by_order = sparse.csr_array((np.ones(count), (orders, np.arange(count))))
    found = np.abs(by_order @ (filters.conj() * quadratic.slope[:, None])) ** 2
    expected = weights * (
        by_order @ (filters.conj() * (quadratic.matrix @ filters.astype("F"))).real
    )
    total = expected.sum(axis=0) + 1e-300
    samples = 2 / (np.sum((expected / total) ** 2, axis=0) + 1e-9)
    ratio = np.sum(weights * found, axis=0) / polar.n_azimuths / total
    # The fit has taken one of the samples.
    return np.asarray(np.sqrt((samples * ratio + _PRIOR_SAMPLES) / (samples - 1 + _PRIOR_SAMPLES)))


@dataclass(frozen=True, eq=False)
class Estimate:
    """The likeliest parameters of one model, and the likelihood about them."""

    parameters: np.ndarray
    jacobian: Any
    formal: np.ndarray  # the covariance that the noise model predicts
    throughputs: np.ndarray
    converged: bool
    quadratic: Quadratic
    likelihood: ChannelLikelihood  # the last that was learnt

    def errors(self, quantities: np.ndarray) -> np.ndarray:
        """Of linear functions (n, parameters) of the parameters."""
        directions = self.formal @ quantities.T
        errors = np.sqrt(np.abs(np.sum(quantities.T * directions, axis=0))) + 1e-300
        parts = np.array_split(directions / errors, -(-len(errors) // 16), axis=1)
        excess = np.concatenate([excess_scatter(self.quadratic, self.jacobian @ p) for p in parts])
        sizes = quantities**2 * np.abs(np.diag(self.formal)) + 1e-300
        return np.asarray(errors * excess * (sizes.sum(axis=1) / (sizes @ self.throughputs)))


class Learnt(NamedTuple):
    """A noise model, the likelihood under it about the sky as it stands, and the scene."""

    likelihood: ChannelLikelihood
    quadratic: Quadratic
    scene: Scene


def _length(step: np.ndarray, information: np.ndarray) -> float:
    """In errors: the most by which one parameter moves, or the RMS of independent mixtures."""
    each = np.abs(step) / np.sqrt(np.abs(np.diag(inverse(information))))
    return float(max(each.max(), np.sqrt(abs(step @ information @ step) / len(step))))


def _learn(scene: Scene, models: Sequence[Model], values: Sequence[np.ndarray]) -> Learnt:
    points = Points.joined(*(m.points(p) for m, p in zip(models, values, strict=True)))
    likelihood, scene = scene.learn(scene.beside(points), refit_star=True)
    return Learnt(likelihood, likelihood.quadratic(), scene)


def _throughputs(
    scene: Scene, models: Sequence[Model], best: Sequence[np.ndarray], about: Quadratic
) -> list[np.ndarray]:
    """How much of a change in each parameter is left once the speckles and star are relearnt.

    Both fit away a part of whatever the model misses, noise included. So the residuals are quieter
    than the parameters, whose errors are larger by one over this.
    """
    throughputs = [np.ones(len(each)) for each in best]
    if scene.cross_validated:
        return throughputs
    jacobians = [model.jacobian(each) for model, each in zip(models, best, strict=True)]
    known = [np.diag(about.fisher(j)) + m.prior[1] for j, m in zip(jacobians, models, strict=True)]
    for probes in zip(*(model.probes for model in models), strict=True):
        moved, change = [each.copy() for each in best], 0 * about.slope
        for index, (model, members) in enumerate(zip(models, probes, strict=True)):
            information = known[index][members]
            moved[index][members] += (
                _PROBE / np.where(information > 1e-100, information, np.inf) ** 0.5
            )
            if (cells := model.cells(moved[index])) is None:
                moved[index] = best[index]
            else:
                change = change + cells - model.cells(best[index])
        slopes = _learn(scene, models, moved).quadratic.slope, about.after(change).slope
        for index, members in enumerate(probes):
            found, expected = (
                about.inner(jacobians[index], s - about.slope)[members] for s in slopes
            )
            if moved[index] is not best[index]:
                throughputs[index][members] = found * expected / (expected**2 + 1e-300)
    return [each.clip(_LEAST_THROUGHPUT, 1) for each in throughputs]


def estimate(
    scene: Scene,
    models: Sequence[Model],
    starts: Sequence[np.ndarray],
    rounds: int,
    steps: int,
    first: Learnt | None = None,
    search: Callable[..., Peak] = maximise,
) -> tuple[list[Estimate], Scene]:
    """Fit and relearn in turn, until the parameters stand still, or for so many rounds and steps.

    The models add up to the sky, and are fitted one after another. The `first` round's likelihood
    may be given, and another `search` than `maximise`.
    """
    best, throughputs, near = list(starts), None, max(NEAR, scene.tolerance)
    informations: list[Any] = [None] * len(best)  # the last round's serve the next to start with
    for remaining in reversed(range(rounds)):
        likelihood, learnt, relearnt = first or _learn(scene, models, best)
        first, quadratic, moved = None, learnt, 0.0
        peaks: list[Peak] = []
        jacobians: list[Any] = []
        for index, model in enumerate(models):
            peak = search(quadratic, model, best[index], steps, informations[index])
            quadratic, jacobian = peak.quadratic, model.jacobian(peak.parameters)
            informations[index] = quadratic.fisher(jacobian) + np.diag(model.prior[1])
            peaks, jacobians = [*peaks, peak], [*jacobians, jacobian]
            moved = max(moved, _length(peak.parameters - best[index], informations[index]))
        if throughputs is None and (moved < near or remaining <= rounds // 2):
            throughputs = _throughputs(scene, models, best, learnt)
        scene = relearnt
        for index, (model, peak) in enumerate(zip(models, peaks, strict=True)):
            # Relearning takes a part of each step back, so the step is lengthened.
            share = np.maximum(throughputs[index], 0.5) if throughputs else 1
            further = best[index] + (peak.parameters - best[index]) / share
            best[index] = peak.parameters if model.cells(further) is None else further
        if moved < scene.tolerance:
            break
    assert throughputs is not None
    parts = zip(best, jacobians, informations, throughputs, peaks, strict=True)
    return [
        Estimate(
            p,
            j,
            inverse(information),
            shares,
            peak.converged and moved < near,
            quadratic,
            likelihood,
        )
        for p, j, information, shares, peak in parts
    ], scene
