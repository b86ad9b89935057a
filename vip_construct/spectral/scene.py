"""The scene of several channels, whose noise model is that of `noise`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ..core.resources import serial_blas
from ..inputs.job import CONTEXT, Job
from ..inputs.observation import Observation, prepare
from ..methods.protocol import Advance, ignore
from ..sky.binned import Optics
from ..sky.channels import Channels
from ..sky.colours import searched_colours
from ..sky.polar import Polar, polar_for
from ..sky.scene import Scene, Sources
from .data import SpectralData
from .likelihood import SpectralLikelihood

_SMALL = 0.2  # of the detected light: a change by less is subtracted from the matched filter alone


@dataclass(frozen=True, eq=False)
class Spectral(Scene):
    """See `Scene`."""

    threshold: ClassVar[float] = 6.0  # in any of the colours; anything fainter is left to the maps
    cross_validated: ClassVar[bool] = True

    data: SpectralData
    known: tuple[Sources, SpectralLikelihood] | None = None  # a likelihood that fits start from

    @property
    def tolerance(self) -> float:
        # Beside a gap the information is only approximate, so a fit must be repeated.
        return self.threshold / 2 if self.channels.coverage is None else 1.0

    def remembering(self, likelihood: SpectralLikelihood) -> Spectral:
        """With the likelihood of what its background leaves, less the bulky part of that."""
        return replace(self, known=(self.sources, replace(likelihood, scores=np.empty(0))))

    def on(self, part: Polar) -> Spectral:
        data, optics = self.data.on(part), replace(self.optics, polar=part)
        return Spectral(self.observation, optics, data.channels, None, None, data)

    def learn(self, sources: Sources, refit_star: bool = False) -> tuple[SpectralLikelihood, Self]:
        if self.known and (self.channels.coverage is None or sources is self.known[0]):
            # A small change misleads neither the noise model nor the equations' round PSF.
            before, known = self.known
            if not (change := self.cells_of(sources) - (whole := self.cells_of(before))).any():
                return known, self
            about = known.quadratic()
            after = about.after(change)
            squared = about.inner(change, about.slope - after.slope)
            if squared < self.threshold**2 or squared < _SMALL**2 * about.fisher(whole):
                return replace(known, vector=known.left_by(after).astype(np.complex64)), self
        return SpectralLikelihood.learn(self.data, self.data.less(sources)), self


def observations(job: Job, advance: Advance = ignore) -> Iterator[Observation]:
    """Each channel with the same frames in the same order. A frame that it lacks has no weight."""
    levels = np.array([channel.census.levels for channel in job.channels])
    levels = np.sum(levels / levels.max(axis=1, keepdims=True), axis=0)
    for channel in job.channels:
        yield prepare(job, channel, levels)
        advance(0.3)


@serial_blas()
def spectral_scene(job: Job, advance: Advance = ignore) -> Spectral:
    """The first stage. Without `scale_list` the channels are not shrunk."""
    fwhms = [channel.fwhm for channel in job.channels]
    zooms, averaging = np.array([channel.zoom for channel in job.channels]), np.zeros(len(fwhms))
    averaging[job.collapsed] = 1
    averaging /= averaging.sum()
    colours = {"given": job.expected_spectrum}
    if job.spectrum is None:
        colours = searched_colours(zooms, job.expected_spectrum, job.collapsed)
    inner = max(0.0, job.radius_int - CONTEXT * min(fwhms)) / zooms.max()
    polar = polar_for(2 * job.half + 1, float(min(fwhms)), inner)
    channels = Channels(polar, zooms, averaging, colours, None)
    data = SpectralData.of(observations(job, advance), channels, job.scales is not None)
    optics = Optics(polar, data.observation.psf.image)
    return Spectral(replace(data.observation, signal=None), optics, data.channels, None, None, data)
