"""The sector method, as the pipeline sees it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...core.checks import check_count
from ...inputs.job import Job
from ...inputs.observation import Observation
from ...sky.star import Star
from ..models import as_weights, check_network, is_keras, weights_for
from ..protocol import Advance, Method
from .filter_bank import build_filter_bank, filter_bank_sizes
from .inference import predictor
from .network import build_unet, unet_depth, unet_shapes
from .predict import (
    PAPER_ALPHA,
    ImageResiduals,
    Layout,
    Predictor,
    inpaint,
    layout_for,
    reduce_sector,
    tiles,
    with_references,
)
from .reuse import MOST_BYTES, Pass
from .sectors import SIDE, mask_disc
from .throughput import measured_throughput


def _checked_model(model: Any) -> Any:
    own = is_keras(model) and len(model.inputs) == Sector.n_inputs
    return check_network(model) if own else weights_for("sector", model)


class Sector:
    """See `methods.protocol.Method`."""

    n_inputs: ClassVar[int] = 1
    linear: ClassVar[bool] = False

    def __init__(self, job: Job) -> None:
        settings, self._area = job.settings, job.area
        sizes = settings.sector_size, settings.mask_radius, settings.stride
        self.layouts = {channel.fwhm: layout_for(channel.fwhm, *sizes) for channel in job.channels}
        # One sector, on the star, would leave none to find the throughput with.
        for layout in self.layouts.values():
            check_count("stride, for this radius_out,", layout.stride, 1, 2 * int(job.radius_out))
        self.model, self.alpha = _checked_model(settings.model), settings.alpha or PAPER_ALPHA
        self._visit = job.visit if len(job.channels) == 1 else None

    def _repaint(self, layout: Layout) -> Predictor:
        hidden = mask_disc(layout.mask_radius, layout.sector_size)
        return functools.partial(inpaint, hidden=hidden, predict=predictor(self.model))

    def subtract_each(
        self, observation: Observation, alphas: Sequence[float], advance: Advance
    ) -> list[ImageResiduals]:
        """The paper's residuals for each penalty, from one run of the network. None is scaled."""
        layout, whole = self.layouts[observation.fwhm], np.ones(observation.shape, np.float32)
        todo = tiles(self._area, layout)
        cubes = reduce_sector(observation, todo, self._repaint(layout), alphas, advance)
        return [ImageResiduals.of(cube, observation, whole) for cube in cubes]

    def subtract_speckles(
        self, observation: Observation, star: Star | None, advance: Advance
    ) -> ImageResiduals:
        layout, visit = self.layouts[observation.fwhm], self._visit
        repaint = self._repaint(layout)
        if star is not None:
            observation = replace(observation, frames=star.steadied(observation.frames))
        if visit and visit.fill and visit.memory.first is None:
            visit.fill()
        if visit and visit.memory.first:
            done, throughput = visit.memory.first
            cube = done.again(observation, repaint, visit.places)
            advance(1)
        else:
            todo, count = tiles(self._area, layout), len(with_references(observation))
            fits = 4 * SIDE**2 * count * len(todo) <= MOST_BYTES
            kept: list[np.ndarray] | None = [] if fits else None
            (cube,) = reduce_sector(observation, todo, repaint, [self.alpha], advance, kept)
            done = Pass(observation, todo, kept, cube, self.alpha)
            throughput = measured_throughput(done, self._area, repaint)
            if visit:
                visit.memory.first = done, throughput
        return ImageResiduals.of(cube, observation, throughput)

    def describe(self) -> dict[str, Any]:
        layout = vars(next(iter(self.layouts.values())))
        return {"weights_sha256": as_weights(self.model).checksum, "alpha": self.alpha, **layout}

    @staticmethod
    def architecture(shapes: Sequence[tuple[int, ...]]) -> dict[str, Any] | None:
        if sizes := filter_bank_sizes(shapes):
            return {"design": "filter_bank", **sizes}
        sizes = {"width": shapes[0][-1], "depth": unet_depth(len(shapes))}
        return {"design": "unet", **sizes} if shapes == unet_shapes(**sizes) else None

    @staticmethod
    def build(**architecture: Any) -> Any:
        if architecture.pop("design") == "unet":
            return build_unet(**architecture)
        if architecture.pop("bfloat16", False):
            raise ValueError("bfloat16 is for a U-Net. A filter bank needs single precision.")
        return build_filter_bank(**architecture)


METHOD: type[Method] = Sector
