"""Spectra, with the correlation of their errors."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy import units
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..core.checks import as_vector
from .canvas import literal, new_figure


def plot_spectra(spectra: Any, flux_unit: str = "", *, wavelengths: Any = None) -> Figure:
    """Spectra, as contrasts where they have them, beside the correlation of their errors.

    Parameters
    ----------
    spectra : astropy.table.QTable, or a sequence of them
        From `extract_spectrum`, or `Reduction.spectra`. Each gets a row.
    flux_unit : str
        For the axis of fluxes.
    wavelengths : array or Quantity, shape (channels,), optional
        In microns. By default the column ``wavelength_um``, or else the channels are counted.

    Returns
    -------
    matplotlib.figure.Figure
    """
    spectra = [spectra] if hasattr(spectra, "colnames") else list(spectra)
    if not spectra or not all("covariance" in getattr(each, "meta", ()) for each in spectra):
        raise ValueError("spectra must be one or more tables from extract_spectrum.")
    if wavelengths is not None:
        microns = as_vector(
            "wavelengths", units.Quantity(wavelengths, "um").value, len(spectra[0]), "channel"
        )
        spectra = [table.copy() for table in spectra]
        for table in spectra:
            table["wavelength_um"] = microns
    figure = new_figure(10.5, 3.2 * len(spectra))
    grid = figure.subplots(len(spectra), 2, squeeze=False, width_ratios=[2.2, 1])
    for number, ((axes, beside), table) in enumerate(zip(grid, spectra, strict=True), 1):
        name, key, label = "flux", "covariance", f"Flux ({literal(flux_unit)})".removesuffix(" ()")
        if "contrast" in table.colnames:
            name, key, label = "contrast", "contrast_covariance", "Contrast"
        along = "wavelength_um" if "wavelength_um" in table.colnames else "channel"
        error = table[f"{name}_error"].value
        axes.errorbar(table[along].value, table[name].value, error, fmt="o", markersize=4)
        axes.axhline(0, color="0.6", linewidth=0.7)
        axes.set(xlabel="Channel" if along == "channel" else "Wavelength (µm)", ylabel=label)
        axes.set_title(f"Candidate {number}")
        correlation = table.meta[key] / np.outer(error, error)
        drawn = beside.imshow(correlation, origin="lower", cmap="RdBu_r", vmin=-1, vmax=1)
        beside.set(xlabel="Channel", ylabel="Channel", title="Correlation of the errors")
        for axis in (beside.xaxis, beside.yaxis):
            axis.set_major_locator(MaxNLocator(5, integer=True))
        figure.colorbar(drawn, ax=beside)
    return figure
