"""Smooth light under a point source, such as a disk's, which would pass for some of its flux.

That light is a Gaussian process on a lattice of points about the source, with the covariance

    v exp(-(gap along it / l)^2 / 2 - (gap across it / w)^2 / 2).

The shape (l, w, direction) and the variance v are those with the most evidence. Its leading modes
then join the fit as patterns, each with a unit prior.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..sky.optimise import Quadratic, inverse, likeliest_scale
from ..sky.point_model import PointModel
from ..sky.points import Points, near
from ..sky.seeds import REACH
from ..sky.templates import Patterns, Templates

_SPACING, RADIUS = 0.5, 3.0  # of the lattice, in FWHM
_STREAK, _DIRECTIONS = (2.5, 0.3), 12  # (l, w) in FWHM of an edge-on disk or a ring
_LEAST_EVIDENCE = 8.0  # log of the Bayes factor for smooth light, over all the shapes
_MOST_MODES, _FELT = 20, 0.3  # a mode whose prior is under this share of its noise changes no fit


@dataclass(frozen=True, eq=False)
class WithLight:
    """Point sources, and then the amounts of the patterns. See `optimise.Model`."""

    sources: PointModel
    lattice: np.ndarray  # the places of the points that the patterns are made of
    patterns: np.ndarray  # (places, patterns)
    skies: Patterns  # the same, on the grid

    def _split(self, parameters: np.ndarray) -> list[np.ndarray]:
        return np.split(parameters, [len(parameters) - self.patterns.shape[1]])

    @property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        (mean, precision), ones = self.sources.prior, np.ones(self.patterns.shape[1])
        return np.r_[mean, 0 * ones], np.r_[precision, ones]

    @property
    def probes(self) -> list[np.ndarray]:
        return self.sources.probes

    def cells(self, parameters: np.ndarray) -> np.ndarray | None:
        own, amounts = self._split(parameters)
        if (cells := self.sources.cells(own)) is not None:
            self.skies.add_to(cells, amounts)
        return cells

    def jacobian(self, parameters: np.ndarray) -> Templates:
        return replace(self.sources.jacobian(self._split(parameters)[0]), others=self.skies)

    def points(self, parameters: np.ndarray) -> Points:
        own, amounts = self._split(parameters)
        return self.sources.points(own).joined(
            Points(self.lattice, self.patterns @ amounts[:, None])
        )


@functools.cache
def _shapes() -> tuple[np.ndarray, list[np.ndarray]]:
    """The lattice in FWHM, and a square root of the covariance of a nebula and of each streak."""
    steps = np.arange(-RADIUS, RADIUS + _SPACING / 2, _SPACING)
    lattice = (steps[:, None] + 1j * steps).ravel()
    lattice, roots = lattice[np.abs(lattice) <= RADIUS], []
    for turn in range(_DIRECTIONS + 1):
        along, across = _STREAK if turn else (1, 1)
        gaps = (lattice[:, None] - lattice) * np.exp(-1j * np.pi * turn / _DIRECTIONS)
        covariance = np.exp(-0.5 * ((gaps.real / along) ** 2 + (gaps.imag / across) ** 2))
        variances, modes = np.linalg.eigh(covariance)
        kept = variances > 1e-6 * variances[-1]
        roots.append(modes[:, kept] * np.sqrt(variances[kept]))
    return lattice, roots


class _Lattice(NamedTuple):
    """What a fit leaves of the fluxes on the lattice about one place."""

    places: np.ndarray
    inside: np.ndarray  # which of the whole lattice those are
    information: np.ndarray
    slope: np.ndarray


def _lattice(quadratic: Quadratic, model: PointModel, best: np.ndarray, place: complex) -> _Lattice:
    channels, polar, offsets = model.channels, model.channels.polar, _shapes()[0]
    lattice = place + offsets * polar.fwhm * place / abs(place)
    inside = (polar.radii[0] < abs(lattice)) & (abs(lattice) < polar.radii[-1])
    lattice, own = lattice[inside], model.jacobian(best)
    nearby = near(model.sources(best).places, lattice, REACH * polar.fwhm)
    close = np.r_[np.tile(nearby, 3), np.tile(nearby[[*model.shaped]], 2)]
    templates = Templates(
        polar,
        np.concatenate([own.profiles[..., close], channels.profiles(lattice)], axis=-1),
        np.hstack([own.phases[:, close], polar.point_phases(lattice)]),
        linalg.block_diag(own.mixing[np.ix_(close, close)], np.diag(channels.seen(lattice)[:, 0])),
    )
    joint, count = quadratic.fisher(templates), close.sum()
    slope = quadratic.inner(templates, quadratic.slope)
    # What the points themselves could explain is no evidence.
    shared = joint[count:, :count] @ inverse(joint[:count, :count] + np.diag(model.prior[1][close]))
    information = joint[count:, count:] - shared @ joint[:count, count:]
    return _Lattice(lattice, inside, information, slope[count:] - shared @ slope[:count])


def _likeliest(lattice: _Lattice, roots: list[np.ndarray]) -> tuple[Points, float]:
    """The patterns of the likeliest of `roots`, each a column of fluxes, and its evidence.

    Often there are no patterns.
    """
    places, inside, information, slope = lattice
    most, patterns = _LEAST_EVIDENCE, np.zeros((len(places), 0))
    for root in (each[inside] for each in roots):
        strengths, mixtures = np.linalg.eigh(root.T @ information @ root)
        strengths, root = strengths[-_MOST_MODES:].clip(0), root @ mixtures[:, -_MOST_MODES:]
        variance, evidence = likeliest_scale(strengths, slope @ root, most)
        if variance:
            most, patterns = evidence, root[:, variance * strengths > _FELT] * np.sqrt(variance)
    return Points(places, patterns), most


def outweighs_a_shape(
    quadratic: Quadratic, model: PointModel, best: np.ndarray, place: complex
) -> bool:
    """Whether smooth light explains what a point leaves better than its width and smear would."""
    offsets, roots = _shapes()
    bends = [
        np.isclose(offsets, step) - 2.0 * (offsets == 0) + np.isclose(offsets, -step)
        for step in (_SPACING, 1j * _SPACING)
    ]
    lattice = _lattice(quadratic, model, best, place)
    return _likeliest(lattice, roots)[1] > _likeliest(lattice, [np.transpose(bends)])[1]


def with_light(
    quadratic: Quadratic, model: PointModel, best: np.ndarray, places: np.ndarray
) -> PointModel | WithLight:
    """A model of one band, with smooth light about any of these places that show evidence of it."""
    found = [_likeliest(_lattice(quadratic, model, best, p), _shapes()[1])[0] for p in places]
    if not (found := [each for each in found if each.fluxes.size]):
        return model
    seen = [model.channels.as_seen(each) for each in found]
    skies = Patterns.of(model.channels.polar, seen, -quadratic.matrix.first)
    lattices, patterns = zip(*found, strict=True)
    return WithLight(model, np.concatenate(lattices), linalg.block_diag(*patterns), skies)
