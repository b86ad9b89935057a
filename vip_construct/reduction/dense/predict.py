"""The dense method: one adapted kernel per pixel, then one ridge per ring."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...data.geometry import radii
from ...data.observation import Observation
from ...network.dense.kernels import Turn
from ...network.dense.model import precision
from ...network.dense.zones import Speckles, Statistics, groups, measure, ring_radii
from ..residuals import Residuals
from ..ridge import Bins, residual_operator, track_response
from ..threads import thread_map
from .convolution import TILE, convolve_varying
from .response import PlanetProfiles

Network = Callable[[Statistics], np.ndarray]
_NORM_CAP = 2.0
_PIXELS_AT_ONCE = 4096
_POOLING_WIDTH = 0.8  # FWHM, in radius, over which a ridge learns
_CROWDING = 0.2  # FWHM^2; how soon a ridge's parameters stop taking more of a planet


def pretrained(weights: Sequence[np.ndarray], adapt: bool = True) -> Network:
    """The network with these weights: zone statistics in, inverse covariances out."""

    def network(statistics: Statistics) -> np.ndarray:
        switch = np.full((len(statistics.count), 1), adapt, np.float32)
        return precision(
            weights, statistics.covariance, np.hstack([statistics.description, switch])
        )

    return network


def _kernel_amplitudes(speckles: Speckles, precisions: np.ndarray, nproc: int) -> np.ndarray:
    """For each pixel, the quietest kernel that gives 1 for a unit source there: (pixels, modes)."""
    zones = speckles.zones
    amplitudes = np.empty((zones.side**2, precisions.shape[-1]), np.float32)

    def solve(zone: int) -> None:
        for start in range(0, len(zones.pixels[zone]), _PIXELS_AT_ONCE):
            pixels = zones.pixels[zone][start : start + _PIXELS_AT_ONCE]
            turn = Turn(zones.azimuths[pixels])
            templates = turn.to_radial(speckles.templates(pixels))
            found = templates @ precisions[zone]
            found /= np.einsum("pm,pm->p", found, templates)[:, None]
            amplitudes[pixels] = turn.to_detector(found)

    thread_map(solve, range(len(precisions)), nproc)
    return amplitudes


@dataclass(frozen=True, eq=False)
class _Rings:
    """Annuli between knots. Each knot has a ridge, and pixels blend those on either side."""

    knots: np.ndarray
    pixels: list[np.ndarray]
    outward: np.ndarray  # each pixel's share of the outer knot
    inside: np.ndarray  # of the largest circle


@functools.lru_cache(maxsize=2)
def _rings(side: int, fwhm: float) -> _Rings:
    knots = ring_radii(side // 2, fwhm, 0.5, 0.05)[2:]
    distance = radii((side, side)).ravel()
    place = np.interp(distance, knots, np.arange(len(knots))).clip(max=len(knots) - 1.001)
    inside = (distance <= side // 2) & (distance >= fwhm / 2)
    return _Rings(
        knots, groups(place.astype(int), len(knots) - 1), (place % 1).astype(np.float32), inside
    )


def _gram(series: np.ndarray, bins: Bins) -> tuple[np.ndarray, float]:
    """An annulus's Gram matrix at unit variance, and its summed variance within bins."""
    if not len(series):
        return np.zeros((bins.count, bins.count), np.float32), 0.0
    norms = np.sqrt(np.einsum("pt,pt->p", series, series) / series.shape[1]) + 1e-20
    series = series / np.maximum(norms / _NORM_CAP, np.median(norms))[:, None]
    means = bins.means(series)
    spare = series.shape[1] - bins.count
    return means.T @ means, float(
        np.sum(bins.within(series) ** 2 @ bins.precision) / spare
    ) if spare else 0.0


@dataclass(frozen=True, eq=False)
class _Ridge:
    operator: np.ndarray
    white: float
    fitted: float  # parameters per pixel that it learnt from


