"""Sources at several epochs, beside the track of a distant star."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy import units
from astropy.time import Time
from matplotlib.figure import Figure

from ..core.checks import check_number
from ..files.cards import iso_date
from ..files.orbitize import modified_julian_date
from ..studies.physical.epochs import STAR, Motion, Source, match_sources
from ..studies.physical.masses import column
from .canvas import new_figure

_MOST_DRAWN = 8  # sources of a star; background stars come last
_ASTROMETRY = {
    "separation_arcsec": "arcsec",
    "separation_arcsec_error": "arcsec",
    "position_angle": "deg",
    "position_angle_error": "deg",
}


def _polar(offsets: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Separations, and position angles within half a turn of `angle`."""
    turn = (np.rad2deg(np.arctan2(*offsets.T)) - angle + 180) % 360 - 180
    return np.hypot(*offsets.T), angle + turn


def plot_epochs(
    epochs: Mapping[str, Any], *, ra: Any, dec: Any, pm_ra: Any, pm_dec: Any, parallax: Any
) -> Figure:
    """Each source that several epochs share, beside the track of a distant star, with its verdict.

    Parameters
    ----------
    epochs : dict
        From each date, in ISO 8601 and UTC, to its table of `find_candidates`, with the plate scale
        and north up. Rows that are not ``significant`` are passed over.
    ra, dec, pm_ra, pm_dec, parallax : float or Quantity
        The star's, in degrees, mas/yr (with the cosine, as in Gaia's catalogue) and mas.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each of up to 8 sources, the comoving ones first.
    """
    given = zip(STAR.items(), (ra, dec, pm_ra, pm_dec, parallax), strict=True)
    motion = Motion(
        *(check_number(name, units.Quantity(v, span[2]).value, *span) for (name, span), v in given)
    )
    seen = {}
    for date, table in epochs.items():
        if not iso_date(str(date)) or {*_ASTROMETRY} - {*getattr(table, "colnames", ())}:
            raise ValueError(
                "epochs must map dates like 2013-02-01 to tables of find_candidates with a "
                f"plate_scale, but does not at {date!r}."
            )
        rows = np.transpose([column(table, *pair) for pair in _ASTROMETRY.items()])
        if "significant" in table.colnames:
            rows = rows[np.asarray(table["significant"]).astype(str) == "True"]
        time = modified_julian_date(iso_date(str(date)))
        seen[time] = [dict(zip(_ASTROMETRY, row, strict=True)) for row in rows]
    if not (sources := match_sources(seen, motion) if len(seen) > 1 else []):
        raise ValueError("epochs must hold two or more dates that share a significant source.")
    return plot_sources(sources, motion)


def plot_sources(sources: Sequence[Source], motion: Motion) -> Figure:
    """A row for each source: its place on the sky, then its separation and angle against time."""
    sources = sources[:_MOST_DRAWN]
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
        odds = f"\nlog odds of comoving: {source.log10_odds:.1f}" * bool(
            np.isfinite(source.log10_odds)
        )
        sky.set(xlabel="ΔRA (mas)", ylabel="ΔDec (mas)")
        sky.set_title(f"Source {number}: {source.verdict}{odds}")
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
