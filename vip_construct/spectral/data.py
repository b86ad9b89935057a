"""The channels of a sequence on one polar grid, each shrunk until its speckles match the rest's.

The grid has the pixels of the bluest channel. Channel c is sampled at z[c] times each node, so a
speckle stays at one node, and a planet at x + iy moves to (x + iy) / z[c]. That is what tells them
apart. The data are the cells of each bin of time, shape (channels, cells, bins).

A missing pixel has no weight. The transforms of the noise model need a value there, so the gaps in
what a model leaves are filled from the nearest channels, and the whitened residuals are set to
zero there again. No source's light is guessed, since the model is subtracted before the filling.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from ..core.geometry import central
from ..core.psf import aperture_flux
from ..core.variance import mean_frame
from ..inputs.observation import Observation
from ..inputs.point_source import PSF
from ..sky.binned import BinnedFrames, Optics
from ..sky.channels import Channels
from ..sky.points import Points
from ..sky.polar import Polar
from ..sky.scene import Sources


def _cells(band: BinnedFrames, frames: np.ndarray) -> np.ndarray:
    """Frames (n, side, side) of a channel as (cells, n)."""
    polar, zoom, nproc = band.polar, band.optics.zoom, band.observation.threads
    return np.asarray(polar.spectra_of(frames, None, zoom, nproc)[polar.cells])


def _carried(values: np.ndarray, known: np.ndarray, far: float) -> tuple[np.ndarray, np.ndarray]:
    """One ring (channels, bins, azimuths), with each gap regressed on the channel before it.

    Also how many channels back a value was measured, or `far` more if it never was.
    """
    guess, distance = values.copy(), np.where(known, 0, far).astype(np.float32)
    for index in range(1, len(values)):
        if known[index].all():
            continue
        both = np.broadcast_to(known[index] & (distance[index - 1] < far), values[index].shape)
        last, own, gain, level = guess[index - 1][both], values[index][both], 1.0, 0.0
        if len(own) > 2:
            gain = own.std() / (last.std() + 1e-30)
            level = own.mean() - gain * last.mean()
        guess[index] = np.where(known[index], values[index], gain * guess[index - 1] + level)
        distance[index] = ~known[index] * (distance[index - 1] + 1)
    return guess, distance


def _filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """One ring from blue to red, with its gaps interpolated between the channels on either side.

    Where none has a value, the bluest channel's stand-in serves all, so that they agree.
    """
    blue, back = _carried(values, known, 1e3)
    red, ahead = (each[::-1] for each in _carried(values[::-1], known[::-1], 1e7))
    return np.asarray(blue + (red - blue) * (back / (back + ahead + 1e-9)))


@dataclass(frozen=True, eq=False)
class SpectralData:
    """See the module's description."""

    observation: Observation  # of a mean channel, without its frames
    bands: list[BinnedFrames]  # without their changes
    channels: Channels
    spectra: np.ndarray  # (channels, cells, bins), in the observation's unit
    references: np.ndarray  # (0 or channels, cells, 1): the mean frames of reference stars
    aligned: bool  # whether the speckles scale as the channels were shrunk

    @classmethod
    def of(
        cls, observations: Iterable[Observation], channels: Channels, aligned: bool
    ) -> SpectralData:
        """From channels with the same frames, which need be in memory only one at a time."""
        polar, bands, references, signal, spectra = channels.polar, [], [], 0.0, np.empty(0)
        for index, observation in enumerate(observations):
            if observation.signal is not None:
                signal += observation.signal * (observation.unit * channels.averaging[index])
            optics = Optics(polar, observation.psf.image, channels.zooms[index])
            band = BinnedFrames.of(observation, optics)
            if not index:
                spectra = np.empty((len(channels), len(polar.ring), len(band.bins)), np.complex64)
            spectra[index] = _cells(band, band.changes + band.mean) * observation.unit
            if len(observation.references):
                references.append(_cells(band, mean_frame(observation.references)[None]))
            bands.append(replace(band, changes=np.broadcast_to(np.float32(0), band.changes.shape)))
        mean = _mean_observation([band.observation for band in bands], channels)
        spectra /= mean.unit
        if mean.valid is not None:
            channels = replace(channels, coverage=np.array([band.coverage for band in bands]))
        known = np.asarray(signal / mean.unit, np.float32) if np.ndim(signal) else None
        stars = np.reshape(references, (-1, len(polar.ring), 1)).astype(np.complex64)
        return cls(replace(mean, signal=known), bands, channels, spectra, stars, aligned)

    def on(self, part: Polar) -> SpectralData:
        """The same on a grid from `Polar.between`."""
        cells = self.channels.polar.cells_of(part)
        return replace(
            self,
            bands=[band.on(part) for band in self.bands],
            channels=replace(self.channels, polar=part),
            spectra=self.spectra.take(cells, 1),
            references=self.references.take(cells, 1),
        )

    @property
    def phases(self) -> np.ndarray:
        """See `BinnedFrames.phases`."""
        return self.bands[0].phases

    @cached_property
    def _inside(self) -> np.ndarray:
        """Which rings of each channel lie within the frames, shape (channels, rings)."""
        polar = self.channels.polar
        return np.asarray(np.outer(self.channels.zooms, polar.radii) <= polar.side // 2 + 1e-6)

    @cached_property
    def _known(self) -> dict[int, np.ndarray]:
        """For each ring with a gap, its measured nodes: shape (channels, 1 or bins, azimuths)."""
        whole = np.ones((1, *self.channels.polar.shape), bool)
        # A stricter cut would drop light that the coverage counts on, and bias fluxes low.
        each = [whole if b.valid is None else b.valid_on_rings() > 0.5 for b in self.bands]
        gaps = np.any(~np.array([k.all(axis=(0, 2)) for k in each]) & self._inside, axis=0)
        return {
            ring: np.array(np.broadcast_arrays(*(k[:, ring] for k in each)))
            & self._inside[:, ring, None, None]
            for ring in np.flatnonzero(gaps).tolist()
        }

    @cached_property
    def measured(self) -> np.ndarray:
        """The share of each ring that each channel measured, shape (channels, rings)."""
        shares = self._inside.astype(float)
        for ring, known in self._known.items():
            shares[:, ring] = known.mean(axis=(1, 2))
        return np.asarray(shares)

    def _at_gaps(self, spectra: np.ndarray, change: Callable[..., np.ndarray]) -> None:
        """Replace each ring that has a gap by ``change(values, known)``, from blue to red."""
        polar, order = self.channels.polar, np.argsort(self.channels.zooms, kind="stable")
        for ring, known in self._known.items():
            cells = order[:, None], polar.ring_cells[ring]
            values = fft.irfft(spectra[cells].swapaxes(1, 2), polar.n_azimuths)
            orders = fft.rfft(change(values, known[order]))
            spectra[cells] = orders[..., : len(cells[1])].swapaxes(1, 2)

    def blank_gaps(self, whitened: np.ndarray) -> None:
        """Set (channels, cells, bins) to zero where nothing was measured, in place."""
        self._at_gaps(whitened, np.multiply)

    def less(self, sources: Sources) -> np.ndarray:
        """`spectra` without the sources, and with values in their gaps."""
        channels, polar = self.channels, self.channels.polar
        if not sources and not self._known:
            return self.spectra
        left = self.spectra.copy()
        places, fluxes = sources.points.joined(channels.expected(polar.as_points(sources.resolved)))
        for index, band in enumerate(self.bands if len(places) else ()):
            reach = len(band.optics.psf) / 2**0.5  # of a stamp's corners
            lit = np.array([np.abs(places).min() - reach, np.abs(places).max() + reach])
            part = polar.between(*lit / band.optics.zoom)
            frames = band.frames_of(Points(places, fluxes[:, [index]]))
            left[index, polar.cells_of(part)] -= _cells(band.on(part), frames)
        if sources.diffuse.any():
            skies = channels.shrunk(polar.to_cells(sources.diffuse), channels.spectrum)
            for own, band, sky in zip(left, self.bands, skies, strict=True):
                own -= (band.optics.blur @ sky)[:, None] * self.phases[polar.order]
        if self.aligned:
            self._at_gaps(left, _filled)
        return left


def _mean_observation(each: list[Observation], channels: Channels) -> Observation:
    """One that stands for all: a planet of the expected spectrum has its PSF in their mean.

    Its `valid` is the share of that planet's light which was measured.
    """
    half, shares = max(len(one.psf.image) for one in each) // 2, channels.averaging
    shares = np.float32(1) * shares * channels.spectrum
    stamp = np.tensordot(shares, [central(one.psf.image, half) for one in each], 1)
    fwhm = float(channels.averaging @ [one.fwhm for one in each])
    first, valid = each[0], None
    if any(one.valid is not None for one in each):
        valid = np.zeros((len(first.angles), *first.shape), np.float32)
        for one, share in zip(each, shares.tolist(), strict=True):
            valid += np.float32(share) * (True if one.valid is None else one.valid)
    return replace(
        first,
        valid=valid,
        coverage=first.coverage if valid is None else valid.mean(axis=0),
        transparency=np.mean([one.transparency for one in each], axis=0),
        unit=float(np.median([one.unit for one in each])),
        psf=PSF(stamp / aperture_flux(stamp, fwhm), fwhm, first.psf.origin),
    )
