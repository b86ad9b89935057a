"""A coronagraph's transmission curve, from any file that could hold angles."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import PathLike
from .cards import is_ours
from .streams import split_name
from .tables.columns import read_columns
from .tables.labels import Quantity, words

OWN_CURVE = "transmission.csv"
_CURVE = Quantity("transmissions", lambda _: False)  # its columns go by their order
_ARCSEC = {"arcsec": 1.0, "arcsecs": 1.0, "arcseconds": 1.0, "mas": 1e-3}
_OTHER_UNITS = {"lambda", "lod", "ld", "λ", "fwhm", "au", "arcmin", "deg"}


def own_transmission(cube: PathLike, header: Mapping[str, Any]) -> Path | None:
    """The curve that one of our commands wrote with this cube, if it is still beside it."""
    path = split_name(cube)[0].parent / OWN_CURVE
    return (
        path if is_ours(header) and header.get("TRANSMIS") == OWN_CURVE and path.is_file() else None
    )


def read_transmission(path: PathLike, plate_scale: float | None) -> np.ndarray:
    """Rows of separations in pixels and of fractions. A header may say "arcsec" or "mas"."""
    columns = read_columns(path, _CURVE)
    if len(columns) < 2 or not all(np.isfinite(column.values).all() for column in columns):
        raise ValueError(
            f"{path} must hold a column of separations, then the coronagraph's transmission from "
            "0 to 1, with a number in every cell."
        )
    rows = np.array([column.values for column in columns])
    label = set(words(f"{columns[0].name} {columns[0].unit}").split())
    if label & _OTHER_UNITS:
        raise ValueError(f"The separations in {path} must be in pixels, arcsec or mas.")
    if units := label & set(_ARCSEC):
        if plate_scale is None:
            raise ValueError(f"The separations in {path} are in {min(units)}. Give --plate-scale.")
        rows[0] *= _ARCSEC[min(units)] / plate_scale
    return rows
