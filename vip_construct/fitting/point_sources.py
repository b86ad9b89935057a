"""The places, fluxes and spectra of point sources, from one fit of them all.

See `sky.point_model` for the parameters, and `estimate` for the errors. A source's flux is the mean
of its fluxes (channels,) over the channels that are combined.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..core.aperture import aperture_sums
from ..core.rings import circles, sample
from ..sky.detection import freedom_of
from ..sky.optimise import maximise
from ..sky.point_model import SLACK, STEPS, Group, PointModel, fit_points, points_of, spread
from ..sky.points import Points
from ..sky.scene import Scene
from ..sky.seeds import REACH
from .estimate import NEAR, Estimate, Learnt, estimate
from .goodness import FLUX_FLOOR, Goodness, point_residuals
from .smooth_light import RADIUS, outweighs_a_shape, with_light

_POSITION_FLOOR = 0.002  # FWHM, which interpolating the PSF leaves uncertain
LOCATED = 5.0  # S/N under which a fitted place would follow the noise, and raise the flux
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Source:
    """One point source, in the scene's units."""

    place: complex
    fluxes: np.ndarray  # in each channel's aperture
    errors: np.ndarray  # in their mean, and outwards and sideways in pixels
    colour: str
    goodness: Goodness
    width: float = 1.0  # of its image over the PSF's
    smear: float = 0.0  # the length in pixels of a trail along its track


def on_other_light(scene: Scene, places: np.ndarray) -> np.ndarray:
    """Which places have resolved light about them, beyond what a lone faint source leaves."""
    gaps = np.abs(places[:, None] - scene.polar.as_points(scene.sources.resolved).places)
    return np.asarray(np.any((gaps > scene.polar.fwhm / 2) & (gaps < RADIUS * scene.polar.fwhm), 1))


def _first_fit(scene: Scene, seeds: Points, lit: np.ndarray) -> tuple[list[Group], Learnt]:
    """A fit from seeds of one flux each, in which any source that demands it has its own shape.

    One that is `lit` keeps the PSF's if the light under it is the likelier cause of its misfit.
    """
    known, guess = scene.sources.points, scene.channels.expected(seeds)
    # Sources that were too faint to detect do not mislead a cross-validated noise model.
    guess = Points(guess.places.copy(), guess.fluxes * (not scene.cross_validated))
    for index, place in enumerate(known.places):
        gaps = np.abs(seeds.places - place)
        if gaps.min() < scene.polar.fwhm / 2:
            guess.places[gaps.argmin()], guess.fluxes[gaps.argmin()] = known.among(np.array(index))
    scene = scene.without(guess.places, REACH * scene.polar.fwhm)
    for _ in range(2):
        likelihood, scene = scene.learn(scene.beside(guess), refit_star=True)
        before = likelihood.quadratic()
        groups, after = fit_points(before, guess, freedom_of(scene))
        moved, guess = before.distance_to(after, guess, points_of(groups)), points_of(groups)
        if moved < max(NEAR, 2 * scene.tolerance) * np.sqrt(len(guess.places)):
            break
    for index, (members, model, best, sigmas) in enumerate(groups):
        each = zip(*model.sources(best), sigmas, lit[members], strict=True)
        # The width of a stand-in for the PSF is a guess, which a bright source can correct.
        sure = 4 * LOCATED if scene.observation.psf.origin == "airy" else np.inf
        demands = [
            sigma > sure
            or (
                sigma > LOCATED
                and point_residuals(after, place, fluxes).demand_a_shape
                and not (on_light and outweighs_a_shape(after, model, best, place))
            )
            for place, fluxes, sigma, on_light in each
        ]
        if any(demands):
            model = replace(model, shaped=tuple(np.flatnonzero(demands).tolist()))
            start = np.r_[best, np.zeros(2 * sum(demands))]
            best, _, after = maximise(after, model, start, STEPS)
            groups[index] = Group(members, model, best, sigmas)
    return groups, Learnt(likelihood, after, scene)


