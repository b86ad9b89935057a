"""Detection limits from fake planets, as the paper measures them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...core.rings import GOLDEN_ANGLE, circles, polar_points
from ...inputs.visit import Visit
from ..study import Study
from .gain import speckle_influence
from .setup import InjectionSetup

COMPLETENESS = 0.95
_RADIAL_GAP = 2.9  # FWHM between planets that share a cube
_FLUX_STEPS = (0.7, 1.0, 1.4)  # of the expected limit
_WIDEST_STEP = 2.0  # between the fluxes that bracket the limits of unlike algorithms
_LEAST_SLOPE = 0.2  # of the mean over azimuths: one lost planet must not make a limit infinite
Planets = tuple[tuple[float, float, float], ...]


@dataclass(frozen=True, eq=False)
class Limits:
    """One algorithm's results at each radius."""

    flux: np.ndarray  # at which half of the planets are found
    spread: np.ndarray  # of the limit, over azimuths
    complete: np.ndarray  # the flux at which `COMPLETENESS` of them are
    throughput: np.ndarray  # of the frame, in an aperture, for planets at the limit
    threshold: np.ndarray  # the S/N that it stands for
    influence: np.ndarray | None = None  # (radii, 360): see `gain`


def empty_rings(setup: InjectionSetup, name: str) -> np.ndarray:
    """The statistic and the aperture flux without fake planets, shape (2, radii, 360)."""
    algorithm, places = setup.algorithms[name], circles(setup.radii, 360)
    visit = Visit(setup.memories[name])
    return algorithm.at(places, setup.cube.copy(), setup.angles.copy(), setup.fwhm, False, visit)


def at_planets(setup: InjectionSetup, name: str, planets: Planets) -> np.ndarray:
    """The same at fake planets, each (radius, theta, flux): shape (2, planets)."""
    cube, algorithm = setup.with_planets(planets), setup.algorithms[name]
    places = polar_points(*np.transpose(planets)[:2])
    visit = Visit(setup.memories[name], places, lambda: empty_rings(setup, name))
    return algorithm.at(places, cube, setup.angles.copy(), setup.fwhm, True, visit)


def _apart(radii: np.ndarray, fwhm: float) -> list[list[int]]:
    """Indices of the radii, in as few groups as keep each group's planets apart."""
    found: list[list[int]] = []
    for index in np.argsort(radii):
        roomy = [group for group in found if radii[index] - radii[group[-1]] >= _RADIAL_GAP * fwhm]
        if roomy:
            roomy[0].append(int(index))
        else:
            found.append([int(index)])
    return found


def _inject(
    setup: InjectionSetup, study: Study, title: str, thetas: np.ndarray, fluxes: np.ndarray
) -> np.ndarray:
    """`at_planets` of `thetas` (radii, n) and each algorithm's `fluxes` (algorithms, radii, k).

    Its shape is (algorithms, 2, radii, k, n). The algorithms take turns, so that the pace is even.
    """
    names, groups = list(setup.algorithms), _apart(setup.radii, setup.fwhm)

    def task(turn: int, step: int, group: list[int], index: int) -> tuple[str, Planets]:
        # The flux is rounded, since it names a checkpoint's task.
        return names[index], tuple(
            (float(setup.radii[i]), float(thetas[i, turn]), float(f"{fluxes[index, i, step]:.4g}"))
            for i in group
        )

    n_turns, n_steps = thetas.shape[1], fluxes.shape[2]
    plan = list(itertools.product(range(n_turns), range(n_steps), groups, range(len(names))))
    results = study.map(title, at_planets, [task(*each) for each in plan])
    found = np.empty((len(names), 2, *fluxes.shape[1:], n_turns))
    for (turn, step, group, index), values in zip(plan, results, strict=True):
        found[index][:, group, step, turn] = values
    return found


def azimuths(free: np.ndarray, count: int, steps: np.ndarray) -> np.ndarray:
    """`count` whole degrees for each radius, spread evenly over its `free` ones.

    Each radius starts its number of `steps` of the golden angle round.
    """
    turns = np.arange(count) / count + GOLDEN_ANGLE / 360 * steps[:, None]
    picks = (turns % 1 * free.sum(axis=1, keepdims=True)).astype(int)
    return np.array([np.flatnonzero(ring)[pick] for ring, pick in zip(free, picks, strict=True)])


def _others(setup: InjectionSetup) -> np.ndarray:
    """The resolution elements that each ring has besides a planet's own."""
    return np.asarray(setup.free.mean(axis=1) * 2 * np.pi * setup.radii / setup.fwhm - 1)


def thresholds(setup: InjectionSetup, sigma: float) -> np.ndarray:
    """The S/N in each ring that is as rare as `sigma` in Gaussian noise (Mawet et al. 2014)."""
    return np.asarray(-special.stdtrit(_others(setup) - 1, special.ndtr(-sigma)))


def _shared_fluxes(expected: np.ndarray) -> np.ndarray:
    """Fluxes (radii, steps) that bracket every algorithm's expected limit."""
    low, high = _FLUX_STEPS[0] * expected.min(axis=0), _FLUX_STEPS[-1] * expected.max(axis=0)
    needed = 1 + int(np.ceil(np.median(np.log(high / low)) / np.log(_WIDEST_STEP)))
    return np.geomspace(low, high, max(len(_FLUX_STEPS), needed), axis=1)


def _lines(fluxes: np.ndarray, snrs: np.ndarray, expected: float) -> np.ndarray:
    """Slopes and intercepts of S/N (steps, azimuths) against flux, near the expected limit."""
    nearest = np.argsort(np.abs(np.log(fluxes / expected)))[: len(_FLUX_STEPS)]
    return np.polyfit(fluxes[nearest] / expected, snrs[nearest], 1) / [[expected], [1]]


