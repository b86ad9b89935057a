"""ConStruct inside other frameworks: VIP's objects, and applefy. Each loads on first use."""

from __future__ import annotations

import importlib
from typing import Any

_HOME_OF = {
    "PPConStruct": "postproc",
    "ConStructBuilder": "postproc",
    "ConStructReduction": "applefy",
}
__all__ = list(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOME_OF[name]}", __name__), name)
