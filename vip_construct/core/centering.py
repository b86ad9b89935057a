"""Finding the star, and putting it at the centre."""

from __future__ import annotations

import cv2
import numpy as np
from scipy import fft, ndimage

from .bad_pixels import fill_holes
from .geometry import pixel_grid
from .psf import fit_gaussian
from .rings import robust_sigma

# Square FWHM of the brightest light that count alike (test_most_simulated_stars_are_located).
_BRIGHTEST = 8
_SAMPLES = 2.2  # px per FWHM hold all the detail
_CORE = 0.9  # FWHM: a wider window mistakes a close binary (test_a_binary_is_not_off_centre)
_GLOW = 8  # FWHM: light that is smooth over such a square is background
HALO = 12  # FWHM: the radius of the light that shows where a star is
BARE_SYMMETRY = 0.9  # such a core needs no halo to confirm it (test_a_bare_star_on_a_sloping_sky)
HALO_SYMMETRY = 0.7  # the least that a star's halo has: NIRCam's lopsided one has 0.75


def _most_symmetric(
    pattern: np.ndarray, weights: np.ndarray, least_overlap: float
) -> tuple[float, float, float]:
    """The (x, y) about which `pattern` correlates best with itself turned by 180 degrees.

    This is the masked cross-correlation of Padfield (2012), whose value comes third. A centre is
    tried only if the weights overlap there by `least_overlap` of the most that they can.
    """
    shape = [fft.next_fast_len(2 * side, real=True) for side in pattern.shape]
    powers = np.array([weights, weights * pattern, weights * pattern**2], np.float32)
    one, first, second = fft.rfft2(powers, shape)
    pairs = np.array([one * one, one * first, one * second, first * first])
    overlap, total, squares, products = fft.irfft2(pairs, shape)
    tried = overlap > least_overlap * overlap.max()
    level = total**2 / np.where(tried, overlap, 1)
    tried &= squares - level > 1e-3 * squares.max()  # a flat patch matches itself anywhere
    match = np.divide(products - level, squares - level, out=np.zeros_like(level), where=tried)
    row, column = divmod(int(np.argmax(match)), shape[1])
    near = match[row - 1 : row + 2, column - 1 : column + 2]
    if near.shape != (3, 3) or not near.all():  # on the edge of what was tried, it is no peak
        return pattern.shape[1] // 2, pattern.shape[0] // 2, 0.0
    peak = (complex(column, row) + _summit(near)) / 2
    return peak.real, peak.imag, float(near[1, 1])


def _summit(near: np.ndarray) -> complex:
    """dx + i dy from the middle of a peak's 3 x 3 pixels to its top."""
    dx, dy = (
        (after - before) / (4 * best - 2 * (before + after) + 1e-12)
        for before, best, after in (near[1], near[:, 1])
    )
    return complex(dx, dy)


def _smoothed(image: np.ndarray, fwhm: float) -> tuple[np.ndarray, np.ndarray, int]:
    """Every `step`-th pixel without spikes and pixel noise, which were measured, and `step`."""
    known = np.isfinite(image) & (image != 0)  # a mask's or a padding's edge is not the star's
    filled = image if known.all() else fill_holes(np.where(known, image, np.nan))
    smooth = cv2.GaussianBlur(cv2.medianBlur(filled.astype(np.float32), 3), (0, 0), fwhm / 5)
    step = max(1, int(fwhm / _SAMPLES))
    return smooth[::step, ::step], known[::step, ::step], step


