"""The places, fluxes and spectra of point sources, from one fit of them all.

See `sky.point_model` for the parameters, and `estimate` for the errors. A source's flux is the mean
of its fluxes (channels,) over the channels that are combined.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..sky.detection import freedom_of
from ..sky.optimise import Quadratic
from ..sky.point_model import SLACK, STEPS, Group, PointModel, fit_points, points_of
from ..sky.points import Points
from ..sky.scene import Scene
from ..sky.seeds import REACH
from .estimate import NEAR, estimate
from .smooth_light import RADIUS, with_light

# What interpolating the PSF leaves uncertain, however bright the source; see docs/maps.md.
_POSITION_FLOOR, _FLUX_FLOOR = 0.002, 0.01  # FWHM, and a share
_LOCATED = 5.0  # S/N under which a fitted place would follow the noise, and raise a free spectrum
_ROUNDS = 4


class Measured(NamedTuple):
    """Point sources, in the scene's units."""

    places: np.ndarray
    fluxes: np.ndarray
    errors: np.ndarray  # (3, sources): in flux, and outwards and sideways in pixels
    colours: np.ndarray  # the name of each one's


def on_other_light(scene: Scene, places: np.ndarray) -> np.ndarray:
    """Which places have resolved light about them, beyond what a lone faint source leaves."""
    gaps = np.abs(places[:, None] - scene.polar.as_points(scene.sources.resolved).places)
    return np.asarray(np.any((gaps > scene.polar.fwhm / 2) & (gaps < RADIUS * scene.polar.fwhm), 1))


def _first_fit(scene: Scene, seeds: Points) -> tuple[list[Group], Quadratic, Scene]:
    """A fit from seeds of one flux each, the likelihood about it, and the rest of the scene."""
    known, guess = scene.sources.points, scene.channels.expected(seeds)
    # Sources that were too faint to detect do not mislead a cross-validated noise model.
    guess = Points(guess.places.copy(), guess.fluxes * (not scene.cross_validated))
    for index, place in enumerate(seeds.places if len(known.places) else ()):
        nearest = np.abs(known.places - place).argmin()
        if np.abs(seeds.places - known.places[nearest]).argmin() != index:
            continue
        if abs(known.places[nearest] - place) < scene.polar.fwhm / 2:
            guess.places[index], guess.fluxes[index] = known.among(nearest)
    scene = scene.without(guess.places, REACH * scene.polar.fwhm)
    for _ in range(2):
        likelihood, scene = scene.learn(scene.beside(guess), refit_star=True)
        before = likelihood.quadratic()
        groups, after = fit_points(before, guess, freedom_of(scene))
        moved, guess = before.distance_to(after, guess, points_of(groups)), points_of(groups)
        if moved < max(NEAR, 2 * scene.tolerance) * np.sqrt(len(guess.places)):
            break
    return groups, after, scene


def measure_points(scene: Scene, seeds: Points) -> Measured:
    """Fit point sources together, from guesses of their places and mean fluxes."""
    lit = on_other_light(scene, seeds.places) & (len(scene.channels) == 1)
    groups, quadratic, scene = _first_fit(scene, seeds)
    models, starts = [], []
    for members, sources, best, _ in groups:
        model = with_light(quadratic, sources, best, sources.points(best).places[lit[members]])
        models.append(model)
        starts.append(np.r_[best, model.prior[0][len(best) :]])
    first = quadratic if scene.tolerance > NEAR else None
    fits = estimate(scene, models, starts, _ROUNDS, STEPS, first)[0]

    count, averaging = len(seeds.places), scene.channels.averaging
    found = Measured(
        0 * seeds.places, np.zeros(count), np.zeros((3, count)), np.empty(count, object)
    )
    for (members, sources, best, _), fit in zip(groups, fits, strict=True):
        places, fluxes = sources.points(fit.parameters)
        means = np.kron(np.eye(len(places)), averaging) @ sources.mixing
        quantities = linalg.block_diag(means, np.eye(len(places)), np.diag(np.abs(places)))
        quantities = np.pad(quantities, ((0, 0), (0, len(fit.parameters) - len(best))))
        found.places[members], found.fluxes[members] = places, fluxes @ averaging
        found.errors[:, members] = fit.errors(quantities).reshape(3, -1)
        found.colours[members] = [colour.name for colour in sources.colours]
    fluxes, errors = found.fluxes, found.errors
    # A place that follows the noise raises the flux by this much (Ivison et al. 2007).
    fluxes -= fluxes * errors[0] ** 2 / (fluxes**2 + errors[0] ** 2 + 1e-300)
    errors[0] = np.hypot(errors[0], _FLUX_FLOOR * fluxes)
    errors[1:] = np.hypot(errors[1:], _POSITION_FLOOR * scene.observation.fwhm)
    return found


def measure_spectrum(scene: Scene, place: complex) -> tuple[complex, np.ndarray, np.ndarray]:
    """The place of a source, its flux in each channel, and their covariance.

    The few detected sources whose speckles it shares most are fitted with it. A channel that did
    not measure its track has NaN.
    """
    channels, polar, known = scene.channels, scene.polar, scene.sources.points.places
    gaps, count = np.abs(known - place), len(channels)
    reach = 2 * REACH * polar.fwhm + abs(place) * (channels.zooms.max() - 1)
    others = [i for i in np.argsort(gaps) if polar.fwhm / 2 <= gaps[i] < reach][:3]
    seeds = np.r_[place, known[others]]
    (group,), quadratic, scene = _first_fit(scene, Points(seeds, np.zeros((len(seeds), 1))))

    found = points_of([group])
    located = gaps.min(initial=np.inf) < polar.fwhm / 2 or group.sigmas[0] > _LOCATED
    model = PointModel.free(channels, found.places if located else np.r_[place, found.places[1:]])
    if not located:
        model = replace(model, slack=np.r_[_POSITION_FLOOR / 2, np.full(len(others), SLACK)])
    start = np.r_[found.fluxes.ravel(), model.prior[0][found.fluxes.size :]]
    (fit,), _ = estimate(
        scene,
        [model],
        [start],
        2 * _ROUNDS,
        STEPS,
        quadratic if located and scene.tolerance > NEAR else None,
    )

    # Each independent mixture of the channels gets the scatter that its own ring shows.
    seen = np.flatnonzero(model.seen[0] * (np.diag(fit.formal)[:count] < 1e100))
    root = np.linalg.cholesky(fit.formal[np.ix_(seen, seen)])
    modes = root @ np.linalg.svd(root / np.linalg.norm(root, axis=1, keepdims=True))[2].T
    quantities = np.zeros((len(seen), len(start)))
    quantities[:, seen] = np.linalg.inv(modes)
    modes *= fit.errors(quantities) if len(seen) else 1
    fluxes, covariance = np.full(count, np.nan), np.full((count, count), np.nan)
    fluxes[seen] = own = fit.parameters[seen]
    # Half of that floor is common to the channels.
    floor = _FLUX_FLOOR**2 * (np.outer(own, own) + np.diag(own**2)) / 2
    covariance[np.ix_(seen, seen)] = modes @ modes.T + floor
    return model.points(fit.parameters).places[0], fluxes, covariance
