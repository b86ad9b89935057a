"""The likelihood of a sky in all the channels, and in one spectrum."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate

from ..core.aperture import round_trip_profile
from ..sky.likelihood import LEAST_TRACK, Likelihood
from ..sky.optimise import Quadratic
from .data import SpectralData, shrunk
from .noise import SpectralNoise, learn_noise

_LOUD = 5.0  # sigma at which a node is clipped, since it may be a source
_BRIGHTEST = 2.5  # starlight over its ring's: more may be a wide companion's own light
_EVEN = 0.05  # starlight that varies less round a ring says nothing of the noise
_PROBES_AT_ONCE = 16
_UNMIXED_AT_ONCE = 4  # fewer, since the information on all their pairs is computed
_SINGULAR = 1e-6  # of the largest eigenvalue: single precision resolves no less
_PROBE_SPACING = 0.6  # FWHM between the rings at which a planet's response is computed


def _starlight(data: SpectralData, left: np.ndarray) -> np.ndarray:
    """The speckles' brightness over their ring's, along each node's track on the shrunk grid.

    It is the median over the channels, in which a planet has little say.
    """
    polar, turns = data.polar, data.channels[0].phases.mean(axis=1).conj()
    light = np.abs(polar.from_cells(left.mean(axis=2)))
    light = np.median(light / (light.mean(axis=2, keepdims=True) + 1e-30), axis=0)
    return polar.from_cells(polar.to_cells(light) * turns[polar.order]).clip(0, _BRIGHTEST)


@dataclass(frozen=True, eq=False)
class SpectralLikelihood:
    """Of what a model leaves of the data. `spectrum` is that of the sky, where it is not free."""

    data: SpectralData
    spectrum: np.ndarray
    noise: SpectralNoise
    stack: np.ndarray  # the matched filter, shape (channels, cells)
    by_bin: np.ndarray  # that for `spectrum`, before derotation: shape (sky's cells, bins)
    starlight: np.ndarray  # see `_starlight`
    scores: np.ndarray | None  # `stack` before derotation, if it is kept: (channels, cells, bins)

    @classmethod
    def learn(
        cls,
        data: SpectralData,
        spectrum: np.ndarray,
        left: np.ndarray,
        independent: bool = False,
        keep: bool = False,
    ) -> SpectralLikelihood:
        """From the spectra that a model has `left`."""
        noise, scores = learn_noise(data, left, independent)
        turns = data.channels[0].phases[data.polar.order].conj()
        stack = np.array([np.sum(channel * turns, axis=1) for channel in scores])
        by_bin = sum(data.restored(i, scores[i]) * flux for i, flux in enumerate(spectrum.tolist()))
        kept = scores if keep else None
        return cls(data, spectrum, noise, stack, np.asarray(by_bin), _starlight(data, left), kept)

    def on_sky(self, stack: np.ndarray) -> np.ndarray:
        """A matched filter (channels, cells) on the nodes: shape (channels, rings, azimuths)."""
        cells = [self.data.restored(index, channel) for index, channel in enumerate(stack)]
        return self.data.polar.from_cells(np.array(cells, np.complex64))

    @cached_property
    def coverage(self) -> np.ndarray:
        """The share of each node's track that was measured, over all the channels."""
        if self.data.observation.valid is None:
            return np.ones(self.data.polar.shape, np.float32)
        return self.data.channels[0].on_tracks(self.data.observation.coverage).clip(0, 1)

    def searched(self, spectra: np.ndarray, stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matched filter for each spectrum, and its scatter: (spectra, rings, azimuths).

        What the channels do not share is pinned to the speckles, so its variance grows with their
        brightness. The filter itself says how much.
        """
        polar, free = self.data.polar, self.coverage > LEAST_TRACK
        filters = np.tensordot(spectra.astype(np.float32), self.on_sky(stack), 1) * free
        shares = spectra**2 / np.sum(spectra**2, axis=1, keepdims=True)
        rings = np.tensordot(shares.astype(np.float32), self.data.shrinking, 1).swapaxes(1, 2)
        scatters = rings @ self.starlight
        for values, out in zip(filters, scatters, strict=True):
            values = np.where(free, values, np.nan)
            squares = (values / (polar.scatter(values) + 1e-30))[free].clip(-_LOUD, _LOUD) ** 2
            slope = np.cov(out[free], squares)[0, 1] / (out[free].var() + _EVEN**2)
            out[:] = np.sqrt(1 + np.clip(slope / (squares.mean() + 1e-30), 0, 0.8) * (out - 1))
            out *= polar.scatter(values / out) + 1e-30
        return filters, scatters

    def _responses(self, rings: np.ndarray) -> np.ndarray:
        """N times a source at azimuth 0 on each of some rings, shape (cells, rings)."""
        data, found = self.data, []
        for some in np.array_split(rings, -(-len(rings) // _PROBES_AT_ONCE)):
            probes = (data.polar.ring[:, None] == some).astype(np.float32)
            stacks = (self.noise @ shrunk(data.polar, data.shrinking, probes, self.spectrum)).real
            found.append(
                sum(data.restored(i, stacks[i]) * s for i, s in enumerate(self.spectrum.tolist()))
            )
        return np.hstack(found)

    @property
    def _probed_rings(self) -> np.ndarray:
        polar, count = self.data.polar, len(self.data.polar.radii)
        step = max(1, int(_PROBE_SPACING * polar.fwhm / polar.step))
        return np.unique(np.r_[0:count:step, count - 1])

    def unmixed(self) -> Iterator[np.ndarray]:
        """For each channel, what stands for `by_bin` if a point's flux is free in every channel.

        A point of fluxes f gives the matched filters F f, where F (channels, channels) is the
        information at its radius. So they are multiplied by the inverse of F.
        """
        assert self.scores is not None
        data, polar, rings, blocks = self.data, self.data.polar, self._probed_rings, []
        for some in np.array_split(rings, -(-len(rings) // _UNMIXED_AT_ONCE)):
            probes = (polar.ring[:, None] == some).astype(np.float32)
            stacks = shrunk(polar, data.shrinking, probes, np.ones(len(self.spectrum)))
            blocks += list(np.einsum("icid->icd", self.noise.fisher_by_channel(stacks)))
        # Over that on `spectrum`, which `point_response` has, it changes slowly with radius.
        relative = [block / (self.spectrum @ block @ self.spectrum + 1e-30) for block in blocks]
        by_ring = interpolate.make_interp_spline(rings, relative, 1)(np.arange(len(polar.radii)))
        inverse = np.linalg.pinv(by_ring, _SINGULAR, hermitian=True).astype(np.float32)
        on_sky = np.array([data.restored(i, channel) for i, channel in enumerate(self.scores)])
        for row in inverse.swapaxes(0, 1):
            yield np.einsum("kc,ckb->kb", row[polar.ring], on_sky)

    @cached_property
    def point_response(self) -> tuple[np.ndarray, np.ndarray]:
        """By ring: N's diagonal, and the share of a source that an aperture finds in the frame."""
        polar, count = self.data.polar, len(self.data.polar.radii)
        rings = self._probed_rings
        responses = self._responses(rings)
        own = (polar.ring[:, None] == rings).astype(np.float32)
        profile, reach = round_trip_profile(self.data.observation.fwhm)
        areas = (polar.area * polar.fwhm**2 * polar.n_azimuths)[polar.ring]
        kernels = areas * (polar.convolution(profile, reach) @ own)
        peaks, sums = (np.abs(np.diag(polar.inner(each, responses))) for each in (own, kernels))
        peaks = np.maximum(peaks, 1e-12 * peaks.max() + 1e-30)
        curves = interpolate.pchip_interpolate(
            rings, np.c_[np.log(peaks), sums / peaks], range(count)
        )
        return np.exp(curves[:, :1]).astype(np.float32), curves[:, 1].clip(0.3, 1)

    def on_nodes(self, stack: np.ndarray, matrix: Any = None) -> Likelihood:
        """For a sky of `spectrum`, from any matched filter."""
        vector = np.tensordot(self.spectrum.astype(np.float32), self.on_sky(stack), 1)
        return Likelihood.measured(
            self.data.polar, matrix, vector, self.point_response[0], self.coverage
        )

    @cached_property
    def for_points(self) -> Likelihood:
        """For a sky of `spectrum`, without N, which costs far more than the rest."""
        return self.on_nodes(self.stack)

    def for_sky(self, stack: np.ndarray | None = None) -> Likelihood:
        """The same with N, for this or another matched filter."""
        polar = self.data.polar
        responses = self._responses(np.arange(len(polar.radii)))
        reach = polar.radii[-1] * (1 - 1 / self.data.zooms.max()) + 8 * polar.fwhm
        most = min(int(np.ceil(reach / polar.step)), len(polar.radii)) - 1
        rings = (polar.ring[:, None] + np.arange(-most, most + 1)).clip(0, len(polar.radii) - 1)
        half = polar.banded(np.take_along_axis(responses, rings, 1) / np.complex64(2), -most)
        return self.on_nodes(self.stack if stack is None else stack, half + half.T)

    def quadratic(self, centre: np.ndarray) -> Quadratic:
        """Over flat stacks, about the model's own."""
        polar, scatter = self.data.polar, self.for_points.scatter[:, 0]
        by_ring = [np.interp(polar.radii * zoom, polar.radii, scatter) for zoom in self.data.zooms]
        weights = 1 / np.array(by_ring)[:, polar.ring].ravel()
        orders = np.tile(polar.order, len(by_ring))
        return _Quadratic(
            polar, orders, _Weighted(self.noise, weights), centre, weights**2 * self.stack.ravel()
        )


@dataclass(frozen=True, eq=False)
class _Weighted:
    noise: SpectralNoise
    weights: np.ndarray

    def __matmul__(self, stacks: np.ndarray) -> np.ndarray:
        if stacks.ndim == 2 and stacks.shape[1] > _PROBES_AT_ONCE:
            parts = np.array_split(stacks, -(-stacks.shape[1] // _PROBES_AT_ONCE), axis=1)
            return np.hstack([self @ part for part in parts])
        weights = self.weights.reshape(-1, *[1] * (stacks.ndim - 1))
        return np.asarray(weights * (self.noise @ (weights * stacks)))


@dataclass(frozen=True, eq=False)
class Factored:
    """Columns of flat stacks, as sums of a few stacks with another factor in each channel.

    As an array they would not fit in memory for a spectrograph's many channels.
    """

    stacks: np.ndarray  # (channels, cells, n)
    factors: np.ndarray  # (n, channels, columns)

    def __matmul__(self, amounts: np.ndarray) -> np.ndarray:
        mixed = (self.factors @ amounts.reshape(len(amounts), -1)).swapaxes(0, 1)
        return np.asarray(self.stacks @ mixed.astype(np.complex64)).reshape(-1, *amounts.shape[1:])


class _Quadratic(Quadratic):
    """One that takes `Factored` columns too."""

    def inner(self, first: Any, second: np.ndarray) -> np.ndarray:
        if not isinstance(first, Factored):
            return super().inner(first, second)
        pairs = zip(first.stacks, second.reshape(len(first.stacks), -1), strict=True)
        by_channel = np.transpose([self.polar.inner(*pair) for pair in pairs])
        return np.tensordot(by_channel, first.factors, 2)

    def fisher(self, templates: Any) -> np.ndarray:
        if not isinstance(templates, Factored):
            return super().fisher(templates)
        weights = self.matrix.weights.reshape(len(templates.stacks), -1, 1).astype(np.float32)
        information = self.matrix.noise.fisher_by_channel(weights * templates.stacks)
        factors = templates.factors.reshape(-1, templates.factors.shape[2])
        return np.asarray(factors.T @ information.reshape(len(factors), -1) @ factors)
