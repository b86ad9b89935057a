"""Inpaint each sector, and correct the prediction along time.

    r = (X X' / alpha + I)^-1 (y - p)

X (frames, 1024) holds the network's output for one sector in every frame, scaled so that the
sector's series spans 0 to 1. y and p (frames,) are one pixel's values and that output at the pixel,
and r is its residual. Each pixel blends the residuals of the four sectors about it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks
from ...core.aperture import aperture_sums
from ...core.ridge import residual_operator
from ...inputs.observation import Observation
from ..protocol import Residuals
from . import sectors

Predictor = Callable[[np.ndarray], np.ndarray]
Item = TypeVar("Item")
PAPER_ALPHA = 0.1
BATCH = 512  # squares in memory at once: enough to keep eight threads or a GPU busy
_MOST_REFERENCES = 100  # more are averaged in runs, since each costs a pass of the network


@dataclass(frozen=True, eq=False)
class ImageResiduals(Residuals):
    """Residuals that are images, in which an aperture measures a source."""

    fwhm: float
    throughput: np.ndarray  # by pixel; `cube` has been divided by it

    @classmethod
    def of(
        cls, cube: np.ndarray, observation: Observation, throughput: np.ndarray
    ) -> ImageResiduals:
        """From the ridge's residuals, which keep that share of a planet."""
        cube = cube / throughput
        if observation.valid is not None:
            cube *= observation.valid
        return cls(cube, observation.weights, None, observation.fwhm, throughput)

    def images(self, threads: int) -> np.ndarray:
        return self.cube.copy()

    def point_flux(self, stacked: np.ndarray) -> np.ndarray:
        return aperture_sums(stacked, self.fwhm)

    def detection(self, frame: np.ndarray, weighted_flux: np.ndarray) -> np.ndarray:
        return np.asarray(frame * self.throughput)  # the paper's flux map


@dataclass(frozen=True)
class Layout:
    """Sizes in detector pixels."""

    sector_size: float
    mask_radius: float
    stride: int


def layout_for(fwhm: float, sector_size: Any, mask_radius: Any, stride: Any) -> Layout:
    """The sector's sizes: as given, or the paper's scaled to `fwhm`."""
    scale = fwhm / sectors.PAPER_FWHM
    size = sectors.PAPER_SECTOR_SIZE * scale if sector_size is None else sector_size
    size = checks.check_number("sector_size", size, 4, 40 * fwhm, "px")
    mask = sectors.PAPER_MASK_RADIUS * scale if mask_radius is None else mask_radius
    mask = checks.check_number("mask_radius", mask, 1, 0.47 * size, "px (within the sector)")
    if stride is None:
        stride = max(1, round(min(fwhm, mask)))
    widest = int(np.sqrt(2) * mask) + 1  # the pixels that a sector serves must be under its mask
    return Layout(size, mask, checks.check_count("stride", stride, 1, widest))


@dataclass(frozen=True, eq=False)
class Tile:
    """A sector, and the pixels that it serves."""

    sector: sectors.Sector
    rows: np.ndarray
    columns: np.ndarray
    shares: np.ndarray  # of each pixel; those of all the tiles sum to 1


