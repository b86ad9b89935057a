"""Point sources fitted together, with whatever smooth light lies under them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..sky.optimise import PointModel, Quadratic, inverse, likeliest_scale, maximise
from ..sky.points import Points, near
from ..sky.scene import Scene
from ..sky.templates import Patterns, Templates
from .estimate import estimate, excess_scatter

OWN = 2.0  # FWHM about a source, within which the source model's other light is fitted anew
_LATTICE = (0.5, 3.0)  # FWHM: the spacing and the radius of the points that make smooth light
# Its correlation lengths in FWHM, along and across: a disk seen edge-on or a ring, and a nebula.
_STREAK, _BLOB, _DIRECTIONS = (2.5, 0.3), (1.0, 1.0), 12
_LEAST_EVIDENCE = 8.0  # log of the Bayes factor for smooth light, over all those shapes
_MOST_MODES, _FELT = 20, 0.3  # a mode whose prior is under this share of its noise changes no fit


class Measured(NamedTuple):
    """Point sources and their errors: in flux, and outwards and sideways in pixels."""

    points: Points
    errors: np.ndarray  # (3, sources)
    spectra: Sequence[str] = ()  # the names of the templates that fitted


@dataclass(frozen=True, eq=False)
class _WithLight:
    """Point sources, and then the amounts of some patterns of light, each with a unit prior."""

    sources: PointModel
    lattice: np.ndarray  # the places of the points that the patterns are made of
    patterns: np.ndarray  # (places, patterns)
    skies: Patterns | None  # the same, on the grid

    def _split(self, parameters: np.ndarray) -> list[np.ndarray]:
        return np.split(parameters, [len(parameters) - self.patterns.shape[1]])

    @property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        (mean, precision), ones = self.sources.prior, np.ones(self.patterns.shape[1])
        return np.r_[mean, 0 * ones], np.r_[precision, ones]

    def cells(self, parameters: np.ndarray) -> np.ndarray | None:
        own, amounts = self._split(parameters)
        if (cells := self.sources.cells(own)) is not None and self.skies:
            self.skies.add_to(cells, amounts)
        return cells

    def jacobian(self, parameters: np.ndarray) -> Templates:
        return replace(self.sources.jacobian(self._split(parameters)[0]), others=self.skies)

    def points(self, parameters: np.ndarray) -> Points:
        own, amounts = self._split(parameters)
        return self.sources.points(own).joined(Points(self.lattice, self.patterns @ amounts))


def _lattice(quadratic: Quadratic, place: complex) -> np.ndarray:
    polar, count = quadratic.polar, round(_LATTICE[1] / _LATTICE[0])
    steps = np.arange(-count, count + 1) * _LATTICE[0] * polar.fwhm
    offsets = (steps[:, None] + 1j * steps).ravel()
    places = place + offsets[np.abs(offsets) <= steps[-1]] * place / abs(place)
    return np.asarray(places[(polar.radii[0] < abs(places)) & (abs(places) < polar.radii[-1])])


def _smooth_light(
    quadratic: Quadratic, model: PointModel, best: np.ndarray, lattice: np.ndarray
) -> np.ndarray:
    """The patterns (places, n) of the Gaussian process that best explains what the points leave.

    There are none unless it is far likelier than noise alone.
    """
    polar, reach = quadratic.polar, OWN * quadratic.polar.fwhm
    points = model.points(best)
    close = np.tile(near(points.places, lattice, reach), 3)
    templates = model.jacobian(best).chosen(close).joined(Templates.of(polar, lattice))
    joint, cells, count = quadratic.fisher(templates), polar.cells_of(points), close.sum()
    slope = quadratic.inner(templates, quadratic.gradient(cells))
    # What the points themselves could explain is no evidence.
    shared = joint[count:, :count] @ inverse(joint[:count, :count] + np.diag(model.prior[1][close]))
    information = joint[count:, count:] - shared @ joint[:count, count:]
    slope = slope[count:] - shared @ slope[:count]

    gaps = (lattice[:, None] - lattice) / polar.fwhm
    shapes = [(_BLOB, 0.0), *((_STREAK, np.pi * turn / _DIRECTIONS) for turn in range(_DIRECTIONS))]
    most, patterns = _LEAST_EVIDENCE, np.zeros((len(lattice), 0))
    for (along, across), direction in shapes:
        turned = gaps * np.exp(-1j * direction)
        covariance = np.exp(-0.5 * ((turned.real / along) ** 2 + (turned.imag / across) ** 2))
        variances, modes = np.linalg.eigh(covariance)
        root = modes * np.sqrt(variances.clip(0))
        strengths, mixtures = np.linalg.eigh(root.T @ information @ root)
        strengths, root = strengths[-_MOST_MODES:].clip(0), root @ mixtures[:, -_MOST_MODES:]
        variance, evidence = likeliest_scale(strengths, slope @ root, most)
        if variance:
            most, patterns = evidence, root[:, variance * strengths > _FELT] * np.sqrt(variance)
    return patterns


def measure_points(scene: Scene, seeds: Points) -> Measured:
    """Fit point sources, from first guesses in the scene's units."""
    polar, count = scene.polar, len(seeds.places)
    scene = scene.without(seeds.places, OWN * polar.fwhm)
    sources = PointModel(polar, seeds.places)
    best = np.r_[seeds.fluxes, sources.prior[0][count:]]
    for _ in range(2):
        quadratic, scene = scene.relearnt(sources.points(best), sources.cells(best))
        best = maximise(quadratic, sources, best, 10)[0]

    lattices = [_lattice(quadratic, place) for place in sources.points(best).places]
    found = [Points(each, _smooth_light(quadratic, sources, best, each)) for each in lattices]
    found = [each for each in found if each.fluxes.size]
    lattice = np.concatenate([np.zeros(0), *(each for each, _ in found)])
    patterns = linalg.block_diag(np.zeros((0, 0)), *(patterns for _, patterns in found))
    on_grid = Patterns.of(polar, found, -quadratic.matrix.first) if found else None
    model = _WithLight(sources, lattice, patterns, on_grid)

    start = np.r_[best, np.zeros(patterns.shape[1])]
    fit = estimate(scene, model, start, np.split(np.arange(3 * count), 3), 4, 10)
    points = sources.points(fit.parameters[: 3 * count])
    scale = excess_scatter(fit.quadratic, fit.jacobian.columns()) / fit.throughputs[: 3 * count]
    errors = (scale * np.sqrt(np.diag(fit.formal)[: 3 * count])).reshape(3, count)
    errors[2] *= np.abs(points.places)
    # A place that follows the noise raises the flux by this much (Ivison et al. 2007).
    bias = points.fluxes * errors[0] ** 2 / (points.fluxes**2 + errors[0] ** 2 + 1e-300)
    return Measured(Points(points.places, points.fluxes - bias), errors)
