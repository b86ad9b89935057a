"""The channels of a 4-D cube: which are alive, which are merged, and how they scale."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cv2
import numpy as np

from ..core import checks
from ..core.bad_pixels import fill_holes
from ..core.rings import ring_medians
from .quick_look import QuickLook, window

_FORMULA = "Give wavelengths.max() / wavelengths, in the order of the channels."
_LINED_UP = 0.15  # more correlation one way round than the other settles which is right
_ALIKE = 0.3  # the least correlation of speckles that line up: chance gives 0.2 in a small frame
_REACH = 12  # FWHM: a step of the trials moves a speckle there by a fifth of its width
_TRIALS = 1.015 ** np.arange(-54, 55)  # magnifications, as far as from J band to K
_REVERSED = 1.03  # widths that run the wrong way by less may be noise, and cost little flux


def live_channels(n_usable: Sequence[int], needed: int) -> np.ndarray:
    """The channels with enough usable frames, with a warning of the rest. All, if none has."""
    alive = np.array(n_usable) >= needed
    if alive.any() and not alive.all():
        checks.warn(
            f"Channel(s) {', '.join(map(str, np.flatnonzero(~alive)))} of cube, counted from 0, "
            f"have fewer than {needed} frame(s) that are not blank or NaN, and are left out."
        )
    return np.flatnonzero(alive | ~alive.any())


def of_live(value: Any, live: np.ndarray, n_channels: int, ndim: int) -> Any:
    """The live channels' part of an argument that, with `ndim` axes, has one for each channel."""
    if len(live) == n_channels or np.ndim(value) != ndim or len(value) != n_channels:
        return value
    return value[live] if isinstance(value, np.ndarray) else [value[index] for index in live]