def tiles(area: np.ndarray, layout: Layout) -> list[Tile]:
    """Sectors `stride` px apart that cover `area`. A pixel blends the four about it, bilinearly."""
    middle, stride = len(area) // 2, layout.stride
    grid = np.unique((np.argwhere(area) - middle + stride // 2) // stride, axis=0)
    found, total = [], np.zeros(area.shape, np.float32)
    for dy, dx in grid * stride - stride // 2 + (stride - 1) / 2:
        down, across = (1 - np.abs(np.arange(len(area)) - middle - at) / stride for at in (dy, dx))
        rows, columns = (
            a.ravel() for a in np.meshgrid(*(np.flatnonzero(w > 0) for w in (down, across)))
        )
        rows, columns = rows[area[rows, columns]], columns[area[rows, columns]]
        shares = np.asarray(down[rows] * across[columns], np.float32)
        total[rows, columns] += shares
        found.append(Tile(sectors.Sector(dx, dy, layout.sector_size), rows, columns, shares))
    return [replace(tile, shares=tile.shares / total[tile.rows, tile.columns]) for tile in found]


def inpaint(squares: np.ndarray, hidden: np.ndarray, predict: Predictor) -> np.ndarray:
    """The network's view of squares (n, 32, 32) with the `hidden` pixels masked, in their units."""
    scaled, low, span = sectors.unit_range(squares)
    masked = (scaled * ~hidden)[..., None]
    outputs = [predict(masked[start : start + BATCH]) for start in range(0, len(masked), BATCH)]
    return np.asarray(low + span * np.concatenate(outputs)[..., 0])


def batches(todo: Sequence[Item], n_frames: int) -> Iterator[Sequence[Item]]:
    """As many sectors at a time as fill a batch, since each call of a network has a fixed cost."""
    count = max(1, BATCH // n_frames)
    return (todo[start : start + count] for start in range(0, len(todo), count))


def _predictions(
    frames: np.ndarray, todo: Sequence[Tile], repaint: Predictor
) -> Iterator[tuple[Tile, np.ndarray, np.ndarray]]:
    """Each tile with its squares and their predictions, a batch's worth in memory at a time."""
    coefficients = sectors.spline_coefficients(frames)
    for group in batches(todo, len(frames)):
        squares = [sectors.extract(coefficients, frames.shape, c.sector) for c in group]
        predicted = np.split(repaint(np.concatenate(squares)), len(group))
        yield from zip(group, squares, predicted, strict=True)


def with_references(observation: Observation) -> np.ndarray:
    """The frames, then the references, which join the ridge as frames that hold no planet."""
    references = observation.references
    if not len(references):
        return observation.frames
    runs = np.array_split(references, min(len(references), _MOST_REFERENCES))
    return np.concatenate([observation.frames, [run.mean(axis=0) for run in runs]])


def design_matrix(squares: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """The ridge's predictors (frames, 1024), in units where the sector's series spans 0 to 1."""
    scaled = (predicted.astype(float) - squares.min()) / (float(np.ptp(squares)) or 1.0)
    return np.asarray(scaled.reshape(len(scaled), -1))


def tile_residuals(
    frames: np.ndarray, tile: Tile, squares: np.ndarray, predicted: np.ndarray, alphas: ArrayLike
) -> np.ndarray:
    """What the ridge leaves of a tile's pixels: shape (alphas, frames, pixels)."""
    predictors = design_matrix(squares, predicted)
    operators = residual_operator(predictors @ predictors.T, np.reshape(alphas, (-1, 1, 1)))
    middle = frames.shape[-1] // 2
    to_pixels = tile.sector.to_pixels(tile.rows - middle, tile.columns - middle)
    on_pixels = predicted.reshape(len(frames), -1) @ to_pixels.T
    return np.asarray(operators @ (frames[:, tile.rows, tile.columns] - on_pixels))


def reduce_sector(
    observation: Observation,
    todo: Sequence[Tile],
    repaint: Predictor,
    alphas: Sequence[float],
    advance: Callable[[float], object],
    kept: list[np.ndarray] | None = None,
) -> np.ndarray:
    """Residuals (alphas, frames, y, x) from one run of the network, whose output may be `kept`."""
    n_science, frames = len(observation.angles), with_references(observation)
    cubes = np.zeros((len(alphas), n_science, *observation.shape), np.float32)
    for tile, squares, predicted in _predictions(frames, todo, repaint):
        if kept is not None:
            kept.append(predicted)
        left = tile_residuals(frames, tile, squares, predicted, alphas)
        cubes[..., tile.rows, tile.columns] += left[:, :n_science] * tile.shares
        advance(1 / len(todo))
    return cubes
