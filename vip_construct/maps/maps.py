"""Detection, flux and S/N maps."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from ..core.geometry import offsets
from ..inputs.channels import with_dead
from .reduction import Reduction
from .significance import ring_rms
from .statistics import Statistics, ratio


class Maps:
    """What `construct_maps` returns. Maps are computed when first read.

    All are finite. All but `false_alarm` are 0 outside the reduced area. With
    ``collapse_ifs=None`` they have a leading axis of channels.

    Attributes
    ----------
    frame : ndarray, shape (y, x)
        What `construct_adi` returns, always on the cube's own pixels.
    x, y : ndarray
        The cube's pixel coordinates of the other maps' columns and rows.
    fwhm : float
        In the cube's pixels (the mean over channels).
    resolution : float
        The step of `x` and `y`.
    method : str
    weights : ndarray, shape (frames,)
        The share of a planet's measured flux that comes from each frame, in a typical ring.
    transparency : ndarray, shape (frames,)
        The brightness that each frame was divided by: 1 unless clouds or a change of exposure put
        it far from the others, and 0 for a frame that was left out.
    residuals, derotated : ndarray or None
        With ``full_output``, the cubes that `construct_adi` returns.
    """

    def __init__(
        self, reduction: Reduction, frame: np.ndarray, statistics: list[Statistics]
    ) -> None:
        job, flux_maps = reduction.job, [one.map for one in statistics]
        self.frame, self.method = frame, job.settings.method
        self.resolution = resolution = job.settings.resolution
        self.fwhm = float(np.mean([one.fwhm for one in flux_maps]))
        self.residuals: np.ndarray | None = None
        self.derotated: np.ndarray | None = None
        self.weights = np.mean([one.frame_weights for one in flux_maps], axis=0)
        self.transparency = np.mean([one.transparency for one in flux_maps], axis=0)
        self._reduction, self._area = reduction, job.area
        self._statistics = statistics
        ny, nx = frame.shape[-2:]
        dy, dx = offsets((round(ny / resolution), round(nx / resolution)))
        self.y, self.x = ny // 2 + resolution * dy.ravel(), nx // 2 + resolution * dx.ravel()

    def __repr__(self) -> str:
        return f"Maps(method={self.method!r}, shape={self.frame.shape})"

    def _map(self, of: Callable[[Statistics], np.ndarray], order: int = 3) -> np.ndarray:
        """A quantity of each flux map, on the output grid."""
        half, (ny, nx) = len(self._area) // 2, self.frame.shape[-2:]
        where = np.meshgrid(self.y - ny // 2 + half, self.x - nx // 2 + half, indexing="ij")
        inside = ndimage.map_coordinates(self._area, where, order=0)
        order = 0 if self.resolution == 1 else order
        images = [
            ndimage.map_coordinates(of(measured), where, order=order, mode="nearest") * inside
            for measured in self._statistics
        ]
        maps = np.array(images, self.frame.dtype)
        alive = self._reduction.job.alive
        return with_dead(maps, alive) if self.frame.ndim == 3 else np.asarray(maps[0])

    @cached_property
    def sky(self) -> np.ndarray:
        """A denoised picture, disks included: what ``construct_adi(extended=True)`` returns."""
        return self.frame if self._reduction.job.settings.extended else self._reduction.picture()

    @property
    def image(self) -> np.ndarray:
        """The sky as the telescope sees it, signed and linear, on the pixels of `frame`.

        In the cube's units. Measure a disk here, and look at it in `sky`. Without references it
        lacks any light that is even round a ring, and dims what is nearly so: use `fit_model`.
        """
        return self._reduction.linear[0]

    @property
    def image_error(self) -> np.ndarray:
        """The 1-sigma error of each pixel of `image`. Pixels within a FWHM err together."""
        return self._reduction.linear[1]

    @cached_property
    def detection(self) -> np.ndarray:
        """The statistic to search: linear in a source's flux, not yet over the ring's scatter.

        For ``method="sector"`` on one band it is the paper's flux map: exactly so with
        ``restore=False``.
        """
        return self._map(lambda m: m.map.detection)

    @cached_property
    def flux(self) -> np.ndarray:
        """The flux of a point source at each pixel, corrected for self-subtraction.

        In the cube's units, within an aperture one FWHM across: VIP's ``flevel`` for a normalised
        PSF.
        """
        return self._map(lambda m: m.flux)

    @cached_property
    def flux_error(self) -> np.ndarray:
        """The standard error of `flux` due to noise. An error in the PSF adds to it."""
        return self._map(lambda m: m.flux_error, order=1)

    @cached_property
    def snr(self) -> np.ndarray:
        """Signal to noise: the t statistic of Mawet et al. (2014), as in VIP's ``snr``."""
        return self._map(lambda m: m.snr)

    @cached_property
    def degrees_of_freedom(self) -> np.ndarray:
        """Of the t distribution that `snr` follows in Gaussian noise."""
        return self._map(lambda m: m.noise.elements - 1, order=1)

    @cached_property
    def false_alarm(self) -> np.ndarray:
        """The chance that this sequence's noise alone stands so high at that one pixel.

        Unlike `snr`, it allows for noise that varies round a ring and for heavy tails, so two
        pixels of equal `snr` may differ in it. It is 0.5 where nothing was measured.
        """
        return np.asarray(special.ndtr(-self._map(lambda m: m.significance).astype(float)))

    @cached_property
    def snr_paper(self) -> np.ndarray:
        """The paper's S/N: `detection` over its RMS within 3 px in radius, sources included."""

        def over_rms(measured: Statistics) -> np.ndarray:
            detection = measured.map.detection
            return ratio(detection, ring_rms(detection, self._area))

        return self._map(over_rms)


def behind(maps: Maps, collapsed: bool = True) -> tuple[Reduction, Statistics]:
    """What a measurement starts from: the reduction, and its maps on the working square."""
    if not isinstance(maps, Maps) or (collapsed and maps.frame.ndim != 2):
        raise ValueError("maps must be what construct_maps returns, with collapse_ifs not None.")
    return maps._reduction, maps._statistics[0]
