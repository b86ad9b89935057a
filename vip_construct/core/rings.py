"""Rings about the star: sampling round them, dividing an image into them, and their scatter."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from .geometry import radii

MAD_TO_SIGMA = 1.4826
GOLDEN_ANGLE = 137.5  # degrees: its multiples never line up


def circles(distances: ArrayLike, count: int) -> np.ndarray:
    """`count` points round each circle, as x + iy from the star: shape (..., count)."""
    return np.multiply.outer(distances, np.exp(2j * np.pi * np.arange(count) / count))


def polar_points(radius: ArrayLike, theta: ArrayLike) -> np.ndarray:
    """x + iy from the star, for radii in pixels and degrees from +x, which are broadcast."""
    return np.asarray(np.asarray(radius) * np.exp(1j * np.deg2rad(theta)))


def sample(image: np.ndarray, points: Any, order: int = 3, mode: str = "nearest") -> np.ndarray:
    """An image at `points`, x + iy from the star, by a spline. `mode` is SciPy's, for the edge."""
    flat = np.ravel(points)
    where = [image.shape[0] // 2 + flat.imag, image.shape[1] // 2 + flat.real]
    values = ndimage.map_coordinates(image, where, float, order, mode)
    return np.asarray(values.reshape(np.shape(points)))


def ring_index(shape: tuple[int, ...]) -> np.ndarray:
    """Each pixel's ring, one pixel wide and counted from the star."""
    return np.rint(radii(shape)).astype(np.intp)


def ring_radii(outer: float, fwhm: float, step: float, growth: float) -> np.ndarray:
    """Radii from 0 to just past `outer` px, `step` FWHM or `growth` of the radius apart."""
    edges = [0.0]
    while edges[-1] <= outer:
        edges.append(edges[-1] + max(step * fwhm, growth * edges[-1]))
    return np.array(edges)


def groups(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """For each label below `count`, the flat indices that carry it."""
    order = np.argsort(labels.ravel().astype(np.int16), kind="stable")
    return np.split(order, np.cumsum(np.bincount(labels.ravel(), minlength=count)))[:count]


class _Layout(NamedTuple):
    ring: np.ndarray  # of each pixel
    inner: np.ndarray  # the whole pixels in its radius
    beyond: np.ndarray  # and the rest of that
    table: np.ndarray  # the flat pixels of each ring, padded with one past the last


@functools.lru_cache(maxsize=2)
def _layout(shape: tuple[int, ...]) -> _Layout:
    ring, (inner, beyond) = ring_index(shape), np.divmod(radii(shape), 1)
    members = groups(ring, ring.max() + 1)
    table = np.full((len(members), max(map(len, members))), ring.size)
    for row, pixels in zip(table, members, strict=True):
        row[: len(pixels)] = pixels
    return _Layout(ring, inner.astype(np.intp), beyond.astype(np.float32), table)


def ring_sums(image: np.ndarray, smoothing: float) -> np.ndarray:
    """Each pixel's ring sum, smoothed in radius by a Gaussian whose sigma is `smoothing` px."""
    ring = _layout(image.shape).ring
    sums = np.bincount(ring.ravel(), image.ravel())
    return np.asarray(ndimage.gaussian_filter1d(sums, smoothing).take(ring))


def ring_medians(image: np.ndarray, usable: np.ndarray, smoothing: float = 0.0) -> np.ndarray:
    """Each pixel's ring median over `usable` pixels, smoothed in radius by `smoothing` px."""
    return ring_quantiles(image, usable, 0.5, smoothing)


def ring_quantiles(
    image: np.ndarray, usable: np.ndarray, share: float, smoothing: float
) -> np.ndarray:
    """The same for the value under which lies that `share` of them."""
    layout, values = _layout(image.shape), np.full(image.size + 1, np.nan, np.float32)
    np.copyto(values[:-1].reshape(image.shape), image, where=usable)
    table = values.take(layout.table)
    table.sort()  # NaN sorts last
    counts = np.count_nonzero(~np.isnan(table), axis=1)
    if not len(present := np.flatnonzero(counts)):
        return np.zeros(image.shape, np.float32)
    steps = np.arange(present[-1] + 1)
    profile = np.interp(steps, present, table[present, (counts[present] * share).astype(int)])
    if smoothing:
        profile = ndimage.gaussian_filter1d(profile, smoothing, mode="nearest")
    steps_out = np.diff(profile, append=profile[-1])
    level, slope = (p.astype("f").take(layout.inner, mode="clip") for p in (profile, steps_out))
    return np.asarray(level + slope * layout.beyond)


def robust_sigma(deviations: np.ndarray, axis: int | None = None) -> Any:
    """The Gaussian sigma of deviations from zero, by their median size. NaNs are left out."""
    ordered = np.sort(np.abs(deviations), axis)  # NaN sorts last, and np.median is slower
    along = 0 if axis is None else axis
    count = np.sum(~np.isnan(ordered), along, keepdims=True)
    low, high = (np.take_along_axis(ordered, i, along) for i in ((count - 1) // 2, count // 2))
    return MAD_TO_SIGMA * np.squeeze(low + high, along)[()] / 2


def robust_scatter(image: np.ndarray, area: np.ndarray, fwhm: float) -> np.ndarray:
    """Each pixel's `robust_sigma` round its ring, which a source does not raise."""
    floor = 1e-7 * np.abs(image).max() + 1e-30
    return MAD_TO_SIGMA * np.exp(ring_medians(np.log(np.abs(image) + floor), area, fwhm / 3))
