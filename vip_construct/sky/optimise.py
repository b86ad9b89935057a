"""Maximum likelihood for a sky that has parameters, by Levenberg and Marquardt's method.

If a sky x changes by d from the one that has been subtracted, the log-likelihood changes by

    g' d - d' N d / 2,

where the slope g is the matched filter of what is left. With the Jacobian J of x(p), and a Gaussian
prior of precision P on the parameters p, each step solves

    (J' N J + P) dp = J' g - P (p - mean).

Skies and slopes are flat arrays (channels * cells,), and J is (channels * cells, parameters).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from .channels import Channels
from .points import Points
from .templates import Templates

CONVERGED = 5e-3  # a step that would gain less log-likelihood is a tenth of an error long


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log-likelihood of a change in the sky, with the noise that was measured."""

    channels: Channels
    matrix: Any  # N, which acts on flat skies by ``@``
    slope: np.ndarray

    def inner(self, first: Any, second: np.ndarray) -> np.ndarray:
        """`Polar.inner` over all the channels. The `first` may be `Templates`."""
        if isinstance(first, Templates):
            return first.inner(second)
        polar = self.channels.polar
        return polar.inner(first, second, np.tile(polar.order, len(self.channels)))

    def __call__(self, change: np.ndarray) -> float:
        return float(self.inner(change, self.slope - self.matrix @ change / 2))

    def after(self, change: np.ndarray) -> Quadratic:
        """The same, once this has been subtracted too."""
        if not np.any(change):
            return self
        return replace(self, slope=self.slope - self.matrix @ change.astype(np.complex64))

    def distance_to(self, other: Quadratic, before: Points, after: Points) -> float:
        """In sigmas, between the skies of points that this and the `other` are about."""
        first, last = (self.channels.cells_of(self.channels.as_seen(p)) for p in (before, after))
        return float(abs(self.inner(last - first, self.slope - other.slope)) ** 0.5)

    def fisher(self, jacobian: Any) -> np.ndarray:
        """The information J' N J on the amounts of some skies."""
        if isinstance(jacobian, Templates):
            return jacobian.information(self.matrix)
        return self.inner(jacobian, self.matrix @ jacobian)


class Model(Protocol):
    """A sky with parameters, whose Gaussian prior has this mean and precision."""

    @property
    def prior(self) -> tuple[np.ndarray, np.ndarray]: ...

    @property
    def probes(self) -> list[np.ndarray]:
        """Sets of parameters whose effects lie far enough apart to be measured at one time."""

    def cells(self, parameters: np.ndarray) -> np.ndarray | None:
        """The flat sky; None if the parameters are out of bounds."""

    def jacobian(self, parameters: np.ndarray) -> Any:
        """The derivatives of `cells`: an array, or `Templates`."""

    def points(self, parameters: np.ndarray) -> Points:
        """The same sky, to be seen through the whole PSF."""


def inverse(information: np.ndarray, damping: float = 1e-9) -> np.ndarray:
    """Of a matrix whose parameters may differ in scale by any factor, or be unconstrained."""
    scale = 1 / np.sqrt(np.abs(np.diag(information)) + 1e-200)
    scaled = information * scale * scale[:, None] + damping * np.eye(len(scale))
    return np.asarray(np.linalg.inv(scaled) * scale * scale[:, None])


def likeliest_scale(
    strengths: np.ndarray, pulls: np.ndarray, least_evidence: float
) -> tuple[float, float]:
    """The variance of a prior on independent modes that best explains them, and its evidence.

    `strengths` and `pulls` are each mode's information and matched filter. The evidence is the log
    of the Bayes factor, and the variance is 0 if that is not over the least.
    """
    scales = np.geomspace(1e-2, 1e10, 100)[:, None] / (strengths.max(initial=0) + 1e-290)
    spread = 1 + scales * strengths.clip(0)
    evidence = np.sum(scales * pulls**2 / spread - np.log(spread), axis=1) / 2
    best = evidence.argmax()
    return scales[best, 0] * (evidence[best] > least_evidence), evidence[best]


class Peak(NamedTuple):
    """Where a search ended, and the likelihood about that."""

    parameters: np.ndarray
    converged: bool
    quadratic: Quadratic


def maximise(
    quadratic: Quadratic, model: Model, start: np.ndarray, steps: int, information: Any = None
) -> Peak:
    """From the likelihood about the sky of `start`. An `information` to begin with may be rough."""
    (mean, precision), best, damping = model.prior, start, 1e-4
    cells = model.cells(best)
    for _ in range(steps):
        jacobian = model.jacobian(best)
        slope = quadratic.inner(jacobian, quadratic.slope) - precision * (best - mean)
        if information is None:
            information = quadratic.fisher(jacobian) + np.diag(precision)
        while True:
            step = inverse(information, damping) @ slope
            if not step @ slope / 2 > CONVERGED:
                # A search that has stalled must still be within an error of the peak.
                return Peak(best, bool(slope @ inverse(information, 1e-6) @ slope < 1), quadratic)
            if (tried := model.cells(best + step)) is not None:
                moved = quadratic.after(change := tried - cells)
                gain = quadratic.inner(change, quadratic.slope + moved.slope) / 2
                if (gain := gain - precision @ (step * (best - mean + step / 2))) > 0:
                    break
            damping *= 10
        # The information is costly, so it is kept while it foretells how long a step is.
        length = quadratic.inner(change, quadratic.slope - moved.slope) + precision @ step**2
        if not 0.7 < length / (step @ information @ step) < 1.4:
            information = None
        best, cells, quadratic, damping = best + step, tried, moved, max(damping / 10, 1e-9)
    return Peak(best, False, quadratic)
