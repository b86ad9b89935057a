"""An instrument's own files in; a registered cube, its angles and a log out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._version import __version__
from ..core.calling import check_keywords
from ..core.checks import noted_warnings
from ..files.arrays import write_fits
from ..files.atomic import PathLike, write_csv
from ..files.cards import sequence_cards
from ..files.transmission import OWN_CURVE
from ..instruments.ifs.preparation import PreparedIFS, prepare_ifs
from ..instruments.jwst.preparation import PreparedJWST, prepare_jwst
from ..instruments.nirc2.preparation import PreparedNIRC2, prepare_nirc2
from .output import Output

_Prepared = TypeVar("_Prepared", PreparedIFS, PreparedJWST, PreparedNIRC2)
_Cards = dict[str, Any]
_Files = dict[str, tuple[np.ndarray, _Cards]]
_RESULTS = ("cube.fits", "angles.fits", "log.csv")


def _write_log(path: Path, entries: Sequence[Any], warnings: Sequence[str]) -> None:
    """Write a row for each entry, a dataclass with `kind` and `note`, then one for each warning."""
    rows = [asdict(entry) for entry in entries]
    rows += [dict.fromkeys(rows[0]) | {"kind": "warning", "note": note} for note in warnings]
    cells = ([("; ".join(v) if isinstance(v, list) else v) for v in row.values()] for row in rows)
    write_csv(path, list(rows[0]), cells)


def _run(
    prepare: Callable[..., _Prepared],
    own_files: Callable[[_Prepared, _Cards], _Files],
    folder: PathLike,
    output: Output,
    options: dict[str, Any],
) -> _Prepared:
    """Prepare and write. `own_files` takes the cards that all images get, and may add to them."""
    with noted_warnings() as notes:
        prepared = prepare(folder, **options)
    sequence = prepared.sequence
    cards = sequence_cards(sequence) | {
        "FILTER": prepared.band,
        "VERSION": __version__,
        "RAW": Path(folder),
        "OPTIONS": {name: value for name, value in options.items() if name != "verbose"},
    }
    files = own_files(prepared, cards)
    curve = {} if sequence.transmission is None else {"TRANSMIS": OWN_CURVE}
    files["angles.fits"] = sequence.angles, cards | {"BUNIT": "deg"}
    files["cube.fits"] = sequence.cube, cards | curve
    with output:
        _write_log(output / "log.csv", prepared.log, notes)
        if sequence.transmission is not None:
            write_csv(
                output / OWN_CURVE, ("separation_px", "transmission"), sequence.transmission.T
            )
        for name, (array, header) in files.items():
            write_fits(output / name, array, header)
    return prepared


def _jwst_reference(prepared: PreparedJWST, cards: _Cards) -> _Files:
    cards |= {"TELESCOP": "JWST", "INSTRUME": prepared.instrument}
    cards |= {"CORONMSK": prepared.mask, "CENTRING": prepared.centering}
    if prepared.sequence.reference is None:
        return {}
    stars = dict.fromkeys(e.target for e in prepared.log if e.used_as == "reference")
    shared = {k: v for k, v in cards.items() if k not in ("TARG_RA", "TARG_DEC", "DATE-OBS")}
    return {"reference.fits": (prepared.sequence.reference, shared | {"OBJECT": ", ".join(stars)})}


def _nirc2_psf(prepared: PreparedNIRC2, cards: _Cards) -> _Files:
    psf, flux = prepared.sequence.psf, prepared.sequence.star_flux
    if psf is None or flux is None:
        return {}
    return {"psf.fits": (psf * flux, cards | {"EXPRATIO": prepared.exposure_ratio})}


def _ifs_psf_and_wavelengths(prepared: PreparedIFS, cards: _Cards) -> _Files:
    cards |= {"INSTRUME": prepared.instrument, "NORTHOFF": prepared.north_offset}
    sequence = prepared.sequence
    files = {"wavelengths.fits": (np.asarray(sequence.wavelengths), cards | {"BUNIT": "um"})}
    if sequence.psf is not None:
        fluxes = 1.0 if sequence.star_spectrum is None else sequence.star_spectrum[:, None, None]
        files["psf.fits"] = sequence.psf * fluxes, cards | {"PSFFROM": prepared.psf_origin}
    return files


def ifs_files(
    folder: PathLike, out: PathLike, *, overwrite: bool = False, **options: Any
) -> PreparedIFS:
    """Run `prepare_ifs` and write what it returns.

    Parameters
    ----------
    folder : str or path
    out : str or path
        Receives ``cube.fits`` (channels, frames, y, x), ``angles.fits``, ``wavelengths.fits`` in
        microns, ``log.csv`` and, when there is an image of the star, ``psf.fits`` (channels, k, k),
        as bright in each channel as the star in a science frame.
    overwrite : bool
    **options
        Of `prepare_ifs`.

    Returns
    -------
    PreparedIFS
    """
    check_keywords(prepare_ifs, options)
    output = Output(out, (*_RESULTS, "psf.fits", "wavelengths.fits"), overwrite)
    return _run(prepare_ifs, _ifs_psf_and_wavelengths, folder, output, options)


def jwst_files(
    folder: PathLike, out: PathLike, *, overwrite: bool = False, **options: Any
) -> PreparedJWST:
    """Run `prepare_jwst` and write what it returns.

    Parameters
    ----------
    folder : str or path
    out : str or path
        Receives ``cube.fits``, ``angles.fits``, ``log.csv`` and, when there are reference stars,
        ``reference.fits``. For NIRCam's round masks it also receives ``transmission.csv``, with
        separations in pixels and fractions, which `reduce_files` finds beside the cube.
    overwrite : bool
    **options
        Of `prepare_jwst`.

    Returns
    -------
    PreparedJWST
    """
    check_keywords(prepare_jwst, options)
    output = Output(out, (*_RESULTS, "reference.fits", OWN_CURVE), overwrite)
    return _run(prepare_jwst, _jwst_reference, folder, output, options)


def nirc2_files(
    folder: PathLike, out: PathLike, *, overwrite: bool = False, **options: Any
) -> PreparedNIRC2:
    """Run `prepare_nirc2` and write what it returns.

    Parameters
    ----------
    folder : str or path
    out : str or path
        Receives ``cube.fits``, ``angles.fits``, ``log.csv`` and, when there are unsaturated
        frames, ``psf.fits``, scaled to the science frames' exposure.
    overwrite : bool
    **options
        Of `prepare_nirc2`.

    Returns
    -------
    PreparedNIRC2
    """
    check_keywords(prepare_nirc2, options)
    output = Output(out, (*_RESULTS, "psf.fits"), overwrite)
    return _run(prepare_nirc2, _nirc2_psf, folder, output, options)
