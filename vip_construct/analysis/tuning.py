"""The paper's tuning: the S/N of chosen sources over a grid of settings."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.table import QTable

from ..adi import checked_job, construct_adi
from ..data import checks
from ..data.atomic import PathLike
from ..data.geometry import central, embed, largest_radius, radii, to_polar, to_xy
from ..data.psf import source_cube
from ..network.models import predictor
from ..reduction import pipeline
from ..reduction.job import layout_for
from ..reduction.sector import reduce_sector
from ..reduction.sources import Removed
from .inputs import as_positions, checked_sequence, for_vip
from .snr import source_snr
from .study import Study

PAPER_ALPHAS = tuple(np.logspace(-3, 3, 15).tolist())
SCORES = ("snr", "snr_paper")
_MARGIN = 4.0  # px of ring, beyond the aperture, that the paper's S/N needs


@dataclass(frozen=True, eq=False)
class _Target:
    cube: np.ndarray
    angles: np.ndarray
    fwhm: float
    positions: list[tuple[float, float]]
    options: Mapping[str, Any]

    def ring(self, source: int) -> dict[str, float]:
        """The radii that a source's S/N depends on."""
        radius, reach = (
            to_polar(self.cube.shape, *self.positions[source])[0],
            self.fwhm / 2 + _MARGIN,
        )
        return {
            "radius_int": max(radius - reach, 0),
            "radius_out": min(radius + reach, largest_radius(self.cube.shape)),
        }


def _target(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    sources: Any,
    injections: Any,
    psf: Any,
    options: Mapping[str, Any],
) -> _Target:
    frames, angles, fwhm = checked_sequence(cube, angle_list, fwhm)
    if (sources is None) == (injections is None) or not len(
        injections if sources is None else sources
    ):
        raise ValueError("Give either sources, as (x, y), or injections, as (radius, theta, flux).")
    if injections is not None:
        planets = [
            tuple(checks.as_vector("each of injections", row, 3, "field")) for row in injections
        ]
        sources, angles = (
            [to_xy(frames.shape, radius, theta) for radius, theta, _ in planets],
            -angles,
        )
        frames += source_cube(
            frames.shape, angles, checks.as_psfs(psf, np.array([fwhm]))[0], planets
        )
    positions = [(x, y) for x, y in as_positions("sources", sources, frames.shape)]
    for position in positions:
        radius = to_polar(frames.shape, *position)[0]
        checks.check_number(
            "A source's separation", radius, fwhm, largest_radius(frames.shape) - fwhm / 2, "px"
        )
    return _Target(frames, angles, fwhm, positions, options)


def _grid(name: str, values: Sequence[float], low: float) -> tuple[float, ...]:
    if not np.size(values):
        raise ValueError(f"{name} must hold at least one value.")
    return tuple(checks.check_number(name, value, low) for value in np.ravel(values))


def _table(
    names: Sequence[str], rows: list[tuple[float, ...]], target: _Target, method: str
) -> QTable:
    table = QTable(rows=rows, names=[*names, "source", *SCORES])
    for name in {"mask_radius", "sector_size", "asize"} & set(names):
        table[name] = table[name] * units.pix
    table.meta.update(
        method=method, settings=list(names), sources=[list(p) for p in target.positions]
    )
    return table


def _sector_scores(
    target: _Target, source: int, mask_radius: float, sector_size: float, alphas: tuple[float, ...]
) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", checks.ConstructWarning)  # given once, before the study
        job = checked_job(
            target.cube, target.angles, fwhm=target.fwhm, method="sector", mask_radius=mask_radius,
            sector_size=sector_size, **target.ring(source), **target.options,
        )  # fmt: skip
    channel = job.channels[0]
    observation = job.observe(channel)
    scores = []
    for residuals in reduce_sector(
        observation, job.area, channel.layout, predictor(job.model), alphas, pipeline.ignore
    ):
        sky = pipeline.combine(
            job, pipeline.Subtracted(observation, residuals, Removed()), for_maps=False
        )
        scores.append(
            source_snr(pipeline.final_frame(job, [sky]), *target.positions[source], target.fwhm)
        )
    return np.array(scores)


