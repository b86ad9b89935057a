"""The PSF that is assumed (the caller's, the star's own image or a model), and its flux."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import cv2
import numpy as np

from ..core.bad_pixels import fill_holes, median_frame, static_frame
from ..core.checks import as_float32, as_numbers, check_number, warn
from ..core.geometry import central, largest_radius, offsets, radii
from ..core.psf import airy, aperture_flux, centered, fit_gaussian, gaussian, locate, normalized
from ..core.rings import circles, robust_sigma, sample
from ..core.stamp import Core, core_of, fitted_fwhm, repaired
from ..core.words import runs
from .channels import check_order
from .quick_look import QuickLook

_PSF_DISAGREES = 1.3  # the ways to measure one PSF's FWHM differ by up to a fifth
_PSF_REACH = 4.0  # FWHM
_BARE_HALO = 0.2  # of the peak, beyond 1.5 FWHM. Behind a mask the halo rivals the core
_FAR_HALO = 0.025  # likewise at `_PSF_REACH`: under 0.01 for a bare star, 0.05 for NIRCam's leak
_SAME_WIDTH = 0.15  # a core that is further from `fwhm` is saturated, or is not the star
_SHARPEST = 1.15  # aberrations and jitter widen a core by up to this
_SAME_SHAPE = 0.01  # of the peak: the images of wavelengths 2% apart differ by more
_LEAST_MODEL = 1e-3  # of the star's light: no coronagraph's optics pass less
_OUTSHONE = 2  # times a PSF's peak: seeing makes no star so much brighter in a science frame
_NOISY = 0.02  # of the peak, in each pixel: such noise in a PSF costs a planet a tenth of its flux
# Relative errors of a star's flux: one that is worth a warning, and one too large to divide by.
_UNCERTAIN, LOST = 0.03, 0.2


@dataclass(frozen=True, eq=False)
class PSF:
    """A point source on an odd square, with flux 1 in an aperture `fwhm` px across."""

    image: np.ndarray
    fwhm: float
    origin: Literal["given", "star", "airy"]
    sharpness: float = 1.0  # of the speckles over that of a guessed `image`; at least 1


def distinct_images(psf: np.ndarray) -> np.ndarray:
    """A PSF's images (k, y, x), with NaN where masked. Copies of one, at any scale, are one."""
    images = np.ma.filled(psf.astype(float), np.nan).reshape(-1, *psf.shape[-2:])
    shapes = np.where(np.isfinite(images), images, 0)
    shapes /= np.abs(shapes).max(axis=(1, 2), keepdims=True) + 1e-300
    return images[:1] if np.ptp(shapes, axis=0).max() < _SAME_SHAPE else images


def _check_cores(cores: list[Core], width: float, fwhm: float) -> None:
    """Give one warning if these are not the cores of a point source with this FWHM."""
    if any(core.flat and not core.hollow for core in cores):
        problem = "has a flat top, as if it were saturated or coronagraphic"
    elif 2 * sum(not core.is_point for core in cores) >= len(cores):
        problem = "is not one peak: it looks coronagraphic, saturated, double or noisy"
    elif not 1 / _PSF_DISAGREES < width / fwhm < _PSF_DISAGREES:
        problem = (
            f"is {width:.1f} px wide where fwhm is {fwhm:.1f} px: either fwhm is wrong, or psf has "
            "another sampling or is coronagraphic"
        )
    else:
        return
    warn(
        f"psf {problem}. Fluxes will be wrong. Give an unsaturated, unocculted star on the cube's "
        "pixels, or leave psf out."
    )


def _zoomed(image: np.ndarray, factor: float, about: complex = 0) -> np.ndarray:
    """A PSF as it is at `factor` times the wavelength. `about` is its star, from the middle."""
    dy, dx = offsets(image.shape)
    return sample(image, about + (dx + 1j * dy - about) / factor, mode="grid-constant")


def _resized(psf: np.ndarray, fwhm: float, new_fwhm: float) -> np.ndarray:
    """A centred PSF as it is at another wavelength, and normalised there."""
    resized = _zoomed(psf, new_fwhm / fwhm)
    return resized / aperture_flux(resized, new_fwhm)


