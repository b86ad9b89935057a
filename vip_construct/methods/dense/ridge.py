"""A ridge regression for each ring: the dense method's correction along time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from ...core.geometry import radii, spline_matrix
from ...core.resources import thread_map
from ...core.ridge import Bins, residual_operator, track_responses
from ...core.rings import circles
from ...inputs.observation import Observation
from .filters import Annuli, MatchedFilters
from .throughput import Leverage, Profile, planet_profiles

_PIXELS_AT_ONCE = 4096
_NORM_CAP = 3.0  # times its ring's scatter: a louder pixel is scaled down, so that it cannot rule
_POOLING_WIDTH = 1.1  # FWHM, in radius, over which a ridge learns
_USUAL_COUNT = 110  # bins that this width and `alpha` suit. The width grows as the root of more
# With more bins, white noise rewards a stronger penalty and fast speckles do not, by a factor of 2
# in noise (test_a_long_night_gets_about_the_best_penalty). So ridges with at most these many
# parameters per square FWHM, of the three that a telescope passes, are averaged, weighted by a
# power of the variance that each leaves: steeply, since their noise is much alike.
_LONG_DENSITIES, _PREFERENCE = (np.inf, 0.8), -3.0
_LEAST_RESPONSE = 1e-4  # of a white signal's: a planet that never moves leaves nothing to scale up


class Ridge(NamedTuple):
    """What `Bins.apply` needs to correct a series, and what that does to a planet."""

    operator: np.ndarray
    white: float
    aperture_share: float = 1.0  # see `planet_profiles`
    frame_shares: np.ndarray | float = 0.0  # of its measured flux


class TemporalCovariance:
    """The Gram matrix of the time series about each knot, from which its ridge is fitted.

    Of `series` (pixels, n), the first `n_frames` columns are frames less their mean, or that
    mean alone. The rest are further predictors, at any scale.
    """

    def __init__(
        self,
        series: np.ndarray,
        usable: np.ndarray,
        annuli: Annuli,
        bins: Bins,
        n_frames: int,
        fwhm: float,
        nproc: int,
    ) -> None:
        self._series, self._bins, self._n_frames, self._fwhm = series, bins, n_frames, fwhm
        self._count = int(bins.of_frame[n_frames - 1]) + 1
        self._gains = np.zeros(len(series), np.float32)  # that bring each pixel to unit variance
        self._annulus = np.zeros(len(series), np.intp)
        members = [pixels[usable[pixels]] for pixels in annuli.pixels]
        for annulus, pixels in enumerate(members):
            self._annulus[pixels] = annulus
        grams, whites = zip(*thread_map(self._measure, members, nproc), strict=True)

        middles = (annuli.knots[1:] + annuli.knots[:-1]) / 2
        width = _POOLING_WIDTH * fwhm * np.sqrt(max(1, self._count / _USUAL_COUNT))
        widths = np.maximum(width, 0.05 * annuli.knots)[:, None]
        pooling = np.exp(-0.5 * ((annuli.knots[:, None] - middles) / widths) ** 2)
        pooling /= np.maximum(pooling @ [len(pixels) for pixels in members], 1)[:, None]
        self._pooling = np.where(pooling > 1e-15, pooling, 0)  # denormals are slow
        self._grams = np.tensordot(self._pooling, np.array(grams, float), 1)
        self._whites = self._pooling @ whites

    def _measure(self, pixels: np.ndarray) -> tuple[np.ndarray, float]:
        """An annulus's Gram matrix at unit variance, and its summed variance within bins."""
        bins, series = self._bins, self._series[pixels]
        if not len(pixels):
            return np.zeros((bins.count, bins.count), np.float32), 0.0
        frames = series[:, : self._n_frames]
        norms = np.sqrt(np.einsum("pt,pt->p", frames, frames) / self._n_frames) + 1e-20
        self._gains[pixels] = 1 / np.maximum(norms / _NORM_CAP, np.median(norms))
        series *= self._gains[pixels, None]
        means, spare = bins.means(series), series.shape[1] - bins.count
        white = np.sum(bins.within(series, means) ** 2 @ bins.precision) / spare if spare else 0.0
        return means.T @ means, float(white)

    def fit_ridge(self, knot: int, alpha: float, density: float = np.inf) -> tuple[Ridge, Leverage]:
        """A knot's ridge, and what it takes of any pattern by learning from the same pixels."""
        gram, bins = self._grams[knot], self._bins
        spectrum = np.linalg.eigvalsh(gram[: self._count, : self._count])
        spectrum = spectrum[int(self._n_frames > 1) :].clip(0)
        penalty = alpha * np.exp(np.mean(np.log(spectrum + 1e-3 * spectrum.mean() + 1e-12)))
        if density < np.inf:
            tried = penalty * 2.0 ** np.linspace(16, 0, 33)
            parameters = np.sum(spectrum / (spectrum + tried[:, None]), axis=1)
            densities = parameters * self._pooling[knot].max() * self._fwhm**2
            penalty = np.exp(np.interp(density, densities, np.log(tried)))
        variances = np.diag(gram) + 1e-30
        scale = np.sqrt(variances[: self._count].mean() / variances)
        scale[: self._count] = 1
        operator = residual_operator(gram * scale * scale[:, None], penalty) * scale[:, None]
        operator = operator.astype(np.float32)
        white = penalty / (self._whites[knot] + penalty * len(bins.of_frame) / bins.count)

        def leverage(pixels: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
            duals = bins.means(self._series[pixels]) @ operator * (scale / penalty)
            duals = (duals.take(bins.of_frame, axis=1) * bins.weights).astype(np.float32)
            products = (self._series.take(neighbours, axis=0) @ duals[..., None])[..., 0]
            weights = self._gains[neighbours] ** 2 * self._pooling[knot, self._annulus[neighbours]]
            # The few pixels that are asked about stand for the measured part of their ring.
            measured = self._gains[pixels, None] > 0
            return np.asarray(products * weights * measured / max(measured.mean(), 1e-3))

        return Ridge(operator, white), leverage


def _responses(
    ridge: Ridge, profile: Profile, bins: Bins, n_frames: int, observation: Observation
) -> np.ndarray:
    """What each frame adds to a unit planet's flux after a ridge: their sum is its throughput."""
    angles = observation.angles

    def corrected(tracks: np.ndarray) -> np.ndarray:
        mean = tracks[:, : len(angles)].mean(axis=1, keepdims=True)
        if n_frames == 1:
            return np.asarray(np.repeat(mean * ridge.operator[0, 0], len(angles), axis=1))
        tracks[:, :n_frames] -= mean
        return bins.apply(tracks, ridge.operator, ridge.white)

    columns = max(len(bins.of_frame), len(angles))
    return track_responses(corrected, profile, angles, observation.weights, columns)


def _stacked_variances(
    series: np.ndarray, radius: float, ridges: list[Ridge], bins: Bins, observation: Observation
) -> np.ndarray:
    """Of the flux round a circle, once its `series` are corrected by each ridge and derotated."""
    points = circles(radius, int(2 * np.pi * radius) + 8) + observation.shape[0] // 2 * (1 + 1j)
    circle = spline_matrix(points.imag, points.real, observation.shape) @ series
    turns = np.exp(-1j * np.outer(range(len(points) // 2 + 1), np.deg2rad(observation.angles)))
    variances = []
    for ridge in ridges:
        orders = fft.rfft(bins.apply(circle, ridge.operator, ridge.white), axis=0)
        stacked = (orders[:, : turns.shape[1]] * turns) @ observation.weights
        variances.append(np.sum(np.abs(stacked) ** 2) + 1e-300)
    return np.array(variances)


def _blended(
    choices: list[list[Ridge]],
    annuli: Annuli,
    series: np.ndarray,
    bins: Bins,
    observation: Observation,
) -> list[Ridge]:
    """Each knot's ridges, averaged in favour of the one that leaves less noise about it.

    A blend is calibrated as its parts are, and changes smoothly with the data, as VIP's fits need.
    """
    if len(choices[0]) == 1:
        return [ridges[0] for ridges in choices]
    variances = [
        _stacked_variances(series, radius, ridges, bins, observation)
        for radius, ridges in zip(annuli.knots, choices, strict=True)
    ]
    # Pooled over a FWHM, since one circle holds too few speckles to judge by.
    near = np.exp(-0.5 * ((annuli.knots[:, None] - annuli.knots) / observation.fwhm) ** 2)
    pooled = near @ np.log(variances) / near.sum(axis=1, keepdims=True)
    return [
        Ridge._make(np.average(parts, 0, weights) for parts in zip(*ridges, strict=True))
        for ridges, weights in zip(choices, special.softmax(_PREFERENCE * pooled, 1), strict=True)
    ]


def as_frames(series: np.ndarray, n_frames: int) -> np.ndarray:
    """The first columns of `series` (pixels, n) as frames (n_frames, side, side)."""
    side = math.isqrt(len(series))
    cube = np.empty((n_frames, side, side), np.float32)
    for row, values in enumerate(series.reshape(side, side, -1)):
        cube[:, row] = values[:, :n_frames].T
    return cube


@dataclass(frozen=True, eq=False)
class RingRidges:
    """Each knot's ridge, scaled so that a faint planet keeps its flux. Pixels blend two."""

    filters: MatchedFilters
    bins: Bins
    n_frames: int
    ridges: list[Ridge]

    @classmethod
    def learn(
        cls,
        series: np.ndarray,
        n_frames: int,
        filters: MatchedFilters,
        observation: Observation,
        alpha: float,
    ) -> RingRidges:
        """From filtered `series`, as in `TemporalCovariance`. One frame is the mean frame."""
        annuli, nproc = filters.annuli, filters.nproc
        usable = filters.patches.usable.ravel() & annuli.inside
        some = series[np.flatnonzero(usable)[:: max(1, len(series) // 2000)]]
        bins = Bins.of(n_frames, series.shape[1], some)
        covariance = TemporalCovariance(
            series, usable, annuli, bins, n_frames, observation.fwhm, nproc
        )

        def calibrated(ridge: Ridge, profile: Profile, aperture_share: float) -> Ridge:
            responses = _responses(ridge, profile, bins, n_frames, observation)
            least = _LEAST_RESPONSE * abs(float(np.trace(ridge.operator))) / bins.count + 1e-30
            gain = 1 / max(float(responses.sum()), least)
            return Ridge(
                gain * ridge.operator, gain * ridge.white, aperture_share, gain * responses
            )

        def ridges_of(density: float) -> list[Ridge]:
            fit = partial(covariance.fit_ridge, alpha=alpha, density=density)
            ridges, leverages = zip(*thread_map(fit, range(len(annuli.knots)), nproc), strict=True)
            profiles, shares = planet_profiles(filters, annuli.knots, leverages)
            each = zip(ridges, profiles, shares.tolist(), strict=True)
            return thread_map(lambda parts: calibrated(*parts), each, nproc)

        densities = _LONG_DENSITIES if n_frames > _USUAL_COUNT else (np.inf,)
        choices = [list(ridges) for ridges in zip(*map(ridges_of, densities), strict=True)]
        return cls(filters, bins, n_frames, _blended(choices, annuli, series, bins, observation))

    def scaled(self, gains: np.ndarray) -> RingRidges:
        """With each knot's fluxes times a gain."""
        ridges = [
            ridge._replace(operator=gain * ridge.operator, white=gain * ridge.white)
            for ridge, gain in zip(self.ridges, gains.tolist(), strict=True)
        ]
        return replace(self, ridges=ridges)

    @property
    def aperture_share(self) -> np.ndarray:
        """By pixel."""
        distance = radii(self.filters.patches.scatter.shape)
        shares = [ridge.aperture_share for ridge in self.ridges]
        return np.interp(distance, self.filters.annuli.knots, shares).astype(np.float32)

    @property
    def frame_shares(self) -> np.ndarray:
        """In a typical ring."""
        shares = np.median([ridge.frame_shares for ridge in self.ridges], axis=0).clip(0) + 1e-9
        return np.asarray(shares / shares.sum())

    def apply(self, series: np.ndarray) -> np.ndarray:
        """The fluxes (frames, side, side) that filtered `series` show. It is used as scratch."""
        annuli, to_flux = self.filters.annuli, self.filters.to_flux.ravel()

        def correct(annulus: int) -> None:
            for start in range(0, len(annuli.pixels[annulus]), _PIXELS_AT_ONCE):
                pixels = annuli.pixels[annulus][start : start + _PIXELS_AT_ONCE]
                values = series[pixels] * to_flux[pixels, None]
                inner, outer = (
                    self.bins.apply(
                        values, ridge.operator.astype(np.float32, copy=False), ridge.white
                    )
                    for ridge in self.ridges[annulus : annulus + 2]
                )
                series[pixels] = inner + annuli.outward[pixels, None] * (outer - inner)

        thread_map(correct, range(len(annuli.pixels)), self.filters.nproc)
        return as_frames(series, self.n_frames)
