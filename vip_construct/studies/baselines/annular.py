"""VIP's own ``pca_annular``, tuned and filtered in an annulus about each separation."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.geometry import central, largest_radius, radii, rotation_span
from ...core.rings import circles, polar_points, sample
from ..injections.limits import azimuths, thresholds
from ..injections.setup import Channels, InjectionSetup
from ..injections.tuned import FILTERS, RANKS, Setting, TunedPCA, best_choice, by_variant, filtered
from ..study import Study

# Given a border_mode, VIP does not fill in the blank pixels about an annulus, which is slow.
OPTIONS = {"imlib": "opencv", "border_mode": "constant", "collapse": "mean"}
_CORE = 0.5  # FWHM left out about the star, whose light would decide the first components
# The annulus's width and delta_rot, in FWHM, and VIP's scaling.
_ADI = ((2, 0.1, ""), (2, 0.0, "temp-mean"), (3, 0.3, ""))
_RDI = ((3, 1e3, "spat-mean"), (3, 0.5, "spat-mean"))  # no frame turns by 1000 FWHM
_SDI = ((1, 0.1), (3, 0.5))  # components of the pass across channels, and its delta_sep
_TURNS = 2  # fake planets that choose the settings, after one that finds how bright they must be
_SIGMA = 5.0
_SDI_LOCK = threading.Lock()  # VIP keeps a spectral cube in a global while it works


@dataclass(frozen=True, order=True)
class Annulus:
    """Keywords of ``pca_annular``. Those of SDI are 0 where each channel is reduced alone."""

    radius_int: int
    asize: int
    delta_rot: float
    scaling: str = ""
    spectral_rank: int = 0
    delta_sep: float = 0.0

    def keywords(self, rank: int | list[int]) -> dict[str, Any]:
        """For this many components. With SDI, 0 leaves out the pass along time."""
        given: dict[str, Any] = {"radius_int": self.radius_int, "asize": self.asize, "ncomp": rank}
        given |= {"delta_rot": self.delta_rot, "scaling": self.scaling or None}
        if not self.spectral_rank:
            return given
        ranks = (self.spectral_rank, None if rank in (0, [0]) else rank)
        return given | {"ncomp": ranks, "delta_sep": self.delta_sep}


def annulus_frames(
    cube: np.ndarray, angles: np.ndarray, reference: Any, half: int, **keywords: Any
) -> np.ndarray:
    """``pca_annular`` of the square that reaches `half` px from the star, as (ranks, y, x).

    `cube` is finite, and `angles` rise. VIP raises RuntimeError if a frame has no library.
    """
    from vip_hci.psfsub import pca_annular

    # In single precision, or in large units, VIP's scaling warns of its rounding errors.
    square = central(cube, half).astype(float)
    unit = np.abs(square).max() or 1.0
    if reference is not None:
        keywords["cube_ref"] = central(reference, half).astype(float) / unit
    frames = pca_annular(square / unit, angles, verbose=False, **keywords)
    distance = radii((2 * half + 1,) * 2)
    return np.asarray(np.reshape(frames, (-1, *distance.shape)) * (distance <= half), float) * unit


def _in_channels(
    cube: np.ndarray,
    angles: np.ndarray,
    reference: Any,
    annulus: Annulus,
    keywords: dict[str, Any],
    channels: Channels,
) -> np.ndarray:
    live, outer = np.flatnonzero(cube.any(axis=(1, 2, 3))), annulus.radius_int + annulus.asize
    if channels.scales is not None and annulus.spectral_rank:
        scales = channels.scales[live] / channels.scales[live].min()
        # Aligning the speckles moves a planet outwards, and whole annuli must cover it there.
        half = outer + annulus.asize * int(np.ceil(outer * (scales.max() - 1) / annulus.asize))
        spectral = {"fwhm": channels.fwhms[live], "scale_list": scales}
        with _SDI_LOCK:
            return annulus_frames(cube[live], angles, None, half, **spectral, **keywords)
    references = reference or [None] * len(cube)
    each = [
        annulus_frames(cube[i], angles, references[i], outer, fwhm=channels.fwhms[i], **keywords)
        for i in live
    ]
    return np.tensordot(channels.spectrum[live] / np.sum(channels.spectrum**2), each, 1)


def _frames(
    fwhm: float,
    channels: Channels | None,
    cube: np.ndarray,
    angles: np.ndarray,
    reference: Any,
    settings: Iterable[Setting],
) -> Iterator[tuple[Setting, np.ndarray]]:
    """See `tuned.Frames`."""
    for annulus, ranks in by_variant(settings).items():
        keywords = annulus.keywords(ranks) | OPTIONS
        if channels is None:
            half = annulus.radius_int + annulus.asize
            frames = annulus_frames(cube, angles, reference, half, fwhm=fwhm, **keywords)
        else:
            frames = _in_channels(cube, angles, reference, annulus, keywords, channels)
        yield from zip([(annulus, rank) for rank in ranks], frames, strict=True)


def _grid(setup: InjectionSetup, radius: float) -> list[list[Setting]]:
    """The settings that the sequence allows at one separation, in groups that share a call."""

    def annulus(width: float, *rest: Any) -> Annulus:
        inner = max(radius - width * setup.fwhm / 2, _CORE * setup.fwhm)
        # VIP starts its last annulus a pixel further in than it is told.
        return Annulus(round(inner) + 1, round(radius + width * setup.fwhm / 2 - inner), *rest)

    def group(variant: Annulus, most: float) -> list[Setting]:
        return [(variant, rank) for rank in sorted({min(r, int(most)) for r in RANKS} - {0})]

    # With as many components as frames, nothing would be left.
    most = 0.6 * len(setup.angles) * (rotation_span(setup.angles) > 0)
    groups = [group(annulus(*row), most + setup.n_references * (row[1] > 0)) for row in _ADI]
    if setup.n_references:
        rows = _RDI if most else _RDI[:1]
        groups = groups[:2] * (most > 0)
        groups += [group(annulus(*row), setup.n_references) for row in rows]
    if setup.zoom > 1:
        for rank, gap in _SDI:
            groups.append([(annulus(3, 0.0, "", rank, gap), 0)])
            groups.append(group(annulus(3, 0.25, "", rank, gap), most))
    return [each for each in groups if each]


def _scores(setup: InjectionSetup, ring: int) -> np.ndarray:
    """The noise and the response of a ring's `_grid`, shape (2, settings, filters)."""
    radius, free = setup.radii[ring], setup.free[ring]

    def read(cube: np.ndarray, group: list[Setting], where: np.ndarray) -> np.ndarray:
        frames = _frames(setup.fwhm, setup.channels, cube, setup.angles, setup.reference, group)
        return np.array(
            [[sample(filtered(f, setup.fwhm, name), where) for name in FILTERS] for _, f in frames]
        )

    groups, empties = _grid(setup, radius), {}
    for index, group in enumerate(groups):
        # There may be too little rotation, or too narrow a band, for these settings.
        with contextlib.suppress(RuntimeError):
            empties[index] = read(setup.cube, group, circles(setup.radii, 360)[ring])
    scores = [np.zeros((2, len(group), len(FILTERS))) for group in groups]
    for index, empty in empties.items():
        scores[index][0] = np.std(empty, axis=-1, where=free)
    usable = [index for index in empties if scores[index][0].all()]
    if not usable:
        return np.concatenate(scores, axis=1)

    def responses(theta: int, flux: float, indices: list[int]) -> list[np.ndarray]:
        cube, place = setup.with_planets([(radius, theta, flux)]), polar_points(radius, theta)
        return [(read(cube, groups[i], place) - empties[i][..., theta]) / flux for i in indices]

    # PCA loses more of a planet at its limit than of a faint one, so a pilot finds that limit.
    pilot, *thetas = azimuths(free[None], 1 + _TURNS, np.array([ring + 0.5]))[0]
    threshold, noise = thresholds(setup, _SIGMA)[ring], scores[usable[0]][0]
    flux = threshold * np.median(noise[:, 0])
    if (merit := np.max(responses(pilot, flux, usable[:1])[0] / noise)) > 0:
        flux = threshold / merit
    for theta in thetas:
        for index, response in zip(usable, responses(theta, flux, usable), strict=True):
            scores[index][1] += response / _TURNS
    return np.concatenate(scores, axis=1)


def tuning_calls(setup: InjectionSetup) -> int:
    """About how many times ``pca_annular`` runs to tune each ring."""
    if not (groups := _grid(setup, setup.radii[0])):
        raise ValueError("PCA needs field rotation, reference frames as cube_ref, or scale_list.")
    return 1 + (1 + _TURNS) * len(groups)


def tune_annular(setup: InjectionSetup, study: Study) -> TunedPCA:
    """At each separation of a set-up `for_pca`, the settings with the best response over noise."""
    tasks, choices = [(ring,) for ring in range(len(setup.radii))], []
    scores = study.map("Tuning pca_annular", _scores, tasks, tuning_calls(setup))
    for ring in np.argsort(setup.radii):
        radius = float(setup.radii[ring])
        grid = [setting for group in _grid(setup, radius) for setting in group]
        choice = best_choice(radius, grid, *scores[ring])
        if choice is None:
            raise ValueError(
                f"pca_annular recovers no fake planet at {radius:.1f} px. Choose other radii."
            )
        choices.append(choice)
    frames = functools.partial(_frames, setup.fwhm, setup.channels)
    return TunedPCA(tuple(choices), setup.fwhm, largest_radius(setup.cube.shape), frames)
