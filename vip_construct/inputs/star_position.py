"""Whether the star is at the centre, and stays there."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import ndimage

from ..core.bad_pixels import median_frame
from ..core.centering import (
    BARE_SYMMETRY,
    HALO,
    HALO_SYMMETRY,
    brightest_patch,
    core_center,
    frame_shifts,
    room_about,
    symmetry_center,
)
from ..core.checks import warn
from .quick_look import QuickLook, frame_sample, is_cramped, spread_over, window

_MATTERS = 0.25  # FWHM: a star this far off costs a planet about 15% of its flux
_PLAINLY = 0.5  # FWHM: references are often dithered by less on purpose
_N_FIRST = 5  # frames: with the star in place in so many, the time for the rest is saved
_N_COMPARED = 48  # frames that are searched for a star that has moved
_MOST_LOST = 0.05  # of a planet's flux, as when a third of the frames are off by what `_MATTERS`
_CORE_SYMMETRY = 0.65  # the least that a core has (test_a_star_off_centre_is_located)
_GAP = 0.4  # FWHM between two centres that agree (test_a_vortex_that_leaks_does_not_move)
# Starlight reaches so much further above its median than below, where noise does not
# (test_a_star_that_does_not_show_is_not_judged).
_SKEWED = 1.5


def _is_masked(image: np.ndarray, fwhm: float) -> bool:
    """Whether the place of the star's core is mostly NaN or zero."""
    core = image[window(image.shape, round(fwhm))]
    return bool(np.count_nonzero(np.abs(core) > 0) < core.size / 2)