def with_dead(images: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """One entry for each live channel, with zeros for the dead ones, so that indices still hold."""
    if alive.all():
        return images
    whole = np.zeros((len(alive), *images.shape[1:]), images.dtype)
    whole[alive] = images
    return whole


def collapsed_range(channels: Any, live: np.ndarray, n_channels: int) -> slice:
    """Which of the live channels ``ifs_collapse_range`` merges."""
    if isinstance(channels, str):
        checks.check_choice("ifs_collapse_range", channels, ["all"])
        return slice(None)
    first, end = checks.as_vector("ifs_collapse_range", channels, 2, "end")
    asked = range(n_channels)[int(first) : int(end)]
    start, stop = np.searchsorted(live, [asked.start, asked.stop])
    if first % 1 or end % 1 or stop <= start:
        raise ValueError(
            f"ifs_collapse_range must be 'all', or the first of the {n_channels} channel(s) to "
            f"collapse and the one after the last, with data between them, got {channels}."
        )
    return slice(int(start), int(stop))


def _check_channels(name: str, cube: np.ndarray) -> None:
    if cube.ndim != 4:
        raise ValueError(f"{name} needs a 4-D cube (channel, frame, y, x), got shape {cube.shape}.")


def as_scales(scale_list: Any, cube: np.ndarray) -> np.ndarray | None:
    """``scale_list`` as given: one positive number for each channel."""
    if scale_list is None:
        return None
    _check_channels("scale_list", cube)
    scale_list = checks.as_quantity(scale_list)
    if (unit := getattr(scale_list, "unit", None)) is not None:
        if not unit.is_equivalent(""):
            raise ValueError(
                f"scale_list must hold pure numbers, not wavelengths, got unit {str(unit)!r}. "
                + _FORMULA
            )
        scale_list = np.asarray(scale_list) * unit.to("")
    scales = checks.as_vector("scale_list", scale_list, len(cube), "channel")
    if not 0 < scales.max() <= 4 * scales.min():
        raise ValueError(
            "scale_list must be positive and span a factor of 4 at most (the longest wavelength "
            f"over each channel's), got {scales.min():g} to {scales.max():g}."
        )
    return scales


def _speckles(image: np.ndarray, fwhm: float) -> np.ndarray:
    """The finest detail of an image, as strong far from the star as near it."""
    fine = cv2.GaussianBlur(fill_holes(image), (0, 0), fwhm / 4)
    detail = fine - cv2.GaussianBlur(fine, (0, 0), fwhm / 3)
    detail -= ring_medians(detail, np.isfinite(detail))  # rings line up at many scales
    power = cv2.GaussianBlur(detail**2, (0, 0), fwhm)
    return np.asarray(detail / np.sqrt(power + np.median(power) + 1e-30))


def _correlation(pattern: np.ndarray, other: np.ndarray, scale: float) -> float:
    """The correlation with `other` of `pattern`, magnified by `scale` about the middle pixel."""
    y, x = (side // 2 for side in pattern.shape)
    matrix = np.array([[scale, 0, x * (1 - scale)], [0, scale, y * (1 - scale)]])
    magnified = cv2.warpAffine(pattern, matrix, pattern.shape[::-1])
    shared = other * (magnified != 0)
    norms = np.linalg.norm(magnified) * np.linalg.norm(shared)
    return float(np.sum(magnified * shared) / (norms + 1e-30))


def _magnification(first: QuickLook, second: QuickLook, fwhm: float) -> float:
    """How many times larger the speckles of `second` are; 1 unless they plainly differ."""
    near = window(first.image.shape, int(_REACH * fwhm))
    one, other = (_speckles(quick.image[near], fwhm) for quick in (first, second))
    match = [
        _correlation(one, other, scale) if scale > 1 else _correlation(other, one, 1 / scale)
        for scale in _TRIALS
    ]
    best = int(np.argmax(match))
    return float(_TRIALS[best]) if match[best] > max(match[-1 - best] + _LINED_UP, _ALIKE) else 1.0


def _ends(items: Any) -> tuple[Any, Any]:
    """Two items far apart. The outermost channels of a spectrograph are often dark."""
    return items[len(items) // 8], items[-1 - len(items) // 8]


def _growth(quick_looks: Sequence[QuickLook], fwhm: float) -> float:
    """The logarithm of the `_magnification` from one of the `_ends` to the other."""
    return float(np.log(_magnification(*_ends(quick_looks), fwhm)))


def measured_scales(quick_looks: Sequence[QuickLook], fwhm: float) -> np.ndarray:
    """What `scale_list` would be, to a common factor, as far as the speckles show it."""
    middle = quick_looks[len(quick_looks) // 2]
    return np.array([_magnification(quick, middle, fwhm) for quick in quick_looks])


def check_order(
    widths: Mapping[str, np.ndarray], quick_looks: Sequence[QuickLook], fwhm: float
) -> None:
    """Warn of the first argument whose widths run against the speckles' from channel to channel."""
    growth = _growth(quick_looks, fwhm)
    for name, values in widths.items():
        first, last = _ends(values)
        # A halo that fades with wavelength narrows a PSF too, but not by as much.
        if np.sign(growth) * np.log(first / last) > max(abs(growth) / 2, np.log(_REVERSED)):
            checks.warn(
                f"The channels of {name} seem to be in the reverse order of cube's: they go from "
                f"{first:.1f} to {last:.1f} px wide, while the speckles "
                f"{'grow' if growth > 0 else 'shrink'}. Reverse them, or spectra will be wrong."
            )
            return


def check_channel_axis(cube: np.ndarray, quick_looks: Sequence[QuickLook], fwhm: float) -> None:
    """Refuse a cube with as many frames as channels whose speckles grow along the frames' axis."""
    if cube.ndim == 4 and len(cube) == cube.shape[1] > 1:
        frames = [QuickLook(each, np.arange(len(cube))) for each in cube.swapaxes(0, 1)]
        if _growth(frames, fwhm) and not _growth(quick_looks, fwhm):
            raise ValueError(
                "cube's axes must be in the order (channel, frame, y, x), but its speckles scale "
                "along axis 1 and not along axis 0. Reorder it with np.swapaxes(cube, 0, 1)."
            )


def as_spectrum(spectrum: Any, cube: np.ndarray) -> np.ndarray | None:
    """A planet's flux in each channel, at any scale."""
    if spectrum is None:
        return None
    _check_channels("spectrum", cube)
    fluxes = checks.as_vector("spectrum", checks.as_quantity(spectrum), len(cube), "channel")
    if not fluxes.mean() > 0 or fluxes.min() < -fluxes.max() / 2:
        raise ValueError(
            "spectrum must hold a planet's flux in each channel, which is positive, got values "
            f"from {fluxes.min():g} to {fluxes.max():g}. Convert magnitudes to fluxes."
        )
    return np.asarray(fluxes / fluxes.mean())


def check_scales(scales: np.ndarray, quick_looks: Sequence[QuickLook], fwhm: float) -> None:
    """Refuse scales that run against the speckles, as wavelengths do in any unit."""
    red, blue = _ends(np.argsort(scales))
    if (ratio := scales[blue] / scales[red]) == 1:
        return
    first, second = (_speckles(quick_looks[i].image, fwhm) for i in (blue, red))
    as_given, inverted = _correlation(first, second, ratio), _correlation(second, first, ratio)
    values = f"scale_list runs from {scales[0]:g} to {scales[-1]:g}"
    if inverted > max(as_given, 0) + _LINED_UP:
        raise ValueError(
            f"{values}, but the speckles of cube scale the other way, so it seems to hold "
            f"wavelengths or to be reversed. {_FORMULA}"
        )
    if _correlation(first, second, 1.0) > max(as_given + _LINED_UP, 2 * _ALIKE):
        checks.warn(
            f"{values}, but the speckles of cube have one scale in all its channels, as if it had "
            "been rescaled already. Give the cube as it was observed, or planets will be lost."
        )
    rising = scales[-1] > scales[0] and not np.isclose(scales.min(), 1, atol=0.005)
    if rising and as_given < max(inverted, 0) + _LINED_UP:
        checks.warn(f"{values}, which looks like wavelengths. If so: {_FORMULA}")
