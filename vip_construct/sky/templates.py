"""The skies of point sources and of their derivatives, kept as factors.

Template k is, in channel c, at the cell of ring r and order m,

    T[c, (r, m), k] = profiles[c, r, k] * phases[m, k].

A model's Jacobian is J = T M, where the matrix M (templates * channels, parameters) mixes each
template's part in each channel. As an array, J would cost far more time and memory.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import ndimage

from .banded import Banded, windows
from .points import Points
from .polar import Polar

_FAINT = 1e-5  # of a profile's peak: a spline's tail below this adds no information


def _parts(values: np.ndarray) -> np.ndarray:
    """Real and imaginary parts in turn along the last axis, whose products are inner products."""
    return np.ascontiguousarray(values, complex).view(float)


def by_order(
    polar: Polar, matrix: Any, slope: np.ndarray, profiles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """N (orders, n, n) and b (orders, n) of profiles (channels, rings, n), in each order alone."""
    orders = np.zeros((len(profiles), *polar.kept.shape), complex)
    orders[:, *polar.cells] = slope.reshape(len(orders), -1)
    filters = np.tensordot(profiles, orders.view(float), ((0, 1), (0, 1))).view(complex).T
    if not isinstance(matrix, Banded):
        return matrix.by_order(profiles), filters
    found, sizes = np.zeros((polar.n_orders, *profiles.shape[2:] * 2), complex), np.abs(profiles[0])
    spans = windows(profiles[0], matrix.first, matrix.rows.shape[1])
    for ring in np.flatnonzero(sizes.max(axis=1) > _FAINT * sizes.max()):
        right = matrix.rows[polar.ring_cells[ring]] @ spans[ring]
        found[: len(right)] += profiles[0, ring, :, None] * right[:, None]
    return found, filters


@dataclass(frozen=True, eq=False)
class Patterns:
    """Skies of one band that have no such factors but light few rings, over the cells of those."""

    cells: np.ndarray
    skies: np.ndarray  # (n, cells)
    weights: np.ndarray  # of the cells in `Polar.inner`
    groups: list[tuple[slice, np.ndarray]]  # skies that lie together, and the cells near them
    _last: dict[Banded, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @classmethod
    def of(cls, polar: Polar, groups: list[Points], margin: int) -> Patterns:
        """From points with a column of fluxes for each pattern. `margin` is the band's reach."""
        radial = [polar.point_profiles(np.abs(group.places)).T for group in groups]
        lit = np.array([np.abs(profiles).max(axis=1) > _FAINT for profiles in radial])
        near = ndimage.maximum_filter1d(lit, 2 * margin + 1)[:, polar.ring]
        cells, parts = np.flatnonzero(near.any(axis=0)), []
        skies: list[np.ndarray] = []
        flat = polar.flat_cells[cells]
        for group, profiles, own in zip(groups, radial, near[:, cells], strict=True):
            turns, first = _parts(polar.point_phases(group.places).T), len(skies)
            skies += [(profiles * f @ turns).view(complex).take(flat) for f in group.fluxes.T]
            parts.append((slice(first, len(skies)), np.flatnonzero(own)))
        return cls(cells, np.array(skies), polar.order_weights[polar.order[cells]], parts)

    def add_to(self, cells: np.ndarray, amounts: np.ndarray) -> None:
        """Add `amounts` (n, ...) of them to skies (cells, ...)."""
        cells[self.cells] += (amounts.T @ _parts(self.skies)).view(complex).T

    def inner(self, cells: np.ndarray) -> np.ndarray:
        """`Polar.inner` of each with a sky."""
        return np.asarray(_parts(self.skies) @ _parts(cells[self.cells] * self.weights))

    def under(self, matrix: Banded) -> tuple[np.ndarray, np.ndarray]:
        """The `_parts` of the weighted products with a matrix, and their information."""
        if matrix not in self._last:  # a fit asks many times
            self._last.clear()
            products, information = np.zeros_like(self.skies), np.empty((len(self.skies),) * 2)
            for members, near in self.groups:
                product = (matrix.among(self.cells[near]) @ self.skies[members, near].T).T
                products[members, near] = product * self.weights[near]
                information[members] = _parts(products[members]) @ _parts(self.skies).T
            self._last[matrix] = _parts(products), information
        return self._last[matrix]


