"""What training did to a network."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .canvas import new_figure


def _draw_gains(axes: Axes, validation: dict[str, Any], val_loss: list[float]) -> None:
    gains = np.r_[validation["initial_gain"], np.exp(np.negative(val_loss))]
    axes.axhline(1, color="0.4", linestyle="--", label="No network")
    axes.plot(gains, marker=".", color="C1", label="Held out")
    for epoch, key, label, style in (
        (0, "initial_gain", "Before", "sC0"),
        (gains.argmax(), "gain", "Returned", "oC3"),
    ):
        gain, error = validation[key], validation[f"{key}_error"]
        label = f"{label}: {gain:.2f} ± {error:.2f}"
        axes.errorbar(epoch, gain, error, fmt=style, capsize=4, label=label)
    axes.set(ylabel="A planet's S/N over that with no network")


def _draw_losses(axes: Axes, losses: dict[str, list[float]]) -> None:
    for key, label in (("loss", "Training"), ("val_loss", "Validation")):
        axes.plot(np.arange(len(losses[key])) + 1, losses[key], marker=".", label=label)
    positive = min(losses["loss"] + losses["val_loss"], default=0) > 0
    axes.set(ylabel="Loss", yscale="log" if positive else "linear")


def plot_training(model: Any) -> Figure:
    """Training and validation loss against epoch; for the detection loss, the gain in S/N.

    Parameters
    ----------
    model : keras.Model
        From `load_model`, `train_sector` or `train_dense`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    record = getattr(model, "provenance", {})
    if not record.get("losses"):
        raise ValueError(
            "model has no record of training. Pass one from load_model or a train function."
        )
    figure = new_figure(6, 3.8)
    axes = figure.subplots()
    if "validation" in record:
        _draw_gains(axes, record["validation"], record["losses"]["val_loss"])
    else:
        _draw_losses(axes, record["losses"])
    axes.set(xlabel="Epoch")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return figure
