"""The columns of numbers among a text's rows, whatever its titles, header and comments."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from ...core.checks import warn
from ..atomic import PathLike
from .labels import Column, Quantity, is_unit, meaning
from .numbers import could_be_thousands, decimal_marks, parse_number, read_number
from .text import (
    MOST_CELLS,
    MOST_TITLES,
    NO_VALUE,
    TOTAL,
    WORD,
    Row,
    read_rows,
    split_comment,
    split_line,
)

_MOST_COLUMNS = 999  # as in a FITS table


@dataclass(frozen=True)
class _Numbers:
    """A row without its comment, and by index the value of each cell that has one."""

    number: int
    line: str
    cells: list[str]
    values: dict[int, float]

    @property
    def is_numeric(self) -> bool:
        return len(self.values) == len(self.cells) > 0


def _values(cells: list[str], decimal: str | None) -> dict[int, float]:
    values = (parse_number(cell, decimal) for cell in cells)
    return {index: value for index, value in enumerate(values) if value is not None}


def _is_units(cells: list[str]) -> bool:
    return any(map(is_unit, cells)) or all(re.fullmatch(r"([\[(]\D*[\])])?", c) for c in cells)


def _is_data(row: _Numbers, above: list[str], usual: _Numbers, wanted: Quantity) -> bool:
    """Whether a row is no title. A damaged first row must not pass for one, and be lost."""
    if not above and row.line.strip() in (",0", ";0"):
        return False  # pandas's header
    if row.values.keys() == usual.values.keys() or row.is_numeric:
        return True
    if len(row.cells) == len(usual.cells):
        in_place = [row.cells[index] for index in usual.values]
        if any(map(NO_VALUE.fullmatch, in_place)) or (
            row.values and row.cells[0] and not any(map(wanted.is_named, in_place))
        ):
            return True
    if not WORD.search(row.line) and re.search(r"\d\.\d|^\W*\d+\W*$", row.line):
        return True
    # Under a header that names what is wanted come its units, and then the data.
    return (
        len(above) == len(usual.cells)
        and any(map(wanted.is_named, above))
        and not (any(map(meaning, row.cells)) or _is_units(row.cells))
        and bool(len(above) > 1 or re.search(r"\d", row.line))
    )


def _heading(
    titles: list[str], comments: list[str], separator: str, width: int, wanted: Quantity
) -> tuple[list[str], list[str]]:
    """The columns' names and units, from the last lines above the data that can hold them."""

    def cells_of(line: str) -> list[str]:
        if width == 1:
            return [line.strip(' \t",;')]
        if separator == " ":  # a unit in brackets belongs to the name before it
            line = re.sub(r"(?<=\w) (?=[\[(])", "", " ".join(line.split()))
        cells = split_line(line, separator)
        return cells if len(cells) > 1 else line.split()

    lines, units = [cells_of(line) for line in (*comments, *titles)], [""] * width
    if len(lines) > 1 and _is_units(lines[-1]):
        last = lines.pop()
        units = (last + units)[:width] if len(last) == width or separator != " " else units
    fitting = [c for c in lines if len(c) == width or (separator != " " and len(c) > width)]
    if width == 1:  # "date: 2013-02-01" is a note, and not the column's name
        fitting = [c for c in fitting if wanted.is_named(c[0]) or not re.search(r"[:=]| \d", c[0])]
    elif titles and fitting and fitting[-1] is lines[-1]:
        return fitting[-1][:width], units
    named = [c for c in fitting if width == 1 and not titles and wanted.is_named(c[0])]
    telling = [cells for cells in fitting if any(map(meaning, cells))]
    return (named or telling or fitting or [[""] * width])[-1][:width], units


def _gap(path: PathLike, rows: list[_Numbers], index: int, width: int, separator: str) -> str:
    """The error for the first row that has no value at `index`, or whose cells have slid."""
    for row in rows:
        if index not in row.values:
            hint = " Write a minus sign for brackets." if re.search(r"\(\d", row.line) else ""
            fault = f"has no number in column {index + 1}"
        elif max(row.values) >= width or (
            separator == " " and len(row.cells) < width and row.is_numeric
        ):
            hint, fault = "", f"has {len(row.cells)} cells where most have {width}"
        else:
            continue
        return f"Line {row.number} of {path} {fault}: {row.line[:60]!r}. Correct it.{hint}"
    return ""


def _warn_of_rows_in_comments(path: PathLike, comments: list[Row], usual: _Numbers) -> None:
    for row in comments[:MOST_TITLES]:
        if (
            re.match(r"[#%!]\w", row.line)
            and _values(row.cells, None).keys() == usual.values.keys()
        ):
            warn(
                f"Line {row.number} of {path} is taken for a comment: {row.line[:60]!r}. If it is "
                "a row, put its first cell in double quotes."
            )
            return


