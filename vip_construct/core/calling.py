"""How the public reductions meet their caller: keywords and a progress bar."""

from __future__ import annotations

import contextlib
import functools
import inspect
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

from .checks import POSITIONAL_ORDER, suggestion, warn
from .resources import memory_explained

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_QUIET_SECONDS = 2.0  # shorter work needs no bar
# VIP's fits make hundreds of calls, with less than this between them. Only the first has a bar.
_LOOP_SECONDS = 10.0
_LONG_SECONDS = 60.0  # a later call that lasts so long shows one too, and clears it
_loop = {"until": -1.0}  # the time before which a call counts as one more of a loop
# What VIP's pca, pca_annular and cube_derotate take, and ConStruct has no use for.
PCA_KEYWORDS = frozenset(
    [
        "adimsdi",
        "asize",
        "batch",
        "border_mode",
        "check_memory",
        "crop_ifs",
        "cxy",
        "delta_rot",
        "delta_sep",
        "edge_blend",
        "imlib2",
        "interp_zeros",
        "ker",
        "left_eigv",
        "mask_rdi",
        "mask_val",
        "max_frames_lib",
        "max_frames_pca",
        "med_of_npcs",
        "min_frames_lib",
        "min_frames_pca",
        "n_segments",
        "ncomp",
        "ref_strategy",
        "scaling",
        "smooth",
        "smooth_first_pass",
        "source_xy",
        "svd_mode",
        "theta_init",
        "tol",
    ]
)


def check_keywords(function: Callable[..., object], keywords: Iterable[str]) -> None:
    """Refuse a keyword that `function` lacks, and suggest its nearest one."""
    known = {*inspect.signature(function).parameters, *getattr(function, "ignored_keywords", ())}
    for name in keywords:
        if name not in known:
            raise TypeError(
                f"{function.__name__}() has no argument {name!r}.{suggestion(name, known)}"
            )


def with_defaults(function: Callable[..., object], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """`keywords`, checked, and the defaults of `function` for the rest."""
    check_keywords(function, keywords)
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty} | dict(keywords)


def taken_by(function: Callable[..., object], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `keywords` that `function` has."""
    parameters = inspect.signature(function).parameters
    return {name: value for name, value in keywords.items() if name in parameters}


def known_keywords_only(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Apply `check_keywords` to every call."""
    return _ignoring(function, frozenset())


def like_pca(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Let `function` ignore PCA's own keywords, with one warning, and refuse any other."""
    return _ignoring(function, PCA_KEYWORDS)


def warn_of_ignored(given: Iterable[str], keywords: frozenset[str] = PCA_KEYWORDS) -> list[str]:
    """Those of PCA's `keywords` that were given, with one warning."""
    if ignored := sorted(keywords.intersection(given)):
        warn(
            f"ConStruct ignores PCA's {', '.join(ignored)}. It has no components or annuli to "
            "tune, so you can leave them out."
        )
    return ignored


def _ignoring(
    function: Callable[Parameters, Result], keywords: frozenset[str]
) -> Callable[Parameters, Result]:
    @functools.wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        check_keywords(checked, kwargs)
        if keywords and (len(args) > 6 or (len(args) > 4 and "fwhm" in kwargs)):
            raise TypeError(
                f"{function.__name__}() got too many positional arguments. {POSITIONAL_ORDER}"
            )
        for name in warn_of_ignored(kwargs, keywords):
            del kwargs[name]
        with memory_explained():
            return function(*args, **kwargs)

    # VIP reads the signature with getfullargspec, which does not follow __wrapped__.
    checked.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    checked.ignored_keywords = keywords  # type: ignore[attr-defined]
    return checked


@contextlib.contextmanager
def progress(title: str, passes: int, verbose: bool) -> Iterator[Callable[[float], object]]:
    """Yield a function that moves a bar by a share of one pass. Further passes lengthen it."""
    if not verbose:
        yield lambda _share: None
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    start = time.monotonic()
    repeat = start < _loop["until"]
    delay = _LONG_SECONDS if repeat else _QUIET_SECONDS
    with tqdm(desc=title, total=passes, bar_format=layout, delay=delay, leave=not repeat) as bar:

        def advance(share: float) -> None:
            if bar.n + share > bar.total + 1e-6:
                bar.total += 1
            bar.update(min(share, bar.total - bar.n))

        yield advance
    end = time.monotonic()
    # The calls of one loop differ in length, so only a far shorter one is other work.
    in_loop = end - start > _QUIET_SECONDS / (4 if repeat else 1)
    _loop["until"] = end + _LOOP_SECONDS if in_loop else -1.0
