"""A cube's wavelengths, and a planet's spectrum, from any file that could hold angles."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..core.checks import as_vector, warn
from ..core.sequence import ADISequence
from .atomic import PathLike
from .formats import BINARY_KINDS
from .streams import file_kind, split_name
from .tables.columns import read_columns, read_list
from .tables.labels import Column, Quantity, meaning, split_unit, words

WAVELENGTHS = Quantity("wavelengths", lambda name: meaning(name) == "wavelengths")
_FLUXES = Quantity(
    "fluxes",
    lambda name: bool(re.fullmatch(r"(planet )?(flux|spec)\w*", words(split_unit(name)[0]))),
    is_large=True,
)
_CONTRAST = re.compile(r"\b(contrasts?|delta|dmag|δ ?m(ag)?|flux ratio)\b")
_MAGNITUDE = re.compile(r"\b(\w{0,5}mags?|magnitudes?|(delta |δ ?)m)\b")
# Each unit's names, its length in microns, and the values below which bare numbers are in it.
# Nanometres end with the M band, so that the near infrared in angstroms is not taken for them.
_UNITS = (
    (r"m|met(?:er|re)s?", 1e6, 1e-3),
    (r"[uμ]m|mum|microns?|micromet(?:er|re)s?", 1.0, 100),
    (r"nm|nanomet(?:er|re)s?", 1e-3, 5500),
    (r"a|aa|ang|angstroe?ms?", 1e-4, np.inf),
)
_MICRONS = (0.1, 100)  # from the ultraviolet to the far infrared
_SAME_WAVELENGTH = 0.01  # about as well as a spectrograph's channels are calibrated


def read_wavelengths(path: PathLike, n_channels: int) -> np.ndarray:
    """Microns, from the unit that the file states, or else from the size of its numbers."""
    found = read_list(path, WAVELENGTHS, n_channels)
    values = as_vector("wavelengths", found.values, n_channels, "channel")
    # In prose a unit comes last, as in "wavelengths in nm", and a lone letter is a band or a star.
    last = [words(label).rpartition(" ")[2] for label in (found.name, *found.comments)]
    labels = [words(found.unit), words(split_unit(found.name)[1]), *(w for w in last if len(w) > 1)]
    stated = [size for word in labels for names, size, _ in _UNITS if re.fullmatch(names, word)]
    guessed = [size for _, size, below in _UNITS if np.median(values) < below]
    microns = values * (stated + guessed)[0]
    if not _MICRONS[0] < microns.min() <= microns.max() < _MICRONS[1]:
        raise ValueError(
            f"wavelengths must lie between {_MICRONS[0]:g} and {_MICRONS[1]:g} microns, but those "
            f"in {path} come to {microns.min():g} to {microns.max():g}. Check its unit."
        )
    return microns


def _order(columns: list[Column], microns: np.ndarray) -> tuple[Column, np.ndarray] | None:
    """The column that holds the channels' wavelengths in any unit, and each channel's row."""
    named = [column for column in columns if WAVELENGTHS.is_named(column.name)]
    ranks = np.argsort(np.argsort(microns, kind="stable"))
    for column in named or columns[:-1]:
        if len(column.values) == len(microns) and not _FLUXES.is_named(column.name):
            rows = np.argsort(column.values, kind="stable")[ranks]
            ratios = column.values[rows] / microns
            if np.ptp(ratios) < _SAME_WAVELENGTH * ratios.min():
                return column, rows
    return None


def _as_fluxes(path: PathLike, column: Column, values: np.ndarray, star: Any) -> np.ndarray:
    """In the cube's units, from what the column's name or unit says that its `values` are."""
    label = words(f"{column.name} {column.unit}")
    is_contrast = bool(_CONTRAST.search(label))
    if _MAGNITUDE.search(label):
        if star is None or not is_contrast:
            raise ValueError(
                f"The column {column.name[:60]!r} of {path} holds magnitudes. Give fluxes in the "
                "cube's units, or delta_mag and a --psf with the star in each channel."
            )
        values = 10 ** (-0.4 * values)
    elif is_contrast and star is None:
        warn(
            f"The column {column.name[:60]!r} of {path} holds contrasts, and is taken for fluxes "
            "since the star's spectrum is unknown. Give a --psf with the star in each channel."
        )
    return values * np.nan_to_num(star) if is_contrast and star is not None else values


def read_spectrum(path: PathLike, sequence: ADISequence, scales: Any = None) -> np.ndarray:
    """A planet's flux in each channel: a list, a column named so, or one beside the wavelengths.

    Rows are matched to channels by the sequence's wavelengths, or else by `scales` for SDI.
    """
    if sequence.cube.ndim != 4:
        raise ValueError(f"spectrum needs a 4-D cube, got shape {sequence.cube.shape}.")
    count, microns = len(sequence.cube), sequence.wavelengths
    if microns is None and np.size(scales) == count and scales is not None and np.all(scales > 0):
        microns = 1 / scales
    file, name = split_name(path)
    is_table = name is None or file_kind(file) not in BINARY_KINDS
    columns = read_columns(file, _FLUXES) if is_table else []
    stated = [c for c in columns if len(columns) > 1 and WAVELENGTHS.is_named(c.name)]
    match = None if microns is None else _order(columns, microns)
    if stated and not match and sequence.wavelengths is not None:
        raise ValueError(
            f"The wavelengths in {path} are not those of the cube's channels. Resample the "
            "spectrum to them."
        )
    if stated and not match and np.any(np.diff(stated[0].values) < 0):
        raise ValueError(
            f"The wavelengths in {path} do not rise, and the order of the cube's channels is "
            "unknown. Give --wavelengths."
        )
    if match and name is None:
        others = [column for column in columns if column is not match[0]]
        named = [column for column in others if _FLUXES.is_named(column.name)]
        found = (
            named or [c for c in others if c.number > match[0].number] or others[::-1] or columns
        )[0]
    else:
        found = read_list(path, _FLUXES, count)
    if match and found.number == match[0].number:
        raise ValueError(f"{path} holds wavelengths, but no column of fluxes.")
    values = as_vector("spectrum", found.values, count, "channel")
    return _as_fluxes(path, found, values[match[1]] if match else values, sequence.star_spectrum)
