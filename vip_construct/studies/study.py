"""Many independent reductions: with progress, a checkpoint, and optionally a Dask cluster."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ..core.checks import warn
from ..files.atomic import PathLike
from ..files.versioned import read_arrays, write_arrays
from ..methods.fingerprint import fingerprint, software

FORMAT_VERSION = 4  # raise it when the same call would get another fingerprint, or other results
_SAVING = 0.02  # the share of the time that may go on rewriting the checkpoint
Checkpoint = PathLike | Callable[[str], PathLike] | None  # a function gets the study's digest


class Study:
    """Runs ``work(shared, *task)`` for tasks that are tuples of numbers and text.

    `shared` may be replaced by something that follows from it and from finished tasks.
    """

    def __init__(self, shared: Any, checkpoint: Checkpoint, client: Any, verbose: bool) -> None:
        self.shared, self._identity = shared, "" if checkpoint is None else fingerprint(shared)
        self._checkpoint = checkpoint(self._identity) if callable(checkpoint) else checkpoint
        self._client, self._verbose = client, verbose
        self._done: dict[str, np.ndarray] = {}
        self._counted: set[str] = set()
        self._bar: Any = None
        self._next_save = 0.0
        if self._checkpoint is not None:
            # VIP counts too: it paints the planets, and is the PCA that a study may measure.
            self._software = software() | {"vip_hci": metadata.version("vip-hci")}
            if Path(self._checkpoint).exists():
                self._done = self._stored(self._checkpoint)
        self._save()  # finds an unwritable path before any work is done

    def _stored(self, checkpoint: PathLike) -> dict[str, np.ndarray]:
        """The finished tasks, unless other software measured them."""
        # Any version will do here, even a later one: only our own is used.
        header, arrays = read_arrays(checkpoint, "study", sys.maxsize)
        if header["version"] != FORMAT_VERSION or header["software"] != self._software:
            warn(
                f"checkpoint {checkpoint} was written by another version of vip-construct, of its "
                "networks or of VIP. Its measurements are computed again."
            )
            return {}
        if header["study"] != self._identity:
            raise ValueError(
                f"checkpoint {checkpoint} belongs to a study with other data or settings. "
                "Repeat those, or name another checkpoint."
            )
        return dict(zip(header["tasks"], arrays, strict=True))

    def _save(self) -> None:
        if self._checkpoint is not None:
            start, tasks, results = time.monotonic(), list(self._done), list(self._done.values())
            header = {"study": self._identity, "software": self._software, "tasks": tasks}
            write_arrays(self._checkpoint, "study", FORMAT_VERSION, header, results)
            self._next_save = start + (time.monotonic() - start) / _SAVING

    def _finished(
        self, work: Callable[..., np.ndarray], tasks: dict[str, tuple[Any, ...]]
    ) -> Iterator[tuple[str, np.ndarray]]:
        if self._client is None or not tasks:
            yield from ((key, work(self.shared, *task)) for key, task in tasks.items())
            return
        from distributed import as_completed

        shared = self._client.scatter([self.shared], broadcast=True, hash=False)[0]
        futures = {
            self._client.submit(work, shared, *task, pure=False): key for key, task in tasks.items()
        }
        try:
            for future in as_completed(futures, loop=self._client.loop):
                yield futures[future], future.result()
        finally:
            self._client.cancel(list(futures))

    @contextlib.contextmanager
    def progress(self, total: int) -> Iterator[Any]:
        """One bar for all that is mapped within. It grows if there are over `total` steps."""
        if self._bar is not None:
            yield self._bar
            return
        layout = "{l_bar}{bar}| {n_fmt}/{total_fmt}, {elapsed} so far, {remaining} left"
        bar = tqdm(total=total, bar_format=layout, smoothing=0, disable=not self._verbose)
        try:
            self._bar = bar
            yield bar
        finally:
            self._bar = None
            bar.close()

    def map(
        self,
        title: str,
        work: Callable[..., np.ndarray],
        tasks: Sequence[tuple[Any, ...]],
        steps: int = 1,
    ) -> list[np.ndarray]:
        """Results in the order of `tasks`, each of which moves the bar by so many `steps`.

        Those in the checkpoint are not run again.
        """
        keys = [f"{work.__name__}{task!r}" for task in tasks]
        missing = {
            key: task for key, task in zip(keys, tasks, strict=True) if key not in self._done
        }
        stored = steps * len({*keys} - {*missing} - self._counted)
        self._counted.update(keys)
        with self.progress(steps * len({*keys})) as bar:
            if self._verbose:  # stored results must not count towards the pace
                bar.initial, bar.n = bar.initial + stored, bar.n + stored
                bar.total = max(bar.total, bar.n + steps * len(missing))
                bar.set_description(title)
            try:
                for key, result in self._finished(work, missing):
                    self._done[key] = np.asarray(result)
                    if time.monotonic() > self._next_save:
                        self._save()
                    bar.update(steps)
            finally:
                if missing:
                    self._save()
        return [self._done[key] for key in keys]
