"""One way to combine two measurements of a planet's flux.

Both hold its whole flux, so their difference is noise alone. Regressing the first on that, ring by
ring, gives the blend of least variance, however much of their noise the two share:

    flux = first + share * (second - first),
    share = cov(first, first - second) / var(first - second).

Each is an image (side, side) on the sky.
"""

from __future__ import annotations

import numpy as np

from ...core.geometry import radii
from ...core.rings import ring_sums, robust_scatter
from ...inputs.observation import Observation

_POOLING = 1.0  # FWHM in radius: one ring holds too few speckles to judge by
_LOUDEST = 4.0  # sigma beyond which a place counts less, since it may hold a source


def blend_share(
    first: np.ndarray,
    second: np.ndarray,
    area: np.ndarray,
    observation: Observation,
    doubt: float = 0.0,
) -> np.ndarray:
    """The share of the `second`, by pixel, as the `area` shows it; less `doubt` times its error."""
    fwhm, distance = observation.fwhm, radii(first.shape)
    area = area & (distance >= max(fwhm, observation.inner_radius)) & (first != 0)
    area &= distance <= len(area) // 2
    scatter = np.hypot(*(robust_scatter(flux, area, fwhm) for flux in (first, second)))
    first, second = first / scatter, second / scatter
    weight, gap = area / np.maximum((first**2 + second**2) / _LOUDEST**2, 1) ** 2, first - second

    def pooled(image: np.ndarray) -> np.ndarray:
        return ring_sums(image, _POOLING * fwhm)

    power = pooled(weight * gap**2) + 1e-30
    share = pooled(weight * gap * first) / power
    # A speckle covers about a square FWHM, and the pooling spans about this many rings.
    repeats = fwhm**2 / (2 * np.sqrt(np.pi) * _POOLING * fwhm)
    error = np.sqrt(repeats * pooled((weight * gap * (first - share * gap)) ** 2)) / power
    return np.asarray(np.clip(share - doubt * error, 0, 1), np.float32)
