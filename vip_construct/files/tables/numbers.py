"""Numbers as people and programs spell them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

_LONGEST = 64  # characters: twice what a double and its unit need
_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
# These two only save time, on the commonest cells.
_PLAIN_WITH_COMMA = re.compile(r"[-+]?\d+,\d+")
_NAME = re.compile(r"[a-cfh-qt-z_:/]", re.IGNORECASE)  # not in an exponent, nor in "degrees"
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2011", "-")
    | dict.fromkeys("\u200b\u200e\u200f\u061c\ufeff\u00b0\u00ba", "")
    | {"\u066b": ".", "\u2019": "'"}  # type: ignore[arg-type]
)
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<group>[,.' ])\d{3}(?P<more>(?:(?P=group)\d{3})*)"
    r"(?:(?!(?P=group))(?P<mark>[.,])\d*)?"
)
_OTHER_MARK = {".": ",", ",": "."}


def _tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell.translate(_LOOKALIKES))
    text = text.strip().lower().lstrip("='").strip('"')
    text = re.sub(r"\s*deg(rees)?$", "", text).replace("d", "e").strip()
    text = re.sub(r"(?<=[\d.])e$", "", text)  # IDL's 1.5d
    return f"-{text[:-1]}" if text.endswith("-") else text


def could_be_thousands(cell: str) -> bool:
    """Whether its one mark may be decimal or may group thousands, as in 12,500."""
    grouped = _GROUPED.fullmatch(_tidy(cell[:_LONGEST]))
    return bool(grouped and grouped["group"] in ".," and not (grouped["more"] or grouped["mark"]))


def _decimal_mark(cell: str) -> str | None:
    """The decimal mark that a number implies, if any. A lone point or comma is taken for it."""
    text = _tidy(cell[:_LONGEST])
    if (grouped := _GROUPED.fullmatch(text)) and not could_be_thousands(text):
        return grouped["mark"] or _OTHER_MARK.get(grouped["group"])
    return next((mark for mark in ".," if mark in text), None)


def parse_number(cell: str, decimal: str | None = None) -> float | None:
    """A cell's finite value, or None. Without `decimal`, a lone point or comma is that mark.

    It may have grouped thousands, a D exponent, a degree sign, or its minus sign last.
    """
    if len(cell) > _LONGEST:
        return None
    if decimal != "." and _PLAIN_WITH_COMMA.fullmatch(cell):
        cell = cell.replace(",", ".")
    elif decimal == "," or not _PLAIN.fullmatch(cell):
        if _NAME.search(cell) or not any(map(str.isdigit, cell)):
            return None
        cell = _tidy(cell)
        decimal = decimal or _decimal_mark(cell) or "."
        if (grouped := _GROUPED.fullmatch(cell)) and grouped["group"] != decimal:
            cell = cell.replace(grouped["group"], "")
        if _OTHER_MARK[decimal] in cell or not _PLAIN.fullmatch(cell := cell.replace(",", ".")):
            return None
    return value if math.isfinite(value := float(cell)) else None


def decimal_marks(small: list[str], others: list[str], separator: str) -> dict[str, str]:
    """For a point and a comma as in 12,500, the decimal mark that a table's numbers show, if any.

    The `small` ones are known to be under a thousand.
    """
    plain = [*small, *(cell for cell in others if not could_be_thousands(cell))]
    plain = [cell for cell in plain if parse_number(cell) is not None]
    shown, marks = set(filter(None, map(_decimal_mark, plain))), {}
    for mark in ".,":
        # A table typed by hand may mix the marks, so that grouping needs a sign of its own.
        groups = mark == separator or any(mark in c and _decimal_mark(c) != mark for c in plain)
        if shown == {mark} or (not shown and mark == "." and separator != ";"):
            marks[mark] = mark
        elif len(shown) == 1 and groups:
            marks[mark] = _OTHER_MARK[mark]
    return marks


def read_number(name: str, cell: str, marks: dict[str, str] | None) -> float:
    """A cell's value by its table's `decimal_marks`. Without them it is under a thousand."""
    decimal = None
    if marks is not None and could_be_thousands(cell):
        mark = _decimal_mark(cell) or "."
        if (decimal := marks.get(mark)) is None:
            raise ValueError(
                f"{name} is ambiguous: in {cell!r} the {mark!r} could be decimal or could group "
                f"thousands. Write {cell.replace(mark, '')} or {cell}0."
            )
    if (value := parse_number(cell, decimal)) is None:
        raise ValueError(f"{name} must be a number, got {cell[:60]!r}.")
    return value


def counts_up(values: Sequence[float | None] | np.ndarray) -> bool:
    """Whether they are whole numbers that rise by one, as those of frames do."""
    numbers = np.array(values, float)
    return len(numbers) > 1 and numbers[0].is_integer() and bool(np.all(np.diff(numbers) == 1))
