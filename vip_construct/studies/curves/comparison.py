"""Several algorithms' contrast curves, with each one's gain and its error."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import QTable

from ..injections.algorithm import Rival
from ..injections.gain import gain_over
from .contrast import measure_contrasts


def compare_algorithms(
    cube: Any, angle_list: Any, fwhm: Any, algorithms: Mapping[str, Rival | None], **settings: Any
) -> QTable:
    """`measure_contrasts`, with each algorithm's limits over the first one's."""
    table, limits = measure_contrasts(cube, angle_list, fwhm, algorithms, **settings)
    first, gains = next(iter(limits.values())), []
    radii = table["separation_px"].value[: len(first.flux)]
    for name, own in limits.items():
        pairs = np.array([own.flux, first.flux]), np.array([own.influence, first.influence])
        gains.append(gain := gain_over(*pairs, radii, table.meta["fwhm"]))
        table.meta["algorithms"][name] |= {
            "mean_gain": gain.mean,
            "mean_gain_error": gain.mean_error,
        }
    table["gain"] = np.concatenate([gain.ratio for gain in gains])
    table["gain_error"] = np.concatenate([gain.error for gain in gains])
    return table
