"""The products of vlt-sphere and of the SPHERE Data Center, for the IFS and IRDIS."""

from __future__ import annotations

import csv
import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...core.bad_pixels import fill_holes
from ...core.centering import cut_out, room_about
from ...core.checks import warn
from ...core.geometry import central
from ...core.stamp import core_of, median_star, repaired
from ...files.angles import read_angles
from ...files.arrays import read_frames, read_header
from ...files.cards import iso_date
from ...files.tables.columns import read_list
from ...files.tables.numbers import parse_number
from ...files.wavelengths import WAVELENGTHS
from ..exposures import NIGHT, Cards, check_one_epoch
from .stack import Log, Stack

# The ends of the names of a cube and of its angles, the best in a folder first. Some sequences
# keep the waffle spots on throughout, and so have only starcenter frames.
_CUBES = {
    "science_cube": "science_derot",
    "starcenter_cube": "starcenter_derot",
    "psf_cube": "psf_derot",
    "center_im_sorted": "rotnth_sorted",
    "center_im": "rotnth",
}
_IFS_ROTATION = -100.48  # degrees from IRDIS (Maire et al. 2016)
_PSF_REACH = 3  # FWHM: further out, an unocculted exposure shows noise and the star's companions


def _is_named(path: Path, ending: str) -> bool:
    return bool(re.search(rf"(^|[-_]){ending}\.fits(\.gz)?$", path.name))


def best_cubes(log: Log) -> list[Sphere]:
    """One for each folder that has any. A damaged one is refused, not passed over for the next."""
    best: dict[Path, Path] = {}
    for ending, path in itertools.product(_CUBES, log):
        if _is_named(path, ending):
            best.setdefault(path.parent, path)
    return [Sphere(path, [*_rows(path), {}][0] | read_header(path)) for path in best.values()]


def _rows(cube: Path) -> list[dict[str, Any]]:
    """What vlt-sphere's table says of each frame, since its cubes have no cards."""
    table = cube.with_name(f"{cube.name.partition('_cube')[0]}_frames.csv")
    if not table.is_file():
        return []
    with table.open(encoding="utf-8-sig", errors="replace", newline="") as lines:
        return list(csv.DictReader(lines))


