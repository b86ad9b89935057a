"""Train a network on a library of sequences, and record how."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from .._version import __version__
from ..files.atomic import PathLike
from .fitting import Objective, Recipe, fit
from .identity import Run
from .library import Contents
from .weights import Weights, describe


def train(
    model: Any,
    objective: Callable[[], Objective],
    library: Contents,
    n_samples: int,
    recipe: Recipe,
    checkpoint: PathLike | None,
    verbose: bool,
    **settings: float,
) -> Any:
    """Fit `model` to the `objective` that is drawn from `library`, and attach its provenance.

    `settings` are whatever else shapes the samples or the descent.
    """
    started_from = getattr(model, "provenance", None)
    run = None
    if checkpoint is not None:
        numbers = {**recipe.fixed(), "n_samples": n_samples, **settings}
        start = Weights(model.name, tuple(model.get_weights()), {})
        network = {
            "network": [list(array.shape) for array in start.arrays],
            # Weights that were loaded are an input. New ones are computed, from the seed.
            "initial": None if started_from is None else start.checksum,
        }
        run = Run(
            {name: float(value) for name, value in numbers.items()} | network, library.sketch()
        )
    history = fit(model, objective(), recipe, checkpoint, verbose, run)
    provenance = {
        "data": library.summary(),
        "seed": recipe.seed,
        "recipe": {"n_samples": n_samples, "optimizer": "Adam", **asdict(recipe)},
        "losses": history,
        "started_from": started_from,
        "vip_construct": __version__,
    }
    describe(model, provenance)
    return model
