"""A coarser grid for oversampled frames.

The kernels pass nothing finer than a telescope does, so further pixels only cost time: as the
fourth power of the FWHM, for a field of so many resolution elements.
"""

from __future__ import annotations

from dataclasses import replace

import cv2
import numpy as np

from ...core.geometry import central
from ...core.resources import thread_map
from ...inputs.observation import Observation
from ...sky.star import Star

_BLUR = 0.6  # px for each px that is merged, in quadrature, so that none goes unread
_SAMPLING = 3.7  # px per FWHM: with fewer, interpolation would dim a planet
_WORTHWHILE = 1.15  # times that: a smaller step saves less than the resampling costs


def resized(images: np.ndarray, side: int, nproc: int = 1) -> np.ndarray:
    """Squares (..., y, x) on `side` pixels across the same field, at the same brightness."""
    if images.shape[-1] == side:
        return images
    squares = images.reshape(-1, *images.shape[-2:])
    found = np.empty((len(squares), side, side), np.float32)
    blur = _BLUR * np.sqrt(max((images.shape[-1] / side) ** 2 - 1, 0))

    def resize(index: int) -> None:
        image = squares[index].astype(np.float32, copy=False)
        image = cv2.GaussianBlur(image, (0, 0), blur) if blur else image
        cv2.resize(image, (side, side), found[index], interpolation=cv2.INTER_LANCZOS4)

    thread_map(resize, range(len(squares)), nproc)
    return found.reshape(*images.shape[:-2], side, side)


def resized_gently(image: np.ndarray, side: int) -> np.ndarray:
    """For a weight, which must not ring at an edge."""
    return cv2.resize(image.astype(np.float32), (side, side), interpolation=cv2.INTER_LINEAR)


def coarsened(observation: Observation, nproc: int) -> Observation:
    """The observation at about `_SAMPLING`, or itself. A flux has the same value on either grid."""
    if observation.fwhm < _WORTHWHILE * _SAMPLING:
        return observation
    fine = observation.shape[0]
    side = 2 * round(fine * _SAMPLING / observation.fwhm / 2 - 0.5) + 1
    scale = side / fine
    psf = resized(central(observation.psf.image, fine // 2), side)
    return replace(
        observation.without_frames(),
        frames=resized(observation.frames, side, nproc),
        coverage=resized_gently(observation.coverage, side),
        psf=replace(
            observation.psf,
            image=central(psf, int(len(observation.psf.image) // 2 * scale) + 1),
            fwhm=observation.fwhm * scale,
        ),
        inner_radius=observation.inner_radius * scale,
    )


def coarsened_star(star: Star, coarse: Observation) -> Star:
    """Those of a star's images that the method reads, on the grid of a `coarsened` observation."""
    side = coarse.shape[0]
    return replace(
        star,
        observation=coarse.without_frames(),
        mean=resized(star.mean, side),
        starlight=resized(star.starlight, side),
        basis=resized(star.basis, side),
        modes=resized(star.modes, side),
        mixture=resized(star.image, side),
        reference_sources=0.0,
    )
