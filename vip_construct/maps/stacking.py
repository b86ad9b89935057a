"""The fourth stage: residuals are derotated and collapsed, and the sources are put back.

    flux = sum over frames t of u[t] R[t] r[t] / coverage + sources,

where r (frames, side, side) are the residuals, R turns a frame back by its angle, the weights u sum
to 1, and the coverage is the share of a planet's track that was measured.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..core.derotation import collapse, quick_average, turned
from ..core.geometry import radii
from ..core.resources import check_memory
from ..core.transmission import transmitted
from ..inputs.channels import with_dead
from ..inputs.job import Job
from ..inputs.observation import Observation
from ..methods.protocol import Residuals
from ..sky.scene import Scene
from ..sky.sources import SourceModel
from .variance import fitted_scatter, noise_weight, temporal_variance, time_bins

LEAST_COVERAGE = 0.3  # of a track: with less, a flux would be mostly guessed


@dataclass(frozen=True, eq=False)
class FluxMap:
    """A point source's flux at each pixel of the working square, and what foretells its noise."""

    flux: np.ndarray  # in the cube's units, before dividing by `coverage`
    residual: np.ndarray  # the same without the source model
    detection: np.ndarray
    coverage: np.ndarray
    weight: np.ndarray  # times which the flux has about even noise
    psf_error: np.ndarray  # see `fitted_scatter`; `weight` has been divided by it
    local_scatter: np.ndarray  # the other factor from there
    temporal_variance: np.ndarray
    fwhm: float
    frame_weights: np.ndarray  # of the caller's frames, as is the next
    transparency: np.ndarray


@dataclass(frozen=True, eq=False)
class Stack:
    """One channel's result."""

    frame: np.ndarray  # on the working square, in the cube's units
    sources: SourceModel
    flux_map: FluxMap | None
    cubes: np.ndarray | None  # (2, frames, y, x): the residuals before and after derotation
    scene: Scene | None = None  # if later fits or images need it


def _derotated(job: Job, observation: Observation, cube: np.ndarray) -> np.ndarray:
    """Derotate `cube` in place, and collapse it to an image in the caller's units."""
    job.settings.derotation(cube, observation.angles)
    cube *= job.area
    image = collapse(cube, job.settings.collapse, observation.weights)
    return image.astype(float) * observation.unit


def _made_up(residuals: Residuals, observation: Observation) -> tuple[Residuals, np.ndarray]:
    """The residuals over the share of each planet's flux that was measured, and that share."""
    if observation.valid is None:
        return residuals, np.ones(observation.shape, np.float32)
    angles = observation.angles
    coverage = quick_average(observation.valid, angles, residuals.shares, True).clip(0, 1)
    missed, cube = 1 / coverage.clip(LEAST_COVERAGE) - 1, residuals.cube.copy()
    for frame, angle in zip(cube, angles, strict=True):
        frame *= 1 + turned(missed, -angle, smooth=True)
    return replace(residuals, cube=cube), coverage


def _flux_map(
    job: Job,
    index: int,
    sources: SourceModel,
    residuals: Residuals,
    coverage: np.ndarray,
    weight: np.ndarray,
    frame: np.ndarray,
) -> FluxMap:
    observation, derotated = sources.observation, residuals.cube.copy()
    fwhm, usable = observation.fwhm, job.area & (coverage > LEAST_COVERAGE)
    residual = residuals.point_flux(_derotated(job, observation, derotated))
    parts = [residuals.point_flux(part) for part in time_bins(derotated, observation.weights)]
    del derotated
    inside = residuals.point_flux(job.area.astype(np.float32))
    inside = inside / residuals.point_flux(np.ones_like(inside)).max()
    peaks, wings = observation.unit * sources.maps()
    points, rest = inside * peaks
    flux = residual + points + rest
    temporal = temporal_variance(parts, weight, usable, fwhm)
    weighted = np.array([residual, points, rest]) * weight
    psf_error, local_scatter = fitted_scatter(weighted, wings * weight, temporal, usable, fwhm)
    passed = transmitted(job.transmission, radii(usable.shape), None if job.joint else index)
    by_frame = np.zeros((2, len(job.angles)))
    by_frame[:, observation.indices] = residuals.shares, observation.transparency
    return FluxMap(
        flux=flux / passed,
        residual=residual / passed,
        detection=residuals.detection(frame, flux * weight / psf_error),
        coverage=inside * usable,
        weight=weight / psf_error * passed,
        psf_error=psf_error,
        local_scatter=local_scatter,
        temporal_variance=temporal,
        fwhm=fwhm,
        frame_weights=by_frame[0],
        transparency=by_frame[1],
    )


