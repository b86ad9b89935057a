"""The peaks of a reduction's maps, and their fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ...core.geometry import offsets
from ...core.psf import refine_peak
from ...fitting.goodness import FLUX_FLOOR, Goodness
from ...fitting.point_sources import judge_points, measure_points, on_other_light
from ...maps.colours import colour_maps
from ...maps.reduction import Reduction
from ...maps.statistics import Statistics
from ...maps.variance import SLOPE
from ...sky.points import Points, near

Images = Callable[[], np.ndarray] | None  # see `measure_points`
_FITTED = 4.0  # S/N. A fit of a fainter peak would only follow the noise
_MOST_KNOTS = 6  # peaks of resolved light that are fitted: a disk has dozens, and none is a point
_MERGED = 0.4  # FWHM: a point that is fitted so near a better one only splits its flux


def _sharpness(noise: np.ndarray, radius: float, fwhm: float) -> tuple[float, float]:
    """The RMS slope of a noise map over its RMS value, per pixel: (outwards, sideways).

    A peak of a matched filter is shifted by the noise's slope, which sets the position's error.
    """
    dy, dx = offsets(noise.shape)
    distance = np.hypot(dy, dx) + 1e-9
    quiet = ndimage.binary_erosion((noise != 0) & (np.abs(noise) < 4), iterations=2)
    ring = quiet & (np.abs(distance - radius) < max(1.5 * fwhm, 0.15 * radius))
    if ring.sum() < fwhm**2:
        return 2.5 / fwhm, 2.5 / fwhm
    slope_y, slope_x = (ndimage.correlate1d(noise, SLOPE, axis) for axis in (0, 1))
    slopes = ((slope_x * dx + slope_y * dy) / distance, (slope_y * dx - slope_x * dy) / distance)
    outwards, sideways = (float(slope[ring].std() / noise[ring].std()) for slope in slopes)
    return outwards, sideways


@dataclass(frozen=True, eq=False)
class Peak:
    """A candidate. Its place is x + iy from the star, in the cube's pixels."""

    place: complex
    flux: float
    errors: np.ndarray  # in flux, outwards and sideways
    snr: float
    rank: float  # the S/N, less what the search among spectra could add by chance
    chance: float
    expected: float
    spectrum: str
    goodness: Goodness = Goodness(np.nan, 1)
    width: float = 1.0
    smear: float = 0.0


def _with_hidden(reduction: Reduction, peaks: np.ndarray, reach: float) -> np.ndarray:
    """The places of some peaks, and of the source model's points on the slopes of others."""
    scene = reduction.scene
    places, fluxes = scene.sources.points.places, scene.sources.points.fluxes.mean(axis=1)
    for place in places[np.argsort(-fluxes)[: np.sum(fluxes > 0)]]:
        if np.abs(peaks - place).min() > reach and abs(place) < reduction.job.half - 1:
            peaks = np.r_[peaks, place]
    return peaks


def peak_at(
    reduction: Reduction, maps: Statistics, place: complex, name: str = "", prior: float = 1.0
) -> Peak | None:
    """What the maps of one colour show at a place; None where they measured nothing."""
    job, at = reduction.job, place + reduction.job.half * (1 + 1j)
    snrs = maps.snr * job.area
    if not _at(snrs != 0, at, 0):
        return None
    snr, sigma = _at(snrs, at), _at(maps.significance, at)
    slopes = np.array(_sharpness(snrs, abs(place), maps.map.fwhm))
    # A smooth Gaussian field has many more peaks than its resolution elements suggest.
    z, area = max(sigma, 1), np.count_nonzero(snrs) * slopes.prod()
    expected = area * z * np.exp(-(z**2) / 2) / (2 * np.pi) ** 1.5 / prior
    flux = _at(maps.flux, at)
    error = np.hypot(_at(maps.flux_error, at, 1), FLUX_FLOOR * flux)
    errors = np.r_[error, 1 / (max(snr, 1) * slopes)]
    return Peak(place, flux, errors, snr, snr, special.ndtr(-sigma), expected, name)


class _Sighting(NamedTuple):
    """A peak in the maps of one colour, before the cost of judging it. See `Peak`."""

    rank: float
    place: complex
    spectrum: str
    prior: float
    maps: Statistics


def _sightings(reduction: Reduction, own: Statistics, threshold: float) -> Iterator[_Sighting]:
    """The peaks for each colour that is searched for, as the maps show them."""
    job, fwhm = reduction.job, own.map.fwhm
    middle, reach = job.half * (1 + 1j), max(1, round(0.8 * fwhm))
    disc = np.hypot(*offsets((2 * reach + 1,) * 2)) <= reach
    # On the map's border a slope cannot be told from a peak.
    inside = job.area & np.pad(np.ones((2 * job.half - 1,) * 2, bool), 1)
    likeliest = 0.0
    for name, prior, maps in colour_maps(reduction, own, 0.8 * threshold):
        likeliest, snrs = max(likeliest, prior), maps.snr * job.area
        handicap = 2 * np.log(likeliest / prior)
        # The paper's flux map is not divided by the noise, whose slope would move its peaks.
        peaked = snrs if job.settings.method == "sector" else maps.map.detection * job.area
        high = inside & (snrs > 0.8 * np.sqrt(threshold**2 + handicap))
        rows, columns = np.nonzero(
            high & (peaked == ndimage.maximum_filter(peaked, footprint=disc))
        )
        pixels = zip(rows.tolist(), columns.tolist(), strict=True)
        places = np.array([complex(*refine_peak(peaked, *at)[:2]) for at in pixels]) - middle
        if maps is own and len(places):
            places = _with_hidden(reduction, places, reach)
        for place in places:
            snr = _at(snrs, place + middle)
            rank = np.sqrt(max(snr * abs(snr) - handicap, 0))
            if rank >= threshold:
                yield _Sighting(rank, place, name, prior, maps)


