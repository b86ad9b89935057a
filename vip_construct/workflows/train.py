"""Train a network from simulations, cubes or raw frames, and write its weight file."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..core import checks
from ..core.calling import check_keywords
from ..files.atomic import PathLike
from ..learning.library import Library
from ..learning.runtime import tensorflow
from ..learning.simulation.sequences import simulate_library
from ..methods.dense.training import train_dense
from ..methods.models import as_weights, check_savable, save_model
from ..methods.sector.training import LOSSES, train_sector
from .instruments import nirc2_files
from .output import Output

_TRAINERS: dict[str, Callable[..., Any]] = {"sector": train_sector, "dense": train_dense}


def _calibrated(raw: Path, cubes: Path, verbose: bool) -> list[Path]:
    """A cube for each subfolder of raw frames, made once and kept in `cubes`."""
    if not raw.is_dir():
        raise FileNotFoundError(f"{raw} is not a folder of raw sequences.")
    folders = sorted(
        path for path in raw.iterdir() if path.is_dir() and path.resolve() != cubes.resolve()
    ) or [raw]
    made = []
    for folder in tqdm(folders, desc="Calibrating", disable=not verbose):
        cube = cubes / folder.name / "cube.fits"
        try:
            if not cube.exists():
                nirc2_files(
                    folder, cube.parent, overwrite=True, allow_fixed_field=True, verbose=False
                )
            made.append(cube)
        except ValueError as error:
            checks.warn(f"{folder.name} is left out of the library: {error}")
    return made


def train_files(
    out: PathLike,
    method: str = "sector",
    *,
    library: PathLike | None = None,
    raw: PathLike | None = None,
    simulations: int | None = None,
    fwhm: float | None = None,
    overwrite: bool = False,
    verbose: bool = True,
    **recipe: Any,
) -> Any:
    """Train, and write a weight file. The same call resumes an interrupted run.

    Parameters
    ----------
    out : str or path
        The weight file: ``.npz``, or Keras's ``.weights.h5``. A checkpoint stays beside it until
        it has been written.
    method : {"sector", "dense"}
    library : str or path, optional
        A folder of centred cubes; see `Library`.
    raw : str or path, optional
        Instead, a folder of raw NIRC2 sequences, one to a subfolder, as `fetch_paper_set` leaves
        them. Their cubes are kept beside `out`.
    simulations : int, optional
        Instead, this many simulated sequences. With no source given, 92.
    fwhm : float, optional
        Pixels, for cubes whose header has none.
    overwrite, verbose : bool
    **recipe
        Of `train_sector` or `train_dense`: ``loss``, ``epochs``, ``initial``, ``seed``, ...

    Returns
    -------
    keras.Model
    """
    train = _TRAINERS[checks.check_choice("method", method, _TRAINERS)]
    if method == "dense" and "loss" in recipe:
        raise ValueError("loss is for method='sector'. The dense network has one loss.")
    check_keywords(train, recipe)
    loss = checks.check_choice("loss", recipe.get("loss", LOSSES[0]), LOSSES)
    if sum(source is not None for source in (library, raw, simulations)) > 1:
        raise ValueError("Give only one of library, raw and simulations.")
    if recipe.get("initial") is not None and (kind := as_weights(recipe["initial"]).kind) != method:
        raise ValueError(f"initial is a {kind} network, but method is {method!r}.")
    for name in {"epochs", "n_samples", "batch_size", "patience", "width", "depth"} & set(recipe):
        checks.check_count(name, recipe[name])
    tensorflow()  # if it is missing, say so before minutes of simulating or calibrating
    path = Path(out)
    Output(path.parent, [path.name], overwrite)  # refuses a path that cannot or must not be written
    check_savable(recipe.get("initial"), path)
    sequences: Any
    if raw is not None:
        cubes = _calibrated(Path(raw), path.with_name(f"{path.name}.cubes"), verbose)
        sequences = Library(cubes, fwhm)
    elif library is not None:
        sequences = Library(library, fwhm)
    else:
        count = checks.check_count("simulations", 92 if simulations is None else simulations)
        sequences = simulate_library(count, recipe.get("seed", 0))
        if loss != "detection":  # which streams them, under a bar of its own
            sequences = Library(tqdm(sequences, "Simulating", count, disable=not verbose))
    checkpoint = Path(recipe.pop("checkpoint", None) or path.with_name(f"{path.name}.checkpoint"))
    model = train(sequences, checkpoint=checkpoint, verbose=verbose, **recipe)
    save_model(model, path)
    checkpoint.unlink()
    return model
