"""Coordinates about the star, which is at ``(ny // 2, nx // 2)`` as in VIP, and between pixels."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

MIN_FRAMES = 3  # of a sequence without references: two leave nothing to learn the speckles from


def offsets(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's (dy, dx) from the star, as arrays that broadcast to the last two axes."""
    rows, columns = pixel_grid(shape)
    return rows - shape[-2] // 2, columns - shape[-1] // 2


def pixel_grid(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's (row, column), as arrays that broadcast to the last two axes."""
    return np.arange(shape[-2])[:, None], np.arange(shape[-1])[None, :]


def radii(shape: tuple[int, ...]) -> np.ndarray:
    """Each pixel's distance from the star, shape (y, x)."""
    dy, dx = offsets(shape)
    return np.asarray(np.sqrt(dy**2.0 + dx**2.0))


def largest_radius(shape: tuple[int, ...]) -> int:
    """Radius of the largest circle about the star that stays inside the frame."""
    return (min(shape[-2:]) - 1) // 2


def to_xy(shape: tuple[int, ...], radius: float, theta: float) -> tuple[float, float]:
    """Pixel (x, y) at `radius` px and `theta` degrees from +x towards +y."""
    azimuth = np.deg2rad(theta)
    return (
        float(shape[-1] // 2 + radius * np.cos(azimuth)),
        float(shape[-2] // 2 + radius * np.sin(azimuth)),
    )


def to_polar(shape: tuple[int, ...], x: float, y: float) -> tuple[float, float]:
    """(radius in px, degrees from +x towards +y) of pixel (x, y)."""
    dx, dy = x - shape[-1] // 2, y - shape[-2] // 2
    return float(np.hypot(dx, dy)), float(np.rad2deg(np.arctan2(dy, dx)) % 360)


def rotation_span(angles: np.ndarray) -> float:
    """The shortest arc, in degrees, that holds all the angles, however they are wrapped."""
    return float(np.ptp(unwrapped(angles)))


def overlap(shape: tuple[int, ...], half: int) -> tuple[Any, Any]:
    """Slices of a frame, and a square of side ``2 * half + 1`` about its star, that coincide."""
    spans = [(side // 2, min(half, side // 2), min(half, (side - 1) // 2)) for side in shape[-2:]]
    return (
        tuple(slice(middle - before, middle + after + 1) for middle, before, after in spans),
        tuple(slice(half - before, half + after + 1) for _, before, after in spans),
    )


def central(images: np.ndarray, half: int) -> np.ndarray:
    """The square of side ``2 * half + 1`` about the star, padded with zeros where needed."""
    out = np.zeros((*images.shape[:-2], 2 * half + 1, 2 * half + 1), images.dtype)
    source, target = overlap(images.shape, half)
    out[..., *target] = images[..., *source]
    return out


def embed(squares: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Undo `central`: frames of `shape` with the squares about the star and zeros elsewhere."""
    ny, nx = shape[-2:]
    half = max(ny, nx) // 2
    return central(squares, half)[..., half - ny // 2 :, half - nx // 2 :][..., :ny, :nx]


def unwrapped(angles: np.ndarray) -> np.ndarray:
    """The same directions with no jump of 360 degrees inside the arc that they cover."""
    wrapped = np.asarray(angles) % 360
    ordered = np.sort(wrapped)
    first = ordered[(np.argmax(np.diff(ordered, append=ordered[0] + 360)) + 1) % len(ordered)]
    return np.asarray(np.where(wrapped < first, wrapped + 360, wrapped))


def spline_weights(offsets: np.ndarray) -> np.ndarray:
    """The cubic B-spline at these distances from its knot."""
    outer = np.maximum(2 - np.abs(offsets), 0)
    inner = np.maximum(outer - 1, 0)
    return np.asarray(outer * outer * outer - 4 * inner * inner * inner) / 6


def spline_knots(positions: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The four knots about each position on an axis with mirrored ends, and their weights."""
    knots = np.floor(positions).astype(int)[:, None] + np.arange(-1, 3)
    mirrored = length - 1 - np.abs(knots % (2 * length - 2) - (length - 1))
    return mirrored, spline_weights(positions[:, None] - knots)


def spline_matrix(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]
) -> sparse.csr_array:
    """The matrix that takes a flat image's spline coefficients to values, with edges mirrored."""
    indices, weights = zip(*map(spline_knots, (rows, columns), shape[-2:]), strict=True)
    return sparse.csr_array(
        (
            (weights[0][:, :, None] * weights[1][:, None]).astype(np.float32).ravel(),
            (indices[0][:, :, None] * shape[-1] + indices[1][:, None]).ravel(),
            np.arange(len(rows) + 1) * 16,
        ),
        shape=(len(rows), shape[-2] * shape[-1]),
    )
