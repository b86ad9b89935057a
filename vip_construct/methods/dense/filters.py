"""A whitened matched filter for each pixel: the dense method's prediction in space."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ...core.aperture import INVERSE_REACH
from ...core.geometry import radii
from ...core.resources import in_chunks
from ...core.rings import groups, ring_radii
from .convolution import convolve_varying
from .covariance import Patches, measure
from .kernels import Turn
from .network import Network

_SOLVED_AT_ONCE = 1024  # pixels


@dataclass(frozen=True, eq=False)
class Annuli:
    """The flat pixels between knots in radius. Each knot will have a ridge."""

    knots: np.ndarray
    pixels: list[np.ndarray]
    outward: np.ndarray  # each pixel's share of the outer knot
    inside: np.ndarray  # of the largest circle
    wanted: np.ndarray  # the pixels that can reach the result


@functools.lru_cache(maxsize=2)
def annuli_for(side: int, fwhm: float, inner_radius: float) -> Annuli:
    """The annuli of a working square, kept between the many calls that VIP's tools make."""
    knots = ring_radii(side // 2, fwhm, 0.5, 0.05)[2:]
    knots = knots[min(np.searchsorted(knots, inner_radius + 1), len(knots) - 2) :]
    inner, distance = min(inner_radius, knots[0] - 1), radii((side, side)).ravel()
    place = np.interp(distance, knots, np.arange(len(knots))).clip(max=len(knots) - 1.001)
    wanted = (distance >= inner) & (distance <= side // 2 + INVERSE_REACH * fwhm)
    pixels = groups(np.where(wanted, place.astype(int), len(knots)), len(knots) - 1)
    inside = (distance <= side // 2) & (distance >= fwhm / 2)
    return Annuli(knots, pixels, (place % 1).astype(np.float32), inside & wanted, wanted)


@dataclass(frozen=True, eq=False)
class MatchedFilters:
    """For each pixel, the kernel of least variance that gives 1 for a unit source there."""

    patches: Patches
    annuli: Annuli
    amplitudes: np.ndarray  # (pixels, modes)
    nproc: int

    @classmethod
    def learn(
        cls,
        patches: Patches,
        values: np.ndarray,
        centred: bool,
        network: Network,
        inner_radius: float,
        nproc: int,
        white: float = 0.0,
    ) -> MatchedFilters:
        """From `Patches.padded` values, which may be `centred` on their mean. See `Network`."""
        zones = patches.zones
        annuli = annuli_for(zones.side, patches.fwhm, inner_radius)
        precisions = network(measure(patches, values, centred, inner_radius, nproc=nproc), white)
        amplitudes = np.zeros((zones.side**2, precisions.shape[-1]), np.float32)

        wanted = np.concatenate(zones.pixels)
        wanted = wanted[annuli.wanted[wanted]]

        def solve(some: slice) -> None:
            pixels = wanted[some]
            turn = Turn(zones.azimuths[pixels])
            templates = turn.to_radial(patches.templates(pixels))
            found = np.empty_like(templates)
            for zone, run in zones.runs(pixels):
                np.matmul(templates[run], precisions[zone], out=found[run])
            found /= np.einsum("pm,pm->p", found, templates)[:, None]
            amplitudes[pixels] = turn.to_detector(found)

        in_chunks(solve, len(wanted), _SOLVED_AT_ONCE, nproc)
        return cls(patches, annuli, amplitudes, nproc)

    @property
    def to_flux(self) -> np.ndarray:
        """The image that takes a filtered value to a flux."""
        patches = self.patches
        # Within a FWHM of the star a planet hardly moves, and only noise would be scaled up.
        fade = np.clip(2 * radii(patches.scatter.shape) / patches.fwhm - 1, 0, 1)
        return np.asarray(patches.scatter * fade, np.float32)

    def kernels(self, pixels: np.ndarray) -> np.ndarray:
        """Of flat pixels, shape (pixels, size * size)."""
        return np.asarray(self.amplitudes[pixels] @ self.patches.kernels)

    def apply(self, *padded: np.ndarray) -> list[np.ndarray]:
        """Each array of `Patches.padded` values, filtered: time series (pixels, frames)."""
        wanted = self.annuli.wanted.reshape(self.patches.scatter.shape)
        filtered = convolve_varying(padded, wanted, self.kernels, self.nproc)
        return [series.reshape(wanted.size, -1) for series in filtered]
