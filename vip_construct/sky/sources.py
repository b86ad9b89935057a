"""The second stage: a model of the star, and of the sources that stand well above its speckles.

A method that adapts to the data would learn a bright source as a speckle, lose its flux and leave
lobes. So the frames s (frames, side, side) of such sources, and of any signal that the caller
knows, are taken out of the data d and put back into the residuals:

    residuals = method(d - s) + s.

A map of flux gets each source as a peak that is as high as its flux.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.aperture import aperture_sums
from ..core.bad_pixels import fill_holes, static_frame
from ..core.derotation import quick_average, turned
from ..core.geometry import central, overlap, radii
from ..core.resources import thread_map
from ..inputs.observation import Observation
from .binned import BinnedFrames, Optics
from .detection import detect_sources
from .points import Points, paint
from .rdi import fit_star
from .scene import Scene, Sources
from .single_band import SingleBand

# FWHM over which the PSF fades as it is put back, unless references have measured its wings. They
# would pass for a faint neighbour's flux, and VIP's throughput on beta Pic would reach 1.22.
_SHOWN = (1.9, 2.9)
_WING_REACH = 10  # FWHM
_IN_APERTURE = 1.16  # the width of a Gaussian's aperture sums, over its own


def point_peaks(points: Points, side: int, fwhm: float) -> np.ndarray:
    """A map in which each point is a peak as high as its flux, and `fwhm` px wide."""
    image, distance = np.zeros((1, side, side), np.float32), radii((2 * int(3 * fwhm) + 1,) * 2)
    paint(image, 0, points, 0.5 ** ((2 * distance / fwhm) ** 2))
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
    """What was taken out of one band's frames. All is in the observation's units."""

    observation: Observation  # without its frames
    optics: Optics
    found: Sources
    signal: np.ndarray | None  # the frames of a signal that the caller knows
    with_wings: bool = False  # see `_SHOWN`

    @classmethod
    def of(cls, scene: Scene, signal: np.ndarray | None) -> SourceModel:
        """In the mean of a scene's channels."""
        found = scene.sources.in_band(scene.channels.averaging)
        return cls(scene.observation, scene.optics, found, signal, scene.star is not None)

    def signal_image(self) -> np.ndarray:
        """The known signal, on the sky."""
        observation = self.observation
        if self.signal is None:
            return np.zeros(observation.shape, np.float32)
        return quick_average(self.signal, observation.angles, observation.weights)

    @cached_property
    def _diffuse_image(self) -> np.ndarray:
        """Out to the furthest of its light that single precision could hold."""
        image = self.optics.image_of(self.found.diffuse)
        lit = np.abs(image) >= np.finfo("f").eps * np.abs(image).max()
        return central(image, min(int(radii(image.shape)[lit].max()) + 2, len(image) // 2))

    def _paint(self, cube: np.ndarray, sign: int) -> None:
        angles, (points, resolved, diffuse) = self.observation.angles, self.found
        for sources, psf in self.optics.with_psfs(points, resolved):
            if sign > 0 and not self.with_wings:
                fwhm = self.observation.fwhm
                fade = np.cos(np.pi / 2 * np.interp(radii(psf.shape) / fwhm, _SHOWN, (0, 1))) ** 2
                psf = central(psf * fade, int(np.ceil(_SHOWN[1] * fwhm)))
            paint(cube, angles, sources, sign * psf)
        if diffuse.any():
            image = sign * self._diffuse_image
            within = cube[:, *overlap(cube.shape, len(image) // 2)[0]]

            def add(index: int) -> None:
                within[index] += turned(image, -angles[index], smooth=True)

            thread_map(add, range(len(cube)), self.observation.threads)

    def subtract_from(self, observation: Observation) -> None:
        """Take the detected sources out of an observation's frames, in place."""
        if not self.found:
            return
        frames, valid = observation.frames, observation.valid
        before = 0.0 if valid is None else static_frame(frames)
        self._paint(frames, -1)
        if valid is not None:  # their light had spread into the gaps
            static = np.where(observation.coverage > 0.5, static_frame(frames), before)
            for frame, measured in zip(frames, valid, strict=True):
                frame[:] = static + fill_holes(np.where(measured, frame - static, np.nan))

    def add_to(self, cube: np.ndarray) -> None:
        """Put all that was taken out back into residual images (frames, side, side), in place."""
        self._paint(cube, 1)
        if self.signal is not None:
            cube += self.signal

    def maps(self) -> np.ndarray:
        """The `point_peaks` and `point_wings` of its points and of the rest: (2, 2, y, x)."""
        polar, side, fwhm = self.optics.polar, self.optics.polar.side, self.observation.fwhm
        parts = self.found.points, polar.as_points(self.found.resolved)
        # Resolved light counts for as much as an aperture holds of it.
        peaks = [
            point_peaks(parts[0], side, fwhm),
            point_peaks(parts[1], side, _IN_APERTURE * fwhm),
        ]
        found = np.array([peaks, [point_wings(part, side, fwhm) for part in parts]])
        if self.signal is not None:
            found[0, 1] += aperture_sums(self.signal_image(), fwhm)
        return found


def single_band(observation: Observation) -> SingleBand:
    """The scene of one channel, with the star fitted to any references."""
    optics = Optics.of(observation)
    star = fit_star(observation, optics) if len(observation.references) else None
    steady = replace(observation, frames=star.steadied(observation.frames)) if star else observation
    return SingleBand.of(BinnedFrames.of(steady, optics), star)


def model_sources(
    observation: Observation, detect: bool
) -> tuple[SingleBand, SourceModel, Observation]:
    """The scene, with its sources if they are to be sought; those; and the frames, less them."""
    scene = single_band(observation)
    scene = detect_sources(scene)[0] if detect else scene
    model = SourceModel.of(scene, observation.signal)
    model.subtract_from(observation)
    return scene, model, observation