class Sphere(Cards):
    """A cube of shape (channels, frames, y, x), which its pipeline has centred."""

    north_offset = -1.75  # degrees (Maire et al. 2016)

    @property
    def ending(self) -> str:
        """Its key in `_CUBES`."""
        return next(ending for ending in _CUBES if _is_named(self.path, ending))

    @property
    def instrument(self) -> str:
        """IRDIS has two channels, and the IFS 39."""
        return "SPHERE/IFS" if (self.number("NAXIS4", "NAXIS3") or 0) > 2 else "SPHERE/IRDIS"

    @property
    def band(self) -> str:
        """The prism's or the filters' name."""
        key = "INS2 COMB IFS" if self.instrument == "SPHERE/IFS" else "INS COMB IFLT"
        return self.text(key) or self.text(f"ESO {key}")

    @property
    def plate_scale(self) -> float:
        """Arcseconds per pixel. IRDIS's depends on the filter, and the Data Center states it."""
        if self.instrument == "SPHERE/IFS":
            return 0.00746
        stated = self.number("PIXSCAL") or 0
        return (stated if 12 < stated < 12.5 else 12.25) / 1000

    @property
    def date(self) -> str:
        """The start in ISO 8601; empty if it is unknown."""
        return iso_date(self.text("DATE-OBS"))

    def _find(self, log: Log, role: str, *endings: str) -> Path | None:
        """Beside the cube, or else in a folder that has no cube of its own."""
        found = [path for path in log if any(_is_named(path, ending) for ending in endings)]
        taken = {path.parent for path in log if any(_is_named(path, end) for end in _CUBES)}
        beside = [path for path in found if path.parent == self.path.parent]
        found = beside or [path for path in found if path.parent not in taken]
        if len(found) > 1:
            raise ValueError(f"{found[0]} and {found[1]} could both be the {role}. Keep one.")
        if not found and role != "psf":
            raise ValueError(
                f"{self.path} needs its {role}, in a file whose name ends in {endings[0]}.fits, "
                f"but the folder has only {', '.join(entry.file for entry in log.values())}."
            )
        for path in found:
            log[path].used_as = log[path].used_as or role
        return found[0] if found else None

    def _angles(self, path: Path) -> np.ndarray:
        """VIP's, with `north_offset` in them."""
        angles = read_angles(path)
        cards = Cards(path, {str(k).removeprefix("ESO "): v for k, v in self.header.items()})
        if (mode := cards.text("INS4 DROT2 MODE").upper()) not in ("", "ELEV"):
            # The pipelines' angles follow the parallactic angle all the same.
            if mode != "SKY" or (turn := cards.number("INS4 DROT2 POSANG")) is None:
                raise ValueError(
                    f"The derotator of {self.path} was in the mode {mode!r}. North is known only "
                    "for pupil tracking (ELEV), and for SKY with INS4 DROT2 POSANG. Give the cube "
                    "and your own angles to reduce."
                )
            warn(
                f"The field was stabilised (INS4 DROT2 MODE is SKY), so {path.name} is replaced by "
                "one angle, from INS4 DROT2 POSANG. Only wavelengths and references can then tell "
                "planets from speckles. Check north on a known source."
            )
            turn += self.north_offset + _IFS_ROTATION * (self.instrument == "SPHERE/IFS")
            return np.full(len(angles), turn)
        if self.ending.startswith("center_im"):
            return -angles
        parts = [self.number(key) for key in ("DEROT ANGLE", "PARANG", "PUPIL OFFSET")]
        if abs(np.array(parts, float) @ [1, -1, -1]) < 1e-3:  # as before vlt-sphere 1.4
            warn(f"The angles in {path.name} lack true north, so its offset is added.")
            return angles + self.north_offset
        return angles

    def stack(self, log: Log, half: int | None, north: float | None) -> Stack:
        """Read it and the files that go with it."""
        days = (parse_number(row.get("MJD") or "", ".") for row in _rows(self.path))
        check_one_epoch([day or 0 for day in days], NIGHT)
        log[self.path].used_as = "science"
        angle_file = self._find(log, "angles", _CUBES[self.ending])
        wavelength_file = self._find(log, "wavelengths", "wavelength", "lam")
        psf_file = self._find(log, "psf", "psf_cube", "median_unsat", "median_unsat_sorted")
        assert angle_file and wavelength_file
        north = self.north_offset if north is None else north
        angles = self._angles(angle_file) + (north - self.north_offset)
        wavelengths = read_list(wavelength_file, WAVELENGTHS, None).values
        cube = read_frames(self.path)[0].astype(np.float32)
        if cube.ndim == 3 and len(angles) == 1:  # one exposure
            cube = cube[:, None]
        if cube.shape[:-2] != (len(wavelengths), len(angles)):
            raise ValueError(
                f"{self.path} must have the shape ({len(wavelengths)}, {len(angles)}, y, x), for "
                f"the wavelengths and the angles beside it, but has {cube.shape}."
            )
        star, half_off = (None, False) if psf_file is None else _star(psf_file, len(cube))
        x, y = _middle(cube.shape)
        reach = min(half or cube.shape[-1], room_about(cube.shape, x, y))
        has_cpix = self.ending.endswith("_cube") and cube.shape[-1] % 2 == 0
        if has_cpix and psf_file is None:  # speckles sway the halo by as much, so it cannot tell
            warn(
                f"The star is taken to be on the pixel ({x}, {y}), since only psf_cube.fits shows "
                "whether vlt-sphere ran with cpix=False. If it did, add that file, or separations "
                "will be wrong by up to 0.7 px."
            )
        if has_cpix and half_off:
            x, y = x - 0.5, y - 0.5
            cube = np.array([[cut_out(frame, x, y, reach) for frame in part] for part in cube])
        elif half:
            cube = central(cube, reach)
        log[self.path].x, log[self.path].y = x, y
        if psf_file == self.path:
            warn(
                "The folder has no science_cube.fits, so the star's own unocculted exposures, "
                "psf_cube.fits, are both the cube and the PSF."
            )
        microns = wavelengths / 1000 if wavelengths.max() > 100 else wavelengths
        return Stack(cube, angles, microns, star, "the unocculted star", north)


def _middle(shape: tuple[int, ...]) -> tuple[float, float]:
    return shape[-1] // 2, shape[-2] // 2


def _star(path: Path, channels: int) -> tuple[np.ndarray, bool]:
    """The median exposure about the star, and whether that lies between the middle pixels.

    It does when vlt-sphere ran with ``cpix=False``, and then it does in the science frames too.
    """
    stack = read_frames(path, "psf")[0].astype(np.float32)
    if len(stack) != channels:
        raise ValueError(f"{path} must have the cube's {channels} channels, but has {len(stack)}.")
    images = stack if stack.ndim == 3 else median_star(stack.swapaxes(0, 1))
    core = core_of(repaired(np.sum([fill_holes(image) for image in images], axis=0)))
    if core is None or (room := room_about(images.shape, core.x, core.y)) < core.fwhm:
        raise ValueError(f"{path} shows no star. Replace it, or take it out of the folder.")
    half = min(room, int(np.ceil(_PSF_REACH * core.fwhm)))
    offset = np.subtract((core.x, core.y), _middle(images.shape))
    star = np.array([cut_out(image, core.x, core.y, half) for image in images])
    return star, bool(np.abs(offset + 0.5).max() < 0.25)
