"""Ridge regression along time, in dual form, and what it leaves of a planet."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_MOST_BINS = 500  # a ridge costs their square for each pixel, and few rings could teach more


def residual_operator(gram: np.ndarray, alpha: float | np.ndarray) -> np.ndarray:
    """``alpha (K + alpha I)^-1``, which takes a time series to what ridge regression leaves of it.

    `gram` is ``K = X X'`` for predictors X (frames, features), or several such.
    """
    return np.linalg.inv(np.asarray(gram, float) / alpha + np.eye(gram.shape[-1]))


@dataclass(frozen=True, eq=False)
class Bins:
    """Neighbouring frames grouped, so that the cost grows only as the number of frames.

    The ridge acts on the bins' means. What differs within a bin counts as white noise.
    """

    of_frame: np.ndarray
    weights: np.ndarray  # of each frame within its bin; a bin's sum to 1
    precision: np.ndarray  # of each frame's white noise, relative to a typical frame's

    @classmethod
    def of(cls, n_science: int, n_frames: int, series: np.ndarray | None = None) -> Bins:
        """Bins that keep the science frames from what follows. `series` shows their noise."""
        labels: list[np.ndarray] = []
        for count in filter(None, (n_science, n_frames - n_science)):
            bins = -(-count // -(-count // _MOST_BINS))
            labels.append(np.arange(count) * bins // count + (labels[0][-1] + 1 if labels else 0))
        of_frame = np.concatenate(labels)
        plain = cls(of_frame, 1 / np.bincount(of_frame)[of_frame], np.ones(n_frames))
        if series is None or not len(series) or not plain.grouped:
            return plain
        variance = np.mean(plain.within(series, plain.means(series)) ** 2, axis=0) + 1e-20
        precision = 1 / np.maximum(variance / np.median(variance), 1)
        return cls(of_frame, precision / np.bincount(of_frame, precision)[of_frame], precision)

    @property
    def count(self) -> int:
        """Number of bins."""
        return int(self.of_frame[-1]) + 1

    @property
    def grouped(self) -> bool:
        """False when each frame is its own bin."""
        return self.count < len(self.of_frame)

    def means(self, series: np.ndarray) -> np.ndarray:
        """Bin means of series (n, frames)."""
        if not self.grouped:
            return series
        starts = np.searchsorted(self.of_frame, np.arange(self.count))
        return np.add.reduceat(series * self.weights.astype(np.float32), starts, axis=1)

    def within(self, series: np.ndarray, means: np.ndarray) -> np.ndarray:
        """What the bin `means` miss."""
        return np.asarray(series - means.take(self.of_frame, axis=1))

    def apply(self, series: np.ndarray, operator: np.ndarray, white: float) -> np.ndarray:
        """`operator` on the bin means, and a gain of `white` on the rest."""
        means = self.means(series)
        if not self.grouped:
            return np.asarray(means @ operator)
        fine = self.within(series, means) * (white * self.precision).astype(np.float32)
        slow = (means @ operator).take(self.of_frame, axis=1)
        return np.asarray(fine + slow * self.weights.astype(np.float32))


def track_responses(
    correct: Callable[[np.ndarray], np.ndarray],
    profile: Callable[[np.ndarray], np.ndarray],
    angles: np.ndarray,
    weights: np.ndarray,
    n_frames: int,
) -> np.ndarray:
    """What each frame adds to the average along a unit planet's track, after a correction.

    Parameters
    ----------
    correct : callable
        Acts on time series (n, n_frames).
    profile : callable
        The planet's signal at a point that it has passed by so many radians of azimuth.
    angles, weights : ndarray, shape (science frames,)
        Degrees, and weights in the average. Further frames hold no planet.
    """
    probed = np.arange(0, len(angles), -(-len(angles) // 256))
    series = np.zeros((len(probed), n_frames), np.float32)
    series[:, : len(angles)] = profile(np.deg2rad(angles - angles[probed, None]))
    on_track = correct(series)[np.arange(len(probed)), probed]
    return np.asarray(np.interp(np.arange(len(angles)), probed, on_track) * weights)
