"""ConStruct for VIP: learned speckle subtraction for angular differential imaging.

An independent implementation of the method of Wolf, Jones & Bowler. The names listed in
``__all__``, here and in `plots` and `interop`, are the supported API; each loads on first use.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__

_HOMES = {
    "adi": ["construct_adi", "construct_maps"],
    "reduction.maps": ["Maps"],
    "data.checks": ["ConstructWarning"],
    "data.sequence": ["ADISequence"],
    "data.samples": ["load_betapic", "load_kapand"],
    "data.simulate": ["simulate_sequence", "simulate_library"],
    "network.models": ["load_model", "save_model"],
    "network.unet": ["build_unet"],
    "network.dense": ["build_dense"],
    "network.training": ["train_sector", "train_dense"],
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = ["__version__", *_HOME_OF]


def __getattr__(name: str) -> Any:
    if name in ("plots", "interop"):
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOME_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
