"""Which raw files make up the sequence, and a log of what became of each."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from ...core.geometry import MIN_FRAMES
from ...files.arrays import read_image
from ...files.atomic import PathLike
from ...files.orbitize import modified_julian_date
from ..exposures import (
    Choice,
    check_one_sequence,
    files_in,
    grouped,
    read_each,
    refuse_mixed,
    warn_left_out,
)
from .headers import Exposure


@dataclass
class LogEntry:
    """What became of one raw file."""

    file: str
    kind: str
    used_as: str = ""
    note: str = ""
    flags: list[str] = field(default_factory=list)
    angle: float | None = None
    x: float | None = None
    y: float | None = None
    strehl: float | None = None  # relative to the sequence's median


def read_folder(folder: PathLike) -> tuple[list[Exposure], dict[Path, LogEntry]]:
    """The whole, readable exposures in a folder and below it, in order of time, and the log."""
    log = {p: LogEntry(name, "unreadable") for p, name in files_in(folder, "raw frames").items()}
    distinct: dict[tuple[float, int], Exposure] = {}

    def read(path: Path) -> Exposure:
        exposure = Exposure.read(path)
        if exposure.kind == "other":
            axes = f" (AXESTAT is {exposure.axes!r})" * bool(exposure.axes)
            log[path].note = f"not a NIRC2 image of a kind that is used{axes}"
        else:  # read whole, so that a truncated file is found before any long work
            identity = exposure.start, hash(read_image(path).tobytes())
            if distinct.setdefault(identity, exposure) is not exposure:
                log[path].note = "a copy of an earlier file"
        log[path].kind = exposure.kind
        return exposure

    idle = [e for e in read_each(read, log) if e.kind == "other" and e.axes]
    targets = {exposure.target for exposure in distinct.values() if exposure.kind == "science"}
    warn_left_out(
        [log[exposure.path].file for exposure in idle if exposure.target in targets],
        "frame(s) of a science target were taken while the telescope was not tracking (AXESTAT)",
    )
    return sorted(distinct.values(), key=lambda exposure: exposure.start), log


def _merit(frames: list[Exposure]) -> tuple[bool, bool, float]:
    return len(frames) >= MIN_FRAMES, frames[0].tracks_pupil, sum(e.integration for e in frames)


def choose_sequence(
    exposures: list[Exposure], target: str | None, band: str | None, allow_fixed_field: bool
) -> tuple[list[Exposure], list[Exposure]]:
    """The science frames, and the target's other frames in that band, which may show its PSF."""
    science = [exposure for exposure in exposures if exposure.kind == "science"]
    if not science:
        found = dict(Counter(exposure.kind for exposure in exposures)) or "no NIRC2 frames"
        raise ValueError(f"The folder holds no science frames (found: {found}). Check the path.")
    choices = Choice("target", target, lambda e: e.target), Choice("filter", band, lambda e: e.band)
    for choice in choices:
        science = choice.among(science)
    refuse_mixed(science, choices)
    check_one_sequence(
        (e.path, modified_julian_date(e.date) if e.date else 0, e.angle(0)) for e in science
    )
    setups = grouped(science, lambda e: (e.tracks_pupil, e.mask, e.camera, e.readout, e.coadds))
    chosen = max(setups.values(), key=_merit)
    if not chosen[0].tracks_pupil and not allow_fixed_field:
        raise ValueError(
            f"The {len(chosen)} frames of {chosen[0].target} were taken in position angle "
            "mode: the field does not rotate, so they are not an ADI sequence. To register them "
            "anyway, for use with or as reference frames, give --allow-fixed-field."
        )
    return chosen, [exposure for exposure in science if exposure not in chosen]
