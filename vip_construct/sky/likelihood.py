"""The likelihood of a sky, given a model of the speckles.

The frames are d = A x + n, where A turns the sky x and blurs it by the PSF, and the speckles n are
Gaussian with covariance C. Up to a constant, minus the log-likelihood is then

    x' N x / 2 - b' x,    N = A' inv(C) A,    b = A' inv(C) d,

and b is the matched filter. A noise model supplies N and b over the cells of all the channels, as
a `ChannelLikelihood`. Fits of a few parameters take that as a `Quadratic`. Solvers for every node
take the `Likelihood` of a sky that has the expected spectrum. Both are scaled to the scatter that b
really shows in each ring.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cv2
import numpy as np

from .banded import Banded
from .channels import LEAST_TRACK, Channels
from .optimise import Quadratic
from .polar import Polar

_EDGE = 2.0  # FWHM from a gap, over which a source and its whitened rings reach into it
_STIFFNESS = 0.025  # ADMM's rho, per FWHM squared, over the curvature; found by trial


def _highest_nearby(polar: Polar, values: np.ndarray, reach: float = _EDGE) -> np.ndarray:
    size = 2 * int(reach * polar.fwhm / polar.step) + 1
    return cv2.dilate(values, np.ones((size, size), np.uint8))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """That of a sky on the nodes, shape (rings, azimuths).

    Attributes
    ----------
    vector, noise : ndarray, shape (rings, azimuths)
        b, and its scatter.
    free : ndarray of bool, shape (rings, azimuths)
        The nodes that were measured.
    curvature, scatter : ndarray, shape (rings, 1)
        The diagonal of N, and the measured scatter of b over that which N predicts.
    """

    polar: Polar
    banded: Callable[[], Banded]  # makes N, which can cost far more than the rest
    vector: np.ndarray
    free: np.ndarray
    curvature: np.ndarray
    scatter: np.ndarray
    noise: np.ndarray

    @property
    def matrix(self) -> Banded:
        """N, over cells."""
        return self.banded()

    @property
    def error(self) -> np.ndarray:
        """Of a lone source's flux, shape (rings, 1)."""
        return np.asarray(self.scatter / np.sqrt(self.curvature))

    def gradient(self, sky: np.ndarray) -> np.ndarray:
        """``b - N sky``: the matched filter of what a sky leaves."""
        return self.vector - self.polar.apply(self.matrix, sky) if sky.any() else self.vector

    def given(self, sky: np.ndarray) -> Likelihood:
        """The likelihood of what lies on top of a sky."""
        return replace(self, vector=self.gradient(sky))

    @cached_property
    def splitting(self) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """ADMM's rho by ring, and the inverse of N with it on the diagonal."""
        rho = np.float32(_STIFFNESS) * self.curvature / self.polar.area
        return rho, self.matrix.solver(rho[self.polar.ring, 0])

    def quadratic(self) -> Quadratic:
        """For a fit in which the sky is one channel."""
        weights = 1 / self.scatter[self.polar.ring, 0].astype(float)
        slope = weights**2 * self.polar.to_cells(self.vector)
        return Quadratic(Channels.single(self.polar), self.matrix.scaled(weights), slope)


@dataclass(frozen=True, eq=False)
class ChannelLikelihood:
    """That of what some sources leave. As it stands, it serves a banded N of one channel."""

    channels: Channels
    matrix: Any  # N, which has ``@`` and ``scaled``
    vector: np.ndarray  # b, shape (channels, cells)
    azimuthal: np.ndarray | float  # a factor on the noise at each node

    @cached_property
    def curvature(self) -> np.ndarray:
        """The information on a lone source of the expected spectrum, shape (rings, 1)."""
        polar = self.channels.polar
        diagonal = self.matrix.diagonal() * polar.order_weights[polar.order]
        curvature = np.bincount(polar.ring, diagonal)[:, None]
        return np.maximum(curvature, 1e-12 * curvature.max() + 1e-30).astype(np.float32)

    @cached_property
    def banded(self) -> Banded:
        """N for a sky of the expected spectrum."""
        return self.matrix  # type: ignore[no-any-return]

    def within(self, channels: Channels) -> ChannelLikelihood | None:
        """On a grid from `Polar.between`; None unless N is banded."""
        if not isinstance(self.matrix, Banded):
            return None
        cells = self.channels.polar.cells_of(channels.polar)
        return ChannelLikelihood(channels, self.matrix.among(cells), self.vector[:, cells], 1.0)

    def searched(self, vector: np.ndarray) -> np.ndarray:
        """The S/N of each colour at each node. One band has no colours to search."""
        return np.zeros((0, *self.channels.polar.shape), np.float32)

    @cached_property
    def _coverage(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of each node's track that was measured, and what makes up for the rest.

        At a gap's edge the loss is not made up, since the solvers would sharpen a factor that
        changes fast.
        """
        polar, coverage = self.channels.polar, self.channels.covered(self.channels.spectrum)
        return coverage, 1 / _highest_nearby(polar, coverage.clip(LEAST_TRACK))

    def peaks_by_gaps(self) -> np.ndarray:
        """The S/N at each node that is a peak and has a gap nearby, and 0 at the others.

        The cut wings of a source that lies further in are no peak.
        """
        sky = self.for_sky()
        polar, sigmas = sky.polar, (sky.vector / sky.noise).astype(np.float32)
        peaks = sigmas == _highest_nearby(polar, sigmas, 3 * _EDGE)
        missing = _highest_nearby(polar, 1 - self._coverage[0], 2 * _EDGE)
        return np.asarray(sigmas * peaks * (missing > LEAST_TRACK))

    def _on_nodes(self, vector: np.ndarray) -> np.ndarray:
        (coverage, gain), channels = self._coverage, self.channels
        cells = channels.spectrum.astype(np.float32) @ channels.on_sky(vector.astype(np.complex64))
        return np.asarray(channels.polar.from_cells(cells) * gain * (coverage > LEAST_TRACK))

    @cached_property
    def _measured(self) -> tuple[np.ndarray, ...]:
        (coverage, gain), vector = self._coverage, self._on_nodes(self.vector)
        free = coverage > LEAST_TRACK
        expected = np.sqrt(self.curvature * coverage.clip(LEAST_TRACK)) * gain * self.azimuthal
        scatter = self.channels.polar.scatter(np.where(free, vector / expected, np.nan)).clip(1e-6)
        return vector, free, self.curvature, scatter, scatter * expected

    def for_sky(self, vector: np.ndarray | None = None) -> Likelihood:
        """That of a sky of the expected spectrum, from this or another matched filter."""
        own = Likelihood(self.channels.polar, lambda: self.banded, *self._measured)
        return own if vector is None else replace(own, vector=self._on_nodes(vector))

    @cached_property
    def _weights(self) -> np.ndarray:
        """One over the measured scatter, shape (channels, cells)."""
        polar, scatter = self.channels.polar, self.for_sky().scatter[:, 0]
        by_ring = np.interp(np.outer(self.channels.zooms, polar.radii), polar.radii, scatter)
        return np.asarray(1 / by_ring[:, polar.ring])

    def quadratic(self) -> Quadratic:
        """For a fit in all the channels."""
        slope = self._weights**2 * self.channels.times_seen(self.vector, -1)
        return Quadratic(self.channels, self.matrix.scaled(self._weights.ravel()), slope.ravel())

    def left_by(self, quadratic: Quadratic) -> np.ndarray:
        """The matched filter b, after the changes that have been made to `quadratic`."""
        return self.channels.times_seen(
            quadratic.slope.reshape(self.vector.shape) / self._weights**2
        )
