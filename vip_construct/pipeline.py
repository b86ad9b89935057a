"""The pipeline: prepare -> model_sources -> subtract_speckles -> stack -> Maps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .core.calling import progress
from .core.checks import already_warned
from .core.resources import memory_explained, serial_blas
from .inputs.controls import reference_controls
from .inputs.job import Job
from .inputs.observation import prepare
from .maps.maps import Maps
from .maps.reduction import Reconstruction, Reduction
from .maps.stacking import (
    FluxMap,
    Stack,
    check_cubes_fit,
    collapse_channels,
    final_cubes,
    final_frame,
    flux_maps,
    stack,
)
from .maps.statistics import Statistics
from .methods import method_named
from .methods.protocol import Advance, Method
from .sky.scene import Scene
from .sky.sources import SourceModel, model_sources
from .spectral.scene import spectral_scene
from .spectral.stages import each_channel, learn_jointly, mean_residuals


def _apart(
    job: Job, method: Method, advance: Advance, for_maps: bool, full_output: bool
) -> Iterator[Stack]:
    """Each channel on its own. Each stage's frames are freed as soon as the next has its own."""
    for index, channel in enumerate(job.channels):
        scene: Scene | None
        scene, sources, observation = model_sources(prepare(job, channel), restores(job))
        star, scene = scene.star, scene if for_maps or job.settings.extended else None
        residuals = method.subtract_speckles(observation, star, advance)
        del observation
        yield replace(stack(job, index, sources, residuals, for_maps, full_output), scene=scene)


def _jointly(
    job: Job, method: Method, advance: Advance, for_maps: bool, full_output: bool
) -> Iterator[Stack]:
    """All the channels as one."""
    scene = spectral_scene(job, advance)
    scene, likelihood = learn_jointly(job, scene, method, restores(job), advance)
    sources, frame = SourceModel.of(scene, scene.data.observation.signal), None
    if job.keeps_channels_apart:
        each = each_channel(job, scene, likelihood)
        frame = collapse_channels(job, [stack(job, 0, *own).frame for own in each])
    residuals = mean_residuals(scene, likelihood)
    del likelihood
    yield replace(stack(job, 0, sources, residuals, for_maps, full_output, frame), scene=scene)


@serial_blas()
def _stacks(job: Job, verbose: bool, for_maps: bool, full_output: bool) -> list[Stack]:
    method = method_for(job)
    if full_output:
        check_cubes_fit(job)
    with progress(f"ConStruct ({job.settings.method})", len(job.channels), verbose) as advance:
        return list(
            (_jointly if job.joint else _apart)(job, method, advance, for_maps, full_output)
        )


def _reconstructions(stacks: list[Stack]) -> list[Reconstruction]:
    return [Reconstruction(one.scene, one.sources.signal_image()) for one in stacks if one.scene]


@serial_blas()
def extended_frame(job: Job) -> np.ndarray:
    """The denoised picture of the sky, disks included. It needs only the first two stages."""
    if job.joint:
        return Reduction(job, [Reconstruction.joint(job)]).picture()
    return Reduction(job, [Reconstruction.single(job, each) for each in job.channels]).picture()


@memory_explained()
def reduce_to_frame(job: Job, verbose: bool, full_output: bool = False) -> Any:
    """`construct_adi` for arguments that have been checked."""
    if job.settings.extended and not full_output:
        method_for(job)
        return extended_frame(job)
    stacks = _stacks(job, verbose, False, full_output)
    if job.settings.extended:
        frame = Reduction(job, _reconstructions(stacks)).picture()
    else:
        frame = final_frame(job, [one.frame for one in stacks])
    return (*final_cubes(job, stacks), frame) if full_output else frame


def _control_maps(jobs: list[Job]) -> list[FluxMap]:
    with already_warned():
        return [flux_maps(job, _stacks(job, False, True, False))[0] for job in jobs]


@memory_explained()
def reduce_to_maps(job: Job, verbose: bool, full_output: bool = False) -> Maps:
    """`construct_maps` for arguments that have been checked."""
    settings = job.settings
    for name, mode in (("collapse", settings.collapse), ("collapse_ifs", settings.collapse_ifs)):
        if mode in ("sum", "max", "absmean"):
            raise ValueError(f"{name} must be a mean or a median for maps of flux, got {mode!r}.")
    stacks = _stacks(job, verbose, True, full_output)
    controls = partial(_control_maps, reference_controls(job))
    kept = Reduction.of(job, _reconstructions(stacks))
    frame = kept.picture() if settings.extended else final_frame(job, [s.frame for s in stacks])
    maps = Maps(kept, frame, [Statistics(one, controls) for one in flux_maps(job, stacks)])
    if full_output:
        maps.residuals, maps.derotated = final_cubes(job, stacks)
    return maps


def method_for(job: Job) -> Method:
    """The job's method, with its own settings checked."""
    if job.joint:  # the model across channels learns from all of the working square
        job = replace(job, radius_int=0, radius_out=max(job.half, job.radius_out))
    return method_named(job.settings.method)(job)


def restores(job: Job) -> bool:
    """Whether detected sources are taken out and put back. They are, unless the caller objects."""
    return job.settings.restore is not False
