"""Contrast curves, and S/N against S/N."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from .canvas import literal, new_figure

_MOST_NAMED = 20  # curves in a legend
_LINEAR_GAINS = 5  # beyond this, one poor algorithm would flatten the rest


def _limit_axes(axes: Axes, sigma: float, quantity: str) -> None:
    """Label drawn limits, in magnitudes too if they are contrasts."""
    axes.set(ylabel=f"{sigma:g}σ {quantity}", yscale="log")
    axes.grid(alpha=0.3, which="both")
    if quantity == "contrast":
        faintest, brightest = -2.5 * np.log10(axes.get_ylim())
        steps = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(brightest, faintest)
        right = axes.secondary_yaxis("right")
        right.set_ticks(10 ** (-0.4 * np.array(steps)), [f"{step:g}" for step in steps])
        right.minorticks_off()
        right.set_ylabel("Δ magnitude")


def _draw_candidates(axes: Axes, table: Any, unit: str, quantity: str) -> None:
    columns = (f"separation_{unit}", quantity, f"{quantity}_error", "significant")
    if missing := [name for name in columns if name not in table.colnames]:
        raise ValueError(
            f"candidates has no column {missing[0]!r}. Give find_candidates the plate_scale and "
            "star_flux of the limits."
        )
    rows = zip(*(table[name].value for name in columns), strict=True)
    for number, (x, y, error, is_real) in enumerate(rows, 1):
        if y > 0:
            color, face = ("black", "black") if is_real else ("0.45", "none")
            axes.errorbar(x, y, min(error, y / 2), fmt="o", color=color, markerfacecolor=face)
            axes.annotate(str(number), (x, y), (5, 3), textcoords="offset points", color=color)


def legend_name(label: str, record: Mapping[str, Any]) -> str:
    """A table's label for an algorithm, with the method and network that its `record` names."""
    if "tuning" in record:
        return f"{label} (VIP, tuned)"
    settings = record.get("settings", {})
    if "weights_sha256" not in record:
        return label
    method, model = settings["method"], settings.get("model", settings["method"])
    network = "no network" if model == "none" else PurePath(model.partition("#")[0]).name
    plain = label in (method, model, record["function"])
    return f"{'ConStruct' if plain else label} ({method}{f', {network}' * (model != method)})"


def _curves(table: Any, quantity: str) -> list[tuple[str, Any, str]]:
    """Each curve's label, its rows in order, and the prefix of their columns."""
    table, records = table[np.argsort(table["separation_px"])], table.meta.get("algorithms", {})
    if "algorithm" in table.colnames:
        labels = np.asarray(table["algorithm"])
        names = [name for name in dict.fromkeys([*records, *labels]) if name in labels]
        return [(legend_name(n, records.get(n, {})), table[labels == n], "") for n in names]
    name = "".join(legend_name(*item) for item in records.items())
    if "method" in table.meta:
        name = f"ConStruct ({table.meta['method']})"
    if f"pca_{quantity}" in table.colnames:
        return [(name or "ConStruct", table, ""), ("Tuned PCA", table, "pca_")]
    return [(name, table, "")]


def _draw_gains(axes: Axes, curves: list[tuple[str, Any, str]], unit: str) -> None:
    """In the curves' colours. That of the algorithm which they are over is a line at 1."""
    for index, (name, rows, _) in enumerate(curves):
        gain, error = rows["gain"].value, rows["gain_error"].value
        record = rows.meta.get("algorithms", {}).get(rows["algorithm"][0], {})
        if not np.nan_to_num(error).any():
            axes.axhline(1, color=f"C{index}", linewidth=1)
            continue
        label = (
            f"{literal(name)}: {record['mean_gain']:.2f} ± {record['mean_gain_error']:.2f}"
            if record
            else None
        )
        place, gain = rows[f"separation_{unit}"].value, np.where(gain < np.inf, gain, np.nan)
        axes.errorbar(place, gain, error, marker=".", capsize=2, color=f"C{index}", label=label)
    axes.set_ylabel(f"Limit over that of\n{literal(curves[0][0])}")
    if axes.get_ylim()[1] > _LINEAR_GAINS:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(title="Mean gain", fontsize="small", title_fontsize="small")


