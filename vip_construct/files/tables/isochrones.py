"""An evolutionary model's table of ages, masses and absolute magnitudes."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy import units

from ..atomic import PathLike
from ..streams import file_kind, split_name
from .columns import column_called, read_columns
from .labels import Column, Quantity, words
from .numbers import parse_number
from .text import read_lines

_AGE_UNITS = {r"\bmyrs?\b": units.Myr, r"\bgyrs?\b": units.Gyr, r"\b(yrs?|years?)\b": units.yr}
_MASS_UNITS = {
    r"\bm ?j(up(iter)?)?\b|\bjup(iter)?\b": units.M_jup,
    r"\bm ?s(un|ol)?\b|\bsol(ar)?\b": units.M_sun,
    r"\b(m ?)?earth\b": units.M_earth,
}
_AGE = re.compile(r"(log ?)?(ages?|t|time)\b")
# Alone, Mj and "M" are magnitudes in J and M.
_MASS = re.compile(r"(log ?)?(mass(es)?\b|m (m ?)?(s|sun|sol|jup)\b|m mj\b|m(sun|sol|jup)\b)")
_MAGNITUDE = re.compile(r"\b(abs)?mag(nitudes?)?\b")
_TABLE = Quantity("isochrones", lambda name: bool(_AGE.match(words(name))), is_large=True)
_MAGNITUDES = (-15, 60)  # the least, and the greatest median: a temperature lies outside
# The Lyon and Exeter models start with solar masses, and give Gyr above each block or beside them.
_BLOCK = re.compile(r"\W*t ?\(Gyr\) *= *(\S+)", re.IGNORECASE)
_HEADER = re.compile(r"\W*(?:M/Ms|mass)\s*(age\s+)?(Teff.*)", re.IGNORECASE)
_NOTES = re.compile(r"\.|readme|info\b", re.IGNORECASE)  # files of a folder that hold no model


def _names(columns: list[Column]) -> str:
    return ", ".join(column.name[:40] or str(column.number) for column in columns[:40]) or "none"


def _converted(
    path: PathLike, columns: list[Column], name: re.Pattern[str], known: dict, example: str
) -> tuple[Column, np.ndarray]:
    """The one column that has this `name` and a `known` unit, and its values in the first."""
    labels = {column: words(f"{column.name} {column.unit}") for column in columns}
    found = [
        (column, unit)
        for column, label in labels.items()
        for spelling, unit in known.items()
        if name.match(label) and re.search(spelling, label)
    ]
    wanted = next(iter(known.values()))
    found = [pair for pair in found if pair[1] == wanted] or found
    if len(found) != 1:
        raise ValueError(
            f"{path} must have one column named with its unit, like {example}. Its columns are: "
            f"{_names(columns)}."
        )
    column, unit = found[0]
    values = column_called(path, columns, column.number).values
    values = 10 ** values.clip(-30, 30) if "log" in labels[column] else values
    if not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"The column {column.name} of {path} must hold positive numbers only.")
    return column, unit.to(wanted, values)


def _as_distributed(path: Path) -> list[Column]:
    """The columns of a file with a block for each age, or of ATMO's for a mass. Else none."""
    lines = read_lines(path) if file_kind(path) == "other" else []
    has_blocks = any(map(_BLOCK.match, lines))
    if not (has_blocks or ("ATMO" in path.name and any(map(_HEADER.match, lines)))):
        return []
    names, rows, age = list[str](), [], list[float | None]()
    for number, line in enumerate(lines, 1):
        if block := _BLOCK.match(line):
            age = [parse_number(block[1], ".")]
        elif header := _HEADER.match(line):
            others = header[2].replace(")", ") ").split()  # some run on, as in "Teff(K)L/Ls"
            own = ["M/Ms", *["age_gyr"] * bool(header[1]), *others, *["age_gyr"] * has_blocks]
            names = names or own
            if own != names:
                raise ValueError(f"The blocks of {path} differ in their columns. Keep one model.")
        elif (cells := [parse_number(cell, ".") for cell in line.split()]) and cells[0] is not None:
            if len(row := cells + age) == len(names):
                rows.append(row)
            elif names or age:  # what comes before both is a preface
                raise ValueError(
                    f"Line {number} of {path} does not fit the heading of its block, which must "
                    f"name each column, from M/Ms and Teff on: {line[:60]!r}."
                )
    table = np.array(rows, float).T
    return [Column(i, *pair) for i, pair in enumerate(zip(table, names, strict=False), 1)]


def _read_file(path: Path, band: str | None, shown: str) -> np.ndarray:
    columns = _as_distributed(path) or read_columns(path, _TABLE)
    # BEX numbers its columns, as in "10:NACOLp,".
    columns = [replace(c, name=re.sub(r"^\d+:|,$", "", c.name)) for c in columns]
    age, ages = _converted(path, columns, _AGE, _AGE_UNITS, "age_myr or age_gyr")
    mass, masses = _converted(path, columns, _MASS, _MASS_UNITS, "mass_mjup or mass_msun")
    rest = [column for column in columns if column not in (age, mass)]
    if band is None:
        rest = [c for c in rest if _MAGNITUDE.search(words(f"{c.name} {c.unit}"))] or rest
    chosen = [c for c in rest if band in (None, c.name)]  # G is a filter, and g is gravity
    chosen = chosen or [c for c in rest if c.name.casefold() == str(band).casefold()]
    chosen = chosen or [column_called(path, rest, band or "magnitude")]
    if len(chosen) > 1:
        raise ValueError(
            f"Several columns of {path} could be the magnitude: {_names(chosen)}. Name your "
            f"filter's in brackets after the path, as in '{shown}[{chosen[-1].name}]'."
        )
    table = np.array([ages, masses, chosen[0].values])
    # Where a model has no magnitude, its table has nothing or a zero.
    return np.asarray(table[:, np.isfinite(table[2]) & (table[2] != 0)])


def read_isochrones(path: PathLike) -> np.ndarray:
    """Rows of ages in Myr, masses in Jupiter's, and magnitudes. ``PATH[NAME]`` picks the last.

    A folder's files are one model, with a file for each mass or each age.
    """
    path, band = split_name(path)
    files = [path]
    if path.is_dir():
        files = [f for f in sorted(path.iterdir()) if f.is_file() and not _NOTES.match(f.name)]
        if not files:
            raise ValueError(f"{path} holds no files. Give the folder with a file for each mass.")
    table = np.unique(np.hstack([_read_file(file, band, path.name) for file in files]), axis=1)
    if np.unique(table[:2], axis=1).shape != table[:2].shape:
        raise ValueError(f"{path} has several magnitudes for one age and mass. Keep one model.")
    if not table.size or table[2].min() < _MAGNITUDES[0] or np.median(table[2]) > _MAGNITUDES[1]:
        raise ValueError(
            f"The column {band or 'of the filter'} in {path} must hold absolute magnitudes."
        )
    if np.ptp(table[1]) == 0:
        raise ValueError(
            f"{path} holds one mass. Of a model with a file for each mass, such as ATMO, give the "
            "folder."
        )
    return table
