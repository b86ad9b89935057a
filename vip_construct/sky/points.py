"""Point sources as the telescope sees them.

A source of flux f at x + iy on the sky adds f h(p - (x + iy) exp(-i angle)) to the pixel p of a
frame, where h is the PSF. Between pixels h is a cubic spline, so many sources are painted at once
by spreading each flux over 4 x 4 knots and convolving with the spline's coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from ..core.geometry import spline_weights
from ..core.rings import circles, groups, sample

_POINTS_AT_ONCE = 2**15
_PIXELS_AT_ONCE = 2**16


class Points(NamedTuple):
    """Point sources on the sky."""

    places: np.ndarray  # x + iy from the star, shape (n,)
    fluxes: np.ndarray  # (n, channels)

    @classmethod
    def none(cls, n_channels: int = 1) -> Points:
        """No points."""
        return cls(np.zeros(0, complex), np.zeros((0, n_channels)))

    def joined(self, *others: Points) -> Points:
        """These and the others."""
        return Points(*(np.concatenate(parts) for parts in zip(self, *others, strict=True)))

    def among(self, chosen: np.ndarray) -> Points:
        """Some of them."""
        return Points(self.places[chosen], self.fluxes[chosen])


def near(places: np.ndarray, others: np.ndarray, reach: float) -> np.ndarray:
    """Which of `places` are within `reach` px of any of the `others`."""
    found = np.zeros(places.shape, bool)
    for other in others:
        found |= np.abs(places - other) < reach
    return found


def round_profile(
    stamp: np.ndarray, reach: float, edge: float
) -> Callable[[np.ndarray], np.ndarray]:
    """The azimuthal mean of an odd square, falling to zero over `edge` px before `reach`."""

    def profile(distances: np.ndarray) -> np.ndarray:
        mean = sample(stamp, circles(distances, 24), mode="grid-constant").mean(axis=1)
        return np.asarray(mean * np.sin(np.pi / 2 * np.clip((reach - distances) / edge, 0, 1)) ** 2)

    return profile


def spline_kernel(stamp: np.ndarray) -> np.ndarray:
    """What `add_points` needs of an odd, square image of a unit source."""
    return np.asarray(ndimage.spline_filter(np.pad(stamp, 2)), np.float32)


def _clusters(points: np.ndarray, gap: int) -> list[np.ndarray]:
    """Indices of the groups of `points` that lie about `gap` px or more from each other."""
    rows, columns = (((at - at.min()) // gap).astype(int) for at in (points.imag, points.real))
    occupied = np.zeros((rows.max() + 1, columns.max() + 1), bool)
    occupied[rows, columns] = True
    labels, count = ndimage.label(occupied, np.ones((3, 3)))
    return groups(labels[rows, columns] - 1, count)


def _add_cluster(
    images: np.ndarray, points: np.ndarray, fluxes: np.ndarray, kernel: np.ndarray
) -> None:
    """`add_points` by one convolution of a box about the points."""
    middle, reach = images.shape[-1] // 2, len(kernel) // 2
    x, y = points.real[..., None] + middle, points.imag[..., None] + middle
    columns, rows = (np.floor(at).astype(int) + np.arange(-1, 3) for at in (x, y))
    down = fluxes[..., None] * spline_weights(y - rows)
    weights = down[..., None] * spline_weights(x - columns)[:, :, None]
    tops, lefts = (at.min(axis=(1, 2), keepdims=True) for at in (rows, columns))
    rows, columns = rows - tops, columns - lefts
    height, width = (int(at.max()) + len(kernel) for at in (rows, columns))
    shape = fft.next_fast_len(height, real=True), fft.next_fast_len(width, real=True)
    flats = (rows * shape[1])[..., None] + columns[:, :, None]
    transfer, step = fft.rfft2(kernel, shape), max(1, _PIXELS_AT_ONCE // math.prod(shape))
    corners = (np.hstack([tops, lefts])[..., 0] - reach).tolist()
    for first in range(0, len(images), step):
        some = np.s_[first : first + step]
        knots = np.empty((len(flats[some]), math.prod(shape)), np.float32)
        for out, flat, weight in zip(knots, flats[some], weights[some], strict=True):
            out[:] = np.bincount(flat.ravel(), weight.ravel(), out.size)
        patches = fft.irfft2(fft.rfft2(knots.reshape(-1, *shape)) * transfer, shape)
        for image, patch, (top, left) in zip(images[some], patches, corners[some], strict=True):
            target = image[max(top, 0) : max(top + height, 0), max(left, 0) : max(left + width, 0)]
            target += patch[max(-top, 0) :, max(-left, 0) :][: target.shape[0], : target.shape[1]]


def add_points(
    images: np.ndarray, points: np.ndarray, fluxes: np.ndarray, kernel: np.ndarray
) -> None:
    """Add sources to squares (n, side, side), in place.

    `points` (n, k) are x + iy from the star. `fluxes` broadcast to them.
    """
    if not points.size:
        return
    fluxes = np.broadcast_to(fluxes, points.shape)
    for cluster in _clusters(points[0], len(kernel) // 2):
        step = max(1, _POINTS_AT_ONCE // len(cluster))
        for first, start in product(
            range(0, len(images), step), range(0, len(cluster), _POINTS_AT_ONCE)
        ):
            some = np.s_[first : first + step, cluster[start : start + _POINTS_AT_ONCE]]
            _add_cluster(images[some[0]], points[some], fluxes[some], kernel)


def paint(cube: np.ndarray, angles: ArrayLike, sources: Points, stamp: np.ndarray) -> None:
    """Add one band's sources to frames, in place, so that these angles derotate them."""
    places = np.outer(np.exp(-1j * np.deg2rad(angles)), sources.places)
    add_points(cube, places, sources.fluxes.ravel(), spline_kernel(stamp))
