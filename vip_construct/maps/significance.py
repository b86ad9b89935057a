"""How unlikely each pixel of a flux map is, under the noise that the map itself shows.

With the mean m and the scatter s of the n resolution elements in the rest of its ring, a pixel has

    t = (flux - m) / (s sqrt(1 + 1 / n)),

which follows Student's distribution in Gaussian noise (Mawet et al. 2014). Heavy tails, which the
map's negative side shows, take away further degrees of freedom. Every array is an image.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft, ndimage, special

from ..core.geometry import offsets, radii
from ..core.rings import circles, robust_scatter, sample

_POOLING = 0.3  # FWHM, one sigma in radius: the noise of a weighted map hardly changes over it
# The source model is found by another estimator, with noise of its own, and only where that noise
# helped. Putting it back makes noise peaks higher and wider. So this share of it is not counted,
# up to this many sigma. Both were set on beta Pic and kappa And; see docs/false-alarms.md.
_DISCOUNT, _MOST_DISCOUNT = 0.4, 2.0
_CORRELATED = 2.0  # FWHM beyond which a map's autocorrelation is mostly chance
_TAIL_INDICES = np.linspace(0.001, 0.12, 120)  # one over the degrees of freedom of a t distribution
_USUAL_TAIL = 0.03  # the scale of its exponential prior: a small map says little of its tails
_OUTLIER_SIGMAS = 5.5


def _element(image: np.ndarray, usable: np.ndarray, fwhm: float) -> float:
    """The pixels that make one independent sample of a map's variance."""
    reach = int(np.ceil(_CORRELATED * fwhm))
    shape = (fft.next_fast_len(len(image) + 2 * reach, real=True),) * 2
    flux = (image / robust_scatter(image, usable, fwhm)).clip(-3, 3) * usable
    products = fft.irfft2(np.abs(fft.rfft2(flux, shape)) ** 2, shape)
    lags = np.arange(-reach, reach + 1)
    return max(float(np.sum((products[np.ix_(lags, lags)] / (products[0, 0] + 1e-30)) ** 2)), 1.0)


def _band_noise(
    image: np.ndarray, usable: np.ndarray, fwhm: float, element: float
) -> list[np.ndarray]:
    """Mean, variance and degrees of freedom of the rest of a narrow band through each pixel."""
    grid = Circles(len(image), fwhm)
    # Nearest pixels, since interpolation would mix in the zeros beyond the rim.
    length = grid.sample(usable, 0) * 2 * np.pi * grid.radii[:, None] / grid.count
    moments = grid.moments_elsewhere(grid.sample(image, 0), length)
    moments = ndimage.gaussian_filter1d(moments, 2 * _POOLING * fwhm, axis=1, mode="constant")
    length = moments[0].clip(1e-6)
    mean = moments[1] / length
    variance = (moments[2] / length - mean**2).clip(0) * (length > 1e-3)
    width = np.sqrt(4 * np.pi * (_POOLING * fwhm) ** 2 + element)
    freedom = (length * width / element).clip(1)
    # The mean is uncertain too, and taking it out lowered the variance: as in Mawet et al. (2014).
    return grid.to_pixels(mean, variance * (1 + 2 / freedom), freedom)


