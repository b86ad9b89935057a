"""The skies of point sources, each a profile in radius times a phase for each order."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from .banded import Banded, windows
from .points import Points
from .polar import Polar

_FAINT = 1e-5  # of a profile's peak: a spline's tail below this adds no information


def _parts(values: np.ndarray) -> np.ndarray:
    """Real and imaginary parts in turn along the last axis, whose products are inner products."""
    return np.ascontiguousarray(values, complex).view(float)


@dataclass(frozen=True, eq=False)
class Patterns:
    """Skies that light only some rings, over the cells of those."""

    cells: np.ndarray
    skies: np.ndarray  # (n, cells)
    weights: np.ndarray  # of the cells in `Polar.inner`
    groups: list[tuple[slice, np.ndarray]]  # skies that lie together, and the cells near them
    _last: dict[Banded, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @classmethod
    def of(cls, polar: Polar, groups: list[Points], margin: int) -> Patterns:
        """From points with a column of fluxes for each pattern. `margin` is the band's reach."""
        factors = [polar.point_factors(group.places) for group in groups]
        lit = np.array([np.abs(profiles).max(axis=1) > _FAINT for profiles, _ in factors])
        near = ndimage.maximum_filter1d(lit, 2 * margin + 1)[:, polar.ring]
        cells, parts = np.flatnonzero(near.any(axis=0)), []
        skies: list[np.ndarray] = []
        flat = polar.ring[cells] * polar.n_orders + polar.order[cells]
        for group, (profiles, phases), own in zip(groups, factors, near[:, cells], strict=True):
            turns, first = _parts(phases.T), len(skies)
            skies += [(profiles * f @ turns).view(complex).take(flat) for f in group.fluxes.T]
            parts.append((slice(first, len(skies)), np.flatnonzero(own)))
        return cls(cells, np.array(skies), polar.order_weights[polar.order[cells]], parts)

    def add_to(self, cells: np.ndarray, amounts: np.ndarray) -> None:
        """Add so much of each to a sky."""
        cells[self.cells] += (amounts @ _parts(self.skies)).view(complex)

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
    """Columns of cells, kept as their factors, since as an array they cost far more to use."""

    polar: Polar
    profiles: np.ndarray  # (rings, n)
    phases: np.ndarray  # (orders, n)
    others: Patterns | None = None  # further columns, which have no such factors

    @classmethod
    def of(cls, polar: Polar, places: np.ndarray) -> Templates:
        """Unit sources at x + iy."""
        profiles, phases = polar.point_factors(places)
        return cls(polar, profiles, phases)

    def joined(self, other: Templates) -> Templates:
        """The factored columns of both."""
        profiles = np.hstack([self.profiles, other.profiles])
        return Templates(self.polar, profiles, np.hstack([self.phases, other.phases]))

    def chosen(self, columns: np.ndarray) -> Templates:
        """Some of the factored columns."""
        return Templates(self.polar, self.profiles[:, columns], self.phases[:, columns])

    def columns(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The factored columns as an array (cells, n)."""
        return np.asarray(
            self.profiles[self.polar.ring[cells]] * self.phases[self.polar.order[cells]]
        )

    def inner(self, cells: np.ndarray) -> np.ndarray:
        """`Polar.inner` of each column with a sky."""
        polar = self.polar
        orders = np.zeros(polar.kept.shape, complex)
        orders[polar.cells] = cells
        by_order = (self.profiles.T @ orders.view(float)).view(complex)
        found = (by_order * self.phases.T.conj()).real @ polar.order_weights
        return np.asarray(np.r_[found, self.others.inner(cells)] if self.others else found)

    def information(self, matrix: Banded) -> np.ndarray:
        """`Polar.inner` of the columns with `matrix` times the columns."""
        polar, sizes = self.polar, np.abs(self.profiles)
        if self.others is not None:
            products, theirs = self.others.under(matrix)
            mixed = products @ _parts(self.columns(self.others.cells).T).T
            return np.block(
                [[replace(self, others=None).information(matrix), mixed.T], [mixed, theirs]]
            )
        lit, band = sizes > _FAINT * sizes.max(axis=0), (matrix.first, matrix.rows.shape[1])
        reached, profiles = (
            np.asarray(windows(lit, *band).any(axis=1)),
            windows(self.profiles, *band),
        )
        left, found = self.phases.T.conj() * polar.order_weights, np.zeros((lit.shape[1],) * 2)
        for ring in np.flatnonzero(lit.any(axis=1)):
            rows, columns, cells = lit[ring], reached[ring], polar.ring_cells[ring]
            right = (
                matrix.rows[cells] @ profiles[ring][:, columns] * self.phases[: len(cells), columns]
            )
            block = (left[rows, : len(cells)] @ right).real
            found[np.ix_(rows, columns)] += self.profiles[ring, rows, None] * block
        return found
