"""The pipeline: prepare -> model_sources -> subtract_speckles -> stack -> Maps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .core.calling import progress
from .core.resources import memory_explained, serial_blas
from .inputs.job import Channel, Job
from .inputs.observation import prepare
from .maps.maps import Maps
from .maps.stacking import (
    Stack,
    check_cubes_fit,
    final_cubes,
    final_frame,
    flux_maps,
    stack,
)
from .maps.whole_sky import WholeSky
from .methods import method_named
from .methods.protocol import Advance, Method, Residuals
from .sky.sources import SourceModel, model_sources
from .spectral.stages import spectral_scene, subtract_jointly


def _subtract(
    job: Job, channel: Channel, method: Method, advance: Advance, keep_data: bool
) -> tuple[SourceModel, Residuals]:
    """The first three stages. Each one's frames are freed as soon as the next has its own."""
    sources, observation = model_sources(prepare(job, channel), restores(job))
    sources = sources if keep_data else replace(sources, scene=None)
    return sources, method.subtract_speckles(observation, sources.star, advance)


@serial_blas()
def reduce_channels(
    job: Job, method: Method, verbose: bool, for_maps: bool = False, full_output: bool = False
) -> list[Stack]:
    """The stack of each channel, or the one stack of a joint reduction."""
    if full_output:
        check_cubes_fit(job)
    keep_data = for_maps or job.settings.extended
    with progress(f"ConStruct ({job.settings.method})", len(job.channels), verbose) as advance:
        if job.joint:
            channels: Iterable[Any] = [subtract_jointly(job, method, restores(job), advance)]
        else:
            channels = (_subtract(job, each, method, advance, keep_data) for each in job.channels)
        return [
            stack(job, index, sources, residuals, for_maps, full_output)
            for index, (sources, residuals) in enumerate(channels)
        ]


@serial_blas()
def extended_frame(job: Job, models: list[SourceModel] | None = None) -> np.ndarray:
    """The denoised picture of the whole sky. It needs only the first two stages."""
    if job.joint and not models:
        scene = spectral_scene(job)
        models = [SourceModel.of(scene, scene.observation.signal)]
    models = models or [model_sources(prepare(job, each), False)[0] for each in job.channels]
    return WholeSky(job, models).picture()


@memory_explained()
def reduce_to_maps(job: Job, verbose: bool, full_output: bool = False) -> Maps:
    """`construct_maps` for arguments that have been checked."""
    settings, method = job.settings, method_for(job)
    for name, mode in (("collapse", settings.collapse), ("collapse_ifs", settings.collapse_ifs)):
        if mode in ("sum", "max", "absmean"):
            raise ValueError(f"{name} must be a mean or a median for maps of flux, got {mode!r}.")
    stacks = reduce_channels(job, method, verbose, True, full_output)
    sky = WholeSky.of(job, [one.sources for one in stacks])
    frame = sky.picture() if settings.extended else final_frame(job, [s.frame for s in stacks])
    maps = Maps(job.without_data(), frame, flux_maps(job, stacks), sky)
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
