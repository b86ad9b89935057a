"""The dense method, as the pipeline sees it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ...core.checks import warn
from ...core.geometry import MIN_FRAMES
from ...inputs.job import Job
from ...inputs.observation import Observation
from ...sky.star import Star
from ..models import weights_for
from ..protocol import Advance, FluxResiduals, Method, ignore
from .adi import adi_fluxes
from .network import build_dense, pretrained, weight_shapes
from .rdi import blended, rdi_fluxes
from .resampling import coarsened, coarsened_star, resized, resized_gently

_ALPHA = 0.2  # of the geometric mean of the Gram matrix's eigenvalues


class Dense:
    """See `methods.protocol.Method`."""

    n_inputs: ClassVar[int] = 3
    linear: ClassVar[bool] = True

    def __init__(self, job: Job) -> None:
        settings = job.settings
        if (settings.sector_size, settings.mask_radius, settings.stride) != (None,) * 3:
            warn("sector_size, mask_radius and stride are ignored: they belong to method='sector'.")
        self._weights = weights_for("dense", settings.model)
        self._alpha, self._threads = settings.alpha or _ALPHA, settings.threads

    def subtract_speckles(
        self, observation: Observation, star: Star | None, advance: Advance
    ) -> FluxResiduals:
        coarse, side = coarsened(observation, self._threads), observation.shape[0]
        options = pretrained(self._weights.arrays), self._alpha, self._threads, advance
        weight = None
        if star is None:
            fluxes = adi_fluxes(coarse, *options)
        elif coarse.turns and len(coarse.frames) >= MIN_FRAMES:
            fluxes = adi_fluxes(coarse, *options)
            helped = rdi_fluxes(coarse, coarsened_star(star, coarse), *options[:-1], ignore)[0]
            # References count only as far as they are shown to help, so they never cost depth.
            fluxes = blended(fluxes, helped, coarse, doubt=1.0)
        else:
            fluxes, precision = rdi_fluxes(coarse, coarsened_star(star, coarse), *options)
            weight = resized_gently(np.sqrt(precision / np.median(precision)), side)
        cube, aperture_share, shares = fluxes
        del coarse, fluxes
        cube = resized(cube, side, self._threads)
        if observation.valid is not None:
            cube *= observation.valid
        return FluxResiduals(
            cube, shares, weight, observation.fwhm, resized_gently(aperture_share, side)
        )

    def describe(self) -> dict[str, Any]:
        return {"weights_sha256": self._weights.checksum, "alpha": self._alpha}

    @staticmethod
    def architecture(shapes: Sequence[tuple[int, ...]]) -> dict[str, int] | None:
        sizes = {"width": shapes[0][-1], "patterns": shapes[-1][-1]}
        return sizes if shapes == weight_shapes(**sizes) else None

    @staticmethod
    def build(**architecture: Any) -> Any:
        return build_dense(**architecture)


METHOD: type[Method] = Dense