def _at(image: np.ndarray, pixel: complex, order: int = 3) -> float:
    """At x + iy from the corner."""
    x, y = pixel.real, pixel.imag
    top, left = max(round(y) - 6, 0), max(round(x) - 6, 0)
    patch = image[top : top + 13, left : left + 13].astype(float)
    return float(ndimage.map_coordinates(patch, [[y - top], [x - left]], None, order, "nearest")[0])


def _peaks(reduction: Reduction, own: Statistics, threshold: float) -> list[Peak]:
    """The best first, without those that are a better one seen in another spectrum."""
    kept: list[Peak] = []
    for rank, place, name, prior, maps in sorted(
        _sightings(reduction, own, threshold), key=lambda seen: -seen.rank
    ):
        distinct = all(k.spectrum == name or abs(k.place - place) > own.map.fwhm for k in kept)
        if distinct and (peak := peak_at(reduction, maps, place, name, prior)):
            kept.append(replace(peak, rank=rank, flux=peak.flux * (maps is own)))
    return kept


def _worth_fitting(reduction: Reduction, peaks: list[Peak]) -> list[Peak]:
    """Those that are high or have no flux yet, but for the lesser knots of a disk."""
    high = [peak for peak in peaks if peak.rank >= _FITTED or not peak.flux]
    if not high:
        return []
    scene, places = reduction.scene, np.array([peak.place for peak in high])
    knots = ~near(places, scene.sources.points.places, scene.polar.fwhm / 2)
    knots &= on_other_light(scene, places)
    return list(compress(high, ~knots | (knots.cumsum() <= _MOST_KNOTS)))


def fitted(reduction: Reduction, peaks: list[Peak]) -> tuple[list[Peak], Images]:
    """Peaks, best first, by one fit of them all, less those that it puts outside or explains."""
    if not peaks:
        return [], None
    scene, job, places = reduction.scene, reduction.job, np.array([peak.place for peak in peaks])
    fluxes, fwhm = [peak.flux for peak in peaks] / reduction.units(places), scene.observation.fwhm
    sources, images = measure_points(scene, Points(places, fluxes[:, None]))
    places = np.array([source.place for source in sources])
    if (merged := np.tril(np.abs(places - places[:, None]) < _MERGED * fwhm, -1).any(axis=1)).any():
        return fitted(reduction, list(compress(peaks, ~merged)))
    # At the data's rim, what is not known to be a point is the wing of a source beyond it.
    known = near(places, scene.sources.points.places, fwhm / 2)
    inside = np.abs(places) < job.half - fwhm * np.where(known, 1 / 8, 1 / 2)
    inside &= np.abs(places) < job.radius_out + fwhm / 4
    guessed, found = scene.observation.psf.origin == "airy" and job.n_channels == 1, []
    for peak, source, unit in compress(
        zip(peaks, sources, reduction.units(places), strict=True), inside
    ):
        flux, errors = source.fluxes @ scene.channels.averaging * unit, source.errors * [unit, 1, 1]
        if flux <= errors[0] / source.goodness.inflation:
            continue  # other light explains the peak
        if guessed:
            # A fit weighs the finest detail most, which a stand-in lacks. The map has all the core.
            # How far the two differ shows how wrong the stand-in is.
            flux, errors[0] = peak.flux, np.hypot(peak.errors[0], (flux - peak.flux) / 2)
        found.append(replace(
            peak, place=source.place, flux=flux, errors=errors, spectrum=source.colour,
            goodness=source.goodness, width=source.width, smear=source.smear,
        ))  # fmt: skip
    return found, images


def judged(reduction: Reduction, peaks: list[Peak]) -> list[Peak]:
    """Peaks that keep what the maps show, with their goodness of fit."""
    each = judge_points(reduction.scene, np.array([peak.place for peak in peaks])) if peaks else []
    return [
        replace(peak, goodness=goodness, errors=peak.errors * goodness.inflation)
        for peak, goodness in zip(peaks, each, strict=True)
    ]


def search(reduction: Reduction, own: Statistics, threshold: float) -> tuple[list[Peak], Images]:
    """The peaks from this S/N up, best first."""
    peaks = _peaks(reduction, own, min(threshold, _FITTED))
    chosen = _worth_fitting(reduction, peaks)
    found, images = fitted(reduction, chosen)
    found += judged(reduction, [p for p in peaks if p not in chosen and p.rank >= threshold])
    return sorted((p for p in found if p.rank >= threshold), key=lambda peak: -peak.snr), images
