"""The layers of a user's own network, as Keras describes them in JSON.

Keras would import and call whatever such a description names. So only its own layers and
arithmetic are let through, both when a file is written and when it is read.
"""

from __future__ import annotations

import copy
import json
from collections.abc import Iterator
from typing import Any

from .runtime import tensorflow

# Layers that compute and do nothing else. Others hold code, or open the files that they name.
_LAYERS = """
    Activation Add AdditiveAttention AlphaDropout Attention Average AveragePooling1D
    AveragePooling2D BatchNormalization Concatenate Conv1D Conv1DTranspose Conv2D Conv2DTranspose
    Cropping1D Cropping2D Dense DepthwiseConv1D DepthwiseConv2D Dot Dropout ELU EinsumDense Flatten
    GaussianDropout GaussianNoise GlobalAveragePooling1D GlobalAveragePooling2D GlobalMaxPooling1D
    GlobalMaxPooling2D GroupNormalization Identity InputLayer LayerNormalization LeakyReLU
    MaxPooling1D MaxPooling2D Maximum Minimum MultiHeadAttention Multiply PReLU Permute
    RMSNormalization ReLU RepeatVector Rescaling Reshape Resizing SeparableConv1D SeparableConv2D
    Softmax SpatialDropout1D SpatialDropout2D Subtract UnitNormalization UpSampling1D UpSampling2D
    ZeroPadding1D ZeroPadding2D
"""
_BY_NAME = {
    "keras.layers": _LAYERS.split(),
    "keras": ["Sequential", "DTypePolicy", "Functional"],
    "keras.src.models.functional": ["Functional"],
    None: ["__keras_tensor__", "__tuple__", "__slice__", "__ellipsis__", "__numpy__"],
}
# In these modules, any class that derives from the one named. The last two hold `x + y` and such.
_BY_BASE = {
    "keras.initializers": "Initializer",
    "keras.regularizers": "Regularizer",
    "keras.constraints": "Constraint",
    "keras.src.ops.numpy": "Operation",
    "keras.src.ops.nn": "Operation",
}


def _is_plain(module: Any, name: Any) -> bool:
    if not isinstance(module, str | None) or not isinstance(name, str):
        return False
    if module not in _BY_BASE:
        return name in _BY_NAME.get(module, ())
    found = tensorflow()[1]
    for part in (*module.split(".")[1:], name):
        found = getattr(found, part, None)
    return isinstance(found, type) and any(b.__name__ == _BY_BASE[module] for b in found.__mro__)


def _foreign(node: Any) -> Iterator[str]:
    """The names of what a description holds that is not plain."""
    if isinstance(node, dict):
        name = node.get("class_name")
        if ("class_name" in node or "module" in node) and not (
            _is_plain(node.get("module"), name) and node.get("registered_name") in (None, name)
        ):
            yield str(name)[:60]
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from _foreign(child)


def design_of(model: Any) -> dict[str, Any]:
    """The description of a model's layers, or an error if a file could not hold it safely."""
    try:
        design = json.loads(model.to_json())
    except NotImplementedError:  # a layer that does not say how it was made
        design = {"class_name": "custom"}
    design.pop("compile_config", None)
    if foreign := next(_foreign(design), None):
        raise ValueError(
            f"model's {foreign!r} layer is code, and a weight file never holds code. Build it from "
            "Keras's own layers, or name the file .weights.h5, which model.load_weights reads."
        )
    return dict(design)


def built(design: Any) -> Any:
    """The untrained model that `design_of` described."""
    _, keras = tensorflow()
    try:
        if foreign := next(_foreign(design), None):
            raise ValueError(f"{foreign!r} is not one of Keras's plain layers")
        if design["class_name"] not in ("Functional", "Sequential"):
            raise ValueError("it is not a model")
        # A copy, since Keras changes what it is given.
        return keras.saving.deserialize_keras_object(copy.deepcopy(design), safe_mode=True)
    except Exception as error:  # on a damaged description Keras raises errors of every type
        raise ValueError(
            f"model's layers cannot be built from its file ({str(error)[:200]}). Copy it again, "
            "or use a Keras as recent as the one that saved it."
        ) from None
