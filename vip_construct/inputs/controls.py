"""Reductions with no planet in them, which show how large a steady speckle can be."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.geometry import rotation_span
from .job import Job
from .quick_look import spread_over

_MOST_FRAMES = 50  # of each half: a steady speckle needs no more to show


def reference_controls(job: Job) -> list[Job]:
    """Each half of the references against the other, with a copy of their frames.

    There are none if the field turns, since a speckle and a planet then differ anyway.
    """
    channel = job.channels[0]
    if channel.reference is None or len(job.channels) > 1 or rotation_span(job.angles):
        return []
    cube, census = channel.reference
    runs = np.array_split(np.flatnonzero(census.levels), 2)
    if not len(runs[1]):
        return []
    chosen = [spread_over(run, _MOST_FRAMES) for run in runs]
    halves = [(cube[run], replace(census, levels=census.levels[run])) for run in chosen]
    settings = replace(
        job.settings, method="dense", model=None, alpha=None, mask_radius=None, sector_size=None,
        stride=None, extended=False,
    )  # fmt: skip
    return [
        replace(
            job, settings=settings, visit=None, angles=np.zeros(len(own[0])),
            weights=np.ones(len(own[0])), transparency=np.ones(len(own[0])),
            channels=[replace(channel, cube=own[0], census=own[1], reference=other, signal=None)],
        )
        for own, other in (halves, halves[::-1])
    ]  # fmt: skip
