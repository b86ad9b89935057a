"""Cubes and images as people save them: in one file of any format, or in a folder."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..core.checks import warn
from .atomic import PathLike, atomic_path
from .cards import LONGEST_EPOCH, header_date
from .choice import choose, is_science
from .formats import open_arrays
from .formats.fits import open_fits as open_fits
from .formats.stored import Stored
from .orbitize import modified_julian_date
from .quality import is_quality, load_flagged
from .streams import check_room, split_name

Header = dict[str, Any]
_ARRAY_NAME = re.compile(r"[^.].*\.(fits?|fts|fz|npy)(\.(gz|bz2|xz|fz))?", re.IGNORECASE)
_CONTAINER_NAME = re.compile(r"[^.].*\.(npz|h5|hdf5?|mat)", re.IGNORECASE)


def is_array_file(path: Path) -> bool:
    """Whether the name is that of a FITS or ``.npy`` file, and not of a hidden one."""
    return path.is_file() and bool(_ARRAY_NAME.fullmatch(path.name))


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted so that frame2 comes before frame10."""
    return sorted(
        paths,
        key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path).casefold()),
    )


def _has_frames_last(array: Stored) -> bool:
    """Whether it is square frames in MATLAB's own order, (y, x, frames)."""
    shape = array.shape
    return array.kind == "MATLAB" and len(shape) == 3 and shape[0] == shape[1] != shape[2]


def _shape(chosen: list[Stored]) -> tuple[int, ...]:
    """Without axes of length 1, but for that of the frames in (1, y, x) or (channels, 1, y, x)."""
    first = chosen[0]
    shape = (first.shape[2], *first.shape[:2]) if _has_frames_last(first) else first.shape
    lengths = tuple(length for length in shape if length > 1)
    if len(chosen) > 1:
        return (len(chosen), *lengths)
    if len(lengths) < 4 and shape[-3:] == (1, *lengths[-2:]):
        return (*lengths[:-2], *shape[-3:])
    return lengths


def _read(path: PathLike, role: str, name: int | str | None) -> tuple[np.ndarray, Header]:
    with open_arrays(path) as arrays:
        chosen, planes = choose(path, arrays, role, name), list(filter(is_quality, arrays))
        first, owns_flags = chosen[0], is_science(chosen[0], arrays)
        if len(chosen) > 1:
            check_room(2.0 * sum(array.cost for array in chosen), path)
        parts = [load_flagged(array, planes, owns_flags) for array in chosen]
        header = first.header()
    values = parts[0] if len(parts) == 1 else np.array(parts)
    if _has_frames_last(first):
        warn(f"The axes of {first} in {path} are taken in MATLAB's order, as (y, x, frames).")
        values = np.moveaxis(values, 2, 0)
    elif first.kind == "MATLAB" and first.rank == 3 and len(set(first.shape)) == 1:
        warn(
            f"The axes of {first} in {path} are taken as (frames, y, x). If the frames are on the "
            "last, save permute(cube, [3 1 2]) from MATLAB."
        )
    return values.reshape(_shape(chosen)), header


def _files_in(folder: Path, skip: Iterable[PathLike]) -> list[Path]:
    skipped = {split_name(other)[0].resolve() for other in skip}
    files = [file for file in folder.iterdir() if file.is_file() and file.resolve() not in skipped]
    # Beside FITS frames, an .npz or a .mat holds someone's notes.
    for pattern in (_ARRAY_NAME, _CONTAINER_NAME):
        if found := [file for file in files if pattern.fullmatch(file.name)]:
            return natural_order(found)
    raise FileNotFoundError(f"{folder} holds no frames in FITS, .npy, .npz, HDF5 or MATLAB files.")


def _joined_shape(
    folder: Path, files: list[Path], role: str, name: int | str | None
) -> tuple[int, ...]:
    """The shape of the files' frames together, from their headers."""
    count, first = 0, tuple[int, ...]()
    for file in files:
        with open_arrays(file) as arrays:
            shape = _shape(choose(file, arrays, role, name))
        first = first or shape
        # An image among cubes is their mean or a PSF, and not one more frame.
        alike = len(shape) == len(first) or math.prod(shape) == math.prod(first)
        if not alike or (shape[:-3], shape[-2:]) != (first[:-3], first[-2:]):
            raise ValueError(
                f"{file} has shape {shape} but {files[0].name} has {first}, so they cannot be "
                "joined. Keep only one sequence's frames in the folder."
            )
        count += (1, *shape)[-3]
        joined = (*shape[:-3], count, *shape[-2:])
        check_room(4.0 * math.prod(joined), folder)
    return joined


