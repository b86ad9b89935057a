"""What the pipeline asks of a method. Each folder's ``method.py`` names its class ``METHOD``."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from ..inputs.job import Job
from ..inputs.observation import Observation
from ..sky.star import Star

Advance = Callable[[float], object]  # told each share of a pass through the data as it is done


class NoiseModel(Protocol):
    """What a method has learnt of a sequence's speckles."""

    def apply(self, frames: np.ndarray) -> np.ndarray:
        """What adding `frames` to that sequence would add to its residuals, learning nothing."""


@dataclass(frozen=True, eq=False)
class Residuals(abc.ABC):
    """The science frames less their speckles, scaled so that a faint planet keeps its flux."""

    cube: np.ndarray  # (frames, side, side), not derotated
    shares: np.ndarray  # how much of a planet's measured flux comes from each frame
    weight: np.ndarray | None  # on the sky: one over the noise, if the scatter in time cannot tell
    noise_model: NoiseModel | None  # None if the method is not linear in the frames

    @abc.abstractmethod
    def images(self, threads: int) -> np.ndarray:
        """A new cube, of images in which VIP's apertures measure a source's flux."""

    @abc.abstractmethod
    def point_flux(self, stacked: np.ndarray) -> np.ndarray:
        """The flux of a point source at each pixel, from the derotated mean of `cube`."""

    @abc.abstractmethod
    def detection(self, frame: np.ndarray, weighted_flux: np.ndarray) -> np.ndarray:
        """The statistic to search, from the final frame or from the flux map over its noise."""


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
