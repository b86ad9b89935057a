"""The likelihood of a sky in all the channels, and the flux that it gives at each place.

A point of fluxes f (channels,) gives the matched filters F f, where F (channels, channels) is the
information at its radius. From the filters b that the data give there,

    flux = s' b / (s' F s)           if its spectrum is s, and
    a = inv(S' F S) S' b             if it is a mixture a of the columns of S.

F changes slowly with radius, so it is computed on some rings and interpolated.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate

from ..core.aperture import round_trip_profile
from ..sky.banded import Banded, windows
from ..sky.channels import LEAST_TRACK
from ..sky.likelihood import ChannelLikelihood
from ..sky.points import Points
from .data import SpectralData
from .noise import learn_noise

_LOUD = 5.0  # sigma at which a node is clipped, since it may be a source
_BRIGHTEST = 2.5  # starlight over its ring's: more may be a wide companion's own light
_EVEN = 0.05  # starlight that varies less round a ring says nothing of the noise
_PROBE_SPACING = 0.6  # FWHM between the rings at which a planet's response is computed


def _starlight(data: SpectralData, left: np.ndarray) -> np.ndarray:
    """The speckles' brightness over their ring's, along each node's track on the shrunk grid.

    It is the median over the channels, in which a planet has little say.
    """
    polar, turns = data.channels.polar, data.phases.mean(axis=1).conj()
    light = np.abs(polar.from_cells(left.mean(axis=2)))
    light = np.median(light / (light.mean(axis=2, keepdims=True) + 1e-30), axis=0)
    return polar.from_cells(polar.to_cells(light) * turns[polar.order]).clip(0, _BRIGHTEST)


@dataclass(frozen=True, eq=False)
class SpectralLikelihood(ChannelLikelihood):
    """Its `matrix` is a `SpectralNoise`."""

    data: SpectralData
    starlight: np.ndarray  # see `_starlight`
    scores: np.ndarray  # b before derotation, shape (channels, cells, bins)

    @classmethod
    def learn(
        cls, data: SpectralData, left: np.ndarray, independent: bool = False
    ) -> SpectralLikelihood:
        """From the spectra that a model has `left`. See `learn_noise`."""
        noise, scores = learn_noise(data, left, independent)
        turns = data.phases[data.channels.polar.order].conj()
        vector = np.array([np.einsum("kb,kb->k", channel, turns) for channel in scores])
        return cls(data.channels, noise, vector, 1.0, data, _starlight(data, left), scores)

    def _filters(self, vector: np.ndarray) -> np.ndarray:
        """The matched filter for each colour, shape (colours, rings, azimuths)."""
        channels = self.channels
        on_nodes = channels.polar.from_cells(channels.on_sky(vector.astype(np.complex64)))
        return np.tensordot(channels.spectra.astype(np.float32), on_nodes, 1)

    @cached_property
    def _own_filters(self) -> np.ndarray:
        return self._filters(self.vector)

    @cached_property
    def _scatters(self) -> np.ndarray:
        """That of `_filters`; infinite where nothing was measured.

        What the channels do not share is pinned to the speckles, so its variance grows with their
        brightness. The filter itself says how much.
        """
        channels, polar, spectra = self.channels, self.channels.polar, self.channels.spectra
        shares = spectra**2 / np.sum(spectra**2, axis=1, keepdims=True)
        rings = np.tensordot(shares.astype(np.float32), channels.shrinking, 1).swapaxes(1, 2)
        scatters = rings @ self.starlight
        for spectrum, values, out in zip(spectra, self._own_filters, scatters, strict=True):
            coverage = channels.covered(spectrum)
            free, root = coverage > LEAST_TRACK, np.sqrt(coverage.clip(LEAST_TRACK))
            if free.sum() > 1:
                values = np.where(free, values / root, np.nan)
                squares = (values / (polar.scatter(values) + 1e-30))[free].clip(-_LOUD, _LOUD) ** 2
                slope = np.cov(out[free], squares)[0, 1] / (out[free].var() + _EVEN**2)
                out[:] = np.sqrt(1 + np.clip(slope / (squares.mean() + 1e-30), 0, 0.8) * (out - 1))
                out *= root * polar.scatter(values / out) + 1e-30
            out[~free] = np.inf
        return np.asarray(scatters)

    def searched(self, vector: np.ndarray) -> np.ndarray:
        filters = self._own_filters if vector is self.vector else self._filters(vector)
        return np.asarray(filters / self._scatters)

    def heights(self, points: Points) -> np.ndarray:
        """What `searched` would find at each of these points, shape (points, colours)."""
        channels, polar, found = self.channels, self.channels.polar, []
        for place, fluxes in zip(points.places[:, None], points.fluxes, strict=True):
            unit = channels.profiles(place), polar.point_phases(place)
            seen, node = channels.seen(place)[0], np.abs(polar.points - place).argmin()
            filters = seen * (self.matrix.information(*unit)[0, :, 0] @ (seen * fluxes))
            scatters = self._scatters.reshape(len(channels.colours), -1)[:, node]
            found.append(channels.spectra @ filters / scatters)
        return np.reshape(found, (-1, len(channels.colours)))

    @property
    def _probed_rings(self) -> np.ndarray:
        polar, count = self.channels.polar, len(self.channels.polar.radii)
        step = max(1, int(_PROBE_SPACING * polar.fwhm / polar.step))
        return np.unique(np.r_[0:count:step, count - 1])

    def unmixed(self, spectra: np.ndarray) -> Iterator[np.ndarray]:
        """For each column of S, the filter (cells, bins) that is its amount times `curvature`."""
        channels, polar, rings = self.channels, self.channels.polar, self._probed_rings
        if spectra.shape[1] == 1:
            mixtures = np.broadcast_to(spectra, (len(polar.radii), *spectra.shape))
        else:
            phases, expected = np.ones((polar.n_orders, 1)), channels.spectrum
            profiles = (channels.shrinking[..., [ring]] for ring in rings)
            blocks = [self.matrix.information(each, phases)[0, :, 0] for each in profiles]
            # Over that on the expected spectrum, the information changes slowly with radius.
            relative = [block / (expected @ block @ expected + 1e-30) for block in blocks]
            by_ring = interpolate.make_interp_spline(rings, relative, 1)(range(len(polar.radii)))
            # Single precision resolves no smaller eigenvalue.
            mixtures = spectra @ np.linalg.pinv(spectra.T @ by_ring @ spectra, 1e-6, hermitian=True)
        on_sky = channels.on_sky(self.scores)
        for mixture in mixtures.transpose(2, 1, 0).astype(np.float32):
            yield np.einsum("ck,ckb->kb", mixture[:, polar.ring], on_sky)

    @property
    def _probes(self) -> np.ndarray:
        """The profiles of a source of the expected spectrum on each ring."""
        return np.asarray(self.channels.shrinking * self.channels.spectrum[:, None, None])

    @cached_property
    def curvature(self) -> np.ndarray:
        rings, count = self._probed_rings, len(self.channels.polar.radii)
        peaks = self.matrix.curvature(self._probes[..., rings])
        peaks = np.log(np.maximum(peaks, 1e-12 * peaks.max() + 1e-30))
        return np.exp(interpolate.pchip_interpolate(rings, peaks, range(count)), dtype="f")[:, None]

    @cached_property
    def banded(self) -> Banded:
        polar, matrices = self.channels.polar, self.matrix.by_order(self._probes)
        most = int(np.abs(np.subtract(*np.nonzero(matrices[1]))).max(initial=0))
        rings = (polar.ring[:, None] + np.arange(-most, most + 1)).clip(0, len(polar.radii) - 1)
        rows = matrices[polar.order[:, None], polar.ring[:, None], rings]
        return polar.banded(rows.astype(np.complex64), -most)

    @cached_property
    def aperture_share(self) -> np.ndarray:
        """By ring, the share of a point source that an aperture finds in the frame."""
        polar, matrix = self.channels.polar, self.banded
        kernel = polar.convolution(*round_trip_profile(self.data.observation.fwhm))
        areas = (polar.area * polar.fwhm**2 * polar.n_azimuths)[polar.ring, 0]
        first, count = kernel.T.first, kernel.rows.shape[1]
        rows = np.pad(matrix.rows.real, ((0, 0), (count, count)))
        near = rows[:, count + first - matrix.first :][:, :count]
        sums = np.sum(near * kernel.T.rows * windows(areas, first, count), axis=1)
        sums, peaks = (np.bincount(polar.ring, each) for each in (sums, matrix.diagonal()))
        return np.asarray(sums / (peaks + 1e-30)).clip(0.3, 1)
