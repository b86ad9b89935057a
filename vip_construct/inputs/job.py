"""A sequence and its settings, checked against each other before any long work."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np

from ..core import checks
from ..core.derotation import COLLAPSES
from ..core.geometry import MIN_FRAMES, embed, largest_radius, radii, rotation_span, unwrapped
from ..core.resources import check_memory
from ..core.transmission import as_transmission
from .alignment import alignment
from .angles import as_angles, check_axes, check_rotation
from .channels import (
    as_scales,
    as_spectrum,
    check_channel_axis,
    check_scales,
    collapsed_range,
    live_channels,
    of_live,
)
from .frame_levels import Census, usable_frames
from .fwhm import FIT_OVER_AIRY, agree, as_fwhms, channel_fwhms, check_nyquist, warn_of_width
from .point_source import PSF, chosen_psfs
from .quick_look import QuickLook
from .sequence import as_references
from .settings import Settings
from .star_position import check_centering, check_reference_centering
from .star_spectrum import psf_spectrum, speckle_images, star_spectrum
from .stray_frames import Frames, without_strays
from .transparency import frame_gains
from .visit import Visit

MOST_BINS = 64  # of frames in the sky model: a ring has too few orders to learn more
CONTEXT = 4.8  # FWHM kept beyond the reduced area: the width of a patch that predicts speckles
_FAR = 40  # FWHM: beyond a star's halo, where the detector of an off-centre star may just end


@dataclass(frozen=True, eq=False)
class Channel:
    """One wavelength's frames (n, y, x), still the caller's own."""

    cube: np.ndarray
    census: Census
    reference: Frames | None
    psf: PSF
    signal: np.ndarray | None  # VIP's cube_sig
    zoom: float = 1.0  # of its speckles over the bluest channel's, if there is a `scale_list`
    centre: complex = 0j  # of its star, from the middle pixel

    @property
    def fwhm(self) -> float:
        """In pixels."""
        return self.psf.fwhm


@dataclass(frozen=True, eq=False)
class Job:
    """What to reduce, and how."""

    settings: Settings
    channels: list[Channel]  # those with data; `scales`, `collapsed` and `transmission` follow them
    alive: np.ndarray  # which of the caller's channels they are
    shape: tuple[int, ...]  # the caller's (y, x)
    four_dimensional: bool
    angles: np.ndarray
    weights: np.ndarray
    transparency: np.ndarray  # see `frame_gains`
    scales: np.ndarray | None
    spectrum: np.ndarray | None  # of a planet, if the caller has said
    star_spectrum: np.ndarray  # with a mean of 1
    collapsed: slice  # the channels that are merged
    transmission: np.ndarray | None  # see `as_transmission`
    radius_int: float
    radius_out: float
    half: int  # of the square that is worked on
    dtype: type
    visit: Visit | None = None  # from a study that reduces much the same frames many times

    def without_data(self) -> Job:
        """The job with no hold on the caller's cubes and model."""
        return replace(self, channels=[], visit=None, settings=replace(self.settings, model=None))

    def copied(self) -> Job:
        """The job with cubes of its own, for work that is done after the call has returned."""
        return replace(self, channels=copy.deepcopy(self.channels))

    @property
    def n_channels(self) -> int:
        """Of those with data, even once the job is `without_data`."""
        return int(self.alive.sum())

    @property
    def expected_spectrum(self) -> np.ndarray:
        """A planet's, with a mean of 1 in the channels that are merged. By default it is grey."""
        spectrum = self.star_spectrum if self.spectrum is None else self.spectrum
        return np.asarray(spectrum / spectrum[self.collapsed].mean())

    @property
    def nearest_live(self) -> np.ndarray:
        """For each of the caller's channels, which of `channels` is it or stands in for it."""
        return np.asarray(np.cumsum(self.alive) - 1).clip(0)

    @property
    def joint(self) -> bool:
        """Whether the channels are reduced together, under one model of their speckles."""
        return self.n_channels > 1 and (self.scales is not None or self.spectrum is not None)

    @property
    def keeps_channels_apart(self) -> bool:
        """Whether a joint reduction must make each channel's image, for `collapse_ifs`."""
        return self.joint and self.settings.collapse_ifs not in ("mean", "wmean", "sum")

    @property
    def area(self) -> np.ndarray:
        """Which pixels of the working square are reduced."""
        distance = radii((2 * self.half + 1,) * 2)
        return (distance >= self.radius_int) & (distance <= self.radius_out)

    def to_caller(self, squares: np.ndarray, unit: float = 1.0) -> np.ndarray:
        """Working squares in the caller's frame size, flux units and precision."""
        frames: np.ndarray = embed(squares, self.shape).astype(self.dtype, order="C")
        frames *= unit
        return frames


