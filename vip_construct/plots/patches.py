"""What the network and the ridge do to one sector."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from ..studies.stages import PatchStages
from .canvas import new_figure


def plot_patch(stages: PatchStages, frame: int = 0) -> Figure:
    """A masked sector, the speckles as predicted before and after the ridge, and the residuals.

    Parameters
    ----------
    stages : PatchStages
        From `inspect_patch`.
    frame : int

    Returns
    -------
    matplotlib.figure.Figure
    """
    truth, prediction = stages.truth[frame], stages.prediction[frame]
    figure = new_figure(15, 2.9)
    axes = figure.subplots(1, 6)
    images = {
        "Masked input": np.where(stages.hidden, truth.min(), truth),
        "Truth": truth,
        "Network's output": prediction,
        "Speckles, after the ridge": stages.speckles[frame],
    }
    for panel, (title, image) in zip(axes, images.items(), strict=False):
        # Predictors that are no picture of the truth can span many times its range.
        is_picture = image is not prediction or np.ptp(image) < 2 * np.ptp(truth)
        like, colours = (truth, "inferno") if is_picture else (image, "gray")
        drawn = panel.imshow(image, origin="lower", cmap=colours, vmin=like.min(), vmax=like.max())
        title += "" if is_picture else " (own scale)"
        panel.set(title=title, xticks=[], yticks=[], xlabel="outwards →")
    figure.colorbar(drawn, ax=axes[:4], shrink=0.85)
    residuals = {"Residual": truth - prediction, "After the ridge": stages.corrected[frame]}
    for panel, (title, image) in zip(axes[4:], residuals.items(), strict=True):
        top = np.abs(image[stages.hidden]).max()
        drawn = panel.imshow(
            np.where(stages.hidden, image, np.nan),
            origin="lower",
            cmap="RdBu_r",
            vmin=-top,
            vmax=top,
        )
        panel.set(title=title, xticks=[], yticks=[])
        figure.colorbar(drawn, ax=panel, shrink=0.85)
    return figure


def plot_residual_histograms(stages: PatchStages) -> Figure:
    """The masked pixels' residuals in all frames, after each stage, with their 1-sigma bounds.

    The ridge shrinks a planet too, so its narrow histogram overstates the gain.

    Parameters
    ----------
    stages : PatchStages

    Returns
    -------
    matplotlib.figure.Figure
    """
    residuals = {
        "Less the mean frame": stages.truth - stages.truth.mean(axis=0),
        "Less the network's prediction": stages.truth - stages.prediction,
        "After the ridge": stages.corrected,
    }
    figure = new_figure(6.5, 4)
    axes = figure.subplots()
    top = 3.5 * max(values[:, stages.hidden].std() for values in residuals.values())
    for index, (label, values) in enumerate(residuals.items()):
        values, color = values[:, stages.hidden].ravel(), f"C{index}"
        axes.hist(
            values,
            90,
            range=(-top, top),
            density=True,
            alpha=0.5,
            color=color,
            label=f"{label}: σ = {values.std():.2g}",
        )
        for sign in (-1, 1):
            axes.axvline(
                values.mean() + sign * values.std(), color=color, linestyle="--", linewidth=0.8
            )
    axes.set(xlabel="Residual (the sector spans 0 to 1)", ylabel="Density", yscale="log")
    axes.legend(fontsize="small")
    return figure