def _gaussian(t: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The Gaussian sigmas that are as unlikely as Student's `t`."""
    return np.asarray(-np.sign(t) * special.ndtri(special.stdtr(freedom, -np.abs(t)).clip(1e-300)))


def _tail_chances(sigmas: np.ndarray, element: float) -> np.ndarray:
    """Those of `_TAIL_INDICES` for noise that should be Gaussian, `element` pixels to a sample."""
    if not sigmas.any():
        return np.eye(len(_TAIL_INDICES))[0]
    counts, edges = np.histogram(np.abs(sigmas) / np.sqrt(np.mean(sigmas**2)), 100)
    squares, freedom = ((edges[1:] + edges[:-1]) / 2) ** 2, 1 / _TAIL_INDICES[:, None]
    density = (
        -special.betaln(freedom / 2, 0.5)
        - np.log(freedom - 2) / 2
        - (freedom + 1) / 2 * np.log1p(squares / (freedom - 2))
    )
    return np.asarray(special.softmax(density @ counts / element - _TAIL_INDICES / _USUAL_TAIL))


class TStatistic(NamedTuple):
    """Student's t at each pixel, and a sample of noise that shows how heavy its tails are."""

    t: np.ndarray
    freedom: np.ndarray
    quiet: np.ndarray  # the pixels that are far from any source
    element: float  # the pixels that make one independent sample

    def noise(self, sign: int) -> np.ndarray:
        """The Gaussian sigmas of the quiet pixels on one side of zero."""
        chosen = self.quiet & (sign * self.t > 0)
        return _gaussian(self.t[chosen], self.freedom[chosen])

    def significance(self, controls: Sequence[TStatistic] = ()) -> np.ndarray:
        """Each pixel's chance under noise alone, as one-sided Gaussian sigmas.

        No planet is negative, so that side shows the tails however many faint ones there are.
        `controls` are maps with no planet, whose positive side shows them better.
        """
        tail = _TAIL_INDICES[_tail_chances(self.noise(-1), self.element).argmax()]
        if controls:  # they are few, so every tail that they allow counts
            theirs = np.concatenate([each.noise(1) for each in controls])
            tail = max(tail, _TAIL_INDICES @ _tail_chances(theirs, self.element))
        # A heavy tail is a further doubt about the variance, so the two doubts add.
        return _gaussian(self.t / np.sqrt(1 - 2 * tail), 1 / (1 / self.freedom + tail))


def t_statistic(
    flux: np.ndarray, residual: np.ndarray, area: np.ndarray, fwhm: float
) -> TStatistic:
    """Against a narrow band through each pixel; 0 outside `area`.

    Parameters
    ----------
    flux, residual : ndarray
        The flux map with even noise, after and before the source model is put back.
    area : ndarray of bool
        Where the maps are measured.
    fwhm : float
    """
    unit = np.abs(flux[area]).max(initial=0)
    if not unit:
        return TStatistic(np.zeros(area.shape), np.ones(area.shape), area, 1.0)
    flux, residual = flux * area / unit, residual * area / unit
    usable = without_sources(flux, area, fwhm)
    element = _element(residual, usable, fwhm)
    mean, variance, freedom = _band_noise(residual, usable, fwhm, element)
    per_sigma = np.divide(area, np.sqrt(variance), out=np.zeros(area.shape), where=variance > 0)
    discount = (_DISCOUNT * (flux - residual) * per_sigma).clip(-_MOST_DISCOUNT, _MOST_DISCOUNT)
    t = (flux - mean) * per_sigma - discount
    return TStatistic(t, freedom, without_sources(np.abs(flux), area, fwhm), element)


@dataclass(frozen=True, eq=False)
class RingNoise:
    """At each pixel, the rest of its ring: mean, standard deviation and resolution elements."""

    mean: np.ndarray
    scatter: np.ndarray
    elements: np.ndarray

    @property
    def error(self) -> np.ndarray:
        """The denominator of the two-sample t statistic of Mawet et al. (2014)."""
        return np.asarray(self.scatter * np.sqrt(1 + 1 / self.elements))


def without_sources(image: np.ndarray, area: np.ndarray, fwhm: float) -> np.ndarray:
    """`area` less the surroundings of detected sources, which would inflate their ring's noise."""
    significance = np.where(area, image / robust_scatter(image, area, fwhm), 0)
    outside = (significance <= _OUTLIER_SIGMAS).astype(np.uint8)
    return np.asarray(area & (cv2.distanceTransform(outside, cv2.DIST_L2, 5) > 0.75 * fwhm))


class Circles:
    """Points on circles about the star, half a pixel apart in radius, for maps of one side."""

    def __init__(self, side: int, fwhm: float) -> None:
        self._side, self._fwhm, half = side, fwhm, side // 2
        self.radii = np.arange(0, half + 0.25, 0.5)
        self.count = int(np.clip(8 * np.pi * half / fwhm, 180, 2000))
        self._points = circles(self.radii, self.count)

    def sample(self, image: np.ndarray, order: int) -> np.ndarray:
        """An image at the points, shape (radii, count)."""
        return sample(image.astype(float), self._points, order)

    def moments_elsewhere(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Sums of the powers 0 to 2 over each point's circle, less the arc within a FWHM of it."""
        moments = np.stack([weight, weight * values, weight * values**2])
        others = np.empty_like(moments)
        for ring, radius in enumerate(self.radii):
            gap = 2 * int(min(self._fwhm / max(2 * np.pi * radius, 1e-9), 0.25) * self.count) + 1
            nearby = gap * ndimage.uniform_filter1d(moments[:, ring], gap, mode="wrap")
            others[:, ring] = moments[:, ring].sum(axis=1, keepdims=True) - nearby
        return others

    def to_pixels(self, *sampled: np.ndarray) -> list[np.ndarray]:
        """Smooth quantities at the points, as images."""
        dy, dx = offsets((self._side, self._side))
        back = [
            (2 * np.hypot(dy, dx)).clip(max=len(self.radii) - 1),
            np.arctan2(dy, dx) / (2 * np.pi) * self.count,
        ]
        return [ndimage.map_coordinates(one, back, order=1, mode="grid-wrap") for one in sampled]


def ring_noise(image: np.ndarray, usable: np.ndarray, fwhm: float) -> RingNoise:
    """Statistics of the `usable` part of each pixel's circle, less the arc within a FWHM of it."""
    grid = Circles(len(image), fwhm)
    others = grid.moments_elsewhere(grid.sample(image, 3), grid.sample(usable, 1) > 0.25)
    samples = np.maximum(others[0], 1e-6)
    mean = others[1] / samples
    length = samples / grid.count * 2 * np.pi * grid.radii[:, None]
    elements = np.maximum(length / fwhm + 1, 2)
    variance = (others[2] / samples - mean**2).clip(0) * elements / (elements - 1) * (others[0] > 2)
    mean, variance, elements = grid.to_pixels(mean, variance, elements)
    return RingNoise(mean, np.sqrt(variance), elements)


def ring_rms(image: np.ndarray, area: np.ndarray, reach: float = 3.0) -> np.ndarray:
    """The paper's noise: the RMS of the pixels within `reach` px of each pixel's radius."""
    distance = radii(image.shape)
    order = np.argsort(distance[area])
    ordered = distance[area][order]
    sums = np.concatenate([[0], np.cumsum(image[area][order][::-1].astype(float) ** 2)])[::-1]
    first = np.searchsorted(ordered, distance - reach)
    last = np.searchsorted(ordered, distance + reach, "right")
    return np.asarray(np.sqrt((sums[first] - sums[last]).clip(0) / np.maximum(last - first, 1)))
