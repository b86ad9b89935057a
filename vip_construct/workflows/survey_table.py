"""The table that lists a survey's sequences."""

from __future__ import annotations

import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from astropy import units
from astropy.coordinates import Angle, Distance

from ..core.checks import check_number, suggestion, warn
from ..files.atomic import PathLike, safe_name
from ..files.cards import iso_date
from ..files.orbitize import modified_julian_date
from ..files.sharing import shared_path
from ..files.tables.labels import split_unit, words
from ..files.tables.numbers import decimal_marks, parse_number, read_number
from ..files.tables.text import MOST_TITLES, TOTAL, Row, read_rows, split_line
from ..studies.physical.epochs import STAR
from .physical import HOST

MOST_LINES = 10_000  # the largest surveys have had about a thousand sequences
PATHS = (
    "cube", "angles", "psf", "cube_ref", "scale_list", "wavelengths", "spectrum", "transmission",
    "isochrones",
)  # fmt: skip
_PIXELS = "(pix(els?)?|px)"
_DEGREES, _HOURS = "d|deg(rees?)?", "h+ ?m+ ?s+|h|hours?|sexagesimal"
_FRAME = "( ?(j|icrs|fk)\\b ?)*"  # the words of J2000, ICRS and FK5
# Each number's unit, and the ways to spell it.
_UNITS = {
    **dict.fromkeys(
        ("plate_scale", "plate_scale_error"),
        ("arcsec per pixel", rf"(arcsec(onds?)?|as)( per)? ?{_PIXELS}?|{_PIXELS}"),
    ),
    **dict.fromkeys(("angle_offset", "north_error"), ("degrees", _DEGREES)),
    "ra": ("degrees or hours, in ICRS", rf"{_FRAME}({_DEGREES}|{_HOURS})?{_FRAME}"),
    "dec": ("degrees, in ICRS", rf"{_FRAME}({_DEGREES}|d+ ?m+ ?s+|sexagesimal)?{_FRAME}"),
    **dict.fromkeys(
        ("fwhm", "center_x", "center_y", "center_error", "x", "y"), ("pixels", _PIXELS)
    ),
    **dict.fromkeys(("star_flux", "exposure_ratio", "psf_channel"), ("", ".*")),
    **dict.fromkeys(("pm_ra", "pm_dec"), ("mas/yr", "mas( per)? (yr|year|a)")),
    "parallax": ("mas", "mas"),
    "distance": ("parsecs", "pc|parsecs?"),
    "age": ("Myr", "myrs?"),
    "star_mag": ("magnitudes", ".*mag.*|vega|ab"),
    "star_flux_error": ("fractions", "fraction"),
}
_NUMBERS = tuple(_UNITS)
# What is known of a star, with its range. One of its rows may give it for all.
_OF_STAR = STAR | {name: HOST[name] for name in ("distance", "age")}
# Tables also hold these as mere notes, so one that cannot be read does not stop a reduction.
_NOTES = ("date", "star_mag", *_OF_STAR)
_FACTS = ("filter", *STAR)  # which `reduce_files` lacks
# These are always under a thousand.
_SMALL = ("fwhm", "plate_scale", "angle_offset", "ra", "dec", "parallax", "star_mag")
_COLUMNS = ("name", "date", "filter", "angle_column", "extension", "decimal", *PATHS, *_NUMBERS)
_BY_LETTERS = {name.replace("_", ""): name for name in _COLUMNS} | {
    # As SIMBAD, VizieR and Gaia's archive name them.
    **dict.fromkeys(("raj2000", "raicrs", "radeg", "rightascension"), "ra"),
    **dict.fromkeys(("decj2000", "dej2000", "decicrs", "deicrs", "decdeg", "declination"), "dec"),
    "pmde": "pm_dec",
    "plx": "parallax",
}
_MOST_NAMED = 30  # of the columns that are ignored

_Row = dict[str, str]


@dataclass
class Entry:
    """One sequence: the arguments of `reduce_files`, or what is wrong with its rows."""

    name: str
    folder: str
    arguments: dict[str, Any]
    sources: list[tuple[float, float]] = field(default_factory=list)
    problem: str = ""
    facts: dict[str, Any] = field(default_factory=dict)
    label: str = ""  # the name, with the date if the star has several epochs
    stem: str = ""  # of the names of the star's own files


def in_column_terms(message: str) -> str:
    """A message of ``reduce`` with each flag replaced by the column that stands for it."""

    def column(flag: re.Match[str]) -> str:
        if (name := flag[1].replace("-", "_")) == "center":
            return "the columns center_x and center_y"
        return f"the column {name}" if name in _COLUMNS else flag[0]

    return re.sub(r"(?<![^\s(])--([a-z-]+)( X Y)?", column, message)


def _name_and_unit(title: str) -> tuple[str, str]:
    """A column's name as it is spelt here, and its unit."""
    name, unit = split_unit(title)
    letters = re.sub(r"[\W_]+", "", name.lower()).replace("centre", "center")
    return _BY_LETTERS.get(letters, name.lower()), unit


def _is_header(cells: list[str]) -> bool:
    return {"cube", "angles"} <= {_name_and_unit(cell)[0] for cell in cells}


