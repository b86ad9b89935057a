"""A convolution whose kernel differs from pixel to pixel, done as matrix products."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ...core.resources import thread_map

TILE = 4


def convolve_varying(
    padded: Sequence[np.ndarray],
    wanted: np.ndarray,
    kernels_at: Callable[[np.ndarray], np.ndarray],
    nproc: int,
) -> list[np.ndarray]:
    """Apply each pixel's own kernel to its neighbourhood in every frame.

    A tile's kernels are laid into one banded matrix, which does all frames in one product.

    Parameters
    ----------
    padded : ndarrays, shape (side + k - 1 + TILE, side + k - 1 + TILE, frames)
        Padded frames. Each array may have its own number of them.
    wanted : ndarray of bool, shape (side, side)
        Tiles with no such pixel are left at 0.
    kernels_at : callable
        Takes flat pixel indices to kernels (n, k * k).
    nproc : int

    Returns
    -------
    list of ndarray, shape (side, side, frames)
    """
    side = len(wanted)
    size = len(padded[0]) - side - TILE + 1
    reach = TILE + size - 1
    results = [np.zeros((side, side, values.shape[-1]), np.float32) for values in padded]

    def convolve_run(top: int, left: int, tiles: int) -> None:
        rows = np.minimum(top + np.arange(TILE), side - 1)[:, None]
        columns = np.minimum(left + np.arange(tiles * TILE), side - 1).reshape(tiles, 1, TILE)
        kernels = kernels_at((rows * side + columns).ravel())
        # Indexed (tile, y, x, column, row), so that a tile's neighbourhood is contiguous below.
        banded = np.zeros((tiles, TILE, TILE, reach, reach), np.float32)
        tile, y, x, column, row = banded.strides
        diagonal = as_strided(
            banded, (tiles, TILE, TILE, size, size), (tile, y + row, x + column, column, row)
        )
        diagonal[:] = kernels.reshape(diagonal.shape).swapaxes(-1, -2)
        right = left + tiles * TILE
        for values, result in zip(padded, results, strict=True):
            frames = values.shape[-1]
            run = values[top : top + reach, left : right + size - 1]
            run = np.ascontiguousarray(run.swapaxes(0, 1))
            neighbourhoods = as_strided(
                run, (tiles, reach**2, frames), (TILE * run.strides[0], *run.strides[1:])
            )
            done = banded.reshape(tiles, TILE**2, -1) @ neighbourhoods
            done = done.reshape(tiles, TILE, TILE, frames).swapaxes(0, 1).reshape(TILE, -1, frames)
            result[top : top + TILE, left:right] = done[: side - top, : side - left]

    def convolve_band(top: int) -> None:
        needed = np.logical_or.reduceat(wanted[top : top + TILE].any(axis=0), range(0, side, TILE))
        for first, end in np.flatnonzero(np.diff(np.r_[0, needed, 0])).reshape(-1, 2):
            convolve_run(top, first * TILE, end - first)

    thread_map(convolve_band, range(0, side, TILE), nproc)
    return results
