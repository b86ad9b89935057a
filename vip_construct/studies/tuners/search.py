"""The paper's tuning: the S/N of chosen sources over a grid of settings, for ConStruct or PCA."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import QTable

from ...adi import checked_job, construct_adi
from ...core import checks
from ...core.geometry import embed, to_polar
from ...core.sequence import ADISequence
from ...files.atomic import PathLike
from ...inputs.observation import prepare
from ...inputs.sequence import checked_sequence, without_gaps
from ...maps.stacking import final_frame, stack
from ...methods.protocol import ignore
from ...methods.sector.method import Sector
from ...methods.sector.predict import layout_for
from ...sky.sources import model_sources
from ..baselines.annular import annulus_frames
from ..sources.snr import source_snr
from ..study import Study
from .grid import Target, checked_grid, checked_target, score_table

PAPER_ALPHAS = tuple(np.logspace(-3, 3, 15).tolist())
_MASK_RADII, _SECTOR_SIZES = (4, 5, 6, 7), (16, 24, 32, 40)  # the paper's too


def _sector_scores(
    target: Target, source: int, mask_radius: float, sector_size: float, alphas: tuple[float, ...]
) -> np.ndarray:
    with checks.already_warned():
        job = checked_job(
            target.cube, target.angles, fwhm=target.fwhm, method="sector", mask_radius=mask_radius,
            sector_size=sector_size, **target.ring(source), **target.options,
        )  # fmt: skip
    (_, sources, observation), scores = model_sources(prepare(job, job.channels[0]), False), []
    for residuals in Sector(job).subtract_each(observation, alphas, ignore):
        frame = final_frame(job, [stack(job, 0, sources, residuals).frame])
        scores.append(source_snr(frame, *target.positions[source], target.fwhm))
    return np.array(scores)


def _dense_scores(target: Target, alpha: float) -> np.ndarray:
    outer = max(target.ring(source)["radius_out"] for source in range(len(target.positions)))
    with checks.already_warned():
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
    mask_radii: Sequence[float] = _MASK_RADII,
    sector_sizes: Sequence[float] = _SECTOR_SIZES,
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
    options = {"psf": psf, "model": model, "stride": stride}
    sequence = checked_sequence(cube, angle_list, fwhm)
    target = checked_target(sequence, sources, injections, psf, options)
    checked_job(target.cube, target.angles, fwhm=target.fwhm, method=method, **target.options)
    alphas, indices = checked_grid("alphas", alphas, 1e-8), range(len(target.positions))
    if method == "dense":
        if (tuple(np.ravel(mask_radii)), tuple(np.ravel(sector_sizes))) != (
            _MASK_RADII,
            _SECTOR_SIZES,
        ):
            checks.warn("mask_radii and sector_sizes are ignored: they belong to method='sector'.")
        scores = Study(target, checkpoint, client, verbose).map(
            "Tuning", _dense_scores, [(a,) for a in alphas]
        )
        rows = [(a, s, *found[s]) for a, found in zip(alphas, scores, strict=True) for s in indices]
        return score_table(["alpha"], rows, target, method)
    masks = checked_grid("mask_radii", mask_radii, 1)
    sizes = checked_grid("sector_sizes", sector_sizes, 4)
    tasks = list(itertools.product(indices, masks, sizes, [alphas]))
    for _, mask_radius, sector_size, _ in tasks:
        layout_for(target.fwhm, sector_size, mask_radius, stride)
    scores = Study(target, checkpoint, client, verbose).map("Tuning", _sector_scores, tasks)
    rows = [
        (alpha, mask_radius, sector_size, source, *score)
        for (source, mask_radius, sector_size, _), found in zip(tasks, scores, strict=True)
        for alpha, score in zip(alphas, found, strict=True)
    ]
    return score_table(["alpha", "mask_radius", "sector_size"], rows, target, method)


def _pca_scores(target: Target, source: int, asize: float, ncomps: tuple[int, ...]) -> np.ndarray:
    x, y = target.positions[source]
    inner = max(round(to_polar(target.cube.shape, x, y)[0] - asize / 2), 0)
    half = inner + int(asize) + 1  # one annulus, with the source in its middle
    try:
        squares = annulus_frames(
            target.cube, target.angles, None, half, fwhm=target.fwhm, radius_int=inner,
            asize=int(asize), ncomp=list(ncomps), **target.options,
        )  # fmt: skip
    except RuntimeError as error:
        raise ValueError(f"pca_annular failed ({error}) Lower delta_rot.") from None
    frames = embed(squares, target.cube.shape)
    return np.array([source_snr(frame, x, y, target.fwhm) for frame in frames])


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
    """The S/N of sources over a grid of ``pca_annular``'s settings, in an annulus about each.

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
    sequence = checked_sequence(cube, angle_list, fwhm)
    target = checked_target(sequence, sources, injections, psf, options)
    filled = without_gaps(ADISequence(target.cube, target.angles, target.fwhm))
    target = replace(target, cube=filled.cube, angles=filled.angles)
    n_frames = len(target.cube)
    if ncomps is None:
        ncomps = range(5, n_frames + 1, 4) if n_frames >= 13 else range(1, n_frames)
    counts, widths = checked_grid("ncomps", ncomps, 1), checked_grid("asizes", asizes, 2)
    ranks = tuple(checks.check_count("ncomps", count, 1, n_frames) for count in counts)
    tasks = list(itertools.product(range(len(target.positions)), widths, [ranks]))
    scores = Study(target, checkpoint, client, verbose).map("Tuning PCA", _pca_scores, tasks)
    rows = [
        (asize, rank, source, *score)
        for (source, asize, _), found in zip(tasks, scores, strict=True)
        for rank, score in zip(ranks, found, strict=True)
    ]
    return score_table(["asize", "ncomp"], rows, target, "pca_annular")
