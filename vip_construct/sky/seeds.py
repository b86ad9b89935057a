"""Where to try a point source: at the peaks of a colour's S/N, and at those of a sparse sky.

A sparse sky has freedom to spare about a bright source, and fits the noise there. A point has
three parameters, and leaves that noise, and any faint neighbour, as they are. So a point replaces
the nodes about its seed if, within 1.5 FWHM, the matched filter of what it leaves stays under

    max(MISFIT * noise, _ROUNDNESS * the point's own peak).
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .likelihood import Likelihood
from .point_model import fit_points, points_of
from .points import Points, near
from .scene import Scene
from .sparse import small_sample

_SEED_WIDTH = 0.6  # FWHM over which the nodes of one source are gathered
# Sigma over which a point takes over from its nodes. A fainter source has so few that they fit no
# noise. A sudden change would trap VIP's simplex, and a slower one leaves a planet near the star to
# raise its own noise.
_TAKEOVER = (6.0, 9.0)
_WINGS = 0.03  # of a known point's wings: anything fainter in them may be an error of its PSF
REACH = 2.0  # FWHM: the light that a point stands for
# Noise passes the first one time in fifty, and the equations' round PSF may be wrong by the second.
_MISFIT, _ROUNDNESS = 3.5, 0.1


def least_neighbour(
    places: np.ndarray, sources: np.ndarray, heights: np.ndarray, fwhm: float
) -> np.ndarray:
    """The height at some places under which a peak may be an error of the sources' PSF.

    It is half of what a point may leave, so that no neighbour is too faint to try yet spoils a fit.
    """
    gaps = np.abs(places[..., None] - sources) / (2 * REACH * fwhm)
    return np.max(_ROUNDNESS / 2 * heights / np.maximum(gaps, 1) ** 3, axis=-1, initial=0)


def _peaks(values: np.ndarray) -> np.ndarray:
    return np.asarray(values == ndimage.maximum_filter(values, 3, mode=("nearest", "wrap")))


def colour_peaks(
    scene: Scene, sigmas: np.ndarray, known: Points, heights: np.ndarray
) -> list[complex]:
    """The peaks of S/N maps (colours, rings, azimuths) that neither echo nor add to other sources.

    A source echoes along its track and, in other colours, at other radii. So of peaks that share
    speckles only the highest is taken, and the rest wait for the next round. `heights` are the S/N
    of the `known` points.
    """
    if not len(sigmas):
        return []
    polar, best = scene.polar, sigmas.max(axis=0)
    excess = best - scene.threshold * small_sample(polar)
    high = (excess > 0) & _peaks(best)
    order = np.argsort(-best[high])
    places, best, excess = polar.points[high][order], best[high][order], excess[high][order]
    free = excess > least_neighbour(places, known.places, heights, polar.fwhm)
    free &= ~near(places, known.places, polar.fwhm)
    turn, zoom = np.deg2rad(np.ptp(scene.observation.angles)), scene.channels.zooms.max()
    seeds = []
    while free.any():
        seeds.append(seed := places[first := free.argmax()])
        gaps, margin = np.log(places / seed), 2 * REACH * polar.fwhm / abs(seed)
        free &= (np.abs(gaps.real) > np.log(zoom) + margin) | (np.abs(gaps.imag) > turn + margin)
        free &= excess > least_neighbour(places, places[[first]], best[first], polar.fwhm)
    return seeds


def _sparse_peaks(
    likelihood: Likelihood, compact: np.ndarray, known: Points, only_dark: bool
) -> np.ndarray:
    """Where a sparse sky has peaks of either sign, but for those near a far brighter one.

    The `likelihood` is that of what it leaves.
    """
    polar = likelihood.polar
    signed = polar.convolve(polar.smoothing(_SEED_WIDTH), compact)
    flux = np.abs(signed) * np.pi / np.log(16) * _SEED_WIDTH**2
    # The penalty leaves a part of each source in the residuals, and most near the star.
    height = flux * likelihood.curvature + np.abs(likelihood.vector)
    peaks = _peaks(flux) & (flux * likelihood.curvature > likelihood.noise)
    peaks &= height > _TAKEOVER[0] * likelihood.noise
    places, flux, wanted = polar.points[peaks], flux[peaks], (signed[peaks] < 0) | (not only_dark)
    gaps = np.abs(places[:, None] - known.places) / polar.fwhm
    wings = np.where(gaps < 1, np.inf, _WINGS * np.abs(known.fluxes[:, 0]) / (1 + gaps**3))
    clear = flux > wings.max(axis=1, initial=0)
    clear &= flux > least_neighbour(places, places[clear], flux[clear], polar.fwhm)
    return np.asarray(places[clear & wanted])


def split_points(
    likelihood: Likelihood, compact: np.ndarray, known: Points, only_dark: bool
) -> tuple[Points, np.ndarray]:
    """The sources of a sparse sky that points explain, or only its dark ones; and the rest."""
    polar, without = likelihood.polar, likelihood.given(compact)
    if not len(seeds := _sparse_peaks(without, compact, known, only_dark)):
        return Points.none(), compact
    about, reach = without.quadratic(), REACH * polar.fwhm
    while len(seeds):
        rest = compact.copy()
        rest[compact != 0] *= ~near(polar.points[compact != 0], seeds, reach)
        guess = Points(seeds, np.zeros((len(seeds), 1)))
        groups, left = fit_points(about.after(polar.to_cells(rest - compact)), guess, 0, 0, 3)
        points = points_of(groups)
        if len(groups) > 1:  # the first groups were fitted before the rest were subtracted
            points = points_of(fit_points(left, points, 0, 0, 1)[0])
        misfit = np.abs(likelihood.gradient(rest + polar.nodes_of(points))) / likelihood.noise
        high = misfit > _MISFIT * small_sample(polar)
        places, sigmas = polar.points[high], misfit[high]
        errors = np.interp(np.abs(points.places), polar.radii, likelihood.error[:, 0])
        own = np.abs(points.fluxes[:, 0]) / errors
        gaps = np.abs(places[:, None] - points.places) / polar.fwhm
        excess = sigmas > (_ROUNDNESS * own / np.maximum(gaps / REACH, 1) ** 3).max(axis=1)
        resolved = near(seeds, points.places[(gaps[excess] < 1.5).any(axis=0)], reach)
        if not resolved.any():
            shares = np.interp(own, _TAKEOVER, (0, 1))
            if (nodes := rest != compact).any():
                nearest = np.abs(polar.points[nodes][:, None] - points.places).argmin(axis=1)
                rest[nodes] = compact[nodes] * (1 - shares[nearest])
            return Points(points.places, points.fluxes * shares[:, None]).among(shares > 0), rest
        for _ in seeds:  # a resolved source takes its neighbours with it
            resolved, before = near(seeds, seeds[resolved], reach), resolved
            if np.array_equal(resolved, before):
                break
        seeds = seeds[~resolved]
    return Points.none(), compact
