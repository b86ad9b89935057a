"""A library made ready for the detection loss, and kept on disk so that memory does not grow."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.checks import already_warned, warn
from ...core.geometry import largest_radius, rotation_span
from ...core.resources import serial_blas
from ...core.rings import ring_sums
from ...core.sequence import ADISequence
from ...inputs.job import check_job
from ...inputs.observation import Observation, prepare
from ...inputs.settings import Settings
from ...sky.sources import model_sources
from ..protocol import Advance, ignore

FEWEST_FRAMES = 6  # with fewer, the ridge has too little to regress on
_MARGIN = 1.5  # FWHM between a sample and the star or the frame's edge
_FARTHEST = 30  # FWHM: beyond it there are few speckles, and the copy on disk would be large
_COVERED = 0.9  # of a ring's pixels must have been measured, since the rest are guesses
_LEAST_ROTATION = 1.0  # degrees; with less, a source is one more steady speckle


@dataclass(frozen=True, eq=False)
class Night:
    """A sequence without its detected sources, or a run of its frames."""

    name: str
    path: Path  # of an array (frames, side, side)
    frames: range
    fwhm: float
    psf: np.ndarray
    radii: np.ndarray  # px, at which samples may be drawn

    def cube(self) -> np.ndarray:
        """All the sequence's frames. They are read from disk as they are indexed."""
        return np.asarray(np.load(self.path, mmap_mode="r"))


@serial_blas()
def without_sources(sequence: ADISequence) -> Observation:
    """The first two stages of a reduction. Sources are sought only if the angles turn."""
    count, fwhm = len(sequence.cube), sequence.fwhm
    turns = np.size(sequence.angles) > 0 and rotation_span(sequence.angles) >= _LEAST_ROTATION
    options: dict[str, Any] = dict.fromkeys(field.name for field in fields(Settings)) | {
        "method": "sector", "radius_int": 0, "resolution": 1, "collapse": "mean", "nproc": 1,
        "radius_out": min(_FARTHEST * fwhm, largest_radius(sequence.cube.shape)),
        "imlib": "opencv", "interpolation": "lanczos4", "extended": False,
        "ifs_collapse_range": "all",
    }  # fmt: skip
    angles = sequence.angles if turns else np.linspace(0, 90, count)  # these keep the order
    job = check_job(
        sequence.cube, angles, cube_ref=None, scale_list=None, fwhm=fwhm, psf=sequence.psf,
        weights=None, cube_sig=None, transmission=None, spectrum=None, settings=Settings(**options),
    )  # fmt: skip
    observation = prepare(job, job.channels[0])
    return model_sources(observation, True)[2] if turns else observation


def _stored(sequence: ADISequence, name: str, path: Path) -> Night:
    try:
        with already_warned():  # of a reduction's results, and there are none
            observation = without_sources(sequence)
    except ValueError as error:
        raise ValueError(f"library member {name!r}: {error}") from None
    np.save(path, observation.frames)
    fwhm, half = observation.fwhm, observation.shape[0] // 2
    covered = ring_sums(observation.coverage, fwhm) / ring_sums(np.ones(observation.shape), fwhm)
    radii = np.arange(_MARGIN * fwhm, half - _MARGIN * fwhm + 0.5, 0.25)
    radii = radii[covered[half, half + np.rint(radii).astype(int)] >= _COVERED]
    return Night(name, path, range(len(observation.frames)), fwhm, observation.psf.image, radii)


def store(sequences: Iterable[ADISequence], folder: Path, advance: Advance = ignore) -> list[Night]:
    """Write each sequence that can be learnt from into `folder`, one in memory at a time."""
    nights, short, blind = [], [], []
    for index, sequence in enumerate(sequences):
        name, night = sequence.name or f"sequence {index + 1}", None
        if len(sequence.cube) >= FEWEST_FRAMES:
            night = _stored(sequence, name, folder / f"{index}.npy")
        if night and len(night.frames) >= FEWEST_FRAMES and len(night.radii):
            nights.append(night)
            blind += [name] * (np.size(sequence.angles) == 0)
        else:
            short.append(name)
        advance(1)
    if len(nights) < 2 and sum(len(night.frames) for night in nights) < 2 * FEWEST_FRAMES:
        raise ValueError(
            "library has too few frames to learn from and to hold out. The detection loss needs "
            f"two sequences of at least {FEWEST_FRAMES} usable frames, or one of "
            f"{2 * FEWEST_FRAMES}. Add sequences or frames."
        )
    if short:
        warn(
            f"Left out of the library, with under {FEWEST_FRAMES} usable frames or no whole ring "
            f"of measured pixels: {', '.join(short)}."
        )
    if blind:
        warn(
            f"Companions cannot be taken out of {', '.join(blind)}, for want of angles. Put "
            "angles.fits beside a cube.fits, or NAME_angles.fits beside NAME.fits."
        )
    return nights


def split(nights: list[Night], fraction: float, seed: int) -> tuple[list[Night], list[Night]]:
    """The nights to learn from, and those held out: whole ones, or the end of the only one."""
    if len(nights) == 1:
        frames = nights[0].frames
        held = np.clip(round(fraction * len(frames)), FEWEST_FRAMES, len(frames) - FEWEST_FRAMES)
        first, last = (replace(nights[0], frames=part) for part in (frames[:-held], frames[-held:]))
        return [first], [last]
    count = np.clip(round(fraction * len(nights)), 1, len(nights) - 1)
    order = np.random.default_rng(seed).permutation(len(nights))
    return [nights[i] for i in sorted(order[count:])], [nights[i] for i in sorted(order[:count])]
