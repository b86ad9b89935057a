"""A coarser grid for oversampled frames.

The kernels pass nothing finer than a telescope does, so further pixels only cost time: as the
fourth power of the FWHM, for a field of so many resolution elements.
"""

from __future__ import annotations

import functools
from dataclasses import replace

import cv2
import numpy as np

from ...core.geometry import central
from ...core.resources import in_chunks
from ...core.variance import lobes_of
from ...inputs.observation import Observation
from ...sky.star import Star

_BLUR = 0.6  # px for each px that is merged, in quadrature, so that none goes unread
_BLOCK = 32
_SAMPLING = 3.7  # px per FWHM: with fewer, interpolation would dim a planet
_WORTHWHILE = 1.15  # times that: a smaller step saves less than the resampling costs


@functools.lru_cache(maxsize=4)
def _blocks(before: int, after: int) -> list[tuple[slice, slice, np.ndarray]]:
    """The matrix that resizes one axis by Lanczos's kernel, as the blocks along its diagonal."""
    matrix, blur = np.eye(before, dtype="f"), _BLUR * np.sqrt(max((before / after) ** 2 - 1, 0))
    matrix = cv2.GaussianBlur(matrix, (1, 0), 0, sigmaY=blur) if blur else matrix
    matrix = cv2.resize(matrix, (before, after), interpolation=cv2.INTER_LANCZOS4)
    blocks = []
    for rows in (slice(top, top + _BLOCK) for top in range(0, after, _BLOCK)):
        used = np.flatnonzero(np.abs(matrix[rows]).max(axis=0) > 1e-9)
        blocks.append(
            (rows, columns := slice(used[0], used[-1] + 1), matrix[rows, columns].T.copy())
        )
    return blocks


def resized(images: np.ndarray, side: int, nproc: int = 1) -> np.ndarray:
    """Squares (..., y, x) on `side` pixels across the same field, at the same brightness.

    Matrix products take half the time of OpenCV's own passes.
    """
    if images.shape[-1] == side:
        return images
    squares = images.reshape(-1, *images.shape[-2:]).astype(np.float32, copy=False)
    found, blocks = np.empty((len(squares), side, side), "f"), _blocks(images.shape[-1], side)

    def resize(some: slice) -> None:
        half = np.empty((*squares[some].shape[:2], side), np.float32)
        for new, old, block in blocks:
            np.matmul(squares[some, :, old], block, half[..., new])
        for new, old, block in blocks:
            np.matmul(block.T, half[:, old], found[some, new])

    in_chunks(resize, len(squares), 4, nproc)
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
    if (side := coarse.shape[0]) == len(star.mean):
        return star
    return replace(
        star,
        observation=coarse.without_frames(),
        mean=resized(star.mean, side),
        lobes=lobes_of(resized(star.starlight, side), coarse.coverage > 0.5, coarse.fwhm),
        basis=resized(star.basis, side),
        modes=resized(star.modes, side),
        mixture=resized(star.image, side),
        reference_sources=0.0,
    )