def _still_holds(learnt: Learnt, groups: list[Group]) -> Learnt | None:
    """The first fit's likelihood, if the noise need not be learnt again."""
    shaped = any(group.model.shaped for group in groups)
    return learnt if learnt.scene.tolerance > NEAR and not shaped else None


def _in_apertures(scene: Scene, model: PointModel, parameters: np.ndarray) -> np.ndarray:
    """The fluxes (sources, channels) within a FWHM. A smeared source keeps all of its own."""
    fluxes, zooms = model.sources(parameters).fluxes, scene.channels.zooms
    if not model.shaped:
        return fluxes
    offsets, weights = spread(model.blurs(parameters)[0], scene.polar.fwhm)
    distances = np.multiply.outer(np.hypot(offsets[:, None], offsets), zooms.mean() / zooms)
    sums = aperture_sums(scene.optics.stamp, scene.observation.fwhm)
    shares = sample(sums, circles(distances, 8)).mean(axis=-1) / sample(sums, 0j)
    return np.asarray(fluxes * np.einsum("ip,jp,ijpc->pc", weights, weights, shares))


def _derivatives(scene: Scene, model: PointModel, fit: Estimate) -> np.ndarray:
    """Of `_in_apertures`, shape (sources, channels, parameters)."""
    best, count = fit.parameters, len(model.seeds)
    found, fluxes = np.zeros((count, len(scene.channels), len(best))), model.sources(best).fluxes
    own = _in_apertures(scene, model, best)
    shares = np.divide(own, fluxes, out=np.ones(own.shape), where=fluxes != 0)
    found[..., model.probes[0]] = model.mixing.reshape(*own.shape, -1) * shares[..., None]
    for index in model.probes[-1][-1] + 1 + np.arange(len(model.shaped)):
        wider = _in_apertures(scene, model, best + 0.01 * (np.arange(len(best)) == index))
        found[..., index] = (wider - own) / 0.01
    return found


def _source(
    scene: Scene, model: PointModel, fit: Estimate, index: int, errors: np.ndarray
) -> Source:
    """With errors that have grown by any misfit."""
    fwhm, (place, fluxes) = (
        scene.observation.fwhm,
        model.sources(fit.parameters).among(np.array(index)),
    )
    goodness = point_residuals(fit.quadratic, complex(place), fluxes).goodness(
        index in model.shaped
    )
    (width, smear), fluxes = (
        model.blurs(fit.parameters)[:, index],
        _in_apertures(scene, model, fit.parameters)[index],
    )
    floors = [FLUX_FLOOR * fluxes @ scene.channels.averaging, *[_POSITION_FLOOR * fwhm] * 2]
    return Source(
        complex(place),
        fluxes,
        np.hypot(errors * goodness.inflation, floors),
        model.colours[index].name,
        goodness,
        float(np.sqrt(max(1 + 8 * np.log(2) * width / fwhm**2, 0))),
        float(np.sqrt(12 * max(smear, 0))),
    )


def measure_points(scene: Scene, seeds: Points) -> tuple[list[Source], Callable[[], np.ndarray]]:
    """Fit point sources together, from guesses of their places and mean fluxes.

    Also returns what makes two images: the S/N of the sources' model, and that of the residuals.
    """
    lit = on_other_light(scene, seeds.places) & (len(scene.channels) == 1)
    groups, learnt = _first_fit(scene, seeds, lit)
    models, starts = [], []
    for members, points, best, _ in groups:
        model = with_light(
            learnt.quadratic, points, best, points.sources(best).places[lit[members]]
        )
        models.append(model)
        starts.append(np.r_[best, model.prior[0][len(best) :]])
    fits = estimate(learnt.scene, models, starts, _ROUNDS, STEPS, _still_holds(learnt, groups))[0]

    found, averaging = {}, scene.channels.averaging
    for (members, points, _, _), fit in zip(groups, fits, strict=True):
        rows, radii = np.eye(len(fit.parameters)), fit.parameters[points.probes[1], None]
        means = averaging @ _derivatives(scene, points, fit)
        errors = fit.errors(
            np.vstack([means, rows[points.probes[1]], radii * rows[points.probes[2]]])
        )
        for index, (member, own) in enumerate(zip(members, errors.reshape(3, -1).T, strict=True)):
            source = _source(scene, points, fit, index, own)
            # A place that follows the noise raises the flux by this much (Ivison et al. 2007).
            bias = own[0] ** 2 / ((source.fluxes @ averaging) ** 2 + own[0] ** 2 + 1e-300)
            found[member] = replace(source, fluxes=source.fluxes * (1 - bias))

    def images() -> np.ndarray:
        likelihood, left = fits[0].likelihood, fits[0].quadratic
        cells = sum(np.asarray(m.cells(f.parameters)) for m, f in zip(models, fits, strict=True))
        each = [
            likelihood.for_sky(likelihood.left_by(q))
            for q in (left.after(-np.asarray(cells)), left)
        ]
        data, residual = (scene.polar.to_square(one.vector / one.noise) for one in each)
        return np.array([data - residual, residual])

    return [found[index] for index in sorted(found)], images


