"""The pipeline's first three stages for all the channels at once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core import checks
from ..core.bad_pixels import fill_holes, median_frame
from ..core.geometry import central, largest_radius
from ..inputs.job import CONTEXT, Job
from ..inputs.observation import Observation, prepare
from ..inputs.quick_look import spread_over
from ..methods.protocol import Advance, Method, Residuals, ignore
from ..sky.binned import Optics
from ..sky.points import NO_POINTS, Points, paint
from ..sky.polar import polar_for
from ..sky.sources import SourceModel
from .alignment import refined_zooms
from .colours import templates
from .data import SpectralData
from .likelihood import SpectralLikelihood
from .residuals import ChannelResiduals, each_channel, flux_residuals
from .scene import Spectral, detect_in_channels


def _observations(job: Job, advance: Advance) -> Iterator[Observation]:
    """Each channel with the frames that all of them have, in one order."""
    usable = np.all([channel.census.levels > 0 for channel in job.channels], axis=0)
    job, order = replace(job, weights=job.weights * usable), None
    for channel in job.channels:
        observation = prepare(job, channel, order)
        order = observation.indices
        yield observation
        advance(0.3)


def _zooms(job: Job, scales: np.ndarray) -> np.ndarray:
    zooms, images = scales.max() / scales, []
    for channel in job.channels:
        frames = checks.as_float32(channel.cube[spread_over(np.flatnonzero(channel.census.levels))])
        images.append(
            central(
                fill_holes(median_frame(frames / channel.census.levels.max())),
                min(job.half, largest_radius(job.shape)),
            )
        )
    return refined_zooms(images, zooms, job.channels[zooms.argmin()].fwhm)


def spectral_scene(job: Job, advance: Advance = ignore) -> Spectral:
    """The first stage. Without `scale_list` the channels are not shrunk."""
    zooms = None if job.scales is None else _zooms(job, job.scales)
    sizes = np.ones(len(job.channels)) if zooms is None else zooms
    fwhm = float(min(channel.fwhm for channel in job.channels))
    inner = max(0.0, job.radius_int - CONTEXT * fwhm) / sizes.max()
    used = np.zeros(len(sizes))
    used[job.collapsed] = 1
    spectrum = used * (1 if job.spectrum is None else job.spectrum)
    spectrum /= spectrum[job.collapsed].mean()
    data = SpectralData.of(
        _observations(job, advance), polar_for(2 * job.half + 1, fwhm, inner), zooms, spectrum
    )
    optics = Optics(data.polar, data.observation.psf.image)
    searched = templates(sizes, spectrum, job.spectrum is None)
    return Spectral(data.observation, optics, None, None, data, searched, used / used.sum())


def _in_each_channel(
    job: Job, scene: Spectral, method: Method, advance: Advance
) -> SpectralLikelihood:
    """The likelihood of the residuals of a method that reduces one channel at a time."""
    found = scene.background

    def residuals() -> Iterator[Observation]:
        for index, observation in enumerate(_observations(job, ignore)):
            frames = observation.frames - (0 if observation.signal is None else observation.signal)
            if found is not None:
                sources = found.points.joined(scene.coloured(scene.polar.as_points(found.resolved)))
                fluxes = sources.fluxes[:, index] * scene.observation.unit / observation.unit
                paint(
                    frames,
                    observation.angles,
                    Points(sources.places, -fluxes),
                    observation.psf.image,
                )
            left = method.subtract_speckles(replace(observation, frames=frames), None, advance)
            yield replace(
                observation.without_frames(), frames=left.images(job.settings.threads), turns=True
            )

    zooms = scene.data.zooms if scene.data.aligned else None
    data = SpectralData.of(residuals(), scene.polar, zooms, scene.spectrum)
    return SpectralLikelihood.learn(
        data, scene.spectrum, data.spectra, True, job.keeps_channels_apart
    )


def _signals(job: Job, scene: Spectral) -> Iterator[np.ndarray | None]:
    """Each channel's frames of the signal that the caller knows, in the scene's unit."""
    if scene.observation.signal is None:
        yield from [None] * len(job.channels)
        return
    for each in _observations(job, ignore):
        yield np.asarray(each.signal) * np.float32(each.unit / scene.observation.unit)


def _modelled(
    job: Job, method: Method, detect: bool, advance: Advance
) -> tuple[Spectral, SpectralLikelihood]:
    """The scene with its sources, and the likelihood of what they leave."""
    scene, likelihood = spectral_scene(job, advance), None
    if detect:
        found, likelihood = detect_in_channels(scene)
        scene = replace(scene, background=found)
    if not method.linear:
        likelihood = _in_each_channel(job, scene, method, advance)
    elif likelihood is None or job.keeps_channels_apart:
        likelihood = scene.learn(NO_POINTS, keep=job.keeps_channels_apart)
    advance(0.7 * len(job.channels) * method.linear)
    return scene, likelihood


def subtract_jointly(
    job: Job, method: Method, detect: bool, advance: Advance
) -> tuple[SourceModel, Residuals]:
    """The source model and the residuals of one cube that stands for all the channels."""
    scene, likelihood = _modelled(job, method, detect, advance)
    sources = SourceModel.of(scene, scene.observation.signal)
    residuals = flux_residuals(scene, likelihood, likelihood.by_bin, scene.observation.fwhm)
    if not job.keeps_channels_apart:
        return sources, residuals
    if len(job.channels[job.collapsed]) < len(job.channels):
        # That scene takes a source to be dark in the other channels, and here it need not be.
        scene, likelihood = _modelled(replace(job, collapsed=slice(None)), method, detect, advance)
    return sources, ChannelResiduals(
        **vars(residuals), each=lambda: each_channel(scene, likelihood, _signals(job, scene))
    )
