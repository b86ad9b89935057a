"""The maps of each colour that a spectral cube is searched for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..sky.colours import priors
from ..sky.points import Points
from ..sky.sources import point_peaks, point_wings
from ..spectral.likelihood import SpectralLikelihood
from .reduction import Reduction
from .stacking import LEAST_COVERAGE
from .statistics import Statistics
from .variance import fitted_scatter


def colour_maps(
    reduction: Reduction, own: Statistics, least: float
) -> Iterator[tuple[str, float, Statistics]]:
    """The name, the prior and the maps of each colour, starting with the reduction's `own`.

    The others are in units of their noise. One that nowhere reaches the `least` S/N is left out.
    """
    if reduction.job.n_channels < 2:
        yield "", 1.0, own
        return
    scene, first = reduction.scene, own.map
    names, chances = list(scene.channels.colours), priors(len(scene.channels.colours))
    yield names[0], chances[0], own
    if len(names) == 1:
        return
    likelihood, points = scene.learn(scene.sources)[0], scene.sources.points
    assert isinstance(likelihood, SpectralLikelihood)
    sigmas, heights = likelihood.searched(likelihood.vector), likelihood.heights(points)
    for index in range(1, len(names)):
        if max(sigmas[index].max(), heights[:, index].max(initial=0)) < least:
            continue
        residual = scene.polar.to_square(sigmas[index])
        found = Points(points.places, heights[:, [index]])
        peaks, wings = (f(found, len(residual), first.fwhm) for f in (point_peaks, point_wings))
        usable, flux = first.coverage > LEAST_COVERAGE, residual + peaks
        parts, wings = np.array([residual, peaks, 0 * peaks]), np.array([wings, 0 * wings])
        error, local = fitted_scatter(parts, wings, first.temporal_variance, usable, first.fwhm)
        one = replace(
            first, flux=flux, residual=residual, detection=flux / error, weight=1 / error,
            psf_error=error, local_scatter=local,
        )  # fmt: skip
        yield names[index], chances[index], Statistics(one)
