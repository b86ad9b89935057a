"""Weight files, read without TensorFlow: our own, of half-precision arrays, or Keras's."""

from __future__ import annotations

import functools
import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import PathLike
from ..files.download import fetch, verify
from ..files.versioned import read_arrays, write_arrays
from .keras_file import is_hdf5, is_keras_name, read_keras, refuse_archive, write_keras

FORMAT_VERSION = 2  # adds `design`. A file that has none is written as version 1


@dataclass(frozen=True, eq=False)
class Weights:
    """A network's arrays, in Keras's order, with what is known of them."""

    kind: str  # the method that it is for; empty when only the shapes can tell
    arrays: tuple[np.ndarray, ...]
    provenance: dict[str, Any]
    design: dict[str, Any] | None = None  # the layers of a user's own network; see `design_of`

    @property
    def is_empty(self) -> bool:
        """Whether these stand for no network at all."""
        return not (self.arrays or self.design)

    @functools.cached_property
    def checksum(self) -> str:
        """SHA-256 of the values, the same for a file and for the model loaded from it."""
        digest = hashlib.sha256()
        for array in self.arrays:
            digest.update(np.ascontiguousarray(array, "<f4").data)
        return digest.hexdigest()


def describe(model: Any, provenance: dict[str, Any]) -> None:
    """Attach ``model.provenance``, as a plain dict that Keras does not track."""
    object.__setattr__(model, "provenance", provenance)


def check_output(output: np.ndarray, given: np.ndarray) -> np.ndarray:
    """A network's `output`, which is finite for finite input unless its training has diverged."""
    if not np.isfinite(output).all() and np.isfinite(given).all():
        raise ValueError("model's output is not finite: its weights have diverged. Train it again.")
    return output


def write_weights(path: PathLike, weights: Weights, own: Any = None) -> None:
    """Write a weight file: Keras's if it is named so, and otherwise ours, in half precision.

    `own` is the Keras model, if it is of the user's own design.
    """
    header: dict[str, Any] = {"provenance": weights.provenance}
    if weights.design:
        header["design"] = weights.design
    if is_keras_name(path):
        write_keras(path, weights.kind, weights.arrays, header, own)
        return
    if not all(np.all(np.abs(array) <= np.finfo(np.float16).max) for array in weights.arrays):
        raise ValueError("model has weights that are not finite in half precision. Train it again.")
    halves = [array.astype(np.float16) for array in weights.arrays]
    version = FORMAT_VERSION if weights.design else 1
    write_arrays(path, "weights", version, {"kind": weights.kind, **header}, halves)


def is_url(source: PathLike) -> bool:
    """Whether `source` is to be downloaded."""
    return isinstance(source, str) and source.lower().startswith(("http://", "https://"))


def read_weights(source: PathLike, checksum: str | None = None) -> Weights:
    """Read a file or a URL. `checksum` is the file's SHA-256."""
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"model must be a name, a path, a URL or a Keras model, got {type(source).__name__}."
        )
    if is_url(source):
        url, _, fragment = str(source).partition("#sha256=")
        if not (checksum or fragment):
            raise ValueError(
                f"A model URL needs the file's SHA-256: pass checksum=, or write {url}#sha256=..."
            )
        path = fetch(url, checksum or fragment)
    else:
        path = Path(source).expanduser()
        if checksum:
            verify(path, checksum)
    status = path.stat()
    return _read_file(path.resolve(), (status.st_mtime_ns, status.st_size, status.st_ino))


@functools.lru_cache(maxsize=4)
def _read_file(path: Path, _revision: tuple[int, ...]) -> Weights:
    refuse_archive(path)
    if is_hdf5(path):
        header, arrays = read_keras(path)
        header["kind"] = "sector" if header.get("design") else ""
    else:
        header, arrays = read_arrays(path, "weights", FORMAT_VERSION)
    with np.errstate(over="ignore"):  # what overflows is refused below
        singles = tuple(array.astype(np.float32) for array in arrays if array.dtype.kind == "f")
    sound = len(singles) == len(arrays) and all(np.isfinite(array).all() for array in singles)
    if not isinstance(header.get("kind"), str) or not (arrays or header.get("design")) or not sound:
        raise ValueError(f"{path} does not hold the finite weights of a network.")
    return Weights(header["kind"], singles, header.get("provenance", {}), header.get("design"))
