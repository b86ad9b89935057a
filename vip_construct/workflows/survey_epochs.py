"""A survey's stars that have several epochs: verdicts, figures and tables for orbitize!."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from ..core.words import listed
from ..files.atomic import write_csv
from ..files.orbitize import modified_julian_date, write_astrometry
from ..plots.canvas import pdf, png
from ..plots.epochs import plot_sources
from ..studies.physical.epochs import Motion, Source, match_sources
from .output import Output
from .survey_table import Entry

STAR_FILES = ("{}_epochs.pdf", "{}_orbitize.csv")
_COLUMNS = (
    "name", "source", "verdict", "chi2_comoving", "chi2_background", "degrees_of_freedom", "reason",
    "epochs", "first_date", "last_date", "x", "y", "separation_arcsec", "position_angle",
    "delta_ra_arcsec", "delta_dec_arcsec", "log10_odds",
)  # fmt: skip

Epoch = tuple[Entry, dict[str, Any]]  # a row, and its summary


def _motion(epochs: list[Epoch]) -> Motion:
    """From the table, or else from the distance and from a header's coordinates."""
    entry, place = epochs[0][0], next(filter(None, (s["coordinates"] for _, s in epochs)), ())
    known = dict(zip(("ra", "dec"), place, strict=False))
    if entry.arguments.get("distance"):
        known["parallax"] = 1e3 / entry.arguments["distance"]
    known |= entry.facts
    return Motion(**{f.name: known[f.name] for f in fields(Motion) if f.name in known})


def _row(name: str, number: int, source: Source) -> dict[str, Any]:
    first, last = source.sightings[0].row, source.sightings[-1].row
    count = len(source.sightings)
    return first | vars(source) | {
        "name": name, "source": number, "degrees_of_freedom": 2 * count - 2, "epochs": count,
        "first_date": first["date"], "last_date": last["date"],
    }  # fmt: skip


def _compare(output: Output, epochs: list[Epoch]) -> dict[str, Any]:
    """One star's rows of companions.csv, its figure, and notes on what it lacks."""
    entry, motion, seen, notes = epochs[0][0], _motion(epochs), {}, []
    for each, summary in epochs:
        if summary["has_astrometry"]:
            rows = [row for row in summary["sources"] if "separation_arcsec" in row]
            time = modified_julian_date(summary["date"])
            seen[time] = [row | {"date": summary["date"]} for row in rows]
        else:
            notes.append(
                f"{each.label} is not compared with other epochs, which needs the plate scale and "
                "north. Give the columns plate_scale and angle_offset (0 if north is up already)."
            )
    if lacking := [name for name, value in vars(motion).items() if np.isnan(value)]:
        notes.append(f"The sources of {entry.name} are undecided without its {listed(lacking)}.")
    sources = match_sources(seen, motion) if len(seen) > 1 else []
    figure, (figure_name, orbit_name) = None, (name.format(entry.stem) for name in STAR_FILES)
    if sources:
        drawn = plot_sources(sources, motion)
        output.save_bytes(figure_name, pdf(drawn))
        figure = png(drawn)
    bodies = [
        (each.row["date"], number, each.row)
        for number, source in enumerate(sources, 1)
        for each in source.sightings
        if source.verdict != "background"
    ]
    if bodies:
        write_astrometry(output / orbit_name, bodies)
    rows = [_row(entry.name, number, source) for number, source in enumerate(sources, 1)]
    return {"name": entry.name, "rows": rows, "figure": figure, "notes": notes}


def compare_epochs(output: Output, stars: list[list[Epoch]]) -> list[dict[str, Any]]:
    """Write companions.csv and `STAR_FILES`. Returns what the index shows of each star."""
    compared = [_compare(output, epochs) for epochs in stars if len(epochs) > 1]
    if compared:
        rows = ([row[name] for name in _COLUMNS] for star in compared for row in star["rows"])
        write_csv(output / "companions.csv", _COLUMNS, rows)
    return compared
