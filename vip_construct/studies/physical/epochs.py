"""Sources at several epochs: which are the same, and whether they move with the star.

Offsets from the star are (east, north) in mas, and times are modified Julian dates.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import constants, units
from astropy.coordinates import SkyCoord, get_body_barycentric
from astropy.time import Time
from scipy import linalg, stats

VERDICTS = ("comoving", "undecided", "background")
# The range and the unit of each field of `Motion`.
STAR = {
    "ra": (0, 360, "deg"), "dec": (-90, 90, "deg"), "pm_ra": (-11e3, 11e3, "mas/yr"),
    "pm_dec": (-11e3, 11e3, "mas/yr"), "parallax": (0.01, 1e3, "mas"),
}  # fmt: skip
_YEAR = units.yr.to(units.day)
_GRAVITY = (constants.G * 2 * units.M_sun).to_value("au3 / yr2")  # few targets are heavier
_FIELD_MOTION = 3.0  # mas/yr on each axis: the scatter of distant stars' own proper motions
_FAST_FIELD_MOTION = 30.0  # likewise, of the one in a hundred that is nearby
_REJECTED = 1e-3  # the chance of a chi-square at which a hypothesis is given up
_UNDERSTATED = 2.0  # times: instruments disagree by so much more than their errors allow
_ODDS = 100.0  # that a verdict needs
# A source is sought as far as a distant star moves, and further by so many sigma and by this
# share of its separation, which allows for a poor calibration.
_MATCH_SIGMAS, _MATCH_SLACK = 5.0, 0.1


@dataclass(frozen=True)
class Motion:
    """A star's place in degrees, proper motion in mas/yr and parallax in mas. NaN if unknown."""

    ra: float = np.nan
    dec: float = np.nan
    pm_ra: float = np.nan  # times cos(dec), as in Gaia's catalogue
    pm_dec: float = np.nan
    parallax: float = np.nan

    def background(self, times: np.ndarray) -> np.ndarray:
        """How far (times, 2) a distant star's offset has moved since the first of the `times`."""
        if np.isnan(list(vars(self).values())).any():
            return np.full((len(times), 2), np.nan)
        # TDB is a minute from UTC, and needs no table of leap seconds.
        earth = get_body_barycentric("earth", Time(times, format="mjd", scale="tdb"), "builtin")
        axes = SkyCoord(self.ra, self.dec, unit="deg").represent_as("spherical").unit_vectors()
        across = np.transpose([earth.dot(axes[name]).to_value("au") for name in ("lon", "lat")])
        years = (times - times[0]) / _YEAR
        return self.parallax * (across - across[0]) - np.outer(years, [self.pm_ra, self.pm_dec])


@dataclass(frozen=True, eq=False)
class Sighting:
    """A source at one epoch. `row` is its row of the candidates, as plain numbers."""

    time: float
    row: dict[str, Any]

    @property
    def _axes(self) -> np.ndarray:
        """The directions outwards and sideways, as columns."""
        angle = np.deg2rad(self.row["position_angle"])
        return np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])

    @property
    def offset(self) -> np.ndarray:
        """From the star, shape (2,)."""
        return np.asarray(1e3 * self.row["separation_arcsec"] * self._axes[:, 0])

    @property
    def covariance(self) -> np.ndarray:
        """Of the offset, shape (2, 2)."""
        sideways = self.row["separation_arcsec"] * np.deg2rad(self.row["position_angle_error"])
        scaled = 1e3 * self._axes * [self.row["separation_arcsec_error"], sideways]
        return np.asarray(scaled @ scaled.T)


