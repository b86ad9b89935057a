"""The pipeline's second and third stages for all the channels at once.

The residuals are the matched filter of each bin of time over the information on a point there, so
that their derotated mean is the likeliest flux at each place. See `likelihood`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.geometry import radii
from ..inputs.job import Job
from ..inputs.observation import Observation
from ..methods.protocol import Advance, FluxResiduals, Method
from ..sky.binned import Optics
from ..sky.detection import detect_sources
from ..sky.sources import SourceModel
from .data import SpectralData
from .likelihood import SpectralLikelihood
from .scene import Spectral, observations


def _taken_out(scene: Spectral, index: int, observation: Observation) -> SourceModel:
    """The sources in one channel, whose observation has its own unit."""
    scale = scene.observation.unit / observation.unit
    weights = scale * np.eye(len(scene.channels))[index]
    found = scene.sources.in_band(weights, scale * scene.channels.spectrum[index])
    optics = Optics(scene.polar, observation.psf.image)
    return SourceModel(observation.without_frames(), optics, found, observation.signal)


def learn_jointly(
    job: Job, scene: Spectral, method: Method, detect: bool, advance: Advance
) -> tuple[Spectral, SpectralLikelihood]:
    """The scene with its sources, and the likelihood of what they and the method leave."""
    scene, likelihood = detect_sources(scene) if detect else (scene, None)
    if method.linear:
        if scene.sources or not isinstance(likelihood, SpectralLikelihood):
            del likelihood
            likelihood = scene.learn(scene.sources)[0]
        advance(0.7 * len(job.channels))
        return scene.remembering(likelihood), likelihood

    def residuals() -> Iterator[Observation]:
        for index, observation in enumerate(observations(job)):
            _taken_out(scene, index, observation).subtract_from(observation)
            images = method.subtract_speckles(observation, None, advance).images(
                observation.threads
            )
            yield replace(observation.without_frames(), frames=images, turns=True)

    data = SpectralData.of(residuals(), scene.channels, scene.data.aligned)
    return scene, SpectralLikelihood.learn(data, data.spectra, independent=True)


def _as_fluxes(
    likelihood: SpectralLikelihood, by_bin: np.ndarray, observation: Observation
) -> FluxResiduals:
    """Each frame's part of a filter (cells, bins), whose weighted mean is the whole."""
    polar, binned = likelihood.channels.polar, likelihood.data.bands[0]
    curvature, aperture_share = likelihood.curvature, likelihood.aperture_share
    # Within a FWHM of the star a planet hardly moves, and only noise would be scaled up.
    gain = np.clip(2 * polar.radii[:, None] / observation.fwhm - 1, 0, 1) / curvature
    cube = np.empty((len(observation.angles), *observation.shape), np.float32)
    for cells, members, shares in zip(by_bin.T, binned.bins, binned.shares, strict=True):
        image = polar.to_square(polar.from_cells(cells) * gain)
        cube[members] = np.multiply.outer(shares / observation.weights[members], image)
    if observation.valid is not None:
        cube *= observation.valid > 0
    by_pixel = np.interp(radii(observation.shape), polar.radii, aperture_share).astype(np.float32)
    return FluxResiduals(cube, observation.weights, None, observation.fwhm, by_pixel)


def mean_residuals(scene: Spectral, likelihood: SpectralLikelihood) -> FluxResiduals:
    """Of the mean flux in the channels that are combined. In the others a source's flux is free."""
    channels = scene.channels
    outside = channels.averaging == 0
    spectra = np.c_[channels.spectrum * ~outside, np.eye(len(channels))[:, outside]]
    return _as_fluxes(likelihood, next(likelihood.unmixed(spectra)), scene.observation)


def each_channel(
    job: Job, scene: Spectral, likelihood: SpectralLikelihood
) -> Iterator[tuple[SourceModel, FluxResiduals]]:
    """What was taken out of each channel, and the residuals in which a point has its flux there."""
    unit, filters = scene.observation.unit, likelihood.unmixed(np.eye(len(scene.channels)))
    signals = scene.data.observation.signal is not None
    each = observations(job) if signals else (band.observation for band in scene.data.bands)
    for index, (observation, by_bin) in enumerate(zip(each, filters, strict=True)):
        by_bin *= np.float32(unit / observation.unit)
        yield _taken_out(scene, index, observation), _as_fluxes(likelihood, by_bin, observation)
