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
from ..core.words import listed, runs
from ..files.atomic import PathLike
from ..files.tables.isochrones import read_isochrones
from ..studies.physical.masses import Isochrone, column, mass_limits
from .reduction import Reduction, significant

HOST = {"distance": (1, 1e5, "pc"), "age": (0.01, 14_000, "Myr"), "star_mag": (-5, 30, "mag")}


def star_numbers(*values: Any) -> dict[str, float]:
    """Those of a distance, an age and a magnitude that are given, in pc, Myr and mag."""
    return {
        name: check_number(name, v.to_value(span[2]) if hasattr(v, "unit") else v, *span)
        for (name, span), v in zip(HOST.items(), values, strict=True)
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
        missing = [name for name in (*HOST, "isochrones", "star_flux") if given.get(name) is None]
        if missing or isochrones is None:
            flags = [f"--{name.replace('_', '-')}" for name in missing]
            raise ValueError(f"Masses also need {listed(flags)}.")
        return cls.of(isochrones, **star)

    @classmethod
    def of(cls, isochrones: PathLike, distance: float, age: float, star_mag: float) -> Host:
        """With all that masses need."""
        magnitude = star_mag - Distance(distance, "pc").distmod.value
        return cls(distance, magnitude, Isochrone.at(read_isochrones(isochrones), age))

    def add_columns(self, table: QTable) -> None:
        """Separations in au and masses, for the angles and magnitudes that `table` has."""
        for end in ("", "_error"):
            if self.distance and f"separation_arcsec{end}" in table.colnames:
                angle = column(table, f"separation_arcsec{end}", "arcsec")
                table[f"separation_au{end}"] = angle * self.distance * units.au
        for end in ("", "_95"):
            if self.isochrone and f"delta_mag{end}" in table.colnames:
                magnitudes = self.magnitude + column(table, f"delta_mag{end}", "mag")
                table[f"mass_mjup{end}"] = list(map(self.isochrone.mass, magnitudes)) * units.M_jup
                model = {name: values.tolist() for name, values in self.isochrone._asdict().items()}
                table.meta["isochrone"] = model | {"star_magnitude": float(self.magnitude)}

    def caveats(self, tables: list[QTable], channels: Any = (0,), microns: Any = None) -> list[str]:
        """What the isochrone could not say of these tables' masses, from a mean of `channels`."""
        masses = [t[name].value for t in tables for name in t.colnames if "mass_mjup" in name]
        if self.isochrone is None or not masses:
            return []
        band = np.unique([] if microns is None else microns[channels])
        span = f" ({band[0]:.3f} to {band[-1]:.3f} µm)" if len(band) else ""
        lightest, heaviest = self.isochrone.masses[[0, -1]]
        sentences = {
            f"Masses come from the mean flux of channels {runs(channels)}{span}, so the "
            "isochrones' filter and the star's magnitude must be those of that whole band. For a "
            "narrower filter, choose its channels with --ifs-collapse-range.": (
                len(channels) > 1 and len(band) != 1
            ),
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


def in_physical_units(result: Reduction, host: Host, channels: np.ndarray) -> Reduction:
    """`result` with the columns that its inputs allow, and with their caveats."""
    curves = [] if result.contrast is None else [result.contrast]
    for table in (result.candidates, *curves):
        host.add_columns(table)
    tables = [significant(result.candidates), *curves]
    notes = host.caveats(tables, channels, result.sequence.wavelengths)
    notes += _add_janskys(result.sequence, [result.candidates, *curves])
    limits = mass_limits(curves[0]) if curves else None
    return replace(result, caveats=(*result.caveats, *notes), mass_limits=limits)


def add_masses(
    table: Any, isochrones: PathLike, *, distance: Any, age: Any, star_mag: Any
) -> QTable:
    """Give a table of candidates or limits its separations in au and its masses.

    Parameters
    ----------
    table : astropy.table.Table
        With ``delta_mag``, as from `find_candidates` or `measure_contrast` given the star's flux,
        or as read from their CSV. For a 4-D cube that is the mean of the combined channels.
    isochrones : str or path
        A table of ``age_myr``, ``mass_mjup`` and absolute ``magnitude``. Or a model as it is
        distributed: a file of BHAC15, AMES-Cond, BT-Settl or BEX, or ATMO 2020's folder with a
        file for each mass. ``PATH[NAME]`` picks the filter.
    distance, age, star_mag : float or Quantity
        The star's distance in parsecs, age in Myr, and apparent magnitude in that filter.

    Returns
    -------
    astropy.table.QTable
        A copy with ``mass_mjup``, for limits also ``mass_mjup_95``, and with ``separation_au`` if
        it has ``separation_arcsec``. A mass beyond the model's is NaN. ``meta["caveats"]`` lists
        what the model could not say, and ``meta["isochrone"]`` serves `plots.plot_completeness`.
    """
    if "delta_mag" not in getattr(table, "colnames", ()):
        raise ValueError(
            "table must be an astropy table with the column delta_mag. Give star_flux to the "
            "function that made it."
        )
    star = star_numbers(distance, age, star_mag)
    if missing := [name for name in HOST if name not in star]:
        raise ValueError(f"Masses also need {listed(missing)}.")
    host, table = Host.of(isochrones, **star), QTable(table)
    host.add_columns(table)
    table.meta["caveats"] = host.caveats([table])
    return table
