"""Maximum likelihood for a sky that has parameters, by Levenberg and Marquardt's method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from .likelihood import Likelihood
from .points import Points
from .polar import Polar
from .templates import Templates

_CONVERGED = 1e-3  # a step that would gain less log-likelihood is a twentieth of an error long
_STALLED = 1.0  # errors squared from the peak, where no step gains anything
_STRAY = 1.0  # FWHM from its seed that a point may not pass: what a bright one leaves can pull hard
_MOST_INFLATION = 30.0  # of a flux's variance by the other points' freedom
SLACK = 0.5  # FWHM, as one sigma, by which a point may leave its seed


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A log-likelihood about the sky `centre`, over cells, with the noise that was measured."""

    polar: Polar
    orders: np.ndarray  # of the cells, which may be those of several channels
    matrix: Any  # acts on cells by ``@``
    centre: np.ndarray
    slope: np.ndarray  # at the centre

    @classmethod
    def of(cls, likelihood: Likelihood, centre: np.ndarray, residual: np.ndarray) -> Quadratic:
        """From the matched filter (rings, azimuths) of what the sky `centre` leaves."""
        polar = likelihood.polar
        weights = 1 / likelihood.scatter[polar.ring, 0].astype(float)
        matrix = likelihood.matrix.scaled(weights)
        return cls(polar, polar.order, matrix, centre, weights**2 * polar.to_cells(residual))

    def inner(self, first: Any, second: np.ndarray) -> np.ndarray:
        """See `Polar.inner`."""
        if isinstance(first, Templates):
            return first.inner(second)
        return self.polar.inner(first, second, self.orders)

    def by_order(self, values: np.ndarray) -> np.ndarray:
        """The sums of columns of cells over each order."""
        cells = np.arange(len(self.orders))
        return np.asarray(sparse.csr_array((np.ones(len(cells)), (self.orders, cells))) @ values)

    def __call__(self, cells: np.ndarray) -> float:
        step = cells - self.centre
        return float(self.inner(step, self.slope - self.matrix @ step / 2))

    def gradient(self, cells: np.ndarray) -> np.ndarray:
        """Over cells."""
        step = cells - self.centre
        return np.asarray(self.slope - self.matrix @ step) if np.any(step) else self.slope

    def fisher(self, templates: Any) -> np.ndarray:
        """The information on the amounts of some skies (cells, n), shape (n, n)."""
        if isinstance(templates, Templates):
            return templates.information(self.matrix)
        return self.inner(templates, self.matrix @ templates)


class Model(Protocol):
    """A sky with parameters, whose Gaussian prior has this mean and precision."""

    @property
    def prior(self) -> tuple[np.ndarray, np.ndarray]: ...

    def cells(self, parameters: np.ndarray) -> np.ndarray | None:
        """The sky; None if the parameters are out of bounds."""

    def jacobian(self, parameters: np.ndarray) -> Any:
        """The derivatives of `cells`, shape (cells, parameters)."""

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
    scales = np.geomspace(1e-2, 1e10, 100)[:, None] / (strengths.max() + 1e-290)
    spread = 1 + scales * strengths.clip(0)
    evidence = np.sum(scales * pulls**2 / spread - np.log(spread), axis=1) / 2
    best = evidence.argmax()
    return scales[best, 0] * (evidence[best] > least_evidence), evidence[best]