def _limit(
    slopes: np.ndarray, intercepts: np.ndarray, ring: np.ndarray, threshold: float
) -> tuple[float, float, float]:
    """The limit, its spread and its complete value, given the S/N round the empty `ring`."""
    if not slopes.mean() > 0:
        return np.inf, np.nan, np.inf
    limit = (threshold - intercepts.mean()) / slopes.mean()
    slopes = np.maximum(slopes, _LEAST_SLOPE * slopes.mean())
    # The flux that a planet needs on each of the ring's speckles, with each measured response.
    needed = np.outer(threshold - ring, 1 / slopes) / (threshold * np.mean(1 / slopes))
    return limit, limit * needed.std(), limit * np.quantile(needed, COMPLETENESS)


def _planet_influence(
    slopes: np.ndarray, intercepts: np.ndarray, limit: float, threshold: float
) -> np.ndarray:
    """Each planet's part in the error of the log limit, from the S/N that it lacks there."""
    count = len(slopes)
    lacking = threshold - intercepts - slopes * limit
    return np.asarray(lacking / (slopes.mean() * limit) / np.sqrt(count * (count - 1)))


def count_reductions(setup: InjectionSetup, n_algorithms: int, n_azimuths: int, quick: bool) -> int:
    """Those that `measure_limits` makes, unless the algorithms' limits are far apart."""
    steps = 1 if quick else len(_FLUX_STEPS)
    cubes = len(_apart(setup.radii, setup.fwhm)) * (_n_pilots(quick) + steps * n_azimuths)
    return n_algorithms * (1 + cubes)


def _n_pilots(quick: bool) -> int:
    return 1 if quick else 2


def _expected_limits(
    setup: InjectionSetup,
    study: Study,
    empties: np.ndarray,
    thetas: np.ndarray,
    threshold: np.ndarray,
    noises: np.ndarray,
    quick: bool,
) -> np.ndarray:
    """Rough limits (algorithms, radii), from a planet at `thetas` (radii, 1)."""
    fluxes = threshold * np.std(empties[:, 1], axis=-1, where=setup.free)
    beneath = np.take_along_axis(empties[:, 0], thetas[None], 2)[..., 0]
    for _ in range(_n_pilots(quick)):
        gained = _inject(setup, study, "Pilot", thetas, fluxes[..., None])[:, 0, :, 0, 0] - beneath
        fluxes = fluxes / np.clip(gained / (threshold * noises), 0.03, None)
    return np.asarray(fluxes)


def measure_limits(
    setup: InjectionSetup,
    study: Study,
    n_azimuths: int,
    sigma: float,
    small_sample: bool,
    quick: bool,
) -> dict[str, Limits]:
    """Each algorithm's limits, from planets at the same places. A pilot finds the fluxes to try.

    The paper fits a line through three fluxes. When `quick`, each algorithm's planets go in at
    its own expected limit alone, and the line runs through the reduction without them. Either
    way the speckle under a planet is subtracted, since over the whole ring such speckles cancel.
    """
    others = _others(setup)
    threshold = thresholds(setup, sigma) if small_sample else np.full(len(others), sigma)
    thetas, names = azimuths(setup.free, n_azimuths, np.arange(len(others))), list(setup.algorithms)
    empties = np.array(study.map("Noise", empty_rings, [(name,) for name in names]))
    noises = np.std(empties[:, 0], axis=-1, where=setup.free) * np.sqrt((others + 1) / others)
    for name, noise in zip(names, noises, strict=True):
        if not (noise > 0).all():
            raise ValueError(
                f"{name} returns no data at {setup.radii[~(noise > 0)].round(1).tolist()} px. "
                "Choose other radii."
            )
    noises *= np.sqrt(1 + 1 / others) if small_sample else 1
    expected = _expected_limits(setup, study, empties, thetas[:, :1], threshold, noises, quick)
    fluxes = expected[..., None] if quick else np.array([_shared_fluxes(expected)] * len(names))
    gained = _inject(setup, study, "Planets", thetas, fluxes)
    gained -= np.take_along_axis(empties, thetas[None, None], 3)[:, :, :, None]

    def measured(index: int, i: int) -> tuple[Any, ...]:
        """Of one algorithm in one ring: the fields of `Limits`."""
        tried, guess, free = fluxes[index, i], expected[index, i], setup.free[i]
        snrs, ring = gained[index, 0, i] / noises[index, i], empties[index, 0, i] / noises[index, i]
        slopes, intercepts = (snrs[0] / tried, 0 * snrs[0]) if quick else _lines(tried, snrs, guess)
        limit, *spreads = _limit(slopes, intercepts, ring[free] - ring[free].mean(), threshold[i])
        nearest, influence = np.abs(np.log(tried / guess)).argmin(), np.zeros(len(ring))
        if 0 < limit < np.inf:
            # Where the S/N levels off with flux, more noise costs more than its share.
            leverage = threshold[i] / (slopes.mean() * limit)
            influence = leverage * speckle_influence(ring, free, setup.radii[i], setup.fwhm)
            planets = _planet_influence(slopes, intercepts, limit, threshold[i])
            np.add.at(influence, thetas[i], planets)
        throughput = gained[index, 1, i, nearest].mean() / tried[nearest]
        return limit, *spreads, throughput, threshold[i], influence

    rows = ([measured(index, i) for i in range(len(others))] for index in range(len(names)))
    return {
        name: Limits(*map(np.array, zip(*row, strict=True)))
        for name, row in zip(names, rows, strict=True)
    }