def _star_offset(image: np.ndarray, fwhm: float, single: bool = False) -> complex | None:
    """dx + i dy from the middle pixel to the star; None if it does not show.

    A second star pulls the halo aside, and a coronagraph's leak the core. So either can clear the
    star, but it takes both to say that it is elsewhere. In a `single` small frame, the leak can
    pull both by up to a FWHM.
    """
    image = image[window(image.shape, int(HALO * fwhm))]
    middle = complex(image.shape[1] // 2, image.shape[0] // 2)

    def fit(centering: Callable[..., tuple[float, ...]], *near: float) -> tuple[complex, float]:
        x, y, symmetry = centering(image, fwhm, *near)
        return complex(x, y) - middle, symmetry

    if _is_masked(image, fwhm):
        halo, halo_symmetry = fit(symmetry_center)
        return halo if halo_symmetry > HALO_SYMMETRY else None
    core, core_symmetry = fit(core_center, middle.real, middle.imag)
    if core_symmetry > _CORE_SYMMETRY and abs(core) < _MATTERS * fwhm:
        return core
    halo, halo_symmetry = fit(symmetry_center)
    if halo_symmetry > HALO_SYMMETRY:
        if abs(halo) < _MATTERS * fwhm:
            return halo
        inner, symmetry = fit(core_center, (middle + halo).real, (middle + halo).imag)
        if symmetry > _CORE_SYMMETRY and abs(inner - halo) < _GAP * fwhm:
            swayed = single and is_cramped(image.shape, fwhm) and abs(inner) < fwhm
            return None if swayed and symmetry < BARE_SYMMETRY else inner
    return core if core_symmetry > BARE_SYMMETRY else None


def _shows_star(frames: np.ndarray) -> bool:
    """Whether most frames hold starlight, and not just noise or residuals."""
    values = np.sort(frames[:, ::2, ::2].reshape(len(frames), -1))  # NaN sorts last
    ranks = np.isfinite(values).sum(axis=1, keepdims=True) * np.array([0.003, 0.5, 0.997])
    low, usual, high = np.take_along_axis(values, ranks.astype(int), 1).T
    return bool(np.mean(high - usual > _SKEWED * (usual - low)) > 0.8)


def _frame_offsets(frames: np.ndarray, fwhm: float) -> np.ndarray:
    """`_star_offset` in each frame that has one. A single frame's halo alone is not enough."""
    usable = [frame for frame in frames if not _is_masked(frame, fwhm)]
    first, found = spread_over(np.arange(len(usable)), _N_FIRST).tolist(), []
    for index in first + [i for i in range(len(usable)) if i not in first]:
        if (offset := _star_offset(usable[index], fwhm, single=True)) is not None:
            found.append(offset)
        if len(found) == _N_FIRST and np.abs(found).max() < _MATTERS * fwhm:
            break
    return np.array(found)


def _wandering(quick: QuickLook, fwhm: float) -> np.ndarray:
    """How far, in FWHM, the star is from its usual place in a sample of frames; 0 if not far.

    A bright companion drags a frame's light along, so the star's own symmetry has to agree.
    """
    frames = frame_sample(quick.cube, spread_over(quick.order, _N_COMPARED), int(HALO * fwhm))
    shifts = frame_shifts(frames, fwhm)
    strays, order = np.abs(shifts) / fwhm, np.argsort(np.abs(shifts))
    if not len(suspects := order[strays[order] > _MATTERS]):
        return np.zeros(len(frames))
    usual = _star_offset(frames[order[0]], fwhm, single=True) or 0

    def confirmed(index: int) -> float:
        frame, stray = frames[index], float(strays[index])
        if _is_masked(frame, fwhm):  # the halo alone is left, which sways by less than a FWHM
            return stray * (stray > 1)
        # A star that is far off is sought there, since its ring can pass for a core at the centre.
        step = np.round(shifts[index]) * (stray > 1)
        frame = ndimage.shift(frame, (-step.imag, -step.real), order=0, cval=np.nan)
        place = _star_offset(frame, fwhm, single=True)
        if place is None:
            return 0.0
        own = place + step - usual
        return float(abs(own) / fwhm * (abs(own - shifts[index]) < fwhm * min(1, stray)))

    found = [confirmed(index) for index in spread_over(suspects)]
    strays[suspects] = np.resize(found, len(suspects))
    return strays * (strays > _MATTERS)


def _distant_offset(quick: QuickLook, fwhm: float) -> complex | None:
    """`_star_offset` of a star that is wherever the whole frame is brightest."""
    (ny, nx), step = quick.cube.shape[1:], round(fwhm / 2)
    coarse = median_frame(frame_sample(quick.cube, spread_over(quick.order, 3), max(ny, nx), step))
    row, column = brightest_patch(np.nan_to_num(coarse), fwhm / step, 2 * fwhm / step, None)
    dx, dy = step * (column - coarse.shape[1] // 2), step * (row - coarse.shape[0] // 2)
    x, y = nx // 2 + dx, ny // 2 + dy
    if (half := room_about((ny, nx), x, y)) < 2 * fwhm:
        return None
    there = QuickLook(quick.cube[:, y - half : y + half + 1, x - half : x + half + 1], quick.order)
    offset = _star_offset(there.image, fwhm) if _shows_star(there.frames) else None
    return None if offset is None else offset + complex(dx, dy)


def _place(quick: QuickLook, offset: complex) -> str:
    y, x = (side // 2 for side in quick.cube.shape[1:])
    found = f"({x + offset.real:.1f}, {y + offset.imag:.1f})"
    return f"(x, y) = {found}, not at the centre ({x}, {y})"


def _is_between_pixels(quick: QuickLook, offset: complex, fwhm: float) -> bool:
    """Whether the core's `offset` and the halo both put the star at the middle of an even frame."""
    if any(side % 2 for side in quick.cube.shape[1:]) or abs(offset + 0.5 + 0.5j) > 0.35:
        return False
    image = quick.image[window(quick.image.shape, int(HALO * fwhm))]
    x, y, symmetry = symmetry_center(image, fwhm)
    halo = complex(x - image.shape[1] // 2, y - image.shape[0] // 2)
    return symmetry > HALO_SYMMETRY and abs(halo + 0.5 + 0.5j) < 0.35


def check_centering(quick: QuickLook, fwhm: float) -> Literal["centred", "moving", "lost"]:
    """Warn if the star wanders or is off the centre."""
    shows = _shows_star(quick.frames)
    offset = _star_offset(quick.image, fwhm) if shows else None
    strays = _wandering(quick, fwhm) if shows else np.zeros(1)
    if 1 - np.mean(0.5 ** (4 * strays**2)) > _MOST_LOST:
        warn(
            f"The star moves between the frames of cube, as with dithers or jitter: in "
            f"{np.mean(strays > 0):.0%} of them it is {fwhm * np.median(strays[strays > 0]):.1f} "
            "px or so from its usual place. Register the frames first, or planets will be smeared "
            "and lose flux. (A close binary can look the same.)"
        )
        return "moving"
    if offset is None and not (shows and len(_frame_offsets(quick.frames, fwhm))):
        offset = _distant_offset(quick, fwhm)
    if offset is not None and abs(offset) > _MATTERS * fwhm:
        warn(
            f"The star seems to be at {_place(quick, offset)}, which is "
            f"{abs(offset) / fwhm:.2f} FWHM away. Recentre the cube on it (--center X Y), or "
            "planets will be smeared and lose flux."
        )
        return "lost"
    if offset is not None and _is_between_pixels(quick, offset, fwhm):
        warn(
            f"The star seems to be at {_place(quick, offset)} but half a pixel from it, where "
            "some pipelines put it (vlt-sphere with cpix=False). Recentre the cube (--center X Y), "
            "or separations will be wrong by up to 0.7 px."
        )
    return "lost" if offset is None else "centred"


def check_reference_centering(quick: QuickLook, fwhm: float) -> None:
    """Warn if the star is plainly off the centre in reference frames, which may be of several."""
    if not _shows_star(quick.frames):
        return
    places = _frame_offsets(quick.frames, fwhm)
    far = places[np.abs(places) > _PLAINLY * fwhm]
    if len(far) >= min(2, len(quick.order)):
        warn(
            f"In frames of cube_ref the star seems to be at {_place(quick, far[0])}. "
            "Recentre them like cube, or they will not match its speckles."
        )
