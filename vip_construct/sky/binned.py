"""A sequence binned in time, small enough to be compared with many models of the sky.

Bin k is the weighted mean of some frames t, so order m of the sky shows in it with the phase

    phases[m, k] = sum over t of shares[t] exp(i m angles[t]).

The bins (bins, side, side) are held as their mean and their changes about it. A model is multiplied
by `valid` before it is compared with them, so a missing pixel counts for neither.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from ..core.derotation import along_tracks, quick_average
from ..core.geometry import central, radii
from ..core.variance import mean_frame
from ..inputs.job import MOST_BINS
from ..inputs.observation import Observation
from .banded import Banded
from .points import Points, add_points, round_profile, spline_kernel
from .polar import Polar, polar_for

# The equations know the PSF out to between these radii in FWHM, and its wings enter as each round
# subtracts the whole of it. That settles only if little of its fine detail lies in those wings.
_PSF_REACH, _WINGS = (2.5, 4.0), 0.02
_SHOWN = 5.0  # FWHM of it in an image
_PSF_EDGE = 0.7  # FWHM over which it is tapered
_CONTRACTION = 0.9  # each round leaves at most this share of the last one's error; see `Optics.psf`


@dataclass(frozen=True, eq=False)
class Optics:
    """How the telescope images a sky: an array (rings, azimuths) of fluxes on the nodes."""

    polar: Polar
    stamp: np.ndarray  # the PSF
    zoom: float = 1.0  # by which the frames are shrunk onto the grid

    @classmethod
    def of(cls, observation: Observation) -> Optics:
        """On the rings that an observation needs."""
        polar = polar_for(observation.shape[0], observation.fwhm, observation.inner_radius)
        return cls(polar, observation.psf.image)

    def convolution(self, stamp: np.ndarray, reach: float) -> Banded:
        """`Polar.convolution` with the round part of `stamp`, out to `reach` FWHM."""
        fwhm = self.polar.fwhm * self.zoom
        profile = round_profile(stamp, reach * fwhm, _PSF_EDGE * fwhm)
        return self.polar.convolution(lambda gap: profile(gap * self.zoom), reach * self.polar.fwhm)

    @cached_property
    def reach(self) -> float:
        """That of the PSF in the equations, in FWHM. It grows for the bright rings of a pupil."""
        distances = radii(self.stamp.shape).ravel() / (self.polar.fwhm * self.zoom)
        order, detail = np.argsort(distances), np.sum(np.square(np.gradient(self.stamp)), axis=0)
        within = np.cumsum(detail.ravel()[order])
        core = np.interp((1 - _WINGS) * within[-1], within, distances[order])
        return float(np.clip(core + _PSF_EDGE, *_PSF_REACH))

    @cached_property
    def blur(self) -> Banded:
        """From the cells of a sky to those of its image, as the rings sample it."""
        return self.convolution(self.polar.smoothed(self.stamp, self.zoom), self.reach)

    @cached_property
    def whole_blur(self) -> Banded:
        """The same for the pixels, with the PSF's round wings too."""
        return self.convolution(
            self.stamp, min(_SHOWN, len(self.stamp) / 2 / self.polar.fwhm + 0.5)
        )

    def with_psfs(self, points: Points, sky: np.ndarray | None) -> list[tuple[Points, np.ndarray]]:
        """Any points with the PSF as it is, and the nodes of any sparse sky with `psf`."""
        pairs = [(points, self.stamp)] if len(points.places) else []
        return (
            [*pairs, (self.polar.as_points(sky), self.psf)]
            if sky is not None and sky.any()
            else pairs
        )

    def image_of(self, sky: np.ndarray) -> np.ndarray:
        """A diffuse sky through the PSF's round core, on the working square."""
        return self.polar.to_square(self.polar.convolve(self.blur, sky), 1)

    @cached_property
    def psf(self) -> np.ndarray:
        """The PSF, but no further from its round core than the core's own power at any frequency.

        The equations know only that core. Where the rest outweighed it, as at the edge of a stamp
        or past the telescope's cut-off, each round would overcorrect the last's many nodes.
        """
        psf, fwhm = self.stamp, self.polar.fwhm
        psf = central(psf, max(len(psf) // 2, int(self.reach * fwhm)) + int(np.ceil(fwhm)))
        steps = np.linspace(0, self.reach * fwhm, 200)
        profile = round_profile(psf, self.reach * fwhm, _PSF_EDGE * fwhm)(steps)
        core = np.interp(radii(psf.shape), steps, profile)
        known, rest = fft.rfft2(core), fft.rfft2(psf - core)
        rest *= np.minimum(1, _CONTRACTION * np.abs(known) / (np.abs(rest) + 1e-30))
        return np.asarray(fft.irfft2(known + rest, psf.shape))


def _binned(values: np.ndarray, bins: list[np.ndarray], shares: list[np.ndarray]) -> np.ndarray:
    """The weighted sums of runs of consecutive `values`."""
    binned = np.empty((len(bins), *values.shape[1:]), np.result_type(values, np.float32))
    for index, members in enumerate(bins):
        weights = shares[index].astype(binned.dtype)
        run = values[members[0] : members[-1] + 1].reshape(len(members), -1)
        np.dot(weights, run.astype(binned.dtype, copy=False), binned[index, ...].reshape(-1))
    return binned


@dataclass(frozen=True, eq=False)
class BinnedFrames:
    """Frames averaged in bins of time, as their mean and their changes about it."""

    observation: Observation  # without its frames
    optics: Optics
    bins: list[np.ndarray]  # the frames in each
    shares: list[np.ndarray]  # their weights, which sum to 1 in each bin
    mean: np.ndarray
    changes: np.ndarray
    valid: np.ndarray | None  # the share of each bin in which a pixel was measured

    @classmethod
    def of(cls, observation: Observation, optics: Optics | None = None) -> BinnedFrames:
        """At most `MOST_BINS` bins of an observation's frames."""
        frames, weights = observation.frames, observation.weights
        bins = np.array_split(np.arange(len(frames)), min(len(frames), MOST_BINS))
        shares = [(weights[i] / weights[i].sum()).astype(np.float32) for i in bins]
        changes, valid = _binned(frames, bins, shares), None
        mean = mean_frame(changes)
        changes -= mean
        if observation.valid is not None:
            valid = _binned(observation.valid, bins, shares).astype(np.float16)
            changes *= valid  # what was filled in may hold a source's light
            if (valid == valid[0]).all():
                valid = np.broadcast_to(valid[0].copy(), valid.shape)
        optics = optics or Optics.of(observation)
        return cls(observation.without_frames(), optics, bins, shares, mean, changes, valid)

    def on(self, polar: Polar) -> BinnedFrames:
        """The same for another grid."""
        return replace(self, optics=replace(self.optics, polar=polar))

    def halved(self) -> BinnedFrames:
        """The same in half as many bins if there are many, for a first look at half the cost."""
        if len(self.bins) <= MOST_BINS // 2:
            return self
        pairs = [slice(first, first + 2) for first in range(0, len(self.bins), 2)]

        def paired(cube: np.ndarray) -> np.ndarray:
            return np.array([cube[pair].mean(axis=0) for pair in pairs])

        return replace(
            self,
            bins=[np.concatenate(self.bins[pair]) for pair in pairs],
            shares=[np.concatenate(self.shares[pair]) / len(self.bins[pair]) for pair in pairs],
            changes=paired(self.changes),
            valid=None if self.valid is None else paired(self.valid),
        )

    @property
    def polar(self) -> Polar:
        """The grid."""
        return self.optics.polar

    @cached_property
    def phases(self) -> np.ndarray:
        """How each order of the sky shows in each bin, shape (orders, bins)."""
        turns = np.deg2rad(self.observation.angles)[:, None] * np.arange(self.polar.n_orders)
        return _binned(np.exp(1j * turns).astype(np.complex64), self.bins, self.shares).T

    def on_tracks(self, image: np.ndarray) -> np.ndarray:
        """The mean of a detector image along the track of each node."""
        return np.asarray(self.polar.sample(along_tracks(image, self.observation.angles)[None])[0])

    @cached_property
    def coverage(self) -> np.ndarray:
        """The share of the track of each place on the sky that was measured, as an image."""
        return along_tracks(self.observation.coverage, self.observation.angles)

    def valid_on_rings(self) -> np.ndarray:
        """`valid` on the detector's nodes, shape (bins, rings, azimuths); one bin if all agree."""
        assert self.valid is not None
        distinct = self.valid if self.valid.strides[0] else self.valid[:1]
        return self.polar.sample(distinct.astype(np.float32), self.optics.zoom).clip(0, 1)

    @cached_property
    def gaps(self) -> np.ndarray | None:
        """The detector's nodes that the mean frame lacks, or that lie on the slope of a gap."""
        if self.valid is None:
            return None
        return np.asarray(self.polar.sample(self.observation.coverage[None])[0] < 0.9)

    def frames_of(self, points: Points, sky: np.ndarray | None = None) -> np.ndarray:
        """The binned frames of points and a sparse sky, where they were measured."""
        images = np.zeros(self.changes.shape, np.float32)
        for sources, psf in self.optics.with_psfs(points, sky):
            self._paint(images, sources, spline_kernel(psf))
        if self.valid is not None:
            images *= self.valid
        return images

    def _paint(self, images: np.ndarray, sources: Points, kernel: np.ndarray) -> None:
        points, fluxes = sources
        turns = np.exp(-1j * np.deg2rad(self.observation.angles))
        longer = sum(len(members) > len(self.bins[-1]) for members in self.bins)
        for alike in filter(None, (range(longer), range(longer, len(images)))):  # of one length
            some = slice(alike.start, alike.stop)
            places = np.multiply.outer(turns[np.array(self.bins[some])], points)
            amounts = np.multiply.outer(np.array(self.shares[some]), fluxes.ravel())
            shape = len(alike), places[0].size
            add_points(images[some], places.reshape(shape), amounts.reshape(shape), kernel)

    def derotated(self, frames: np.ndarray) -> np.ndarray:
        """The mean on the sky of binned frames, over the share of it that was measured."""
        observation, weights = self.observation, np.full(len(frames), 1 / len(frames))
        angles = _binned(observation.angles, self.bins, self.shares)
        image = quick_average(frames, angles, weights)
        if self.valid is None:
            return image
        return np.asarray(image / quick_average(self.valid, angles, weights, True).clip(0.1))

    def sky_spectra(self, sky: np.ndarray) -> np.ndarray:
        """The spectra (rings, orders, bins) of any sky, quickly, through the PSF's round core."""
        polar = self.polar
        cells = (self.optics.blur @ polar.to_cells(sky))[:, None] * self.phases[polar.order]
        if self.valid is None:
            spectra = np.zeros((*polar.kept.shape, len(self.bins)), np.complex64)
            spectra[polar.cells] = cells
            return spectra
        rings = polar.from_cells(cells.T) * np.float32(polar.n_azimuths)
        return polar.spectra(rings * self.valid_on_rings())
