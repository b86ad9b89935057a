"""What one flux map says of a point source at each pixel of the working square."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..core.geometry import radii
from ..core.rings import ring_medians
from .significance import RingNoise, TStatistic, ring_noise, t_statistic, without_sources
from .stacking import LEAST_COVERAGE, FluxMap

_CONTAMINATED = 1.5  # the PSF-error factor above which a pixel is left out of its ring


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """0 where the denominator is not positive."""
    return np.asarray(
        np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator > 0)
    )


class Statistics:
    """See `Maps` for each map. All are 0 where nothing was measured."""

    def __init__(self, of: FluxMap, controls: Callable[[], list[FluxMap]] = list) -> None:
        self._controls = controls  # makes maps of the same speckles with no planet
        self.map, self._weighted = of, of.flux * of.weight
        measurable = (of.coverage > LEAST_COVERAGE) & (radii(of.flux.shape) >= of.fwhm)
        self._coverage = np.where(measurable, of.coverage, 0)

    @cached_property
    def noise(self) -> RingNoise:
        # Beside a bright source the map is scaled down, and says little of its ring's noise.
        measured, near = self._coverage > 0, self.map.psf_error > _CONTAMINATED
        near &= ring_medians(near.astype(float), measured) < 1  # unless that is most of the ring
        usable = without_sources(self._weighted, measured & ~near, self.map.fwhm)
        return ring_noise(self._weighted, usable, self.map.fwhm)

    @cached_property
    def flux(self) -> np.ndarray:
        return ratio(self.map.flux, self._coverage)

    @cached_property
    def flux_error(self) -> np.ndarray:
        return ratio(self.noise.error, self.map.weight * self._coverage)

    @cached_property
    def snr(self) -> np.ndarray:
        return ratio(self._weighted - self.noise.mean, self.noise.error * (self._coverage > 0))

    @cached_property
    def _t(self) -> TStatistic:
        of, measured = self.map, self._coverage > 0
        flux, residual = np.array([of.flux, of.residual]) * (of.weight / of.local_scatter)
        return t_statistic(flux, residual, measured, of.fwhm)

    @cached_property
    def significance(self) -> np.ndarray:
        return self._t.significance([Statistics(one)._t for one in self._controls()])