def _halo(image: np.ndarray, fwhm: float) -> tuple[np.ndarray, np.ndarray, int]:
    """As `_smoothed`, with the light ranked above the sky. It is all 0 if there is none."""
    smooth, known, step = _smoothed(image, fwhm)
    if not known.any():
        return np.zeros_like(smooth), known, step
    # Each pixel counts by the area that outshines it, so that no companion outweighs the halo.
    light = np.sort(smooth[known])
    noise = robust_sigma((image[::step, ::step] - smooth)[known])
    sky = light[len(light) // 4] + noise
    brighter = len(light) - np.searchsorted(light, np.maximum(smooth, sky))
    pattern = np.log(brighter + _BRIGHTEST * (fwhm / step) ** 2)
    return (pattern.max() - pattern).astype(np.float32) * (light[-1] >= sky + noise), known, step


def symmetry_center(image: np.ndarray, fwhm: float) -> tuple[float, float, float]:
    """The centre of symmetry of a star's halo, anywhere in an image. NaN and 0 carry no weight.

    Returns
    -------
    x, y : float
        Pixels.
    symmetry : float
        The correlation there: near 1 for a star's halo, near 0 for noise.
    """
    pattern, known, step = _halo(image, fwhm)
    if not pattern.any():
        return image.shape[1] // 2, image.shape[0] // 2, 0.0
    x, y, symmetry = _most_symmetric(pattern, known, 0.2)
    return step * x, step * y, symmetry


def frame_shifts(frames: np.ndarray, fwhm: float) -> np.ndarray:
    """dx + i dy of each frame's light from where it usually is; 0 if it is unlike the others'."""
    patterns, _, steps = zip(*(_halo(frame, fwhm) for frame in frames), strict=True)
    reach = max(min(patterns[0].shape) // 4, 1)
    middle, shifts = patterns[len(frames) // 2][reach:-reach, reach:-reach], {}
    for index, pattern in enumerate(patterns if middle.size else ()):
        match = np.pad(cv2.matchTemplate(pattern, middle, cv2.TM_CCOEFF_NORMED), 1, "reflect")
        row, column = divmod(int(np.argmax(match[1:-1, 1:-1])), match.shape[1] - 2)
        if (near := match[row : row + 3, column : column + 3])[1, 1] > HALO_SYMMETRY:
            shifts[index] = steps[0] * (complex(column, row) + _summit(near))
    found, places = np.zeros(len(frames), complex), np.array([*shifts.values()] or [0j])
    found[list(shifts)] = places - complex(np.median(places.real), np.median(places.imag))
    return found


def core_center(image: np.ndarray, fwhm: float, x: float, y: float) -> tuple[float, float, float]:
    """As `symmetry_center`, for the fine detail of a star's core or mask close to (x, y)."""
    half = int(3 * _CORE * fwhm)
    top, left = max(round(y) - half, 0), max(round(x) - half, 0)
    square = image[top : round(y) + half + 1, left : round(x) + half + 1]
    smooth, known, step = _smoothed(square, fwhm)
    light = np.sqrt((smooth - smooth.min()) / (np.ptp(smooth) or 1))
    detail = light - cv2.GaussianBlur(light, (0, 0), fwhm / 2 / step)
    rows, columns = pixel_grid(light.shape)
    distance = np.hypot(left + step * columns - x, top + step * rows - y)
    weights = known * np.exp(-0.5 * (distance / (_CORE * fwhm)) ** 2)
    x, y, symmetry = _most_symmetric(detail, weights, 0.45)  # out to 0.8 FWHM from (x, y)
    return left + step * x, top + step * y, symmetry


def brightest_patch(
    image: np.ndarray, fwhm: float, width: float, near: tuple[float, float] | None
) -> tuple[int, int]:
    """(row, column) of the most starlight in `width` px; of two alike, the one `near` (x, y)."""
    step = max(1, int(fwhm / 1.5))
    smooth = ndimage.uniform_filter(cv2.medianBlur(image.astype(np.float32), 3), step)
    coarse = ndimage.white_tophat(smooth[::step, ::step], int(_GLOW * fwhm / step))
    light = ndimage.gaussian_filter(coarse - np.median(coarse), width / step, mode="constant")
    rows, columns = np.nonzero(
        (light == ndimage.maximum_filter(light, 5)) & (light >= min(0.6 * light.max(), light.max()))
    )
    gaps = (
        -light[rows, columns]
        if near is None
        else np.hypot(step * columns - near[0], step * rows - near[1])
    )
    return step * int(rows[np.argmin(gaps)]), step * int(columns[np.argmin(gaps)])


def find_star(
    image: np.ndarray,
    fwhm: float,
    *,
    spot_radius: float = 0.0,
    has_peak: bool = True,
    near: tuple[float, float] | None = None,
) -> tuple[float, float] | None:
    """Locate a star to a fraction of a pixel.

    The centre of symmetry of its bare core, or else of its halo, comes first. If the star
    `has_peak` there, bare or seen through a Lyot spot, VIP fits that with a Gaussian.

    Parameters
    ----------
    image : ndarray, shape (y, x)
    fwhm, spot_radius : float
        Pixels.
    has_peak : bool
        False for a saturated core or a vortex coronagraph.
    near : (x, y), optional
        Chooses between stars of like brightness, such as a Wollaston prism's two images.

    Returns
    -------
    (x, y), or None if there is no star
    """
    image, width = fill_holes(image), max(2 * fwhm, 1.2 * spot_radius)
    row, column = brightest_patch(image, fwhm, width, near)
    half = int(max(HALO * fwhm, 3.5 * spot_radius))
    top, left = max(row - half, 0), max(column - half, 0)
    window = image[top : row + half + 1, left : column + half + 1].astype(np.float32)
    light, (rows, columns) = cv2.medianBlur(window, 3), pixel_grid(window.shape)

    def peak_near(x: float, y: float, reach: float) -> tuple[int, int]:
        close = np.where(np.hypot(columns - x, rows - y) <= reach, light, -np.inf)
        return divmod(int(np.argmax(close)), close.shape[1])[::-1]

    x, y, symmetry = core_center(window, fwhm, *peak_near(column - left, row - top, width / 2))
    if symmetry < BARE_SYMMETRY:
        x, y, symmetry = symmetry_center(window, fwhm)
    if symmetry < HALO_SYMMETRY:
        return None
    if has_peak:
        column, row = peak_near(x, y, max(0.4 * spot_radius, fwhm))
        fit = fit_gaussian(image, column + left, row + top, fwhm, 1.2 * fwhm)
        if fit is not None and np.hypot(fit[0] - column - left, fit[1] - row - top) < fwhm / 2:
            return fit[:2]
    return x + left, y + top


def cut_out(image: np.ndarray, x: float, y: float, half: int) -> np.ndarray:
    """The square of side ``2 * half + 1`` about (x, y), shifted by VIP; NaN outside."""
    from vip_hci.preproc import frame_shift

    row, column, reach = round(y), round(x), half + 4
    padded = np.pad(np.asarray(image, np.float32), reach, constant_values=np.nan)
    square = padded[row : row + 2 * reach + 1, column : column + 2 * reach + 1]
    if max(abs(y - row), abs(x - column)) > 1e-3:
        shifted = frame_shift(
            fill_holes(square),
            row - y,
            column - x,
            imlib="ndimage-interp",
            interpolation="biquintic",
        )
        square = np.where(np.isfinite(square), shifted, np.nan).astype(np.float32)
    return square[4:-4, 4:-4]


def room_about(shape: tuple[int, ...], x: float, y: float) -> int:
    """Half the side of the largest square about (x, y) that is inside the frame."""
    return min(round(x), round(y), shape[-1] - 1 - round(x), shape[-2] - 1 - round(y))
