"""What one run of ``reduce`` found, and the record of how, for its FITS headers and its report."""

from __future__ import annotations

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import QTable

from .._version import __version__
from ..core.sequence import ADISequence
from ..files.cards import sequence_cards, wcs_cards
from ..files.orbitize import modified_julian_date
from ..inputs.job import Job
from ..maps.maps import Maps
from ..studies.sources.vetting import Vetting
from ..usage import method_settings

PSF_NAMES = {
    "given": "the unsaturated PSF",
    "star": "the star's own image",
    "airy": "an Airy pattern",
}
_FILES = (
    "cube", "angles", "psf", "cube_ref", "scale_list", "wavelengths", "spectrum", "transmission",
)  # fmt: skip
_OF_STAR = ("distance", "age", "star_mag", "isochrones")
ERRORS = ("center_error", "plate_scale_error", "north_error", "star_flux_error")
_KEYWORDS = {
    "radius_int": "RADIN",
    "radius_out": "RADOUT",
    "mask_radius": "MASKRAD",
    "sector_size": "SECTSIZE",
    "resolution": "RESOLUTN",
    "collapse_ifs": "COLLIFS",
    "interpolation": "INTERPOL",
    "weights_sha256": "WEIGHTS",
    "plate_scale": "PLATESCL",
    "star_flux": "STARFLUX",
    "scale_list": "SCALES",
    "wavelengths": "WAVELENS",
    "angle_offset": "ANGLEOFF",
    "name": "OBJECT",
    "transmission": "TRANSMIS",
    "isochrones": "ISOCHRON",
    "center_error": "CENTERR",
    "plate_scale_error": "SCALEERR",
    "north_error": "NORTHERR",
    "star_flux_error": "STARERR",
}


@dataclass(frozen=True, eq=False)
class Reduction:
    """What `reduce_files` computed and wrote.

    Attributes
    ----------
    sequence : ADISequence
    maps : Maps
    pca_frame : ndarray, shape (y, x), or None
        Of the tuned PCA.
    candidates : astropy.table.QTable
    contrast : astropy.table.QTable or None
        As from `measure_contrast`, with PCA's limits in columns that start with ``pca_``, and
        the fake planets that checked it in ``injected_flux``, ``recovered_flux`` and
        ``recovered_snr``.
    pca_snr : ndarray, shape (y, x), or None
        The statistic of `Maps.snr` for the tuned and filtered PCA.
    vetting : Vetting or None
        Of the first candidates, the significant ones leading.
    caveats : tuple of str
        What the numbers lack for want of an input, such as a PSF or true north.
    planet : str
        What a point source was taken to look like, in words.
    pca_filtered : ndarray, shape (y, x), or None
        PCA's frame after its filter, scaled so that a faint planet peaks as in `Maps.frame`.
    mass_limits : dict, optional
        The limits as absolute magnitudes against au, and the isochrone of the star's age.
    spectra : tuple of astropy.table.QTable
        For a 4-D cube, that of each significant candidate, as from `extract_spectrum`.
    fit_images : ndarray, shape (2, y, x), or None
        The whitened matched filter of the candidates' model and of what it leaves, as S/N.
    """

    sequence: ADISequence
    maps: Maps
    pca_frame: np.ndarray | None
    candidates: QTable
    contrast: QTable | None
    pca_snr: np.ndarray | None = None
    vetting: Vetting | None = None
    caveats: tuple[str, ...] = ()
    planet: str = ""
    pca_filtered: np.ndarray | None = None
    mass_limits: dict[str, list[float]] | None = None
    spectra: tuple[QTable, ...] = ()
    fit_images: np.ndarray | None = None


def significant(candidates: QTable) -> QTable:
    """The candidates that are not probable noise."""
    return candidates[candidates["significant"]]


def significant_sources(candidates: QTable) -> Sequence[tuple[float, float, Any]]:
    """Their x, y and flux, to subtract them with."""
    return [(row["x"].value, row["y"].value, row["flux"]) for row in significant(candidates)]


def leading(candidates: QTable) -> QTable:
    """The candidates with the significant ones first, each group by S/N."""
    return candidates[np.argsort(~np.asarray(candidates["significant"]), kind="stable")]


def command_line(command: str, arguments: Mapping[str, Any]) -> str:
    """The command line that does what the call did."""
    words = ["vip-construct", command, str(arguments["cube"]), str(arguments["angles"])]
    for name, value in arguments.items():
        if name in ("cube", "angles"):
            continue
        flag = name.replace("_", "-")
        if name == "center" and isinstance(value, str):
            words.append("--find-center")
        elif name == "companions" and value is not None:
            rows = [word for row in value for word in ("--companion", *map(str, row))]
            words += rows or ["--no-companion"]
        elif isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif isinstance(value, list | tuple | np.ndarray):
            words += [f"--{flag}", *map(str, value)]
        elif str(value).startswith("-"):
            words.append(f"--{flag}={value}")
        elif value is not None:
            words += [f"--{flag}", str(value)]
    return shlex.join(words)


def used_settings(job: Job, sequence: ADISequence, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting as it was used, defaults filled in. The method's unused ones are None."""
    facts = {
        "fwhm": sequence.fwhm,
        "sdi": True if job.joint and job.scales is not None else None,
        "resolution": job.settings.resolution,
        "extended": job.settings.extended,
        **{name: given.get(name) for name in (*_FILES, "center", "angle_offset", *ERRORS)},
        **{name: given.get(name) for name in _OF_STAR},
        "plate_scale": sequence.plate_scale,
        "star_flux": sequence.star_flux,
    }
    if sequence.star_flux is None:
        del facts["star_flux_error"]
    if sequence.plate_scale is None and facts["isochrones"] is None:
        del facts["distance"]
    return {
        "version": __version__,
        "name": sequence.name,
        **method_settings(job, given.get("model")),
        **{name: value for name, value in facts.items() if value is not None},
    }


def header_cards(settings: Mapping[str, Any], command: str) -> dict[str, Any]:
    """The settings under keywords of at most eight letters. None is a card with no value."""
    cards = {_KEYWORDS.get(name, name.upper()): value for name, value in settings.items()}
    return cards | {"COMMAND": command}


def image_cards(sequence: ADISequence, shape: tuple[int, ...], step: float = 1) -> dict[str, Any]:
    """The target, date, unit and coordinates of an image whose pixels are `step` of the cube's."""
    cards = sequence_cards(sequence) | wcs_cards(sequence, shape, step)
    if sequence.date:
        cards["MJD-OBS"] = modified_julian_date(sequence.date)
    return cards | {"FWHM": sequence.fwhm / step, "NORTHUP": sequence.north_up}
