"""The star as the reference frames predict it, free of their sources and of the target's.

On the detector, what the references leave of the mean frame is

    mean - star = (the target's sources) - (the references' sources) + speckles.

So the search for sources runs on that one image, and tells the two kinds apart by their sign.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.psf import blurred
from ..core.rings import robust_scatter
from ..inputs.observation import Observation
from .binned import BinnedFrames, Optics
from .detection import detect_sources
from .likelihood import Likelihood
from .points import Points
from .single_band import SingleBand
from .sparse import in_sigmas
from .star import Star

_NEIGHBOURHOOD = 4.0  # FWHM
_PLAIN = 3.0  # sigma of the raw speckles


def _reference_sources(scene: SingleBand, likelihood: Likelihood, star: Star) -> np.ndarray:
    """The image of the references' own sources: the negative part of the sky that they leave.

    VIP's negative planets overshoot, and their figure of merit must not be flat. So a dip that is
    plainly in the science frames stays, and of any other a trace that grows with its depth.
    """
    data, found, polar, fwhm = scene.data, scene.sources, scene.polar, scene.polar.fwhm
    if not (found.resolved.min() < 0 or found.points.fluxes.min(initial=0) < 0):
        return np.zeros_like(data.mean)
    compact = scene.compact(found)
    # Beside a brighter source, a dip is only an error of its PSF.
    theirs = polar.convolve(polar.smoothing(_NEIGHBOURHOOD), compact) < 0
    both = data.mean + star.image
    peaks = blurred(both, fwhm) - blurred(both, 3 * fwhm)
    peaks /= robust_scatter(peaks, data.observation.coverage > 0.5, fwhm)
    theirs &= polar.sample(peaks[None])[0] > -_PLAIN
    depth = np.maximum(np.abs(in_sigmas(scene.optics, likelihood, compact)), 1)
    shares, (places, fluxes) = theirs * (1 - (0.5 + np.log(depth) / 5) / depth), found.points
    nearest = [np.abs(polar.points - place).argmin() for place in places]
    points = Points(places, fluxes * shares.reshape(-1, 1)[nearest])
    return np.asarray(data.frames_of(points, found.resolved * shares)[0])


def fit_star(observation: Observation, optics: Optics) -> Star:
    """See the module's equation. The observation's `optics` serve if they have all the rings."""
    mean = BinnedFrames.of(observation.averaged(), None if observation.inner_radius else optics)
    scene, learnt = detect_sources(SingleBand.of(mean, Star.of(observation)), refit_star=True)
    star = scene.star
    assert star is not None
    theirs = _reference_sources(scene, learnt.for_sky(), star)
    ours = mean.frames_of(scene.sources.points, scene.sources.resolved)[0] - theirs
    return replace(star, reference_sources=theirs).refitted(ours)
