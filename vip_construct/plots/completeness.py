"""The chance of detection against mass and semi-major axis."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ..studies.physical.masses import Completeness, mass_limits
from .canvas import literal, new_figure


def plot_completeness(limits: Any, title: str = "", width: float = 6.5) -> Figure:
    """The chance of detecting a planet, against its mass and its orbit's semi-major axis.

    Orbits have any orientation and phase, and eccentricities spread evenly from 0 to 1.

    Parameters
    ----------
    limits : astropy.table.QTable, or a sequence of them
        One algorithm's contrast curve with a plate scale, after `add_masses`; or
        `Reduction.contrast` with isochrones. Of several stars' curves, the mean chance is drawn.
    title : str
    width : float
        Inches.

    Returns
    -------
    matplotlib.figure.Figure
        Filled contours at every 10%, with lines at 10, 50 and 90%.
    """
    completeness = limits
    if not isinstance(limits, Completeness):
        tables = limits if isinstance(limits, list | tuple) else [limits]
        stars = [mass_limits(table) if hasattr(table, "colnames") else None for table in tables]
        known = [[star] for star in stars if star and np.all(np.diff(star["separation_au"]) > 0)]
        if not tables or len(known) < len(tables):
            raise ValueError(
                "limits must be contrast curves of one algorithm each, in order of separation and "
                "with a plate scale, to which add_masses has added separation_au and mass_mjup."
            )
        completeness = Completeness.of(known)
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
