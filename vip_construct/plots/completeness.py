"""The chance of detection against mass and semi-major axis."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ..studies.physical.masses import Completeness
from .canvas import literal, new_figure


def plot_completeness(completeness: Completeness, title: str = "", width: float = 6.5) -> Figure:
    """Filled contours at every 10%, with lines at 10, 50 and 90%. `width` is in inches."""
    figure = new_figure(width, 0.7 * width)
    axes = figure.subplots()
    grid = completeness.axes, completeness.masses, 100 * completeness.chance
    filled = axes.contourf(*grid, np.linspace(0, 100, 11), cmap="Blues")
    axes.set(xscale="log", yscale="log", title=literal(title[:40]))
    axes.clabel(axes.contour(*grid, [10, 50, 90], colors="black", linewidths=0.7), fmt="%g%%")
    axes.set(xlabel="Semi-major axis (au)", ylabel="Mass (Jupiter masses)")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    figure.colorbar(filled, label="Chance of detection (%)")
    return figure
