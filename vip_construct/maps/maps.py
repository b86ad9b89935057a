"""Detection, flux and S/N maps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from ..core.geometry import offsets, radii
from ..core.rings import ring_medians
from ..core.transmission import transmitted
from ..inputs.channels import with_dead
from ..inputs.job import Job
from ..sky.points import Points
from ..sky.scene import Scene
from ..sky.sources import point_peaks, point_wings
from ..spectral.colours import priors
from ..spectral.scene import Spectral
from .significance import RingNoise, ring_noise, ring_rms, significance, without_sources
from .stacking import LEAST_COVERAGE, FluxMap
from .variance import psf_error_factor
from .whole_sky import WholeSky

_CONTAMINATED = 1.5  # the PSF-error factor above which a pixel is left out of its ring


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.asarray(
        np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator > 0)
    )


class _Measured:
    """Point-source measurements on one flux map."""

    def __init__(self, of: FluxMap) -> None:
        self.map, self.weighted = of, of.flux * of.weight
        measurable = (of.coverage > LEAST_COVERAGE) & (radii(of.flux.shape) >= of.fwhm)
        self.coverage = np.where(measurable, of.coverage, 0)

    @cached_property
    def noise(self) -> RingNoise:
        # Beside a bright source the map is scaled down, and says little of its ring's noise.
        measured, near = self.coverage > 0, self.map.psf_error > _CONTAMINATED
        near &= ring_medians(near.astype(float), measured) < 1  # unless that is most of the ring
        usable = without_sources(self.weighted, measured & ~near, self.map.fwhm)
        return ring_noise(self.weighted, usable, self.map.fwhm)

    @property
    def snr(self) -> np.ndarray:
        return _ratio(self.weighted - self.noise.mean, self.noise.error * (self.coverage > 0))

    @property
    def significance(self) -> np.ndarray:
        of = self.map
        return significance(
            self.weighted, of.residual * of.weight, of.temporal_variance, self.coverage > 0, of.fwhm
        )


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
        self, job: Job, frame: np.ndarray, flux_maps: list[FluxMap], sky: WholeSky
    ) -> None:
        self.frame, self.method = frame, job.settings.method
        self.resolution = resolution = job.settings.resolution
        self.fwhm = float(np.mean([one.fwhm for one in flux_maps]))
        self.residuals: np.ndarray | None = None
        self.derotated: np.ndarray | None = None
        self.weights = np.mean([one.frame_weights for one in flux_maps], axis=0)
        self.transparency = np.mean([one.transparency for one in flux_maps], axis=0)
        self._job, self._area, self._sky = job, job.area, sky
        self._measured = [_Measured(one) for one in flux_maps]
        ny, nx = frame.shape[-2:]
        dy, dx = offsets((round(ny / resolution), round(nx / resolution)))
        self.y, self.x = ny // 2 + resolution * dy.ravel(), nx // 2 + resolution * dx.ravel()

    def __repr__(self) -> str:
        return f"Maps(method={self.method!r}, shape={self.frame.shape})"

    def _map(self, of: Callable[[_Measured], np.ndarray], order: int = 3) -> np.ndarray:
        """A quantity of each flux map, on the output grid."""
        half, (ny, nx) = len(self._area) // 2, self.frame.shape[-2:]
        where = np.meshgrid(self.y - ny // 2 + half, self.x - nx // 2 + half, indexing="ij")
        inside = ndimage.map_coordinates(self._area, where, order=0)
        order = 0 if self.resolution == 1 else order
        images = [
            ndimage.map_coordinates(of(measured), where, order=order, mode="nearest") * inside
            for measured in self._measured
        ]
        maps = np.array(images, self.frame.dtype)
        return with_dead(maps, self._job.alive) if self.frame.ndim == 3 else np.asarray(maps[0])

    @property
    def _scene(self) -> Scene:
        return self._sky.scene

    def _colours(self) -> Iterator[tuple[str, float, Maps]]:
        """The name, the prior and the maps of each spectrum that is searched for, its own first."""
        if self._job.n_channels < 2:
            yield "", 1.0, self
            return
        scene, own = self._scene, self._measured[0].map
        assert isinstance(scene, Spectral)
        names, chances = list(scene.templates), priors(len(scene.templates))
        yield names[0], chances[0], self
        if len(names) == 1:
            return
        sigmas, heights = scene.colour_sigmas()
        for index in range(1, len(names)):
            residual = scene.polar.to_square(sigmas[index])
            points = Points(scene.detected().points.places, heights[index])
            peaks, wings = (f(points, len(residual), own.fwhm) for f in (point_peaks, point_wings))
            usable, flux = own.coverage > LEAST_COVERAGE, residual + peaks
            error = psf_error_factor(
                residual, peaks, 0 * peaks, np.array([wings, 0 * wings]), 1.0, usable, own.fwhm
            )
            one = replace(
                own, flux=flux, residual=residual, detection=flux / error, weight=1 / error,
                psf_error=error,
            )  # fmt: skip
            yield names[index], chances[index], Maps(self._job, self.frame, [one], self._sky)

    def _to_frame(self, image: np.ndarray) -> np.ndarray:
        return self._job.to_caller(image * self._area)

    def _transmitted(self, separations: np.ndarray) -> np.ndarray:
        return transmitted(self._job.transmission, separations, None)

    @cached_property
    def sky(self) -> np.ndarray:
        """A denoised picture of the whole sky: what ``construct_adi(extended=True)`` returns."""
        return self.frame if self._job.settings.extended else self._sky.picture()

    @property
    def image(self) -> np.ndarray:
        """The sky as the telescope sees it, signed and linear, on the pixels of `frame`.

        In the cube's units. Measure a disk here, and look at it in `sky`. Without references it
        lacks any light that is even round a ring, and dims what is nearly so: use `fit_model`.
        """
        return self._sky.linear[0]

    @property
    def image_error(self) -> np.ndarray:
        """The 1-sigma error of each pixel of `image`. Pixels within a FWHM err together."""
        return self._sky.linear[1]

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
        return self._map(lambda m: _ratio(m.map.flux, m.coverage))

    @cached_property
    def flux_error(self) -> np.ndarray:
        """The standard error of `flux` due to noise. An error in the PSF adds to it."""
        return self._map(lambda m: _ratio(m.noise.error, m.map.weight * m.coverage), order=1)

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

        def over_rms(measured: _Measured) -> np.ndarray:
            detection = measured.map.detection
            return _ratio(detection, ring_rms(detection, self._area))

        return self._map(over_rms)
