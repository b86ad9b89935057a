"""Hot pixels, cosmic rays and missing pixels: finding them, and values that stand in for them."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from .geometry import MIN_FRAMES
from .resources import thread_map
from .rings import MAD_TO_SIGMA, ring_medians, robust_sigma

_SPIKE_SIGMAS = 6
SHARPNESS = 3  # a resolved PSF's peak never exceeds its surroundings by this factor
_HOT_SIGMAS = 7  # noise alone never reaches this, even where few pixels measure it
_NOISE_REACH = 4  # px about a pixel, in which the noise is measured
# The four pixels beside a source's peak have over 0.25 of its height even at a FWHM of 1.5 px.
# Beside a hot pixel they have a few per cent, from the coupling between pixels.
_LEAST_SPREAD = 0.12


def fill_holes(image: np.ndarray) -> np.ndarray:
    """`image` with non-finite pixels interpolated, from further away the larger the hole."""
    good = np.isfinite(image)
    if good.all() or not good.any():
        return np.where(good, image, 0)

    def smooth(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        near, support = (cv2.GaussianBlur(array, (3, 3), 0.6) for array in (values, weights))
        if min(values.shape) <= 2:
            return np.full_like(values, values.sum() / weights.sum())
        far = smooth(cv2.pyrDown(values), cv2.pyrDown(weights))
        far = cv2.pyrUp(far, dstsize=values.shape[::-1])
        trust = 0.01 * weights.max()
        return np.asarray((near + trust * far) / (support + trust))

    return np.where(good, image, smooth(np.where(good, image, 0), good.astype(image.dtype)))


def interpolated(image: np.ndarray, where: np.ndarray) -> np.ndarray:
    """`image` at the (rows, columns) of `where`, by a quintic spline; NaN where it has no value."""
    known = ndimage.map_coordinates(np.isfinite(image), where, order=0, mode="grid-constant")
    values = np.full(known.shape, np.nan, np.float32)
    values[known] = ndimage.map_coordinates(
        fill_holes(image), where[:, known], order=5, mode="nearest"
    )
    return values


def _sorted(frames: np.ndarray) -> np.ndarray:
    """Along the first axis, with NaN last. NumPy's sort is slow for many short runs."""
    if len(frames) > 8 or np.ndim(frames) < 2:
        return np.sort(frames, axis=0)
    ordered = np.array(frames)
    for last in range(1, len(frames)):
        for low, high in zip(ordered[:last][::-1], ordered[last:0:-1], strict=True):
            low[...], high[...] = np.fmin(low, high), np.maximum(low, high)
    return ordered


