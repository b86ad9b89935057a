"""Named columns of numbers from a file of any format. Each reader of a table starts here."""

from __future__ import annotations

import numpy as np

from ..atomic import PathLike
from ..formats import BINARY_KINDS, open_arrays
from ..formats.stored import Stored, listing
from ..streams import file_kind, split_name
from .labels import Column, Quantity, split_unit
from .numbers import counts_up
from .text import MOST_CELLS
from .text_columns import text_columns

_WIDEST_LIST = 9  # an array that is longer than this both ways is an image
_MOST_LISTED = 20


def _columns_of(array: Stored, length: int | None) -> list[Column]:
    """A table's columns, or those of an array along its axis of that `length` or its longer one."""
    if array.size > MOST_CELLS:
        raise ValueError(
            f"{array.path} has too many values for a list ({array.size:,}): the limit is "
            f"{MOST_CELLS:,}. Check that it is the right file."
        )
    values = array.load()
    if values.dtype.names:
        return [
            Column(
                number, np.ravel(values[name]).astype(float), name, array.units.get(name, ""), True
            )
            for number, name in enumerate(values.dtype.names, 1)
            if values[name].dtype.kind in "iuf" and values[name].size <= MOST_CELLS
        ]
    if values.dtype.kind == "b":
        return []
    rows = np.atleast_2d(np.squeeze(np.array(values, float)))
    if rows.shape[1] != length and (rows.shape[0] == length or rows.shape[0] >= rows.shape[1]):
        rows = rows.T
    name, unit = array.name.rpartition("/")[2], array.units.get("", "")
    return [Column(number, row, name, unit, len(rows) == 1) for number, row in enumerate(rows, 1)]


def _one_array(
    path: PathLike, arrays: list[Stored], found: list[Stored], wanted: Quantity, column: object
) -> Stored:
    """Of those `found` among a file's arrays, the one that has the `column` or what is wanted."""
    for suits in (
        lambda array: str(column).lower() in map(str.lower, array.units),
        lambda array: any(map(wanted.is_named, (array.leaf, *array.units))),
        lambda array: array.size > 1,  # MATLAB stores a lone number as an array
    ):
        found = list(filter(suits, found)) or found
    if len(found) != 1:
        raise ValueError(
            f"{path} must hold one list or table of {wanted.plural}, but has: "
            f"{listing(found or [array for array in arrays if array.shape])}. Check the order of "
            f"the files, or name the extension or array with {wanted.option}."
        )
    return found[0]


def _tables(arrays: list[Stored], name: int | str | None) -> list[Stored]:
    usable = [array for array in arrays if array.shape and array.size and array.rank < 3]
    return [array for array in usable if name is None or array.is_called(name)]


def _listing(columns: list[Column]) -> str:
    return ", ".join(f"{c.number} {c.name[:40]}".strip() for c in columns[:_MOST_LISTED]) or "none"


def column_called(path: PathLike, columns: list[Column], name: int | str) -> Column:
    """The column of that number or name, in any case and with or without its unit. It is whole."""
    for column in columns:
        names = (str(column.number), column.name, split_unit(column.name)[0])
        if str(name).strip().casefold() in map(str.casefold, names):
            if column.gap:
                raise ValueError(column.gap)
            return column
    raise ValueError(f"{path} has no column {name!r} of numbers. It has: {_listing(columns)}.")


def read_columns(path: PathLike, wanted: Quantity) -> list[Column]:
    """Every column of numbers in a table, or every row of an array that lies on its side."""
    path, name = split_name(path)
    if file_kind(path) not in BINARY_KINDS:
        return text_columns(path, wanted, None, None, True)
    with open_arrays(path) as arrays:
        array = _one_array(path, arrays, _tables(arrays, name), wanted, None)
        # Two by two can be read either way, and VIP's own order is a row for each quantity.
        return _columns_of(array, 2 if array.shape == (2, 2) else None)


def read_list(
    path: PathLike,
    wanted: Quantity,
    length: int | None,
    column: int | str | None = None,
    decimal: str | None = None,
) -> Column:
    """The `column` of a file, or the only one that can be what is wanted: `length` numbers."""
    path, name = split_name(path)
    if file_kind(path) not in BINARY_KINDS:
        column = name if column is None else column
        columns = text_columns(path, wanted, decimal, length, column is not None)
    else:
        with open_arrays(path) as arrays:
            narrow = [a for a in arrays if sum(side > _WIDEST_LIST for side in a.shape) < 2]
            found = _tables(narrow, name)
            # `column` may name an array. A number is a column's if there is no array to choose.
            called = _tables(found, column) if name is None and column is not None else []
            if called and (len(found) > 1 or not str(column).isdigit()):
                is_single = len(called[0].units) < 2 and called[0].rank < 2
                found, column = called, 1 if is_single else None
            columns = _columns_of(_one_array(path, arrays, found, wanted, column), length)
    if column is not None:
        return column_called(path, columns, column)
    likely = [each for each in columns if wanted.is_named(each.name)] or columns
    if len(likely) > 1 and len({each.name for each in likely if wanted.is_named(each.name)}) < 2:
        likely = [each for each in likely if not counts_up(each.values)]
    if len(likely) != 1:
        raise ValueError(
            f"{path} has {'several columns' if columns else 'no column'} that could be the "
            f"{wanted.plural} ({_listing(columns)}). Choose one with {wanted.option}, by name or "
            "by number from 1."
        )
    return column_called(path, likely, likely[0].number)
