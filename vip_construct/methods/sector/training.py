"""Training of a sector network: to inpaint, as the paper does, or to find planets."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ...core.calling import taken_by
from ...core.checks import check_choice, check_count, check_number, warn
from ...core.resources import check_memory
from ...core.sequence import ADISequence
from ...files.atomic import PathLike
from ...learning.fitting import Recipe, Table
from ...learning.library import Library, Stream
from ...learning.runtime import tensorflow
from ...learning.training import train
from ..models import copy_of, starting_model
from . import archive, arcs
from .detection import Detection
from .method import Sector
from .samples import sample_sectors

_HUBER_DELTA = 0.1  # in units of a square's range
_DEFAULTS: dict[str, dict[str, Any]] = {
    "huber": {
        "width": 32, "depth": 4, "n_samples": 30_000, "batch_size": 32, "epochs": 30,
        "patience": 2, "learning_rate": 5e-4, "decay": 1.0, "dimmed_share": 0.3,
    },
    "detection": {
        "width": 32, "depth": 1, "n_samples": 400, "batch_size": 2, "epochs": 8,
        "patience": 4, "learning_rate": 1e-2, "decay": 0.7, "dimmed_share": None,
    },
}  # fmt: skip
LOSSES = tuple(_DEFAULTS)
_FINE_RATE = 1.5e-3  # for the detection loss from `initial`, which a new network's rate would undo
_FEWEST_HELD_OUT = 24  # rings: with fewer, the choice of the best epoch would be chance


def _sector_loss(model: Any, masked: Any, whole: Any) -> Any:
    _, keras = tensorflow()
    return keras.ops.mean(keras.losses.huber(whole, model(masked), delta=_HUBER_DELTA))


def _to_inpaint(
    model: Any, library: Any, recipe: Recipe, n_samples: int, *run: Any, **settings: Any
) -> None:
    sequences = Library.of(library)

    def objective() -> Table:
        squares = sample_sectors(sequences, n_samples, recipe.seed, settings["dimmed_share"])
        return Table(_sector_loss, squares, recipe)

    train(model, objective, sequences, n_samples, recipe, *run, **settings)
    model.provenance["recipe"] |= {"loss": f"Huber, delta {_HUBER_DELTA}", **settings}


def _check_room(model: Any, n_frames: int) -> None:
    """Refuse a network whose layers' outputs, kept for the gradient, would not fit for one ring."""
    tensors = tensorflow()[1].tree.flatten([getattr(one, "output", []) for one in model.layers])
    per_square = 8 * sum(np.prod([side or 1 for side in tensor.shape[1:]]) for tensor in tensors)
    squares = 4 * arcs.MOST_SECTORS * min(n_frames, arcs.MOST_FRAMES)
    check_memory(per_square * squares, "The detection loss", "Train a narrower network.")


def _to_detect(
    model: Any, library: Any, recipe: Recipe, n_samples: int, checkpoint: Any, verbose: bool,
    **settings: Any,
) -> None:  # fmt: skip
    stream, n_held_out = Stream(library), round(recipe.validation_fraction * n_samples)
    with tempfile.TemporaryDirectory(prefix="vip-construct-", ignore_cleanup_errors=True) as folder:
        with tqdm(desc="Reading", unit=" sequences", disable=not verbose) as bar:
            nights = archive.store(stream, Path(folder), bar.update)
        learnt, held_out = archive.split(nights, recipe.validation_fraction, recipe.seed)
        _check_room(model, max(len(night.frames) for night in nights))
        objective = Detection(
            learnt, held_out, max(n_samples - n_held_out, 1), max(n_held_out, _FEWEST_HELD_OUT),
            recipe.seed,
        )  # fmt: skip
        before = objective.log_gains(model)
        train(
            model, lambda: objective, stream, n_samples, recipe, checkpoint, verbose,
            detection_loss=True, **settings,
        )  # fmt: skip
        after = objective.log_gains(model)
    model.provenance["recipe"] |= {"loss": "detection", **settings}
    model.provenance["validation"] = {
        **dict(zip(("gain", "gain_error"), objective.ratio(after), strict=True)),
        **dict(zip(("initial_gain", "initial_gain_error"), objective.ratio(before), strict=True)),
        **dict(zip(("change", "change_error"), objective.ratio(after - before), strict=True)),
        "held_out": [
            night.name
            + f", frames {night.frames[0] + 1} to {night.frames[-1] + 1}" * (len(nights) == 1)
            for night in held_out
        ],
    }


