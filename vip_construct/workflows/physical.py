"""Physical units for a reduction's finished tables: au, Jupiter masses and Jy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import Distance
from astropy.table import QTable

from ..core.checks import check_number, warn
from ..core.sequence import ADISequence
from ..core.words import listed
from ..files.atomic import PathLike
from ..files.tables.isochrones import read_isochrones
from ..studies.physical.masses import Isochrone
from .reduction import Reduction, significant

_RANGES = {"distance": (1, 1e5, "pc"), "age": (0.01, 14_000, "Myr"), "star_mag": (-5, 30, "mag")}


def star_numbers(*values: Any) -> dict[str, float]:
    """Those of a distance, an age and a magnitude that are given, in pc, Myr and mag."""
    return {
        name: check_number(name, v.to_value(span[2]) if hasattr(v, "unit") else v, *span)
        for (name, span), v in zip(_RANGES.items(), values, strict=True)
        if v is not None
    }


@dataclass(frozen=True)
class Host:
    """The star: its distance in pc, its absolute magnitude, and the isochrone of its age."""

    distance: float | None = None
    magnitude: float = np.nan
    isochrone: Isochrone | None = None

    @classmethod
    def checked(cls, sequence: ADISequence, isochrones: PathLike | None, **star: float) -> Host:
        """From `star_numbers`. A distance may come alone."""
        if isochrones is None and {*star} <= {"distance"}:
            if star and sequence.plate_scale is None:
                warn("distance is ignored, since separations in au also need --plate-scale.")
            return cls(star.get("distance"))
        given = star | {"isochrones": isochrones, "star_flux": sequence.star_flux}
        missing = [
            name for name in (*_RANGES, "isochrones", "star_flux") if given.get(name) is None
        ]
        if missing or isochrones is None:
            flags = [f"--{name.replace('_', '-')}" for name in missing]
            raise ValueError(f"Masses also need {listed(flags)}.")
        magnitude = star["star_mag"] - Distance(star["distance"], "pc").distmod.value
        return cls(
            star["distance"], magnitude, Isochrone.at(read_isochrones(isochrones), star["age"])
        )

    def add_columns(self, table: QTable) -> None:
        """Separations in au and masses, for the angles and magnitudes that `table` has."""
        for end in ("", "_error"):
            if self.distance and f"separation_arcsec{end}" in table.colnames:
                angle = table[f"separation_arcsec{end}"].to_value("arcsec")
                table[f"separation_au{end}"] = angle * self.distance * units.au
        for end in ("", "_95"):
            if self.isochrone and f"delta_mag{end}" in table.colnames:
                magnitudes = self.magnitude + table[f"delta_mag{end}"].value
                table[f"mass_mjup{end}"] = list(map(self.isochrone.mass, magnitudes)) * units.M_jup

    def limits(self, curve: QTable | None) -> dict[str, list[float]] | None:
        """What `Completeness` needs of a contrast curve that has had `add_columns`."""
        if not (curve and self.isochrone and {"separation_au", "mass_mjup"} <= {*curve.colnames}):
            return None
        limits = {"separation_au": curve["separation_au"].value} | self.isochrone._asdict()
        for end in ("", "_95"):  # where no limit was reached, only the star's equal is found
            reached = np.nan_to_num(curve[f"delta_mag{end}"].value, neginf=0)
            limits[f"magnitude{end}"] = self.magnitude + reached
        return {name: values.tolist() for name, values in limits.items()}

    def caveats(self, tables: list[QTable]) -> list[str]:
        """What the isochrone could not say of these tables' masses."""
        masses = [t[name].value for t in tables for name in t.colnames if "mass_mjup" in name]
        if self.isochrone is None or not masses:
            return []
        lightest, heaviest = self.isochrone.masses[[0, -1]]
        sentences = {
            f"At this age the isochrones run from {lightest:.3g} to {heaviest:.3g} Jupiter masses. "
            "They are not extrapolated, so masses outside that range are left empty.": (
                np.isnan(np.concatenate(masses)).any()
            ),
            "At this age some magnitudes fit several masses, and the greatest is given.": (
                np.diff(self.isochrone.magnitudes).max() >= 0
            ),
        }
        return [sentence for sentence, holds in sentences.items() if holds]


def _add_janskys(sequence: ADISequence, tables: list[QTable]) -> list[str]:
    """For a cube of surface brightness, add each source's whole flux, or say what is lacking."""
    unit = units.Unit(sequence.flux_unit, parse_strict="silent")
    if not unit.is_equivalent("Jy / sr") or sequence.cube.ndim != 3:
        return []
    if not (sequence.plate_scale and sequence.encircled_energy):
        return [
            "Fluxes in Jy need the plate scale (--plate-scale), and a model PSF (--psf) that is "
            "wide enough to hold most of a source's light and has no background."
        ]
    factor = (unit * (sequence.plate_scale * units.arcsec) ** 2).to(
        "Jy"
    ) / sequence.encircled_energy
    for table in tables:
        for end in ("", "_error", "_95"):
            if f"flux{end}" in table.colnames:
                table[f"flux_jy{end}"] = table[f"flux{end}"] * factor
    return []


def in_physical_units(result: Reduction, host: Host) -> Reduction:
    """`result` with the columns that its inputs allow, and with their caveats."""
    curves = [] if result.contrast is None else [result.contrast]
    for table in (result.candidates, *curves):
        host.add_columns(table)
    notes = host.caveats([significant(result.candidates), *curves])
    notes += _add_janskys(result.sequence, [result.candidates, *curves])
    return replace(
        result, caveats=(*result.caveats, *notes), mass_limits=host.limits(result.contrast)
    )
