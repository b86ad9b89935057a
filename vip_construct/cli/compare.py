"""``vip-construct compare``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import vip_construct

from .reduce import add_data, add_host
from .shared import add_command, add_method, add_sequence


def add_parser(commands: Any) -> None:
    """Declare the command and its flags."""
    parser = add_command(
        commands, "compare", _run,
        "compare algorithms by their contrast curves; run it again to resume",
        "cube.fits angles.fits --psf psf.fits --out study",
        "cube.fits angles.fits --psf psf.fits --algorithms sector none pca_annular --out study",
        "cube.fits angles.fits --algorithms sector pca:ncomp=10 llsg --model mine.npz --out study",
    )  # fmt: skip
    add_sequence(parser)
    add = parser.add_argument_group("study").add_argument
    add(
        "--algorithms",
        nargs="+",
        metavar="NAME",
        help="dense, sector, none (sector with no network), a shipped network, a weight file, "
        "pca_annular (tuned at each separation) or another of VIP's algorithms; NAME:KEY=VALUE,... "
        "gives one its own options; gains are over the first; default: dense pca_annular",
    )
    add("--radii", type=float, nargs="+", metavar="PX", help="default: every FWHM from 2 FWHM")
    add("--n-azimuths", type=int, metavar="N", help="fake planets in each ring; default: 6")
    add("--quick", action="store_true", help="one flux for each planet, in a third of the time")
    known = parser.add_mutually_exclusive_group().add_argument
    known(
        "--companion",
        dest="companions",
        action="append",
        type=float,
        nargs="+",
        metavar=("X Y", "FLUX"),
        help="a known source to mask, or with its flux to subtract; repeatable; default: the "
        "significant candidates are subtracted",
    )
    known("--no-companion", dest="companions", action="store_const", const=(), help="leave them in")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster; default: this process")
    add("--workers", type=int, metavar="N", help="start a local cluster of so many processes")
    add_method(parser, optional_contrast=False)
    add_data(parser)
    add_host(parser)


def _run(out: str, **options: Any) -> None:
    from ..workflows.comparison_page import verdict

    if not {"scheduler", "workers"} & options.keys():
        options.setdefault("nproc", None)  # all the cores
    table = vip_construct.compare_files(out=out, **options)
    for name in list(table.meta["algorithms"])[1:]:
        print(verdict(table, name))
    print(f"See {Path(out) / 'comparison.html'}")