def train_sector(
    library: Iterable[ADISequence | PathLike],
    *,
    loss: str = "huber",
    width: int | None = None,
    depth: int | None = None,
    n_samples: int | None = None,
    validation_fraction: float = 0.1,
    batch_size: int | None = None,
    epochs: int | None = None,
    patience: int | None = None,
    learning_rate: float | None = None,
    decay: float | None = None,
    seed: int = 0,
    initial: Any = None,
    dimmed_share: float | None = None,
    bfloat16: bool = False,
    checkpoint: PathLike | None = None,
    verbose: bool = True,
) -> Any:
    """Train a network for the sector method, by Adam. Two defaults are the two losses', in order.

    Parameters
    ----------
    library : iterable of ADISequence or of paths
        Centred cubes (frames, y, x). Files are read one at a time; see `Library`. For the
        detection loss, each cube's detected sources are taken out, which needs its angles, and a
        copy is kept in the temporary folder.
    loss : {"huber", "detection"}
        "huber" is the paper's: the error of the whole inpainted square. "detection" maximises a
        faint planet's S/N after the ridge, at the default `alpha` and sizes of the sector.
    width, depth : int
        Of a new network: `build_unet` for "huber" (32 and 4), and `build_filter_bank` for
        "detection" (32 and 1).
    n_samples : int
        Squares that are drawn once (30,000), or rings that are drawn anew in each epoch (400).
    validation_fraction : float
        Share of them held out. For "detection" they are at least 24, and come from that share of
        the sequences, or of the frames if there is one sequence.
    batch_size, epochs : int
        By default 32 or 2, and 30 or 8.
    patience : int
        Stop once the validation loss has stayed above its lowest for this many epochs (2 or 4).
    learning_rate : float
        5e-4 or 1e-2. For "detection" from `initial`, 1.5e-3.
    decay : float
        Multiplies the learning rate after each epoch; 0.01 to 1. By default 1 or 0.7.
    seed : int
        Fixes the samples, their order and the initial weights.
    initial : str, path or keras.Model, optional
        Start from a copy of this network; `width` and `depth` are then its own. It may be of any
        design that maps (n, 32, 32, 1) to the same, and always runs as in inference.
    dimmed_share : float
        For "huber": the share of squares scaled as if a bright planet under the mask had set their
        range, so that the network does not learn to predict planets from the scale. By default
        0.3; 0 is the paper.
    bfloat16 : bool
        Train a U-Net in mixed precision.
    checkpoint : path, optional
        Saved every two minutes and every epoch. The same call resumes from it.
    verbose : bool
        Show progress.

    Returns
    -------
    keras.Model
        With the weights of the best epoch. If none beats the starting weights, or training
        diverges before one does, it has those, and a warning says so.
        ``model.provenance["losses"]`` holds ``loss`` and ``val_loss`` for each epoch.
        For "detection", ``model.provenance["validation"]`` holds a held-out planet's S/N over that
        with no network, as ``initial_gain`` and ``gain``, and their ratio as ``change``. Each has
        its 1-sigma error, such as ``gain_error``.
    """
    loss = check_choice("loss", loss, LOSSES)
    if loss == "detection" and dimmed_share is not None:
        warn("dimmed_share is ignored: it belongs to loss='huber'.")
    if loss == "detection" and initial is not None and learning_rate is None:
        learning_rate = _FINE_RATE
    given = {
        "width": width, "depth": depth, "n_samples": n_samples, "batch_size": batch_size,
        "epochs": epochs, "patience": patience, "learning_rate": learning_rate, "decay": decay,
        "dimmed_share": dimmed_share,
    }  # fmt: skip
    chosen = _DEFAULTS[loss] | {name: value for name, value in given.items() if value is not None}
    chosen["decay"] = check_number("decay", chosen["decay"], 0.01, 1)
    recipe = Recipe(**taken_by(Recipe, chosen), validation_fraction=validation_fraction, seed=seed)
    n_samples = check_count("n_samples", chosen["n_samples"], 2)
    new = {"design": "unet" if loss == "huber" else "filter_bank", "seed": seed}
    model = starting_model(
        initial,
        "sector",
        lambda: Sector.build(
            **new, width=chosen["width"], depth=chosen["depth"], bfloat16=bfloat16
        ),
        bfloat16=bfloat16,
    )
    # The library comes last, since drawing it may mean minutes of simulation.
    if loss == "huber":
        share = check_number("dimmed_share", chosen["dimmed_share"], 0, 1)
        _to_inpaint(
            model, library, recipe, n_samples, checkpoint, verbose, dimmed_share=share,
            bfloat16=bfloat16,
        )  # fmt: skip
    else:
        _to_detect(model, library, recipe, n_samples, checkpoint, verbose, bfloat16=bfloat16)
    return copy_of(model)  # computes in float32, however it was trained
