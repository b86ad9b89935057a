"""Writes that leave either the old file or the whole new one."""

from __future__ import annotations

import contextlib
import csv
import io
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

PathLike = str | os.PathLike[str]
HIDDEN = ".partial-"


def hidden_path(folder: Path) -> Path:
    """A new name in `folder` for what is not yet whole."""
    return folder / f"{HIDDEN}{uuid.uuid4().hex[:8]}"


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a hidden name beside `path`, and move it there once the block has succeeded."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = hidden_path(path.parent)
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:  # a full disk's names no file, and others name the hidden one
        raise type(error)(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as partial:
        partial.write_bytes(text.encode("utf-8", "backslashreplace"))


def safe_name(name: str) -> str:
    """`name` as one harmless part of a path."""
    return re.sub(r"[^\w+-]+", "_", name).strip("_-")[:80] or "unnamed"


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.8g}" if np.isfinite(value) else ""
    text = "" if value is None or value is np.ma.masked else str(value)
    # A leading quote stops a spreadsheet from running a name as a formula.
    return (
        f"'{text}"
        if isinstance(value, str) and text.lstrip(" ").startswith(tuple("=+-@\t\r"))
        else text
    )


def write_csv(path: PathLike, names: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write CSV atomically, such that spreadsheets cannot misread it."""
    text = io.StringIO()
    csv.writer(text).writerows([names, *([_cell(value) for value in row] for row in rows)])
    write_text(path, text.getvalue())


def write_table(path: PathLike, table: Any) -> None:
    """Write an astropy table as CSV. Column names carry the units that CSV cannot."""
    columns = [getattr(table[name], "value", table[name]).tolist() for name in table.colnames]
    write_csv(path, table.colnames, zip(*columns, strict=True))
