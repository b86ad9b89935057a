"""Keras models to and from weight files.

The package's own architectures follow from the arrays' shapes. A user's is stored with them.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.checks import suggestion
from ..files.atomic import PathLike
from ..learning.design import built, design_of
from ..learning.keras_file import is_keras_name
from ..learning.runtime import tensorflow
from ..learning.weights import Weights, describe, is_url, read_weights, write_weights
from . import NAMES, method_named
from .sector.sectors import SIDE

SHIPPED = {path.stem: path for path in sorted(Path(__file__).parent.glob("*/shipped/*.npz"))}
_NO_NETWORK = Weights("sector", (), {})  # the control: a masked square stands for its prediction
_SAME_OUTPUT = 0.02  # of squares that span 0 to 1, with room for bfloat16


def _architecture(weights: Weights) -> tuple[str, dict[str, Any]] | None:
    """The method that has a network of these shapes, and its builder's arguments."""
    shapes = [array.shape for array in weights.arrays]
    if shapes and all(shape and all(shape) for shape in shapes):
        for name in NAMES:
            if weights.kind in (name, "") and (sizes := method_named(name).architecture(shapes)):
                return name, sizes
    return None


def _known(weights: Weights) -> tuple[str, dict[str, Any]]:
    if found := _architecture(weights):
        return found
    raise ValueError(
        f"model's arrays do not have the shapes of a {weights.kind or ' or '.join(NAMES)} "
        "network. Make it with build_unet or build_dense, or copy the weight file again."
    )


def _read(source: PathLike, checksum: str | None = None) -> Weights:
    """A shipped network by name, a file, or a URL."""
    if isinstance(source, str) and source == "none":
        return _NO_NETWORK
    if isinstance(source, str | os.PathLike) and not is_url(source):
        source = SHIPPED.get(source, source) if isinstance(source, str) else source
        if not Path(source).expanduser().is_file():
            raise FileNotFoundError(
                f"model {str(source)!r} is neither a file nor a shipped network "
                f"{tuple(SHIPPED)}, nor 'none'.{suggestion(source, [*SHIPPED, 'none'])}"
            )
    weights = read_weights(source, checksum)
    kind = "sector" if weights.design else _known(weights)[0]
    return weights if weights.kind == kind else replace(weights, kind=kind)


def _refuse(options: dict[str, Any]) -> None:
    if asked := [name for name, value in options.items() if value]:
        raise ValueError(f"{asked[0]} is for a U-Net, and not for a network of your own design.")


def to_keras(weights: Weights, **options: Any) -> Any:
    """A new Keras model that holds `weights`. The `options` are for the package's own designs."""
    if weights.is_empty:
        _, keras = tensorflow()
        square = keras.Input((SIDE, SIDE, 1), dtype="float32")
        model = keras.Sequential([square, keras.layers.Identity(dtype="float32")], name="none")
    elif weights.design:
        _refuse(options)
        model = check_network(built(weights.design))
    else:
        kind, sizes = _known(weights)
        model = method_named(kind).build(**sizes, **options)
    model.set_weights(weights.arrays)
    describe(model, weights.provenance)
    return model


def check_network(model: Any) -> Any:
    """A sector network of the caller's own, which may be of any design."""
    square = (SIDE, SIDE, 1)
    if not tuple(model.input_shape[1:]) == tuple(model.output_shape[1:]) == square:
        raise ValueError(
            f"model must map squares {square} to squares, got {model.input_shape[1:]} "
            f"to {model.output_shape[1:]}."
        )
    as_weights(model)  # which must be finite
    return model


def _is_own_design(model: Any) -> bool:
    """Whether `model` is a sector network that its arrays alone would not rebuild."""
    weights = as_weights(model)
    if weights.kind != "sector":
        return False
    if not _architecture(weights):
        return True
    squares = np.random.default_rng(0).random((4, SIDE, SIDE, 1), np.float32)
    theirs, ours = (np.asarray(one(squares)) for one in (check_network(model), to_keras(weights)))
    return not np.allclose(theirs, ours, rtol=0, atol=_SAME_OUTPUT, equal_nan=True)


