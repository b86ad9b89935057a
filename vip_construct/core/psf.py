"""Point sources: their shape, their normalisation, and their track through a sequence."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import cv2
import numpy as np
from scipy import ndimage, special

from .geometry import central, radii, spline_weights
from .resources import thread_map

FWHM_IN_LAMBDA_OVER_D = 1.029


def aperture(fwhm: float) -> np.ndarray:
    """The share of each pixel inside a circle one FWHM across, on a small odd square.

    Sampled here because importing photutils would take longer than a reduction.
    """
    fine, size = 21, 2 * int(np.ceil(fwhm / 2)) + 1
    edge = np.clip(fine * fwhm / 2 + 0.5 - radii((size * fine, size * fine)), 0, 1)
    return edge.reshape(size, fine, size, fine).mean(axis=(1, 3))


def aperture_flux(stamp: np.ndarray, fwhm: float) -> float:
    """Flux in an aperture one FWHM across at the middle of `stamp`."""
    weights = aperture(fwhm)
    return float(np.sum(central(stamp, len(weights) // 2) * weights))


def airy(fwhm: float) -> np.ndarray:
    """An Airy pattern out to 3 FWHM, with flux 1 in an aperture one FWHM across."""
    size = 2 * int(np.ceil(3 * fwhm)) + 1
    phase = np.maximum(np.pi * FWHM_IN_LAMBDA_OVER_D * radii((size, size)) / fwhm, 1e-9)
    pattern = (special.j1(phase) / phase) ** 2
    return pattern / aperture_flux(pattern, fwhm)


def add_track(
    frames: Iterable[np.ndarray],
    angles: np.ndarray,
    psf: np.ndarray,
    radius: float,
    theta: float,
    flux: float,
) -> None:
    """Add an odd, square `psf` to each frame, in place, so that it derotates to (radius, theta).

    The convention is that of VIP's ``cube_inject_companions``: theta is in degrees from +x.
    """
    half = len(psf) // 2 + 1
    coefficients = ndimage.spline_filter(np.pad(flux * psf, 3))
    for frame, azimuth in zip(frames, np.deg2rad(theta - angles), strict=True):
        ny, nx = frame.shape
        y, x = ny // 2 + radius * np.sin(azimuth), nx // 2 + radius * np.cos(azimuth)
        row, column = round(y), round(x)
        top, bottom = max(row - half, 0), min(row + half + 1, ny)
        left, right = max(column - half, 0), min(column + half + 1, nx)
        if top < bottom and left < right:
            taps = (spline_weights(np.arange(-2, 3) + shift) for shift in (x - column, y - row))
            stamp = cv2.sepFilter2D(coefficients, -1, *taps)[
                top - row + half + 2 :, left - column + half + 2 :
            ]
            frame[top:bottom, left:right] += stamp[: bottom - top, : right - left]


def source_cube(
    shape: tuple[int, ...],
    angles: np.ndarray,
    psf: np.ndarray,
    sources: Iterable[tuple[float, float, float]],
) -> np.ndarray:
    """Frames that hold only `sources`, each (radius px, theta deg, flux) once derotated."""
    cube = np.zeros((len(angles), *shape[-2:]), np.float32)
    for source in sources:
        add_track(cube, angles, psf, *source)
    return cube


def gaussian(fwhm: float) -> np.ndarray:
    """A Gaussian out to 2 FWHM, with flux 1 in an aperture one FWHM across."""
    size = 2 * int(np.ceil(2 * fwhm)) + 1
    pattern = 0.5 ** ((2 * radii((size, size)) / fwhm) ** 2)
    return pattern / aperture_flux(pattern, fwhm)


def refine_peak(image: np.ndarray, row: int, column: int) -> tuple[float, float, float]:
    """(x, y, height) of the cubic spline's maximum within a pixel of ``image[row, column]``."""
    patch = np.pad(image[max(row - 4, 0) : row + 5, max(column - 4, 0) : column + 5], 1, "edge")
    coefficients = ndimage.spline_filter(patch, output=float)
    corner = np.array([max(row - 4, 0), max(column - 4, 0)]) - 1
    best = np.array([row, column], float) - corner
    for step in (0.5, 0.2, 0.05):
        trial = best[:, None, None] + step * np.mgrid[-1:2, -1:2]
        near = ndimage.map_coordinates(coefficients, trial, prefilter=False, mode="nearest")
        for axis, (before, here, after) in enumerate((near[:, 1], near[1])):
            if before + after < 2 * here:
                best[axis] += np.clip(
                    step * (after - before) / (4 * here - 2 * (before + after)), -0.5, 0.5
                )
    height = ndimage.map_coordinates(coefficients, best[:, None], prefilter=False, mode="nearest")
    y, x = best + corner
    return float(x), float(y), float(height[0])


