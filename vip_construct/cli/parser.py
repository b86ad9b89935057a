"""Flags and help. One that is not given is left out, so that the function's own default holds."""

from __future__ import annotations

import argparse
from typing import Any

from .._version import __version__

_METHODS = ("dense", "sector")


def _command(
    commands: Any, name: str, summary: str, *examples: str, overwrite: bool = True
) -> argparse.ArgumentParser:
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
    parser.add_argument(
        "--quiet", dest="verbose", action="store_false", help="show no progress bars"
    )
    if overwrite:
        parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    return parser


def _add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")


def _add_sequence(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cube", metavar="CUBE", help="FITS, .npy, or a folder of frames")
    parser.add_argument(
        "angles", metavar="ANGLES", help="derotation angles in degrees: FITS, .npy, text or CSV"
    )
    _add_out(parser)
    add = parser.add_argument_group("reading").add_argument
    add("--psf", metavar="FILE", help="an unsaturated image of the star")
    add("--fwhm", type=float, metavar="PX", help="default: measured from the PSF")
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
    add("--extension", metavar="EXT", help="the cube's FITS extension, by name or number")
    add("--angle-column", metavar="COLUMN", help="by name, or by number from 1")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the angle file's decimal mark, if ambiguous",
    )


def _add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=_METHODS, help="default: dense; sector is the paper's recipe, and slow")
    add("--model", metavar="FILE", help="a weight file, or URL#sha256=...")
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
        help="take clear sources out while modelling; off for disks",
    )
    add("--collapse", choices=("mean", "median", "trimmean"), help="default: mean")
    add("--imlib", choices=("opencv", "skimage", "vip-fft"), help="default: opencv")
    add("--interpolation", metavar="NAME", help="default: lanczos4")
    add("--nproc", type=int, metavar="N", help="threads")
    add("--no-contrast", dest="contrast", action="store_false", help="skip the contrast curve")


def _add_reduce(commands: Any) -> None:
    parser = _command(
        commands, "reduce", "reduce a cube to maps, candidates, a contrast curve and a report",
        "cube.fits angles.fits --psf psf.fits --out result",
        "frames/ angles.csv --fwhm 4.8 --center 51 51 --out result",
    )  # fmt: skip
    _add_sequence(parser)
    _add_method(parser)
    add = parser.add_argument
    add("--cube-ref", metavar="FILE", help="reference frames, centred and cropped like the cube")
    add(
        "--scale-list",
        metavar="FILE",
        help="for a 4-D cube: the longest wavelength over each channel's",
    )
    add(
        "--star-flux",
        type=float,
        metavar="F",
        help="in an aperture one FWHM across; default: the PSF's",
    )
    add(
        "--exposure-ratio",
        type=float,
        metavar="R",
        help="a science frame's exposure over the PSF's",
    )
    add("--plate-scale", type=float, metavar="ARCSEC", help="per pixel")
    add("--threshold", type=float, metavar="SNR", help="the least S/N of a candidate; default: 4")
    add("--name", help="the report's title")
    add("--no-pca", dest="pca", action="store_false", help="skip the comparison with PCA")


def _add_nirc2(commands: Any) -> None:
    parser = _command(
        commands, "nirc2", "calibrate and register raw Keck/NIRC2 frames",
        "raw/ --out cube/", "night/ --target 'HR 8799' --filter Ks --size 501 --out cube/",
    )  # fmt: skip
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="science frames, darks, flats and skies")
    _add_out(parser)
    add("--target", help="when the folder holds several")
    add("--filter", dest="band", help="when the folder holds several")
    add("--size", type=int, metavar="PX", help="default: the largest square that all frames fill")
    add(
        "--north-offset",
        type=float,
        metavar="DEG",
        help="default: -0.262, or -0.252 before 2015-04-13",
    )
    add("--drop-flagged", action="store_true", help="leave out saturated and low-Strehl frames")
    add("--allow-fixed-field", action="store_true", help="accept position angle mode")


def _add_koa(commands: Any) -> None:
    add = _command(
        commands,
        "koa",
        "search the Keck Observatory Archive, or download from it (untried on the live service)",
        "--date 2017-12-09",
        "--target 'kap and' --date 2017-12-09 --out raw/",
        "--set training --out archive/",
        overwrite=False,
    ).add_argument
    add("--target", help="as the observer typed it")
    add("--date", metavar="YYYY-MM-DD", help="UT")
    add("--filter", dest="band", help="download only this filter")
    add("--set", dest="paper_set", choices=("training", "test"), help="the paper's sequences")
    add("--out", metavar="DIR", help="download here, with darks and flats; without it, only list")
    add("--server", metavar="URL", help="default: the archive's own")
    add("--timeout", type=float, metavar="SECONDS", help="default: 60")
    add("--retries", type=int, metavar="N", help="default: 4")


