"""The channels of a sequence on one polar grid, each shrunk until its speckles match the rest's.

The grid is the sky's, and has the pixels of the bluest channel. Shrinking moves a planet inwards,
by another amount in each channel, and that is what tells it from a speckle.
"""

from __future__ import annotations

from collections.abc import Iterable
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
from ..sky.points import Points
from ..sky.polar import Polar


def _cells(channel: BinnedFrames, frames: np.ndarray) -> np.ndarray:
    """Frames (n, side, side) of a channel as (cells, n)."""
    polar, zoom, nproc = channel.polar, channel.optics.zoom, channel.observation.threads
    return np.asarray(polar.spectra_of(frames, None, zoom, nproc)[polar.cells])


def shrunk(
    polar: Polar, shrinking: np.ndarray, cells: np.ndarray, spectrum: np.ndarray
) -> np.ndarray:
    """A sky's cells (cells, ...) in each channel, shape (channels, cells, ...)."""
    pairs = zip(spectrum.tolist(), shrinking, strict=True)
    return np.array([flux * polar.radially(matrix, cells) for flux, matrix in pairs])


def _fill_gaps(polar: Polar, spectra: np.ndarray, channels: list[BinnedFrames]) -> None:
    """Give what a channel did not measure the values of the nearest channels that did, in place.

    Its own neighbouring pixels would leave a hole as deep as a speckle, which no other channel has.
    """

    def rings(index: int) -> tuple[np.ndarray, np.ndarray]:
        frames, zoom = channels[index], channels[index].optics.zoom
        values = polar.from_cells(spectra[index].T) * np.float32(polar.n_azimuths)
        inside = (polar.radii * zoom <= polar.side // 2)[:, None]
        known = 1.0 if frames.valid is None else polar.sample(frames.valid.astype("f"), zoom)
        return values, np.broadcast_to(inside & (np.asarray(known) > 0.9), values.shape)

    order = np.argsort([frames.optics.zoom for frames in channels])
    for place, index in enumerate(order):
        if channels[index].valid is None:
            continue
        values, known = rings(index)
        sums, counts = np.zeros((2, *values.shape), np.float32)
        for step in (1, 2, 4, 8):
            wanted = ~known & (counts == 0)
            for other in (order[at] for at in (place - step, place + step) if 0 <= at < len(order)):
                theirs, have = rings(other)
                both = known & have
                gain = np.sum(values * theirs * both) / (np.sum(theirs**2 * both) + 1e-30)
                gap = np.sum((values - gain * theirs) * both, -1) / both.sum(-1).clip(1)
                sums += (wanted & have) * (gain * theirs + gap[..., None].astype(np.float32))
                counts += wanted & have
        filled = np.where(counts > 0, sums / counts.clip(1), values)
        spectra[index] = fft.rfft(filled, norm="forward")[:, polar.ring, polar.order].T


@dataclass(frozen=True, eq=False)
class SpectralData:
    """A *stack* is the cells of each channel's shrunk sky, one channel after another."""

    observation: Observation  # of a mean channel, without its frames
    channels: list[BinnedFrames]  # without their pixels
    spectra: np.ndarray  # (channels, cells, bins), in the observation's unit
    references: np.ndarray  # (0 or channels, cells, 1): the mean frames of reference stars
    aligned: bool  # whether the speckles scale as the channels were shrunk

    @classmethod
    def of(
        cls,
        observations: Iterable[Observation],
        polar: Polar,
        zooms: np.ndarray | None,
        spectrum: np.ndarray,
    ) -> SpectralData:
        """From channels with the same frames, which need be in memory only one at a time."""
        channels, references, signal, spectra = [], [], 0.0, np.empty(0)
        for index, observation in enumerate(observations):
            frames = observation.frames
            if observation.signal is not None:
                frames = frames - observation.signal
                signal += observation.signal * (observation.unit / len(spectrum))
            optics = Optics(polar, observation.psf.image, 1.0 if zooms is None else zooms[index])
            binned = BinnedFrames.of(replace(observation, frames=frames), optics)
            if not index:
                spectra = np.empty((len(spectrum), len(polar.ring), len(binned.bins)), np.complex64)
            spectra[index] = _cells(binned, binned.changes + binned.mean) * observation.unit
            if len(observation.references):
                references.append(_cells(binned, mean_frame(observation.references)[None]))
            channels.append(
                replace(binned, changes=np.broadcast_to(np.float32(0), binned.changes.shape))
            )
        mean = _mean_observation([frames.observation for frames in channels], spectrum)
        spectra /= mean.unit
        if zooms is not None:
            _fill_gaps(polar, spectra, channels)
        known = np.asarray(signal / mean.unit, np.float32) if np.ndim(signal) else None
        stars = np.reshape(references, (-1, len(polar.ring), 1)).astype(np.complex64)
        return cls(replace(mean, signal=known), channels, spectra, stars, zooms is not None)

    @property
    def polar(self) -> Polar:
        """The grid."""
        return self.channels[0].polar

    @property
    def zooms(self) -> np.ndarray:
        """By which each channel was shrunk."""
        return np.array([frames.optics.zoom for frames in self.channels])

    def point_stacks(self, places: np.ndarray, derivative: int = 0) -> np.ndarray:
        """`Polar.point_cells` in each channel, shape (channels, cells, places)."""
        polar = self.polar
        return np.array(
            [polar.point_cells(places / z, derivative) / z**derivative for z in self.zooms],
            np.complex64,
        )

    @cached_property
    def shrinking(self) -> np.ndarray:
        """Each channel's matrix (shrunk rings, rings)."""
        radii = self.polar.radii
        shares = self.polar.radial_spline((radii / self.zooms[:, None]).clip(radii[0]))
        return np.asarray(shares.swapaxes(1, 2), np.float32)

    def restored(self, index: int, cells: np.ndarray) -> np.ndarray:
        """The transpose of `shrunk`, for one channel."""
        return self.polar.radially(self.shrinking[index].T, cells)

    def less(self, points: Points, sky: np.ndarray | None, spectrum: np.ndarray) -> np.ndarray:
        """`spectra` without points, whose fluxes are (n, channels), and a sky of this spectrum."""
        if not len(points.places) and not np.any(sky):
            return self.spectra
        left = self.spectra.copy()
        for index, frames in enumerate(self.channels):
            if len(points.places):
                own = Points(points.places, points.fluxes[:, index])
                left[index] -= _cells(frames, frames.frames_of(own))
            if sky is not None and sky.any():
                cells = self.polar.radially(self.shrinking[index], self.polar.to_cells(sky))
                image = np.float32(spectrum[index]) * (frames.optics.blur @ cells)
                left[index] -= image[:, None] * self.channels[0].phases[self.polar.order]
        return left


def _mean_observation(channels: list[Observation], spectrum: np.ndarray) -> Observation:
    """One that stands for all: a planet of this `spectrum` has its PSF in their mean."""
    half = max(len(channel.psf.image) for channel in channels) // 2
    stamp = np.tensordot(spectrum, [central(channel.psf.image, half) for channel in channels], 1)
    fwhm = float(np.mean([channel.fwhm for channel in channels]))
    first, valid = channels[0], None
    if any(channel.valid is not None for channel in channels):
        count = sum(
            1 if channel.valid is None else channel.valid.astype(np.uint16) for channel in channels
        )
        valid = np.asarray(count > len(channels) / 2)
    return replace(
        first,
        valid=valid,
        coverage=np.mean([channel.coverage for channel in channels], axis=0),
        transparency=np.mean([channel.transparency for channel in channels], axis=0),
        unit=float(np.median([channel.unit for channel in channels])),
        psf=PSF(stamp / aperture_flux(stamp, fwhm), fwhm, first.psf.origin),
    )
