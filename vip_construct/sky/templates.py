"""The skies of point sources, each a profile in radius times a phase for each order."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from .banded import Banded, windows
from .points import Points
from .polar import Polar

_FAINT = 1e-5  # of a profile's peak: a spline's tail below this adds no information


@dataclass(frozen=True, eq=False)
class Patterns:
    """Skies that light only some rings, as columns over the cells of those."""

    cells: np.ndarray
    columns: np.ndarray
    _products: dict[Banded, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @classmethod
    def of(cls, polar: Polar, groups: list[Points], margin: int) -> Patterns:
        """From points with a column of fluxes for each pattern. `margin` is the band's reach."""
        factors = [polar.point_factors(group.places) for group in groups]
        lit = np.any(np.abs(np.hstack([profiles for profiles, _ in factors])) > _FAINT, axis=1)
        cells = np.flatnonzero(ndimage.maximum_filter1d(lit, 2 * margin + 1)[polar.ring])
        at, columns = (polar.ring[cells], polar.order[cells]), []
        for group, (profiles, phases) in zip(groups, factors, strict=True):
            columns += [(profiles * fluxes @ phases.T)[at] for fluxes in group.fluxes.T]
        return cls(cells, np.ascontiguousarray(np.transpose(columns)))

    def under(self, polar: Polar, matrix: Banded) -> tuple[np.ndarray, np.ndarray]:
        """The matrix times the columns, and their information. A fit asks for them many times."""
        if matrix not in self._products:
            products = matrix.among(self.cells) @ self.columns
            self._products.clear()
            self._products[matrix] = (
                products,
                polar.inner(self.columns, products, polar.order[self.cells]),
            )
        return self._products[matrix]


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

    def joined(self, *more: Templates) -> Templates:
        """The factored columns of all."""
        profiles, phases = zip(
            *((each.profiles, each.phases) for each in (self, *more)), strict=True
        )
        return Templates(self.polar, np.hstack(profiles), np.hstack(phases))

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
        if (others := self.others) is None:
            return np.asarray(found)
        return np.r_[
            found, polar.inner(others.columns, cells[others.cells], polar.order[others.cells])
        ]

    def information(self, matrix: Banded) -> np.ndarray:
        """`Polar.inner` of the columns with `matrix` times the columns."""
        polar, sizes = self.polar, np.abs(self.profiles)
        if self.others is not None:
            cells, (products, theirs) = self.others.cells, self.others.under(polar, matrix)
            mixed = polar.inner(products, self.columns(cells), polar.order[cells])
            return np.block(
                [[replace(self, others=None).information(matrix), mixed.T], [mixed, theirs]]
            )
        lit, band = sizes > _FAINT * sizes.max(axis=0), (matrix.first, matrix.rows.shape[1])
        reached, profiles = np.asarray(windows(lit, *band).any(axis=1)), windows(self.profiles, *band)
        left, found = self.phases.T.conj() * polar.order_weights, np.zeros((lit.shape[1],) * 2)
        for ring in np.flatnonzero(lit.any(axis=1)):
            rows, columns, cells = lit[ring], reached[ring], polar.ring_cells[ring]
            right = (
                matrix.rows[cells] @ profiles[ring][:, columns] * self.phases[: len(cells), columns]
            )
            block = (left[rows, : len(cells)] @ right).real
            found[np.ix_(rows, columns)] += self.profiles[ring, rows, None] * block
        return found
