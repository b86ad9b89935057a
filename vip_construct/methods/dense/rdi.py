"""The dense method with reference stars.

What the references leave of the mean frame, and what changes as the field turns, are two
measurements of a planet's flux with different speckles. Each gets its own filters and ridges, and
they are averaged by inverse variance, pixel by pixel.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from ...core.derotation import along_tracks, quick_average, turned
from ...core.geometry import MIN_FRAMES
from ...core.rings import ring_medians, ring_sums, robust_scatter, sample
from ...core.variance import mean_frame, mean_square, noise_map
from ...inputs.observation import Observation
from ...sky.star import Star, variations
from ..protocol import Advance
from .covariance import Patches
from .filters import MatchedFilters
from .network import Network
from .ridge import RingRidges, as_frames

# White noise added to the covariance, over the square of the number of independent frames. From
# one or two, a kernel would otherwise fit the noise that it is to remove, and lose 2% on NIRCam.
# From more it does harm: six frames of kappa And lose a quarter of their depth.
_SHRINKAGE = 1.5
_SKIES = 16  # random ones, which measure what the star's fit takes of a planet
_MOST_TAKEN = 0.5  # of it that is made up for: where the fit takes more, little but noise is left


@dataclass(frozen=True, eq=False)
class _Term:
    """One of the two measurements."""

    ridges: RingRidges
    precision: np.ndarray  # of its stacked flux, by detector pixel

    def apply(self, frames: np.ndarray) -> np.ndarray:
        filters, mean = self.ridges.filters, mean_frame(frames)
        values = mean[None] if self.ridges.n_frames == 1 else frames - mean
        return self.ridges.apply(*filters.apply(filters.patches.padded(values)))


@dataclass(frozen=True, eq=False)
class RDINoise:
    """See `methods.protocol.NoiseModel`."""

    terms: list[_Term]
    angles: np.ndarray
    precision: np.ndarray  # of the flux map, on the sky

    @property
    def aperture_share(self) -> np.ndarray:
        """See `RingRidges`."""
        shares = [term.ridges.aperture_share for term in self.terms]
        return np.asarray(np.average(shares, 0, [term.precision for term in self.terms]))

    def combined(self, cubes: list[np.ndarray]) -> np.ndarray:
        """The terms' fluxes, weighted so that their derotated mean is an inverse-variance one."""
        shape = (len(self.angles), *self.precision.shape)
        total, cubes = np.zeros(shape, np.float32), [np.broadcast_to(c, shape) for c in cubes]
        for index, angle in enumerate(self.angles):
            for cube, term in zip(cubes, self.terms, strict=True):
                total[index] += cube[index] * term.precision
            total[index] *= turned(1 / self.precision, -angle, smooth=True)
        return total

    def apply(self, frames: np.ndarray) -> np.ndarray:
        return self.combined([term.apply(frames) for term in self.terms])


def _left_by_star(star: Star, filters: MatchedFilters, angles: np.ndarray) -> np.ndarray:
    """At each knot, the share of a faint planet's filtered flux that the star's fit leaves.

    Every pixel of a random sky is such a planet, and the others cancel on average.
    """
    patches = filters.patches
    skies = np.random.default_rng(0).standard_normal((_SKIES, *patches.scatter.shape), np.float32)
    tracks = np.array([along_tracks(sky, -angles) for sky in skies])
    psf = patches.psf[::-1, ::-1]  # OpenCV correlates
    seen = np.array([cv2.filter2D(track * patches.scatter, -1, psf) for track in tracks])
    whole, taken = (
        ring_sums(np.sum(as_frames(series, _SKIES) * tracks, axis=0), patches.fwhm)
        for series in filters.apply(patches.padded(seen), patches.padded(star.taken(seen)))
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
) -> tuple[_Term, np.ndarray]:
    frames, fwhm, usable = observation.frames, observation.fwhm, observation.coverage > 0.5
    mean, n_frames = mean_frame(frames), len(frames)
    less, n_free = (star.image, n_frames) if of_mean else (mean, n_frames - 1)
    noise = noise_map(mean_square(frames, less), usable, fwhm, star.starlight)
    patches = Patches(noise.scatter, usable, observation.psf.image, fwhm)
    values = patches.padded(frames, less)
    white = _SHRINKAGE / n_free**2 if n_frames < MIN_FRAMES else 0.0
    filters = MatchedFilters.learn(
        patches, values, not of_mean, network, observation.inner_radius, nproc, white
    )
    # Not `starlight`, which holds a planet wherever the references are the brighter.
    predictors = np.concatenate([variations(star.image), star.modes])
    series, others = filters.apply(values, patches.padded(predictors))
    del values
    own = series.mean(axis=1, keepdims=True) if of_mean else series
    columns = np.hstack([own, others])
    ridges = RingRidges.learn(columns, own.shape[1], filters, observation, alpha)
    if of_mean:
        ridges = ridges.scaled(1 / _left_by_star(star, filters, observation.angles))
    cube = ridges.apply(columns)

    even = np.broadcast_to(cube / noise.azimuthal, frames.shape)
    stacked = quick_average(even, observation.angles, observation.weights)
    scatter = robust_scatter(stacked, usable & (stacked != 0), fwhm) * noise.azimuthal
    if not observation.turns:  # each frame keeps its own noise, which cancels, for STIM
        cube = cube + as_frames(series - own, n_frames) * filters.to_flux
    return _Term(ridges, np.asarray(scatter.clip(1e-12) ** -2, np.float32)), cube


def learn_rdi(
    observation: Observation,
    star: Star,
    network: Network,
    alpha: float,
    nproc: int,
    advance: Advance,
) -> tuple[RDINoise, np.ndarray]:
    """The noise model of frames whose mean holds the `star`, and the fluxes it leaves.

    The star's `variations` and the references' modes join the ridges as predictors.
    """
    terms, cubes = [], []
    for of_mean in (True, False)[: 1 + observation.turns]:
        term, cube = _learn_term(observation, star, of_mean, network, alpha, nproc)
        terms.append(term)
        cubes.append(cube)
        advance(1 / (1 + observation.turns))
    precision = np.sum([term.precision for term in terms], axis=0)
    repeated = np.broadcast_to(precision, observation.frames.shape)
    on_sky = quick_average(repeated, observation.angles, observation.weights, smooth=True)
    on_sky = np.maximum(on_sky, 0.1 * ring_medians(precision, observation.coverage > 0.5))
    model = RDINoise(terms, observation.angles, on_sky)
    return model, model.combined(cubes)
