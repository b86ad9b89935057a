"""Which training run a checkpoint belongs to, told from its inputs and settings.

Nothing computed is hashed: another processor, or another number of threads, rounds differently.
That holds for a simulated library too, so data are compared to within rounding.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.sequence import ADISequence

# One sum may miss a change by chance; eight do not.
_PROJECTIONS = 8
# Of an array's norm. The simulator's cubes differ by up to 4e-7 between processors.
_ROUNDING = 1e-5


def _sketch(array: np.ndarray) -> dict[str, Any]:
    """The shape, the norm, and random sums that a change moves by about the change's own norm."""
    frames = array.reshape(-1, *array.shape[-2:])
    rng = np.random.RandomState(0)  # the one generator whose stream NumPy promises to keep
    pixels = rng.standard_normal((_PROJECTIONS, frames[0].size))
    sums, squares = np.zeros(_PROJECTIONS), 0.0
    for frame in frames:  # one at a time, since a cube may be mapped from disk
        values = np.ma.filled(np.ma.masked_invalid(frame.astype(float)), 0).ravel()
        sums += rng.standard_normal(_PROJECTIONS) * (pixels @ values)
        squares += values @ values
    return {"shape": list(array.shape), "norm": float(np.sqrt(squares)), "sums": sums.tolist()}


def sketches(sequence: ADISequence, with_angles: bool = False) -> list[dict[str, Any]]:
    """A few numbers that stand for all that training takes from a sequence."""
    parts: list[Any] = [sequence.cube, sequence.fwhm, sequence.psf]
    if with_angles and np.size(sequence.angles):
        parts.append(sequence.angles)
    return [_sketch(np.atleast_2d(part)) for part in parts if part is not None]


def _alike(first: dict[str, Any], second: dict[str, Any]) -> bool:
    return first["shape"] == second["shape"] and np.allclose(
        first["sums"], second["sums"], rtol=0, atol=_ROUNDING * first["norm"]
    )


@dataclass(frozen=True)
class Run:
    """A training run's settings, as JSON holds them, and the `sketches` of its library."""

    settings: dict[str, Any]
    data: list[dict[str, Any]]

    def differences(self, other: Run) -> list[str]:
        """The names of what differs, which is nothing for the same run."""
        names = sorted(self.settings.keys() | other.settings.keys())
        found = [name for name in names if self.settings.get(name) != other.settings.get(name)]
        if len(self.data) != len(other.data) or not all(map(_alike, self.data, other.data)):
            found.append("library")
        return found
