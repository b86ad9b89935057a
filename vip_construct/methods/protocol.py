"""What the pipeline asks of a method. Each folder's ``method.py`` names its class ``METHOD``."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from ..core.aperture import undo_aperture
from ..core.geometry import radii
from ..inputs.job import Job
from ..inputs.observation import Observation
from ..sky.star import Star

Advance = Callable[[float], object]  # told each share of a pass through the data as it is done


@dataclass(frozen=True, eq=False)
class Residuals(abc.ABC):
    """The science frames less their speckles, scaled so that a faint planet keeps its flux."""

    cube: np.ndarray  # (frames, side, side), not derotated
    shares: np.ndarray  # how much of a planet's measured flux comes from each frame
    weight: np.ndarray | None  # on the sky: one over the noise, if the scatter in time cannot tell

    @abc.abstractmethod
    def images(self, threads: int) -> np.ndarray:
        """A new cube, of images in which VIP's apertures measure a source's flux."""

    @abc.abstractmethod
    def point_flux(self, stacked: np.ndarray) -> np.ndarray:
        """The flux of a point source at each pixel, from the derotated mean of `cube`."""

    @abc.abstractmethod
    def detection(self, frame: np.ndarray, weighted_flux: np.ndarray) -> np.ndarray:
        """The statistic to search, from the final frame or from the flux map over its noise."""


@dataclass(frozen=True, eq=False)
class FluxResiduals(Residuals):
    """Residuals in which each pixel is the flux of a point source there."""

    fwhm: float
    aperture_share: np.ndarray  # by pixel: what an aperture finds of a flux turned into an image

    def images(self, threads: int) -> np.ndarray:
        images = undo_aperture(self.cube, self.fwhm, threads)
        # Inside 1.75 FWHM, full throughput would show little but noise.
        shown = np.clip((radii(images.shape) / self.fwhm - 0.5) / 1.25, 0, 1)
        images *= (shown / self.aperture_share).astype(np.float32)
        return images

    def point_flux(self, stacked: np.ndarray) -> np.ndarray:
        return stacked

    def detection(self, frame: np.ndarray, weighted_flux: np.ndarray) -> np.ndarray:
        return weighted_flux


class Method(Protocol):
    """A way of predicting speckles, set up for one job."""

    n_inputs: ClassVar[int]  # of its Keras model
    linear: ClassVar[bool]  # in the frames, so that all the channels can be modelled at once

    def __init__(self, job: Job) -> None:
        """Check the settings that are this method's own, and read its weights."""

    def subtract_speckles(
        self, observation: Observation, star: Star | None, advance: Advance
    ) -> Residuals:
        """The third stage, for one channel. `star` is the references' prediction, if any."""

    def describe(self) -> dict[str, Any]:
        """Its own settings as they are used, for headers and reports."""

    @staticmethod
    def architecture(shapes: Sequence[tuple[int, ...]]) -> dict[str, Any] | None:
        """The arguments of `build` for arrays of these shapes; None if there are none."""

    @staticmethod
    def build(**architecture: Any) -> Any:
        """Its Keras model, untrained."""


def ignore(_share: float) -> None:
    """An `Advance` that shows nothing."""
