"""``vip-construct nirc2``, ``jwst`` and ``ifs``: an instrument's own files become a cube."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import vip_construct

from ..core.words import counted
from .shared import add_command, add_out

_CENTERING = {
    "center": "as given",
    "STARCEN": "from the cards STARCENX and STARCENY",
    "symmetry": "measured from its pattern",
    "CRPIX": "from CRPIX, not measured",
}


def _add_folder(parser: argparse.ArgumentParser, contents: str) -> None:
    parser.add_argument("folder", metavar="FOLDER", help=contents)
    add_out(parser)
    parser.add_argument("--target", help="when the folder holds several")
    parser.add_argument("--filter", dest="band", help="when the folder holds several")


def _summarize(prepared: Any, out: str, note: str, setup: str = "", extra: str = "") -> None:
    sequence, unused = prepared.sequence, sum(not entry.used_as for entry in prepared.log)
    title = ", ".join(filter(None, [sequence.name, prepared.band, setup]))
    print(
        f"{title}: {counted(len(sequence.angles), 'frame')} of "
        f"{sequence.cube.shape[-1]} px over {sequence.angles.max() - sequence.angles.min():.1f} "
        f"deg{extra}, FWHM {sequence.fwhm:.1f} px; {counted(unused, 'file')} not used."
    )
    print(f"{note}\nSee {Path(out) / 'log.csv'}")


def add_nirc2(commands: Any) -> None:
    """Declare ``nirc2`` and its flags."""
    parser = add_command(
        commands, "nirc2", _nirc2, "calibrate and register raw Keck/NIRC2 frames",
        "raw/ --out cube/", "night/ --target 'HR 8799' --filter Ks --size 501 --out cube/",
    )  # fmt: skip
    _add_folder(parser, "science frames, darks, flats and skies")
    add = parser.add_argument
    add("--size", type=int, metavar="PX", help="default: the largest square that all frames fill")
    add(
        "--north-offset",
        type=float,
        metavar="DEG",
        help="default: -0.262, or -0.252 before 2015-04-13",
    )
    add("--drop-flagged", action="store_true", help="leave out saturated and low-Strehl frames")
    add("--allow-fixed-field", action="store_true", help="accept position angle mode")
    add("--distortion", nargs=2, metavar=("XMAP", "YMAP"), help="the published FITS maps")
    add("--no-linearize", dest="linearize", action="store_false", help="if that is done already")


def add_jwst(commands: Any) -> None:
    """Declare ``jwst`` and its flags."""
    parser = add_command(
        commands, "jwst", _jwst,
        "sort, clean and register calints files of NIRCam or MIRI coronagraphy",
        "mastDownload/ --out cube/", "programme/ --target 'AU Mic' --filter F444W --out cube/",
    )  # fmt: skip
    _add_folder(parser, "the target, its reference stars and their backgrounds")
    add = parser.add_argument
    add("--mask", help="when the folder holds several")
    add(
        "--reference",
        dest="references",
        action="append",
        metavar="NAME",
        help="a reference star; repeatable; default: all with IS_PSF",
    )
    add(
        "--center",
        type=float,
        nargs=2,
        metavar=("X", "Y"),
        help="the star's pixel in the earliest science file, counted from 0; default: measured",
    )
    add("--size", type=int, metavar="PX", help="default: the whole field, padded with NaN")
    add("--keep-integrations", action="store_true", help="a frame for each, not their mean")


def add_ifs(commands: Any) -> None:
    """Declare ``ifs`` and its flags."""
    parser = add_command(
        commands, "ifs", _ifs, "centre and orient spectral cubes of SPHERE, GPI or CHARIS",
        "products/ --out cube/", "night/ --target 'HR 8799' --filter H --size 151 --out cube/",
    )  # fmt: skip
    _add_folder(parser, "what the instrument's pipeline, or the SPHERE Data Center, wrote")
    parser.add_argument("--size", type=int, metavar="PX", help="default: that of the files")
    parser.add_argument(
        "--north-offset",
        type=float,
        metavar="DEG",
        help="the calibration of north; default: -1.75 for SPHERE, 0.17 to 0.45 by date for GPI, "
        "and 113.5 for CHARIS, for which sources give 113 to 115.2",
    )


def _nirc2(out: str, **options: Any) -> None:
    prepared = vip_construct.nirc2_files(out=out, **options)
    note = "No unsaturated PSF frames."
    if prepared.sequence.psf is not None:
        note = f"PSF found, exposure ratio {prepared.exposure_ratio:.4g}."
    _summarize(prepared, out, note)


def _jwst(out: str, **options: Any) -> None:
    prepared = vip_construct.jwst_files(out=out, **options)
    count = 0 if prepared.sequence.reference is None else len(prepared.sequence.reference)
    note = f"The star's position is {_CENTERING[prepared.centering]}."
    if prepared.sequence.transmission is not None:
        note += " The mask's transmission is in transmission.csv, which reduce uses."
    _summarize(prepared, out, note, prepared.mask, f", {counted(count, 'reference frame')}")


def _ifs(out: str, **options: Any) -> None:
    prepared = vip_construct.ifs_files(out=out, **options)
    note = f"The PSF is from {prepared.psf_origin}." if prepared.psf_origin else "No PSF."
    note += f" The offset to north is {prepared.north_offset:g} deg (--north-offset)."
    note += " Sources give 113 to 115.2 deg." * (prepared.instrument == "CHARIS")
    channels = counted(len(prepared.sequence.cube), "channel")
    _summarize(prepared, out, note, prepared.instrument, f" in {channels}")