def _add_train(commands: Any) -> None:
    parser = _command(
        commands, "train", "train a network and write its weight file; run it again to resume",
        "--method dense --library cubes/ --fwhm 4.8 --initial dense --out mine.npz",
        "--method sector --raw archive/ --out keck.npz",
    )  # fmt: skip
    add, source = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("--out", required=True, metavar="FILE", help="the weight file to write (.npz)")
    add("--method", choices=_METHODS, help="default: sector, with the paper's recipe")
    source("--simulations", type=int, metavar="N", help="simulated sequences; the default, with 92")
    source("--library", metavar="DIR", help="a folder of centred cubes")
    source("--raw", metavar="DIR", help="raw NIRC2 sequences, as koa --set leaves them")
    add("--fwhm", type=float, metavar="PX", help="for cubes whose header has no FWHM")
    add("--initial", metavar="MODEL", help="start from a weight file, or from 'sector' or 'dense'")
    for flag, meaning in (
        ("--epochs", "the most passes through the samples"),
        ("--n-samples", "patches or zones drawn from the library"),
        ("--batch-size", "samples in each step"),
        ("--patience", "epochs without a lower validation loss before stopping"),
        ("--width", "units in a hidden layer, or filters in the U-Net's first level"),
        ("--depth", "for sector: the U-Net's levels"),
        ("--seed", "fixes the samples and the initial weights"),
    ):
        add(flag, type=int, metavar="N", help=meaning)
    add("--dimmed-share", type=float, metavar="SHARE", help="for sector; 0 is the paper")
    add("--learning-rate", type=float, metavar="RATE", help="Adam's")
    add(
        "--bfloat16",
        action="store_true",
        help="for sector: mixed precision, faster on recent processors",
    )


def _add_tune(commands: Any) -> None:
    parser = _command(
        commands,
        "tune",
        "score a grid of settings for ConStruct and for PCA; run it again to resume",
        "cube.fits angles.fits --psf psf.fits --inject 20 45 150 --out tuning",
        "cube.fits angles.fits --fwhm 4.8 --source 60.9 60.8 --method dense --out tuning",
    )
    _add_sequence(parser)
    add = parser.add_argument
    target = parser.add_mutually_exclusive_group(required=True).add_argument
    target(
        "--source",
        dest="sources",
        action="append",
        type=float,
        nargs=2,
        metavar=("X", "Y"),
        help="a real source; repeatable",
    )
    target(
        "--inject",
        dest="injections",
        action="append",
        type=float,
        nargs=3,
        metavar=("R", "THETA", "FLUX"),
        help="a fake planet: px, degrees from +x; repeatable",
    )
    add("--method", choices=_METHODS, help="default: sector, on the paper's 240 points")
    add("--model", metavar="FILE", help="a weight file, or URL#sha256=...")
    add("--stride", type=int, metavar="PX", help="for sector; 1 is the paper")
    for flag, meaning in (
        ("--alphas", "the ridge's penalties to try"),
        ("--mask-radii", "for sector, in px"),
        ("--sector-sizes", "for sector, in px"),
        ("--asizes", "PCA's annulus widths, in px"),
        ("--ncomps", "PCA's numbers of components"),
    ):
        add(flag, type=float, nargs="+", metavar="V", help=meaning)
    add("--delta-rot", type=float, metavar="FWHM", help="PCA's protection angle; default: 0.3")
    add("--no-pca", dest="pca", action="store_false", help="tune ConStruct alone")


def _add_survey(commands: Any) -> None:
    parser = _command(
        commands,
        "survey",
        "reduce a table of sequences on Dask; run it again to do what is missing",
        "targets.csv --out survey",
        "targets.csv --scheduler tcp://head-node:8786 --out survey",
    )
    add = parser.add_argument
    add("table", metavar="TABLE", help="CSV with cube, angles and optionally name, psf, fwhm, x, y")
    _add_out(parser)
    add("--scheduler", metavar="ADDRESS", help="default: a local cluster")
    add("--workers", type=int, metavar="N", help="of the local cluster")
    _add_method(parser)


def build_parser() -> argparse.ArgumentParser:
    """The parser for all commands."""
    parser = argparse.ArgumentParser(
        prog="vip-construct",
        description="Subtract a star's speckles with ConStruct, to see fainter planets.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    demo = _command(
        commands, "demo", "find a simulated planet with ConStruct and with PCA", "--out demo"
    )
    demo.add_argument("--out", default="demo", metavar="DIR", help="default: demo")
    for add in (_add_reduce, _add_nirc2, _add_koa, _add_train, _add_tune, _add_survey):
        add(commands)
    return parser
