"""Point sources as a model of the sky, and their fit under one likelihood.

Source i has a place r[i] exp(i t[i]) and fluxes f[i] = B[i] a[i], shape (channels,), where the
columns of B[i] are the spectra that its `Colour` allows. The parameters are all the amounts a,
source by source, then the radii r, then the azimuths t.

A source may also be blurred beyond its PSF, with the variances w outwards and w + s sideways, where
w is its width and s its smear along the track. Those of such sources come last, in square pixels.
The blur is that of 3 x 3 points, by Gauss and Hermite's rule.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .channels import Channels
from .colours import Colour, likeliest_colour
from .optimise import Quadratic, inverse, maximise
from .points import Points
from .templates import Templates

SLACK = 0.5  # FWHM, as one sigma, by which a point may leave its seed; and never twice as far
_MOST_INFLATION = 30.0  # of a flux's variance by the other points' freedom
_GROUP = (4, 16)  # points fitted at once in many channels and in few: the cost is quadratic
# The least and the most of w and s, in FWHM squared: a PSF from 0.8 to 1.5 times as wide, and a
# smear of 2 FWHM. Beyond those a source is resolved.
_BLURS = np.array([[-0.065, -0.065], [0.225, 0.33]])
STEPS = 6  # enough for any point source. More would only follow a peak of the noise


def spread(variances: np.ndarray, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
    """Three offsets in pixels and their weights, shape (3, n), that have each of the variances."""
    step = np.sqrt(np.maximum(3 * variances, (fwhm / 4) ** 2))
    side = variances / (2 * step**2)
    return np.outer([-1, 0, 1], step), np.array([side, 1 - 2 * side, side])


@dataclass(frozen=True, eq=False)
class PointModel:
    """See `optimise.Model`. Each point is held loosely to its seed, lest a faint one wander."""

    channels: Channels
    seeds: np.ndarray  # x + iy from the star
    colours: Sequence[Colour]
    slack: Any = SLACK  # for all of them, or for each
    shaped: tuple[int, ...] = ()  # the sources whose width and smear are free

    @classmethod
    def free(cls, channels: Channels, seeds: np.ndarray) -> PointModel:
        """With a flux of its own in each channel."""
        colour = Colour("", np.eye(len(channels)), np.zeros(len(channels)))
        return cls(channels, seeds, [colour] * len(seeds))

    @classmethod
    def chosen(cls, quadratic: Quadratic, guess: Points, freedom: float) -> PointModel:
        """With the `likeliest_colour` of each point, from the likelihood about a guess."""
        channels, count = quadratic.channels, len(guess.places)
        free = cls.free(channels, guess.places)
        if len(channels) == 1:
            return free
        templates = free.templates(free.prior[0], np.diag(np.tile(free.seen.ravel(), 3)))
        information = quadratic.fisher(templates)
        slope, colours = quadratic.inner(templates, quadratic.slope), []
        members = np.arange(len(slope)).reshape(3, count, -1).swapaxes(0, 1).reshape(count, -1)
        for place, fluxes, own in zip(*guess, members, strict=True):
            matrix = information[np.ix_(own, own)]
            vector = slope[own] + matrix[:, : len(fluxes)] @ fluxes
            slack = SLACK * channels.polar.fwhm / np.array([1, abs(place)])
            colours.append(likeliest_colour(channels, matrix, vector, slack, freedom))
        return cls(channels, guess.places, colours)

    @cached_property
    def seen(self) -> np.ndarray:
        """See `Channels.seen`."""
        return self.channels.seen(self.seeds)

    @cached_property
    def mixing(self) -> np.ndarray:
        """From the amounts to the fluxes, shape (sources * channels, amounts)."""
        return np.asarray(linalg.block_diag(*(colour.basis for colour in self.colours)))

    @property
    def owners(self) -> np.ndarray:
        """The source of each parameter."""
        sources = np.arange(len(self.seeds))
        return np.r_[np.repeat(sources, [c.basis.shape[1] for c in self.colours]), sources, sources]

    @property
    def probes(self) -> list[np.ndarray]:
        amounts, count = self.mixing.shape[1], len(self.seeds)
        return np.split(np.arange(amounts + 2 * count), [amounts, amounts + count])

    @cached_property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        radius, fwhm = np.abs(self.seeds), self.channels.polar.fwhm
        amounts = np.concatenate([colour.precisions for colour in self.colours])
        precision = (self.slack * fwhm) ** -2
        blurs = np.repeat((_BLURS[1] * fwhm**2) ** -2, len(self.shaped))
        return (
            np.r_[0 * amounts, radius, np.angle(self.seeds), 0 * blurs],
            np.r_[amounts, precision + 0 * radius, precision * radius**2, blurs],
        )

    def sources(self, parameters: np.ndarray) -> Points:
        """One point for each source."""
        amounts, radii, azimuths = (parameters[members] for members in self.probes)
        fluxes = (self.mixing @ amounts).reshape(len(radii), -1)
        return Points(radii * np.exp(1j * azimuths), fluxes)

    def blurs(self, parameters: np.ndarray) -> np.ndarray:
        """The w and s of each source, shape (2, sources)."""
        found, first = np.zeros((2, len(self.seeds))), self.probes[-1][-1] + 1
        found[:, self.shaped] = parameters[first : first + 2 * len(self.shaped)].reshape(2, -1)
        return found

    def _spreads(self, parameters: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The `spread` of each source outwards, and sideways."""
        variances = np.cumsum(self.blurs(parameters), axis=0)
        return [spread(each, self.channels.polar.fwhm) for each in variances]

    def _blurred(self, parameters: np.ndarray, gains: np.ndarray | float) -> Points:
        places, fluxes = self.sources(parameters)
        (out, outer), (side, beside) = self._spreads(parameters)
        places = places * (1 + out[:, None] / abs(places)) * np.exp(1j * side / abs(places))
        weights = outer[:, None] * beside
        return Points(places[weights != 0], (weights[..., None] * fluxes * gains)[weights != 0])

    def points(self, parameters: np.ndarray) -> Points:
        return self._blurred(parameters, 1.0)

    def cells(self, parameters: np.ndarray) -> np.ndarray | None:
        fwhm, blurs = (
            self.channels.polar.fwhm * self.channels.zooms.mean(),
            self.blurs(parameters).T,
        )
        if (
            np.abs(self.sources(parameters).places - self.seeds).max() > 2 * SLACK * fwhm
            or (blurs.clip(*_BLURS * fwhm**2) != blurs).any()
        ):
            return None
        return self.channels.cells_of(self._blurred(parameters, self.seen))

    def templates(self, parameters: np.ndarray, mixing: np.ndarray) -> Templates:
        """Unit sources, then their derivatives in radius, in azimuth, and in those variances."""
        polar, places, some = self.channels.polar, self.sources(parameters).places, [*self.shaped]
        (out, outer), (side, beside) = self._spreads(parameters)
        radii, orders = np.abs(places), np.arange(polar.n_orders)[:, None]
        rings = [
            (radii + at, weight) for at, weight in zip(out, outer, strict=True) if weight.any()
        ]
        plain, outwards, bent = (
            np.sum([weight * self.channels.profiles(at, n) for at, weight in rings], axis=0)
            for n in range(3)
        )
        phases = polar.point_phases(places) * (
            beside[1] + 2 * beside[0] * np.cos(orders * side[0] / radii)
        )
        sideways = -((orders / radii) ** 2) / 2 * phases
        return Templates(
            polar,
            np.concatenate([plain, outwards, plain, bent[..., some] / 2, plain[..., some]], -1),
            np.hstack([phases, phases, -1j * orders * phases, phases[:, some], sideways[:, some]]),
            mixing,
        )

    def jacobian(self, parameters: np.ndarray) -> Templates:
        fluxes = self.sources(parameters).fluxes * self.seen
        moves, amounts = (
            linalg.block_diag(*fluxes[..., None]),
            self.mixing * self.seen.reshape(-1, 1),
        )
        own = linalg.block_diag(np.zeros((0, 0)), *fluxes[[*self.shaped], :, None])
        blurs = np.block([[own, 0 * own], [own, own]])
        return self.templates(parameters, linalg.block_diag(amounts, moves, moves, blurs))

    def linear(self, quadratic: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """The information and the slope on the amounts, with the points at their seeds."""
        polar, mixing = self.channels.polar, self.mixing * self.seen.reshape(-1, 1)
        profiles, phases = self.channels.profiles(self.seeds), polar.point_phases(self.seeds)
        units = Templates(polar, profiles, phases, mixing)
        return quadratic.fisher(units), quadratic.inner(units, quadratic.slope)


def neighbourhoods(places: np.ndarray, most: int) -> list[np.ndarray]:
    """The indices of groups of at most so many places, divided at the widest gaps between them."""
    if len(places) <= most:
        return [np.arange(len(places))] if len(places) else []
    from scipy.cluster import hierarchy

    pending, found = [hierarchy.to_tree(hierarchy.ward(np.c_[places.real, places.imag]))], []
    while pending:
        if (node := pending.pop()).count > most:
            pending += [node.left, node.right]
        else:
            found.append(np.sort(node.pre_order()))
    return found


class Group(NamedTuple):
    """Neighbours that were fitted together."""

    members: np.ndarray  # their indices among the guesses
    model: PointModel
    parameters: np.ndarray
    sigmas: np.ndarray  # the S/N of each in its own spectrum, with the others' fluxes free


def _distinct(
    model: PointModel, quadratic: Quadratic, least: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which points stay, with their likeliest amounts at the seeds and their S/N.

    Of points that the data cannot tell apart, the most positive stays. So it is with two rolls half
    a turn apart, in which a planet looks just like a dark one across the star. Of those under
    `least` errors the faintest goes too, until none is left or it is alone.
    """
    information, slope = model.linear(quadratic)
    owners, precisions = model.owners[: len(slope)], model.prior[1][: len(slope)]
    kept = np.arange(len(model.seeds))
    while True:
        used = np.isin(owners, kept)
        matrix = information[np.ix_(used, used)]
        amounts = inverse(matrix + np.diag(precisions[used]), 1e-7) @ slope[used]
        each = amounts[:, None] * (owners[used, None] == kept)
        overlaps = each.T @ matrix @ each
        sigmas = np.abs(np.diag(inverse(overlaps))) ** -0.5
        alike = np.diag(overlaps) > _MOST_INFLATION * sigmas**2
        if least is not None and alike.sum() > 1:
            totals = model.mixing.sum(axis=0)[used] @ each
            kept = np.delete(kept, np.argmin(np.where(alike, totals, np.inf)))
        elif least is not None and len(kept) > 1 and sigmas.min() < least:
            kept = np.delete(kept, sigmas.argmin())
        else:
            return kept, amounts, sigmas


def fit_points(
    quadratic: Quadratic,
    guess: Points,
    freedom: float = 0.0,
    least: float | None = None,
    steps: int = STEPS,
) -> tuple[list[Group], Quadratic]:
    """The likeliest points near a `guess`, from the likelihood about it; and that about them.

    Groups of neighbours are fitted in turn, each with the others held, so any number can be.
    `freedom` is the least departure from a colour. See `_distinct` for the `least` S/N.
    """
    channels, groups = quadratic.channels, []
    for members in neighbourhoods(guess.places, max(_GROUP[0], _GROUP[1] - len(channels) // 3)):
        places, fluxes = guess.among(members)
        model = PointModel.chosen(quadratic, Points(places, fluxes), freedom)
        before = channels.cells_of(Points(places, fluxes * model.seen))
        kept, amounts, sigmas = _distinct(model, quadratic.after(-before), least)
        model = replace(model, seeds=places[kept], colours=[model.colours[i] for i in kept])
        start = np.r_[amounts, model.prior[0][len(amounts) :]]
        best = maximise(quadratic.after(model.cells(start) - before), model, start, steps)
        groups.append(Group(members[kept], model, best.parameters, sigmas))
        quadratic = best.quadratic
    return groups, quadratic


def points_of(groups: Sequence[Group]) -> Points:
    """All their points, in the order of the guesses."""
    points = Points.joined(*(group.model.sources(group.parameters) for group in groups))
    return points.among(np.argsort(np.concatenate([group.members for group in groups])))
