"""The frames of other stars that best match a target's speckles."""

from __future__ import annotations

import heapq
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from astropy.coordinates import angular_separation
from astropy.table import QTable

from ..core import checks
from ..core.bad_pixels import static_frame
from ..core.geometry import largest_radius
from ..core.rings import ring_index
from ..core.sequence import ADISequence
from ..learning.library import Library

MOST_FRAMES = 200  # twice as many as the modes that a reduction takes from its references
# Of the best star's best correlation. A star below it is unrelated, or has a glaring companion.
_LEAST_MATCH = 0.5
_COMPARED = (1.0, 12.0)  # FWHM: outside the core, which may be saturated, and where speckles rule
_SAME_FWHM = 0.15  # a measured FWHM errs by that much, and broad bands lie further apart
_SAME_SCALE = 0.01  # calibrations of one camera differ by less
SAME_PLACE = np.deg2rad(1 / 60)  # decades of a nearby star's proper motion


def _plain_name(name: str) -> str:
    """A star's name or a filter's, without what differs between ways to type it."""
    return re.sub(r"[\s_]+", "", name).casefold()


def _is_same_place(first: Any, second: Any) -> Any:
    """Whether (ra, dec) in degrees could be those of one star."""
    return angular_separation(*np.deg2rad(first), *np.deg2rad(second)) < SAME_PLACE


def _is_alike(target: ADISequence, other: ADISequence) -> bool:
    """Whether `other` covers the target's field, at its sampling and wavelength where known."""
    ours, theirs = target.cube.shape, other.cube.shape
    scales, bands = (target.plate_scale, other.plate_scale), (target.band, other.band)
    return (
        ours[:-3] == theirs[:-3]
        and min(np.subtract(theirs[-2:], ours[-2:])) >= 0
        and abs(np.log(other.fwhm / target.fwhm)) < _SAME_FWHM
        and (None in scales or bool(np.isclose(*scales, rtol=_SAME_SCALE)))  # type: ignore[arg-type]
        and ("" in bands or _plain_name(bands[0]) == _plain_name(bands[1]))
    )


def _cropped(sequence: ADISequence, frame: int, shape: tuple[int, ...]) -> np.ndarray:
    """A copy of a frame, in all its channels, cut to `shape` about the star."""
    image, (ny, nx) = sequence.cube[..., frame, :, :], shape[-2:]
    top, left = image.shape[-2] // 2 - ny // 2, image.shape[-1] // 2 - nx // 2
    return checks.as_float32(image[..., top : top + ny, left : left + nx])


def _correlator(image: np.ndarray, fwhm: float) -> Callable[[np.ndarray], float]:
    """A frame's correlation with `image`, without their halos and with all rings weighing alike."""
    rings = ring_index(image.shape)
    compared = np.isfinite(image) & (rings >= _COMPARED[0] * fwhm)
    channels = np.arange(image.size // rings.size).reshape(*image.shape[:-2], 1, 1)
    labels = (rings + channels * (rings.max() + 1))[compared]

    def ring_means(values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        sums = np.bincount(labels, np.where(known, values, 0))
        return np.asarray(sums / np.bincount(labels, known).clip(1))[labels]

    def speckles(frame: np.ndarray) -> np.ndarray:
        return np.nan_to_num(frame[compared] - ring_means(frame[compared]), posinf=0, neginf=0)

    scatter = np.sqrt(ring_means(speckles(image) ** 2))
    weights = np.divide(1, scatter, out=np.zeros_like(scatter), where=scatter > 0)
    pattern = speckles(image) * weights

    def correlation(frame: np.ndarray) -> float:
        values = speckles(frame) * weights
        norm = np.linalg.norm(values) * np.linalg.norm(pattern)
        return float(values @ pattern / norm) if norm else np.nan

    return correlation


def best_frames(
    target: ADISequence, others: Iterable[tuple[int, ADISequence]], count: int = MOST_FRAMES
) -> tuple[np.ndarray | None, QTable]:
    """`select_references` among numbered sequences. The frames are None if none suits."""
    half = min(int(_COMPARED[1] * target.fwhm), largest_radius(target.cube.shape))
    square = (2 * half + 1,) * 2
    middle = np.array([_cropped(target, i, square) for i in range(target.cube.shape[-3])])
    correlation = _correlator(static_frame(middle), target.fwhm)
    own = {hash(frame.tobytes()) for frame in middle if np.isfinite(correlation(frame))}
    best: list[tuple[float, int, int, str, np.ndarray]] = []  # a heap, with the worst on top
    for member, other in others:
        places = target.coordinates, other.coordinates
        if (
            (target.name and _plain_name(target.name) == _plain_name(other.name))
            or (None not in places and _is_same_place(*places))
            or not _is_alike(target, other)
        ):
            continue
        frames = range(other.cube.shape[-3])
        if any(hash(_cropped(other, i, square).tobytes()) in own for i in frames):
            continue
        for frame in frames:
            score = correlation(_cropped(other, frame, square))
            if np.isfinite(score) and (len(best) < count or score > best[0][0]):
                row = score, member, frame, other.name, _cropped(other, frame, target.cube.shape)
                (heapq.heappush if len(best) < count else heapq.heapreplace)(best, row)
    least = _LEAST_MATCH * max((row[0] for row in best), default=0)
    matching = {row[1] for row in best if row[0] > least}
    best = sorted((row for row in best if row[1] in matching), key=lambda row: row[1:3])
    table = QTable(
        rows=[(member, name, frame, score) for score, member, frame, name, _ in best] or None,
        names=("member", "name", "frame", "correlation"),
    )
    return (np.stack([row[-1] for row in best], axis=-3) if best else None), table


def select_references(
    target: ADISequence, library: Any, count: int = MOST_FRAMES
) -> tuple[np.ndarray, QTable]:
    """Choose the frames of other stars that best match a target's speckles.

    Members are read one at a time. One is passed over if it is the target: if it has its name (a
    file's ``OBJECT``), lies within 1' of it, or shares a frame with it. So is one with smaller
    frames, or with another FWHM (by 15%), plate scale (by 1%) or filter.

    Parameters
    ----------
    target : ADISequence
        Centred, with a cube of shape (frames, y, x).
    library : Library, or what it takes
    count : int
        The most frames to choose. A star that matches under half as well as the best is dropped.

    Returns
    -------
    cube_ref : ndarray, shape (references, y, x)
    table : astropy.table.QTable
        For each reference, its ``member`` of the library and that one's ``name``, its ``frame``
        (both from 0), and its ``correlation`` with the target's median frame from 1 to 12 FWHM.
    """
    if not isinstance(target, ADISequence):
        raise TypeError(
            f"target must be an ADISequence, got {type(target).__name__}. Wrap an array as "
            "ADISequence(cube, angles, fwhm)."
        )
    library, count = Library.of(library), checks.check_count("count", count)
    frames, table = best_frames(library.named(target), enumerate(library.stars()), count)
    if frames is None:
        raise ValueError(
            f"library holds no other star with the target's FWHM ({target.fwhm:.2f} px), plate "
            f"scale and filter, on frames of at least {target.cube.shape[-2:]} px, whose speckles "
            "are like its own. Give each star its own name."
        )
    return frames, table