@dataclass(frozen=True, eq=False)
class Templates:
    """The Jacobian J, followed by the columns of any `others`."""

    polar: Polar
    profiles: np.ndarray  # (channels, rings, templates)
    phases: np.ndarray  # (orders, templates)
    mixing: np.ndarray  # M
    others: Patterns | None = None

    def __matmul__(self, amounts: np.ndarray) -> np.ndarray:
        """The flat skies (channels * cells, n) of amounts (parameters, n)."""
        count, own = len(self.profiles), self.mixing.shape[1]
        mixed = (self.mixing @ amounts[:own]).reshape(-1, count, amounts.shape[1])
        phases, pairs = (
            self.phases[self.polar.order],
            zip(self.profiles, mixed.swapaxes(0, 1), strict=True),
        )
        skies = np.concatenate([(own[self.polar.ring] * phases) @ part for own, part in pairs])
        if self.others is not None:
            self.others.add_to(skies, amounts[own:])
        return skies

    def inner(self, cells: np.ndarray) -> np.ndarray:
        """`Polar.inner` of each column with a flat sky."""
        polar = self.polar
        orders = np.zeros((len(self.profiles), *polar.kept.shape), complex)
        orders[:, *polar.cells] = cells.reshape(len(orders), -1)
        by_order = (self.profiles.swapaxes(1, 2) @ orders.view(float)).view(complex)
        found = ((by_order * self.phases.T.conj()).real @ polar.order_weights).T.ravel()
        found = found @ self.mixing
        return np.asarray(np.r_[found, self.others.inner(cells)] if self.others else found)

    def _banded_information(self, matrix: Banded) -> np.ndarray:
        """T' N T in one band, ring by ring, among the templates that reach each ring."""
        polar, sizes = self.polar, np.abs(self.profiles[0])
        own, phases = self.profiles[0].astype("f"), self.phases.astype("F")
        own[sizes < _FAINT**2 * sizes.max(axis=0)] = 0  # denormals are slow
        lit, band = sizes > _FAINT * sizes.max(axis=0), (matrix.first, matrix.rows.shape[1])
        reached, profiles = np.asarray(windows(lit, *band).any(axis=1)), windows(own, *band)
        left, found = (
            phases.T.conj() * polar.order_weights.astype("f"),
            np.zeros((lit.shape[1],) * 2),
        )
        for ring in np.flatnonzero(lit.any(axis=1)):
            rows, columns, cells = lit[ring], reached[ring], polar.ring_cells[ring]
            right = matrix.rows[cells] @ profiles[ring][:, columns] * phases[: len(cells), columns]
            block = (left[rows, : len(cells)] @ right).real
            found[np.ix_(rows, columns)] += own[ring, rows, None] * block
        return found

    def information(self, matrix: Any) -> np.ndarray:
        """J' N J, for a banded N or one that has an `information` of its own."""
        if isinstance(matrix, Banded):
            found = self._banded_information(matrix)
        else:
            found = matrix.information(self.profiles, self.phases)
        found = self.mixing.T @ found.reshape(len(self.mixing), -1) @ self.mixing
        if self.others is None:
            return np.asarray(found)
        products, theirs = self.others.under(matrix)
        ring, order = self.polar.ring[self.others.cells], self.polar.order[self.others.cells]
        columns = self.profiles[0].T.take(ring, 1) * self.phases.T.take(order, 1)
        mixed = products @ _parts(columns).T @ self.mixing
        return np.block([[found, mixed.T], [mixed, theirs]])