def _refuse(name: str, problem: str) -> None:
    """Raise, or only warn if the column is one of `_NOTES`."""
    if name not in _NOTES:
        raise ValueError(problem)
    warn(f"{problem} Until then it is ignored.")


def _has_its_unit(path: Path, name: str, unit: str) -> bool:
    wanted, spellings = _UNITS.get(name, ("", ".*"))
    spelt = words(unit.replace("%", "percent").replace("FK4", "B"))
    if not spelt or re.fullmatch(spellings, spelt):
        return True
    got = unit.strip("[]()")
    _refuse(
        name, f"The column {name} of {path} must be in {wanted}, got {got!r}. Convert its values."
    )
    return False


def _names(path: Path, header: list[str]) -> list[str]:
    """Each column's name, or nothing for one that is ignored."""
    names, unknown = list[str](), []
    for title, (name, unit) in zip(header, map(_name_and_unit, header), strict=True):
        is_second = name in _COLUMNS and name in names
        if is_second:
            _refuse(name, f"{path} has two columns named {name}. Remove the second.")
        elif title and name not in _COLUMNS:
            unknown.append(name or title)
        names.append(name if not is_second and _has_its_unit(path, name, unit) else "")
    for name in unknown[:_MOST_NAMED]:
        warn(f"The column {name[:60]!r} of {path} is ignored.{suggestion(name[:60], _COLUMNS)}")
    return names


def _is_units(row: _Row) -> bool:
    """Whether a first row holds units: no files, no name and no numbers."""
    texts = [row.get(name, "") for name in ("name", *PATHS)]
    return all(re.fullmatch(r"[\[(].*[\])]|\W*", text) for text in texts) and not any(
        re.search(r"\d", cell) for cell in row.values()
    )


def _is_comment(path: Path, line: Row, is_complete: bool) -> bool:
    """Whether it starts with # and is no sequence. "#1 target" is a name."""
    if not line.line.lstrip().startswith("#") or (is_complete and re.match(r"#\d", line.cells[0])):
        return False
    if is_complete and not re.match(r"#+(\s|$)", line.cells[0]):
        warn(
            f"Line {line.number} of {path} is taken for a comment. If {line.cells[0][:60]!r} is a "
            "name, put it in double quotes. If not, put a space after the #."
        )
    return True


def _rows(path: Path) -> tuple[list[_Row], str]:
    """The cells that are not empty, by column, and their separator."""
    lines, separator = read_rows(path, is_header=_is_header, most=MOST_LINES)
    headers = [line for line in lines[:MOST_TITLES] if _is_header(line.cells)]
    if not headers:
        raise ValueError(f"{path} needs a header with the columns cube and angles.")
    # One behind a # serves if there is no other.
    header = min(headers, key=lambda line: line.line.lstrip().startswith("#"))
    titles = split_line(header.line.lstrip("# "), separator)
    names, rows = _names(path, titles), list[_Row]()
    ra_unit = split_unit(titles[names.index("ra")])[1] if "ra" in names else ""
    for line in lines[lines.index(header) + 1 :]:
        row = {n: c for n, c in zip(names, line.cells, strict=False) if n in _COLUMNS and c}
        is_complete = "cube" in row and "angles" in row
        if _is_comment(path, line, is_complete) or not re.search(r"\w", line.line):
            continue
        where = f"Line {line.number} of {path}"
        if not line.is_whole:
            raise ValueError(
                f"{where} opens a quote that is not closed, or has a cell that is too long: "
                f"{line.line[:60]!r}. Correct it."
            )
        if len(line.cells) > len(names):
            raise ValueError(
                f"{where} has more cells than the header: {line.line[:200]!r}. Quote cells that "
                f"hold {separator!r}."
            )
        if not rows and _is_units(row):
            names = [n if _has_its_unit(path, n, row.get(n, "")) else "" for n in names]
            ra_unit = row.get("ra", ra_unit)
        elif is_complete or (row and not any(map(TOTAL.fullmatch, line.cells))):
            in_hours = re.search(rf"\b({_HOURS})\b", words(ra_unit))
            if in_hours and parse_number(row.get("ra", "")) is not None:
                row["ra"] = row["ra"].replace(",", ".") + "h"
            rows.append(row)
    return rows, separator


def _path(cell: str, base: Path) -> str:
    """The file that a cell names, which may have been typed on another system."""
    forms = [cell, cell.replace("\\", "/")]
    forms += [unicodedata.normalize(form, forms[1]) for form in ("NFC", "NFD")]
    paths = [os.path.join(base, os.path.expanduser(form)) for form in dict.fromkeys(forms)]
    return str(Path(next(filter(os.path.exists, paths), paths[0])))


