"""Algorithms by name: our methods and networks, a user's weights, and VIP's functions."""

from __future__ import annotations

import ast
import inspect
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...adi import construct_adi
from ...core.calling import check_keywords
from ...core.checks import suggestion, warn
from ...core.words import listed
from ...learning.weights import is_url
from ...methods import NAMES
from ...methods.models import SHIPPED, as_weights
from ...usage import OF_SECTORS
from .algorithm import Rival, vip_keywords

TUNED = "pca_annular"
_OURS = tuple(dict.fromkeys([*NAMES, "none", *SHIPPED]))
_SHARED = ("collapse", "imlib", "interpolation")  # settings that VIP knows too
_OPTIONS = re.compile(r"(.+?):(\w+=.*)")
_COMMA = re.compile(r",(?=\w+=)")  # not one within a value, as in delta_rot=(0.1,1)


def _vip_algorithms() -> dict[str, Callable[..., Any]]:
    """VIP's functions that subtract speckles."""
    from vip_hci import greedy, psfsub

    return {name: f for name, f in (vars(psfsub) | vars(greedy)).items() if vip_keywords(f)}


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _split(word: str) -> tuple[str, dict[str, Any]]:
    """A name, and the options of ``name:key=value,key=value``."""
    if is_url(word) or not (match := _OPTIONS.fullmatch(word)):
        return word, {}
    pairs = (pair.split("=", 1) for pair in _COMMA.split(match[2]))
    return match[1], {key: _value(text) for key, text in pairs}


def _ours(name: str, shared: Mapping[str, Any]) -> tuple[dict[str, Any], set[str]]:
    """Options of `construct_adi`, and the names of those that come from `shared`."""
    method = name if name in NAMES else "sector" if name == "none" else as_weights(name).kind
    taken = {k: v for k, v in shared.items() if method == "sector" or k not in OF_SECTORS}
    if "model" in taken and as_weights(taken["model"]).kind != name:
        del taken["model"]
    return {"method": method, **({} if name in NAMES else {"model": name}), **taken}, {*taken}


def _theirs(name: str, own: Mapping[str, Any], shared: Mapping[str, Any]) -> tuple[Rival, set[str]]:
    algorithms = _vip_algorithms()
    if name not in algorithms:
        names = [*_OURS, *algorithms]
        raise ValueError(
            f"There is no algorithm {name!r}.{suggestion(name, names)} Give a weight file, or "
            f"choose among {', '.join(names)}."
        )
    function, fields = algorithms[name], vip_keywords(algorithms[name])
    if unknown := sorted(own.keys() - fields):
        raise TypeError(f"{name} has no option {unknown[0]!r}.{suggestion(unknown[0], fields)}")
    taken = {key: shared[key] for key in _SHARED if key in shared and key in fields}
    # VIP's own default rotates a hundred times more slowly.
    return (function, {"imlib": "opencv", **taken, **own}), {*taken}


def named_algorithms(
    words: Sequence[str] | None, method: str | None, shared: Mapping[str, Any]
) -> dict[str, Rival | None]:
    """What `measure_contrasts` takes, for ``name`` or ``name:key=value,...`` of each algorithm.

    Each gets those of `shared`, which are options of `construct_adi`, that it has a use for.
    By default there is `method`, or else that of the shared ``model``, and tuned ``pca_annular``.
    """
    known = inspect.signature(construct_adi).parameters
    if unknown := sorted(shared.keys() - known):
        raise TypeError(
            f"A comparison has no option {unknown[0]!r}.{suggestion(unknown[0], known)} One "
            "algorithm's own options go after its name, as in pca:ncomp=5."
        )
    if words is None:
        words = [method or as_weights(shared.get("model") or "dense").kind, TUNED]
    elif method is not None:
        raise ValueError("Give either algorithms (--algorithms) or method (--method), not both.")
    words = [words] if isinstance(words, str) else [os.fspath(word) for word in words]
    if len(words) < 2 or len({*words}) < len(words):
        raise ValueError(f"algorithms must be two or more different names, got {words}.")
    algorithms: dict[str, Rival | None] = {}
    used = {"nproc", "radius_int", "radius_out"}  # the radii bound the study itself
    for word in words:
        name, own = _split(word)
        if word == TUNED:
            algorithms[word], taken = None, set[str]()
        elif name in _OURS or is_url(name) or Path(name).expanduser().is_file():
            check_keywords(construct_adi, own)
            options, taken = _ours(name, shared)
            algorithms[word] = construct_adi, options | own
        else:
            algorithms[word], taken = _theirs(name, own, shared)
        used |= taken - own.keys()
    if "model" in shared.keys() - used:
        kind = as_weights(shared["model"]).kind
        raise ValueError(f"model is a {kind} network, so list {kind} among the algorithms.")
    if idle := sorted(shared.keys() - used):
        warn(f"None of the algorithms takes {listed(idle)}, so that is ignored.")
    return algorithms
