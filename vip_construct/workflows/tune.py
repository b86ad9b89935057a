"""Run the tuning grids on a sequence on disk."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from typing import Any

from ..core.calling import taken_by
from ..files.atomic import PathLike, write_table, write_text
from ..plots import plot_tuning
from ..studies.tuners.grid import best_settings
from ..studies.tuners.search import tune_construct, tune_pca
from .loading import load_sequence
from .output import Output

FORMAT_VERSION = 1
_TUNERS: dict[str, Callable[..., Any]] = {"construct": tune_construct, "pca": tune_pca}


def tune_files(
    cube: PathLike,
    angles: PathLike,
    out: PathLike,
    *,
    pca: bool = True,
    overwrite: bool = False,
    **options: Any,
) -> dict[str, dict[str, Any]]:
    """Tune ConStruct and PCA. The same call resumes an interrupted run.

    Parameters
    ----------
    cube, angles : str or path
    out : str or path
        Receives ``construct.csv``, ``pca.csv``, their figures for each source, and ``best.json``.
    pca, overwrite : bool
    **options
        Of `load_sequence`, `tune_construct` and `tune_pca`.

    Returns
    -------
    dict
        `best_settings` for "construct" and "pca".
    """
    known = (taken_by(function, options) for function in (load_sequence, tune_construct, tune_pca))
    if unknown := set(options).difference(*known):
        raise TypeError(f"tune_files() has no argument {sorted(unknown)[0]!r}.")
    if options.get("cube_ref") is not None:
        raise ValueError(
            "tune_files() tunes ADI alone, and cannot use cube_ref. With reference frames, "
            "reduce_files tunes PCA by itself, and the default method needs no tuning."
        )
    sources = range(len(options.get("sources") or options.get("injections") or ()))
    tuned_files = re.compile(rf"({'|'.join(_TUNERS)})(\.csv|_\d{{1,3}}\.png)")
    output = Output(out, ["best.json", tuned_files], overwrite, [cube, angles])
    sequence = load_sequence(cube, angles, **taken_by(load_sequence, options))
    options |= {"fwhm": sequence.fwhm, "psf": sequence.psf}
    tuned = ("construct", "pca") if pca else ("construct",)
    checkpoints = {name: output.folder / f".{name}.checkpoint" for name in tuned}
    tables = {}
    for name, checkpoint in checkpoints.items():
        settings = taken_by(_TUNERS[name], options) | {"checkpoint": checkpoint}
        tables[name] = _TUNERS[name](sequence.cube, sequence.angles, **settings)
    with output:
        for name, table in tables.items():
            write_table(output / f"{name}.csv", table)
            for source in sources:
                output.save_figure(f"{name}_{source}.png", plot_tuning(table, source))
        best = {name: best_settings(table) for name, table in tables.items()}
        write_text(
            output / "best.json", json.dumps({"version": FORMAT_VERSION, **best}, indent=2) + "\n"
        )
    for checkpoint in checkpoints.values():
        checkpoint.unlink()
    return best
