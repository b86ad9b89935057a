"""What a referee asks to see of each candidate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..maps.maps import Maps
from ..studies.sources.snr import value_at
from ..studies.sources.vetting import Vetting
from .canvas import literal, new_figure
from .images import draw_stamp

_MOST_POINTS = 20  # along time; more frames are averaged in groups, since each alone is noise


def _along_time(axes: Axes, flux: np.ndarray, error: np.ndarray, whole: float) -> None:
    frames = np.flatnonzero(np.isfinite(flux))
    groups = np.array_split(frames, min(len(frames), _MOST_POINTS)) if len(frames) else []
    points = [(g.mean(), flux[g].mean(), np.linalg.norm(error[g]) / len(g)) for g in groups]
    middles, means, bars = np.reshape(points, (-1, 3)).T
    axes.errorbar(middles, means, bars, fmt=".", color="C0", linewidth=0.8)
    axes.axhline(0, color="0.6", linewidth=0.7)
    axes.axhline(whole, color="C1", linestyle="--", linewidth=1)
    axes.set(xlabel="Frame", ylabel="Flux", xlim=(-0.5, len(flux) - 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def plot_vetting(maps: Maps, vetting: Vetting, labels: Sequence[str] = ()) -> Figure:
    """A row for each source: stamps of its S/N in each reduction, and its flux along time.

    A row's stamps are 6 FWHM wide and share a scale. The dashed line is the flux in `maps`.

    Parameters
    ----------
    maps : Maps
        Of the whole sequence.
    vetting : Vetting
        From `vet_candidates`.
    labels : sequence of str
        One for each source. By default they are numbered.

    Returns
    -------
    matplotlib.figure.Figure
    """
    panels, shape = {"All frames": maps, **vetting.maps}, maps.frame.shape
    widths = [2.1] * len(panels) + [3.6]
    figure = new_figure(sum(widths), 2.3 * len(vetting.sources))
    grid = figure.subplots(len(vetting.sources), len(widths), squeeze=False, width_ratios=widths)
    for index, (row, source) in enumerate(zip(grid, vetting.sources, strict=True)):
        peak = value_at(maps.snr, shape, *source, maps.resolution)
        for axes, (name, each) in zip(row, panels.items(), strict=False):
            title = name.removesuffix(" angles")
            draw_stamp(axes, each.snr, shape, each.resolution, source, maps.fwhm, title, peak)
        row[0].set_ylabel(literal(labels[index]) if labels else str(index + 1))
        whole = value_at(maps.flux, shape, *source, maps.resolution)
        _along_time(row[-1], vetting.flux[index], vetting.flux_error[index], whole)
    return figure
