"""A joint model's matched filter as residuals in flux: of all the channels, or of each one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.geometry import radii
from ..methods.dense.method import FluxResiduals
from ..sky.binned import Optics
from ..sky.points import Points
from ..sky.sources import SourceModel
from .likelihood import SpectralLikelihood
from .scene import Spectral


@dataclass(frozen=True, eq=False)
class ChannelResiduals(FluxResiduals):
    """Those of all the channels, which can also give each channel's own sources and residuals."""

    each: Callable[[], Iterator[tuple[SourceModel, FluxResiduals]]]


def flux_residuals(
    scene: Spectral, likelihood: SpectralLikelihood, by_bin: np.ndarray, fwhm: float
) -> FluxResiduals:
    """Each frame's part of a matched filter (cells, bins), whose weighted mean is the whole."""
    polar, observation, binned = scene.polar, scene.observation, scene.data.channels[0]
    curvature, aperture_share = likelihood.point_response
    # Within a FWHM of the star a planet hardly moves, and only noise would be scaled up.
    gain = np.clip(2 * polar.radii[:, None] / observation.fwhm - 1, 0, 1) / curvature
    cube = np.empty((len(observation.angles), *observation.shape), np.float32)
    for cells, members, shares in zip(by_bin.T, binned.bins, binned.shares, strict=True):
        image = polar.to_square(polar.from_cells(cells) * gain)
        cube[members] = np.multiply.outer(shares / observation.weights[members], image)
    if observation.valid is not None:
        cube *= observation.valid
    by_pixel = np.interp(radii(observation.shape), polar.radii, aperture_share).astype(np.float32)
    return FluxResiduals(cube, observation.weights, None, None, fwhm, by_pixel)


def each_channel(
    scene: Spectral, likelihood: SpectralLikelihood, signals: Iterable[np.ndarray | None]
) -> Iterator[tuple[SourceModel, FluxResiduals]]:
    """What was taken out of each channel, and the residuals in which a point has its flux there.

    `signals` are the frames of what the caller knows, in the scene's unit.
    """
    channels = zip(scene.data.channels, likelihood.unmixed(), signals, strict=True)
    for index, (frames, by_bin, signal) in enumerate(channels):
        psf, found = frames.observation.psf, scene.background
        if found is not None:
            points = Points(found.points.places, found.points.fluxes[:, index])
            resolved = found.resolved * np.float32(scene.spectrum[index])
            found = replace(found, points=points, resolved=resolved)
        observation, optics = replace(scene.observation, psf=psf), Optics(scene.polar, psf.image)
        sources = SourceModel(observation, optics, None, found, signal, 0.0, None)
        yield sources, flux_residuals(scene, likelihood, by_bin, psf.fwhm)
