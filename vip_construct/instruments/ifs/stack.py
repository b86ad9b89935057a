"""What each instrument's reader returns."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass
class LogEntry:
    """What became of one file."""

    file: str
    kind: str = "other"
    used_as: str = ""
    note: str = ""
    angle: float | None = None
    x: float | None = None
    y: float | None = None


Log = dict[Path, LogEntry]


@dataclass(frozen=True, eq=False)
class Stack:
    """Centred frames with east counter-clockwise from north, and the star's image."""

    cube: np.ndarray  # (channels, frames, y, x)
    angles: np.ndarray
    wavelengths: np.ndarray  # microns
    star: np.ndarray | None  # (channels, k, k)
    star_origin: str
    north_offset: float  # degrees: the calibration of north that the angles hold
    is_calibrated: bool = True  # whether `star` is as bright as the star in a frame
