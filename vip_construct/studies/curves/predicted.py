"""A smooth curve of limits from a reduction's own errors, checked with a few fake planets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from ...core.aperture import aperture_sums
from ...core.rings import circles, polar_points, sample
from ...sky.seeds import REACH
from ..injections.limits import COMPLETENESS, Limits, azimuths, thresholds
from ..injections.setup import InjectionSetup

SIGMA = 5.0
STEP = 0.5  # FWHM between the curve's radii.
_RADIAL_GAP = 3  # FWHM between planets that share a cube
_SOURCE = 1.5  # FWHM about a detected source that are left out of its ring
# A Gaussian's sigma: this share of the radius, since curves are steep near the star, up to `STEP`.
_SMOOTHING = 0.1


class FluxMaps(NamedTuple):
    """Another algorithm's images (y, x), as `Maps` has them."""

    frame: np.ndarray
    flux: np.ndarray
    flux_error: np.ndarray
    snr: np.ndarray
    resolution: float = 1


class Check(NamedTuple):
    """The fake planet at each radius, or NaN."""

    injected: np.ndarray  # flux
    recovered: np.ndarray  # the flux that it added to the map
    snr: np.ndarray  # and likewise the S/N


def _smooth(radii: np.ndarray, values: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A running straight line through the logarithms of those `values` that are positive."""
    known = values > 0
    if known.sum() < 2:
        return np.full(len(radii), np.append(values[known], np.nan)[0])
    smooth = []
    for radius, width in zip(radii.clip(radii[known][0], radii[known][-1]), widths, strict=True):
        offsets = (radii[known] - radius) / width
        weights = np.exp(-(offsets**2 - np.min(offsets**2)) / 4) + 1e-6  # polyfit squares them
        smooth.append(np.polyfit(offsets, np.log(values[known]), 1, w=weights)[1])
    return np.exp(smooth)


def _scatter(shares: np.ndarray) -> float:
    """Of their logarithms, from successive differences, in which a trend with radius cancels."""
    steps = np.diff(np.log(shares[shares > 0]))
    return float(np.sqrt(np.mean(steps**2) / 2)) if len(steps) else 0.0


def _read(maps: Any, name: str, points: np.ndarray, order: int = 3) -> np.ndarray:
    return sample(getattr(maps, name), points / maps.resolution, order)


def _inject(
    setup: InjectionSetup,
    maps: Any,
    reduce: Callable[[np.ndarray], Any],
    threshold: np.ndarray,
    chosen: np.ndarray,
) -> tuple[Check, np.ndarray]:
    """Planets at the limit that `maps` give for their own places, and the frame's throughput."""
    # Planets that share a cube are then a golden angle apart, and never in line.
    turns = np.arange(len(setup.radii)) * STEP / _RADIAL_GAP
    thetas, passed = azimuths(setup.free, 1, turns)[:, 0], setup.passed(setup.radii)
    points, found = polar_points(setup.radii, thetas), np.full((4, len(thetas)), np.nan)
    fluxes = threshold * _read(maps, "flux_error", points, 1)
    for rings in (chosen[start::_RADIAL_GAP] for start in range(min(_RADIAL_GAP, len(chosen)))):
        flux, here = fluxes[rings], points[rings]
        planets = zip(setup.radii[rings], thetas[rings], flux * passed[rings], strict=True)
        after = reduce(setup.with_planets(planets))
        kept = sample(aperture_sums((after.frame - maps.frame).astype(float), setup.fwhm), here)
        gained = [_read(after, name, here) - _read(maps, name, here) for name in ("flux", "snr")]
        found[:, rings] = flux, *gained, kept / (flux * passed[rings])
    return Check(*found[:3]), found[3]


def smooth_limits(
    setup: InjectionSetup,
    maps: Any,
    reduce: Callable[[np.ndarray], Any],
    sources: np.ndarray,
    far: tuple[float, Any] | None = None,
) -> tuple[Limits, Check]:
    """The limits behind the coronagraph at the set-up's radii, which are `STEP` apart.

    `maps` are the `Maps` or `FluxMaps` of its cube, and `reduce` makes those of another. `sources`
    are x + iy from the star. The first radius gets a planet, and then one in each FWHM. Beyond the
    radius in `far`, none does: the noise is that of its maps, and the response stays as it was.
    """
    radii, fwhm, points = setup.radii, setup.fwhm, circles(setup.radii, 360)
    threshold, passed = thresholds(setup, SIGMA), setup.passed(radii)
    error, snr = _read(maps, "flux_error", points, 1), _read(maps, "snr", points, 1)
    chosen = np.r_[0, 1 : len(radii) : 2]
    if far is not None:
        beyond, chosen = radii > far[0], chosen[radii[chosen] <= far[0]]
        error[beyond], snr[beyond] = (
            _read(far[1], n, points[beyond], 1) for n in ("flux_error", "snr")
        )
    measured = setup.free & (error > 0)
    if not measured.any(axis=1).all():
        raise ValueError(f"There are no data at {radii[~measured.any(axis=1)][0]:.1f} px.")
    free = measured & (np.abs(points[..., None] - sources) > _SOURCE * fwhm).all(axis=-1)
    free = np.where(free.any(axis=1, keepdims=True), free, measured)
    error = np.where(free, error, np.nan)
    noise = np.nanmedian(error, axis=1)
    # The flux that a planet needs on each of the ring's speckles, over the limit.
    needed = (1 - snr / threshold[:, None]) * error / noise[:, None]
    check, kept = _inject(replace(setup, free=free), maps, reduce, threshold, chosen)
    width = np.minimum(_SMOOTHING * radii, STEP * fwhm)
    # A planet can come back whole and yet raise the noise about it, so the worse share counts.
    shares = np.minimum(check.recovered / check.injected, check.snr / threshold)
    tried = np.flatnonzero(np.isfinite(shares))[1:]
    scatter = _scatter(shares[tried])
    shares[tried] = ndimage.median_filter(shares[tried], 3, mode="nearest")  # of a typical planet
    # So near the star the response can collapse, which says nothing of the next ring.
    response, throughput = (
        np.r_[values[0], _smooth(radii[1:], values[1:], times * width[1:])]
        for values, times in ((shares, 4), (kept, 2))
    )
    limit = threshold * _smooth(radii, noise * passed, width)
    limit = np.divide(limit, response, out=np.full(len(radii), np.inf), where=response > 0)
    spread, complete = (
        _smooth(radii, ratio, 2 * width)
        for ratio in (np.nanstd(needed, axis=1), np.nanquantile(needed, COMPLETENESS, axis=1))
    )
    # Planets differ in their response too, whatever speckle they lie on. And each changes the
    # residuals within its reach, so that part of its ring's noise is drawn anew.
    elements = 2 * np.pi * radii / fwhm
    uneven = np.sqrt(scatter**2 + 2 * REACH / elements / (2 * (elements - 1)))
    spread = limit * np.hypot(spread, uneven)
    complete = limit * np.exp(np.hypot(np.log(complete), special.ndtri(COMPLETENESS) * uneven))
    return Limits(limit, spread, complete, throughput, threshold), check