def _outer_radius(shape: tuple[int, ...], least: float, settings: Settings) -> float:
    corner = float(np.ceil(np.hypot(shape[-2] // 2, shape[-1] // 2)))
    outer = largest_radius(shape) if settings.radius_out is None else settings.radius_out
    return checks.check_number("radius_out", outer, least, corner, "px")


def _radii(shape: tuple[int, ...], fwhm: float, settings: Settings) -> tuple[float, float]:
    smallest = max(2 * int(np.ceil(2 * fwhm)) + 1, 11)
    if min(shape[-2:]) < smallest:
        raise ValueError(
            f"cube's frames must be at least {smallest} x {smallest} px for fwhm={fwhm:g}, got "
            f"{shape[-2]} x {shape[-1]}. Crop less, or check fwhm."
        )
    outer = _outer_radius(shape, fwhm, settings)
    unit = "px (inside radius_out)"
    inner = max(
        checks.check_number(name, getattr(settings, name) or 0, 0, outer - 1, unit)
        for name in ("radius_int", "mask_center_px")
    )
    if 0 < inner < 1:
        checks.warn(
            f"An inner radius (radius_int, mask_center_px) of {inner:g} looks like arcseconds. It "
            "is read as pixels: divide it by the plate scale if need be."
        )
    return inner, outer


def _signals(cube_sig: Any, cube: np.ndarray) -> list[Any]:
    """Each channel's known signal, or None. One 3-D cube serves all channels."""
    shape = cube.shape if cube.ndim == 4 else (1, *cube.shape)
    if cube_sig is None:
        return [None] * shape[0]
    signal = checks.as_numbers("cube_sig", cube_sig)
    if signal.shape not in (cube.shape, shape[1:]):
        raise ValueError(
            f"cube_sig must have cube's shape {cube.shape}, with the signal where each frame shows "
            f"it, got {signal.shape}."
        )
    return list(signal) if signal.ndim == 4 else [signal] * shape[0]


def _weights(weights: Any, collapse: str, n_frames: int) -> np.ndarray:
    if weights is None:
        if collapse == "wmean":
            raise ValueError("collapse='wmean' needs weights, one per frame.")
        return np.ones(n_frames)
    if collapse not in ("mean", "wmean"):
        checks.warn(f"With collapse={collapse!r}, weights only leave out the frames of weight 0.")
    values = checks.as_vector("weights", weights, n_frames, "frame")
    if values.min() < 0:
        raise ValueError(f"weights must not be negative, got {values.min():g}.")
    return values


def _censuses(
    cubes: np.ndarray,
    references: list[np.ndarray] | None,
    weights: np.ndarray,
    angles: np.ndarray,
    sdi: bool,
) -> dict[int, tuple[Census, Frames | None]]:
    """The census and the references of each channel that has frames to reduce."""
    needed = 1 if references or sdi else MIN_FRAMES
    censuses = [Census.of(cube).without(weights == 0) for cube in cubes]
    live = live_channels([int(np.sum(c.levels > 0)) for c in censuses], needed).tolist()
    channels = [[(cubes[index], censuses[index])] for index in live]
    if references is not None:
        for index, channel in zip(live, channels, strict=True):
            channel.append((references[index], Census.of(references[index])))
            name = "cube_ref" if len(cubes) == 1 else f"Channel {index} of cube_ref"
            usable_frames(channel[1][1], np.ones(len(references[index])), 1, name)
    found = {}
    for index, ((_, census), *reference) in zip(live, without_strays(channels), strict=True):
        if (
            references
            and not (reference or sdi)
            and (len(angles) < MIN_FRAMES or not rotation_span(angles))
        ):
            raise ValueError(
                "Every frame of cube_ref is also in cube or shows no star, and cube has too few "
                "frames or too little rotation to do without. Give frames of other stars."
            )
        usable_frames(census, weights, 1 if reference or sdi else MIN_FRAMES)
        found[index] = (census, reference[0] if reference else None)
    return found


def _quick_look(cube: np.ndarray, census: Census, angles: Any = 0.0) -> QuickLook:
    """The frames are ranked by what they hold, so that their order in the cube changes nothing."""
    turned = unwrapped(np.broadcast_to(angles, len(cube))).round(3)
    order = np.lexsort((census.levels, turned))
    return QuickLook(cube, order[census.levels[order] > 0])


def memory_needed(channels: int, frames: int, references: int, side: int, spectral: bool) -> float:
    """Bytes that a reduction adds at its peak, for a working square of `side` px.

    The terms are fitted to measured peaks, and `test_memory` holds them to those.
    """
    working = 850 + 14 * frames  # per pixel, for the channel that is being reduced
    kept = 200 + 5 * frames  # of each channel before it
    if references:
        working += 350 + 7 * frames + 8 * references + 10 * min(references, 200)
        kept += 700
    ridges = min(600 * frames**2, 160 * 2**20)  # they are solved in batches of a limited size
    if spectral:  # all the channels at once, in bins of time
        working, kept = 500 + 10 * frames + 8 * references, 200 + 7 * min(frames, MOST_BINS)
        return side**2 * float(working + channels * kept) + 16 * 2**20
    return side**2 * float(working + (channels - 1) * kept) + ridges + 16 * 2**20


def _check_size(
    shape: tuple[int, ...], half: int, n_references: int, spectral: bool, resolution: float
) -> None:
    n_channels, side = shape[0] if len(shape) == 4 else 1, 2 * half + 1
    maps = 100 * (side / resolution) ** 2 + 30 * np.prod(shape[-2:], dtype=float)
    needed = memory_needed(n_channels, shape[-3], n_references, side, spectral)
    check_memory(needed + maps, f"A cube of shape {shape}")


def _check_pixels(channels: list[Channel], inner: float, outer: float) -> None:
    """Warn of blank frames, and of missing pixels unless they are only padding or a mask."""
    counted = [(c.cube, c.census) for c in channels] + [
        c.reference for c in channels if c.reference
    ]
    n_bad = sum(census.n_bad for _, census in counted)
    limits = inner, outer, channels[0].fwhm
    if all(only_padding(cube, *limits) for cube, census in counted if census.n_bad):
        n_bad = 0
    n_blank = sum(channel.census.n_blank for channel in channels)
    notes = [f"{n_bad} pixels are NaN, infinite or masked"] * (n_bad > 0)
    notes += [f"{n_blank} frame(s) are blank"] * (n_blank > 0)
    if notes:
        checks.warn(" and ".join(notes) + "; they carry no weight.")


def _check_star(channel: Channel, quick: QuickLook, fwhm_from_psf: bool) -> bool:
    """Warn if the star's place or its speckles' size is not as assumed. True if it holds still."""
    seen = quick.width.fwhm if quick.width and quick.width.sure else channel.fwhm
    agrees = agree(channel.fwhm, seen * (FIT_OVER_AIRY if fwhm_from_psf else 1))
    # The caller's FWHM is the unit of centring, unless it is the thing that is wrong.
    width = channel.fwhm if agrees else max(seen, checks.FWHM_RANGE[0])
    star = check_centering(quick, width)
    if star == "centred" and not agrees:
        warn_of_width(channel.fwhm, seen, fwhm_from_psf)
    if channel.reference is not None:
        check_reference_centering(_quick_look(*channel.reference), width)
    return star != "moving"


def check_job(
    cube: Any,
    angle_list: Any,
    cube_ref: Any,
    scale_list: Any,
    fwhm: Any,
    psf: Any,
    weights: Any,
    cube_sig: Any,
    transmission: Any,
    spectrum: Any,
    settings: Settings,
) -> Job:
    """Turn the data given to `construct_adi` into a `Job`, or say what is wrong with them."""
    cube = checks.as_cube(cube)
    check_axes(cube, angle_list)
    cubes = cube if cube.ndim == 4 else cube[None]
    angles = as_angles(angle_list, cubes.shape[1])
    references, scales = as_references(cube_ref, cube), as_scales(scale_list, cube)
    signals = _signals(cube_sig, cube)
    fluxes, sdi = as_spectrum(spectrum, cube), scales is not None and bool(np.ptp(scales) > 0)
    if references is None and not sdi and len(angles) < MIN_FRAMES:
        raise ValueError(
            f"cube must have at least {MIN_FRAMES} frames, got {len(angles)}. With reference "
            "frames as cube_ref, or channels and their scale_list, one is enough."
        )
    if joint := scales is not None or fluxes is not None:
        checks.check_choice("collapse_ifs", settings.collapse_ifs, COLLAPSES)
    frame_weights = _weights(weights, settings.collapse, len(angles))
    n_references = 0 if references is None else max(map(len, references))
    # The least that any FWHM would need, before a cube that cannot fit is read through.
    least = min(_outer_radius(cube.shape, 0, settings), largest_radius(cube.shape))
    _check_size(cube.shape, int(least), n_references, joint, settings.resolution)

    found = _censuses(cubes, references, frame_weights, angles, sdi)
    live = np.array(list(found))
    quick_looks = [_quick_look(cubes[i], found[i][0], angles) for i in found]
    fwhm = checks.as_pixels("fwhm", fwhm)
    if np.ndim(fwhm) == 0 and fwhm is not None and scales is not None and len(live) < len(cubes):
        # One value is the median channel's, whichever channels are dead.
        fwhm = as_fwhms(fwhm, 1)[0] * np.median(scales) / np.median(scales[live])
    fwhm = of_live(fwhm, live, len(cubes), 1)
    psf = of_live(psf if psf is None else checks.as_numbers("psf", psf), live, len(cubes), 3)
    given_scales = None if scales is None else scales[live]
    scales = None if given_scales is None else given_scales / given_scales.min()
    fwhms = channel_fwhms(fwhm, psf, quick_looks, scales)
    check_channel_axis(cube, quick_looks, float(np.median(fwhms)))
    if given_scales is not None:
        check_scales(given_scales, quick_looks, float(np.median(fwhms)))
    inner, outer = _radii(cube.shape, fwhms.max(), settings)
    curve = as_transmission(transmission, len(cubes), fwhms.mean(), outer)
    checks.check_number("resolution", settings.resolution, 0.05, max(fwhms.min() / 2, 2), "px")
    context = max(4 * fwhms.max(), settings.sector_size or CONTEXT * fwhms.min())
    half = working_half(cube.shape, outer, context)
    _check_size(cube.shape, half, n_references, joint, settings.resolution)
    channels = [
        Channel(cubes[i], *found[i], point_source, signals[i])
        for i, point_source in zip(found, chosen_psfs(psf, fwhms, quick_looks), strict=True)
    ]

    _check_pixels(channels, inner, outer)
    check_nyquist(fwhms, fitted=psf is not None)
    still = _check_star(
        channels[len(live) // 2], quick_looks[len(live) // 2], fwhm is None and psf is not None
    )
    # A star that moves changes the light in rings about the centre as a cloud would.
    measured = [(c.cube, still & (c.census.levels > 0), c.fwhm) for c in channels]
    if channels[0].reference is None and not (sdi and len(live) > 1):
        check_rotation(angles[quick_looks[0].order], fwhms.mean(), outer)
    collapsed = collapsed_range(settings.ifs_collapse_range, live, len(cubes))
    if fluxes is not None and not fluxes[live][collapsed].mean() > 0:
        raise ValueError(
            "spectrum has no flux in the channels that are combined, which are those with data "
            "within ifs_collapse_range. Widen that range, or give another spectrum."
        )
    star = np.ones(1)
    if len(live) > 1:
        images = speckle_images([(c.cube, c.census) for c in channels], half)
        star = star_spectrum(images, psf_spectrum(psf, fwhms), scales)
        if scales is not None:
            aligned = alignment(images, scales.max() / scales, fwhms[scales.argmax()])
            channels = [
                replace(c, zoom=z, centre=d) for c, z, d in zip(channels, *aligned, strict=True)
            ]
    return Job(
        settings=settings,
        channels=channels,
        alive=np.isin(np.arange(len(cubes)), live),
        shape=cube.shape[-2:],
        four_dimensional=cube.ndim == 4,
        angles=angles,
        weights=frame_weights,
        transparency=frame_gains(measured),
        scales=scales,
        spectrum=None if fluxes is None else fluxes[live],
        star_spectrum=star,
        collapsed=collapsed,
        transmission=None if curve is None else curve[[0, *(1 + live)]],
        radius_int=inner,
        radius_out=outer,
        half=half,
        dtype=np.float64 if cube.dtype.kind == "f" and cube.dtype.itemsize > 4 else np.float32,
    )


def only_padding(cube: np.ndarray, inner: float, outer: float, fwhm: float) -> bool:
    """Whether a cube (n, y, x) lacks no pixel between two radii, but for a far border."""
    distance = radii(cube.shape)
    area = (distance >= inner) & (distance <= outer)
    near = area & (distance < _FAR * fwhm)
    judged = np.zeros_like(area)
    for frame in cube:
        missing = np.ma.getmaskarray(frame) | ~np.isfinite(np.ma.getdata(frame))
        if not (missing & area & ~judged).any():
            continue
        patches = cv2.connectedComponents(np.pad(missing, 1, constant_values=True).view(np.uint8))[
            1
        ]
        border = patches[1:-1, 1:-1] == patches[0, 0]
        if (missing & (near | area & ~border)).any():
            return False
        judged |= border
    return True


def working_half(shape: tuple[int, ...], radius_out: float, margin: float) -> int:
    """Half the side of the square to work on: the reduced area, and context where there is some."""
    return int(np.ceil(max(radius_out, min(radius_out + margin, largest_radius(shape)))))
