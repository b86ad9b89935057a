"""What a method hands to the steps that both methods share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

MATCHED_WIDTH, APERTURE_WIDTH = 0.75, 1.15


@dataclass(frozen=True, eq=False)
class Residuals:
    """Science frames less their speckles, scaled so that a faint planet keeps its flux."""

    cube: np.ndarray  # (frames, side, side), not derotated
    matched: bool  # a pixel is a point source's flux, rather than a pixel of its image
    # By pixel, what the frame is divided by to keep a planet's flux: the paper's throughput,
    # which `cube` has undone already, or if `matched` that of undoing the aperture.
    shrinkage: np.ndarray

    @property
    def peak_width(self) -> float:
        """FWHM of a source's peak in a map of flux made from these, over the source's own."""
        return MATCHED_WIDTH if self.matched else APERTURE_WIDTH