def judge_points(scene: Scene, places: np.ndarray) -> list[Goodness]:
    """How well a point explains each of some places, which are not fitted."""
    channels, sources = scene.channels, scene.sources
    light = scene.cells_of(scene.nothing._replace(resolved=sources.resolved))
    quadratic = scene.learn(sources)[0].quadratic().after(-light)
    return [point_residuals(quadratic, p, 0 * channels.spectrum).goodness(False) for p in places]


def measure_spectrum(scene: Scene, place: complex) -> tuple[Source, np.ndarray]:
    """A source with a free flux in each channel, and the covariance of those.

    The few detected sources whose speckles it shares most are fitted with it. A channel that did
    not measure its track has NaN.
    """
    channels, polar, known = scene.channels, scene.polar, scene.sources.points.places
    gaps, count = np.abs(known - place), len(channels)
    reach = 2 * REACH * polar.fwhm + abs(place) * (channels.zooms.max() - 1)
    others = [i for i in np.argsort(gaps) if polar.fwhm / 2 <= gaps[i] < reach][:3]
    seeds = np.r_[place, known[others]]
    guess = Points(seeds, np.zeros((len(seeds), 1)))
    (group,), learnt = _first_fit(scene, guess, np.zeros(len(seeds), bool))

    found, first = points_of([group]), _still_holds(learnt, [group])
    model = replace(PointModel.free(channels, found.places), shaped=group.model.shaped)
    if gaps.min(initial=np.inf) >= polar.fwhm / 2 and group.sigmas[0] <= LOCATED:
        slack, first = np.r_[_POSITION_FLOOR / 2, np.full(len(others), SLACK)], None
        model = replace(model, seeds=np.r_[place, found.places[1:]], slack=slack)
    start = np.r_[found.fluxes.ravel(), model.prior[0][found.fluxes.size :]]
    start[len(start) - 2 * len(model.shaped) :] = group.model.blurs(group.parameters)[
        :, model.shaped
    ].ravel()
    (fit,), _ = estimate(learnt.scene, [model], [start], 2 * _ROUNDS, STEPS, first)

    source, covariance = _source(scene, model, fit, 0, np.zeros(3)), np.full((count, count), np.nan)
    seen = (model.seen[0] > 0) & (np.diag(fit.formal)[:count] < 1e100)
    if seen.any():
        # Each independent mixture of the channels gets the scatter that its own ring shows.
        slopes, fluxes = _derivatives(scene, model, fit)[0, seen], source.fluxes[seen]
        sizes = np.sqrt(np.diag(formal := slopes @ fit.formal @ slopes.T))
        variances, modes = np.linalg.eigh(formal / sizes / sizes[:, None])
        modes = modes * np.sqrt(variances.clip(1e-12)) * sizes[:, None]
        modes *= fit.errors(np.linalg.solve(modes, slopes)) * source.goodness.inflation
        # Half of the floor is common to the channels.
        floor = FLUX_FLOOR**2 * (np.outer(fluxes, fluxes) + np.diag(fluxes**2)) / 2
        covariance[np.ix_(seen, seen)] = modes @ modes.T + floor
    return replace(source, fluxes=np.where(seen, source.fluxes, np.nan)), covariance