def _dense_scores(target: _Target, alpha: float) -> np.ndarray:
    outer = max(target.ring(source)["radius_out"] for source in range(len(target.positions)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", checks.ConstructWarning)
        frame = construct_adi(
            target.cube,
            target.angles,
            fwhm=target.fwhm,
            verbose=False,
            alpha=alpha,
            radius_out=outer,
            **target.options,
        )
    return np.array([source_snr(frame, x, y, target.fwhm) for x, y in target.positions])


def tune_construct(
    cube: Any,
    angle_list: Any,
    fwhm: float,
    *,
    sources: Sequence[Sequence[float]] | None = None,
    injections: Sequence[Sequence[float]] | None = None,
    method: str = "sector",
    alphas: Sequence[float] = PAPER_ALPHAS,
    mask_radii: Sequence[float] = (4, 5, 6, 7),
    sector_sizes: Sequence[float] = (16, 24, 32, 40),
    psf: Any = None,
    model: Any = None,
    stride: int | None = None,
    checkpoint: PathLike | None = None,
    client: Any = None,
    verbose: bool = True,
) -> QTable:
    """The S/N of sources over a grid of ConStruct's settings: by default the paper's 240 points.

    Settings chosen on a real source inflate its S/N, since they also fit the noise under it.
    Tune on `injections` for any number that you will publish.

    Parameters
    ----------
    cube : array, shape (frames, y, x)
    angle_list : array, shape (frames,)
        Degrees.
    fwhm : float
        Pixels.
    sources : sequence of (x, y), optional
        Real sources in the derotated frame.
    injections : sequence of (radius, theta, flux), optional
        Fake planets instead, added with the angles reversed: pixels, degrees from +x, and flux
        in an aperture one FWHM across.
    method : {"sector", "dense"}
        "dense" has only `alphas` to try.
    alphas, mask_radii, sector_sizes : sequence of float
        The grid; sizes are in pixels. The network runs once for all alphas, and only on the
        sources' rings.
    psf, model, stride
        As in `construct_adi`. `psf` is also what is injected.
    checkpoint, client, verbose
        As in `measure_contrast`.

    Returns
    -------
    astropy.table.QTable
        A row for each setting and ``source``, with VIP's ``snr`` and the paper's ``snr_paper``.
    """
    target = _target(
        cube,
        angle_list,
        fwhm,
        sources,
        injections,
        psf,
        {"psf": psf, "model": model, "stride": stride},
    )
    checked_job(target.cube, target.angles, fwhm=target.fwhm, method=method, **target.options)
    alphas, indices = _grid("alphas", alphas, 1e-8), range(len(target.positions))
    if method == "dense":
        scores = Study(target, checkpoint, client, verbose).map(
            "Tuning", _dense_scores, [(a,) for a in alphas]
        )
        rows = [(a, s, *found[s]) for a, found in zip(alphas, scores, strict=True) for s in indices]
        return _table(["alpha"], rows, target, method)
    tasks = list(
        itertools.product(
            indices,
            _grid("mask_radii", mask_radii, 1),
            _grid("sector_sizes", sector_sizes, 4),
            [alphas],
        )
    )
    for _, mask_radius, sector_size, _ in tasks:
        layout_for(target.fwhm, sector_size, mask_radius, stride)
    scores = Study(target, checkpoint, client, verbose).map("Tuning", _sector_scores, tasks)
    rows = [
        (alpha, mask_radius, sector_size, source, *score)
        for (source, mask_radius, sector_size, _), found in zip(tasks, scores, strict=True)
        for alpha, score in zip(alphas, found, strict=True)
    ]
    return _table(["alpha", "mask_radius", "sector_size"], rows, target, method)


def _pca_scores(target: _Target, source: int, asize: float, ncomps: tuple[int, ...]) -> np.ndarray:
    from vip_hci.psfsub import pca_annular

    x, y = target.positions[source]
    inner = max(round(to_polar(target.cube.shape, x, y)[0] - asize / 2), 0)
    half = inner + int(asize) + 1  # one annulus, with the source in its middle
    try:
        frames = pca_annular(
            central(target.cube, half),
            target.angles,
            fwhm=target.fwhm,
            radius_int=inner,
            asize=int(asize),
            ncomp=list(ncomps),
            verbose=False,
            **target.options,
        )
    except RuntimeError as error:
        raise ValueError(f"pca_annular failed ({error}) Lower delta_rot.") from None
    frames = np.reshape(frames, (-1, 2 * half + 1, 2 * half + 1)) * (
        radii((2 * half + 1,) * 2) <= half
    )
    return np.array(
        [source_snr(frame, x, y, target.fwhm) for frame in embed(frames, target.cube.shape)]
    )


def tune_pca(
    cube: Any,
    angle_list: Any,
    fwhm: float,
    *,
    sources: Sequence[Sequence[float]] | None = None,
    injections: Sequence[Sequence[float]] | None = None,
    asizes: Sequence[int] = tuple(range(8, 30, 3)),
    ncomps: Sequence[int] | None = None,
    delta_rot: float = 0.3,
    psf: Any = None,
    checkpoint: PathLike | None = None,
    client: Any = None,
    verbose: bool = True,
) -> QTable:
    """The same for VIP's ``pca_annular``, on one annulus centred on each source.

    Parameters
    ----------
    cube, angle_list, fwhm, sources, injections, psf, checkpoint, client, verbose
        As in `tune_construct`.
    asizes : sequence of int
        Annulus widths in pixels.
    ncomps : sequence of int, optional
        By default the paper's: from 5 to the number of frames, in steps of 4. With fewer than
        13 frames, every number from 1.
    delta_rot : float
        VIP's protection angle, in FWHM.

    Returns
    -------
    astropy.table.QTable
    """
    options = {"imlib": "opencv", "delta_rot": checks.check_number("delta_rot", delta_rot, 0)}
    target = _target(cube, angle_list, fwhm, sources, injections, psf, options)
    target = _Target(
        *for_vip(target.cube, target.angles, target.fwhm), target.fwhm, target.positions, options
    )
    n_frames = len(target.cube)
    if ncomps is None:
        ncomps = range(5, n_frames + 1, 4) if n_frames >= 13 else range(1, n_frames)
    ranks = tuple(
        checks.check_count("ncomps", rank, 1, n_frames) for rank in _grid("ncomps", ncomps, 1)
    )
    tasks = list(
        itertools.product(range(len(target.positions)), _grid("asizes", asizes, 2), [ranks])
    )
    scores = Study(target, checkpoint, client, verbose).map("Tuning PCA", _pca_scores, tasks)
    rows = [
        (asize, rank, source, *score)
        for (source, asize, _), found in zip(tasks, scores, strict=True)
        for rank, score in zip(ranks, found, strict=True)
    ]
    return _table(["asize", "ncomp"], rows, target, "pca_annular")


def best_settings(table: QTable, score: str = "snr") -> dict[str, Any]:
    """The settings that serve all sources best: the highest geometric mean of their S/N.

    Parameters
    ----------
    table : astropy.table.QTable
        From `tune_construct` or `tune_pca`.
    score : {"snr", "snr_paper"}

    Returns
    -------
    dict
        Keywords for `construct_adi` or ``pca_annular``.
    """
    names = table.meta["settings"]
    grid, setting = np.unique(
        np.array([table[name].value for name in names]).T, axis=0, return_inverse=True
    )
    values = np.nan_to_num(table[checks.check_choice("score", score, SCORES)].value, posinf=0)
    best = grid[np.argmax(np.bincount(setting.ravel(), np.log(np.maximum(values, 0.1))))]
    if table.meta["method"] == "pca_annular":
        return {name: int(value) for name, value in zip(names, best, strict=True)}
    return {"method": table.meta["method"], **dict(zip(names, best.tolist(), strict=True))}
