"""The paper's U-Net."""

from __future__ import annotations

import itertools
from typing import Any

from ...learning.runtime import tensorflow
from .sectors import SIDE


def unet_shapes(width: int, depth: int) -> list[tuple[int, ...]]:
    """Shapes of the network's arrays, in Keras's order."""

    def block(inputs: int, filters: int) -> list[tuple[int, ...]]:
        return [(3, 3, inputs, filters), (filters,), (3, 3, filters, filters), (filters,)]

    filters = [width * 2**level for level in range(depth + 1)]
    shapes = [shape for pair in itertools.pairwise([1, *filters]) for shape in block(*pair)]
    for count in reversed(filters[:-1]):
        shapes += [(2, 2, count, 2 * count), (count,), *block(2 * count, count)]
    return [*shapes, (1, 1, width, 1), (1,)]


def unet_depth(n_arrays: int) -> int:
    """The depth of the network with this many arrays, or the nearest that can be built."""
    return min(max((n_arrays - 6) // 10, 1), 5)  # ten arrays for each level, and six besides


def build_unet(width: int = 32, depth: int = 4, *, seed: int = 0, bfloat16: bool = False) -> Any:
    """Build the inpainting network of Wolf, Jones & Bowler, untrained.

    Parameters
    ----------
    width : int
        Filters in the first block; each level down doubles them.
    depth : int
        Number of poolings, 1 to 5. The defaults give the paper's 7,759,521 parameters.
    seed : int
        Seeds the initial weights.
    bfloat16 : bool
        Compute in bfloat16, which is faster on recent processors. Weights stay float32.

    Returns
    -------
    keras.Model
        Maps masked squares (n, 32, 32, 1) in 0..1 to whole ones.
    """
    if not (width >= 1 and 1 <= depth <= 5):
        raise ValueError(f"width must be at least 1 and depth 1 to 5, got {width} and {depth}.")
    _, keras = tensorflow()
    layers, seeds = keras.layers, itertools.count(1000 * seed)
    # Both are spelt out, since Keras's defaults are global settings that a user may have changed.
    dtype = "mixed_bfloat16" if bfloat16 else "float32"
    form = {"data_format": "channels_last", "dtype": dtype}

    def convolution(kind: Any, *sizes: int, **options: Any) -> Any:
        start = keras.initializers.GlorotUniform(next(seeds))
        return kind(*sizes, kernel_initializer=start, **form | options)

    def block(features: Any, filters: int) -> Any:
        for _ in range(2):
            layer = convolution(layers.Conv2D, filters, 3, padding="same", activation="relu")
            features = layer(features)
        return features

    masked = features = keras.Input((SIDE, SIDE, 1), dtype="float32")
    skips = []
    for level in range(depth):
        skips.append(block(features, width * 2**level))
        features = layers.MaxPool2D(**form)(skips[-1])
    features = block(features, width * 2**depth)
    for level in reversed(range(depth)):
        filters = width * 2**level
        up = convolution(layers.Conv2DTranspose, filters, 2, 2)
        features = block(layers.Concatenate(dtype=dtype)([up(features), skips[level]]), filters)
    output = convolution(layers.Conv2D, 1, 1, activation="sigmoid", dtype="float32")
    return keras.Model(masked, output(features), name="sector")
