"""The scene of one band, whose noise model is that of `whitening`.

What changes in time, and what reference stars leave of the mean frame, are separate measurements
with their own speckles. So their normal equations add. With the blur B of the PSF,

    N = B' (N_changes + N_mean) B,    b = B' (b_changes + b_mean).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ..core.variance import mean_square, noise_map
from .binned import BinnedFrames
from .channels import Channels
from .image import rdi_image
from .likelihood import ChannelLikelihood
from .points import Points
from .polar import Polar
from .scene import Scene, Sources
from .star import Star
from .whitening import adi_equations, rdi_equations


@dataclass(frozen=True, eq=False)
class SingleBand(Scene):
    """See `Scene`."""

    threshold: ClassVar[float] = 4.0  # the methods are still linear in anything fainter
    cross_validated: ClassVar[bool] = False

    data: BinnedFrames

    @classmethod
    def of(cls, data: BinnedFrames, star: Star | None) -> SingleBand:
        """With no sources sought."""
        channels = Channels.single(data.polar, None if data.valid is None else data.coverage[None])
        return cls(data.observation, data.optics, channels, star, None, data)

    def on(self, part: Polar) -> SingleBand:
        return SingleBand.of(self.data.on(part), None)

    def first_look(self) -> Self:
        return replace(self, data=self.data.halved())

    def _frames(self, sources: Sources) -> np.ndarray:
        return self.data.frames_of(sources.points, sources.resolved)

    def learn(self, sources: Sources, refit_star: bool = False) -> tuple[ChannelLikelihood, Self]:
        data, polar, observation, star = self.data, self.polar, self.observation, self.star
        frames = self._frames(sources) if sources else None
        diffuse = data.sky_spectra(sources.diffuse) if sources.diffuse.any() else None
        if star is not None and refit_star and frames is not None:
            light = frames.mean(axis=0)
            if diffuse is not None:
                cells = diffuse.mean(axis=-1)[polar.cells] * polar.n_azimuths
                light += polar.to_square(polar.from_cells(cells))
            star = star.refitted(light)
        spectra = polar.spectra_of(data.changes, frames, nproc=observation.threads)
        del frames
        if star is not None:
            misfit = (data.mean - star.image)[None]
            spectra += polar.spectra_of(misfit * observation.coverage)
        if diffuse is not None:
            spectra -= diffuse

        terms = []
        azimuthal: np.ndarray | float = 1.0
        if observation.turns:
            terms.append(adi_equations(polar, spectra, data.phases, observation.threads))
        if star is not None:
            mean, phase = (a.mean(axis=-1, keepdims=True) for a in (spectra, data.phases))
            samples = [each[-len(polar.radii) :] for each in star.noise_spectra]
            terms.append(rdi_equations(polar, mean, phase, samples, data.gaps))
            variance = mean_square(data.changes if observation.turns else misfit)
            noise = noise_map(variance, observation.coverage > 0.5, polar.fwhm, star.lobes)
            azimuthal = data.on_tracks(noise.azimuthal)
        total = sum(terms[1:], terms[0]).of_sky(self.optics.blur, polar.n_azimuths)
        likelihood = ChannelLikelihood(self.channels, total.matrix, total.vector[None], azimuthal)
        return likelihood, replace(self, star=star)

    def residual(self, model: Points) -> np.ndarray:
        if self.star is None:
            return super().residual(model)
        frames = self._frames(self.beside(model))
        return rdi_image(self.data, self.star.for_imaging(frames.mean(axis=0)), frames)

    def image(self, sky: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data, usable, fwhm = self.data, self.observation.coverage > 0.5, self.polar.fwhm
        if self.star is None:
            noise = noise_map(mean_square(data.changes), usable, fwhm)
            return super().image(sky)[0], noise.azimuthal
        star = self.star.for_imaging(self._frames(self.sources).mean(axis=0))
        noise = noise_map((data.mean - star.image) ** 2, usable, fwhm, star.lobes)
        return rdi_image(data, star, 0.0), noise.azimuthal
