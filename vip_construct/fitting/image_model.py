"""A user's function of some parameters as a model of the sky, and its maximum likelihood.

The function gives an image m(p), which is a point source on each pixel. Its Jacobian J is found by
differences, and each step minimises the quadratic of `sky.optimise` within a box:

    max(low, p - reach) <= p + dp <= min(high, p + reach).

The reach of a parameter, |dm/dp| / |d2m/dp2|, is how far the model stays linear in it. So an angle
that as yet changes little cannot run away, and a brightness can change by any factor at once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ..core import checks
from ..core.geometry import central, offsets
from ..sky.channels import Channels
from ..sky.optimise import CONVERGED, Peak, Quadratic
from ..sky.points import Points
from ..sky.polar import Projection

_STEP = 0.01  # of a difference, as a share of the model's light: a model's pixels are not smooth


class OutOfEvaluations(Exception):
    """The function has been called as often as it may be."""


class _Linear(NamedTuple):
    """A model about some parameters."""

    parameters: np.ndarray
    jacobian: np.ndarray
    reach: np.ndarray
    light: float  # the norm of its image

    def holds(self, parameters: np.ndarray, image: np.ndarray) -> bool:
        """Whether the Jacobian is still good to about a tenth."""
        near = np.abs(parameters - self.parameters) <= self.reach / 10
        return bool(near.all() and abs(np.linalg.norm(image) - self.light) <= self.light / 10)


def _step(information: np.ndarray, slope: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The peak of a quadratic within a box (2, n). What changes nothing stays where it is."""
    step, sizes = np.zeros(len(slope)), np.sqrt(np.abs(np.diag(information)))
    if (free := (sizes > 1e-100) & (box[1] > box[0])).any():
        sizes, scaled = sizes[free], information[np.ix_(free, free)]
        strengths, modes = np.linalg.eigh(scaled / sizes / sizes[:, None])
        roots = np.sqrt(strengths.clip(0) + 1e-8)
        target = slope[free] / sizes @ modes / roots
        found = optimize.lsq_linear((modes * roots).T, target, box[:, free] * sizes, "bvls")
        step[free] = found.x / sizes
    return step


