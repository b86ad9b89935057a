"""From the values read in a method's maps to its limits, and to the planets that it finds."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .trials import POINTS_PER_FWHM


@dataclass(frozen=True, eq=False)
class RingScore:
    """One map's result in one ring. S/N is over the ring's scatter without planets."""

    limit: float
    planets: np.ndarray  # S/N at each fake planet
    peaks: np.ndarray  # S/N of each peak of the noise
    label: str = ""


def score_ring(noise, sides, before, after, fluxes, label=""):
    """Score a ring from its values without planets, `noise` (signs of the angles, pixels).

    The rest have one entry for each planet: its row of `noise`, the map's value at its place
    without and with it, and its flux.
    """
    mean, scatter = noise.mean(axis=1), np.sqrt(noise.var(axis=1).mean())
    response = np.sum(after - before) / np.sum(fluxes)
    if not (scatter > 0 and response > 0):
        return RingScore(np.inf, np.full(len(fluxes), -np.inf), np.empty(0), "no result")
    snr = (noise - mean[:, None]) / scatter
    highest = ndimage.maximum_filter1d(snr, 2 * POINTS_PER_FWHM + 1, mode="wrap")
    planets = (after - mean[sides]) / scatter
    return RingScore(float(5 * scatter / response), planets, snr[snr == highest], label)


def best_by_ring(maps):
    """From each map's scores by ring, the best in each ring: a choice made with hindsight."""
    return [min(ring, key=lambda score: score.limit) for ring in zip(*maps, strict=True)]


def best_overall(maps):
    """The scores of the one map that is best over all rings."""
    return min(maps, key=lambda rings: sum(np.log(min(score.limit, 1e30)) for score in rings))


def found(scores, false_alarms):
    """The share of planets above the one threshold that lets `false_alarms` peaks through."""
    peaks = np.sort(np.concatenate([score.peaks for score in scores]))[::-1]
    threshold = peaks[false_alarms] if len(peaks) > false_alarms else -np.inf
    return float(np.mean(np.concatenate([score.planets for score in scores]) > threshold))
