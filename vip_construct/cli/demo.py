"""``vip-construct demo``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import vip_construct

from .shared import add_command


def add_parser(commands: Any) -> None:
    """Declare the command and its flags."""
    parser = add_command(
        commands, "demo", _run, "find a simulated planet with ConStruct and with PCA", "--out demo"
    )
    parser.add_argument("--out", default="demo", metavar="DIR", help="default: demo")


def _run(out: str, **options: Any) -> None:
    snrs = vip_construct.run_demo(out, **options)
    print(f"ConStruct    S/N {snrs['ConStruct']:.1f}\npca_annular  S/N {snrs['pca_annular']:.1f}")
    print(f"See {Path(out) / 'comparison.png'}")
