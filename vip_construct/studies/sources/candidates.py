"""Point sources in the maps, with their errors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from astropy import units
from astropy.table import QTable
from scipy import ndimage, special

from ...core.checks import check_number
from ...core.geometry import offsets
from ...core.psf import refine_peak
from ...core.resources import serial_blas
from ...fitting.point_sources import measure_points, on_other_light
from ...maps.colours import colour_maps
from ...maps.maps import Maps, behind
from ...maps.reduction import Reduction
from ...maps.statistics import Statistics
from ...maps.variance import SLOPE
from ...sky.points import Points, near
from .calibration import Calibration, cartesian_errors

_FITTED = 4.0  # S/N. A fit of a fainter peak would only follow the noise
_MOST_KNOTS = 6  # peaks of resolved light that are fitted: a disk has dozens, and none is a point
_MERGED = 0.4  # FWHM: a point that is fitted so near a better one only splits its flux
MOST_EXPECTED = 0.01  # false peaks in the field: a survey of 100 stars then expects one
_FIRST_COLUMNS = (
    "x", "y", "snr", "x_error", "y_error", "separation_px", "separation_px_error",
    "separation_arcsec", "separation_arcsec_error", "position_angle", "position_angle_error",
    "flux", "flux_error", "false_alarm", "expected_false",
)  # fmt: skip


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
class _Peak:
    """A candidate. Its place is x + iy from the star, in the cube's pixels."""

    place: complex
    flux: float
    errors: np.ndarray  # in flux, outwards and sideways
    snr: float
    rank: float  # the S/N, less what the search among spectra could add by chance
    chance: float
    expected: float
    spectrum: str


def _with_hidden(reduction: Reduction, peaks: np.ndarray, reach: float) -> np.ndarray:
    """The places of some peaks, and of the source model's points on the slopes of others."""
    scene = reduction.scene
    places, fluxes = scene.sources.points.places, scene.sources.points.fluxes.mean(axis=1)
    for place in places[np.argsort(-fluxes)[: np.sum(fluxes > 0)]]:
        if np.abs(peaks - place).min() > reach and abs(place) < reduction.job.half - 1:
            peaks = np.r_[peaks, place]
    return peaks


def _peaks(reduction: Reduction, own: Statistics, threshold: float) -> Iterator[_Peak]:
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
            snr = _at(snrs, at := place + middle)
            if (rank := np.sqrt(max(snr * abs(snr) - handicap, 0))) < threshold:
                continue
            slopes = np.array(_sharpness(snrs, abs(place), fwhm))
            sigma = _at(maps.significance, at)
            # A smooth Gaussian field has many more peaks than its resolution elements suggest.
            z, area = max(sigma, 1), np.count_nonzero(snrs) * slopes.prod()
            expected = area * z * np.exp(-(z**2) / 2) / (2 * np.pi) ** 1.5 / prior
            errors = np.r_[_at(maps.flux_error, at, 1), 1 / (snr * slopes)]
            flux = _at(maps.flux, at) if maps is own else 0.0
            yield _Peak(place, flux, errors, snr, rank, special.ndtr(-sigma), expected, name)


def _at(image: np.ndarray, pixel: complex, order: int = 3) -> float:
    """At x + iy from the corner."""
    x, y = pixel.real, pixel.imag
    top, left = max(round(y) - 6, 0), max(round(x) - 6, 0)
    patch = image[top : top + 13, left : left + 13].astype(float)
    return float(ndimage.map_coordinates(patch, [[y - top], [x - left]], None, order, "nearest")[0])


def _distinct(peaks: Iterable[_Peak], fwhm: float) -> list[_Peak]:
    """The best first, without those that are a better one seen in another spectrum."""
    kept: list[_Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.rank):
        if all(k.spectrum == peak.spectrum or abs(k.place - peak.place) > fwhm for k in kept):
            kept.append(peak)
    return kept


def _worth_fitting(reduction: Reduction, peaks: list[_Peak]) -> list[_Peak]:
    """Those that are high or have no flux yet, but for the lesser knots of a disk."""
    high = [peak for peak in peaks if peak.rank >= _FITTED or not peak.flux]
    if not high:
        return []
    scene, places = reduction.scene, np.array([peak.place for peak in high])
    knots = ~near(places, scene.sources.points.places, scene.polar.fwhm / 2)
    knots &= on_other_light(scene, places)
    return list(compress(high, ~knots | (knots.cumsum() <= _MOST_KNOTS)))