def median_frame(frames: np.ndarray) -> np.ndarray:
    """Each pixel's median over the frames, NaN where none has a value."""
    ordered = _sorted(frames)
    if not np.isnan(ordered[-1]).any():
        return np.asarray(ordered[(len(frames) - 1) // 2] + ordered[len(frames) // 2]) / 2
    count = np.isfinite(ordered).sum(axis=0, keepdims=True)
    middle = [
        np.take_along_axis(ordered, i, 0)[0] for i in (np.maximum(count - 1, 0) // 2, count // 2)
    ]
    return np.asarray((middle[0] + middle[1]) / 2)


def static_frame(frames: np.ndarray) -> np.ndarray:
    """The `median_frame` of up to 15 frames spread over the sequence."""
    return median_frame(frames[np.unique(np.linspace(0, len(frames) - 1, 15).astype(int))])


def nearby_light(image: np.ndarray) -> np.ndarray:
    """The largest size of a pixel and its eight neighbours."""
    return np.asarray(cv2.dilate(np.abs(image), np.ones((3, 3))))


def spike_limit(sigma: np.ndarray, light: np.ndarray, share: float) -> np.ndarray:
    """How far a pixel may stray in one frame: by its noise, and a `share` of the light near it."""
    return np.asarray(_SPIKE_SIGMAS * sigma + share * nearby_light(light))


def hot_pixels(
    image: np.ndarray, margin: np.ndarray | float = 0.0, lone: bool = False
) -> np.ndarray:
    """The pixels, bright or dark, that stand out from their neighbours' median.

    Parameters
    ----------
    image : ndarray, shape (y, x)
        NaN is never hot.
    margin : float or ndarray
        How far a pixel may stand out beyond its noise, as a star's core does.
    lone : bool
        Spare any pixel whose neighbours share its light. That keeps undersampled sources
        wherever they are, and clusters of hot pixels too.
    """
    filled = fill_holes(np.asarray(image, np.float32))
    excess = np.where(np.isfinite(image), filled - cv2.medianBlur(filled, 3), np.nan)
    least, size = robust_sigma(excess), np.abs(excess) - margin
    hot = size > _HOT_SIGMAS * least

    def about_each(values: np.ndarray, reach: int) -> np.ndarray:
        side = 2 * reach + 1
        squares = sliding_window_view(np.pad(values, reach, "reflect"), (side, side))
        return squares[hot].reshape(-1, side**2)

    noise = np.maximum(robust_sigma(about_each(excess, _NOISE_REACH), axis=1), least)
    found = size[hot] > _HOT_SIGMAS * noise
    if lone:
        light = filled - cv2.medianBlur(filled, 5)
        beside = about_each(light, 1)[:, 1::2].mean(axis=1) * np.sign(light[hot])
        # Noise and speckles in the neighbours must not condemn a source.
        scatter = np.maximum(robust_sigma(about_each(light, 2), axis=1), noise)
        found &= beside + scatter < _LEAST_SPREAD * np.abs(light[hot])
    hot[hot] = found
    return np.asarray(hot)


def wide_gaps(missing: np.ndarray) -> np.ndarray:
    """The `missing` pixels that have too few measured neighbours to be interpolated."""
    return np.asarray(missing & (cv2.blur(missing.astype(np.float32), (3, 3)) > 0.3))


def repair(frames: np.ndarray, fwhm: float, nproc: int = 1) -> np.ndarray | None:
    """Fill NaN and constant pixels and cut spikes, in place, in float32 frames (n, y, x).

    Returns
    -------
    ndarray of bool, shape (n, y, x), or None when all are True
        Pixels that carry weight: measured, or lone gaps among measured neighbours.
    """
    lowest, highest = np.fmin.reduce(frames), np.fmax.reduce(frames)
    constant = ~(highest > lowest) if len(frames) >= MIN_FRAMES else np.isnan(highest)
    static = fill_holes(static_frame(frames))
    window, around = 5 if fwhm >= 3.5 else 3, np.ones((2 * int(fwhm) + 3,) * 2, np.uint8)
    side = frames.shape[-1]

    def change_in(frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        change = frame - static
        change[constant] = np.nan
        missing = np.isnan(change)
        return (fill_holes(change) if missing.any() else change), missing

    samples = [change_in(frame)[0] for frame in frames[:: -(-len(frames) // 5)]]
    roughness = median_frame(np.abs([c - cv2.medianBlur(c, window) for c in samples]))
    noise = _SPIKE_SIGMAS * MAD_TO_SIGMA * ring_medians(roughness, ~constant, 1.0)

    def mend(frame: np.ndarray) -> np.ndarray | None:
        change, missing = change_in(frame)
        smooth = cv2.medianBlur(change, window)
        # A median also flattens the rings of a bright source that moves, but not all about them.
        limit = cv2.scaleAdd(cv2.dilate(np.abs(smooth), around), SHARPNESS, noise)
        at = np.divmod(np.flatnonzero((cv2.absdiff(change, smooth) > limit) | missing), side)
        frame[at] = static[at] + smooth[at] + (change[at] - smooth[at]).clip(-limit[at], limit[at])
        return gaps if missing.any() and (gaps := wide_gaps(missing)).any() else None

    gaps = thread_map(mend, frames, nproc)
    if all(each is None for each in gaps):
        return None
    return np.array([np.ones(static.shape, bool) if each is None else ~each for each in gaps])