def _read_folder(
    folder: Path, role: str, name: int | str | None, skip: Iterable[PathLike]
) -> tuple[np.ndarray, Header]:
    """The frames of all files, and the cards on which they agree, with the first one's date."""
    files = _files_in(folder, skip)
    shape, start, starts = _joined_shape(folder, files, role, name), 0, []
    for file in files:
        part, header = _read(file, role, name)
        if not start:
            dtype = np.result_type(part.dtype, np.float32)
            check_room(dtype.itemsize * math.prod(shape), folder)
            cube, shared = np.empty(shape, dtype), header
        units = [str(cards.get("BUNIT") or "").strip() for cards in (header, shared)]
        if all(units) and units[0].lower() != units[1].lower():
            raise ValueError(
                f"{file} is in {units[0]} but {files[0].name} is in {units[1]}. Convert the files "
                "to one unit."
            )
        shared = {
            key: value
            for key, value in shared.items()
            if header.get(key) == value or key in ("DATE-OBS", "TIME-OBS")
        }
        count = (1, *part.shape)[-3]
        cube[..., start : start + count, :, :] = part
        start += count
        starts.append(header_date(header))
    days = [modified_julian_date(date) for date in starts if date]
    if role == "cube" and days and np.ptp(days) > LONGEST_EPOCH:
        warn(
            f"The frames in {folder} span {np.ptp(days):.0f} days, in which sources move, and are "
            "reduced under the first file's date. Put each epoch in its own folder."
        )
    return cube, shared


def read_frames(
    path: PathLike,
    role: str = "cube",
    extension: int | str | None = None,
    skip: Iterable[PathLike] = (),
) -> tuple[np.ndarray, Header]:
    """The "cube", "reference" or "psf" of a file or folder, with its frame axis, and its header."""
    file, named = split_name(path)
    name = extension if named is None else named
    frames, header = (
        _read_folder(file, role, name, skip) if file.is_dir() else _read(file, role, name)
    )
    return (frames[None] if frames.ndim == 2 else frames), header


def read_header(path: PathLike) -> Header:
    """The primary header's values, then the first image's, with NAXIS counting real axes."""
    with open_arrays(path) as arrays:
        images = [array for array in arrays if array.shape and not array.is_table] or arrays
        return images[0].header() | {"NAXIS": images[0].rank} if images else {"NAXIS": 0}


def read_cube(
    path: PathLike, extension: int | str | None = None, skip: Iterable[PathLike] = ()
) -> np.ndarray:
    """Read a cube. Pixels that a DQ plane or a map of bad pixels condemns are NaN.

    Parameters
    ----------
    path : str or path
        FITS (any extension, compressed whole or in tiles), ``.npy``, ``.npz``, HDF5 or MATLAB. Or
        a folder of frames or of cubes, which are joined in the natural order of their names.
    extension : int or str, optional
        Which FITS extension, array, dataset or variable, when several would do.
    skip : iterable of paths
        Files in the folder that are not frames, such as the PSF.

    Returns
    -------
    ndarray, shape (frames, y, x) or (channels, frames, y, x)
        A single image is a cube of one frame, and (n, 1, y, x) is a cube of n frames.
    """
    cube = read_frames(path, "cube", extension, skip)[0]
    return cube[:, 0] if cube.ndim == 4 and cube.shape[1] == 1 else cube


def read_image(path: PathLike) -> np.ndarray:
    """Read an image (y, x), or a stack of images, in double precision."""
    image = np.asarray(_read(path, "psf", None)[0]).squeeze()
    check_room(8.0 * image.size, path)
    return np.array(image, float)


def _card_value(value: Any) -> Any:
    if isinstance(value, bool | int | np.integer) or (
        isinstance(value, float | np.floating) and np.isfinite(value)
    ):
        return value
    # A header holds printable ASCII only; escaping keeps the rest recoverable.
    text = str(value).encode("unicode_escape").decode()
    # astropy misreads an apostrophe in a value that runs over several cards.
    return text.replace("'", r"\x27") if len(text) > 60 else text


def write_fits(path: PathLike, array: np.ndarray, cards: Mapping[str, Any] | None = None) -> None:
    """Write an array atomically, with any text in `cards` escaped to ASCII."""
    hdu = fits.PrimaryHDU(array)
    for keyword, value in (cards or {}).items():
        # Programs look for a setting's card, so one that was not used stays, with no value.
        hdu.header[keyword] = (None, "not used") if value is None else _card_value(value)
    with atomic_path(path) as partial:
        hdu.writeto(partial, checksum=False)
