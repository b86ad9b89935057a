"""``vip-construct train``."""

from __future__ import annotations

from typing import Any

import vip_construct

from ..core.words import counted
from .shared import METHODS, add_command

_GAINS = """
A planet's S/N in the held-out frames, over that with no network:
  before training  {initial_gain:.2f} +/- {initial_gain_error:.2f}
  after training   {gain:.2f} +/- {gain_error:.2f}
Training changed it by a factor of {change:.3f} +/- {change_error:.3f}."""


def add_parser(commands: Any) -> None:
    """Declare the command and its flags."""
    parser = add_command(
        commands, "train", _run,
        "train a network and write its weight file; run it again to resume",
        "--method dense --library cubes/ --fwhm 4.8 --initial dense --out mine.npz",
        "--loss detection --raw archive/ --initial sector-tuned --out keck.npz",
    )  # fmt: skip
    add, source = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("--out", required=True, metavar="FILE", help="the file to write (.npz or .weights.h5)")
    add("--method", choices=METHODS, help="default: sector, with the paper's recipe")
    add(
        "--loss",
        choices=("huber", "detection"),
        help="for sector: the paper's error of inpainting (the default), or a planet's S/N",
    )
    source("--simulations", type=int, metavar="N", help="simulated sequences; the default, with 92")
    source("--library", metavar="DIR", help="a folder of centred cubes")
    source("--raw", metavar="DIR", help="raw NIRC2 sequences, as koa --set leaves them")
    add("--fwhm", type=float, metavar="PX", help="for cubes whose header has no FWHM")
    add("--initial", metavar="MODEL", help="a weight file, or a name such as sector-tuned")
    for flag, meaning in (
        ("--epochs", "the most passes through the samples"),
        ("--n-samples", "patches, rings or zones drawn from the library"),
        ("--batch-size", "samples in each step"),
        ("--patience", "epochs without a lower validation loss before stopping"),
        ("--width", "units in a hidden layer, or filters in the U-Net's first level"),
        ("--depth", "for sector: the U-Net's levels, or a perceptron's hidden layers"),
        ("--seed", "fixes the samples and the initial weights"),
    ):
        add(flag, type=int, metavar="N", help=meaning)
    add("--dimmed-share", type=float, metavar="SHARE", help="for huber; 0 is the paper")
    add("--learning-rate", type=float, metavar="RATE", help="Adam's")
    add("--decay", type=float, metavar="FACTOR", help="for sector: of that rate, each epoch")
    add(
        "--bfloat16",
        action="store_true",
        help="for a U-Net: mixed precision, faster on recent processors",
    )


def _run(out: str, **options: Any) -> None:
    record = vip_construct.train_files(out, **options).provenance
    losses, lines = record["losses"]["val_loss"], []
    if losses:
        lines.append(f"{counted(len(losses), 'epoch')}, lowest validation loss {min(losses):.4g}.")
    if "validation" in record:
        lines.append(_GAINS.format(**record["validation"]))
    print(*lines, f"Use it with --model {out}")
