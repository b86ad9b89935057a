"""A sequence as a fit sees it: its data, its star, and the light that the fit leaves alone.

The sky is the sum of three parts, which reach the frames in different ways:

    points      (n, channels)       through the whole PSF of each channel
    resolved    (rings, azimuths)   sparse nodes of the expected spectrum, through the whole PSF
    diffuse     (rings, azimuths)   any nodes of that spectrum, through the PSF's round core

A scene subtracts them from its data, and learns the speckles from what is left.
"""

from __future__ import annotations

import abc
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..inputs.observation import Observation
from .binned import Optics
from .channels import Channels
from .image import wiener_image
from .likelihood import ChannelLikelihood, Likelihood
from .points import Points, near
from .polar import Polar
from .star import Star


class Sources(NamedTuple):
    """The three parts of a sky."""

    points: Points
    resolved: np.ndarray
    diffuse: np.ndarray

    def __bool__(self) -> bool:
        return bool(len(self.points.places) or self.resolved.any() or self.diffuse.any())

    def in_band(self, weights: np.ndarray, flux: float = 1.0) -> Sources:
        """In a weighted sum of the channels, in which the expected spectrum has this `flux`."""
        points = Points(self.points.places, self.points.fluxes @ weights[:, None])
        return Sources(points, self.resolved * np.float32(flux), self.diffuse * np.float32(flux))


@dataclass(frozen=True, eq=False)
class Scene(abc.ABC):
    """Fluxes are in the observation's units."""

    threshold: ClassVar[float]  # sigma from which a source misleads the subtraction of speckles
    cross_validated: ClassVar[bool]  # whether the noise model takes nothing of a faint source

    observation: Observation  # without its frames
    optics: Optics
    channels: Channels
    star: Star | None  # None without references
    background: Sources | None  # None if no sources were sought, or all are to be fitted

    @property
    def polar(self) -> Polar:
        """The grid."""
        return self.optics.polar

    @property
    def tolerance(self) -> float:
        """The errors by which a fit may move a source before the speckles must be learnt again."""
        return 0.3

    @property
    def nothing(self) -> Sources:
        """An empty sky."""
        empty = np.zeros(self.polar.shape, np.float32)
        return Sources(Points.none(len(self.channels)), empty, empty)

    @property
    def sources(self) -> Sources:
        """The background, if there is one."""
        return self.nothing if self.background is None else self.background

    def compact(self, sources: Sources) -> np.ndarray:
        """The mean flux of the points and the resolved light, on the nodes."""
        points = sources.in_band(self.channels.averaging).points
        return np.asarray(self.polar.nodes_of(points) + sources.resolved)

    def cells_of(self, sources: Sources) -> np.ndarray:
        """Their flat sky, as the likelihood's equations see it."""
        channels, nodes = self.channels, self.polar.to_cells(sources.resolved + sources.diffuse)
        light = channels.times_seen(channels.shrunk(nodes, channels.spectrum)).ravel()
        return np.asarray(light + channels.cells_of(channels.as_seen(sources.points)))

    def without(self, places: np.ndarray, reach: float) -> Self:
        """With no background within `reach` px of `places`, but for points of their own."""
        points, resolved, diffuse = self.sources
        points = points.among(~near(points.places, places, self.polar.fwhm / 2))
        resolved = resolved * ~near(self.polar.points, places, reach)
        return replace(self, background=Sources(points, resolved, diffuse))

    def beside(self, model: Points) -> Sources:
        """A model with the compact background. A fit would mistake the prior of diffuse light."""
        points, resolved, diffuse = self.sources
        return Sources(model.joined(points), resolved, np.zeros_like(diffuse))

    @abc.abstractmethod
    def learn(self, sources: Sources, refit_star: bool = False) -> tuple[ChannelLikelihood, Self]:
        """The likelihood of what `sources` leave, and the scene with any star fitted anew."""

    @abc.abstractmethod
    def on(self, part: Polar) -> Scene:
        """With no background or star, on a grid from `Polar.between`."""

    def first_look(self) -> Self:
        """The scene at less cost, to see whether anything stands out."""
        return self

    def likelihood(self, sky: np.ndarray) -> tuple[Likelihood, Self]:
        """That of all the light on the nodes, learnt with this estimate of it subtracted."""
        sources = self.sources._replace(diffuse=sky - self.compact(self.sources))
        left, scene = self.learn(sources, refit_star=True)
        return left.for_sky().given(-sky), scene

    def residual(self, model: Points) -> np.ndarray:
        """The linear image of what the background and a model leave."""
        return wiener_image(self.learn(self.beside(model))[0].for_sky(), self.optics)

    def image(self, sky: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The linear image of everything, and its noise's factor in azimuth on the detector."""
        return wiener_image(self.likelihood(sky)[0], self.optics), 1.0
