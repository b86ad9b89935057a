"""The tokenizer: text as spreadsheets, IDL and Fortran write it, cut into rows of cells."""

from __future__ import annotations

import codecs
import contextlib
import csv
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

from ..atomic import PathLike
from ..streams import file_kind, open_plain, reading
from .numbers import counts_up, parse_number

# A night's log has some thousands of lines. Within these, any text is read in a few seconds.
MOST_TEXT_BYTES, MOST_LINES, MOST_CELLS = 2**23, 100_000, 300_000
MOST_TITLES = 1_000  # lines above the data that are searched for a header or a unit
_LONGEST_HEADER = 10_000  # characters
_TALLEST_CELL = 50  # lines
_ENCODINGS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
WORD = re.compile(r"[^\W\d_]{2}")
NO_VALUE = re.compile(
    r"[-+]?(nan|inf(inity)?)|n/?a|null|none|#(n/a|value|ref|div|num|name).*|\"\"", re.IGNORECASE
)
# The label of a row that sums up those above it.
TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|median):?", re.IGNORECASE)
_COMMENT = re.compile(r"^\s*(#|%|!|//|;++\s*+[^\d\s;+\-.,]).*|\s[#!](?![\d,;\t|\"]).*")
_DECIMAL_COMMA = re.compile(r"[^\d,.]?\d*+(,\d++)?([ed][-+]?\d++)?\W?", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    """A line that holds something, be it a title, a comment or data."""

    number: int  # from 1
    line: str
    cells: list[str]
    is_whole: bool = True  # False if it opens a quote that is not closed


def _decoded(raw: bytes) -> str:
    encoding = next((name for marks, name in _ENCODINGS.items() if raw.startswith(marks)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) // 4:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def read_lines(path: PathLike, most: int = MOST_LINES) -> list[str]:
    """Up to `most` lines, decoded by their byte-order mark or as UTF-8, UTF-16 or Windows-1252."""
    if (kind := file_kind(path)) != "other":
        raise ValueError(
            f"{path} must be text, but is a {kind} file. Export the table from it as CSV."
        )
    with reading(path, "compressed"), open_plain(path) as stream:
        raw = stream.read(MOST_TEXT_BYTES + 1)
    # Fixed-width exports end a cell with a NUL. A run of them is a hole in the file.
    text = _decoded(raw[:MOST_TEXT_BYTES]).lstrip("\ufeff").rstrip("\x1a\x00")
    text = re.sub(r"\x00(?=[,;\t|\r\n\"])(?<![\d\x00]\x00)", "", text)
    if "\x00" in text:
        raise ValueError(f"{path} is not a text file. Check the path.")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\n").split("\n", most)
    counts = (max(len(line.split(None, MOST_CELLS)), *map(line.count, ",;\t|")) for line in lines)
    if len(raw) > MOST_TEXT_BYTES or len(lines) > most or sum(counts) > MOST_CELLS:
        raise ValueError(
            f"{path} is too large: the limit is {most:,} lines, {MOST_CELLS:,} values and "
            f"{MOST_TEXT_BYTES // 2**20} MiB of text. Check that it is the right file, and keep "
            "only the columns that are needed."
        )
    return lines


def _holds_something(previous: str, line: str) -> bool:
    """Whether it is more than a blank, a rule, Markdown's fence or Excel's "sep=;"."""
    # A dash under a number stands for another. Under a header it is a rule, or no unit.
    if line.strip() == '""' or (line.strip() in ("-", "--", "?") and previous[-1:].isdigit()):
        return True
    return bool(re.search(r"\w", line)) and not re.match(r'\s*```|"*sep=', line, re.IGNORECASE)


def split_comment(line: str) -> tuple[str, str]:
    """The data of a line of numbers, and its comment. "frame #1" and "#N/A" are data."""
    found = None if NO_VALUE.fullmatch(line.strip()) else _COMMENT.search(line)
    data, comment = (line[: found.start()], found[0]) if found else (line, "")
    return (data if WORD.search(data) else data.strip("[] ")), comment


def split_line(line: str, separator: str) -> list[str]:
    """The cells of a line, unquoted and trimmed, less empty ones at its end. " " is any space."""
    if separator == " ":
        line = re.sub(r"\s", " ", line)
    try:
        (cells,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
    except csv.Error:
        cells = [line]
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def _header_separator(lines: list[str], is_header: Callable[[list[str]], bool]) -> str | None:
    """The separator that cuts a line near the top into a header, if one does."""
    titles = sorted(lines[:MOST_TITLES], key=lambda line: line.lstrip().startswith("#"))
    # Spaces come last, since a title may name the columns in a sentence.
    for marks in (",;\t|", " "):
        for line, mark in itertools.product(titles, marks):
            if mark in line and is_header(split_line(line[:_LONGEST_HEADER], mark)):
                return mark
    return None


def _separator(path: PathLike, lines: list[str], decimal: str | None, several: bool) -> str:
    """The separator of a table of numbers, judged from its later half."""
    lines = [data for data, _ in map(split_comment, lines) if data]
    bare = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in lines]
    body = bare[len(bare) // 2 :]
    for mark in ";\t|":
        if 2 * sum(mark in line.strip("\t") for line in body) >= len(body):
            return mark
    if not any("," in line for line in body):
        return " "
    if decimal == ",":
        return "," if any('",' in line or ',"' in line for line in lines) else " "
    numbers = (
        word for line in body for word in line.split() if "," in word or not WORD.search(word)
    )
    if decimal == "." or not all(map(_DECIMAL_COMMA.fullmatch, numbers)):
        return ","
    # Lines such as 12,5: a decimal comma, or two columns of whole numbers.
    title = next(filter(WORD.search, bare[len(bare) // 2 :: -1]), "")
    if re.search(r"[^\W\d],\w|\w,[^\W\d]", title):
        return ","
    leading = [parse_number(line.split(",")[0]) for line in bare if not WORD.search(line)]
    if not (counts_up(leading) or title.count(", ") == body[-1].count(",") == 1):
        return " "
    if several:
        return ","
    raise ValueError(
        f"In {path}, {body[0][:60]!r} could be one number with a decimal comma, or two columns. "
        "Say which with --decimal ',' or --decimal '.'."
    )


def _height(lines: list[str], separator: str) -> int:
    """How many lines the first row takes, since a quoted cell may run on. 0 if it never ends."""
    if '"' not in lines[0] or lines[0].lstrip().startswith("#"):
        return 1
    with contextlib.suppress(csv.Error):
        first = csv.reader([f"{lines[0]}\n"], delimiter=separator, skipinitialspace=True)
        if not (last := next(first)[-1]).endswith("\n"):
            return 1
        # A stray quote must not swallow the rows below it, nor a ditto mark the next one.
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        next(reader)
        return reader.line_num if last.strip() else 0
    return 0


def read_rows(
    path: PathLike,
    *,
    is_header: Callable[[list[str]], bool] | None = None,
    decimal: str | None = None,
    several: bool = True,
    most: int = MOST_LINES,
) -> tuple[list[Row], str]:
    """The rows of a text of up to `most` lines, and the separator of their cells.

    That is the one with which a line passes `is_header`, or else the one that the numbers show.
    Where a comma could be either, it is the `decimal` mark, or parts `several` columns.
    """
    lines = read_lines(path, most)
    filled = [
        i for i, pair in enumerate(itertools.pairwise(["", *lines])) if _holds_something(*pair)
    ]
    content = [lines[index] for index in filled]
    separator = _header_separator(content, is_header) if is_header else None
    separator = separator or _separator(path, content, decimal, several)
    rows, end = [], 0
    for index in filled:
        if index >= end:
            height = _height(lines[index : index + _TALLEST_CELL], separator)
            end = index + max(height, 1)
            line = "\n".join(lines[index:end])
            rows.append(Row(index + 1, line, split_line(line, separator), height > 0))
    return rows, separator
