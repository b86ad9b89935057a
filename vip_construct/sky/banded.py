"""Banded matrices, which multiply several times faster than SciPy's general sparse ones.

A square matrix M is held as the array rows (size, band), with

    M[c, c + first + i] = rows[c, i],

and is zero elsewhere. The offset `first` is not positive, so the band includes the diagonal.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import linalg

_BLOCK = 16  # rows that multiply a vector at once


def windows(values: np.ndarray, first: int, count: int) -> np.ndarray:
    """A view whose ``[c, i]`` is ``values[c + first + i]``, or zero beyond the ends."""
    padded = np.zeros((len(values) + count - 1, *values.shape[1:]), values.dtype)
    padded[-first : len(values) - first] = values
    shape, strides = (len(values), count, *values.shape[1:]), (padded.strides[0], *padded.strides)
    return as_strided(padded, shape, strides, writeable=False)


@dataclass(frozen=True, eq=False)
class Banded:
    """See the module's description. Entries beyond the matrix's edge are zero."""

    rows: np.ndarray
    first: int

    def __add__(self, other: Banded) -> Banded:
        """Of two with the same band."""
        return replace(self, rows=self.rows + other.rows)

    def __matmul__(self, other: Any) -> Any:
        """Times another, a vector, or columns."""
        if isinstance(other, Banded):
            return self._product(other)
        (size, count), blocks = self.rows.shape, self._blocks
        kind = np.result_type(blocks, other)
        padded = np.zeros((len(blocks) * _BLOCK + count - 1, other.size // size), kind)
        padded[-self.first : size - self.first] = other.reshape(size, -1)
        parts = padded.view(padded.real.dtype) if np.isrealobj(blocks) else padded
        shape, steps = (len(blocks), blocks.shape[-1], parts.shape[1]), parts.strides
        found = blocks @ as_strided(parts, shape, (_BLOCK * steps[0], *steps))
        return found.view(kind).reshape(-1, *other.shape[1:])[:size]

    @cached_property
    def _blocks(self) -> np.ndarray:
        """Runs of rows as dense matrices, over the columns that they reach."""
        (size, count), item = self.rows.shape, self.rows.itemsize
        blocks = np.zeros((size // _BLOCK + 1, _BLOCK, _BLOCK + count - 1), self.rows.dtype)
        step = blocks.strides
        skewed = as_strided(blocks, (len(blocks), _BLOCK, count), (step[0], step[1] + item, item))
        whole = size - size % _BLOCK
        skewed[:-1] = self.rows[:whole].reshape(-1, _BLOCK, count)
        skewed[-1, : size - whole] = self.rows[whole:]
        return blocks

    def _mixed(self, terms: np.ndarray) -> np.ndarray:
        """The sums over i of ``rows[c, i] * terms[c, i]``, without a copy of the terms."""
        if np.iscomplexobj(self.rows) and np.isrealobj(terms):
            real, imaginary = (Banded(p, 0)._mixed(terms) for p in (self.rows.real, self.rows.imag))
            return real + 1j * imaginary
        parts = terms.view(terms.real.dtype) if np.isrealobj(self.rows) else terms
        rows = np.ascontiguousarray(self.rows, parts.dtype)
        return np.asarray((rows[:, None] @ parts)[:, 0].view(terms.dtype))

    def _product(self, other: Banded) -> Banded:
        count = self.rows.shape[1]
        terms = windows(np.pad(other.rows, ((0, 0), (0, count))), self.first, count)
        # Each later row starts a column further on, and the last one's padding comes before it.
        row, item = terms.strides[1:]
        skewed = as_strided(terms, terms[..., 1:].shape, (row, row - item, item))
        return Banded(self._mixed(skewed), self.first + other.first)

    @cached_property
    def T(self) -> Banded:
        """The transpose."""
        count = self.rows.shape[1]
        first = 1 - count - self.first
        return Banded(
            np.einsum("cii->ci", windows(self.rows, first, count)[..., ::-1]).copy(), first
        )

    def diagonal(self) -> np.ndarray:
        """Its real part."""
        return self.rows[:, -self.first].real

    def scaled(self, weights: np.ndarray) -> Banded:
        """With each row and each column multiplied by its weight."""
        weights = weights.astype(self.rows.real.dtype)
        columns = windows(weights, self.first, self.rows.shape[1])
        return replace(self, rows=self.rows * (columns * weights[:, None]))

    def among(self, kept: np.ndarray) -> Banded:
        """Some rows and the same columns, without what couples them across those left out."""
        count = self.rows.shape[1]
        steps = windows(kept, self.first, count) - kept[:, None]
        return replace(self, rows=self.rows[kept] * (steps == self.first + np.arange(count)))

    def solver(self, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The inverse of a Hermitian matrix with more on its `diagonal`, for a complex vector."""
        bands = self.rows[:, -self.first :].conj().astype(np.result_type(self.rows, diagonal))
        bands[:, 0] += diagonal
        columns = linalg.cholesky_banded(bands.T, True, lower=True, check_finite=False).T
        pivots = columns[:, 0].real ** -2
        # As L D L', with both triangles stored: LAPACK is slow to divide, and to transpose.
        lower = Banded(columns * (1 / columns[:, :1].real), 0)
        kind = np.result_type(bands, np.complex64)
        down, up = (rows.astype(kind, copy=False).T for rows in (lower.rows, lower.T.rows.conj()))
        sweep = partial(linalg.get_lapack_funcs("tbtrs", dtype=kind), diag="U")
        return lambda vector: sweep(up, pivots * sweep(down, vector, "L")[0], "U")[0]
