"""A source's spectrum, with its covariance."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy.table import QTable

from ...core import checks
from ...core.resources import serial_blas
from ...fitting.point_sources import measure_spectrum
from ...maps.maps import Maps, behind
from .candidates import checked_place, warn_of_misfits


def _star_fluxes(star_flux: Any, alive: np.ndarray) -> np.ndarray:
    fluxes = checks.as_numbers("star_flux", star_flux)
    if fluxes.shape != alive.shape or not np.all(np.isfinite(fluxes[alive]) & (fluxes[alive] > 0)):
        raise ValueError(
            f"star_flux must hold the star's flux in each of the {len(alive)} channels, which is "
            f"positive, got {np.array2string(fluxes, threshold=8)}."
        )
    return np.where(alive, fluxes, np.nan)


@serial_blas()
def extract_spectrum(maps: Maps, x: Any, y: Any, *, star_flux: Any = None) -> QTable:
    """Fit a point source's flux in all the channels at once, together with its neighbours'.

    Parameters
    ----------
    maps : Maps
        From `construct_maps`, of a 4-D cube. Give it `scale_list`, the `psf` of each channel and
        any `transmission`. Its `spectrum` is not assumed here.
    x, y : float or Quantity
        The source's place in ``maps.frame``, in pixels from 0, as `find_candidates` lists it. It is
        refined if the source is detected, and kept otherwise.
    star_flux : array, shape (channels,), optional
        The unocculted star's flux in an aperture one FWHM across, in the cube's units.

    Returns
    -------
    astropy.table.QTable
        A row for each channel: ``channel``, ``flux`` (as in `Maps.flux`) and ``flux_error``, which
        are NaN for a channel with no data. The errors are correlated, so fit models with
        ``meta["covariance"]``, shape (channels, channels). With `star_flux` it also has
        ``contrast``, ``contrast_error`` and ``meta["contrast_covariance"]``. ``meta["x"]`` and
        ``meta["y"]`` are the fitted place. It also holds ``chi2_reduced``, ``psf_width`` and
        ``smear_px``, as `find_candidates` describes them.
    """
    if not isinstance(maps, Maps) or behind(maps, False)[0].job.n_channels < 2:
        raise ValueError("maps must be what construct_maps returns for a cube of several channels.")
    reduction = behind(maps, collapsed=False)[0]
    job, (ny, nx) = reduction.job, maps.frame.shape[-2:]
    place = checked_place(job, maps.fwhm, x, y)
    star = None if star_flux is None else _star_fluxes(star_flux, job.alive)
    source, covariance = measure_spectrum(reduction.scene, place)
    place, fluxes = source.place, source.fluxes
    warn_of_misfits(job, [(place, source.goodness)])

    live, count = np.flatnonzero(job.alive), len(job.alive)
    scale = np.array([reduction.units(np.array(place), index) for index in range(len(fluxes))])
    flux, matrix = np.full(count, np.nan), np.full((count, count), np.nan)
    flux[live], matrix[np.ix_(live, live)] = fluxes * scale, covariance * scale * scale[:, None]
    table = QTable(
        {"channel": np.arange(count), "flux": flux, "flux_error": np.diag(matrix) ** 0.5}
    )
    table.meta |= {"x": nx // 2 + place.real, "y": ny // 2 + place.imag, "covariance": matrix}
    table.meta["chi2_reduced"] = source.goodness.chi2
    table.meta |= {"psf_width": source.width, "smear_px": source.smear}
    if star is not None:
        table["contrast"], table["contrast_error"] = flux / star, table["flux_error"] / star
        table.meta["contrast_covariance"] = matrix / star / star[:, None]
    return table
