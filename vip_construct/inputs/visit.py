"""What a slow method may keep between reductions of nearly the same frames."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(eq=False)
class Memory:
    """Where the first pass over a sequence is kept. It is not sent to other processes."""

    first: Any = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memory, ()


@dataclass(frozen=True, eq=False)
class Visit:
    """A reduction that may use a `memory`, and whose result will be read at `places` alone.

    The first pass is the one without `places`. `fill` makes it if this process has not, so that no
    result depends on the order of the work.
    """

    memory: Memory
    places: np.ndarray | None = None
    fill: Callable[[], object] | None = None
