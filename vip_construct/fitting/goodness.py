"""How well a fit's model explains the data, from what it leaves of them.

About a point source, the matched filter of the residuals is read on a small lattice. These values y
have the covariance C = L' N L, where L are the lattice's templates. With W such that W C W' = I,
and without the directions that the fit was free to move in, the whitened residuals are z = W y, and

    chi2_reduced = mean(z^2 / v).

The variance v of each is measured by turning the lattice round the star, so the statistic averages
1 for a true model, however real speckles differ from the noise model.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, special

from ..sky.likelihood import Likelihood
from ..sky.optimise import Quadratic
from ..sky.templates import by_order

_LATTICE = 0.6 * np.arange(-2, 3)  # FWHM, outwards and sideways: a telescope passes little finer
_LOUD = 4.0  # sigma at which the noise elsewhere is clipped, since it may be another source
_CHANCE = 1e-4  # that a true model is called a misfit, were the noise Gaussian
FLUX_FLOOR = 0.01  # of a source, which interpolating its PSF leaves uncertain; see docs/maps.md


class Goodness(NamedTuple):
    """A reduced chi-squared."""

    chi2: float
    freedom: float

    @property
    def _excess(self) -> float:
        """Over the most that Gaussian noise would give."""
        return float(self.chi2 * self.freedom / special.chdtri(self.freedom, _CHANCE))

    @property
    def inflation(self) -> float:
        """The factor on the fit's errors."""
        return float(self.chi2**0.5) if self._excess > 1 else 1.0

    @property
    def misfit(self) -> bool:
        """Whether the model is surely wrong: real noise varies about twofold round a ring."""
        return self._excess > 2


class Residuals(NamedTuple):
    """Whitened residuals z / sqrt(v) about a point, but for its flux and its place."""

    shape: np.ndarray  # (2,): along a change of its width and its smear
    rest: np.ndarray

    def goodness(self, shaped: bool) -> Goodness:
        """Given whether that shape was fitted."""
        values = self.rest if shaped else np.r_[self.shape, self.rest]
        return Goodness(float(np.mean(values**2)), len(values))

    @property
    def demand_a_shape(self) -> bool:
        """Whether the width or the smear is too far out for chance."""
        return bool(np.sum(self.shape**2) > special.chdtri(2, _CHANCE))


def point_residuals(quadratic: Quadratic, place: complex, fluxes: np.ndarray) -> Residuals:
    """About a point of these fluxes (channels,), from the likelihood of what a fit leaves."""
    channels, polar, size = quadratic.channels, quadratic.channels.polar, len(_LATTICE)
    radius, unit = abs(place), float(np.abs(fluxes).max())
    spectrum = (fluxes / unit if unit else channels.spectrum) * channels.seen(np.array([place]))[0]
    steps = _LATTICE * polar.fwhm * channels.zooms.mean()
    profiles = channels.profiles(np.abs(radius + steps)) * spectrum[:, None, None]
    matrices, filters = by_order(polar, quadratic.matrix, quadratic.slope, profiles)

    phases = polar.point_phases(place * np.exp(1j * steps / radius))  # (orders, sideways)
    weighted = phases.conj() * polar.order_weights[:, None]
    covariance = np.einsum("ma,mij,mb->iajb", weighted, matrices, phases, optimize=True).real
    covariance = covariance.reshape(size**2, -1)
    orders = filters[:, :, None] * phases.conj()[:, None]
    turned = fft.irfft(orders.reshape(len(orders), -1), polar.n_azimuths, axis=0)

    point, slope, bend = np.pad([[0, 1, 0], [-1, 0, 1], [1, -2, 1]], ((0, 0), (1, 1)))
    free = [np.outer(*pair).ravel() for pair in (
        (point, point), (slope, point), (point, slope), (bend, point), (point, bend)
    )]  # fmt: skip
    variances, modes = np.linalg.eigh(covariance)
    kept = variances > max(1e-4 * variances[-1], 1e-250)  # fewer near the star and at the rim
    if kept.sum() <= len(free):
        return Residuals(np.ones(2), np.ones(1))
    roots, modes = np.sqrt(variances[kept]), modes[:, kept]
    rotation = linalg.qr((np.array(free) @ modes * roots).T)[0]
    whitened = turned @ (modes / roots) @ rotation[:, 3:]

    turns = 2 * np.pi * np.abs(fft.fftfreq(polar.n_azimuths))
    others = whitened[turns > min(2 * steps[-1] / radius, np.pi / 2)]
    typical = np.median(others**2) / special.chdtri(1, 0.5) + 1e-30
    squares = np.minimum(others**2, _LOUD**2 * typical).mean(axis=0)
    # A small ring says little of each mode, so their mean counts for ten samples.
    samples = len(others) / polar.n_azimuths * 2 * np.pi * radius / (steps[1] - steps[0]) / 2
    squares = (samples * squares + 10 * squares.mean()) / (samples + 10)
    floor = (FLUX_FLOOR * unit) ** 2 * covariance[size**2 // 2, size**2 // 2] / len(squares)
    floor = min(floor, max(np.mean(whitened[0] ** 2 - squares), 0))  # as far as it shows
    own = whitened[0] / np.sqrt(squares + floor + 1e-30)
    return Residuals(own[:2], own[2:])


def image_goodness(
    likelihood: Likelihood, residual: np.ndarray, model: np.ndarray, n_parameters: int
) -> Goodness:
    """Of the residuals' S/N under a model, over that beside it. Both images are on the nodes.

    The matched filter passes only fine detail, so the linear `residual` image counts too, for a
    fifth: it has far fewer independent values.
    """
    polar = likelihood.polar
    area, light = polar.area * likelihood.free, np.abs(model) / likelihood.error
    if not (light * area).any():
        return Goodness(1.0, 1.0)
    # All the nodes where the model is well above the noise count alike.
    weights = area * np.minimum(light / min(light.max() / 2, _LOUD), 1) ** 2
    beside = (area - weights) * weights.sum(axis=1, keepdims=True) + 1e-3 * weights
    broad = residual / (polar.scatter(np.where(likelihood.free, residual, np.nan)) + 1e-30)
    ratios = [
        np.average(sigmas**2, weights=weights)
        / (np.average(np.minimum(sigmas**2, _LOUD**2), weights=beside) + 1e-30)
        for sigmas in (likelihood.vector / likelihood.noise, broad)
    ]
    # The matched filter has about two independent values in each square FWHM.
    count = 2 * weights.sum() ** 2 / np.sum(weights**2 / polar.area)
    freedom = max(count - n_parameters, count / 2)
    return Goodness(float(np.average(ratios, weights=(4, 1)) * count / freedom), freedom)
