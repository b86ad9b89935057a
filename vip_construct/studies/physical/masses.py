"""From magnitudes to masses, and from limits to the chance of detecting a planet on any orbit."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from scipy import special

_ORBITS, _QUANTILES = 50_000, 200  # the chances are then good to 1%
_ROUNDING = 1e-9  # of a logarithm, as from a change of unit
_SAMPLES = (40, 60)  # masses and semi-major axes of a map
_BEYOND = (0.5, 8.0)  # of the field's edges: no smaller orbit enters it, and larger ones seldom do


def _within(x: Any, known: np.ndarray, values: np.ndarray) -> Any:
    """Interpolated in the logarithm of `x`, and NaN outside the `known` ones."""
    x, known = np.log(x), np.log(known)
    inside = (x >= known[0] - _ROUNDING) & (x <= known[-1] + _ROUNDING)
    return np.where(inside, np.interp(x, known, values), np.nan)


class Isochrone(NamedTuple):
    """Absolute magnitudes at one age, for rising masses in Jupiter's."""

    masses: np.ndarray
    magnitudes: np.ndarray

    @classmethod
    def at(cls, table: np.ndarray, age: float) -> Isochrone:
        """From rows of ages in Myr, masses and magnitudes, which are sorted by age, then mass."""
        ages, masses, magnitudes = table
        steps, grid = np.unique(ages), np.unique(masses)
        if len(grid) < len(steps):  # tracks: each mass has ages of its own
            found = [_within(age, ages[masses == m], magnitudes[masses == m]) for m in grid]
        else:
            # Only the two nearest isochrones count, and only where both have the mass.
            nearest = steps[np.isclose(steps, age, rtol=_ROUNDING, atol=0)]
            pair = nearest if len(nearest) else steps[max(np.searchsorted(steps, age) - 1, 0) :][:2]
            grid = np.unique(masses[np.isin(ages, pair)])
            both = [_within(grid, masses[ages == a], magnitudes[ages == a]) for a in pair]
            found = [_within(age, pair, track) for track in np.transpose(both)]
        known = np.isfinite(found)
        if known.sum() < 2:
            raise ValueError(
                f"isochrones must have several masses at the age of {age:g} Myr, and are not "
                f"extrapolated. Their ages run from {steps[0]:g} to {steps[-1]:g} Myr."
            )
        isochrone = cls(grid[known], np.array(found)[known])
        if isochrone.magnitudes[-1] >= isochrone.magnitudes[0]:
            raise ValueError(
                "isochrones must hold magnitudes, which fall as the mass rises, but these do not. "
                "Name the right column in brackets after the path."
            )
        return isochrone

    def mass(self, magnitude: float) -> float:
        """The mass above which all are brighter than `magnitude`. NaN beyond the isochrone."""
        if not self.magnitudes[-1] <= magnitude <= self.magnitudes.max():
            return np.nan
        last = np.flatnonzero(self.magnitudes[:-1] >= magnitude)[-1]
        pair = [last + 1, last]
        return float(np.exp(np.interp(magnitude, self.magnitudes[pair], np.log(self.masses[pair]))))


def column(table: Any, name: str, unit: str) -> np.ndarray:
    """A column's numbers in `unit`, which they are in unless they say otherwise. Masked is NaN."""
    values = table[name]
    factor = units.Unit(values.unit or unit).to(unit)
    plain = np.asarray(getattr(values, "unmasked", values), float)
    return np.asarray(factor * np.where(getattr(values, "mask", False), np.nan, plain))


def mass_limits(curve: Any) -> dict[str, list[float]] | None:
    """What `Completeness` needs of a contrast curve; None unless it has au and masses."""
    if not (len(curve) and "isochrone" in curve.meta) or {
        "separation_au", "delta_mag_95"
    } - {*curve.colnames}:  # fmt: skip
        return None
    limits = dict(curve.meta["isochrone"])
    star = limits.pop("star_magnitude")
    for end in ("", "_95"):  # where no limit was reached, only the star's equal is found
        reached = np.nan_to_num(column(curve, f"delta_mag{end}", "mag"), neginf=0)
        limits[f"magnitude{end}"] = (star + reached).tolist()
    return {"separation_au": column(curve, "separation_au", "au").tolist(), **limits}


@functools.cache
def _projections() -> np.ndarray:
    """Equally likely separations on the sky, in semi-major axes, for eccentricities 0 to 1."""
    rng = np.random.default_rng(0)
    eccentricity, anomaly, along_sight = rng.random((3, _ORBITS))
    # An orbit spends time at each eccentric anomaly in proportion to its radius there.
    radius = 1 - eccentricity * np.cos(np.pi * anomaly)
    projected = radius * np.sqrt(1 - along_sight**2)
    order = np.argsort(projected)
    share = np.cumsum(radius[order]) / radius.sum()
    return np.interp((np.arange(_QUANTILES) + 0.5) / _QUANTILES, share, projected[order])


def _chance(limits: Mapping[str, Any], masses: np.ndarray, axes: np.ndarray) -> np.ndarray:
    separations = np.outer(axes, _projections())
    half, most = (
        np.interp(separations, limits["separation_au"], limits[name], -np.inf, -np.inf)
        for name in ("magnitude", "magnitude_95")
    )
    with np.errstate(invalid="ignore"):
        width = np.fmax(half - most, _ROUNDING) / special.ndtri(0.95)
    # Beyond the isochrone these are lower bounds: the heaviest's chance, and none.
    planets = np.interp(np.log(masses), np.log(limits["masses"]), limits["magnitudes"], 1e3)
    return np.array([special.ndtr((half - planet) / width).mean(axis=1) for planet in planets])


class Completeness(NamedTuple):
    """The chance (masses, axes) of detection, for masses in Jupiter's and semi-major axes in au."""

    masses: np.ndarray
    axes: np.ndarray
    chance: np.ndarray

    @classmethod
    def of(cls, stars: Sequence[Sequence[Mapping[str, Any]]]) -> Completeness:
        """The mean over stars, each of which counts with the best of its epochs.

        An epoch has an `Isochrone`'s fields, and the absolute ``magnitude`` and ``magnitude_95``
        at which 50% and 95% of planets are found at each ``separation_au``.
        """
        masses, radii = (
            np.concatenate([limits[name] for epochs in stars for limits in epochs])
            for name in ("masses", "separation_au")
        )
        masses = np.geomspace(masses.min(), masses.max(), _SAMPLES[0])
        axes = np.geomspace(_BEYOND[0] * radii.min(), _BEYOND[1] * radii.max(), _SAMPLES[1])
        best = [np.max([_chance(each, masses, axes) for each in epochs], 0) for epochs in stars]
        return cls(masses, axes, np.mean(best, axis=0))
