"""Training of the dense network."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ...core.checks import check_count
from ...core.sequence import ADISequence
from ...files.atomic import PathLike
from ...learning.fitting import Recipe, Table
from ...learning.library import Library
from ...learning.runtime import tensorflow
from ...learning.training import train
from ..models import starting_model
from .network import build_dense
from .samples import sample_zones


def _dense_loss(model: Any, measured: Any, description: Any, template: Any, unseen: Any) -> Any:
    """The log of the noise that the kernel leaves in unseen frames, over a matched filter's."""
    ops = tensorflow()[1].ops

    def log_variance(kernel: Any) -> Any:
        return ops.log(ops.sum(ops.matmul(kernel[:, None], unseen)[:, 0] * kernel, axis=-1))

    kernel = model([measured, description, template])
    return ops.mean(log_variance(kernel) - log_variance(template)) / 2


def train_dense(
    library: Iterable[ADISequence | PathLike],
    *,
    width: int = 96,
    patterns: int = 128,
    n_samples: int = 16_000,
    validation_fraction: float = 0.1,
    batch_size: int = 64,
    epochs: int = 20,
    patience: int = 5,
    learning_rate: float = 4e-3,
    seed: int = 0,
    initial: Any = None,
    checkpoint: PathLike | None = None,
    verbose: bool = True,
) -> Any:
    """Train the dense network to leave the least noise in frames that it has not seen.

    Parameters
    ----------
    library : iterable of ADISequence or of paths
        As in `train_sector`. Sequences of fewer than 6 frames are passed over.
    width, patterns : int
        As in `build_dense`.
    n_samples : int
        Zones drawn. Each takes 22 kB of memory.
    validation_fraction, batch_size, epochs, patience, seed, initial, checkpoint, verbose
        As in `train_sector`.
    learning_rate : float
        At the start; it falls by 15% each epoch.

    Returns
    -------
    keras.Model
        As in `train_sector`. The loss is the logarithm of the noise left, over that left by a
        matched filter, so lower is better and 0 is no gain.
    """
    recipe = Recipe(epochs, batch_size, learning_rate, patience, validation_fraction, seed, 0.85)
    n_samples = check_count("n_samples", n_samples, 2)
    model = starting_model(initial, "dense", lambda: build_dense(width, patterns, seed=seed))
    sequences = Library.of(library)  # last, since drawing it may mean minutes of simulation

    def objective() -> Table:
        return Table(_dense_loss, sample_zones(sequences, n_samples, seed), recipe)

    return train(model, objective, sequences, n_samples, recipe, checkpoint, verbose)
