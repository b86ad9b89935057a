"""Contrast curves, S/N against S/N, and training curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .canvas import literal, new_figure


def plot_contrast(table: Any) -> Figure:
    """Detection limits against separation, with their 1-sigma bands.

    Parameters
    ----------
    table : astropy.table.QTable
        From `measure_contrast`, `compare_contrast` or `vip_contrast_curve`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    unit = "arcsec" if "separation_arcsec" in table.colnames else "px"
    quantity = "contrast" if "contrast" in table.colnames else "flux"
    names = (
        np.asarray(table["algorithm"]) if "algorithm" in table.colnames else np.full(len(table), "")
    )
    figure = new_figure(6.5, 4.2)
    axes = figure.subplots()
    for name in dict.fromkeys(names):
        rows = table[names == name]
        rows = rows[np.argsort(rows["separation_px"])]
        separation, limit = rows[f"separation_{unit}"].value, rows[quantity].value
        (line,) = axes.plot(separation, limit, marker=".", label=literal(name))
        if f"{quantity}_std" in table.colnames:
            spread = rows[f"{quantity}_std"].value
            axes.fill_between(
                separation,
                np.fmax(limit - spread, limit / 5),
                limit + spread,
                color=line.get_color(),
                alpha=0.2,
                linewidth=0,
            )
    axes.set(
        xlabel=f"Separation ({unit})",
        ylabel=f"{table.meta.get('sigma', 5):g}σ {quantity}",
        yscale="log",
    )
    axes.grid(alpha=0.3, which="both")
    if names[0]:
        axes.legend()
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


def plot_training(model: Any) -> Figure:
    """Training and validation loss against epoch.

    Parameters
    ----------
    model : keras.Model
        From `load_model`, `train_sector` or `train_dense`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    losses = getattr(model, "provenance", {}).get("losses")
    if not losses:
        raise ValueError(
            "model has no record of training. Pass one from load_model or a train function."
        )
    figure = new_figure(6, 3.8)
    axes = figure.subplots()
    for key, label in (("loss", "Training"), ("val_loss", "Validation")):
        axes.plot(np.arange(len(losses[key])) + 1, losses[key], marker=".", label=label)
    axes.set(
        xlabel="Epoch",
        ylabel="Loss",
        yscale="log" if min(losses["loss"] + losses["val_loss"]) > 0 else "linear",
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return figure
