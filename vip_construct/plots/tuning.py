"""A tuning grid as a corner plot."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .canvas import new_figure

_LABELS = {
    "alpha": "log₁₀ α",
    "mask_radius": "Mask radius (px)",
    "sector_size": "Sector size (px)",
    "asize": "Annulus width (px)",
    "ncomp": "Components",
}


def plot_tuning(table: Any, source: int = 0, score: str = "snr") -> Figure:
    """Contours of the best S/N for each pair of settings, and violins of its spread for each one.

    Parameters
    ----------
    table : astropy.table.QTable
        From `tune_construct` or `tune_pca`.
    source : int
    score : {"snr", "snr_paper"}

    Returns
    -------
    matplotlib.figure.Figure
    """
    rows = table[(table["source"] == source) & np.isfinite(table[score])]
    if not len(rows):
        raise ValueError(f"table has no finite {score} for source {source}.")
    snr, names = rows[score].value, table.meta["settings"]
    values = {
        name: np.log10(rows[name].value) if name == "alpha" else rows[name].value for name in names
    }
    varied = [name for name in names if np.ptp(values[name]) > 0] or names[:1]
    figure = new_figure(3.3 * len(varied) + 1.2, 3 * len(varied) + 0.3)
    grid = figure.add_gridspec(len(varied), len(varied))
    scale = np.linspace(snr.min(), snr.max() + 1e-6, 13)
    contours = None
    for column, across in enumerate(varied):
        steps, step_of = np.unique(values[across], return_inverse=True)
        axes = figure.add_subplot(grid[column, column])
        spread = [index for index in range(len(steps)) if np.ptp(snr[step_of == index]) > 0]
        if spread:
            width = 0.8 * (np.diff(steps).min() if len(steps) > 1 else 1)
            axes.violinplot(
                [snr[step_of == index] for index in spread], steps[spread], widths=width
            )
        axes.plot(steps, [np.median(snr[step_of == index]) for index in range(len(steps))], "k.")
        axes.set(xlabel=_LABELS[across], ylabel="S/N")
        for row, up in enumerate(varied[column + 1 :], column + 1):
            levels, level_of = np.unique(values[up], return_inverse=True)
            best = np.full((len(levels), len(steps)), np.nan)
            np.fmax.at(best, (level_of, step_of), snr)
            axes = figure.add_subplot(grid[row, column])
            contours = axes.contourf(steps, levels, best, scale)
            axes.plot(values[across][snr.argmax()], values[up][snr.argmax()], "r*", clip_on=False)
            axes.set(xlabel=_LABELS[across], ylabel=_LABELS[up])
    if contours is not None:
        figure.colorbar(contours, ax=figure.axes, shrink=0.6, format="%.1f", label="Best S/N")
    return figure
