"""A sequence from files: read, measured and centred."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from ..core import checks
from ..core.bad_pixels import static_frame
from ..core.centering import cut_out, find_star, room_about
from ..core.encircled_energy import encircled_energy
from ..core.geometry import central
from ..core.resources import check_memory
from ..core.sequence import ADISequence
from ..core.stamp import median_star
from ..core.words import runs
from ..files.angles import read_angles, read_scales
from ..files.arrays import Header, read_frames
from ..files.atomic import PathLike
from ..files.cards import header_fwhm, header_plate_scale, is_ours, iso_date, sequence_facts
from ..files.streams import split_name
from ..files.tables.columns import read_list
from ..files.transmission import own_transmission, read_transmission
from ..files.wavelengths import WAVELENGTHS, read_spectrum, read_wavelengths
from ..inputs.channels import as_scales
from ..inputs.fwhm import channel_fwhms, psf_fwhms, speckle_fwhm
from ..inputs.job import Job
from ..inputs.point_source import (
    as_psfs,
    psf_fluxes,
    scaled_star_flux,
    star_images,
    warn_of_idle_ratio,
)
from ..inputs.quick_look import QuickLook
from ..inputs.sequence import as_references

_SAME_PSF = 0.02  # of the peak: channels that differ by less give the same flux
_SAME_EXPOSURE = 1.1  # images on a spare axis whose peaks differ by less may be exposures
_SEEING = 1.5  # seeing changes a star's peak by less from one exposure to another


def _check_count(cube: PathLike, shape: tuple[int, ...], angles: PathLike, count: int) -> None:
    if count == shape[-3]:
        return
    advice = "They must match one for one."
    if 1 < count in shape:
        advice = (
            f"Its shape is {shape}, and its axes must be in the order (frames, y, x) or (channels, "
            "frames, y, x). Reorder them with np.moveaxis."
        )
    elif count == 1 and len(shape) == 3:
        advice += " If these are the channels of one exposure, give --wavelengths."
    elif split_name(cube)[0].is_dir() and count < shape[-3] and shape[-3] % count == 0:
        advice = (
            "The cubes in a folder are joined, and each frame needs its own angle. If each file "
            "holds the channels of one frame, stack them as (channels, frames, y, x)."
        )
    raise ValueError(f"{cube} has {shape[-3]} frames but {angles} has {count} angles. {advice}")


def _offset(angle_offset: Any) -> float:
    if hasattr(angle_offset, "unit"):
        if not angle_offset.unit.is_equivalent("deg"):
            raise ValueError(f"angle_offset must be an angle, got {angle_offset}.")
        angle_offset = angle_offset.to_value("deg")
    return checks.check_number("angle_offset", angle_offset, -360, 360, "degrees")


def _reference(path: PathLike, cube: np.ndarray, skip: list[PathLike]) -> tuple[np.ndarray, bool]:
    """The frames, and whether a survey has cut them about their stars already."""
    frames, header = read_frames(path, "reference", skip=skip)
    frames = checks.as_numbers("cube_ref", frames)
    if cube.ndim == 4 and frames.ndim == 3:  # one frame in each channel
        frames = frames[:, None]
    elif cube.ndim == 3 and frames.ndim == 4 and frames.shape[1] == 1:
        frames = frames[:, 0]
    if not (is_cut := is_ours(header) and header.get("CENTERED") is True):
        as_references(frames, cube)
    return frames, is_cut


def _on_detector(stack: np.ndarray, header: Header) -> np.ndarray:
    """Images that their header calls oversampled, as STPSF's does, binned about their peak."""
    factor = header.get("DET_SAMP", header.get("OVERSAMP"))
    # The binned layers of such a file keep the other's cards.
    binned = header.get("OVERSAMP") == 1 or str(header.get("EXTNAME")).startswith("DET_")
    if binned or not isinstance(factor, int) or factor < 2:
        return stack
    sums = factor**2 * ndimage.uniform_filter(np.nan_to_num(stack), factor, axes=(-2, -1))
    row, column = np.unravel_index(np.argmax(sums), sums.shape)[-2:]
    return np.asarray(sums[..., row % factor :: factor, column % factor :: factor])


