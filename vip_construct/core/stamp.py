"""An image of one point source, as people have it: what to repair, and what its core shows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from scipy import ndimage

from .bad_pixels import SHARPNESS, fill_holes, hot_pixels, median_frame, nearby_light, spike_limit
from .geometry import pixel_grid, radii
from .rings import robust_sigma

_RESOLVED = 2.8  # px: in a narrower core, a pixel cannot be told from its neighbours
_FLAT_TOP = 0.38  # of the half-height area is above 90%: 0.16 if sound, 0.44 if cut at 70%
_HALO_WIDENS = 1.15  # the most: beta Pic's first ring widens VIP's fit by a tenth
_IN_PLACE = 0.05  # FWHM: an exposure that is so far off costs the star under 1% of its flux
_MOST_EXPOSURES = 30  # of a star; more would only take time
_RIVAL = 0.4  # of the peak: the first ring of the most obstructed pupil stays far below


@dataclass(frozen=True)
class Core:
    """The brightest peak of an image whose background is zero."""

    x: float
    y: float
    height: float
    fwhm: float  # of the peak alone, as the speckles have it
    flat: bool  # as when the detector saturates
    hollow: bool  # as behind a vortex
    rival: float  # the brightest light over 1.5 FWHM away, as a share of the height
    halo: float  # likewise, of the light that has its like on the opposite side
    skirt: float  # likewise, the median light one FWHM away

    @property
    def is_point(self) -> bool:
        """Whether it looks like one unsaturated star with no coronagraph."""
        return not (self.flat or self.hollow or self.rival > _RIVAL)


def _patch_about(mask: np.ndarray, peak: tuple[Any, ...]) -> np.ndarray:
    labels = cv2.connectedComponents(mask.astype(np.uint8))[1]
    return np.asarray(labels == labels[peak])


def _gaussian_width(
    values: np.ndarray, distance: np.ndarray, guess: float, reach: float, pedestal: bool
) -> float:
    """The FWHM of the Gaussian that best fits the pixels within `reach` times the `guess`."""
    share = np.clip(max(reach * guess, 2) + 0.5 - distance, 0, 1)
    # Pixels at much the same distance are fitted as one.
    used = share > 0
    rings = (distance[used] * 20 / guess).astype(int)
    sums = [np.bincount(rings, share[used] * v) for v in (1, values[used], distance[used] ** 2)]
    weights, light, squares = (each[sums[0] > 0] for each in sums)
    trials = guess * np.geomspace(0.5, 2, 41)
    shapes = np.exp(np.outer(-4 * np.log(2) / trials**2, squares / weights))
    if pedestal:
        shapes -= (shapes @ weights / weights.sum())[:, None]
    match = shapes @ light / np.sqrt(shapes**2 @ weights + 1e-300)
    best = int(np.clip(np.argmax(match), 1, len(trials) - 2))
    before, here, after = match[best - 1 : best + 2]
    offset = np.clip((after - before) / (abs(4 * here - 2 * (before + after)) + 1e-300), -1, 1)
    return float(trials[best] * (trials[1] / trials[0]) ** offset)


def fitted_fwhm(image: np.ndarray, core: Core) -> float:
    """The FWHM of VIP's Gaussian fit to a PSF, unless a halo takes that far beyond the core's."""
    rows, columns = pixel_grid(image.shape)
    pixels, own = (image / core.height, np.hypot(columns - core.x, rows - core.y)), core.fwhm
    for _ in range(3):  # each pass leaves more of the halo to the pedestal
        before, own = own, _gaussian_width(*pixels, own, 1, pedestal=True)
        if own > before:
            break
    return min(_gaussian_width(*pixels, core.fwhm, 3, pedestal=False), _HALO_WIDENS * own)


def core_of(image: np.ndarray, within: float = np.inf) -> Core | None:
    """Measure a finite image's peak, `within` px of its centre. None if there is no such peak."""
    sought = image if np.isinf(within) else np.where(radii(image.shape) <= within, image, -np.inf)
    peak = np.unravel_index(np.argmax(sought), image.shape)
    if not image[peak] > 0:
        return None
    rows, columns = np.nonzero(_patch_about(image >= image[peak] / 2, peak))
    top, left = max(rows.min() - 4, 0), max(columns.min() - 4, 0)
    near = image[top : rows.max() + 5, left : columns.max() + 5] / image[peak]
    zoom = max(1, 90 // max(near.shape))  # so that areas hold hundreds of samples
    fine = cv2.resize(near, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_LANCZOS4)
    around = tuple(
        slice(max(at - start - 1, 0) * zoom, (at - start + 2) * zoom)
        for at, start in zip(peak, (top, left), strict=True)
    )
    best = np.unravel_index(np.argmax(fine[around]), fine[around].shape)
    summit = tuple(at + window.start for at, window in zip(best, around, strict=True))
    patch = _patch_about(fine >= fine[summit] / 2, summit)
    row, column = (along.mean() for along in np.nonzero(patch))
    x, y = left + (column + 0.5) / zoom - 0.5, top + (row + 0.5) / zoom - 0.5
    fwhm, height = 2 * np.sqrt(patch.sum() / np.pi) / zoom, image[peak] * fine[summit]
    rows, columns = pixel_grid(image.shape)
    distance = np.hypot(columns - x, rows - y)
    far = distance >= 1.5 * fwhm
    # The half-height width takes the halo for core, and the fit takes the core's wings for halo.
    fwhm = (fwhm + _gaussian_width(image / height, distance, fwhm, 1.5, pedestal=True)) / 2
    skirt = image[np.abs(distance - fwhm) < max(0.1 * fwhm, 0.5)]
    opposite = image[
        np.clip(round(2 * y) - rows, 0, rows.max()),
        np.clip(round(2 * x) - columns, 0, columns.max()),
    ]
    # Interpolation rings at a plateau's edge, so the plateau's level is the brightest pixel's.
    level = 1.0 if np.sum(near > 0.97) > 4 else fine[summit]
    return Core(
        x=float(x),
        y=float(y),
        height=float(height),
        fwhm=float(fwhm),
        flat=bool(np.sum(fine[patch] > 0.9 * level) > _FLAT_TOP * patch.sum()),
        hollow=bool(fine[round(row), round(column)] < 0.7 * fine[summit]),
        rival=float(image.max(where=far, initial=0) / height),
        skirt=float(np.median(skirt) / height) if skirt.size else 1.0,
        halo=float(np.minimum(image, opposite).max(where=far, initial=0) / height),
    )


def _rim(image: np.ndarray) -> np.ndarray:
    return np.concatenate([image[0], image[-1], image[1:-1, 0], image[1:-1, -1]])


def rim_level(image: np.ndarray) -> float:
    """The median of an image's outermost pixels."""
    return float(np.median(_rim(image)))


def without_spikes(image: np.ndarray) -> np.ndarray:
    """A finite image with its hot and dead pixels interpolated. No other pixel is changed."""
    level, unit = rim_level(image), float(np.ptp(image))
    if not unit > 0:
        return image
    light = ((image - level) / unit).astype(np.float32)
    smooth = cv2.medianBlur(light, 3)
    # Rings of a coarsely sampled PSF are as sharp as spikes, but under 5% of the core.
    rings = 0.05 * smooth.max()
    bad = hot_pixels(light, SHARPNESS * nearby_light(smooth) + rings)
    noise = robust_sigma(light - smooth)
    peak = np.unravel_index(np.argmax(smooth), smooth.shape)
    bad[tuple(slice(max(at - 1, 0), at + 2) for at in peak)] = False  # the core is judged below
    light[bad] = smooth[bad]
    height = smooth[peak]
    fwhm = 2 * np.sqrt(_patch_about(smooth > height / 2, peak).sum() / np.pi)
    if height > 0 and fwhm > _RESOLVED:
        # On the core itself, cubic interpolation from a pixel's row and column misses a Gaussian
        # by 0.5 / sigma**4 of its peak. The median has widened it by up to 15%.
        taps = np.array([-1, 4, 0, 4, -1]) / 12
        limit = spike_limit(noise, smooth, 0.15 + (2.355 * 1.15 / fwhm) ** 4) + rings
        for _ in range(8):  # the worst first, since it spoils its neighbours' predictions
            expected = ndimage.correlate1d(light, taps, 0) + ndimage.correlate1d(light, taps, 1)
            miss = np.abs(light - expected)
            worst = np.unravel_index(np.argmax(miss * (miss > limit)), light.shape)
            if miss[worst] <= limit[worst]:
                break
            light[worst], bad[worst] = expected[worst], True
    return np.where(bad, level + unit * light.astype(float), image)


def repaired(psf: np.ndarray) -> np.ndarray:
    """An image of a point source without holes, hot pixels or a pedestal, in its own units."""
    image = without_spikes(fill_holes(np.ma.filled(psf.astype(float), np.nan)))
    level = rim_level(image)
    if (core := core_of(image - level)) is None:
        return image
    # A star's own wings fall as the cube of the distance, onto a halo of 1% or less.
    wings = 0.01 + 0.25 * (core.fwhm / (0.55 * min(image.shape))) ** 3
    return image if -0.002 < level / core.height < wings else image - level


def median_star(exposures: np.ndarray) -> np.ndarray:
    """The median of a star's exposures (n, y, x) or (n, channels, y, x), registered on its core.

    It lies where the most central of them does. One that shows no lone peak is not moved.
    """
    chosen = np.unique(np.linspace(0, len(exposures) - 1, _MOST_EXPOSURES).astype(int))
    stack = np.array(exposures[chosen], float).reshape(len(chosen), -1, *exposures.shape[-2:])
    cores = {}
    for index, channels in enumerate(stack if len(stack) > 1 else ()):
        core = core_of(repaired(np.sum([fill_holes(image) for image in channels], axis=0)))
        if core and core.rival < _RIVAL:
            cores[index] = core
    places = np.array([complex(core.x, core.y) for core in cores.values()])
    spread = np.abs(places - places[:, None]).sum(axis=1).round(6)
    middle = complex(stack.shape[-1] // 2, stack.shape[-2] // 2)
    shifts = places[np.lexsort((np.abs(places - middle), spread))[:1]] - places
    for (index, core), shift in zip(cores.items(), shifts, strict=True):
        for image in stack[index] if abs(shift) > _IN_PLACE * core.fwhm else ():
            step = shift.imag, shift.real
            known = ndimage.shift(np.isfinite(image), step, order=0, mode="grid-constant")
            moved = ndimage.shift(without_spikes(fill_holes(image)), step, mode="nearest")
            image[:] = np.where(known, moved, np.nan)
    return median_frame(stack).reshape(exposures.shape[1:])
