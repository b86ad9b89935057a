"""One pass of the network, kept so that frames with a few sources more or less cost little."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...inputs.observation import Observation
from . import sectors
from .predict import Predictor, Tile, batches, tile_residuals, with_references

MOST_BYTES = 2**28  # of predictions that are kept
# The network is not shown a change under this share of the greatest in its sector. That is below a
# planet's first Airy ring, which a network that was trained for detection makes use of.
_NEGLIGIBLE = 0.005
_READ = 0.7  # FWHM about a place: an aperture, and its interpolation


def _reading(
    observation: Observation, tiles: list[Tile], places: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels that are read to measure `places`, and each tile's greatest share in a reading."""
    read, shares = np.full(observation.shape, places is None), np.ones(len(tiles))
    if places is not None:
        tracks = np.outer(places, np.exp(-1j * np.deg2rad(observation.angles))).ravel()
        tracks, reach = tracks + len(read) // 2 * (1 + 1j), _READ * observation.fwhm
        for index, tile in enumerate(tiles):
            pixels = tile.columns + 1j * tile.rows
            near = np.abs(tracks - pixels[0]) <= reach + np.abs(pixels - pixels[0]).max()
            inside = np.abs(pixels - tracks[near, None]) <= reach
            read[tile.rows, tile.columns] |= inside.any(axis=0)
            shares[index] = np.max(inside @ tile.shares, initial=0)
    return read, shares / (shares.max() + 1e-30)


@dataclass(frozen=True, eq=False)
class Pass:
    """A reduction, and what the network saw and predicted in it."""

    observation: Observation
    tiles: list[Tile]
    predictions: list[np.ndarray] | None  # for each tile; None if they would not fit
    cube: np.ndarray  # what the ridge left, (frames, side, side)
    alpha: float

    def again(
        self, observation: Observation, repaint: Predictor, places: np.ndarray | None = None
    ) -> np.ndarray:
        """The `cube` of frames that differ a little. The network sees only squares that changed.

        Given `places`, x + iy on the sky, the residuals are brought up to date only near those.
        """
        frames, scale = with_references(observation), self.observation.unit / observation.unit
        both = np.concatenate([frames, frames - scale * with_references(self.observation)])
        coefficients = sectors.spline_coefficients(both)
        read, importance = _reading(observation, self.tiles, places)
        cube = scale * self.cube * ~read
        for group in batches(np.flatnonzero(importance).tolist(), len(frames)):
            tiles = [self.tiles[index] for index in group]
            extracted = np.array(
                [sectors.extract(coefficients, both.shape, c.sector) for c in tiles]
            )
            squares, changes = np.split(extracted, 2, axis=1)
            predicted, stale = np.empty_like(squares), np.ones(squares.shape[:2], bool)
            if self.predictions is not None:
                predicted[:] = [scale * self.predictions[index] for index in group]
                sizes = np.abs(changes).max(axis=(2, 3))
                stale = sizes * importance[group, None] > _NEGLIGIBLE * sizes.max(1, keepdims=True)
            if stale.any():
                predicted[stale] = repaint(squares[stale])
            for tile, seen, guessed in zip(tiles, squares, predicted, strict=True):
                pixels = tile.rows, tile.columns
                (left,) = tile_residuals(frames, tile, seen, guessed, self.alpha)
                cube[:, *pixels] += left[: len(cube)] * tile.shares * read[pixels]
        return cube