def plot_contrast(table: Any, *, details: bool = False, candidates: Any = None) -> Figure:
    """Detection limits against separation, with their 1-sigma bands, and a comparison's gains.

    Parameters
    ----------
    table : astropy.table.QTable
        From `measure_contrast`, `compare_contrast`, `vip_contrast_curve` or `reduce_files`.
    details : bool
        Add the limits for 95% completeness, and a panel of the throughput.
    candidates : astropy.table.QTable, optional
        From `find_candidates`, with the same plate scale and star. They are drawn and numbered.

    Returns
    -------
    matplotlib.figure.Figure
    """
    unit = "arcsec" if "separation_arcsec" in table.colnames else "px"
    quantity = "contrast" if "contrast" in table.colnames else "flux"
    curves, compared = _curves(table, quantity), {"algorithm", "gain_error"} <= {*table.colnames}
    ratios = [3.0] + [1.0] * details + [1.6] * compared
    figure = new_figure(7, 1.4 * sum(ratios))
    panels = figure.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
    axes, marker = panels[0], "" if "injected_flux" in table.colnames and len(table) > 1 else "."
    for name, rows, prefix in curves:
        separation, limit = rows[f"separation_{unit}"].value, rows[prefix + quantity].value
        limit = np.where(np.isfinite(limit), limit, np.nan)  # a ring that lost its planets is a gap
        (line,) = axes.plot(separation, limit, marker=marker, label=literal(name))
        color = line.get_color()
        if f"{prefix}{quantity}_std" in table.colnames:
            spread = rows[f"{prefix}{quantity}_std"].value
            band = np.fmax(limit - spread, limit / 5), limit + spread
            axes.fill_between(separation, *band, color=color, alpha=0.15, linewidth=0)
        if details and f"{prefix}{quantity}_95" in table.colnames:
            label = f"{literal(name)} 95% complete".strip()
            axes.plot(separation, rows[f"{prefix}{quantity}_95"], ":", color=color, label=label)
        if details:
            panels[1].plot(separation, rows[f"{prefix}throughput"], marker=marker, color=color)
    if candidates is not None:
        _draw_candidates(axes, candidates, unit, quantity)
    if compared:
        _draw_gains(panels[-1], curves, unit)
    _limit_axes(axes, table.meta.get("sigma", 5), quantity)
    if details:
        panels[1].set(ylabel="Throughput", ylim=(0, max(1.2, panels[1].get_ylim()[1])))
        panels[1].grid(alpha=0.3)
    panels[-1].set_xlabel(f"Separation ({unit})")
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    return figure


def plot_survey_limits(curves: Mapping[str, Mapping[str, Any]]) -> Figure:
    """The ``limits`` of a survey's summaries, with a panel for each pair of units."""
    kinds = sorted({(curve["quantity"], curve["unit"]) for curve in curves.values()})
    figure = new_figure(8, 4 * len(kinds))
    for (quantity, unit), axes in zip(
        kinds, figure.subplots(len(kinds), squeeze=False)[:, 0], strict=True
    ):
        alike = {k: c for k, c in curves.items() if (c["quantity"], c["unit"]) == (quantity, unit)}
        lines = [
            axes.plot(curve["separations"], curve["values"], "-" if index < 10 else "--")[0]
            for index, curve in enumerate(alike.values())
        ]
        _limit_axes(axes, 5, quantity if quantity == "contrast" else "flux (each cube's units)")
        axes.set_xlabel(f"Separation ({unit})")
        if len(alike) <= _MOST_NAMED:
            axes.legend(lines, [literal(name[:30]) for name in alike], fontsize="small")
    return figure


def plot_frames(angles: np.ndarray, weights: np.ndarray, transparency: np.ndarray) -> Figure:
    """Each frame's angle, its weight over the mean one, and the brightness it was divided by."""
    figure = new_figure(10.5, 2.4)
    series = {
        "Angle (°)": angles,
        "Weight over the mean": weights * len(weights),
        "Transparency": transparency,
    }
    for axes, (label, values) in zip(figure.subplots(1, 3), series.items(), strict=True):
        axes.plot(values, marker=".", linewidth=0.7)
        axes.set(xlabel="Frame", ylabel=label, xlim=(-0.5, len(values) - 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        if values is not angles:
            axes.set_ylim(min(0, 1.1 * values.min()), 1.15 * max(values.max(), 1))
    return figure


def plot_snr_comparison(
    construct_snr: Sequence[float] | np.ndarray,
    pca_snr: Sequence[float] | np.ndarray,
    n_frames: Sequence[int] | np.ndarray | None = None,
    labels: Sequence[str] = (),
) -> Figure:
    """Each source's S/N with ConStruct against its S/N with PCA.

    Parameters
    ----------
    construct_snr, pca_snr : array, shape (sources,)
    n_frames : array, shape (sources,), optional
        Colours the points.
    labels : sequence of str

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure = new_figure(5.6, 4.8)
    axes = figure.subplots()
    values = np.concatenate([construct_snr, pca_snr, [5]])
    limits = (min(0, np.nanmin(values)), 1.15 * np.nanmax(values))
    axes.plot(limits, limits, color="gray", linestyle="--", linewidth=1)
    points = axes.scatter(
        pca_snr, construct_snr, c=n_frames, edgecolors="black", linewidths=0.5, zorder=3
    )
    if n_frames is not None:
        figure.colorbar(points, ax=axes, label="Frames")
    for label, x, y in zip(labels, pca_snr, construct_snr, strict=False):
        axes.annotate(literal(label), (x, y), (4, 4), textcoords="offset points", fontsize="small")
    axes.set(
        xlim=limits, ylim=limits, xlabel="S/N with PCA", ylabel="S/N with ConStruct", aspect="equal"
    )
    return figure
