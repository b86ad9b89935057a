"""The dense method with reference stars.

What the references leave of the mean frame, and what changes as the field turns, are two
measurements of a planet's flux with different speckles. Each gets its own filters and ridges, and
then they are blended. Within each, a frame counts as one over the variance of its pixel.
"""

from __future__ import annotations

import numpy as np

from ...core.derotation import along_tracks, quick_average, turned
from ...core.geometry import MIN_FRAMES
from ...core.psf import convolved
from ...core.rings import ring_medians, ring_sums, robust_scatter, sample
from ...core.variance import mean_frame, mean_square, noise_map
from ...inputs.observation import Observation
from ...sky.star import Star, variations
from ..protocol import Advance
from .adi import Fluxes
from .blend import blend_share
from .covariance import Patches
from .filters import MatchedFilters
from .network import Network
from .ridge import RingRidges, as_frames

# White noise added to the covariance, over the square of the number of independent frames. From
# one or two, a kernel would otherwise fit the noise that it is to remove, and lose 2% on NIRCam.
# From more it does harm: six frames of kappa And lose a quarter of their depth.
_SHRINKAGE = 1.5
# Random skies measure what the star's fit takes of a planet: at least so many, and so many pixels
# in all. It takes most in a small field, where the fewest would leave fluxes 2% in doubt.
_FEWEST_SKIES, _SKY_PIXELS = 16, 2**18
_MOST_TAKEN = 0.5  # of it that is made up for: where the fit takes more, little but noise is left


def _random_skies(star: Star, patches: Patches, angles: np.ndarray) -> list[np.ndarray]:
    """Their tracks; their padded mean frames; and what the star's fit takes of those.

    Every pixel of a random sky is a faint planet, and the others cancel on average.
    """
    count = max(_FEWEST_SKIES, _SKY_PIXELS // patches.scatter.size)
    skies = np.random.default_rng(0).random((count, *patches.scatter.shape), np.float32) - 0.5
    tracks = np.array([along_tracks(sky, -angles) for sky in skies])
    seen = convolved(tracks * patches.scatter, patches.psf)
    return [tracks, patches.padded(seen), patches.padded(star.taken(seen))]


def _left_by_star(
    tracks: np.ndarray, filtered: list[np.ndarray], filters: MatchedFilters
) -> np.ndarray:
    """At each knot, the share of a faint planet's flux that the star's fit leaves."""
    flat, shape, fwhm = tracks.reshape(len(tracks), -1), tracks.shape[1:], filters.patches.fwhm
    whole, taken = (
        ring_sums(np.einsum("ps,sp->p", series, flat).reshape(shape), fwhm) for series in filtered
    )
    share = sample(taken / (whole + 1e-30), filters.annuli.knots + 0j, order=1)
    return np.asarray(1 - share.clip(0, _MOST_TAKEN))


def _learn_term(
    observation: Observation,
    star: Star,
    of_mean: bool,
    network: Network,
    alpha: float,
    nproc: int,
) -> tuple[Fluxes, np.ndarray]:
    """One of the two measurements, and the precision of its stack on the sky."""
    frames, fwhm, usable = observation.frames, observation.fwhm, observation.coverage > 0.5
    mean, n_frames = mean_frame(frames), len(frames)
    less, n_free = (star.image, n_frames) if of_mean else (mean, n_frames - 1)
    noise = noise_map(mean_square(frames, less), usable, fwhm, star.lobes)
    patches = Patches(noise.scatter, usable, observation.psf.image, fwhm)
    values = patches.padded(frames, less)
    white = _SHRINKAGE / n_free**2 if n_frames < MIN_FRAMES else 0.0
    filters = MatchedFilters.learn(
        patches, values, not of_mean, network, observation.inner_radius, nproc, white
    )
    # Not `starlight`, which holds a planet wherever the references are the brighter.
    predictors = np.concatenate([variations(star.image), star.modes])
    skies = _random_skies(star, patches, observation.angles) if of_mean else []
    series, others, *filtered = filters.apply(values, patches.padded(predictors), *skies[1:])
    del values, skies[1:]
    own = series.mean(axis=1, keepdims=True) if of_mean else series
    columns = np.hstack([own, others])
    ridges = RingRidges.learn(columns, own.shape[1], filters, observation, alpha)
    if of_mean:
        ridges = ridges.scaled(1 / _left_by_star(skies[0], filtered, filters))
    cube = ridges.apply(columns)

    even = np.broadcast_to(cube / noise.azimuthal, frames.shape)
    stacked = quick_average(even, observation.angles, observation.weights)
    scatter = robust_scatter(stacked, usable & (stacked != 0), fwhm) * noise.azimuthal
    if not observation.turns:  # each frame keeps its own noise, which cancels, for STIM
        cube = cube + as_frames(series - own, n_frames) * filters.to_flux
    angles, precision = observation.angles, np.asarray(scatter.clip(1e-12) ** -2, np.float32)
    on_sky = quick_average(
        np.broadcast_to(precision, frames.shape), angles, observation.weights, True
    )
    on_sky = np.maximum(on_sky, 0.1 * ring_medians(precision, usable))
    cube = cube * np.array(
        [precision * turned(1 / on_sky, -angle, smooth=True) for angle in angles]
    )
    return Fluxes(cube, ridges.aperture_share, observation.weights), on_sky


def rdi_fluxes(
    observation: Observation,
    star: Star,
    network: Network,
    alpha: float,
    nproc: int,
    advance: Advance,
) -> tuple[Fluxes, np.ndarray]:
    """What is left of frames whose mean holds the `star`, and the precision of that on the sky.

    The star's `variations` and the references' modes join the ridges as predictors.
    """
    fluxes, precision = _learn_term(observation, star, True, network, alpha, nproc)
    advance(0.5)
    if observation.turns:
        changes, more = _learn_term(observation, star, False, network, alpha, nproc)
        fluxes, precision = blended(fluxes, changes, observation), precision + more
    advance(0.5)
    return fluxes, precision


def blended(first: Fluxes, second: Fluxes, observation: Observation, doubt: float = 0.0) -> Fluxes:
    """See `blend_share`."""
    angles = observation.angles
    stacks = (quick_average(each.cube, angles, observation.weights) for each in (first, second))
    area = along_tracks(observation.coverage, angles) > 0.5
    share = blend_share(next(stacks), next(stacks), area, observation, doubt)
    cube, aperture_share = (a + share * (b - a) for a, b in zip(first[:2], second[:2], strict=True))
    return Fluxes(cube, aperture_share, first.frame_shares)
