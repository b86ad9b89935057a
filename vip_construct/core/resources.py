"""What a job may use: memory, checked before it is allocated, and threads."""

from __future__ import annotations

import contextlib
import functools
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import threadpoolctl

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_TRIFLE = 2**27  # bytes: less than the libraries take, so not worth asking the system
_SMALLER_JOB = (
    "Crop the frames, lower radius_out, or bin frames in time (vip_hci.preproc.cube_subsample)."
)
Item = TypeVar("Item")
Result = TypeVar("Result")
_holders: list[object] = []
_limits: list[Any] = []


def _held_by(group: Path) -> int:
    """Bytes that a control group's processes hold, less the cache that the kernel gives back."""
    try:
        counts = (group / "memory.stat").read_text()
    except OSError:
        return 0
    return max(map(int, re.findall(r"^(?:anon|total_rss) (\d+)$", counts, re.MULTILINE)), default=0)


def _room_in_groups(used: Any) -> Iterator[int]:
    """What each control group above this process leaves, in version 1 or 2."""
    try:
        membership = _MEMBERSHIP.read_text()
    except OSError:
        return
    for controllers, path in re.findall(r"^\d+:([^:]*):/(.*)$", membership, re.MULTILINE):
        if not controllers:
            root, name = _GROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _GROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        for folder in (Path(path), *Path(path).parents):
            with contextlib.suppress(OSError, ValueError):  # not mounted, or "max"
                limit = int((root / folder / name).read_text())
                yield limit - max(used.rss, _held_by(root / folder))


def _room_under_ulimit(used: Any) -> Iterator[int]:
    """What ``ulimit -v`` and ``ulimit -d`` leave. Only Linux enforces them."""
    if sys.platform == "linux":
        import resource

        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - taken


def available_memory() -> int:
    """Bytes that this process can still have: the least of free memory and of every limit."""
    import psutil

    used = psutil.Process().memory_info()
    rooms = [psutil.virtual_memory().available, *_room_in_groups(used), *_room_under_ulimit(used)]
    return max(int(min(rooms)), 0)


def check_memory(needed: float, what: str, advice: str = _SMALLER_JOB) -> None:
    """Refuse a job of `needed` bytes that cannot fit."""
    if needed > _TRIFLE and needed > (free := available_memory()):
        raise ValueError(
            f"{what} needs about {needed / 2**30:.1f} GiB of memory, and {free / 2**30:.1f} GiB is "
            f"free. {advice}"
        )


@contextlib.contextmanager
def memory_explained() -> Iterator[None]:
    """Turn a failure to allocate, NumPy's or OpenCV's, into a refusal like `check_memory`'s."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, MemoryError) and "Insufficient memory" not in str(error):
            raise
        raise ValueError(f"The job needs more memory than is free. {_SMALLER_JOB}") from error


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], nproc: int
) -> list[Result]:
    """`function` of each item, in order. No pool outlives the call, so forking stays safe.

    Callers cut their work the same way for any `nproc`, so that results do not depend on it.
    """
    if nproc == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(nproc) as pool:
        return list(pool.map(function, items))


def in_chunks(work: Callable[[slice], object], count: int, size: int, nproc: int) -> None:
    """Do `work` on each run of `size` items. Short runs keep its temporary arrays in the cache."""
    thread_map(work, [slice(start, start + size) for start in range(0, count, size)], nproc)


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread, until the last caller leaves: the products are too small to share out."""
    token = object()
    _holders.append(token)
    if _holders[0] is token and not _limits:
        _limits.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        _holders.remove(token)
        if not _holders:
            with contextlib.suppress(IndexError):
                _limits.pop().restore_original_limits()
