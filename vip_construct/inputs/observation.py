"""One channel of a sequence in the form that both methods reduce."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..core.bad_pixels import fill_holes, repair, static_frame, wide_gaps
from ..core.geometry import overlap, unwrapped
from ..core.resources import thread_map
from ..core.variance import mean_frame
from .alignment import recentre
from .frame_levels import Census, usable_frames
from .job import CONTEXT, Channel, Job
from .point_source import PSF
from .transparency import level_frames, match_frames

_LEAST_TRAVEL = 0.02  # FWHM at the rim: with less, the frames differ by nothing but noise


@dataclass(frozen=True, eq=False)
class Observation:
    """Finite float32 frames on an odd square about the star, in order of angle."""

    frames: np.ndarray  # (n, side, side), in units of `unit`
    references: np.ndarray  # (k, side, side), as bright as the frames; k may be 0
    valid: np.ndarray | None  # each pixel's weight in each frame, from 0 to 1; None for all 1
    coverage: np.ndarray  # the share of frames in which each pixel does
    angles: np.ndarray  # degrees, rising
    weights: np.ndarray  # of the frames in the average; they sum to 1
    transparency: np.ndarray  # that each frame has been divided by
    indices: np.ndarray  # of the frames in the caller's cube
    unit: float
    psf: PSF
    turns: bool  # whether the changes between frames are to be searched for the sky
    inner_radius: float  # px from the star, within which nothing need be worked out
    signal: np.ndarray | None  # VIP's cube_sig, which has been subtracted from the frames
    threads: int  # that any stage may use

    @property
    def fwhm(self) -> float:
        """In pixels."""
        return self.psf.fwhm

    @property
    def shape(self) -> tuple[int, ...]:
        """(side, side)."""
        return self.frames.shape[1:]

    def without_frames(self) -> Observation:
        """All but the cubes, so that they can be freed."""
        nothing = self.frames[:0].copy()
        return replace(self, frames=nothing, references=nothing, signal=None)

    def averaged(self) -> Observation:
        """The mean frame, as a sequence of one that does not turn."""
        return replace(
            self,
            frames=mean_frame(self.frames)[None],
            valid=None if self.valid is None else self.coverage[None] > 0.5,
            angles=np.zeros(1),
            weights=np.ones(1),
            turns=False,
            inner_radius=0.0,  # the star is fitted there too, so its sources must be found
        )


def _load(
    cube: np.ndarray, indices: np.ndarray, units: ArrayLike, half: int, nproc: int
) -> np.ndarray:
    """The square about the star of some frames, over their `units`. NaN is for no value."""
    frames = np.empty((len(indices), 2 * half + 1, 2 * half + 1), np.float32)
    source, target = overlap(cube.shape, half)

    def load(item: tuple[np.ndarray, int, float]) -> None:
        frame, index, unit = item
        values, inside = cube[index][source], frame[target]
        if values.shape != frame.shape:
            frame[:] = np.nan
        with np.errstate(over="ignore"):
            np.divide(np.ma.getdata(values), unit, out=inside, dtype=float, casting="same_kind")
        # Beyond this a value is a sentinel or a fault, and its square would overflow.
        inside[(np.abs(inside) >= 1e12) | np.ma.getmask(values)] = np.nan

    thread_map(load, zip(frames, indices, np.resize(units, len(indices)), strict=True), nproc)
    return frames


def _references(
    cube: np.ndarray, census: Census, frames: np.ndarray, channel: Channel, nproc: int
) -> tuple[np.ndarray, np.ndarray]:
    """Reference frames, as bright as `frames`, and the pixels that none of them measured."""
    usable, fwhm = np.flatnonzero(census.levels), channel.fwhm
    usable = usable[np.argsort(census.levels[usable], kind="stable")]
    references = _load(cube, usable, census.levels[usable], frames.shape[-1] // 2, nproc)
    recentre(references, channel.centre)
    unknown = wide_gaps(np.isnan(np.fmax.reduce(references)))
    match_frames(references, fill_holes(static_frame(frames)), fwhm)
    repair(references, fwhm, nproc)
    return references, unknown


def prepare(job: Job, channel: Channel, levels: np.ndarray | None = None) -> Observation:
    """The first stage: copy, order, scale and repair the working square of a channel.

    Channels that share the `levels` of a `Census` have the same frames in the same order. A frame
    that this channel lacks then has no weight.
    """
    fwhm, own, threads = channel.fwhm, channel.census.levels, job.settings.threads
    census = channel.census if levels is None else replace(channel.census, levels=levels)
    indices = usable_frames(census, job.weights, 1)
    angles = unwrapped(job.angles[indices])
    order = np.lexsort((census.levels[indices], angles.round(3)))
    indices, angles = indices[order], angles[order]
    present, transparency = own[indices] > 0, job.transparency[indices]
    unit = float(np.median(own[indices[present]]))

    frames = _load(channel.cube, indices[present], unit, job.half, threads)
    recentre(frames, channel.centre)
    level_frames(frames, transparency[present], fwhm)
    valid, references, signal = repair(frames, fwhm, threads), frames[:0].copy(), None
    if channel.reference:
        references, unknown = _references(*channel.reference, frames, channel, threads)
        if unknown.any():
            valid = np.broadcast_to(~unknown, frames.shape) & (True if valid is None else valid)
    if not present.all():
        gaps = np.flatnonzero(~present) - np.arange(np.sum(~present))
        valid = np.insert(np.ones(frames.shape, bool) if valid is None else valid, gaps, False, 0)
        frames = np.insert(frames, gaps, mean_frame(frames), 0)
    if channel.signal is not None:
        signal = _load(channel.signal, indices, unit, job.half, threads)
        recentre(signal, channel.centre)
        frames -= np.nan_to_num(signal, copy=False)
    # Photon noise grows as a dimmed frame is scaled up.
    shares = job.weights[indices] * np.minimum(transparency, 1)
    travel = np.deg2rad(np.ptp(angles)) * job.half / fwhm
    return Observation(
        frames=frames,
        references=references,
        valid=valid,
        coverage=np.ones(frames.shape[1:], np.float32)
        if valid is None
        else valid.mean(axis=0, dtype=np.float32),
        angles=angles,
        weights=shares / shares.sum(),
        transparency=transparency,
        indices=indices,
        unit=unit,
        psf=channel.psf,
        turns=not (channel.reference or job.joint) or bool(travel > _LEAST_TRAVEL),
        inner_radius=max(0.0, job.radius_int - CONTEXT * fwhm),
        signal=signal,
        threads=threads,
    )
