"""Tables of point sources: all that stand out in the maps, or the one at a given place."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units
from astropy.table import QTable
from scipy import special

from ...core import checks
from ...core.calling import check_keywords
from ...core.resources import serial_blas
from ...core.rings import sample
from ...fitting.goodness import Goodness
from ...fitting.point_sources import LOCATED
from ...inputs.job import Job
from ...maps.maps import Maps, behind
from .calibration import Calibration, cartesian_errors
from .peaks import Peak, fitted, judged, peak_at, search

MOST_EXPECTED = 0.01  # false peaks in the field: a survey of 100 stars then expects one
_FIRST_COLUMNS = (
    "x", "y", "snr", "x_error", "y_error", "separation_px", "separation_px_error",
    "separation_arcsec", "separation_arcsec_error", "position_angle", "position_angle_error",
    "flux", "flux_error", "false_alarm", "expected_false",
)  # fmt: skip


def checked_place(job: Job, fwhm: float, x: Any, y: Any) -> complex:
    """A pixel of the caller's frame as x + iy from the star. It must lie in the reduced area."""
    ny, nx = job.shape
    x, y = (
        checks.check_number(name, checks.as_pixels(name, value), 0, size - 1, "px")
        for name, value, size in (("x", x, nx), ("y", y, ny))
    )
    place = complex(x - nx // 2, y - ny // 2)
    inner, outer = max(job.radius_int, fwhm), min(job.radius_out, job.half)
    if not inner - fwhm / 2 <= abs(place) <= outer + fwhm / 2:
        raise ValueError(
            f"(x, y) = ({x:g}, {y:g}) is {abs(place):.1f} px from the star, outside the reduced "
            f"{inner:g} to {outer:g} px. Give the pixel's column and row, not its offsets."
        )
    return place


def warn_of_misfits(job: Job, sources: list[tuple[complex, Goodness]]) -> None:
    """One warning that names each source which a point does not explain."""
    middle = complex(job.shape[1] // 2, job.shape[0] // 2)
    names = [
        f"({(place + middle).real:.1f}, {(place + middle).imag:.1f}), with chi2_reduced "
        f"{goodness.chi2:.1f}"
        for place, goodness in sources
        if goodness.misfit
    ]
    if names:
        checks.warn(
            f"A point does not fit the source at {'; nor that at '.join(names)}. It may be "
            "resolved or double, or psf may not be its image. Its errors have grown to match."
        )


def _table(job: Job, peaks: list[Peak], calibration: Calibration) -> QTable:
    places, flux, snr, chance, expected, width, smear = (
        np.array([getattr(peak, name) for peak in peaks])
        for name in ("place", "flux", "snr", "chance", "expected", "width", "smear")
    )
    dx, dy, (ny, nx) = places.real, places.imag, job.shape
    flux_error, outwards, sideways = np.reshape([peak.errors for peak in peaks], (-1, 3)).T
    table = QTable({"x": (nx // 2 + dx) * units.pix, "y": (ny // 2 + dy) * units.pix, "snr": snr})
    errors = cartesian_errors(np.arctan2(dy, dx), outwards, sideways)
    table["x_error"], table["y_error"] = errors * units.pix
    calibration.add_astrometry(table, dx + 1j * dy, outwards, sideways)
    calibration.add_photometry(table, flux, flux_error)
    table["false_alarm"], table["expected_false"] = chance, expected
    table["significant"] = expected < MOST_EXPECTED
    if job.n_channels > 1:
        table["spectrum"] = np.array([peak.spectrum for peak in peaks], str)
    table["chi2_reduced"] = np.array([peak.goodness.chi2 for peak in peaks])
    table["psf_width"], table["smear_px"] = width, smear * units.pix
    warn_of_misfits(job, [(p.place, p.goodness) for p in peaks if p.expected < MOST_EXPECTED])
    first = [name for name in _FIRST_COLUMNS if name in table.colnames]
    return table[first + [name for name in table.colnames if name not in first]]


@serial_blas()
def candidates_and_fit(
    maps: Maps, threshold: float, calibration: Calibration
) -> tuple[QTable, Callable[[], np.ndarray] | None]:
    """`find_candidates`, and what makes the images of `measure_points` if any peak was fitted."""
    reduction, own = behind(maps)
    peaks, images = search(reduction, own, checks.check_number("threshold", threshold, 1))
    return _table(reduction.job, peaks, calibration), images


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
        the mean over the channels. ``chi2_reduced`` is about 1 if a point explains the source.
        Where the data demand it, the fit frees ``psf_width``, the source's FWHM over the PSF's, and
        ``smear_px``, the length of its trail. Otherwise they are 1 and 0.
    """
    calibration = Calibration.checked(
        plate_scale, star_flux, center_error, plate_scale_error, north_error, distortion_error,
        star_flux_error,
    )  # fmt: skip
    return candidates_and_fit(maps, threshold, calibration)[0]


@serial_blas()
def measure_source(maps: Maps, x: Any, y: Any, *, sigma: float = 3.0, **calibration: Any) -> QTable:
    """Measure a point source at a given place, whether it is detected or not.

    Parameters
    ----------
    maps : Maps
        From `construct_maps`, with the channels collapsed.
    x, y : float or Quantity
        The place in ``maps.frame``, in pixels from 0. From an S/N of 5 the source is fitted, and
        its place is refined. Otherwise the place is kept, and has no error of its own.
    sigma : float
        The upper limit is wrong as rarely as Gaussian noise passes so many sigma.
    **calibration
        ``plate_scale``, ``star_flux`` and the errors that `find_candidates` takes.

    Returns
    -------
    astropy.table.QTable
        One row with the columns of `find_candidates`, and ``upper_limit``, which is a flux. With
        the star's flux, it also has ``contrast_limit``. The flux of an undetected source may be
        negative. ``meta["confidence"]`` is the chance that the true flux is under the limit.
    """
    reduction, own = behind(maps)
    place = checked_place(reduction.job, maps.fwhm, x, y)
    confidence = float(special.ndtr(checks.check_number("sigma", sigma, 0.5, 8)))
    check_keywords(Calibration.checked, calibration)
    checked = Calibration.checked(**calibration)
    if (peak := peak_at(reduction, own, place)) is None:
        raise ValueError(
            f"(x, y) = ({x}, {y}) is outside the reduced area: its track was hardly measured."
        )
    if peak.snr >= LOCATED and (found := fitted(reduction, [peak])[0]):
        top = peak_at(reduction, own, found[0].place) or peak
        peak = replace(found[0], snr=top.snr, chance=top.chance, expected=top.expected)
    else:
        (peak,) = judged(reduction, [replace(peak, errors=peak.errors * [1, 0, 0])])
    table = _table(reduction.job, [peak], checked)
    # The ring's few resolution elements leave its noise uncertain, and it varies round the ring.
    ring = own.noise.elements - 1, own.map.local_scatter.clip(1)
    freedom, scatter = (sample(each, place, order=1) for each in ring)
    margin = special.stdtrit(freedom, confidence) * scatter * peak.errors[0]
    table["upper_limit"] = [max(peak.flux, 0) + margin]
    if checked.star_flux is not None:
        table["contrast_limit"] = table["upper_limit"] / checked.star_flux
    table.meta["confidence"] = confidence
    return table
