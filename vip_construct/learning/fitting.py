"""Mini-batch Adam with early stopping and checkpoints, for either network."""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from tqdm import tqdm

from ..core.checks import warn
from ..files.atomic import PathLike
from ..files.versioned import read_arrays, write_arrays
from .identity import Run
from .runtime import tensorflow

CHECKPOINT_VERSION = 2
_SECONDS_BETWEEN_CHECKPOINTS = 120
_BETA_1, _BETA_2 = 0.9, 0.999
# How closely another processor repeats a loss or initial weights, with room for bfloat16.
_REPEATABLE = 2e-3
_CLIP = 2.0  # times the usual norm of a gradient, where a few would outweigh all the rest


@dataclass(frozen=True)
class Recipe:
    """How to descend. `patience` counts epochs in a row without a new lowest validation loss."""

    epochs: int
    batch_size: int
    learning_rate: float
    patience: int
    validation_fraction: float
    seed: int
    decay: float = 1.0  # of the learning rate, each epoch

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size", "learning_rate", "patience"):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be positive, got {getattr(self, name)}.")
        if not 0 < self.validation_fraction < 1:
            raise ValueError(
                f"validation_fraction must lie between 0 and 1, got {self.validation_fraction}."
            )

    def fixed(self) -> dict[str, Any]:
        """What a resumed run must repeat. When to stop is left out, so that it can be extended."""
        return {k: v for k, v in asdict(self).items() if k not in ("epochs", "patience")}