def _peak_range(images: np.ndarray) -> float:
    """The factor by which the peaks of a stack's images differ, but for a few stray ones."""
    peaks = [ndimage.median_filter(image, 3).max() for image in np.nan_to_num(images)]
    low, high = np.quantile(peaks, [0.1, 0.9], method="nearest")
    return float(high / low) if low > 0 else np.inf


def _psf(path: PathLike, cube: np.ndarray, channel: int | None, skip: list[PathLike]) -> np.ndarray:
    """One image, or one for each channel of a 4-D cube: the median of the file's exposures."""
    stack, header = read_frames(path, "psf", skip=skip)
    check_memory(16.0 * stack.size, f"The PSF in {path}", "Crop it about the star.")
    stack = _on_detector(np.array(stack, float), header)
    if channel is not None:
        index = checks.check_count("psf_channel", channel, 0, len(stack) - 1)
        return median_star(stack[index]) if stack.ndim == 4 else stack[index]
    if stack.ndim == 3:
        if cube.ndim == 4 and len(stack) > 1:
            return stack
        if len(stack) > 1 and (factor := _peak_range(stack)) > _SEEING:
            checks.warn(
                f"The {len(stack)} images in {path} differ {factor:.1f} times in their peaks, and "
                "their median is taken. If they are channels, choose one with --psf-channel."
            )
        return median_star(stack)
    if cube.ndim == 4 and len(stack) != len(cube) == stack.shape[1]:
        stack = stack.swapaxes(0, 1)
    images = median_star(stack.swapaxes(0, 1))
    if cube.ndim == 4 and len(images) == len(cube):
        return images
    if stack.shape[1] == 1 and cube.ndim == 3 and _peak_range(images) < _SAME_EXPOSURE:
        return median_star(images)  # a stack with a spare axis, as for cubes
    sound = np.nan_to_num(images)
    if np.ptp(sound, axis=0).max() > _SAME_PSF * sound.max():
        raise ValueError(
            f"{path} has shape {stack.shape}, which is PSFs of {len(stack)} channels that differ, "
            f"and the cube has {len(cube) if cube.ndim == 4 else 1}. Choose one with "
            "--psf-channel, counted from 0."
        )
    return static_frame(images)


def _is_one_exposure(frames: np.ndarray, degrees: np.ndarray, wavelengths: PathLike | None) -> bool:
    """Whether a 3-D cube holds channels: it does not turn, and each image has a wavelength."""
    if wavelengths is None or frames.ndim != 3 or len(frames) == 1 or np.ptp(degrees):
        return False
    return len(read_list(wavelengths, WAVELENGTHS, len(frames)).values) == len(frames)


def _stated_fwhm(psf_widths: np.ndarray | None, header: Header) -> float | None:
    if psf_widths is not None:
        return float(psf_widths.mean())
    stated = header_fwhm(header)
    # Elsewhere the card may be the seeing, or in another unit.
    if stated is not None and not is_ours(header):
        checks.warn(
            f"Took fwhm = {stated:.2f} px from the cube's header. Give --fwhm or --psf if that is "
            "wrong."
        )
    return stated


def _square(
    cube: np.ndarray, center: Sequence[float] | str, fwhm: float
) -> tuple[float, float, int]:
    """The star's place, and half the side of the largest square about it."""
    if isinstance(center, str):
        checks.check_choice("center", center, ["auto"])
        image = static_frame(np.asarray(cube if cube.ndim == 3 else cube[0], np.float32))
        found = find_star(image, fwhm, spot_radius=min(image.shape) / 12, has_peak=False)
        if found is None:
            raise ValueError("No star was found in cube. Give its place with --center X Y.")
        checks.warn(
            f"Found the star at (x, y) = ({found[0]:.2f}, {found[1]:.2f}), from its halo's "
            "symmetry."
        )
        center = found
    x, y = checks.as_vector("center", center, 2, "axis")
    half = room_about(cube.shape, x, y)
    if half < 2 * fwhm:
        raise ValueError(
            f"center must be at least 2 FWHM inside the frame of {cube.shape[-1]} x "
            f"{cube.shape[-2]} px, got ({x:g}, {y:g})."
        )
    return x, y, half


