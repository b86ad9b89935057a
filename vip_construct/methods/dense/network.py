"""The dense network: from a zone's measured covariance to the kernel that predicts its speckles.

A measured covariance is noisy where patches are few. A small perceptron reads it and adds what
it has learnt of speckles, as a sum of pretrained patterns. `precision` is the NumPy twin of the
Keras model; it is what a reduction runs, so that reductions survive a fork.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ...learning.runtime import tensorflow
from ...learning.weights import check_output
from .covariance import JITTER, Statistics
from .kernels import orders

# From the zones' statistics, and white noise to add, to their inverse covariances.
Network = Callable[[Statistics, float], np.ndarray]
_PROBE_JITTER = 1e-3  # steadies the conditional variances that the perceptron reads
_ZONES_AT_ONCE = 32  # so that their matrices stay in the cache
N_DESCRIPTORS = 4  # Statistics.description, then 1 to use the measured covariance, else 0


def _odd_pairs() -> np.ndarray:
    """1 between a cosine and a sine: zero on average, for speckles mirrored about the radius."""
    return np.not_equal.outer(orders() < 0, orders() < 0).astype(np.float32)


def weight_shapes(width: int, patterns: int) -> list[tuple[int, ...]]:
    """Shapes of the network's arrays, in Keras's order."""
    modes = len(orders())
    inputs, outputs = 2 * modes + N_DESCRIPTORS, patterns + modes + 1
    layers = [(inputs, width), (width,), (width, width), (width,), (width, outputs), (outputs,)]
    return [*layers, (modes, patterns)]


def _covariance(
    xp: Any, precisions: Any, weights: Sequence[Any], measured: Any, description: Any
) -> Any:
    """The network's formula, for `xp` either NumPy or ``keras.ops``.

    `precisions` gives the diagonals of the inverses of matrices.
    """
    first, first_bias, second, second_bias, last, last_bias, patterns = weights
    modes, count = patterns.shape
    identity, odd = np.eye(modes, dtype=np.float32), _odd_pairs()
    variance = xp.sum(measured * identity, axis=-1)
    conditional = 1 / precisions(measured + _PROBE_JITTER * identity)
    hidden = xp.concatenate(
        [xp.log(variance) / 3, xp.log(conditional) / 3 + 1, description], axis=-1
    )
    hidden = xp.maximum(xp.matmul(hidden, first) + first_bias, 0)
    hidden = xp.maximum(xp.matmul(hidden, second) + second_bias, 0)
    output = xp.exp(xp.clip(xp.matmul(hidden, last) + last_bias - 3, -12, 8))

    floor = xp.exp(xp.mean(xp.log(conditional), axis=-1, keepdims=True))
    scaled = patterns * (floor * output[:, :count])[:, None]
    prior = xp.matmul(scaled, xp.transpose(patterns)) * (1 - odd)
    prior = prior + (conditional * output[:, count:-1] + JITTER)[:, None] * identity
    kept = 1 - odd * (output[:, -1:] / (output[:, -1:] + 0.05))[:, None]
    return prior + measured * kept * description[:, -1:, None]


def _inverse_roots(covariances: np.ndarray) -> np.ndarray:
    """Matrices R for which R R' is each inverse. Three times as fast as ``np.linalg.inv``."""
    found = np.empty(covariances.shape, np.float32)
    for root, covariance in zip(found, covariances, strict=True):
        factor, failed = lapack.dpotrf(covariance.T)
        if failed:
            variances, axes = np.linalg.eigh(covariance)
            root[:] = axes / np.sqrt(np.abs(variances).clip(JITTER))
        else:
            root[:] = lapack.dtrtri(factor, overwrite_c=True)[0]
    return found


def _precisions(covariances: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("zij,zij->zi", *[_inverse_roots(covariances)] * 2))


