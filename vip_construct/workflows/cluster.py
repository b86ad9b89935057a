"""A Dask client for a command's work."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def connected(client: Any, scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """The caller's `client`, one for `scheduler`, one for local `workers`, or else None."""
    if client is not None or not (scheduler or workers):
        yield client
        return
    try:
        import dask
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise ImportError("That needs Dask: install vip-construct's 'dask' extra.") from error
    with contextlib.ExitStack() as stack:
        if not scheduler:
            # Else a worker that dies again, 15 s later, is not restarted, and the work never ends.
            stack.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": "52w"}))
        cluster = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=0,
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
        )
        yield stack.enter_context(Client(cluster, timeout=30, set_as_default=False))
