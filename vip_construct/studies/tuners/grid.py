"""A grid of settings: the sources that it is scored on, its table, and its best row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.table import QTable

from ...core import checks
from ...core.geometry import largest_radius, to_polar, to_xy
from ...core.sequence import ADISequence
from ...inputs.point_source import as_psfs
from ..injections.painting import vip_source_cube

_MARGIN = 4.0  # px of ring, beyond the aperture, that the paper's S/N needs
SCORES = ("snr", "snr_paper")


@dataclass(frozen=True, eq=False)
class Target:
    """A checked sequence, its sources as (x, y), and options for every reduction of it."""

    cube: np.ndarray
    angles: np.ndarray
    fwhm: float
    positions: list[tuple[float, float]]
    options: Mapping[str, Any]

    def ring(self, source: int) -> dict[str, float]:
        """The radii that a source's S/N depends on."""
        radius = to_polar(self.cube.shape, *self.positions[source])[0]
        reach = self.fwhm / 2 + _MARGIN
        return {
            "radius_int": max(radius - reach, 0),
            "radius_out": min(radius + reach, largest_radius(self.cube.shape)),
        }


def checked_target(
    sequence: ADISequence, sources: Any, injections: Any, psf: Any, options: Mapping[str, Any]
) -> Target:
    """With `injections`, they are added to the sequence with its angles reversed."""
    frames, angles, fwhm = sequence.cube, sequence.angles, sequence.fwhm
    given = injections if sources is None else sources
    if (sources is None) == (injections is None) or not len(given):
        raise ValueError("Give either sources, as (x, y), or injections, as (radius, theta, flux).")
    if injections is not None:
        planets = [tuple(checks.as_vector("each of injections", row, 3, "field")) for row in given]
        sources = [to_xy(frames.shape, radius, theta) for radius, theta, _ in planets]
        angles, template = -angles, as_psfs(psf, np.array([fwhm]))[0]
        frames = frames + vip_source_cube(frames.shape, angles, template, planets)
    positions = [(x, y) for x, y in checks.as_positions("sources", sources, frames.shape)]
    outer = largest_radius(frames.shape) - fwhm / 2
    for x, y in positions:
        radius = to_polar(frames.shape, x, y)[0]
        checks.check_number("A source's separation", radius, fwhm, outer, "px")
    return Target(frames, angles, fwhm, positions, options)


def checked_grid(name: str, values: Sequence[float], low: float) -> tuple[float, ...]:
    """One or more values of a setting, none below `low`."""
    if not np.size(values):
        raise ValueError(f"{name} must hold at least one value.")
    return tuple(checks.check_number(name, value, low) for value in np.ravel(values))


def score_table(
    names: Sequence[str], rows: list[tuple[float, ...]], target: Target, method: str
) -> QTable:
    """Each row holds the settings `names`, a source's index, and its `SCORES`."""
    table = QTable(rows=rows, names=[*names, "source", *SCORES])
    for name in {"mask_radius", "sector_size", "asize"} & set(names):
        table[name] = table[name] * units.pix
    table.meta.update(
        method=method, settings=list(names), sources=[list(p) for p in target.positions]
    )
    return table


def best_settings(table: QTable, score: str = "snr") -> dict[str, Any]:
    """The settings that serve all sources best: the highest geometric mean of their S/N.

    Parameters
    ----------
    table : astropy.table.QTable
        From `tune_construct` or `tune_pca`.
    score : {"snr", "snr_paper"}

    Returns
    -------
    dict
        Keywords for `construct_adi` or ``pca_annular``.
    """
    names = table.meta["settings"]
    grid, setting = np.unique(
        np.array([table[name].value for name in names]).T, axis=0, return_inverse=True
    )
    values = np.nan_to_num(table[checks.check_choice("score", score, SCORES)].value, posinf=0)
    best = grid[np.argmax(np.bincount(setting.ravel(), np.log(np.maximum(values, 0.1))))]
    if table.meta["method"] == "pca_annular":
        return {name: int(value) for name, value in zip(names, best, strict=True)}
    return {"method": table.meta["method"], **dict(zip(names, best.tolist(), strict=True))}