def is_keras(model: Any) -> bool:
    """Whether `model` is a Keras model, as opposed to the name of one."""
    return hasattr(model, "get_weights") and hasattr(model, "inputs")


def as_weights(model: Any) -> Weights:
    """The weights of a name, a path, a URL or a Keras model."""
    if isinstance(model, Weights):
        return model
    if not is_keras(model):
        return _read(model)
    kind = next((name for name in NAMES if method_named(name).n_inputs == len(model.inputs)), "")
    arrays = tuple(model.get_weights())
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError("model has weights that are not finite. Train it again.")
    return Weights(kind, arrays, getattr(model, "provenance", {}))


def weights_for(method: str, model: Any) -> Weights:
    """The weights of `model`, by default the shipped ones, if they are for that method."""
    weights = as_weights(method if model is None else model)
    if weights.kind != method:
        raise ValueError(
            f"model is a {weights.kind} network but method is {method!r}. Pass "
            f"method={weights.kind!r}."
        )
    return weights


def copy_of(model: Any, **options: Any) -> Any:
    """A new Keras model with the design and the weights of a name, a path, a URL or a model."""
    if not (is_keras(model) and _is_own_design(model)):
        return to_keras(as_weights(model), **options)
    _refuse(options)
    copy = tensorflow()[1].models.clone_model(check_network(model))
    copy.set_weights(model.get_weights())
    describe(copy, as_weights(model).provenance)
    return copy


def starting_model(initial: Any, kind: str, build: Callable[[], Any], **options: Any) -> Any:
    """The network that a training run starts from: a copy of `initial`, or a new one."""
    if initial is None:
        return build()
    weights = as_weights(initial)
    if weights.kind != kind:
        raise ValueError(f"initial must be a {kind} network, got a {weights.kind} one.")
    if not weights.arrays:
        raise ValueError("initial has no weights to train. Leave it out to start a new network.")
    return copy_of(initial, **options)


def load_model(name_or_path_or_url: PathLike = "dense", checksum: str | None = None) -> Any:
    """Load a network. Nothing in the file is ever run.

    Parameters
    ----------
    name_or_path_or_url : str or path
        A shipped network: ``"dense"``, ``"sector"`` (the paper's U-Net), ``"sector-small"`` (a
        slim one) or ``"sector-tuned"`` (trained for detection). ``"none"`` is the sector method's
        control, which returns its input. Or a weight file, ours or Keras's ``.weights.h5``, or its
        URL. Downloads are cached.
    checksum : str, optional
        The file's SHA-256. A URL needs one, here or after it as ``#sha256=...``.

    Returns
    -------
    keras.Model
        A new copy. Its ``provenance`` attribute records data, seed, recipe and losses.
    """
    return to_keras(_read(name_or_path_or_url, checksum))


def save_model(model: Any, path: PathLike) -> None:
    """Write a network to a weight file, atomically.

    Parameters
    ----------
    model : keras.Model
        One of this package's, or a sector network of your own design. `load_model` rebuilds that
        if it is made of Keras's own layers. With ``Lambda`` or custom layers it can be written
        only as ``.weights.h5``, for ``model.load_weights``.
    path : str or path
        A name that ends in ``.weights.h5`` gives Keras's own format, in single precision, which
        ``model.load_weights`` reads. Any other gives our ``.npz`` format, in half precision.
    """
    if not is_keras(model) or not isinstance(path, str | os.PathLike):
        raise TypeError("save_model takes a Keras model and then a path.")
    write_weights(path, *_to_write(model, path))


def _to_write(model: Any, path: PathLike) -> tuple[Weights, Any]:
    """The arguments of `write_weights`."""
    weights = as_weights(model)
    if not _is_own_design(model):
        _known(weights)
        return weights, None
    check_network(model)
    try:
        return replace(weights, design=design_of(model)), model
    except ValueError:
        if not is_keras_name(path):
            raise
    return weights, model


def check_savable(initial: Any, path: PathLike) -> None:
    """Refuse, before it is trained, a network that `save_model` could not write there."""
    if is_keras(initial):
        _to_write(initial, path)