@dataclass(frozen=True, eq=False)
class Source:
    """One source's sightings, in order of time, tested as a companion and as a distant star."""

    sightings: list[Sighting]
    chi2_comoving: float
    chi2_background: float
    log10_odds: float  # of a companion over a distant star
    verdict: str
    reason: str  # why it is undecided
    cost: float  # minus twice the log-likelihood of the better hypothesis; infinite if far off

    @classmethod
    def tested(
        cls, sightings: list[Sighting], motion: Motion, track: np.ndarray, errors: float = 1
    ) -> Source:
        """`track` (sightings, 2) is `Motion.background`. The true offset is left free.

        The sightings' errors count `errors` times over.
        """
        years = np.array([each.time for each in sightings]) / _YEAR
        years -= years.mean()
        since = np.kron(np.eye(len(years))[1:] - np.eye(len(years))[0], np.eye(2))  # the first
        offsets = np.array([each.offset for each in sightings])
        moved, drift = since @ offsets.ravel(), since @ track.ravel()
        noise = (
            errors**2
            * since
            @ linalg.block_diag(*(each.covariance for each in sightings))
            @ since.T
        )

        def scatter(kernel: np.ndarray) -> np.ndarray:
            """The covariance of `moved`, if that of the offsets at two times is `kernel`."""
            return np.asarray(noise + since @ np.kron(kernel, np.eye(2)) @ since.T)

        # An orbit is a smooth path (Matern 5/2) that stays about as far from the star, at the
        # speed of a circular one of the projected radius: escape is then at 2 sigma.
        separation = np.hypot(*offsets.T).mean()
        rate = np.nan_to_num(np.sqrt(_GRAVITY * (motion.parallax / separation) ** 3))
        turn = np.sqrt(3) * rate * np.abs(years - years[:, None])
        bound = scatter(separation**2 / 2 * (1 + turn + turn**2 / 3) * np.exp(-turn))
        distant, fast = (
            scatter(speed**2 * np.outer(years, years))
            for speed in (_FIELD_MOTION, _FAST_FIELD_MOTION)
        )

        def chi2(miss: np.ndarray, covariance: np.ndarray) -> float:
            return float(miss @ np.linalg.solve(covariance, miss))

        chi2s = np.array([chi2(moved, bound), chi2(moved - drift, distant)])
        costs = chi2s + np.linalg.slogdet([bound, distant])[1]
        best, most = int(np.nanargmin(costs)), stats.chi2.isf(_REJECTED, len(moved))
        # A hypothesis does not win by its looseness alone. The source must also be on its side,
        # unless an orbit suits its path better than even a fast field star's.
        is_nearer_track = chi2s[1] < chi2(moved, distant)
        outruns = costs[0] < chi2(moved - drift, fast) + np.linalg.slogdet(fast)[1]
        is_on_its_side = is_nearer_track if best else not is_nearer_track or outruns
        log10_odds = (costs[1] - costs[0]) / (2 * np.log(10))
        doubts = {
            "the star's motion is unknown": np.isnan(chi2s[1]),
            "the star has moved too little": chi2(drift, distant) < most,
            "it fits neither": chi2s.min() > most,
            "the epochs do not tell the two apart": (
                abs(log10_odds) < np.log10(_ODDS) or not is_on_its_side or chi2s[best] > most
            ),
        }
        reason = next((text for text, holds in doubts.items() if holds), "")
        verdict = "undecided" if reason else ("comoving", "background")[best]
        reach = np.hypot(*np.nan_to_num(drift[-2:])) + _MATCH_SLACK * separation
        is_near = np.hypot(*moved[-2:]) < reach + _MATCH_SIGMAS * np.sqrt(bound.diagonal().max())
        cost = costs[best] if is_near else np.inf
        source = cls(sightings, chi2s[0], chi2s[1], log10_odds, verdict, reason, cost)
        if errors == 1 and chi2s.min() > most:
            lax = cls.tested(sightings, motion, track, _UNDERSTATED)
            return replace(
                source, log10_odds=lax.log10_odds, verdict=lax.verdict, reason=lax.reason
            )
        return source


def match_sources(epochs: Mapping[float, Sequence[dict[str, Any]]], motion: Motion) -> list[Source]:
    """The sources that several epochs share, in the order of `VERDICTS`.

    `epochs` maps each time to its candidates. The likeliest pairs are made first.
    """
    times = sorted(epochs)
    track = dict(zip(times, motion.background(np.array(times)), strict=True))

    def tested(chain: list[Sighting]) -> Source:
        return Source.tested(chain, motion, np.array([track[each.time] for each in chain]))

    chains: list[list[Sighting]] = []
    for time in times:
        new, pairs = [Sighting(time, row) for row in epochs[time]], []
        for chain in chains:
            # What the new sighting adds, so that long and short chains compete fairly.
            before = tested(chain).cost if len(chain) > 1 else 0
            pairs += [(tested([*chain, each]).cost - before, chain, each) for each in new]
        for cost, chain, each in sorted(pairs, key=lambda pair: pair[0]):
            if cost < np.inf and each in new and chain[-1].time < time:
                chain.append(each)
                new.remove(each)
        chains += [[each] for each in new]
    sources = [tested(chain) for chain in chains if len(chain) > 1]
    return sorted(sources, key=lambda source: VERDICTS.index(source.verdict))
