"""Numbers and arrays that are plainly something other than what they were given as."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.checks import as_numbers, as_quantity, as_vector, warn
from ..core.geometry import rotation_span

_DATES = {  # no angle is dozens of turns from zero
    "Unix times": (1e8, 1e10),
    "Julian dates": (2.3e6, 2.6e6),
    "modified Julian dates (MJD)": (3e4, 1e5),
    "dates or times": (1e4, np.inf),
}
_AIRMASS = (1.0, 4.0)


def not_angles(values: np.ndarray) -> str | None:
    """What bare numbers plainly are, if they cannot be derotation angles."""
    low, high = values.min(), values.max()
    for name, (first, last) in _DATES.items():
        if first <= low and high <= last:
            return name
    if low > 1950 and high < 2100 and 0 < high - low < 0.01:
        return "dates in years"
    # A field turns fastest at transit, and that is just where the airmass turns back.
    steps, least = np.diff(values), int(np.argmin(values))
    dips = 2 <= least < len(values) - 2 and steps[:least].max() <= 0 <= steps[least:].min()
    if dips and len(values) >= 8 and _AIRMASS[0] <= low < high <= _AIRMASS[1]:
        return "airmasses"
    return None


def doubtful_angles(values: np.ndarray) -> str | None:
    """What bare numbers may well be, and the remedy, though they could also be degrees."""
    low, high = values.min(), values.max()
    if max(-low, high) <= 2 * np.pi and 1e-3 < np.ptp(np.unwrap(values)) <= np.pi:
        other = "airmasses" if _AIRMASS[0] <= low and high <= _AIRMASS[1] else "hour angles"
        return f"radians, or {other}. It is read as degrees: convert it with np.rad2deg if need be"
    if high - low > 720 and rotation_span(values) > 270 and (np.diff(values) > 0).all():
        return "times or frame numbers. It is read as degrees: give the parallactic angles"
    return None


def misplaced_frames(shape: tuple[int, ...], n_angles: int) -> int | None:
    """The axis of a cube that has one place for each angle, if that of the frames has not."""
    others = [len(shape) - 1, *[0] * (len(shape) == 4), *[2] * (len(shape) == 4)]
    if shape[-3] == n_angles:
        return None
    # As many angles as the side of a square frame is only a wrong count.
    square = shape[-1] == shape[-2]
    return next((i for i in others if shape[i] == n_angles and (i == 0 or not square)), None)


def repeats_along_x(cube: np.ndarray) -> bool:
    """Whether a cube (n, y, x) changes far less along x than along both other axes."""
    picks = np.ix_(*(np.linspace(0, side - 1, min(side, 15)).astype(int) for side in cube.shape))
    sample = np.ma.filled(cube[picks].astype(float), np.nan)
    with np.errstate(all="ignore"):
        changes = [np.abs(np.diff(sample, axis=axis)) for axis in range(3)]
        frames, rows, columns = (change[np.isfinite(change)].sum() for change in changes)
    return bool(columns < 0.4 * min(frames, rows))


def as_angles(angle_list: Any, n_frames: int) -> np.ndarray:
    """Degrees, one per frame, from numbers or an astropy Quantity."""
    angle_list = as_quantity(angle_list)
    unit = getattr(angle_list, "unit", None)
    angles = as_vector("angle_list", angle_list, n_frames, "frame")
    if unit is not None:
        if not unit.is_equivalent("deg"):
            raise ValueError(f"angle_list must be in an angular unit, got {str(unit)!r}.")
        return np.asarray(angles * unit.to("deg"))
    span = f"angle_list runs from {angles.min():.2f} to {angles.max():.2f}, which looks like"
    if meaning := not_angles(angles):
        raise ValueError(
            f"{span} {meaning}. Give the parallactic angles in degrees, or, if these are angles, "
            "an astropy Quantity."
        )
    if doubt := doubtful_angles(angles):
        warn(f"{span} {doubt}.")
    return angles


def check_axes(cube: np.ndarray, angle_list: Any) -> None:
    """Object to a cube whose frames are not on the third axis from the end."""
    n_angles = as_numbers("angle_list", as_quantity(angle_list)).size
    order = "(frame, y, x)" if cube.ndim == 3 else "(channel, frame, y, x)"
    if (axis := misplaced_frames(cube.shape, n_angles)) is not None:
        raise ValueError(
            f"cube's axes must be in the order {order}, but with shape {cube.shape} and "
            f"{n_angles} angles its frames seem to be on axis {axis}. Reorder it with np.moveaxis."
        )
    if cube.ndim == 3 and len(cube) > 1 == n_angles:
        raise ValueError(
            f"angle_list must hold one value per frame: expected {len(cube)}, got 1. If cube is "
            "the channels of one exposure, give cube[:, None] and its scale_list."
        )
    if cube.ndim == 3 and cube.shape[2] == n_angles > 10 and repeats_along_x(cube):
        warn(
            f"cube hardly changes along its last axis, as if that held the frames. It is read as "
            f"{order}: reorder it with np.moveaxis(cube, -1, 0) if need be."
        )


def check_rotation(angles: np.ndarray, fwhm: float, radius_out: float) -> None:
    """Refuse a sequence that does not turn, and warn of one that hardly does."""
    span = rotation_span(angles)
    travel = np.deg2rad(span) * radius_out / fwhm
    if travel < 1e-4:
        raise ValueError(
            "angle_list shows no rotation, so planets cannot be told from speckles. "
            "Give the parallactic angles, or reference frames as cube_ref."
        )
    if travel < 0.5:
        warn(
            f"With {span:.2f} degrees of rotation a planet moves only {travel:.2f} FWHM at the "
            "outer radius, and subtracts most of itself. Reference frames (cube_ref) would help."
        )