def _value(name: str, cell: str, base: Path, marks: dict[str, str]) -> Any:
    if name == "date":
        if not (date := iso_date(cell)):
            raise ValueError(f"date must be like 2013-02-01T03:20:00, got {cell[:60]!r}.")
        return date
    if name not in _NUMBERS:
        return _path(cell, base) if name in PATHS else cell
    if name in ("ra", "dec") and parse_number(cell) is None:
        try:
            number = Angle(
                re.sub("[\u2011\u2013\u2212]", "-", cell[:60]),
                "hourangle" if name == "ra" else "deg",
            ).degree
        except ValueError:
            raise ValueError(f"{name} must be degrees or sexagesimal, got {cell[:60]!r}.") from None
    else:
        number = read_number(name, cell, None if name in _SMALL else marks)
    return check_number(name, number, *_OF_STAR[name]) if name in _OF_STAR else number


def _values(row: _Row, label: str, base: Path, marks: dict[str, str]) -> dict[str, Any]:
    values = {}
    for name, cell in row.items():
        try:
            values[name] = _value(name, cell, base, marks)
        except ValueError as error:
            _refuse(name, f"{error} Correct it for {label}.")
    for pair in (("cube", "angles"), ("x", "y"), ("center_x", "center_y")):
        if (pair[0] in values) != (pair[1] in values) or "cube" not in values:
            raise ValueError(f"The row needs both {pair[0]} and {pair[1]}.")
    if "center_x" in values:
        values["center"] = [values.pop("center_x"), values.pop("center_y")]
    return values


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:6]


def _name(row: _Row, base: Path) -> str:
    """A row without a name goes by its cube, but shows no folder outside the table's."""
    if "name" in row:
        return unicodedata.normalize("NFC", row.pop("name")).replace("\u00a0", " ")
    cube = row.get("cube", "unnamed")
    short = shared_path(cube, base)
    return short if short == cube or Path(cube).is_relative_to(base) else f"{short} {_digest(cube)}"


def _file_names(labels: Iterable[str]) -> dict[str, str]:
    """A harmless name for each, which differs from the others on any file system."""
    names = {label: safe_name(label) for label in labels}
    shared = Counter(name.casefold() for name in names.values())
    return {
        label: f"{name}_{_digest(label)}" if shared[name.casefold()] > 1 else name
        for label, name in names.items()
    }


def _complete(path: Path, epochs: list[Entry]) -> None:
    """Label one star's entries, share what they know of it, and set their `facts` apart."""
    name, rows = epochs[0].name, [entry.arguments for entry in epochs if not entry.problem]
    times = {modified_julian_date(row["date"]) for row in rows if "date" in row}
    if len(rows) > max(len(times), 1):
        raise _clash(path, name)
    star = {key: row[key] for row in rows[::-1] for key in _OF_STAR if key in row}
    for key in star.keys() - {"ra", "dec"}:  # which change with the epoch
        if any(row.get(key, star[key]) != star[key] for row in rows):
            warn(f"The rows of {name} differ in {key}. The first value is used for all.")
    if "parallax" in star:
        star.setdefault("distance", Distance(parallax=star["parallax"] * units.mas).pc.item())
    for row in rows:
        row |= star
        for key in () if "isochrones" in row else ("age", "star_mag"):
            if row.pop(key, None) and not any("isochrones" in each for each in rows):
                warn(f"The column {key} of {path} is ignored for stars without isochrones.")
    for entry in epochs:
        entry.facts = {key: entry.arguments.pop(key) for key in _FACTS if key in entry.arguments}
        entry.label = entry.label if len(epochs) > 1 else name


def _clash(path: Path, name: str) -> ValueError:
    return ValueError(
        f"Two rows of {path} are named {name!r} but differ in files or settings. Rename one, or "
        "give each epoch its own date."
    )


def read_survey(path: PathLike) -> list[Entry]:
    """Entries in the table's order. Rows with one name and date list a sequence's sources."""
    (rows, separator), base = _rows(Path(path)), Path(path).resolve().parent
    small, numbers = (
        [row[name] for row in rows for name in names if name in row] for names in (_SMALL, _NUMBERS)
    )
    marks = decimal_marks(small, numbers, separator)
    entries: dict[tuple[str, str], Entry] = {}
    for row in rows:
        name = _name(row, base)
        date = iso_date(row.get("date", ""))
        new = Entry(name, "", {}, label=f"{name} {date}".strip())
        entry = entries.setdefault((name, date), new)
        try:
            values = _values(row, entry.label, base, marks)
        except ValueError as error:
            entry.problem = str(error)
            continue
        if "x" in values:
            entry.sources.append((values.pop("x"), values.pop("y")))
        settings = {*entry.arguments, *values} - {*_NOTES}
        if entry.arguments and any(entry.arguments.get(key) != values.get(key) for key in settings):
            raise _clash(Path(path), name)
        entry.arguments = values | entry.arguments
    if not entries:
        raise ValueError(f"{path} lists no sequences.")
    stars: dict[str, list[Entry]] = {}
    for entry in entries.values():
        stars.setdefault(entry.name, []).append(entry)
    for epochs in stars.values():
        _complete(Path(path), epochs)
    folders, stems = _file_names(entry.label for entry in entries.values()), _file_names(stars)
    if len(folders) < len(entries):
        raise ValueError(f"A name in {path} is another row's name and date. Rename it.")
    for entry in entries.values():
        entry.folder, entry.stem = folders[entry.label], stems[entry.name]
    return list(entries.values())
