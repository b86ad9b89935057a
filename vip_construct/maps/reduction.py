"""What `Maps` keeps of a reduction for later: its flux maps, its scenes, and images of disks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.derotation import along_tracks
from ..core.resources import serial_blas
from ..core.transmission import transmitted
from ..inputs.job import Channel, Job
from ..inputs.observation import prepare
from ..sky.detection import with_sources
from ..sky.extended import extended_sky
from ..sky.image import reconciled
from ..sky.scene import Scene
from ..sky.sources import SourceModel, single_band
from ..spectral.scene import spectral_scene
from .stacking import final_frame


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Images of all the light in one scene, and in the image of a known signal beside it."""

    scene: Scene
    signal: np.ndarray

    @classmethod
    def joint(cls, job: Job) -> Reconstruction:
        """Of all the channels of a job."""
        scene = spectral_scene(job)
        return cls(scene, SourceModel.of(scene, scene.data.observation.signal).signal_image())

    @classmethod
    def single(cls, job: Job, channel: Channel) -> Reconstruction:
        """Of one of them."""
        scene = single_band(observation := prepare(job, channel))
        return cls(scene, SourceModel.of(scene, observation.signal).signal_image())

    @cached_property
    def searched(self) -> Scene:
        """With the sources that stand out in it."""
        return with_sources(self.scene)

    @cached_property
    def _denoised(self) -> tuple[np.ndarray, np.ndarray]:
        """On the nodes, and as an image."""
        polar, sky = self.scene.polar, extended_sky(self.searched)
        return sky, polar.to_square(polar.convolve(self.scene.optics.whole_blur, sky)).clip(0)

    @cached_property
    def _images(self) -> tuple[np.ndarray, ...]:
        """The denoised image, the linear one, and its error."""
        (sky, denoised), scene = self._denoised, self.searched
        image, azimuthal = scene.image(sky)
        whole = scene.star is not None
        denoised, error = reconciled(scene.observation, image, azimuthal, denoised, whole)
        return denoised, image, error

    def denoised(self) -> np.ndarray:
        """In the cube's units."""
        observation = self.scene.observation
        image = self._denoised[1] if self.scene.star is None else self._images[0]
        if observation.valid is not None:  # beyond the detector there is only the prior
            image = image * (along_tracks(observation.coverage, observation.angles) > 0)
        return np.asarray((image + self.signal) * observation.unit)

    def linear(self) -> np.ndarray:
        """The signed image and its error, shape (2, y, x), in the cube's units."""
        _, image, error = self._images
        return np.array([image + self.signal, error]) * self.scene.observation.unit


@dataclass(frozen=True, eq=False)
class Reduction:
    """A job, and the scene of each channel or the one scene of all."""

    job: Job
    parts: list[Reconstruction]

    @classmethod
    def of(cls, job: Job, parts: list[Reconstruction]) -> Reduction:
        """With no hold on the caller's arrays. It copies them if a fit will need another scene."""
        again = len(parts) > 1 or job.channels[0].signal is not None
        kept = job.copied().channels if again else []
        return cls(replace(job.without_data(), channels=kept), parts)

    @cached_property
    def _whole(self) -> Reconstruction:
        """All the channels together, with any known signal left in, since a fit measures it."""
        job = self.job
        if not job.channels:
            return self.parts[0]
        job = replace(job, channels=[replace(one, signal=None) for one in job.channels])
        if job.n_channels > 1:
            return Reconstruction.joint(job)
        return Reconstruction.single(job, job.channels[0])

    @property
    @serial_blas()
    def scene(self) -> Scene:
        """The one that fits see, with the sources that stand out in it."""
        return self._whole.searched

    def units(self, places: np.ndarray, channel: int | None = None) -> np.ndarray:
        """What takes a flux in the scene at x + iy to the cube's units, behind the coronagraph."""
        passed = transmitted(self.job.transmission, np.abs(places), channel)
        return np.asarray(self._whole.scene.observation.unit / passed)

    @serial_blas()
    def picture(self) -> np.ndarray:
        """The denoised sky, on the caller's pixels."""
        return final_frame(self.job, [part.denoised() * self.job.area for part in self.parts])

    @cached_property
    @serial_blas()
    def linear(self) -> list[np.ndarray]:
        """The signed sky and its error, on the caller's pixels."""
        job = self.job
        if len(self.parts) > 1 and job.settings.collapse_ifs is not None:
            # The channels share their speckles, so their errors cannot simply be averaged.
            joint = self._whole if job.channels[0].signal is None else Reconstruction.joint(job)
            return list(job.to_caller(joint.linear() * job.area))
        images = np.array([part.linear() * job.area for part in self.parts])
        return [final_frame(job, list(each)) for each in images.swapaxes(0, 1)]