def _ridges(
    series: np.ndarray,
    usable: np.ndarray,
    rings: _Rings,
    bins: Bins,
    fwhm: float,
    alpha: float,
    nproc: int,
) -> list[_Ridge]:
    """A ridge for each knot. Its predictors are the residuals of the rings about it."""
    teachers = [pixels[usable[pixels]] for pixels in rings.pixels]
    grams, whites = zip(
        *thread_map(lambda pixels: _gram(series[pixels], bins), teachers, nproc), strict=True
    )
    middles = (rings.knots[1:] + rings.knots[:-1]) / 2
    width = np.maximum(_POOLING_WIDTH * fwhm, 0.05 * rings.knots)[:, None]
    pooling = np.exp(-0.5 * ((rings.knots[:, None] - middles) / width) ** 2)
    pooling /= np.maximum(pooling @ [len(pixels) for pixels in teachers], 1)[:, None]
    ridges = []
    for gram, white, share in zip(
        np.tensordot(pooling, np.array(grams, float), 1),
        pooling @ whites,
        pooling.max(axis=1),
        strict=True,
    ):
        spectrum = np.linalg.eigvalsh(gram)[1:]
        typical = np.exp(np.mean(np.log(spectrum + 1e-3 * spectrum.mean() + 1e-12)))
        penalty = alpha * typical
        operator = residual_operator(gram, penalty)
        fitted = share * (len(gram) - np.trace(operator) + 1)
        fitted /= 1 + _CROWDING * fitted * fwhm**2
        fine = penalty / (white + penalty * len(bins.of_frame) / bins.count)
        ridges.append(_Ridge(operator.astype(np.float32), fine, fitted))
    return ridges


def _calibrated(
    ridge: _Ridge, bins: Bins, observation: Observation, profile: Callable[[np.ndarray], np.ndarray]
) -> _Ridge:
    """The ridge scaled so that a faint planet comes through it with its own flux."""

    def response(centred: bool) -> float:
        return track_response(
            lambda s: bins.apply(
                s - centred * s.mean(axis=1, keepdims=True), ridge.operator, ridge.white
            ),
            profile,
            observation.angles,
            observation.weights,
            len(observation.frames),
        )

    gain = 1 / max(response(True), 1e-4 * float(np.trace(ridge.operator)) / bins.count)
    return _Ridge(ridge.operator * np.float32(gain), ridge.white * gain, ridge.fitted)


def reduce_dense(
    observation: Observation,
    network: Network,
    alpha: float,
    nproc: int,
    advance: Callable[[float], object],
) -> Residuals:
    """The flux that each pixel of each frame shows once the speckles are predicted away."""
    side, fwhm = observation.shape[0], observation.fwhm
    n_science, n_frames = len(observation.angles), len(observation.frames)
    usable = observation.coverage > 0.5
    speckles = Speckles(observation.frames, usable, fwhm, observation.psf, spare=TILE)
    statistics = measure(speckles)
    amplitudes = _kernel_amplitudes(speckles, network(statistics), nproc)
    advance(0.4)

    def kernels_at(pixels: np.ndarray) -> np.ndarray:
        return np.asarray(amplitudes[pixels] @ speckles.flat_kernels)

    series = convolve_varying(speckles.values, side, kernels_at, nproc).reshape(side * side, -1)
    speckles.release()
    advance(0.4)

    rings = _rings(side, fwhm)
    teaching = usable.ravel() & rings.inside
    sample = series[np.flatnonzero(teaching)[:: max(1, side * side // 2000)]]
    bins = Bins.of(n_science, n_frames, sample if len(sample) else None)
    profiles = PlanetProfiles(speckles, kernels_at, observation.psf)
    ridges = _ridges(series, teaching, rings, bins, fwhm, alpha, nproc)
    shares = np.empty(len(ridges))
    for knot, radius in enumerate(rings.knots):
        profile, shares[knot] = profiles.at(radius, ridges[knot].fitted)
        ridges[knot] = _calibrated(ridges[knot], bins, observation, profile)

    # Within a FWHM of the star a planet hardly moves, and only noise would be scaled up.
    unscale = (
        (speckles.scatter * np.clip(2 * radii(usable.shape) / fwhm - 1, 0, 1))
        .astype(np.float32)
        .ravel()
    )

    def correct(ring: int) -> None:
        for start in range(0, len(rings.pixels[ring]), _PIXELS_AT_ONCE):
            pixels = rings.pixels[ring][start : start + _PIXELS_AT_ONCE]
            values = series[pixels] * unscale[pixels, None]
            inner, outer = (
                bins.apply(values, r.operator, r.white) for r in ridges[ring : ring + 2]
            )
            series[pixels] = inner + rings.outward[pixels, None] * (outer - inner)

    thread_map(correct, range(len(rings.pixels)), nproc)
    cube = np.empty((n_science, side, side), np.float32)
    for row, values in enumerate(series.reshape(side, side, -1)):
        cube[:, row] = values[:, :n_science].T
    if observation.valid is not None:
        cube *= observation.valid
    advance(0.2)
    shrinkage = np.interp(radii(usable.shape), rings.knots, shares).astype(np.float32)
    return Residuals(cube, matched=True, shrinkage=shrinkage)