def _parted(
    path: PathLike, lines: list[Row], separator: str, decimal: str | None, wanted: Quantity
) -> tuple[list[str], list[_Numbers], _Numbers]:
    """The titles, the data without any totals, and a row that has their usual layout."""
    rows = []
    for row in lines:
        if data := split_comment(row.line)[0]:
            cells = row.cells if data == row.line else split_line(data, separator)
            rows.append(_Numbers(row.number, data, cells, _values(cells, decimal)))
    while len(rows) > 1 and any(map(TOTAL.fullmatch, rows[-1].cells)):
        rows.pop()
    layouts = [tuple(row.values) for row in rows]
    if not any(layouts):
        start = f" Its first line is {rows[0].line[:60]!r}." if rows else ""
        raise ValueError(f"{path} holds no numbers.{start}")
    # Of equally common layouts the last is taken, since titles come first.
    usual = rows[layouts.index(Counter(filter(None, layouts[::-1])).most_common(1)[0][0])]
    # Whatever lies above a header that names what is wanted is a title, even with a number in it.
    leading = enumerate(rows[: min(layouts.index(tuple(usual.values)), MOST_TITLES)])
    named = [i for i, row in leading if not row.values and any(map(wanted.is_named, row.cells))]
    aboves = chain([[]], (row.cells for row in rows))
    pairs = islice(enumerate(zip(rows, aboves, strict=False)), max(named, default=0), None)
    first = next((i for i, (row, above) in pairs if _is_data(row, above, usual, wanted)), 0)
    return [row.line for row in rows[:first]][-MOST_TITLES:], rows[first:], usual


def _settle_thousands(path: PathLike, rows: list[_Numbers], separator: str) -> None:
    """Read each number such as 1,200 as the table's others show, in place, or ask."""
    columns: dict[int, list[str]] = {}
    for row in rows:
        for index in row.values:
            columns.setdefault(index, []).append(row.cells[index])
    cells = [cell for column in columns.values() for cell in column]
    if separator != ";" and not any("," in cell for cell in cells):
        return
    # Where nothing else tells, a column whose every number ends so has three decimals.
    fixed = [
        c for column in columns.values() if all(map(could_be_thousands, column)) for c in column
    ]
    marks = decimal_marks(fixed, cells, separator) | decimal_marks([], cells, separator)
    for row in rows:
        for index in row.values:
            name = f"Column {index + 1} of line {row.number} of {path}"
            row.values[index] = read_number(name, row.cells[index], marks)


def text_columns(
    path: PathLike, wanted: Quantity, decimal: str | None, length: int | None, several: bool
) -> list[Column]:
    """The columns that hold numbers, or one for a list that has several values to a line.

    `length` is the number of values expected. `several` says that the file is no such list.
    """
    lines, separator = read_rows(path, decimal=decimal, several=several)
    titles, rows, usual = _parted(path, lines, separator, decimal, wanted)
    if wanted.is_large and decimal is None:
        _settle_thousands(path, rows, separator)
    comments = {row.number: split_comment(row.line)[1] for row in lines}
    comments = {number: text for number, text in comments.items() if re.search(r"\w", text)}
    above = [text.lstrip("#%!/; ") for n, text in comments.items() if n < rows[0].number]
    above = above[-MOST_TITLES:]
    notes = (*above, *titles[:-1], *list(comments.values())[-MOST_TITLES:])
    if len(rows) != length:
        _warn_of_rows_in_comments(path, [row for row in lines if row.number in comments], usual)

    # Empty cells at the end of a row still stand under the header's names.
    span = len(usual.cells)
    if titles and usual.line.rstrip(" ").endswith(separator):
        named = min(usual.line.count(separator) + 1, len(split_line(titles[-1], separator)))
        span = max(span, named)
    names, units = _heading(titles, above, separator, span, wanted)
    is_named = len(names) > 1 and bool(titles)
    has_header = (is_named and any(names)) or sum(map(bool, map(meaning, names))) > 1
    width = max(len(row.cells) for row in rows)
    values = [value for row in rows for value in row.values.values()]
    runs_on = len(rows) == 1 or (len(values) == length if length else len(values) % width)
    if width > 1 and runs_on and all(r.is_numeric for r in rows) and not (several or has_header):
        (name,), (unit,) = _heading(titles, above, " ", 1, wanted)  # as IDL prints a list
        return [Column(1, np.array(values), name, unit, False, (*notes, *titles[-1:]))]

    if len(names) == 1 or not any(names):
        notes += tuple(titles[-1:])
    # A column that the header names is kept however many of its cells are bad.
    kept = {index for index, name in enumerate(names) if wanted.is_named(name)}
    indices = sorted({*usual.values, *(() if kept & set(usual.values) else kept)})
    if len(indices) > _MOST_COLUMNS or len(indices) * len(rows) > 2 * MOST_CELLS:
        raise ValueError(
            f"{path} has too many columns of numbers ({len(indices)}): the limit is "
            f"{_MOST_COLUMNS}, in rows of one length. Keep only the column that is needed."
        )
    return [
        Column(
            index + 1, np.array([row.values.get(index, np.nan) for row in rows]), names[index],
            units[index], is_named, notes, _gap(path, rows, index, len(usual.cells), separator),
        )
        for index in indices
    ]  # fmt: skip
