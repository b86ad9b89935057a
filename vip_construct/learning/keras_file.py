"""Keras's own ``.weights.h5``, read and written with h5py alone, so that nothing in it is run.

Keras keeps a layer's arrays at ``layers/NAME/vars/0``, ``1``, ... The name is that of the layer's
class with a count, such as ``conv2d_3``, whatever the model calls the layer.
"""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import PathLike, atomic_path

SUFFIX = ".weights.h5"
# Of the record that we add, and that Keras passes over. Version 2 is for a user's own design: it
# adds the layers, and a copy of the arrays in their order.
FORMAT_VERSION = 2
_RECORD, _COPY = "vip_construct", "vip_construct_arrays"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ARCHIVE = b"metadata.json"
_MAX_BYTES = 2**30  # over 30 times the paper's network
_MAX_LAYERS = 100  # the deepest U-Net has 39
_CONVOLUTION, _UPSAMPLING = "conv2d", "conv2d_transpose"
_ONE_LAYER = {"dense": "speckle_kernel", "sector": "filter_bank"}  # the networks that are one layer


def is_keras_name(path: PathLike) -> bool:
    """Whether `path` is named as Keras names its weight files."""
    return os.fspath(path).lower().endswith(SUFFIX)


def is_hdf5(path: Path) -> bool:
    """Told by content, since a download is kept under its checksum and has no suffix."""
    with path.open("rb") as stream:
        return stream.read(len(_SIGNATURE)) == _SIGNATURE


def refuse_archive(path: Path) -> None:
    """Keras's ``model.save`` writes a zip file, whose description of the layers may name code."""
    with path.open("rb") as stream:
        if stream.read(len(_ARCHIVE) + 30)[30:] == _ARCHIVE:  # where zip names its first member
            raise ValueError(
                f"{path} is a .keras archive of a whole model, which can hold code and is not "
                "read. Write the model with vip_construct.save_model, or with Keras's "
                f"save_weights as NAME{SUFFIX}."
            )


def _unet_layers(depth: int) -> list[str]:
    """Keras's names for the layers of `build_unet` that have weights, in their order."""
    block = [_CONVOLUTION] * 2
    classes = block * (depth + 1) + [_UPSAMPLING, *block] * depth + [_CONVOLUTION]
    counts = [classes[:index].count(name) for index, name in enumerate(classes)]
    return [f"{name}_{n}" if n else name for name, n in zip(classes, counts, strict=True)]


def _places(kind: str, arrays: Sequence[np.ndarray]) -> list[str]:
    """Where Keras looks for each of a network's arrays."""
    if kind not in _ONE_LAYER:
        raise ValueError(f"A {kind} network cannot be written as {SUFFIX}: name the file .npz.")
    if depth := sum(array.ndim == 4 and array.shape[:2] == (2, 2) for array in arrays):
        return [f"layers/{name}/vars/{index}" for name in _unet_layers(depth) for index in (0, 1)]
    return [f"layers/{_ONE_LAYER[kind]}/vars/{index}" for index in range(len(arrays))]


def write_keras(
    path: PathLike, kind: str, arrays: Sequence[np.ndarray], header: dict[str, Any], own: Any
) -> None:
    """Write, atomically and in single precision, what ``model.load_weights`` reads.

    Keras itself lays out the file of a model of the user's `own` design.
    """
    import h5py

    record = json.dumps({"version": 1 if own is None else FORMAT_VERSION, **header})
    with atomic_path(path) as partial:
        if own is None:
            partial.touch()
            places = _places(kind, arrays)
        else:
            with tempfile.TemporaryDirectory() as folder:
                own.save_weights(named := Path(folder) / f"own{SUFFIX}")
                shutil.copyfile(named, partial)
            places = [f"{_COPY}/{index}" for index in range(len(arrays)) if "design" in header]
        with partial.open("r+b") as stream, h5py.File(stream, "w" if own is None else "r+") as file:
            for place, array in zip(places, arrays, strict=False):
                file[place] = np.asarray(array, np.float32)
            file[_RECORD] = np.frombuffer(record.encode(), np.uint8)


def _member(group: Any, name: str) -> Any:
    """A member that is really there: a link could lead to any other file."""
    import h5py

    if not isinstance(link := group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name!r} is {'missing' if link is None else 'a link'}")
    return group[name]


def _numbered(group: Any) -> list[Any]:
    return [_member(group, str(index)) for index in range(len(group))]


def _datasets(file: Any) -> list[Any]:
    """The network's arrays, unread, in the order of ``model.get_weights``."""
    if _COPY in list(file):
        return _numbered(_member(file, _COPY))
    layers = _member(file, "layers")
    if len(layers) > _MAX_LAYERS:
        raise ValueError(f"it has {len(layers)} layers")
    held = {}
    for name in layers:
        layer = _member(layers, name)
        if set(layer) - {"vars"}:
            raise ValueError(f"its layer {name!r} holds other layers")
        if len(layer) and len(arrays := _member(layer, "vars")):
            held[name] = _numbered(arrays)
    depth = sum(name.startswith(_UPSAMPLING) for name in held)
    order = [name for name in _ONE_LAYER.values() if name in held] or _unet_layers(depth)
    if odd := set(held) ^ set(order):
        raise ValueError(f"its layers differ from theirs at {min(odd)!r}")
    return [dataset for name in order for dataset in held[name]]


def _values(datasets: list[Any]) -> list[np.ndarray]:
    """Read plain numbers, once it is known how much memory they take."""
    if (size := sum(dataset.nbytes for dataset in datasets)) > _MAX_BYTES:
        raise ValueError(f"it declares {size / 2**30:.1f} GiB, over {_MAX_BYTES / 2**30:g} GiB")
    for dataset in datasets:
        # Keras writes none of these. They would load HDF5's plugins, or read other files.
        if dataset.chunks or dataset.external or dataset.is_virtual:
            raise ValueError(f"{dataset.name} is compressed, chunked or kept in another file")
        if dataset.dtype.kind not in "fu" or dataset.id.get_storage_size() != dataset.nbytes:
            raise ValueError(f"{dataset.name} does not hold plain numbers")
    return [np.asarray(dataset[()]) for dataset in datasets]


def read_keras(path: Path) -> tuple[dict[str, Any], list[np.ndarray]]:
    """Our record, which is empty unless we wrote the file, and the arrays in Keras's order."""
    import h5py

    with path.open("rb") as stream:
        try:
            with h5py.File(stream, "r") as file:
                arrays = _values(_datasets(file))
                record: dict[str, Any] = {"version": FORMAT_VERSION, "provenance": {}}
                if _RECORD in list(file):
                    record = json.loads(_values([_member(file, _RECORD)])[0].tobytes())
            if record["version"] <= FORMAT_VERSION:
                return record | {"provenance": dict(record["provenance"])}, arrays
        except (
            ValueError, KeyError, TypeError, OSError, AttributeError, RuntimeError, OverflowError,
        ) as error:  # fmt: skip
            raise ValueError(
                f"{path} is truncated, damaged or not the {SUFFIX} file of a network from "
                f"build_unet or build_dense ({error}). Copy it again, or write it with Keras 3's "
                "save_weights. A network of your own design must be written by save_model."
            ) from None
    raise ValueError(
        f"{path} has weights format version {record['version']}, and this release reads up to "
        f"{FORMAT_VERSION}. Upgrade vip-construct."
    )