@dataclass(eq=False)
class ImageModel:
    """See `optimise.Model`."""

    function: Callable[[Any], Any]
    names: Sequence[str] | None  # if the function takes a dict
    bounds: np.ndarray  # (2, parameters)
    shape: tuple[int, ...]  # of the caller's frames
    scale: np.ndarray  # on the working square: from the model's fluxes to the frames'
    channels: Channels
    on_grid: Projection
    count: Callable[[], object] | None = None  # told of each call, and may refuse it
    steps: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of each parameter's difference
    latest: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the best parameters so far
    _images: dict[bytes, np.ndarray] = field(default_factory=dict)
    _linear: _Linear | None = None

    @property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((2, self.bounds.shape[1]))  # type: ignore[return-value]

    @property
    def probes(self) -> list[np.ndarray]:
        return list(np.arange(self.bounds.shape[1])[:, None])

    def light(self) -> ImageModel:
        """Without what only a search needs."""
        return replace(self, count=None, _images={}, _linear=None)

    def image(self, parameters: np.ndarray) -> np.ndarray:
        """What the function returns, on the working square. The last few are remembered."""
        if (key := parameters.tobytes()) not in self._images:
            if self.count:
                self.count()
            named = self.names and dict(zip(self.names, parameters.tolist(), strict=True))
            image = checks.as_numbers(
                "model(parameters)", self.function(named or parameters.copy())
            )
            if image.shape != self.shape:
                raise ValueError(
                    f"model must return an image of shape {self.shape}, like maps.frame, got "
                    f"{image.shape}."
                )
            image = central(np.ma.filled(image.astype(float), np.nan), len(self.scale) // 2)
            self._images = dict(list(self._images.items())[-2 * len(parameters) - 2 :])
            self._images[key] = np.where(self.scale > 0, image, 0) * self.scale
        return self._images[key]

    def projected(self, image: np.ndarray) -> np.ndarray:
        """From an image to the flat sky."""
        channels = self.channels
        return channels.times_seen(channels.shrunk(self.on_grid(image), channels.spectrum)).ravel()

    def _allowed(self, parameters: np.ndarray) -> np.ndarray | None:
        if (parameters.clip(*self.bounds) != parameters).any():
            return None
        image = self.image(parameters)
        return image if np.isfinite(image).all() else None

    def cells(self, parameters: np.ndarray) -> np.ndarray | None:
        return None if (image := self._allowed(parameters)) is None else self.projected(image)

    def points(self, parameters: np.ndarray) -> Points:
        image, (dy, dx) = self.image(parameters), offsets(self.scale.shape)
        lit = np.abs(image) > 1e-6 * np.abs(image).max()
        return self.channels.expected(Points((dx + 1j * dy)[lit], image[lit, None]))

    def _differences(self, parameters: np.ndarray, index: int) -> list[np.ndarray]:
        """The image's change over a step forwards and over one from behind, if they are allowed."""
        here, longest = self.image(parameters), max(abs(parameters[index]), 1) / 10
        for _ in range(5):
            shift = self.steps[index] * (np.arange(len(parameters)) == index)
            ends = ((sign, self._allowed(parameters + sign * shift)) for sign in (1, -1))
            changes = (sign * (image - here) for sign, image in ends if image is not None)
            if (first := next(changes, None)) is None:
                self.steps[index] /= 10  # the bounds are narrower than that
                continue
            share = np.linalg.norm(first) / (_STEP * np.linalg.norm(here)) if here.any() else 1.0
            if not share or 0.1 < share < 5 or (share < 1 and self.steps[index] >= longest):
                return [first, *changes]
            self.steps[index] = min(self.steps[index] / share, longest)
        return [0 * here]

    def _linearised(self, parameters: np.ndarray) -> _Linear:
        here = self.image(parameters)
        if self._linear is None or not self._linear.holds(parameters, here):
            columns, reach = [], np.full(len(parameters), np.inf)
            for index in range(len(parameters)):
                changes = self._differences(parameters, index)
                slope, bend = np.mean(changes, axis=0), np.linalg.norm(changes[0] - changes[-1])
                columns.append(self.projected(slope) / self.steps[index])
                if bend > 1e-4 * np.linalg.norm(slope):  # more than rounding
                    reach[index] = self.steps[index] * max(np.linalg.norm(slope) / bend, 1)
                elif len(changes) == 1 and slope.any():  # at a bound, where no bend shows
                    reach[index] = self.steps[index] / _STEP
            self._linear = _Linear(
                parameters, np.transpose(columns), reach, float(np.linalg.norm(here))
            )
            self._images[parameters.tobytes()] = here
        return self._linear

    def jacobian(self, parameters: np.ndarray) -> np.ndarray:
        """It is costly, so it is kept while it holds."""
        return self._linearised(parameters).jacobian

    def maximise(self, quadratic: Quadratic, start: np.ndarray, steps: int) -> Peak:
        """As `optimise.maximise`."""
        best, cells, size, longest = start, self.cells(start), 1.0, np.full(len(start), np.inf)
        for _ in range(steps):
            _, jacobian, reach, _ = self._linearised(best)
            information = quadratic.fisher(jacobian)
            slope, reach = (
                quadratic.inner(jacobian, quadratic.slope),
                np.minimum(size * reach, longest),
            )
            step = _step(information, slope, np.clip(self.bounds - best, -reach, reach))
            if (expected := step @ (slope - information @ step / 2)) < CONVERGED:
                # A search that has stalled must still be within an error of the peak.
                whole = _step(information, slope, self.bounds - best)
                return Peak(best, bool(whole @ slope < 1), quadratic)
            tried, gain = (best + step).clip(*self.bounds), 0.0
            if (after := self.cells(tried)) is not None:
                moved = quadratic.after(change := after - cells)
                gain = quadratic.inner(change, quadratic.slope + moved.slope) / 2
            if gain > 0:
                self.latest = best = tried
                cells, quadratic, longest = after, moved, 4 * longest
                size = min(2 * size, 2.0) if gain > expected / 2 else size / 2
            else:
                longest = np.where(step, np.abs(step) / 3, longest)
        return Peak(best, False, quadratic)