def _fitted(reduction: Reduction, peaks: list[_Peak]) -> list[_Peak]:
    """Peaks, best first, by one fit of them all, less those that it puts outside or explains."""
    if not peaks:
        return []
    scene, job, places = reduction.scene, reduction.job, np.array([peak.place for peak in peaks])
    fluxes = np.array([peak.flux for peak in peaks]) / reduction.units(places)
    found, fwhm = measure_points(scene, Points(places, fluxes[:, None])), scene.observation.fwhm
    gaps = np.abs(found.places - found.places[:, None])
    if (merged := np.tril(gaps < _MERGED * fwhm, -1).any(axis=1)).any():
        return _fitted(reduction, list(compress(peaks, ~merged)))
    separations, scales = np.abs(found.places), reduction.units(found.places)
    # At the data's rim, what is not known to be a point is the wing of a source beyond it.
    known = near(found.places, scene.sources.points.places, fwhm / 2)
    inside = separations < job.half - fwhm * np.where(known, 1 / 8, 1 / 2)
    inside &= separations < job.radius_out + fwhm / 4
    inside &= found.fluxes > found.errors[0]  # or else other light explains the peak
    fluxes, errors = found.fluxes * scales, found.errors[0] * scales
    if scene.observation.psf.origin == "airy" and job.n_channels == 1:
        # A fit weighs the finest detail most, which a stand-in lacks. The map holds all the core.
        fluxes, errors = np.transpose([(peak.flux, peak.errors[0]) for peak in peaks])
        errors = np.hypot(errors, 0.01 * fluxes)
    return [
        replace(
            peak,
            place=found.places[index],
            flux=fluxes[index],
            errors=np.r_[errors[index], found.errors[1:, index]],
            spectrum=found.colours[index],
        )
        for index, peak in enumerate(peaks)
        if inside[index]
    ]


@serial_blas()
def find_candidates(
    maps: Maps,
    threshold: float = 4.0,
    *,
    plate_scale: Any = None,
    star_flux: float | None = None,
    center_error: Any = 0,
    plate_scale_error: Any = 0,
    north_error: Any = 0,
    distortion_error: Any = 0,
    star_flux_error: float = 0,
) -> QTable:
    """List the peaks of the S/N map, best first, and measure them.

    Those of S/N 4 or more are fitted to the sequence together, with any smooth light under them.
    A 4-D cube that was reduced with no `spectrum` is searched for planets of every colour.

    Parameters
    ----------
    maps : Maps
        From `construct_maps`, with the channels collapsed.
    threshold : float
        The least S/N to list.
    plate_scale : float or Quantity, optional
        Arcseconds per pixel.
    star_flux : float, optional
        The unocculted star's flux in an aperture one FWHM across, in the cube's units.
    center_error : float
        The error of the star's position, in pixels on each axis. All errors are 1 sigma.
    plate_scale_error : float or Quantity
        Arcseconds per pixel.
    north_error : float or Quantity
        Degrees.
    distortion_error : float or Quantity
        Arcseconds on each axis, as in `ADISequence`.
    star_flux_error : float
        As a fraction of the star's flux.

    Returns
    -------
    astropy.table.QTable
        ``x`` and ``y`` (the cube's pixels, from 0), ``separation_px``, ``position_angle`` and
        ``flux``; with a plate scale, ``separation_arcsec``, ``delta_ra_arcsec`` and
        ``delta_dec_arcsec``; with the star's flux, ``contrast`` and ``delta_mag``. Each has an
        ``_error``. Directions take +y for north and -x for east, so they are true only if the
        angles turn north up. ``snr`` and ``false_alarm`` are the maps' at the peak.
        ``expected_false`` is the number of such peaks that noise would put in the whole map,
        and the peak is ``significant`` if that is under 0.01. For a 4-D cube that number counts
        every spectrum that was tried, ``spectrum`` names the one that fitted best, and ``flux`` is
        the mean over the channels.
    """
    reduction, own = behind(maps)
    threshold = check_number("threshold", threshold, 1)
    calibration = Calibration.checked(
        plate_scale, star_flux, center_error, plate_scale_error, north_error, distortion_error,
        star_flux_error,
    )  # fmt: skip
    peaks = _distinct(_peaks(reduction, own, min(threshold, _FITTED)), maps.fwhm)
    chosen = _worth_fitting(reduction, peaks)
    peaks = _fitted(reduction, chosen) + [peak for peak in peaks if peak not in chosen]
    peaks = [peak for peak in peaks if peak.rank >= threshold]
    peaks.sort(key=lambda peak: -peak.snr)
    places, flux, snr, chance, expected = (
        np.array([getattr(peak, name) for peak in peaks])
        for name in ("place", "flux", "snr", "chance", "expected")
    )
    dx, dy, measured = places.real, places.imag, np.reshape([p.errors for p in peaks], (-1, 3)).T
    flux_error, outwards, sideways = measured

    ny, nx = maps.frame.shape
    table = QTable({"x": (nx // 2 + dx) * units.pix, "y": (ny // 2 + dy) * units.pix, "snr": snr})
    errors = cartesian_errors(np.arctan2(dy, dx), outwards, sideways)
    table["x_error"], table["y_error"] = errors * units.pix
    calibration.add_astrometry(table, dx + 1j * dy, outwards, sideways)
    calibration.add_photometry(table, flux, flux_error)
    table["false_alarm"], table["expected_false"] = chance, expected
    table["significant"] = expected < MOST_EXPECTED
    if reduction.job.n_channels > 1:
        table["spectrum"] = np.array([peak.spectrum for peak in peaks], str)
    first = [name for name in _FIRST_COLUMNS if name in table.colnames]
    return table[first + [name for name in table.colnames if name not in first]]
