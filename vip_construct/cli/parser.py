"""The list of commands."""

from __future__ import annotations

import argparse

from .._version import __version__
from . import compare, demo, instruments, koa, reduce, survey, train, tune


def build_parser() -> argparse.ArgumentParser:
    """The parser for all commands."""
    parser = argparse.ArgumentParser(
        prog="vip-construct",
        description="Subtract a star's speckles with ConStruct, to see fainter planets.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    demo.add_parser(commands)
    reduce.add_parser(commands)
    compare.add_parser(commands)
    instruments.add_nirc2(commands)
    koa.add_parser(commands)
    instruments.add_jwst(commands)
    instruments.add_ifs(commands)
    train.add_parser(commands)
    tune.add_parser(commands)
    survey.add_parser(commands)
    return parser