def stack(
    job: Job,
    index: int,
    sources: SourceModel,
    residuals: Residuals,
    for_maps: bool = False,
    full_output: bool = False,
    frame: np.ndarray | None = None,
) -> Stack:
    """The `frame` of the job's channel `index`, unless given; and on request its maps and cubes."""
    observation, measured = sources.observation, residuals
    residuals, coverage = _made_up(residuals, observation)
    images = residuals.images(job.settings.threads)
    sources.add_to(images)
    images *= job.area
    cubes: np.ndarray | None = (
        np.zeros((2, len(job.angles), *job.shape), job.dtype) if full_output else None
    )

    def keep(stage: int) -> None:
        for number, image in zip(observation.indices, images, strict=True):
            if cubes is not None:
                cubes[stage, number] = job.to_caller(image, observation.unit)

    keep(0)
    own = _derotated(job, observation, images)
    frame = own if frame is None else frame
    keep(1)
    if not for_maps:
        return Stack(frame, sources, None, cubes)
    images = images[:0].copy()
    weight = noise_weight(measured, observation, job.area) * coverage
    flux_map = _flux_map(job, index, sources, residuals, coverage, weight, frame)
    return Stack(frame, sources, flux_map, cubes)


def _collapses(job: Job) -> bool:
    return job.four_dimensional and job.settings.collapse_ifs is not None and not job.joint


def collapse_channels(job: Job, images: Any) -> np.ndarray:
    """One image from those of all the channels, as ``collapse_ifs`` asks."""
    return collapse(np.array(images[job.collapsed]), job.settings.collapse_ifs or "mean")


def flux_maps(job: Job, stacks: list[Stack]) -> list[FluxMap]:
    """One flux map, or one for each channel when ``collapse_ifs`` is None."""
    each = [one.flux_map for one in stacks if one.flux_map]
    if not _collapses(job):
        return each
    merged: dict[str, Any] = {}
    for field in fields(FluxMap):
        values = [getattr(one, field.name) for one in each]
        is_flux = field.name in ("flux", "residual", "detection")
        merged[field.name] = (
            collapse_channels(job, values) if is_flux else np.mean(values[job.collapsed], 0)
        )
    return [FluxMap(**merged)]


def final_frame(job: Job, frames: list[np.ndarray]) -> np.ndarray:
    """What `construct_adi` returns, from each channel's image on the working square."""
    if job.joint:
        count = len(range(job.n_channels)[job.collapsed])
        return job.to_caller(frames[0], count if job.settings.collapse_ifs == "sum" else 1)
    if job.four_dimensional and not _collapses(job):
        return with_dead(job.to_caller(np.array(frames)), job.alive)
    return job.to_caller(collapse_channels(job, frames) if job.four_dimensional else frames[0])


def check_cubes_fit(job: Job) -> None:
    """Refuse a ``full_output`` that there is no room for."""
    count = 2.0 * len(job.channels) * len(job.angles) * (1 + job.four_dimensional)
    check_memory(count * np.prod(job.shape) * np.dtype(job.dtype).itemsize, "full_output")


def final_cubes(job: Job, stacks: list[Stack]) -> tuple[np.ndarray, np.ndarray]:
    """The residuals and the derotated residuals, in the shapes that `pca_annular` gives them."""
    cubes = [one.cubes for one in stacks if one.cubes is not None]
    if not job.four_dimensional or job.scales is not None or job.joint:
        before, after = cubes[0]
    else:
        before, after = with_dead(np.array(cubes), job.alive).swapaxes(0, 1)
    return before, after
