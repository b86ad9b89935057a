"""A survey's stars as each other's references."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import spherical_to_cartesian
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from ..core import checks
from ..core.calling import taken_by
from ..core.sequence import ADISequence
from ..files.arrays import is_array_file, read_header, write_fits
from ..files.atomic import write_table
from ..files.cards import card_text, header_coordinates, sequence_cards
from ..files.streams import split_name
from ..files.tables.columns import read_list
from ..files.wavelengths import WAVELENGTHS
from ..instruments.exposures import plain_name
from ..studies.references import SAME_PLACE, best_frames
from .loading import load_sequence
from .survey_table import Entry

FRAMES, RECORD = "selected_references.fits", "selected_references.csv"
_SAME_WAVELENGTH = 0.01  # calibrations of one spectrograph differ by less


def _marks(entry: Entry) -> list[Any]:
    """What tells a row's star: its cube, its names, and last its (ra, dec) if that is known."""
    (path, array), header = split_name(entry.arguments["cube"]), {}
    with contextlib.suppress(ValueError, OSError):  # its own row reports that
        header = read_header(min(filter(is_array_file, path.iterdir())) if path.is_dir() else path)
    names = filter(None, (plain_name(entry.name), plain_name(card_text(header, "OBJECT"))))
    place = entry.facts.get("ra"), entry.facts.get("dec")
    cube = path.resolve(), array or entry.arguments.get("extension")
    return [cube, *names, header_coordinates(header) if None in place else place]


@dataclass(frozen=True, eq=False)
class Pool:
    """The rows that can give references, and by label a mark of the star that each shows."""

    entries: list[Entry]
    stars: dict[str, Any]

    @classmethod
    def of(cls, entries: list[Entry]) -> Pool:
        """Rows show one star if a chain of shared names, OBJECTs, cubes or places ties them."""
        entries = sorted((e for e in entries if not e.problem), key=lambda each: each.label)
        ties, firsts, places = DisjointSet(), {}, dict[Any, None]()
        for entry in entries:
            *marks, place = _marks(entry)
            firsts[entry.label] = marks[0]
            if place:
                marks.append(place)
                places[place] = None
            for mark in marks:
                ties.add(mark)
                ties.merge(marks[0], mark)
        if known := list(places):
            ra, dec = np.deg2rad(known).T
            tree = KDTree(np.transpose(spherical_to_cartesian(1, dec, ra)))
            for place, point in zip(known, tree.data, strict=True):
                for index in tree.query_ball_point(point, SAME_PLACE):
                    ties.merge(place, known[index])
        return cls(entries, {label: ties[mark] for label, mark in firsts.items()})

    def others(self, entry: Entry) -> list[Entry]:
        """The rows of other stars than this row's."""
        return [each for each in self.entries if self.stars[each.label] != self.stars[entry.label]]


def reading(entry: Entry) -> dict[str, Any]:
    """The arguments that decide what a row's frames are."""
    unused = ("cube_ref", "star_flux", "exposure_ratio", "angle_offset", "date")
    return {k: v for k, v in taken_by(load_sequence, entry.arguments).items() if k not in unused}


def _load(entry: Entry) -> ADISequence:
    sequence, facts = load_sequence(**reading(entry)), entry.facts
    place = (facts["ra"], facts["dec"]) if {"ra", "dec"} <= {*facts} else sequence.coordinates
    band = facts.get("filter", sequence.band)
    return replace(sequence, name=entry.name, band=band, coordinates=place)


def _has_same_channels(first: Entry, second: Entry) -> bool:
    """Whether their wavelengths agree, in any metric units, or either's are unknown."""
    paths = [each.arguments.get("wavelengths", "") for each in (first, second)]
    if not all(paths):
        return True
    ratios = np.log10(np.divide(*(read_list(path, WAVELENGTHS, None).values for path in paths)))
    return bool(np.abs(ratios - np.round(ratios)).max() < np.log10(1 + _SAME_WAVELENGTH))


def _readable(entry: Entry, pool: list[Entry]) -> Iterator[tuple[int, ADISequence]]:
    for index, other in enumerate(pool):
        with contextlib.suppress(ValueError, OSError):  # its own row reports that
            if _has_same_channels(entry, other):
                yield index, _load(other)


def write_references(entry: Entry, pool: list[Entry], folder: Path) -> dict[str, int]:
    """Write the frames that suit a row, and their origin. Returns how many each other row gave."""
    with checks.already_warned():
        target = _load(entry)
        frames, table = best_frames(target, _readable(entry, pool))
    if frames is None:
        return {}
    labels = [pool[member].label for member in table["member"]]
    table["name"] = labels
    write_table(folder / RECORD, table["name", "frame", "correlation"])
    cards = {"CREATOR": sequence_cards(target)["CREATOR"], "CENTERED": True}
    write_fits(folder / FRAMES, frames, cards)
    return {label: labels.count(label) for label in dict.fromkeys(labels)}
