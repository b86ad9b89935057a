"""Point sources as a model of the sky, and their fit under one likelihood.

Source i has a place r[i] exp(i t[i]) and fluxes f[i] = B[i] a[i], shape (channels,), where the
columns of B[i] are the spectra that its `Colour` allows. The parameters are all the amounts a,
source by source, then the radii r, then the azimuths t.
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
STEPS = 6  # enough for any point source. More would only follow a peak of the noise


@dataclass(frozen=True, eq=False)
class PointModel:
    """See `optimise.Model`. Each point is held loosely to its seed, lest a faint one wander."""

    channels: Channels
    seeds: np.ndarray  # x + iy from the star
    colours: Sequence[Colour]
    slack: Any = SLACK  # for all of them, or for each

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
        templates = free.templates(guess.places, np.diag(np.tile(free.seen.ravel(), 3)))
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
        radius, precision = np.abs(self.seeds), (self.slack * self.channels.polar.fwhm) ** -2
        amounts = np.concatenate([colour.precisions for colour in self.colours])
        return (
            np.r_[0 * amounts, radius, np.angle(self.seeds)],
            np.r_[amounts, precision + 0 * radius, precision * radius**2],
        )

    def points(self, parameters: np.ndarray) -> Points:
        amounts, radii, azimuths = (parameters[members] for members in self.probes)
        fluxes = (self.mixing @ amounts).reshape(len(radii), -1)
        return Points(radii * np.exp(1j * azimuths), fluxes)

    def cells(self, parameters: np.ndarray) -> np.ndarray | None:
        places, fluxes = self.points(parameters)
        if np.abs(places - self.seeds).max() > 2 * SLACK * self.channels.polar.fwhm:
            return None
        return self.channels.cells_of(Points(places, fluxes * self.seen))

    def templates(self, places: np.ndarray, mixing: np.ndarray) -> Templates:
        """Unit sources, then their derivatives in radius, then those in azimuth."""
        polar = self.channels.polar
        plain, outwards = (self.channels.profiles(places, derivative) for derivative in (0, 1))
        phases = polar.point_phases(places)
        turning = -1j * np.arange(polar.n_orders)[:, None] * phases
        profiles = np.concatenate([plain, outwards, plain], axis=-1)
        return Templates(polar, profiles, np.hstack([phases, phases, turning]), mixing)

    def jacobian(self, parameters: np.ndarray) -> Templates:
        places, fluxes = self.points(parameters)
        moves = linalg.block_diag(*(fluxes * self.seen)[..., None])
        amounts = self.mixing * self.seen.reshape(-1, 1)
        return self.templates(places, linalg.block_diag(amounts, moves, moves))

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
    quadratic: Quadratic, guess: Points, freedom: float = 0.0, least: float | None = None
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
        best = maximise(quadratic.after(model.cells(start) - before), model, start, STEPS)
        groups.append(Group(members[kept], model, best.parameters, sigmas))
        quadratic = best.quadratic
    return groups, quadratic


def points_of(groups: Sequence[Group]) -> Points:
    """All their points, in the order of the guesses."""
    points = Points.joined(*(group.model.points(group.parameters) for group in groups))
    return points.among(np.argsort(np.concatenate([group.members for group in groups])))
