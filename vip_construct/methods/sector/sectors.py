"""Polar sectors as the squares that the U-Net sees, in training and in reduction alike."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...core.geometry import radii, spline_knots, spline_matrix

SIDE = 32
PAPER_FWHM, PAPER_SECTOR_SIZE, PAPER_MASK_RADIUS = 5.0, 24.0, 5.0
# Takes the values along a square's side to the coefficients of their cubic spline.
_PREFILTER = ndimage.spline_filter1d(np.eye(SIDE), axis=0, mode="mirror")


@dataclass(frozen=True)
class Sector:
    """A sector `size` px wide about the point (dx, dy) from the star.

    Columns run outwards and rows in azimuth, with the point itself at ``[SIDE // 2, SIDE // 2]``.
    One that would reach across the star is a square turned to face it.
    """

    dx: float
    dy: float
    size: float

    @property
    def _radius(self) -> float:
        return float(np.hypot(self.dx, self.dy))

    @property
    def _heading(self) -> complex:
        return complex(np.exp(1j * np.arctan2(self.dy, self.dx)))

    @property
    def _is_polar(self) -> bool:
        return self._radius > self.size / 2

    def on_detector(self) -> tuple[np.ndarray, np.ndarray]:
        """(dy, dx) from the star of each sample of the square, flattened."""
        across, outward = (np.indices((SIDE, SIDE)).reshape(2, -1) - SIDE // 2) * self.size / SIDE
        if self._is_polar:
            points = (self._radius + outward) * np.exp(1j * across / self._radius)
        else:
            points = self._radius + outward + 1j * across
        points = points * self._heading
        return points.imag, points.real

    def on_square(self, dy: np.ndarray, dx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(row, column) in the square of the detector points (dy, dx) from the star."""
        points = (dx + 1j * dy) / self._heading
        if self._is_polar:
            across, outward = np.angle(points) * self._radius, np.abs(points) - self._radius
        else:
            across, outward = points.imag, points.real - self._radius
        return across * SIDE / self.size + SIDE // 2, outward * SIDE / self.size + SIDE // 2

    def to_pixels(self, dy: np.ndarray, dx: np.ndarray) -> np.ndarray:
        """The matrix (points, 1024) that interpolates a flat square at those detector points."""
        # Rounded, since far weights are so small that their products would be slow to compute.
        down, across = (
            np.einsum("pk,pks->ps", weights, _PREFILTER[knots]).round(8).astype(np.float32)
            for knots, weights in (spline_knots(at, SIDE) for at in self.on_square(dy, dx))
        )
        return np.asarray((down[:, :, None] * across[:, None]).reshape(len(dy), -1))


def spline_coefficients(frames: np.ndarray) -> np.ndarray:
    """Cubic-spline coefficients of frames (n, y, x), laid out as (pixels, n)."""
    for axis in (1, 2):
        frames = ndimage.spline_filter1d(frames, axis=axis, output=np.float32, mode="mirror")
    return np.ascontiguousarray(frames.reshape(len(frames), -1).T)


def extract(coefficients: np.ndarray, shape: tuple[int, ...], sector: Sector) -> np.ndarray:
    """The sector in every frame at once, shape (n, SIDE, SIDE)."""
    dy, dx = sector.on_detector()
    resample = spline_matrix(dy + shape[-2] // 2, dx + shape[-1] // 2, shape)
    return np.asarray((resample @ coefficients).T.reshape(-1, SIDE, SIDE))


def unit_range(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scale each square to 0..1. Returns (scaled, low, span): squares = low + span * scaled."""
    low = squares.min(axis=(-2, -1), keepdims=True)
    span = squares.max(axis=(-2, -1), keepdims=True) - low
    return (squares - low) / np.where(span > 0, span, 1), low, span


def mask_disc(mask_radius: float, size: float) -> np.ndarray:
    """True where a square is hidden, for a mask and a sector measured in detector pixels."""
    return radii((SIDE, SIDE)) <= mask_radius * SIDE / size
