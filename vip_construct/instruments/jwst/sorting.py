"""Which files are the science, the references and the backgrounds, and a log of each."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...core.checks import warn
from ..exposures import Choice, listing, plain_name, read_each, refuse_mixed
from .headers import Exposure

# A full-frame exposure comes as a file for each short-wave detector, and one of them has the star.
_SHORT_WAVE_DETECTORS = {"R": "NRCA2", "B": "NRCA4"}  # by the last letter of round masks and bars


@dataclass
class LogEntry:
    """What became of one file."""

    file: str
    kind: str
    target: str = ""
    used_as: str = ""
    note: str = ""
    integrations: int | None = None
    background: str = ""
    repaired_pixels: int | None = None
    angle: float | None = None
    x: float | None = None
    y: float | None = None


Log = dict[Path, LogEntry]


@dataclass(frozen=True)
class Selection:
    """The exposures of one filter and mask, each list in order of time."""

    science: list[Exposure]
    references: list[Exposure]
    backgrounds: list[Exposure]
    log: Log


def _read(path: Path) -> Exposure:
    exposure = Exposure.read(path)
    if not exposure.unusable and exposure.header["NAXIS"] not in (2, 3):
        raise ValueError("it holds no images: it is truncated, or not a calints file")
    return exposure


def _read_headers(files: Mapping[Path, str]) -> tuple[list[Exposure], Log]:
    """The coronagraphic exposures in order of time, and the log."""
    log, usable = {path: LogEntry(name, "unreadable") for path, name in files.items()}, []
    for exposure in read_each(_read, log):
        entry = log[exposure.path]
        entry.kind, entry.target, entry.note = exposure.kind, exposure.target, exposure.unusable
        if not exposure.unusable:
            usable.append(exposure)
    return sorted(usable, key=lambda exposure: exposure.start), log


def _short_mask(name: str) -> str:
    """'MASKA335R', 'MASK335R' and '335R' are one mask, as are '4QPM_1140' and 'MASK1140'."""
    return re.sub(r"^(maska?|4qpm)|(?<=lyot)2300$", "", plain_name(name))


def _is_star(exposure: Exposure, wanted: str) -> bool:
    # SIMBAD, and proposers after it, write "V* AU Mic" and "* bet Pic".
    names = exposure.target, exposure.name
    bare = [re.sub(r"^(V?\*+|V-|-)", "", name) for name in names]
    return plain_name(wanted) in {plain_name(name) for name in (*names, *bare)}


def _star_label(exposure: Exposure) -> str:
    same = plain_name(exposure.target) == plain_name(exposure.name)
    return exposure.target if same else f"{exposure.target} = {exposure.name}"


def _science(
    stars: list[Exposure], target: str | None, band: str | None, mask: str | None
) -> list[Exposure]:
    choices = [
        Choice("target", target, _star_label, _is_star),
        Choice("filter", band, lambda e: e.band),
        Choice("mask", mask, lambda e: e.mask, lambda e, n: _short_mask(n) == _short_mask(e.mask)),
    ]
    for choice in choices:
        stars = choice.among(stars)
    # A star that is asked for by name is the science, even if it was observed as a reference.
    science = [e for e in stars if e.kind == "science"] or (stars if target is not None else [])
    if not science:
        raise ValueError(
            f"There are only reference stars (IS_PSF is true): {listing(map(_star_label, stars))}. "
            "Add the science files, or name one of these with --target."
        )
    refuse_mixed(science, choices)
    return science


def _on_one_detector(science: list[Exposure]) -> list[Exposure]:
    if len({exposure.detector for exposure in science}) == 1:
        return science
    detector = _SHORT_WAVE_DETECTORS.get(science[0].mask.removesuffix("_NARROW")[-1:])
    if kept := [exposure for exposure in science if exposure.detector == detector]:
        return kept
    raise ValueError(
        f"The science files come from several detectors: {listing(e.detector for e in science)}"
        ". Keep only those that show the star."
    )


def _references(
    others: list[Exposure], names: Sequence[str] | None, science: Exposure
) -> list[Exposure]:
    if names is None:
        chosen = [exposure for exposure in others if exposure.kind == "reference"]
    elif unknown := [name for name in names if not any(_is_star(e, name) for e in others)]:
        raise ValueError(
            f"No other exposure in {science.band} with {science.mask} shows the reference "
            f"{unknown[0]!r}. There are: {listing(map(_star_label, others)) or 'none'}."
        )
    else:
        chosen = [e for e in others if any(_is_star(e, name) for name in names)]
    if any(exposure.target == science.target for exposure in chosen):
        warn(
            f"{science.target} is among its own references, so its companions subtract from "
            "themselves. Name the other stars with --reference."
        )
    return chosen


def select(
    files: Mapping[Path, str],
    target: str | None = None,
    band: str | None = None,
    mask: str | None = None,
    references: Sequence[str] | None = None,
) -> Selection:
    """Choose among files, each with its name in the log, and note why each other is left out."""
    exposures, log = _read_headers(files)
    stars = [exposure for exposure in exposures if exposure.kind != "background"]
    if not stars:
        reasons = Counter(
            "unreadable" if entry.kind == "unreadable" else entry.note or "a background"
            for entry in log.values()
        )
        found = "; ".join(f"{count} x {reason}" for reason, count in reasons.items())
        raise ValueError(
            "The folder must hold stage-2 calints files of NIRCam or MIRI coronagraphy, but has "
            f"{found or 'no FITS files'}. Check the path, or download the calints products."
        )
    science = _on_one_detector(_science(stars, target, band, mask))
    first = science[0]
    setup = first.band, first.mask, first.detector
    alike = [e for e in exposures if (e.band, e.mask, e.detector) == setup]
    others = [e for e in alike if e.kind != "background" and e not in science]
    chosen = _references(others, references, first)
    backgrounds = [exposure for exposure in alike if exposure.kind == "background"]
    for exposure in exposures:
        if exposure not in alike:
            log[exposure.path].note = "another filter, mask or detector than the science files"
        elif exposure in others and exposure not in chosen:
            log[exposure.path].note = "neither the target nor a chosen reference"
    used = [*science, *chosen, *backgrounds]
    if len({exposure.unit for exposure in used}) > 1:
        raise ValueError(
            f"The files must share one unit, but BUNIT is {listing(e.unit for e in used)}. "
            "Calibrate them alike."
        )
    if len({round(exposure.blur, 1) for exposure in [*science, *chosen]}) > 1:
        raise ValueError(
            "The stars' files must be blurred alike, but BLURFWHM is "
            f"{listing(f'{e.blur:.1f}' for e in [*science, *chosen])}. Blur all of them or none."
        )
    return Selection(science, chosen, backgrounds, log)
