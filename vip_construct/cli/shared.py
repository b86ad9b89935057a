"""Flags and messages that commands share.

A flag that is not given is left out, so that the function's own default holds.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from typing import Any

METHODS = ("dense", "sector")


def add_command(
    commands: Any,
    name: str,
    run: Callable[..., Any],
    summary: str,
    *examples: str,
    overwrite: bool = True,
) -> argparse.ArgumentParser:
    """A new command's parser, with its examples and the flags that all have. `run` gets them."""
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog="examples:\n"
        + "\n".join(f"  vip-construct {name} {example}" for example in examples),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "--quiet", dest="verbose", action="store_false", help="show no progress bars"
    )
    if overwrite:
        parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    return parser


def add_out(parser: argparse.ArgumentParser) -> None:
    """The folder for the results."""
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")


def add_sequence(parser: argparse.ArgumentParser) -> None:
    """The files of one sequence, and how to read them."""
    parser.add_argument(
        "cube",
        metavar="CUBE",
        help="FITS, .npy, .npz, HDF5, MATLAB, or a folder of frames; FILE[NAME] picks an array",
    )
    parser.add_argument(
        "angles",
        metavar="ANGLES",
        help="derotation angles in degrees: text, CSV, or any format of the cube",
    )
    add_out(parser)
    add = parser.add_argument_group("reading").add_argument
    add("--psf", metavar="FILE", help="an unsaturated image of the star")
    add(
        "--fwhm",
        type=float,
        metavar="PX",
        help="default: from the PSF, else the header, else the speckles",
    )
    add("--psf-channel", type=int, metavar="N", help="which channel of the PSF, counted from 0")
    add(
        "--angle-offset",
        type=float,
        metavar="DEG",
        help="added to every angle to put north up; give 0 if the angles do that already",
    )
    add(
        "--center", type=float, nargs=2, metavar=("X", "Y"), help="the star's pixel, counted from 0"
    )
    add(
        "--find-center",
        dest="center",
        action="store_const",
        const="auto",
        help="find it from the halo",
    )
    add("--extension", metavar="EXT", help="the cube's extension or array, by name or number")
    add("--angle-column", metavar="COLUMN", help="by name, or by number from 1")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the angle file's decimal mark, if ambiguous",
    )


def add_method(parser: argparse.ArgumentParser, optional_contrast: bool = True) -> None:
    """The reduction's settings."""
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=METHODS, help="default: dense; sector is the paper's recipe, and slow")
    add(
        "--model",
        metavar="FILE",
        help="a weight file or URL#sha256=...; for sector also sector-tuned, sector-small or none",
    )
    add("--alpha", type=float, help="the ridge's penalty")
    add("--radius-int", type=float, metavar="PX", help="the inner edge of the area; default: 0")
    add("--radius-out", type=float, metavar="PX", help="its outer edge; default: the frame's")
    add("--mask-radius", type=float, metavar="PX", help="for sector")
    add("--sector-size", type=float, metavar="PX", help="for sector")
    add("--stride", type=int, metavar="PX", help="for sector; 1 is the paper")
    add("--resolution", type=float, metavar="PX", help="the maps' step")
    add(
        "--restore",
        action=argparse.BooleanOptionalAction,
        help="take detected sources out while the speckles are modelled",
    )
    add("--collapse", choices=("mean", "median", "trimmean"), help="default: mean")
    add(
        "--ifs-collapse-range",
        type=int,
        nargs=2,
        metavar=("FIRST", "END"),
        help="the channels whose mean is measured, from 0 and without END; default: all",
    )
    add("--imlib", choices=("opencv", "skimage", "vip-fft"), help="default: opencv")
    add("--interpolation", metavar="NAME", help="default: lanczos4")
    add(
        "--nproc",
        type=int,
        metavar="N",
        help="threads; default: one for each core, or 1 in a survey",
    )
    if optional_contrast:
        add("--no-contrast", dest="contrast", action="store_false", help="skip the contrast curve")


def report_failures(failures: dict[str, str]) -> int:
    """Print each failure, and return the exit status."""
    for name, reason in failures.items():
        print(f"failed: {name}: {reason}", file=sys.stderr)
    return int(bool(failures))
