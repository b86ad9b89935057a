"""Libraries of sequences, which may be larger than memory."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..core.bad_pixels import repair
from ..core.checks import FWHM_RANGE, as_cube, check_number
from ..core.sequence import ADISequence
from ..files.angles import read_angles
from ..files.arrays import is_array_file, natural_order, read_cube, read_header
from ..files.atomic import PathLike
from ..files.cards import card_number, card_text, sequence_facts
from ..inputs.angles import as_angles
from .identity import sketches


class Contents(Protocol):
    """What is recorded of a library."""

    def sketch(self) -> list[dict[str, Any]]:
        """In a checkpoint."""

    def summary(self) -> dict[str, Any]:
        """In a weight file."""


def _angles_beside(cube: Path, n_frames: int) -> np.ndarray:
    """From ``angles.*`` beside ``cube.*``, or ``NAME_angles.*`` beside ``NAME.*``; else none."""
    stem = cube.name.partition(".")[0]
    wanted = "angles" if stem == "cube" else f"{stem}_angles"
    found = natural_order(p for p in cube.parent.iterdir() if p.name.partition(".")[0] == wanted)
    return read_angles(found[0], n_frames=n_frames) if found else np.zeros(0)


class Library(Sequence[ADISequence]):
    """Sequences for training or as references. Files are read when asked for, and not kept.

    Parameters
    ----------
    members : iterable of ADISequence or of paths, or a folder
        Centred cubes (frames, y, x). A folder stands for the cubes in it and, in its
        subfolders, for each ``cube.fits``. The detection loss also reads a cube's angles, from
        ``angles.fits`` beside ``cube.fits`` or from ``NAME_angles.fits`` beside ``NAME.fits``, in
        any format of `read_angles`.
    fwhm : float, optional
        In pixels, for files whose header has no ``FWHM``.
    """

    def __init__(
        self, members: Iterable[ADISequence | PathLike] | PathLike, fwhm: float | None = None
    ) -> None:
        found = self._cubes_in(Path(members)) if isinstance(members, str | os.PathLike) else members
        self._members = [
            member if isinstance(member, ADISequence) else self._path(member) for member in found
        ]
        if not self._members:
            raise ValueError("library is empty: it needs at least one cube (frames, y, x).")
        self._fwhms = [self._fwhm_of(member, fwhm) for member in self._members]
        self._paths = {member for member in self._members if isinstance(member, Path)}

    @classmethod
    def of(cls, members: Any) -> Library:
        """`members` as a library, if it is not one yet."""
        return members if isinstance(members, cls) else cls(members)

    @staticmethod
    def _path(member: Any) -> Path:
        if not isinstance(member, str | os.PathLike):
            raise TypeError(
                f"library must hold ADISequence objects or paths, got {type(member).__name__}. "
                "Wrap an array as ADISequence(cube, angles, fwhm)."
            )
        return Path(member)

    @staticmethod
    def _cubes_in(folder: Path) -> list[Path]:
        if not folder.is_dir():
            raise FileNotFoundError(f"library {folder} is not a folder.")
        files = [path for path in folder.iterdir() if is_array_file(path)] + list(
            folder.glob("*/**/cube.fits")
        )
        return natural_order(path for path in files if read_header(path)["NAXIS"] >= 3)

    @staticmethod
    def _fwhm_of(member: ADISequence | Path, default: float | None) -> float:
        fwhm = (
            member.fwhm
            if isinstance(member, ADISequence)
            else read_header(member).get("FWHM", default)
        )
        if fwhm is None:
            raise ValueError(f"{member} has no FWHM in its header: give fwhm (--fwhm), in pixels.")
        return check_number("fwhm", fwhm, *FWHM_RANGE, "px")

    def __len__(self) -> int:
        return len(self._members)

    def _as_given(self, index: int) -> ADISequence:
        """A member, checked but with its missing pixels not yet filled."""
        member, fwhm = self._members[index], self._fwhms[index]
        if isinstance(member, Path):
            header = read_header(member)
            member = ADISequence(
                read_cube(member), np.zeros(0), fwhm, name=str(member),
                plate_scale=card_number(header, "PLATESCL", 1e-5, 2), **sequence_facts(header),
            )  # fmt: skip
        cube = as_cube(member.cube)
        if cube.ndim != 3 or min(cube.shape[1:]) < 6 * fwhm:
            raise ValueError(
                f"library member {member.name or index!r} must be a 3-D cube at least 6 FWHM "
                f"({6 * fwhm:.0f} px) wide, got shape {cube.shape}."
            )
        return replace(member, cube=cube)

    def __getitem__(self, index: int) -> ADISequence:  # type: ignore[override]
        member = self._as_given(index)
        cube = member.cube
        if np.ma.is_masked(cube) or not all(np.isfinite(frame).all() for frame in cube):
            cube = np.ma.filled(np.ma.masked_invalid(cube.astype(np.float32)), np.nan)
            repair(cube, self._fwhms[index])
        return replace(member, cube=cube)

    def named(self, sequence: ADISequence) -> ADISequence:
        """`sequence`, under the name in its ``OBJECT`` card if it is one of the library's files."""
        path = Path(sequence.name)
        star = card_text(read_header(path), "OBJECT") if path in self._paths else ""
        return replace(sequence, name=star or sequence.name)

    def stars(self) -> Iterator[ADISequence]:
        """Each member in turn, `named`, and with its missing pixels left as they are."""
        return (self.named(self._as_given(index)) for index in range(len(self)))

    def sketch(self) -> list[dict[str, Any]]:
        """What a checkpoint records of its training data."""
        return [part for index in range(len(self)) for part in sketches(self._as_given(index))]

    def summary(self) -> dict[str, Any]:
        """What a weight file records of its training data."""
        names = [
            m.name if isinstance(m, ADISequence) else f"{m.parent.name}/{m.name}"
            for m in self._members
        ]
        return {"sequences": len(names), "names": names}


@dataclass(eq=False)
class Stream:
    """One pass through a library, with angles, that keeps no sequence: not even a generator's."""

    members: Any
    _sketch: list[dict[str, Any]] = field(default_factory=list)
    _names: list[str] = field(default_factory=list)

    def _libraries(self) -> Iterator[Library]:
        if isinstance(self.members, Sequence | os.PathLike):  # so it is all checked at once
            return iter([Library.of(self.members)])
        return (Library([member]) for member in self.members)

    def __iter__(self) -> Iterator[ADISequence]:
        for library in self._libraries():
            self._names += library.summary()["names"]
            for index, member in enumerate(library._members):
                sequence = library._as_given(index)
                count, angles = len(sequence.cube), sequence.angles
                if isinstance(member, Path):
                    angles = _angles_beside(member, count)
                try:
                    known = angles is not None and np.size(angles)
                    angles = as_angles(angles, count) if known else np.zeros(0)
                except ValueError as error:
                    raise ValueError(f"library member {sequence.name!r}: {error}") from None
                sequence = replace(sequence, angles=angles)
                self._sketch += sketches(sequence, with_angles=True)
                yield sequence

    def sketch(self) -> list[dict[str, Any]]:
        """Of the members so far, as in `Library`."""
        return self._sketch

    def summary(self) -> dict[str, Any]:
        """Of the members so far, as in `Library`."""
        return {"sequences": len(self._names), "names": self._names}
