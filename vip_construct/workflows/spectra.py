"""The spectra of a 4-D cube's significant candidates, and their files."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from astropy import units
from astropy.table import QTable, vstack

from ..core.sequence import ADISequence
from ..files.arrays import write_fits
from ..files.atomic import write_table, write_text
from ..inputs.point_source import LOST
from ..maps.maps import Maps
from ..studies.sources.spectra import extract_spectrum
from .limits import Sources
from .output import Output

SPECTRA_FILES = ("spectra.csv", re.compile(r"spectrum_\d+\.txt|covariance_\d+\.fits"))


def source_spectra(
    sequence: ADISequence, maps: Maps, sources: Sources, star_flux_error: float
) -> tuple[QTable, ...]:
    """`extract_spectrum` of each source, with its number and any wavelengths."""
    spectra, errors = [], sequence.star_spectrum_error
    noise = np.zeros(len(sequence.cube)) if errors is None else errors
    for number, (x, y, _) in enumerate(sources, 1):
        table = extract_spectrum(maps, x, y, star_flux=sequence.star_spectrum)
        table.add_columns([number, x * units.pix, y * units.pix], [0] * 3, ["candidate", "x", "y"])
        if sequence.wavelengths is not None:
            table.add_column(sequence.wavelengths * units.um, 4, "wavelength_um")
        if "contrast" in table.colnames:  # the star's error is the same in every channel
            shared = star_flux_error * table["contrast"].value
            own = noise * table["contrast"].value
            table.meta["contrast_covariance"] += np.outer(shared, shared) + np.diag(own**2)
            table["contrast_error"] = np.sqrt(np.diag(table.meta["contrast_covariance"]))
            table["contrast"][noise > LOST] = table["contrast_error"][noise > LOST] = np.nan
        spectra.append(table)
    return tuple(spectra)


def write_spectra(output: Output, spectra: Sequence[QTable]) -> None:
    """One table of all, and each one's live channels as the two files that species reads."""
    if spectra:
        write_table(output / "spectra.csv", vstack([QTable(each, meta={}) for each in spectra]))
    for number, table in enumerate(spectra, 1):
        name = "contrast" if "contrast" in table.colnames else "flux"
        live = np.isfinite(table[name].value)
        matrix = table.meta["covariance" if name == "flux" else "contrast_covariance"]
        cards = {"QUANTITY": name, "CANDIDAT": number}
        write_fits(output / f"covariance_{number}.fits", matrix[np.ix_(live, live)], cards)
        if "wavelength_um" in table.colnames:
            names = ["wavelength_um", name, f"{name}_error"]
            rows = np.transpose([table[each].value[live] for each in names])
            lines = [" ".join(f"{value:.8g}" for value in row) for row in rows]
            text = "\n".join([f"# {' '.join(names)}", *lines, ""])
            write_text(output / f"spectrum_{number}.txt", text)


def with_spectra(spectra: Sequence[QTable]) -> Sources:
    """Each source's x and y, and its flux in each channel, to subtract it with."""
    return [(s.meta["x"], s.meta["y"], np.nan_to_num(s["flux"].value)) for s in spectra]