def precision(
    weights: Sequence[np.ndarray], measured: np.ndarray, description: np.ndarray, white: float = 0.0
) -> np.ndarray:
    """The inverse of the network's covariance, (zones, modes, modes), without TensorFlow."""
    with np.errstate(over="ignore", invalid="ignore"):
        covariance = _covariance(np, _precisions, weights, measured, description)
    check_output(covariance, measured)
    roots = _inverse_roots(covariance + white * np.eye(covariance.shape[-1], dtype=np.float32))
    return np.asarray(roots @ np.ascontiguousarray(roots.swapaxes(1, 2)))


def pretrained(weights: Sequence[np.ndarray], adapt: bool = True) -> Network:
    """The network with these weights. Unless it may `adapt`, it gives its prior alone."""

    def network(statistics: Statistics, white: float) -> np.ndarray:
        measured, found = statistics.covariance, np.empty_like(statistics.covariance)
        switch = np.full((len(measured), 1), adapt, np.float32)
        description = np.hstack([statistics.description, switch])
        for zones in np.array_split(range(len(found)), 1 + len(found) // _ZONES_AT_ONCE):
            found[zones] = precision(weights, measured[zones], description[zones], white)
        return found

    return network


@functools.cache
def _layer_class() -> Any:
    tf, keras = tensorflow()

    @keras.saving.register_keras_serializable("vip_construct")
    class SpeckleKernel(keras.layers.Layer):  # type: ignore[name-defined]
        """Amplitudes of the minimum-variance kernel that passes a point source unchanged."""

        def __init__(self, width: int, patterns: int, **options: Any) -> None:
            super().__init__(**options)
            self.sizes = (width, patterns)
            for shape in weight_shapes(width, patterns):
                self.add_weight(shape=shape, initializer="zeros")

        def call(self, inputs: Sequence[Any]) -> Any:
            measured, description, template = inputs
            ops = keras.ops
            weights = [ops.convert_to_tensor(weight) for weight in self.weights]
            covariance = _covariance(
                ops, lambda each: tf.linalg.diag_part(ops.inv(each)), weights, measured, description
            )
            amplitudes = tf.linalg.solve(covariance, template[..., None])[..., 0]
            return amplitudes / ops.sum(amplitudes * template, axis=-1, keepdims=True)

        def compute_output_shape(self, input_shape: Any) -> Any:
            return input_shape[-1]

        def get_config(self) -> dict[str, Any]:
            return {**super().get_config(), "width": self.sizes[0], "patterns": self.sizes[1]}

    return SpeckleKernel


def build_dense(width: int = 96, patterns: int = 128, *, seed: int = 0) -> Any:
    """Build the dense network, untrained.

    Parameters
    ----------
    width : int
        Units in each of the two hidden layers.
    patterns : int
        Number of speckle patterns that it learns.
    seed : int
        Seeds the initial weights.

    Returns
    -------
    keras.Model
        Maps a covariance (n, modes, modes), a description (n, 4) and a point source's template
        (n, modes) to the amplitudes (n, modes) of a convolution kernel.
    """
    if min(width, patterns) < 1:
        raise ValueError(f"width and patterns must be at least 1, got {width} and {patterns}.")
    _, keras = tensorflow()
    modes, rng = len(orders()), np.random.default_rng(seed)
    inputs = [
        keras.Input((modes, modes), name="covariance", dtype="float32"),
        keras.Input((N_DESCRIPTORS,), name="description", dtype="float32"),
        keras.Input((modes,), name="template", dtype="float32"),
    ]
    layer = _layer_class()(width, patterns, dtype="float32")  # whatever Keras's global policy is
    model = keras.Model(inputs, layer(inputs), name="dense")
    gains = (1, 0, 1, 0, 0.1, 0, 1)
    model.set_weights(
        [
            gain * rng.standard_normal(shape) / np.sqrt(shape[0])
            for gain, shape in zip(gains, weight_shapes(width, patterns), strict=True)
        ]
    )
    return model