def locate(stamp: np.ndarray, fwhm: float) -> tuple[float, float]:
    """(x, y) of the one source in `stamp`."""
    smooth = ndimage.gaussian_filter(stamp, fwhm / 4, mode="constant")
    row, column = np.unravel_index(np.argmax(smooth), smooth.shape)
    return refine_peak(smooth, int(row), int(column))[:2]


def centered(stamp: np.ndarray, fwhm: float) -> tuple[np.ndarray, float]:
    """`stamp` as an odd square about its source, and the flux in an aperture one FWHM across.

    One that is centred to a quarter of a pixel is not moved, so that positions agree with
    those of planets that the caller injects with it.
    """
    x, y = locate(stamp, fwhm)
    shift = np.array([stamp.shape[0] // 2 - y, stamp.shape[1] // 2 - x])
    if np.abs(shift).max() > 0.25:
        stamp = ndimage.shift(stamp, shift, mode="grid-constant")
    stamp = central(stamp, min((min(stamp.shape) - 1) // 2, int(np.ceil(8 * fwhm))))
    flux = aperture_flux(stamp, fwhm)
    if not flux > 0:
        raise ValueError("psf must show one bright source, but its core has no positive flux.")
    return stamp, flux


def normalized(stamp: np.ndarray, fwhm: float) -> np.ndarray:
    """The `centered` stamp with a flux of 1."""
    stamp, flux = centered(stamp, fwhm)
    return stamp / flux


def fit_gaussian(
    image: np.ndarray, x: float, y: float, fwhm: float, reach: float
) -> tuple[float, float, float] | None:
    """(x, y, FWHM) of a Gaussian that VIP fits within `reach` px of (x, y); None if none fits."""
    from vip_hci.var import fit_2dgaussian

    half, row, column = int(np.ceil(reach)), round(y), round(x)
    stamp = np.pad(image.astype(float), half, "edge")[row:, column:][: 2 * half + 1, : 2 * half + 1]
    stamp = stamp - np.median(stamp[radii(stamp.shape) > half - 0.5])
    if not stamp.max() > 0:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a poor fit is judged below
        fit = fit_2dgaussian(
            stamp / stamp.max(), fwhmx=fwhm, fwhmy=fwhm, full_output=True, debug=False
        ).iloc[0]
    dx, dy, widths = fit.centroid_x - half, fit.centroid_y - half, np.abs([fit.fwhm_x, fit.fwhm_y])
    if not (
        fit.amplitude > 0
        and np.hypot(dx, dy) < half
        and widths.min() > 1
        and widths.max() < 2 * half
    ):
        return None
    return float(column + dx), float(row + dy), float(widths.mean())


def blurred(image: np.ndarray, width: float) -> np.ndarray:
    """`image` under a Gaussian whose FWHM is `width` px."""
    return cv2.GaussianBlur(image.astype(np.float32, copy=False), (0, 0), width / 2.355)


def convolved(cube: np.ndarray, kernel: np.ndarray, nproc: int = 1) -> np.ndarray:
    """Squares (n, side, side) under an odd, square kernel, with zeros beyond their edges."""
    side, images, reach = cube.shape[-1], np.empty_like(cube), len(kernel) // 2
    size = cv2.getOptimalDFTSize(max(side, reach + 1) + reach)
    wrapped = np.fft.ifftshift(central(kernel, size // 2)[:size, :size])
    transfer = cv2.dft((wrapped / size**2).astype(cube.dtype))

    def convolve(index: int) -> None:
        padded = cv2.copyMakeBorder(cube[index], 0, size - side, 0, size - side, 0)
        cv2.mulSpectrums(cv2.dft(padded, padded, nonzeroRows=side), transfer, 0, padded)
        images[index] = cv2.idft(padded, padded, nonzeroRows=side)[:side, :side]

    thread_map(convolve, range(len(cube)), nproc)
    return images
