"""Train either network on a library of sequences."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from .._version import __version__
from ..data.checks import check_count, check_number
from ..data.files.atomic import PathLike
from ..data.library import Library
from ..data.sequence import ADISequence
from .dense.model import build_dense
from .dense.samples import sample_zones
from .fitting import Recipe, fit
from .models import as_weights, describe, to_keras
from .runtime import tensorflow
from .sector.model import build_unet
from .sector.samples import sample_sectors

_HUBER_DELTA = 0.1  # in units of a square's range


def _sector_loss(model: Any, masked: Any, whole: Any) -> Any:
    _, keras = tensorflow()
    return keras.ops.mean(keras.losses.huber(whole, model(masked), delta=_HUBER_DELTA))


def _dense_loss(model: Any, measured: Any, description: Any, template: Any, unseen: Any) -> Any:
    """The log of the noise that the kernel leaves in unseen frames, over a matched filter's."""
    ops = tensorflow()[1].ops

    def log_variance(kernel: Any) -> Any:
        return ops.log(ops.sum(ops.matmul(kernel[:, None], unseen)[:, 0] * kernel, axis=-1))

    kernel = model([measured, description, template])
    return ops.mean(log_variance(kernel) - log_variance(template)) / 2


def _starting_model(initial: Any, kind: str, build: Callable[[], Any], **options: Any) -> Any:
    if initial is None:
        return build()
    weights = as_weights(initial)
    if weights.kind != kind:
        raise ValueError(f"initial must be a {kind} network, got a {weights.kind} one.")
    return to_keras(weights, **options)


def _train(
    model: Any,
    loss: Callable[..., Any],
    sample: Callable[..., Sequence[np.ndarray]],
    library: Library,
    n_samples: int,
    recipe: Recipe,
    checkpoint: PathLike | None,
    verbose: bool,
) -> Any:
    started_from = getattr(model, "provenance", None)
    samples = sample(library, n_samples, recipe.seed)
    history = fit(model, loss, samples, recipe, checkpoint, verbose)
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


def train_sector(
    library: Iterable[ADISequence | PathLike],
    *,
    width: int = 32,
    depth: int = 4,
    n_samples: int = 30_000,
    validation_fraction: float = 0.1,
    batch_size: int = 32,
    epochs: int = 30,
    patience: int = 2,
    learning_rate: float = 5e-4,
    seed: int = 0,
    initial: Any = None,
    dimmed_share: float = 0.3,
    bfloat16: bool = False,
    checkpoint: PathLike | None = None,
    verbose: bool = True,
) -> Any:
    """Train the U-Net by the paper's recipe: Adam on the Huber loss of the whole square.

    Parameters
    ----------
    library : iterable of ADISequence or of paths
        Centred cubes (frames, y, x). Files are read one at a time; see `Library`.
    width, depth : int
        As in `build_unet`.
    n_samples : int
        Squares drawn, by `sample_sectors`.
    validation_fraction : float
        Share of them held out.
    batch_size, epochs : int
    patience : int
        Stop once the validation loss has stayed above its lowest for this many epochs.
    learning_rate : float
    seed : int
        Fixes the samples, their order and the initial weights.
    initial : str, path or keras.Model, optional
        Start from a copy of these weights; `width` and `depth` are then theirs.
    dimmed_share : float
        Share of squares scaled as if a bright planet under the mask had set their range, so that
        the network does not learn to predict planets from the scale. 0 is the paper.
    bfloat16 : bool
        Train in mixed precision.
    checkpoint : path, optional
        Saved every two minutes and every epoch. The same call resumes from it.
    verbose : bool
        Show progress.

    Returns
    -------
    keras.Model
        With the weights of the best epoch. ``model.provenance["losses"]`` holds ``loss`` and
        ``val_loss`` for each epoch.
    """
    recipe = Recipe(epochs, batch_size, learning_rate, patience, validation_fraction, seed)
    n_samples, sequences = check_count("n_samples", n_samples, 2), Library.of(library)
    model = _starting_model(
        initial,
        "sector",
        lambda: build_unet(width, depth, seed=seed, bfloat16=bfloat16),
        bfloat16=bfloat16,
    )
    sample = functools.partial(
        sample_sectors, dimmed_share=check_number("dimmed_share", dimmed_share, 0, 1)
    )
    _train(model, _sector_loss, sample, sequences, n_samples, recipe, checkpoint, verbose)
    model.provenance["recipe"] |= {
        "loss": f"Huber, delta {_HUBER_DELTA}",
        "dimmed_share": dimmed_share,
        "bfloat16": bfloat16,
    }
    return to_keras(as_weights(model))  # computes in float32, however it was trained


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
    n_samples, sequences = check_count("n_samples", n_samples, 2), Library.of(library)
    model = _starting_model(initial, "dense", lambda: build_dense(width, patterns, seed=seed))
    return _train(
        model, _dense_loss, sample_zones, sequences, n_samples, recipe, checkpoint, verbose
    )