def star_images(stamps: np.ndarray, fwhms: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """Each channel's `repaired` image of the star, and its flux's relative error if it is noisy.

    A channel that is far noisier than the best, as in a water band, gets the nearest sound one's
    shape, fitted to its pixels. The others' errors are 0.
    """
    images, errors = [repaired(stamp) for stamp in stamps], np.zeros(len(stamps))
    noise = np.array([robust_sigma(np.diff(image, 2)) / np.sqrt(6) for image in images])
    grain = noise / np.maximum([np.abs(image).max() for image in images], 1e-300)
    is_shown = np.array([image.any() for image in images])
    noisy = grain > max(_NOISY, 2 * grain.min(where=is_shown, initial=np.inf))
    sound = np.flatnonzero(is_shown & ~noisy)
    for index in np.flatnonzero(noisy):
        near, (ny, nx) = sound[np.abs(sound - index).argmin()], images[index].shape
        star = complex(*locate(images[near], fwhms[near])) - complex(nx // 2, ny // 2)
        shape = _zoomed(images[near], fwhms[index] / fwhms[near], star)
        detail = shape - shape.mean()  # so that a pedestal does not count
        height = np.sum(detail * images[index]) / np.sum(detail**2)
        error = noise[index] / np.linalg.norm(detail)
        images[index], errors[index] = max(height, error) * shape, error / max(height, error)
    if errors.max() > _UNCERTAIN:
        warn(
            f"In channel(s) {runs(np.flatnonzero(errors > _UNCERTAIN))}, counted from 0, psf is "
            "noisy, so the nearest sound channel's shape is fitted to it. The star's flux there is "
            f"uncertain by up to {errors.max():.0%}."
        )
    return images, errors


def as_psfs(psf: Any, fwhms: np.ndarray, quick_looks: Sequence[QuickLook] = ()) -> list[np.ndarray]:
    """One repaired, normalised PSF per channel; Airy patterns when `psf` is None.

    One image is that of the channel with its own width, and is resized for the others.
    """
    if psf is None:
        return [airy(fwhm) for fwhm in fwhms]
    stamps = as_numbers("psf", psf)
    if stamps.ndim != 2 and (stamps.ndim != 3 or len(stamps) != len(fwhms)):
        raise ValueError(
            f"psf must be one image, or one for each of {len(fwhms)} channel(s), got shape "
            f"{stamps.shape}. Average a stack of PSF frames first."
        )
    if min(stamps.shape[-2:]) < 2 * fwhms.max():
        raise ValueError(
            f"psf must be at least 2 FWHM ({2 * fwhms.max():.0f} px) wide, got shape "
            f"{stamps.shape}."
        )
    images = star_images(distinct_images(stamps), fwhms)[0]
    found = [(image, core) for image in images if (core := core_of(image))]
    widths = np.array([fitted_fwhm(*pair) for pair in found])
    width = float(np.median(widths if found else fwhms))
    if len(images) == 1:
        fwhm = float(np.clip(width, fwhms.min(), fwhms.max()))
        one = normalized(images[0], fwhm)
        psfs = [one if new == fwhm else _resized(one, fwhm, new) for new in fwhms]
    else:
        fwhm = float(np.median(fwhms))
        psfs = [normalized(*pair) for pair in zip(images, fwhms, strict=True)]
    if found and len(quick_looks) > 1:
        check_order({"psf": widths, "fwhm": fwhms}, quick_looks, fwhm)
    if found:
        _check_cores([core for _, core in found], width, fwhm)
    return psfs


def own_psf(frame: np.ndarray, fwhm: float) -> np.ndarray | None:
    """The star's own image as a round, normalised PSF, if it is neither masked nor saturated."""
    half = min(int(np.ceil(_PSF_REACH * fwhm)), largest_radius(frame.shape))
    frame = fill_holes(frame)
    image = central(frame, half)
    distance = radii(image.shape)
    rim, dark = np.median(image[distance > half - 1]), np.quantile(frame[::3, ::3], 0.05)
    image = image - rim
    core = core_of(image, fwhm / 2)
    if (
        core is None
        or not core.is_point
        or core.halo > _BARE_HALO
        or rim - dark > _FAR_HALO * core.height
        or abs(core.fwhm / fwhm - 1) > _SAME_WIDTH
    ):
        return None
    # Medians round each ring, so that no companion is taken for part of the star.
    steps = np.arange(0, half + 0.2, 0.25)
    rings = sample(image, complex(core.x - half, core.y - half) + circles(steps, 24))
    profile = np.median(rings, axis=1)
    psf = np.interp(distance, steps, profile) * np.clip((half - distance) / fwhm, 0, 1)
    return np.asarray(psf / aperture_flux(psf, fwhm))


def chosen_psfs(psf: Any, fwhms: np.ndarray, quick_looks: Sequence[QuickLook]) -> list[PSF]:
    """Each channel's PSF: the caller's, or else the star's own image, or else an Airy pattern."""
    chosen = []
    images = as_psfs(psf, fwhms, quick_looks)
    for image, fwhm, quick in zip(images, fwhms.tolist(), quick_looks, strict=True):
        if psf is not None:
            chosen.append(PSF(image, fwhm, "given"))
        elif (star := own_psf(quick.image, fwhm)) is not None:
            chosen.append(PSF(star, fwhm, "star"))
        else:
            seen = quick.width.fwhm if quick.width and quick.width.sure else fwhm
            chosen.append(PSF(image, fwhm, "airy", float(np.clip(fwhm / seen, 1, _SHARPEST))))
    return chosen


def star_template(cube: np.ndarray, fwhm: float) -> np.ndarray:
    """The paper's template: a Gaussian fitted to the star seen through the coronagraph's mask.

    Parameters
    ----------
    cube : ndarray, shape (frames, y, x)
    fwhm : float
        In pixels: the first guess, and the aperture in which the template has flux 1.

    Returns
    -------
    ndarray, shape (k, k)
    """
    half = int(3 * fwhm)
    image = fill_holes(static_frame(central(np.asarray(cube, np.float32), half)))
    fit = fit_gaussian(image, half, half, fwhm, 1.2 * fwhm)
    if (
        fit is None
        or np.hypot(fit[0] - half, fit[1] - half) > fwhm / 3
        or not 0.6 < fit[2] / fwhm < 1.5
    ):
        raise ValueError(
            "No star shows through the mask at the centre of cube, so psf must be given."
        )
    template = gaussian(fit[2])
    return template / aperture_flux(template, fwhm)


def _brightest(cube: np.ndarray) -> float:
    """The peak of the starlight in a cube's frames, above their background."""
    frames = np.moveaxis(cube, -3, 0)
    ends = as_float32(frames[[0, len(frames) // 2, -1]])
    images = np.nan_to_num(median_frame(ends), posinf=0, neginf=0).reshape(-1, *cube.shape[-2:])
    return float(np.median([cv2.medianBlur(i, 3).max() - np.median(i) for i in images]))


def psf_fluxes(psf: Any, fwhms: Any, ratio: float, cube: np.ndarray | None) -> np.ndarray | None:
    """The star's flux in a science frame of each channel; None if `psf` does not hold it."""
    given = as_numbers("psf", psf).reshape(-1, *np.shape(psf)[-2:])
    stars = star_images(given, fwhms)[0]
    fluxes = np.array([centered(*pair)[1] for pair in zip(stars, fwhms, strict=True)])
    images = np.nan_to_num(np.ma.filled(given, 0))
    total, peak = np.median(images.sum(axis=(1, 2))), np.median([star.max() for star in stars])
    # VIP normalises the flux in an aperture. Models of a PSF have a sum or a peak of 1.
    if 0.9 < np.median(fluxes) < 1.1 or 0.9 < total < 1.001 or abs(images.max() - 1) < 1e-3:
        return None
    if cube is not None and (light := _brightest(cube)) > _OUTSHONE * ratio * peak:
        if peak > 1:  # a fainter one is plainly a shape, and no counts
            warn(
                f"cube is {light / ratio / peak:.3g} times as bright as psf at their peaks, so psf "
                "was rescaled or had a shorter exposure, and is not taken for the star's flux. "
                "Give exposure_ratio (--exposure-ratio) or star_flux (--star-flux)."
            )
        return None
    # A Lyot stop or a mask leaves a model less. With an exposure ratio, it is a real star.
    if _LEAST_MODEL < total < 1 and ratio == 1:
        warn(
            f"psf sums to {total:.2g}, as an optical model does, so it is not taken for the "
            f"star's flux. If it is the star, give star_flux (--star-flux) {fluxes.mean():.4g}."
        )
        return None
    return ratio * fluxes


def scaled_star_flux(
    star_flux: Any, psf: Any, fwhm: Any, exposure_ratio: float, cube: np.ndarray | None = None
) -> float | None:
    """The star's flux in a science frame: as given, or that of a `psf` that holds it."""
    ratio = check_number("exposure_ratio", exposure_ratio, 1e-12)
    if star_flux is not None:
        return ratio * check_number("star_flux", star_flux, 1e-300)
    fluxes = None if psf is None else psf_fluxes(psf, np.atleast_1d(fwhm), ratio, cube)
    return None if fluxes is None else float(fluxes.mean())


def warn_of_idle_ratio(star_flux: float | None, exposure_ratio: float) -> None:
    """Given the `scaled_star_flux`, which is all that the ratio acts on."""
    if star_flux is None and exposure_ratio != 1:
        warn(
            "exposure_ratio is ignored, since the star's flux is unknown. Give star_flux "
            "(--star-flux), or a PSF that is not normalised."
        )
