"""Sources at several epochs, beside the track of a distant star."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from astropy.time import Time
from matplotlib.figure import Figure

from ..studies.physical.epochs import Motion, Source
from .canvas import new_figure


def _polar(offsets: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Separations, and position angles within half a turn of `angle`."""
    turn = (np.rad2deg(np.arctan2(*offsets.T)) - angle + 180) % 360 - 180
    return np.hypot(*offsets.T), angle + turn


def plot_epochs(sources: Sequence[Source], motion: Motion) -> Figure:
    """A row for each source: its place on the sky, then its separation and angle against time."""
    figure = new_figure(11, 3.3 * len(sources))
    panels = figure.subplots(len(sources), 3, squeeze=False)
    for number, (source, (sky, *series)) in enumerate(zip(sources, panels, strict=True), 1):
        seen, first = source.sightings, source.sightings[0]
        times = np.array([each.time for each in seen])
        times = np.union1d(times, np.linspace(times[0], times[-1], 400))
        years = Time(times, format="mjd", scale="tdb").jyear
        then = np.searchsorted(times, [each.time for each in seen])
        track = first.offset + motion.background(times)
        offsets = np.array([each.offset for each in seen])
        errors = np.sqrt([each.covariance.diagonal() for each in seen])
        curve = {"color": "gray", "marker": "o", "markevery": then.tolist(), "fillstyle": "none"}
        sky.plot(*track.T, **curve, markersize=9, label="Distant star")
        sky.errorbar(*offsets.T, errors[:, 1], errors[:, 0], "o", markersize=4, label="Measured")
        for measured, expected in zip(offsets, track[then], strict=True):
            sky.plot(*np.transpose([measured, expected]), ":", color="C0", linewidth=0.8)
        sky.set(xlabel="ΔRA (mas)", ylabel="ΔDec (mas)", title=f"Source {number}: {source.verdict}")
        sky.set_aspect("equal", "datalim")
        sky.invert_xaxis()
        sky.legend(fontsize="small")
        angle = first.row["position_angle"]
        bars = {
            "Separation (mas)": [1e3 * each.row["separation_arcsec_error"] for each in seen],
            "Position angle (°)": [each.row["position_angle_error"] for each in seen],
        }
        for axes, label, measured, expected in zip(
            series, bars, _polar(offsets, angle), _polar(track, angle), strict=True
        ):
            axes.plot(years, expected, **curve, markersize=9)
            axes.axhline(measured[0], color="C0", linestyle="--", linewidth=0.8)
            axes.errorbar(years[then], measured, bars[label], fmt="o", markersize=4)
            axes.set(xlabel="Year", ylabel=label)
            axes.ticklabel_format(useOffset=False)
            axes.locator_params("x", nbins=4)
    return figure