class Objective(Protocol):
    """A loss, and the samples that it is learnt and judged on."""

    n_train: int  # samples in an epoch
    signature: Any  # TensorFlow's description of a part, if parts differ in shape; else None
    heavy_tailed: bool  # whether a part's gradient must be clipped

    def loss(self, model: Any, *part: Any) -> Any:
        """The mean loss of one part of a batch."""

    def parts(self, epoch: int, rows: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """The batch of those samples, in equal parts that are computed one at a time."""

    def validation_loss(self, model: Any) -> float:
        """On samples that are never learnt from."""


class Table:
    """The `Objective` of samples that are rows of arrays. The last rows are held out."""

    signature, heavy_tailed = None, False

    def __init__(
        self, loss: Callable[..., Any], samples: Sequence[np.ndarray], recipe: Recipe
    ) -> None:
        self.samples, self._loss, total = samples, loss, len(samples[0])
        self.n_train = total - max(1, round(recipe.validation_fraction * total))
        if self.n_train < 1:
            raise ValueError(f"n_samples is too small to split for validation, got {total}.")
        starts = range(recipe.batch_size, total - self.n_train, recipe.batch_size)
        self._held_out = np.split(np.arange(self.n_train, total), starts)
        self._evaluate = tensorflow()[0].function(loss, autograph=False)

    def loss(self, model: Any, *part: Any) -> Any:
        return self._loss(model, *part)

    def parts(self, epoch: int, rows: np.ndarray) -> Iterator[tuple[Any, ...]]:
        yield tuple(array[rows] for array in self.samples)

    def validation_loss(self, model: Any) -> float:
        losses = [float(self._evaluate(model, *next(self.parts(0, r)))) for r in self._held_out]
        return float(np.average(losses, weights=list(map(len, self._held_out))))


@dataclass
class _Progress:
    step: int = 0
    loss_sum: float = 0.0
    loss: list[float] = field(default_factory=list)
    val_loss: list[float] = field(default_factory=list)

    def finished(self, recipe: Recipe) -> bool:
        done = len(self.val_loss)
        return done >= recipe.epochs or (
            done > 0 and done - 1 - int(np.argmin(self.val_loss)) >= recipe.patience
        )


class _Descent:
    """A model with its optimiser's state and its best weights so far."""

    def __init__(self, model: Any, objective: Objective) -> None:
        tf, _ = tensorflow()
        weights = [variable.value for variable in model.trainable_variables]
        means = [tf.Variable(tf.zeros_like(weight)) for weight in weights]
        squares = [tf.Variable(tf.zeros_like(weight)) for weight in weights]
        self.variables = weights + means + squares
        self.best = model.get_weights()

        def differentiate(*part: Any) -> tuple[Any, list[Any]]:
            with tf.GradientTape() as tape:
                value = objective.loss(model, *part)
            return value, tape.gradient(value, weights, unconnected_gradients="zero")

        def descend(rate: Any, count: Any, each: list[list[Any]]) -> None:
            if objective.heavy_tailed:  # Adam's second moments hold the usual norm of a batch's
                usual = tf.add_n([tf.reduce_sum(square) for square in squares]) * len(each)
                most = _CLIP * tf.sqrt(usual / tf.maximum(1 - _BETA_2 ** (count - 1), 1e-30))
                most = tf.where(most > 0, most, 1e30)
                each = [tf.clip_by_global_norm(gradients, most)[0] for gradients in each]
            # TensorFlow's fused Adam: a quarter faster on a CPU than Keras's, for this U-Net.
            for weight, mean, square, *gradients in zip(
                weights, means, squares, *each, strict=True
            ):
                tf.raw_ops.ResourceApplyAdam(
                    var=weight.handle, m=mean.handle, v=square.handle, lr=rate,
                    grad=tf.add_n(gradients) / len(each), beta1=_BETA_1, beta2=_BETA_2,
                    epsilon=1e-8, beta1_power=_BETA_1**count, beta2_power=_BETA_2**count,
                )  # fmt: skip

        self._differentiate = tf.function(differentiate, objective.signature, autograph=False)
        self._descend = tf.function(descend, autograph=False)

    def step(self, rate: float, count: int, parts: Iterator[tuple[Any, ...]]) -> float:
        """Take step number `count`, and return the batch's loss before it."""
        values, each = zip(*(self._differentiate(*part) for part in parts), strict=True)
        self._descend(np.array(rate, np.float32), np.array(count, np.float32), list(each))
        return float(np.mean(values))

    def state(self) -> list[np.ndarray]:
        return [variable.numpy() for variable in self.variables] + self.best

    def restore(self, state: list[np.ndarray]) -> None:
        for variable, value in zip(self.variables, state, strict=False):
            variable.assign(value)
        self.best = state[len(self.variables) :]


def _version_1_digest(model: Any, samples: Sequence[np.ndarray], recipe: Recipe) -> str:
    """All that version 1 recorded of a run. It repeats only on a machine that rounds alike."""
    digest = hashlib.sha256(repr(recipe.fixed()).encode())
    for array in (*samples, *model.get_weights()):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _version_1_differences(
    model: Any, state: list[np.ndarray], progress: _Progress, steps: int, score: Callable[[], float]
) -> list[str]:
    """What shows, without its digest, that a version 1 checkpoint is another run's."""
    start = model.get_weights()
    # The weights, Adam's two moments, and the best weights.
    if [array.shape for array in state] != 4 * [array.shape for array in start]:
        return ["network"]
    epochs, best = len(progress.val_loss), state[-len(start) :]
    if not epochs * steps <= progress.step <= (epochs + 1) * steps:
        return ["steps in an epoch"]
    if not epochs:  # the best weights are still the initial ones
        same = all(np.allclose(a, b, _REPEATABLE) for a, b in zip(best, start, strict=True))
        return [] if same else ["initial weights"]
    # Only the same held-out samples give the best weights their recorded loss.
    model.set_weights(best)
    same = math.isclose(score(), min(progress.val_loss), rel_tol=_REPEATABLE)
    model.set_weights(start)
    return [] if same else ["samples"]


def fit(
    model: Any,
    objective: Objective,
    recipe: Recipe,
    checkpoint: PathLike | None,
    verbose: bool,
    run: Run | None = None,
) -> dict[str, list[float]]:
    """Minimise the loss, leave the weights that validate best, and return each epoch's losses.

    The starting weights compete too. `run` says where the samples and the model came from, and a
    checkpoint of another is refused.
    """
    n_train, start = objective.n_train, model.get_weights()
    steps = -(-n_train // recipe.batch_size)
    descent, progress, run = _Descent(model, objective), _Progress(), run or Run(recipe.fixed(), [])

    def score() -> float:
        return objective.validation_loss(model)

    to_beat = score()
    if checkpoint is not None and Path(checkpoint).exists():
        header, state = read_arrays(checkpoint, "checkpoint", CHECKPOINT_VERSION)
        progress = _Progress(**header["progress"])
        if header["version"] > 1:
            differences = run.differences(Run(**header["run"]))
        elif not isinstance(objective, Table):
            differences = ["loss"]
        elif header["run"] == _version_1_digest(model, objective.samples, recipe):
            differences = []
        elif not (differences := _version_1_differences(model, state, progress, steps, score)):
            warn(
                f"checkpoint {checkpoint} is from vip-construct 0.1, which did not record its "
                "settings. It fits this run as far as can be told, and is resumed. Its "
                "learning_rate cannot be checked."
            )
        if differences:
            raise ValueError(
                f"checkpoint {checkpoint} belongs to a run with other data or settings "
                f"({', '.join(differences)}). Repeat those, or name another checkpoint."
            )
        descent.restore(state)

    def save() -> float:
        if checkpoint is not None:
            header = {"run": asdict(run), "progress": asdict(progress)}
            write_arrays(checkpoint, "checkpoint", CHECKPOINT_VERSION, header, descent.state())
        return time.monotonic()

    saved, diverged = save(), False
    with tqdm(
        desc="Training", total=recipe.epochs * steps, initial=progress.step, disable=not verbose
    ) as bar:
        while not progress.finished(recipe):
            epoch = len(progress.loss)
            order = np.random.default_rng([recipe.seed, epoch]).permutation(n_train)
            rate = recipe.learning_rate * recipe.decay**epoch
            for index in range(progress.step - epoch * steps, steps):
                rows = order[index * recipe.batch_size : (index + 1) * recipe.batch_size]
                progress.step += 1
                value = descent.step(rate, progress.step, objective.parts(epoch, rows))
                progress.loss_sum += value * len(rows)
                if not math.isfinite(value):
                    break
                bar.update()
                if time.monotonic() - saved > _SECONDS_BETWEEN_CHECKPOINTS:
                    saved = save()
            validation = score() if math.isfinite(progress.loss_sum) else math.nan
            if diverged := not math.isfinite(validation):
                break
            if validation < min(progress.val_loss, default=np.inf):
                descent.best = model.get_weights()
            progress.loss.append(progress.loss_sum / n_train)
            progress.val_loss.append(validation)
            progress.loss_sum = 0.0
            bar.set_postfix(epoch=epoch + 1, loss=progress.loss[-1], val_loss=validation)
            saved = save()
    helped = min(progress.val_loss, default=np.inf) < to_beat
    model.set_weights(descent.best if helped else start)
    if diverged or not helped:
        warn(
            f"Training diverged in epoch {len(progress.loss) + 1}. " * diverged
            + ("The best epoch before it is returned. " * helped)
            + ("No epoch beat the starting weights, so they are returned. " * (not helped))
            + "Try a lower learning_rate"
            + ("." if diverged else ", or more data.")
        )
    return {"loss": progress.loss, "val_loss": progress.val_loss}