def maximise(
    quadratic: Quadratic, model: Model, start: np.ndarray, steps: int = 60, information: Any = None
) -> tuple[np.ndarray, bool]:
    """The likeliest parameters, and whether the search converged. An `information` may be rough."""
    mean, precision = model.prior

    def score(parameters: np.ndarray) -> tuple[float, Any]:
        if (cells := model.cells(parameters)) is None:
            return -np.inf, None
        gradient = quadratic.gradient(cells)
        value = quadratic.inner(cells - quadratic.centre, quadratic.slope + gradient) / 2
        return value - precision @ (parameters - mean) ** 2 / 2, gradient

    best, (value, gradient), damping = start, score(start), 1e-4
    for _ in range(steps):
        jacobian = model.jacobian(best)
        slope = quadratic.inner(jacobian, gradient)
        slope -= precision * (best - mean)
        if information is None:
            information = quadratic.fisher(jacobian) + np.diag(precision)
        while True:
            step = inverse(information, damping) @ slope
            if not (expected := step @ slope / 2) > _CONVERGED:
                return best, bool(slope @ inverse(information, 1e-6) @ slope < _STALLED)
            tried, tried_gradient = score(best + step)
            if tried > value:
                break
            damping *= 10
        if not 0.5 < (tried - value) / expected < 1.5:
            information = None  # it is costly, so it is kept while it serves
        best, value, gradient = best + step, tried, tried_gradient
        damping = max(damping / 10, 1e-9)
    return best, False


@dataclass(frozen=True, eq=False)
class PointModel:
    """Point sources. Its parameters are all the fluxes, then the radii, then the azimuths.

    Each is held loosely to its seed, so that a faint one does not wander to another's light.
    """

    polar: Polar
    seeds: np.ndarray  # x + iy from the star
    slack: Any = SLACK  # for all of them, or for each

    @property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        radius, precision = np.abs(self.seeds), (self.slack * self.polar.fwhm) ** -2
        return (
            np.r_[0 * radius, radius, np.angle(self.seeds)],
            np.r_[0 * radius, precision + 0 * radius, precision * radius**2],
        )

    def start(self, quadratic: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """The parameters of the likeliest fluxes at the seeds, and the information on those."""
        units = Templates.of(self.polar, self.seeds)
        slope = quadratic.inner(units, quadratic.gradient(0 * quadratic.centre))
        information = quadratic.fisher(units)
        return np.r_[inverse(information, 1e-6) @ slope, self.prior[0][len(slope) :]], information

    def points(self, parameters: np.ndarray) -> Points:
        fluxes, radii, azimuths = np.split(parameters, 3)
        return Points(radii * np.exp(1j * azimuths), fluxes)

    def cells(self, parameters: np.ndarray) -> np.ndarray | None:
        points = self.points(parameters)
        if np.abs(points.places - self.seeds).max() > _STRAY * self.polar.fwhm:
            return None
        return self.polar.cells_of(points)

    def jacobian(self, parameters: np.ndarray) -> Templates:
        polar, (places, fluxes) = self.polar, self.points(parameters)
        (units, phases), (outwards, _) = (polar.point_factors(places, order) for order in (0, 1))
        turning = -1j * np.arange(polar.n_orders)[:, None] * phases
        profiles = np.hstack([units, outwards * fluxes, units * fluxes])
        return Templates(polar, profiles, np.hstack([phases, phases, turning]))


def fit_points(quadratic: Quadratic, seeds: np.ndarray, least: float = 0.0) -> Points:
    """The likeliest point sources near the `seeds`. A few steps do for any that is a point.

    Of seeds that the data cannot tell apart, the most positive stays. So it is with two rolls half
    a turn apart, in which a planet looks just like a dark one across the star. Of those under
    `least` errors the faintest goes too, until none is left or it is alone.
    """
    while True:
        model = PointModel(quadratic.polar, seeds)
        start, information = model.start(quadratic)
        variances, fluxes = np.diag(inverse(information)), start[: len(seeds)]
        alike, sigmas = (
            variances * np.diag(information) > _MOST_INFLATION,
            np.abs(fluxes) / variances**0.5,
        )
        if alike.sum() > 1:
            seeds = np.delete(seeds, np.argmin(np.where(alike, fluxes, np.inf)))
        elif len(seeds) > 1 and sigmas.min() < least:
            seeds = np.delete(seeds, sigmas.argmin())
        else:
            return model.points(maximise(quadratic, model, start, 5)[0])
