"""The likelihood of a sky, under the speckles that a model of it leaves in the frames."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from ..core.variance import mean_square, noise_map
from .banded import Banded
from .binned import BinnedFrames
from .polar import Polar
from .star import Star
from .whitening import Equations, adi_equations, rdi_equations

LEAST_TRACK = 0.2  # of a node's track: with less, it holds no source
_EDGE = 2.0  # FWHM from a gap, over which a source and its whitened rings reach into it
_STIFFNESS = 0.025  # ADMM's rho, per FWHM squared, over the curvature; found by trial


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Minus the log-likelihood of a sky x is ``x N x / 2 - b x``, over the square of `scatter`.

    Attributes
    ----------
    matrix : Banded, over cells
        N.
    vector : ndarray, shape (rings, azimuths)
        b, which is the data's matched filter at each node.
    free : ndarray of bool, shape (rings, azimuths)
        The nodes that were measured.
    curvature, scatter : ndarray, shape (rings, 1)
        The diagonal of N, and the measured scatter of b over that which N predicts.
    noise : ndarray, shape (rings, azimuths)
        The scatter of b at each node.
    """

    polar: Polar
    matrix: Banded
    vector: np.ndarray
    free: np.ndarray
    curvature: np.ndarray
    scatter: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(
        cls,
        polar: Polar,
        equations: Equations,
        blur: Banded,
        coverage: np.ndarray,
        azimuthal: np.ndarray | float = 1.0,
    ) -> Likelihood:
        """From the equations of the sky's image, and the factor in azimuth on its noise."""
        n = np.float32(polar.n_azimuths)
        matrix = blur.T @ (replace(equations.matrix, rows=equations.matrix.rows * n) @ blur)
        diagonal = matrix.diagonal() * polar.order_weights[polar.order]
        curvature = np.bincount(polar.ring, diagonal)[:, None]
        curvature = np.maximum(curvature, 1e-12 * curvature.max() + 1e-30).astype(np.float32)
        vector = polar.from_cells(n * (blur.T @ equations.vector))
        return cls.measured(polar, matrix, vector, curvature, coverage, azimuthal)

    @classmethod
    def measured(
        cls,
        polar: Polar,
        matrix: Banded,
        vector: np.ndarray,
        curvature: np.ndarray,
        coverage: np.ndarray,
        azimuthal: np.ndarray | float = 1.0,
    ) -> Likelihood:
        """With the scatter that the `vector` shows."""
        # Missing pixels show less of a source than the equations expect, and less noise. At a gap's
        # edge the loss is not made up, since the solvers would sharpen a factor that changes fast.
        free, coverage = coverage > LEAST_TRACK, coverage.clip(LEAST_TRACK)
        size = 2 * int(_EDGE * polar.fwhm / polar.step) + 1
        nearby = cv2.dilate(coverage, np.ones((size, size), np.uint8))
        vector, expected = (
            vector / nearby * free,
            np.sqrt(curvature * coverage) / nearby * azimuthal,
        )
        scatter = polar.scatter(np.where(free, vector / expected, np.nan)).clip(1e-6)
        return cls(polar, matrix, vector, free, curvature, scatter, scatter * expected)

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
    def splitting(self) -> tuple[np.ndarray, np.ndarray]:
        """ADMM's rho by ring, and the banded Cholesky factor of N with it on the diagonal."""
        rho = np.float32(_STIFFNESS) * self.curvature / self.polar.area
        return rho, self.matrix.cholesky(rho[self.polar.ring, 0])


def learn_likelihood(
    data: BinnedFrames,
    star: Star | None,
    model: np.ndarray | None,
    diffuse: np.ndarray | None = None,
) -> Likelihood:
    """The likelihood of what a star, a `model`'s frames and a `diffuse` sky leave of the data.

    The speckles are learnt from that too. What changes in time and what the references leave of
    the mean are separate measurements, each with its own speckles.
    """
    polar, observation = data.polar, data.observation
    spectra = polar.spectra_of(data.changes, model, nproc=observation.threads)
    del model
    if star is not None:
        misfit = (data.mean - star.image)[None]
        spectra += polar.spectra_of(misfit * observation.coverage)
    if diffuse is not None and diffuse.any():
        spectra -= data.sky_spectra(diffuse)

    terms = (
        [adi_equations(polar, spectra, data.phases, observation.threads)]
        if observation.turns
        else []
    )
    azimuthal: np.ndarray | float = 1.0
    if star is not None:
        mean, phase = (a.mean(axis=-1, keepdims=True) for a in (spectra, data.phases))
        samples = [polar.spectra_of(images) for images in star.noise_samples]
        terms.append(rdi_equations(polar, mean, phase, samples, data.gaps))
        variance = mean_square(data.changes if observation.turns else misfit)
        usable = observation.coverage > 0.5
        azimuthal = data.on_tracks(
            noise_map(variance, usable, polar.fwhm, star.starlight).azimuthal
        )
    equations = sum(terms[1:], terms[0])
    return Likelihood.of(polar, equations, data.optics.blur, data.coverage, azimuthal)
