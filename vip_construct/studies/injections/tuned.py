"""A PCA that has its own settings and its own filter at each separation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ...core.aperture import aperture_sums
from ...core.geometry import embed, radii
from ...core.rings import sample

RANKS = (1, 2, 4, 8, 15, 30)
FILTERS = ("aperture", "Gaussian", "band-pass")
Setting = tuple[Any, int]  # the variant of PCA, and the number of components
# From a cube, its angles and its references: each distinct setting with its square frame.
Frames = Callable[[np.ndarray, np.ndarray, Any, Iterable[Setting]], Iterator[tuple[Setting, Any]]]


class PCAMaps(NamedTuple):
    """The frame (y, x), and the filtered map to search, in which a planet has its own flux."""

    frame: np.ndarray
    detection: np.ndarray


@dataclass(frozen=True)
class Choice:
    """The best settings at one separation."""

    radius: float  # px
    setting: Setting
    filter: str
    response: float  # of the filtered frame to a planet of flux 1


def filtered(frame: np.ndarray, fwhm: float, name: str) -> np.ndarray:
    """A frame under one of the `FILTERS`."""
    if name == "aperture":
        return aperture_sums(frame, fwhm)
    narrow = ndimage.gaussian_filter(frame, 0.5 * fwhm / 2.355)
    wide = 0 if name == "Gaussian" else ndimage.gaussian_filter(frame, fwhm / 2.355)
    return np.asarray(narrow - wide)


def by_variant(settings: Iterable[Setting]) -> dict[Any, list[int]]:
    """Each variant's distinct ranks, rising, since one decomposition serves them all."""
    ranks: dict[Any, list[int]] = {}
    for variant, rank in sorted(set(settings)):
        ranks.setdefault(variant, []).append(rank)
    return ranks


def best_choice(
    radius: float, grid: Sequence[Setting], noise: np.ndarray, response: np.ndarray
) -> Choice | None:
    """The highest response over noise, each (settings, filters). None if no planet came back."""
    merit = np.divide(response, noise, out=np.zeros(noise.shape), where=noise > 0)
    setting, kind = np.unravel_index(merit.argmax(), merit.shape)
    if not merit[setting, kind] > 0:
        return None
    return Choice(radius, grid[setting], FILTERS[kind], float(response[setting, kind]))


@dataclass(frozen=True, eq=False)
class TunedPCA:
    """A reduction with VIP's calling convention. Between its separations it blends settings."""

    choices: tuple[Choice, ...]  # outwards
    fwhm: float
    half: int  # of the square that is shown
    frames: Frames

    def __call__(self, cube: np.ndarray, angle_list: np.ndarray, cube_ref: Any = None) -> PCAMaps:
        """Reduce finite frames (n, y, x) or (channels, n, y, x)."""
        distance, knots = radii((2 * self.half + 1,) * 2), [c.radius for c in self.choices]
        images = np.zeros((2, *distance.shape))
        settings = [choice.setting for choice in self.choices]
        for setting, square in self.frames(cube, angle_list, cube_ref, settings):
            frame = embed(square, distance.shape)
            for name in FILTERS:
                used = np.array([(c.setting, c.filter) == (setting, name) for c in self.choices])
                if used.any():
                    scales = np.interp(distance, knots, used / [c.response for c in self.choices])
                    images[0] += np.interp(distance, knots, used.astype(float)) * frame
                    images[1] += scales * filtered(frame, self.fwhm, name)
        return PCAMaps(*embed(images * (distance <= self.half), cube.shape))

    def at(self, places: np.ndarray, cube: np.ndarray, angles: np.ndarray, reference: Any) -> Any:
        """The filtered frame and the aperture sums at `places` (rings, ...), x + iy from the star.

        Only the settings of those rings are computed, and none is blended.
        """
        distances = np.abs(places).reshape(len(places), -1)[:, 0]
        chosen = [min(self.choices, key=lambda c: abs(c.radius - r)) for r in distances]
        frames = dict(self.frames(cube, angles, reference, [c.setting for c in chosen]))
        values = [
            [
                sample(filtered(frames[c.setting], self.fwhm, f), ring)
                for f in (c.filter, "aperture")
            ]
            for c, ring in zip(chosen, places, strict=True)
        ]
        return np.swapaxes(values, 0, 1)
