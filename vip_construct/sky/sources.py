"""The second stage: a model of the star, and of the sources that stand well above its speckles.

A method that adapts to the data would learn a bright source as a speckle, lose its flux and leave
lobes. So such sources are taken out of the frames first, and put back into the residuals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.aperture import aperture_sums
from ..core.bad_pixels import fill_holes, static_frame
from ..core.derotation import along_tracks, quick_average, turned
from ..core.geometry import central, radii
from ..core.resources import thread_map
from ..inputs.observation import Observation
from .binned import BinnedFrames, Optics
from .detection import Detection, detect_sources
from .extended import extended_sky
from .image import image_error
from .points import NO_POINTS, Points, paint
from .rdi import fit_star
from .scene import Scene, SingleBand
from .star import Star

# Under a source of this many sigma, what the methods find is mostly the PSF's error, which they
# would sharpen. There the frame shows the model's own image.
_DOMINANT = 40.0
# The PSF is cut off between these radii, in FWHM, in the frame and in the flux map. Without
# references the data say little of its far wings, which would pass for a faint neighbour's flux.
_SHOWN, _MEASURED = (1.9, 2.9), (0.7, 1.4)
_PEAK = 1.0  # FWHM: the width of a faint point's peak in a flux map, which a fitted one is given
_WING_REACH = 10  # FWHM


def _within(stamp: np.ndarray, fwhm: float, taper: tuple[float, float]) -> np.ndarray:
    """`stamp`, falling smoothly to zero between two radii in FWHM."""
    outside = np.interp(radii(stamp.shape) / fwhm, taper, (0, 1))
    return central(stamp * np.cos(np.pi / 2 * outside) ** 2, int(np.ceil(taper[1] * fwhm)))


def point_peaks(points: Points, side: int, fwhm: float) -> np.ndarray:
    """A map in which each point is a peak as high as its flux."""
    image, distance = np.zeros((1, side, side), np.float32), radii((2 * int(3 * fwhm) + 1,) * 2)
    paint(image, 0, points, 0.5 ** ((2 * distance / (_PEAK * fwhm)) ** 2))
    return np.asarray(image[0])


def point_wings(points: Points, side: int, fwhm: float) -> np.ndarray:
    """A map in which each point falls as the distance cubed, as a PSF's wings and errors do."""
    image = np.zeros((1, side, side), np.float32)
    distance = radii((2 * int(_WING_REACH * fwhm) + 1,) * 2) / fwhm
    wing = np.clip(2 - 2 * distance / _WING_REACH, 0, 1) ** 2 / (1 + distance**3)
    paint(image, 0, Points(points.places, np.abs(points.fluxes)), wing)
    return np.asarray(image[0])


