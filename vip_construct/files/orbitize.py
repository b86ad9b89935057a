"""Relative astrometry in the table that orbitize! reads."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

from .atomic import PathLike, write_csv

_MJD_ZERO = datetime(1858, 11, 17)
_MEASURED = {
    "separation_arcsec": 1e3,
    "separation_arcsec_error": 1e3,
    "position_angle": 1.0,
    "position_angle_error": 1.0,
}


def modified_julian_date(date: str) -> float:
    """Of a date in ISO 8601 and UTC."""
    return (datetime.fromisoformat(date) - _MJD_ZERO) / timedelta(days=1)


def calendar_date(day: float) -> str:
    """The date in ISO 8601 of a modified Julian date; that number, if it is none."""
    is_date = 0 < day < 100_000
    return (_MJD_ZERO + timedelta(days=day)).date().isoformat() if is_date else f"{day:g}"


def write_astrometry(path: PathLike, sightings: Iterable[tuple[str, int, Any]]) -> None:
    """Write each (date, body, candidate) as MJD, separation in mas and degrees east of north.

    The errors of separation and angle are independent, as those of RA and Dec are not.
    """
    rows = [
        [f"{modified_julian_date(date):.5f}", body]
        + [factor * getattr(row[name], "value", row[name]) for name, factor in _MEASURED.items()]
        for date, body, row in sightings
    ]
    write_csv(path, ("epoch", "object", "sep", "sep_err", "pa", "pa_err"), rows)


def write_orbitize(path: PathLike, candidates: Any, date: str) -> None:
    """Write each candidate as a body of its own."""
    write_astrometry(path, ((date, body, row) for body, row in enumerate(candidates, 1)))
