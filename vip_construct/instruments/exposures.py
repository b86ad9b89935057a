"""What all instruments share: a folder's files by their headers, and choosing among them."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

from ..core.checks import warn
from ..files.arrays import is_array_file, natural_order, read_header
from ..files.atomic import PathLike
from ..files.cards import card_number, card_text
from ..files.orbitize import calendar_date

NIGHT = 14 / 24  # days: an epoch on the ground
_ARCHIVE_NAME = re.compile(r"S\d{8}S\d{4}|CRSA\d{8}")  # of GPI's and CHARIS's exposures


@dataclass(frozen=True, eq=False)
class Cards:
    """One file by its header, whose cards may be missing or of the wrong type."""

    path: Path
    header: Mapping[str, Any]

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read the header only."""
        return cls(path, read_header(path))

    def number(self, *keys: str) -> float | None:
        """The first of `keys` that holds a number: telescope keywords can hold an error message."""
        values = (card_number(self.header, key) for key in keys)
        return next((value for value in values if value is not None), None)

    def text(self, key: str) -> str:
        """The card's text; empty if it holds none."""
        return card_text(self.header, key)

    @property
    def shape(self) -> tuple[int, int]:
        """(y, x)."""
        return int(self.number("NAXIS2") or 0), int(self.number("NAXIS1") or 0)


Kind = TypeVar("Kind", bound=Cards)
Item = TypeVar("Item")


def plain_name(name: str) -> str:
    """A name without case, spaces or punctuation, for comparing."""
    return re.sub(r"[\W_]", "", name).casefold()


def grouped(items: Iterable[Item], key: Callable[[Item], Any]) -> dict[Any, list[Item]]:
    """The items by their keys, all in their first order."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def listing(labels: Iterable[str]) -> str:
    """Each label with the number of files that have it, for a message."""
    return ", ".join(f"{name!r} ({count} file(s))" for name, count in Counter(labels).items())


def warn_left_out(names: Sequence[str], why: str, advice: str = "") -> None:
    """One warning for all the files of which `why` is true, if there are any."""
    if names:
        warn(f"{len(names)} {why}, and were left out: {', '.join(names[:5])}.{advice}")


def files_in(folder: PathLike, content: str) -> dict[Path, str]:
    """The images in a folder and below it, each with its name in the log."""
    if not (root := Path(folder)).is_dir():
        raise FileNotFoundError(f"{root} is not a folder. Give the one with the {content}.")
    paths = natural_order(filter(is_array_file, root.rglob("*")))
    return {path: str(path.relative_to(root)) for path in paths}


def read_each(read: Callable[[Path], Kind], log: Mapping[Path, Any]) -> list[Kind]:
    """The files of the log that can be read. Each other one's entry says why not."""
    exposures, broken = [], []
    for path, entry in log.items():
        try:
            exposures.append(read(path))
        except ValueError as error:
            entry.note = str(error)
            broken.append(entry.file)
    warn_left_out(broken, "file(s) are truncated or not FITS")
    return exposures


@dataclass(frozen=True)
class Choice:
    """An option that chooses among exposures by a label, or by any name that `matches` them."""

    option: str
    wanted: str | None
    label: Callable[[Any], str]
    matches: Callable[[Any, str], bool] = lambda *_: False

    def among(self, exposures: list[Kind]) -> list[Kind]:
        """Those that are wanted: all, if the option is not given."""
        if (name := self.wanted) is None:
            return exposures
        if kept := [
            e
            for e in exposures
            if plain_name(self.label(e)) == plain_name(name) or self.matches(e, name)
        ]:
            return kept
        raise ValueError(
            f"No exposure has the {self.option} {name!r}. There are: "
            f"{listing(map(self.label, exposures))}."
        )


def refuse_mixed(exposures: Sequence[Cards], choices: Sequence[Choice]) -> None:
    """Name each option that is needed to make one sequence of them, if any is."""
    if mixed := [
        f"{each.option}s: {listing(map(each.label, exposures))}. Choose one with --{each.option}."
        for each in choices
        if each.wanted is None and len({plain_name(each.label(e)) for e in exposures}) > 1
    ]:
        raise ValueError("The folder mixes " + " It also mixes ".join(mixed))


def check_one_epoch(days: Sequence[float], longest: float) -> None:
    """Refuse science frames that span more than `longest` days. Times are MJD, or 0 if unknown."""
    known = [day for day in days if day]
    if known and (span := max(known) - min(known)) > longest:
        dates = listing(calendar_date(day) for day in sorted(known))
        raise ValueError(
            f"The science frames span {round(span, 1):g} days ({dates}), which is more than one "
            f"{'night' if longest < 1 else 'epoch'}, and sources move. Put each in its own folder."
        )


def check_one_sequence(files: Iterable[tuple[Path, float, Any]], longest: float = NIGHT) -> None:
    """The rule for every instrument: science files are of one epoch, and each is its own exposure.

    Each comes with its start as `check_one_epoch` takes it, and its angle.
    """
    files, seen = list(files), dict[Any, Path]()
    check_one_epoch([start for _, start, _ in files], longest)
    for path, start, angle in files:
        marks: list[Any] = _ARCHIVE_NAME.findall(path.name) + [(start, path.name)] * bool(start)
        marks += [(start, angle)] * bool(start % 1)  # midnight sharp is a date with no time
        for mark in marks:
            if (twin := seen.setdefault(mark, path)) != path:
                raise ValueError(
                    f"{twin} and {path} are copies, or two calibrations of one exposure. Keep one."
                )
