"""A network made for the detection loss: fixed filters, whose gains a perceptron sets.

    output = mean + rms * (z + sum_b G_b z_b + O M I z)

z (32, 32) is the visible part of a square, less its mean and over its rms. z_b is z in one band of
spatial frequency, carried on under the mask. I takes z to its harmonics in rings round the mask,
and O paints harmonics over the mask. From the power of each band, the perceptron sets the maps of
gain G_b and the matrices M. So it can tell speckles from photon noise, and filter each square as
its noise demands.

The output does not depend on how the square was scaled, so the scale cannot betray a planet.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from ...learning.runtime import tensorflow
from .sectors import SIDE

# All lengths are in the square's pixels, of which a FWHM and the paper's mask radius are 6.7.
_ROUND = (0.8, 1.6, 3.0, 6.0)  # Gaussian sigmas an octave apart; the bands are their differences
_STREAKS = ((1.2, 5.0), (5.0, 1.2))  # in azimuth and in radius: for streaks, and for rings
_N_BANDS = len(_ROUND) + 1 + len(_STREAKS)
# Radii between which each quantity is interpolated. They lie closest at the mask's rim.
_GAIN_KNOTS = (0, 3, 5.5, 7, 8.5, 11, 15, 23)
_READ_KNOTS = (6.67, 8, 9.5, 11.5, 14, 17)
_PAINT_KNOTS = (0, 2, 4, 5.5, 7, 9, 12)
_ORDERS = np.array([0, 1, 1, 2, 2, 3, 3, 4, 4])  # of the harmonics; a cosine and a sine share an M
_MATRICES = (_ORDERS[-1] + 1, len(_READ_KNOTS) - 1, len(_PAINT_KNOTS) - 1)
_N_ZONES, _N_SHAPES = 5, 3 * len(_GAIN_KNOTS) - 2
_N_INPUTS = (_N_BANDS + 1) * _N_ZONES
_SPLITS = np.cumsum([_N_BANDS, _N_BANDS * _N_SHAPES, np.prod(_MATRICES)]).tolist()
_FAR = 1e-2  # a blur fades to zero where less than this share of its kernel is visible

_AZIMUTH, _OUTWARD = np.indices((SIDE, SIDE)).reshape(2, -1) - SIDE // 2
_RADIUS, _ANGLE = np.hypot(_AZIMUTH, _OUTWARD), np.arctan2(_AZIMUTH, _OUTWARD)


def _tents(knots: Sequence[float]) -> np.ndarray:
    """The weights (knots, 1024) that interpolate linearly in radius."""
    return np.array([np.interp(_RADIUS, knots, row) for row in np.eye(len(knots))])


@functools.cache
def _fixed() -> dict[str, np.ndarray]:
    """The matrices that are not learnt. Each has a last axis of 1024 pixels, but for the blurs."""
    sigmas = [*zip(_ROUND, _ROUND, strict=True), *_STREAKS]
    blurs = [
        [ndimage.gaussian_filter1d(np.eye(SIDE), sigma, axis=0, mode="constant") for sigma in pair]
        for pair in sigmas
    ]
    # Where power is measured: everywhere, round the mask, and inside, outside and along the ring.
    gaps = np.array([0 * _RADIUS, _RADIUS / 9, _OUTWARD / 8 + 2, _OUTWARD / 8 - 2, _OUTWARD / 5])
    zones = np.exp(-(gaps**2))
    # A planet may move either way round the star, so gains are even in azimuth.
    tents = _tents(_GAIN_KNOTS)
    shapes = np.concatenate([tents, tents[1:] * np.cos(_ANGLE), tents[1:] * np.cos(2 * _ANGLE)])
    is_sine = np.r_[False, _ORDERS[1:] == _ORDERS[:-1]]
    harmonics = np.cos(_ORDERS[:, None] * _ANGLE - np.pi / 2 * is_sine[:, None])[:, None]
    read = harmonics * _tents(_READ_KNOTS)[:-1] * (_READ_KNOTS[0] <= _RADIUS)
    smooth = np.where(_ORDERS[:, None, None] > 0, np.minimum(_RADIUS / 2, 1), 1)
    matrices = {
        "blurs": np.array(blurs),
        "zones": zones / zones.sum(axis=1, keepdims=True),
        "shapes": shapes,
        "read": (read / np.linalg.norm(read, axis=-1, keepdims=True) / 8).reshape(-1, SIDE**2),
        "paint": (harmonics * _tents(_PAINT_KNOTS)[:-1] * smooth).reshape(-1, SIDE**2),
        "radius": _RADIUS,
    }
    return {name: np.float32(matrix.round(9)) for name, matrix in matrices.items()}  # type: ignore[misc]


def filter_bank_shapes(width: int, depth: int) -> list[tuple[int, ...]]:
    """Shapes of the perceptron's arrays, in Keras's order."""
    sizes = [_N_INPUTS, *[width] * depth, _SPLITS[-1]]
    return [shape for pair in zip(sizes, sizes[1:], strict=False) for shape in (pair, pair[1:])]


def filter_bank_sizes(shapes: Sequence[tuple[int, ...]]) -> dict[str, int] | None:
    """The arguments of `build_filter_bank` for arrays of these shapes; None if there are none."""
    sizes = {"width": shapes[0][-1], "depth": max(len(shapes) // 2 - 1, 1)}
    return sizes if list(shapes) == filter_bank_shapes(**sizes) else None


def _bands(ops: Any, z: Any, visible: Any) -> list[Any]:
    """Flat squares (n, 1024) in each band. A blur averages over the `visible` pixels alone."""

    def blur(flat: Any, down: np.ndarray, across: np.ndarray) -> Any:
        rows = ops.matmul(ops.reshape(flat, (-1, SIDE)), across)
        return ops.reshape(ops.matmul(down, ops.reshape(rows, (-1, SIDE, SIDE))), (-1, SIDE**2))

    blurs = [z] + [
        blur(z, *pair) * (1 / (blur(visible, *pair) + _FAR)) for pair in _fixed()["blurs"]
    ]
    *rounds, radial, azimuthal = blurs
    octaves = [fine - coarse for fine, coarse in zip(rounds, rounds[1:], strict=False)]
    return [*octaves, rounds[-1], radial - rounds[-2], azimuthal - rounds[-2]]


def _perceptron(ops: Any, weights: Sequence[Any], inputs: Any) -> Any:
    first, *hidden, last = zip(weights[::2], weights[1::2], strict=True)
    units = ops.tanh(ops.matmul(inputs, first[0]) + first[1])
    for kernel, bias in hidden:
        units = units + ops.tanh(ops.matmul(units, kernel) + bias)
    # Scaled so that one learning rate suits any width.
    return ops.matmul(units, last[0]) * (32 / last[0].shape[0]) + last[1]


def _filtered(ops: Any, weights: Sequence[Any], masked: Any) -> Any:
    fixed, flat = _fixed(), ops.reshape(masked, (-1, SIDE**2))
    # The mask is the disc of zeros that all the squares have.
    rim = ops.min(ops.where(ops.max(flat, axis=0) > 0, fixed["radius"], SIDE))
    visible = ops.cast(ops.greater_equal(fixed["radius"], rim), "float32")[None]
    mean = ops.sum(flat, axis=1, keepdims=True) / ops.maximum(ops.sum(visible), 1)
    z = (flat - mean) * visible
    rms = ops.sqrt(ops.mean(z * z, axis=1, keepdims=True) + 1e-12)
    z = z / rms
    bands, zones = _bands(ops, z, visible), fixed["zones"].T
    # Logarithms of amplitudes, offset to lie about 0.
    powers = [ops.log(ops.matmul(band * band, zones) + 1e-5) / 2 + 1.5 for band in bands]
    settings = _perceptron(ops, weights, ops.concatenate([*powers, ops.matmul(z, zones)], axis=1))
    levels, gains, matrices = ops.split(settings, _SPLITS[:-1], axis=1)
    gains = ops.reshape(gains, (-1, _N_BANDS, _N_SHAPES)) * ops.exp(levels)[..., None]
    harmonics = ops.reshape(ops.matmul(z, fixed["read"].T), (-1, len(_ORDERS), _MATRICES[1], 1))
    matrices = ops.take(ops.reshape(matrices, (-1, *_MATRICES)), _ORDERS, axis=1) / 2
    painted = ops.reshape(ops.sum(harmonics * matrices, axis=2), (-1, len(fixed["paint"])))
    total = z + ops.matmul(painted, fixed["paint"])
    for band, gain in zip(bands, ops.unstack(gains, axis=1), strict=True):
        total = total + band * ops.matmul(gain, fixed["shapes"])
    return ops.reshape(mean + rms * total, (-1, SIDE, SIDE, 1))


@functools.cache
def _layer_class() -> Any:
    _, keras = tensorflow()

    @keras.saving.register_keras_serializable("vip_construct")
    class FilterBank(keras.layers.Layer):  # type: ignore[name-defined]
        """The whole network, as one layer."""

        def __init__(self, width: int, depth: int, **options: Any) -> None:
            super().__init__(**options)
            self.sizes = (width, depth)
            for shape in filter_bank_shapes(width, depth):
                self.add_weight(shape=shape, initializer="zeros")

        def call(self, masked: Any) -> Any:
            return _filtered(keras.ops, [weight.value for weight in self.weights], masked)

        def compute_output_shape(self, input_shape: Any) -> Any:
            return input_shape

        def get_config(self) -> dict[str, Any]:
            return {**super().get_config(), "width": self.sizes[0], "depth": self.sizes[1]}

    return FilterBank


def build_filter_bank(width: int = 32, depth: int = 1, *, seed: int = 0) -> Any:
    """Build the network of ``"sector-tuned"``, untrained: it fills the mask with the mean.

    Parameters
    ----------
    width, depth : int
        Units in each hidden layer of the perceptron that sets the filters' gains, and the number
        of those layers, 1 to 5.
    seed : int
        Seeds the initial weights.

    Returns
    -------
    keras.Model
        Maps masked squares (n, 32, 32, 1) in 0..1, all with the same mask, to the ridge's
        predictors, of the same shape.
    """
    if not (width >= 1 and 1 <= depth <= 5):
        raise ValueError(f"width must be at least 1 and depth 1 to 5, got {width} and {depth}.")
    _, keras = tensorflow()
    masked, rng = keras.Input((SIDE, SIDE, 1), dtype="float32"), np.random.default_rng(seed)
    layer = _layer_class()(width, depth, dtype="float32")
    model = keras.Model(masked, layer(masked), name="sector")
    arrays = [np.zeros(shape) for shape in filter_bank_shapes(width, depth)]
    for kernel in arrays[:-2:2]:
        kernel[:] = rng.standard_normal(kernel.shape) / np.sqrt(len(kernel))
    model.set_weights(arrays)
    return model