def _cut(cube: np.ndarray, x: float, y: float, half: int) -> np.ndarray:
    count = np.prod(cube.shape[:-2], dtype=float)
    check_memory(8 * count * (2 * half + 1) ** 2, f"Centring a cube of shape {cube.shape}")
    frames = [cut_out(frame, x, y, half) for frame in cube.reshape(-1, *cube.shape[-2:])]
    return np.array(frames).reshape(*cube.shape[:-2], *frames[0].shape)


def _point_source(
    psf: np.ndarray, cube: np.ndarray, fwhm: float, measured: bool, microns: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's FWHM, whose mean is `fwhm` unless that was `measured`, and normalised PSF."""
    if cube.ndim == 3:
        return np.array([fwhm]), as_psfs(psf, np.array([fwhm]))[0]
    quick_looks = [QuickLook(frames, np.arange(len(frames))) for frames in cube]
    with checks.already_warned():  # only the widths' proportions are needed of an unsound PSF
        fwhms = channel_fwhms(None, psf, quick_looks, None if microns is None else 1 / microns)
    fwhms *= 1 if measured else fwhm / fwhms.mean()
    stamps = as_psfs(psf, fwhms, quick_looks)
    return fwhms, np.array([central(stamp, max(map(len, stamps)) // 2) for stamp in stamps])


def load_sequence(
    cube: PathLike,
    angles: PathLike,
    *,
    psf: PathLike | None = None,
    fwhm: float | None = None,
    center: Sequence[float] | str | None = None,
    star_flux: float | None = None,
    exposure_ratio: float = 1.0,
    plate_scale: float | None = None,
    extension: int | str | None = None,
    angle_column: int | str | None = None,
    decimal: str | None = None,
    name: str | None = None,
    cube_ref: PathLike | None = None,
    angle_offset: float | None = None,
    psf_channel: int | None = None,
    date: str | None = None,
    wavelengths: PathLike | None = None,
) -> ADISequence:
    """Read a sequence from files as people save them.

    Parameters
    ----------
    cube, extension
        As in `read_cube`.
    angles, angle_column, decimal
        As in `read_angles`.
    psf : str or path, optional
        An image of the unocculted star. A stack for a 3-D cube, or the exposures of (channels,
        exposures, y, x), are registered and their median is taken. One image for a 4-D cube is
        resized for each channel. Of STPSF's layers, that on the detector's pixels is taken.
    fwhm : float, optional
        Pixels. By default measured from a sound `psf`, else the header's ``FWHM``, else
        measured from the speckles.
    center : (x, y) or "auto", optional
        The star's pixel, from 0. The cube is cut to the largest square about it.
    star_flux : float, optional
        In an aperture one FWHM across. By default that of `psf`, unless it is normalised or is
        an optical model. For a 4-D cube, the mean over the channels.
    exposure_ratio : float
        A science frame's exposure over that of `psf` or `star_flux`.
    plate_scale : float, optional
        Arcseconds per pixel. By default the header's ``PLATESCL``.
    name : str, optional
        By default the header's ``OBJECT``, else the file's name.
    cube_ref : str or path, optional
        One or more frames of reference stars, shaped like the cube's. `center` cuts them alike.
    angle_offset : float, optional
        Degrees added to every angle so that north is up. Give 0 if the angles do that already.
    psf_channel : int, optional
        Which channel of `psf` to use, counted from 0 along its first axis.
    date : str, optional
        Of the observation, in ISO 8601 and UTC. By default the header's ``DATE-OBS``.
    wavelengths : str or path, optional
        A list or table with each channel's, in any format of `angles`. They are in microns, nm,
        angstroms or metres, as the file says or else as their size shows. With them and a single
        angle, a 3-D cube is one exposure, (channels, y, x).

    Returns
    -------
    ADISequence
        With the flux unit, coordinates, date and distortion that the cube's header gives. It has
        a `star_spectrum` if `psf` holds the star in each channel of a 4-D cube, and a
        `transmission` if `jwst_files` wrote one beside the cube.

    Notes
    -----
    Any path may name an array in its file, as in ``"night.h5[psf]"``.
    """
    offset = 0.0 if angle_offset is None else _offset(angle_offset)
    if date is not None and not (isinstance(date, str) and iso_date(date)):
        raise ValueError(f"date must be like 2013-02-01 or 2013-02-01T03:20:00, got {date!r}.")
    inputs = [path for path in (cube, angles, psf, cube_ref, wavelengths) if path is not None]
    frames, header = read_frames(cube, "cube", extension, inputs)
    # (n, 1, y, x) is n frames, unless a single angle shows that it is n channels.
    spare_axis = frames.ndim == 4 and frames.shape[1] == 1
    degrees = read_angles(
        angles, angle_column, decimal=decimal, n_frames=frames.shape[0 if spare_axis else -3]
    )
    if _is_one_exposure(frames, degrees, wavelengths):
        frames, degrees = frames[:, None], degrees[:1]
    if cube_ref is None and frames.shape[:-2] == (1,) and len(degrees) > 1:
        raise ValueError(
            f"{cube} must hold several frames, in 3 or 4 dimensions, but has one image. Check the "
            "order of the files, or give reference frames with --cube-ref."
        )
    frames = checks.as_cube(frames[:, 0] if spare_axis and len(degrees) > 1 else frames)
    _check_count(cube, frames.shape, angles, len(degrees))
    reference, is_cut = (None, True) if cube_ref is None else _reference(cube_ref, frames, inputs)
    n_channels = len(frames) if frames.ndim == 4 else 1
    microns = None if wavelengths is None else read_wavelengths(wavelengths, n_channels)
    if psf is None and psf_channel is not None:
        raise ValueError("psf_channel chooses a channel of psf, which was not given. Give --psf.")
    image = None if psf is None else _psf(psf, frames, psf_channel, inputs)
    blank = np.zeros(n_channels, bool)
    if image is not None and image.ndim == 3 and len(image) == n_channels:
        # A channel that is blank in both files borrows a PSF, which nothing uses.
        blank = np.array(
            [
                not any(np.nan_to_num(i).any() for i in pair)
                for pair in zip(image, frames, strict=True)
            ]
        )
        image[blank] = image[blank.argmin()]
    widths = psf_fwhms(image) if fwhm is None else None
    width = _stated_fwhm(widths, header) if fwhm is None else fwhm
    if width is not None:
        width = checks.check_number("fwhm", width, *checks.FWHM_RANGE, "px")
    if center is not None:
        with checks.already_warned():  # a first guess, since the star is not yet in the middle
            guess = width or speckle_fwhm(frames)
        square = _square(frames, center, guess)
        frames = _cut(frames, *square)
        reference = reference if reference is None or is_cut else _cut(reference, *square)
    width = width or speckle_fwhm(frames)
    ratio = checks.check_number("exposure_ratio", exposure_ratio, 1e-12)
    template, spectrum, errors, flux = (
        None,
        None,
        None,
        scaled_star_flux(star_flux, None, width, ratio),
    )
    if image is not None:
        fwhms, template = _point_source(image, frames, width, widths is not None, microns)
        width = width if widths is None else float(fwhms.mean())
        if image.ndim == frames.ndim - 1:  # one image says nothing of the star's spectrum
            # With the star's flux given, a PSF at any scale shows how the channels share it.
            with checks.already_warned() if flux else contextlib.nullcontext():
                spectrum = psf_fluxes(image, fwhms, ratio, None if flux else frames)
    if spectrum is not None:
        mean = float(spectrum[~blank].mean())
        flux = flux or mean
        spectrum = np.where(blank, np.nan, spectrum * flux / mean) if frames.ndim == 4 else None
    if spectrum is not None and image is not None:
        with checks.already_warned():
            errors = star_images(image, fwhms)[1]
    warn_of_idle_ratio(flux, ratio)
    facts = sequence_facts(header if date is None else header | {"DATE-OBS": date, "TIME-OBS": ""})
    facts["north_up"] |= angle_offset is not None
    star, curve = image if frames.ndim == 3 else None, own_transmission(cube, header)
    return ADISequence(
        cube=frames,
        angles=degrees + offset,
        fwhm=width,
        psf=template,
        star_flux=flux,
        plate_scale=checks.as_plate_scale(plate_scale) or header_plate_scale(header),
        name=name or str(header.get("OBJECT") or "").strip() or split_name(cube)[0].name,
        reference=reference,
        star_spectrum=spectrum,
        star_spectrum_error=errors,
        transmission=None if curve is None else read_transmission(curve, None),
        wavelengths=microns,
        encircled_energy=None if star is None else encircled_energy(star, width),
        **facts,
    )


def load_for_reduction(
    cube: PathLike,
    angles: PathLike,
    *,
    scale_list: PathLike | None,
    spectrum: PathLike | None,
    transmission: PathLike | None,
    **reading: Any,
) -> tuple[ADISequence, dict[str, Any]]:
    """`load_sequence`, and those arguments of `construct_adi` that describe the data."""
    sequence = load_sequence(cube, angles, **reading)
    data: dict[str, Any] = {
        "scale_list": None,
        "spectrum": None,
        "transmission": sequence.transmission,
    }
    data |= {"fwhm": sequence.fwhm, "psf": sequence.psf, "cube_ref": sequence.reference}
    if scale_list is not None:
        data["scale_list"] = read_scales(scale_list, len(sequence.cube))
    elif sequence.wavelengths is not None and sequence.cube.ndim == 4:
        data["scale_list"] = sequence.wavelengths.max() / sequence.wavelengths
    if sequence.star_spectrum is not None:
        # Each channel keeps the aperture of its star's flux, whichever others turn out to be dead.
        quick_looks = [QuickLook(frames, np.arange(len(frames))) for frames in sequence.cube]
        scales = as_scales(data["scale_list"], sequence.cube)
        data["fwhm"] = channel_fwhms(sequence.fwhm, sequence.psf, quick_looks, scales)
        # The PSF's fluxes are the spectrum that a planet is expected to have.
        star = sequence.star_spectrum
        data["psf"] = data["psf"] * np.nan_to_num(star, nan=np.nanmean(star))[:, None, None]
    if spectrum is not None:
        data["spectrum"] = read_spectrum(spectrum, sequence, data["scale_list"])
    if transmission is not None:
        data["transmission"] = read_transmission(transmission, sequence.plate_scale)
    return sequence, data


def with_matching_star(sequence: ADISequence, job: Job) -> ADISequence:
    """With the `star_flux` of the very channels over which the `job` averages a planet's flux."""
    combined = combined_channels(job)
    if sequence.star_flux is None or len(combined) == len(job.alive):
        return sequence
    if sequence.star_spectrum is None:
        checks.warn(
            f"Fluxes are means over channel(s) {runs(combined)} alone, so star_flux is taken to be "
            "the star's mean over those. Give a psf with the star in each channel if it is not."
        )
        return sequence
    return replace(sequence, star_flux=float(sequence.star_spectrum[combined].mean()))


def combined_channels(job: Job) -> np.ndarray:
    """The caller's channels that have data and lie within ``ifs_collapse_range``."""
    return np.flatnonzero(job.alive)[job.collapsed]