@dataclass(frozen=True, eq=False)
class SourceModel:
    """What was taken out of one channel's frames. All is in the observation's units."""

    observation: Observation  # without its frames
    optics: Optics
    star: Star | None  # None without references
    detection: Detection | None  # None if sources were not sought
    signal: np.ndarray | None  # the frames of a signal that the caller knows
    misfit: np.ndarray | float  # of frames that do not turn: what the star and the sources leave
    scene: Scene | None  # for further fits; None once it has been freed

    @classmethod
    def of(
        cls, scene: Scene, signal: np.ndarray | None, misfit: np.ndarray | float = 0.0
    ) -> SourceModel:
        """With one flux for each point."""
        found = scene.background and replace(
            scene.background, points=scene.plain(scene.background.points)
        )
        return cls(scene.observation, scene.optics, scene.star, found, signal, misfit, scene)

    @property
    def _sources(self) -> list[tuple[Points, np.ndarray]]:
        found = self.detection
        return [] if found is None else self.optics.with_psfs(found.points, found.resolved)

    def _signal_image(self) -> np.ndarray:
        observation = self.observation
        if self.signal is None:
            return np.zeros(observation.shape, np.float32)
        return quick_average(self.signal, observation.angles, observation.weights)

    def subtracted_from(self, observation: Observation) -> Observation:
        """The observation without the detected sources."""
        if not self._sources:
            return observation
        frames = observation.frames.copy()
        for sources, psf in self._sources:
            paint(frames, observation.angles, sources, -psf)
        if observation.valid is not None:  # their light had spread into the gaps
            known = observation.coverage > 0.5
            static = np.where(known, static_frame(frames), static_frame(observation.frames))
            for frame, measured in zip(frames, observation.valid, strict=True):
                frame[:] = static + fill_holes(np.where(measured, frame - static, np.nan))
        return replace(observation, frames=frames)

    def add_to(self, cube: np.ndarray) -> None:
        """Put all that was taken out back into residual images (frames, side, side)."""
        polar, observation = self.optics.polar, self.observation
        if self.signal is not None:
            cube += self.signal
        if self.detection is None or not self._sources:
            return
        diffuse = faded = None
        if self.detection.diffuse.any():
            diffuse = self.optics.image_of(self.detection.diffuse)
        if np.abs(self.detection.sigmas).max() > _DOMINANT / 2:
            faded = 1 - polar.to_square(1 / (1 + (self.detection.sigmas / _DOMINANT) ** 2))

        def restore(index: int) -> None:
            frame, angle = cube[index], observation.angles[index]
            if faded is not None:
                frame += (self.misfit - frame) * turned(faded, -angle, smooth=True)
            if diffuse is not None:
                frame += turned(diffuse, -angle, smooth=True)

        thread_map(restore, range(len(cube)), observation.threads)
        for sources, psf in self._sources:
            shown = psf if self.star else _within(psf, observation.fwhm, _SHOWN)
            paint(cube, observation.angles, sources, shown)

    def flux_maps(self) -> np.ndarray:
        """Its parts of the map of a point source's flux: that of its points, and of the rest."""
        psf, polar = self.observation.psf, self.optics.polar
        images = np.zeros((2, polar.side, polar.side), np.float32)
        images[1] = aperture_sums(self._signal_image(), psf.fwhm)
        if self.detection is not None:
            images[0] = point_peaks(self.detection.points, polar.side, psf.fwhm)
            sums = _within(aperture_sums(psf.image, psf.fwhm), psf.fwhm, _MEASURED)
            paint(images[1:], 0, polar.as_points(self.detection.resolved), sums)
        return images

    def wings(self) -> np.ndarray:
        """The `point_wings` of the same two parts."""
        polar, found = self.optics.polar, self.detection
        parts = [found.points, polar.as_points(found.resolved)] if found else [NO_POINTS] * 2
        return np.array([point_wings(part, polar.side, polar.fwhm) for part in parts])

    @cached_property
    def _extended(self) -> tuple[Scene, np.ndarray, np.ndarray]:
        """The scene with its sources, and the denoised sky on the nodes and as an image."""
        assert self.scene is not None
        scene, polar = replace(self.scene, background=self.scene.detected()), self.optics.polar
        sky = extended_sky(scene)
        image = polar.to_square(polar.convolve(self.optics.whole_blur, sky)).clip(0)
        if self.observation.valid is not None:  # beyond the detector there is only the prior
            image *= along_tracks(self.observation.coverage, self.observation.angles) > 0
        return scene, sky, image

    def extended_image(self) -> np.ndarray:
        """The denoised picture of the whole sky, in the cube's units."""
        return np.asarray((self._extended[2] + self._signal_image()) * self.observation.unit)

    def linear_image(self) -> np.ndarray:
        """The signed image of the whole sky and its error, shape (2, y, x), in the cube's units."""
        scene, sky, denoised = self._extended
        image, azimuthal = scene.image(sky)
        error = image_error(self.observation, image, azimuthal, denoised)
        return np.array([image + self._signal_image(), error]) * self.observation.unit


def model_sources(observation: Observation, detect: bool) -> tuple[SourceModel, Observation]:
    """Fit the star to any references and, if asked, `detect` sources.

    Returns the model, and the observation without its sources.
    """
    signal, star = observation.signal, None
    if signal is not None:
        observation = replace(observation, frames=observation.frames - signal, signal=None)
    if len(observation.references):
        star = fit_star(observation)
    steady = replace(observation, frames=star.steadied(observation.frames)) if star else observation
    data = BinnedFrames.of(steady)
    del steady
    found, misfit = detect_sources(data, star) if detect else None, 0.0
    if found and star and not observation.turns:
        sky = data.frames_of(found.points, found.resolved).mean(axis=0)
        sky += turned(data.optics.image_of(found.diffuse), -observation.angles[0])
        misfit = (data.mean - star.image - sky) * observation.coverage
    model = SourceModel.of(
        SingleBand(data.observation, data.optics, star, found, data), signal, misfit
    )
    return model, model.subtracted_from(observation)
