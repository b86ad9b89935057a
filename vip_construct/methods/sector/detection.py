"""The detection loss: a faint planet's S/N after the network, the ridge and the stacking.

    S/N = (s' - s) / sqrt(mean of s^2 over all tracks)        loss = -mean of log S/N

s is the stacked residual on a track, and s' is that on the planet's track with the planet there.
The mean is over two arcs of one ring, and over the three filters of `arcs`. The logarithm makes
every ring count alike, so a few great gains cannot pay for losses elsewhere.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from ...learning.runtime import tensorflow
from ..models import as_weights
from .archive import Night
from .arcs import Arc, draw_ring
from .predict import PAPER_ALPHA
from .sectors import PAPER_MASK_RADIUS, PAPER_SECTOR_SIZE, SIDE, mask_disc

_SOFTNESS = 0.5  # the S/N below which the loss turns linear, since noise can make it negative
_LOST = 0.1  # in validation, any S/N under this counts as a planet lost, and as this
_FEWEST_GROUPS = 5  # sequences whose scatter gives an error; with fewer, rings are the groups
_RING = 2.0  # FWHM: samples this far apart in radius share no pixels
_VISIBLE = ~mask_disc(PAPER_MASK_RADIUS, PAPER_SECTOR_SIZE).ravel()


def stacked(network: Callable[[Any], Any], arc: Arc) -> Any:
    """The sector method in TensorFlow: each filter on each track, (f, k, 2), planet last."""
    tf, _ = tensorflow()
    low = tf.reduce_min(arc.squares, 3, True)
    span = tf.reduce_max(arc.squares, 3, True) - low
    masked = (arc.squares - low) / tf.where(span > 0, span, 1) * _VISIBLE.astype(np.float32)
    output = tf.cast(network(tf.reshape(masked, (-1, SIDE, SIDE, 1))), "float32")
    least = tf.reduce_min(low, 2, True)
    whole = tf.reduce_max(low + span, 2, True) - least
    predictors = (low - least) / whole + span / whole * tf.reshape(output, tf.shape(masked))
    missed = arc.pixels - least - whole * tf.matmul(predictors, arc.to_pixels[None], False, True)
    # In double precision, since the steady speckles outweigh what changes by a million times.
    predictors = tf.cast(predictors, "float64")
    gram = tf.matmul(predictors, predictors, transpose_b=True) / PAPER_ALPHA
    factor = tf.linalg.cholesky(gram + tf.eye(tf.shape(gram)[-1], dtype="float64"))
    left = tf.cast(tf.linalg.cholesky_solve(factor, tf.cast(missed, "float64")), "float32")
    filters, tracks, pixels, _ = tf.unstack(tf.shape(arc.readers))
    shared = tf.transpose(left * arc.shares[:, None], (1, 3, 2, 0))
    residuals = tf.reshape(tf.math.unsorted_segment_sum(shared, arc.numbers, pixels), (-1, 2))
    readers = tf.reshape(arc.readers, (filters * tracks, -1))
    return tf.reshape(tf.matmul(readers, residuals), (filters, tracks, 2))


def signal_to_noise(network: Callable[[Any], Any], arcs: Sequence[Arc]) -> Any:
    """Of each arc's planet through each filter, over the noise of them all: shape (arcs, f)."""
    tf, _ = tensorflow()
    maps = tf.stack([stacked(network, arc) for arc in arcs])
    noise = tf.sqrt(tf.reduce_mean(maps[..., 0] ** 2, (0, 2)))
    return (maps[:, :, 0, 1] - maps[:, :, 0, 0]) / noise


def standard_error(values: np.ndarray, groups: np.ndarray) -> float:
    """Of the mean of `values`, when those of one group are not independent.

    It is widened so that the truth is within it 68% of the time, however few the groups.
    """
    labels = np.unique(groups, return_inverse=True, axis=0)[1].ravel()
    if labels.max() == 0:
        labels = np.arange(len(values))
    sums = np.bincount(labels, values - values.mean())
    error = np.sqrt(np.sum(sums**2) * len(sums) / (len(sums) - 1)) / len(values)
    return float(error * special.stdtrit(len(sums) - 1, special.ndtr(1)))


class Detection:
    """See `learning.fitting.Objective`. Rings are drawn as they are needed, new in each epoch."""

    heavy_tailed = True

    def __init__(
        self, learnt: list[Night], held_out: list[Night], n_train: int, n_held_out: int, seed: int
    ) -> None:
        tf, _ = tensorflow()
        self.n_train, self._n_held_out, self._seed = n_train, n_held_out, seed
        self._learnt, self._held_out = learnt, held_out
        shapes = [(2, None, None, SIDE**2), (2, None, None, None), (None, None, SIDE**2)]
        arc = Arc(
            *map(tf.TensorSpec, shapes), tf.TensorSpec((None, None), "int32"),  # type: ignore[call-arg]
            tf.TensorSpec((None, None)), tf.TensorSpec((None,) * 4),
        )  # fmt: skip
        self.signature = [[arc, arc]]
        self._compiled: dict[int, Any] = {}
        self._gains: dict[str, np.ndarray] = {}  # by the weights' checksum
        self._control, self._groups = self._log_snrs(tf.identity)

    def loss(self, model: Any, *part: Any) -> Any:
        tf, _ = tensorflow()
        soft = _SOFTNESS * tf.nn.softplus(signal_to_noise(model, *part) / _SOFTNESS)
        return -tf.reduce_mean(tf.math.log(soft + 1e-3))

    def parts(self, epoch: int, rows: np.ndarray) -> Iterator[tuple[Any, ...]]:
        for row in rows:
            rng = np.random.default_rng([self._seed, 1 + epoch, row])
            yield (draw_ring(self._learnt[rng.integers(len(self._learnt))], rng)[1],)

    def _log_snrs(self, network: Any) -> tuple[np.ndarray, np.ndarray]:
        """In each held-out ring, which are the same at every call; and the rings' groups."""
        tf, _ = tensorflow()
        if id(network) not in self._compiled:
            self._compiled[id(network)] = tf.function(
                lambda arcs: signal_to_noise(network, arcs), self.signature, autograph=False
            )
        found, groups = [], []
        for row in range(self._n_held_out):
            index, rng = row % len(self._held_out), np.random.default_rng([self._seed, 0, row])
            radius, arcs = draw_ring(self._held_out[index], rng)
            snrs = self._compiled[id(network)](arcs).numpy().mean(axis=0)
            found.append(np.log(np.maximum(snrs, _LOST)).mean())
            groups.append((index, radius // _RING * (len(self._held_out) < _FEWEST_GROUPS)))
        return np.array(found, float), np.array(groups)

    def log_gains(self, model: Any) -> np.ndarray:
        """For each held-out ring, the log of a planet's S/N over that with no network."""
        if (key := as_weights(model).checksum) not in self._gains:
            self._gains[key] = self._log_snrs(model)[0] - self._control
        return self._gains[key]

    def ratio(self, logs: np.ndarray) -> tuple[float, float]:
        """The geometric mean of the ratios that have those `logs`, and its error."""
        mean = float(np.exp(logs.mean()))
        return mean, mean * standard_error(logs, self._groups)

    def validation_loss(self, model: Any) -> float:
        return -float(self.log_gains(model).mean())
