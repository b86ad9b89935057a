"""A sequence as a fit sees it: its data, its star, and the light that the fit leaves alone."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..core.variance import mean_square, noise_map
from ..inputs.observation import Observation
from .binned import BinnedFrames, Optics
from .detection import Detection, detect_sources
from .image import rdi_image, wiener_image
from .likelihood import Likelihood, learn_likelihood
from .optimise import Quadratic
from .points import Points, near
from .polar import Polar, Projection
from .star import Star


@dataclass(frozen=True, eq=False)
class Scene(abc.ABC):
    """Fluxes are in the observation's units."""

    observation: Observation  # without its frames
    optics: Optics
    star: Star | None  # None without references
    background: Detection | None  # None if no sources were sought, or all are to be fitted

    @property
    def polar(self) -> Polar:
        """The grid."""
        return self.optics.polar

    def without(self, places: np.ndarray, reach: float) -> Self:
        """With no background within `reach` px of `places`, but for points of their own."""
        if (found := self.background) is None:
            return self
        others = ~near(found.points.places, places, self.polar.fwhm / 2)
        points = Points(found.points.places[others], found.points.fluxes[others])
        resolved = found.resolved * ~near(self.polar.points, places, reach)
        return replace(self, background=replace(found, points=points, resolved=resolved))

    def plain(self, points: Points) -> Points:
        """With one flux each."""
        return points

    def projection(self, side: int) -> Callable[[np.ndarray], np.ndarray]:
        """From a sky on an odd square to the cells that the `Quadratic` of `relearnt` takes."""
        return Projection(self.polar, side)

    def residual(self, model: Points) -> np.ndarray:
        """The linear image of what a model leaves."""
        return wiener_image(self.left_by(model), self.optics)

    def image(self, sky: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The linear image of everything, and its noise's factor in azimuth on the detector."""
        return wiener_image(self.likelihood(sky)[0], self.optics), 1.0

    @abc.abstractmethod
    def detected(self) -> Detection:
        """The background, which is sought if need be."""

    @abc.abstractmethod
    def left_by(self, model: Points) -> Likelihood:
        """The likelihood of what the background and a model leave."""

    @abc.abstractmethod
    def relearnt(self, model: Points, cells: Any) -> tuple[Quadratic, Self]:
        """The likelihood about a model, given as points and as cells, with all else learnt anew."""

    @abc.abstractmethod
    def likelihood(self, sky: np.ndarray) -> tuple[Likelihood, Self]:
        """That of the whole sky, learnt with this estimate of it subtracted."""


@dataclass(frozen=True, eq=False)
class SingleBand(Scene):
    """The scene of one channel."""

    data: BinnedFrames

    def detected(self) -> Detection:
        return self.background or detect_sources(self.data, self.star)

    def _frames(self, model: Points) -> np.ndarray:
        if self.background is None:
            return self.data.frames_of(model)
        return self.data.frames_of(model.joined(self.background.points), self.background.resolved)

    def left_by(self, model: Points) -> Likelihood:
        return learn_likelihood(self.data, self.star, self._frames(model))

    def relearnt(self, model: Points, cells: Any) -> tuple[Quadratic, Self]:
        frames = self._frames(model)
        star = self.star and self.star.refitted(frames.mean(axis=0))
        left = learn_likelihood(self.data, star, frames)
        return Quadratic.of(left, cells, left.vector), replace(self, star=star)

    def likelihood(self, sky: np.ndarray) -> tuple[Likelihood, Self]:
        data, polar, star, found = self.data, self.polar, self.star, self.detected()
        if star is not None:
            cells = data.sky_spectra(sky).mean(axis=-1)[polar.cells]
            star = star.refitted(polar.to_square(polar.from_cells(cells) * polar.n_azimuths))
        # Detected sources go through the whole PSF, which only a bright companion needs.
        compact = polar.nodes_of(found.points) + found.resolved
        frames = data.frames_of(found.points, found.resolved) if compact.any() else None
        left = learn_likelihood(data, star, frames, sky - compact)
        return left.given(-sky), replace(self, star=star, background=found)

    def residual(self, model: Points) -> np.ndarray:
        if self.star is None:
            return super().residual(model)
        frames = self._frames(model)
        return rdi_image(self.data, self.star.for_imaging(frames.mean(axis=0)), frames)

    def image(self, sky: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data, usable, fwhm = self.data, self.observation.coverage > 0.5, self.polar.fwhm
        if self.star is None:
            return super().image(sky)[0], noise_map(
                mean_square(data.changes), usable, fwhm
            ).azimuthal
        found = self.detected()
        star = self.star.for_imaging(data.frames_of(found.points, found.resolved).mean(axis=0))
        noise = noise_map((data.mean - star.image) ** 2, usable, fwhm, star.starlight)
        return rdi_image(data, star, 0.0), noise.azimuthal
