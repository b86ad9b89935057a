"""Reduce many sequences on Dask, with ConStruct and with PCA."""

from __future__ import annotations

import json
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .._version import __version__
from ..adi import construct_maps
from ..core import checks
from ..core.calling import check_keywords
from ..core.geometry import rotation_span
from ..files.atomic import PathLike, atomic_path, write_text
from ..files.sharing import shared_text
from ..files.streams import split_name
from ..files.versioned import check_version
from ..methods.fingerprint import fingerprint, software
from ..plots.canvas import png
from ..plots.images import plot_thumbnail
from ..studies.sources.snr import source_snr, value_at
from .cluster import connected
from .output import Output
from .reduce import reduce_files
from .reduction import Reduction, significant
from .survey_index import SNR_COLUMNS, THUMBNAIL, index_files, write_index
from .survey_references import FRAMES, RECORD, other_stars, reading, write_references
from .survey_table import PATHS, Entry, in_column_terms, read_survey

FORMAT_VERSION = 1
_SUMMARY = "summary.json"  # written last: its presence means that a sequence is done
_SUMMARY_KEYS = {
    "identity", "name", "label", "folder", "frames", "rotation", "date", "coordinates",
    "has_astrometry", "columns", "sources", "limits", "mass_limits", "pool", "references",
}  # fmt: skip
_MOST_SUMMARY_BYTES = 2**23  # thousands of sources
_STARTED = ".started"


@dataclass(frozen=True)
class _Task:
    """A sequence to reduce."""

    entry: Entry
    folder: Path
    identity: str
    pool: list[Entry] | None  # the rows from which its references are chosen
    pool_identity: str


def _contents(arguments: dict[str, Any]) -> dict[str, Any]:
    """`arguments` with each path replaced by what tells its files from others."""
    described = dict(arguments)
    for name in set(PATHS) & set(described):
        path, array = split_name(described[name])
        described[name] = [array] + [
            _ends(file)
            for file in (sorted(path.iterdir()) if path.is_dir() else [path])
            if file.is_file()
        ]
    return described


def _identity(entry: Entry, options: dict[str, Any]) -> str:
    """Changes with the settings, the inputs' contents and the software, but not with a move."""
    settings = {name: value for name, value in options.items() if name != "nproc"}
    return fingerprint([_contents(entry.arguments), entry.sources, settings, software()])


def _as_reference(entry: Entry) -> str:
    """Changes with all that decides whether a row's frames are chosen, and what they hold."""
    facts = [entry.facts.get(name) for name in ("filter", "ra", "dec")]
    channels = {name: path for name, path in entry.arguments.items() if name == "wavelengths"}
    try:
        return fingerprint([entry.label, facts, _contents(reading(entry) | channels)])
    except OSError:
        return ""  # its own row reports that


def _ends(path: Path) -> tuple[int, bytes]:
    """A file's size, and enough of both its ends to tell it from another."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        start = stream.read(2**16)
        stream.seek(max(size - 2**16, 0))
        return size, start + stream.read()


def _source(result: Reduction, x: float, y: float, position: str) -> dict[str, Any]:
    maps, pca = result.maps, result.pca_frame
    snr = value_at(maps.snr, maps.frame.shape, x, y, maps.resolution)
    paper = source_snr(maps.frame, x, y, maps.fwhm)[1]
    pca_snr = pca_paper = np.nan
    if pca is not None and result.pca_snr is not None:
        pca_snr = value_at(result.pca_snr, pca.shape, x, y)
        pca_paper = source_snr(pca, x, y, maps.fwhm)[1]
    source = dict(zip(SNR_COLUMNS, (snr, pca_snr, paper, pca_paper), strict=True))
    table = result.candidates
    distance = np.hypot(table["x"].value - x, table["y"].value - y)
    if distance.min(initial=np.inf) < maps.fwhm:
        for name in table.colnames:
            source[name] = np.asarray(table[name])[distance.argmin()].tolist()
    return source | {"x": x, "y": y, "position": position}


def _limits(curve: Any) -> dict[str, Any] | None:
    """The contrast curve in the most physical units that it has, where it is finite."""
    if curve is None or not np.isfinite(curve["flux"]).any():
        return None
    curve = curve[np.isfinite(curve["flux"])]
    unit = "arcsec" if "separation_arcsec" in curve.colnames else "px"
    quantity = "contrast" if "contrast" in curve.colnames else "flux"
    return {
        "unit": unit,
        "quantity": quantity,
        "separations": curve[f"separation_{unit}"].value.tolist(),
        "values": curve[quantity].value.tolist(),
    }


def reduce_entry(task: _Task, base: Path, options: dict[str, Any]) -> dict[str, Any]:
    """Reduce one sequence and mark it done. A worker that dies here leaves it to be done again."""
    entry, folder, arguments = task.entry, task.folder, dict(task.entry.arguments)
    write_text(folder / _STARTED, f"{os.getpid()}\n")
    for name in (_SUMMARY, FRAMES, RECORD):
        if (folder / name).resolve() != Path(arguments.get("cube_ref", "")).resolve():
            (folder / name).unlink(missing_ok=True)
    references = None if task.pool is None else write_references(entry, task.pool, folder)
    if references:
        arguments["cube_ref"] = folder / FRAMES
    with warnings.catch_warnings():
        warnings.showwarning = lambda *_, **__: None  # they go into the report
        result = reduce_files(
            out=folder, name=entry.name, overwrite=True, verbose=False, relative_to=base,
            reword=in_column_terms, **arguments, **options,
        )  # fmt: skip
    clear = significant(result.candidates)
    positions = checks.as_positions("x, y", entry.sources, result.maps.frame.shape) or [
        (row["x"].value, row["y"].value) for row in clear
    ]
    sources = [_source(result, x, y, "given" if entry.sources else "found") for x, y in positions]
    with atomic_path(folder / THUMBNAIL) as partial:
        partial.write_bytes(png(plot_thumbnail(result.maps, positions)))
    sequence = result.sequence
    summary = {
        "version": FORMAT_VERSION, "package": __version__, "software": software(),
        "identity": task.identity, "pool": task.pool_identity, "references": references,
        "name": entry.name, "label": entry.label, "folder": entry.folder,
        "frames": len(sequence.angles), "rotation": rotation_span(sequence.angles),
        "date": sequence.date, "coordinates": list(sequence.coordinates or ()),
        "has_astrometry": bool(sequence.north_up and sequence.plate_scale),
        "columns": result.candidates.colnames, "sources": sources,
        "limits": _limits(result.contrast), "mass_limits": result.mass_limits,
    }  # fmt: skip
    write_text(folder / _SUMMARY, json.dumps(summary, indent=2) + "\n")
    (folder / _STARTED).unlink(missing_ok=True)
    return summary


def _read_summary(path: Path) -> dict[str, Any] | None:
    """A summary that this version of the package wrote. Any other is void, with a warning."""
    try:
        with path.open("rb") as stream:
            summary = json.loads(stream.read(_MOST_SUMMARY_BYTES))
        version = float(summary["version"])
    except (ValueError, KeyError, TypeError, RecursionError):
        summary, version = {}, FORMAT_VERSION
    check_version(path, "summary", version, FORMAT_VERSION)
    is_ours = summary.get("package") == __version__ and summary.get("software") == software()
    if is_ours and set(summary) >= _SUMMARY_KEYS:
        return summary  # type: ignore[no-any-return]
    reason = (
        "was reduced by another version of vip-construct or of its networks"
        if summary and not is_ours
        else f"has a damaged {_SUMMARY}"
    )
    checks.warn(f"{path.parent.name} {reason}, and is computed again.")
    return None


def _earlier(task: _Task) -> dict[str, Any] | None:
    """The summary of a finished earlier run; None if the sequence is still to do."""
    folder = task.folder
    if not (folder / _SUMMARY).exists():
        if (folder / "report.html").exists() and not (folder / _STARTED).exists():
            raise FileExistsError(
                f"{folder} holds results that are not this survey's. Give --overwrite to replace "
                "them."
            )
        return None
    summary = _read_summary(folder / _SUMMARY)
    if summary is None:
        return None
    if summary["identity"] != task.identity:
        raise FileExistsError(
            f"{folder} holds results for other inputs or settings. Give --overwrite to replace "
            "them."
        )
    if summary["pool"] != task.pool_identity:
        checks.warn(f"The pool of references has changed, so {folder.name} is computed again.")
        return None
    needed = ("report.html", "frame.fits", THUMBNAIL)
    return summary if all((folder / name).exists() for name in needed) else None


def run_survey(
    table: PathLike,
    out: PathLike,
    *,
    references: str | None = None,
    scheduler: str | None = None,
    client: Any = None,
    workers: int | None = None,
    contrast: bool = True,
    overwrite: bool = False,
    verbose: bool = True,
    **options: Any,
) -> tuple[list[dict[str, Any]], dict[str, str]]:
    """Reduce a table of sequences. A failure stops no other; a second run does what is missing.

    Parameters
    ----------
    table : str or path
        CSV with ``cube`` and ``angles`` (relative to the table) and, optionally, ``name``,
        ``filter``, ``center_x``, ``center_y``, a known source's ``x`` and ``y``, and the arguments
        of `reduce_files` that describe a sequence, such as ``psf``, ``fwhm`` and ``isochrones``.
        Repeat a row for more sources. Rows with one name and several dates are epochs, which are
        compared by ``ra`` and ``dec`` (deg), ``pm_ra`` and ``pm_dec`` (mas/yr) and ``parallax``.
    out : str or path
        Receives a folder for each sequence, ``index.html``, ``survey.csv``, ``snr.png`` and
        ``limits.pdf``; with epochs, ``companions.csv``; and with masses, ``completeness.csv``.
        None of them holds an absolute path.
    references : "others", optional
        Give each row without a ``cube_ref`` the other stars' frames, as `select_references` does.
    scheduler : str, optional
        A Dask scheduler's address. Its workers must see the same files.
    client : distributed.Client, optional
        Or a client. With neither a local cluster is started, which in a script needs
        ``if __name__ == "__main__":``.
    workers : int, optional
        Of the local cluster. By default one per core, up to 4.
    contrast : bool
        Measure a contrast curve for each sequence.
    overwrite : bool
        Do finished sequences again. Those of another version of the package always are.
    verbose : bool
    **options
        Of `construct_maps`.

    Returns
    -------
    done : list of dict
        Each finished sequence's summary, with its ``sources``.
    failures : dict
        From a name, with its date if the star has several, to the reason.
    """
    check_keywords(construct_maps, options)
    if references is not None:
        checks.check_choice("references", references, ["others"])
    entries, options = read_survey(table), options | {"contrast": contrast}
    if isinstance(options.get("model"), str | Path) and Path(options["model"]).is_file():
        options["model"] = str(Path(options["model"]).resolve())  # workers have their own folder
    workers = checks.check_count(
        "workers", min(os.cpu_count() or 1, 4) if workers is None else workers
    )
    output = Output(Path(out).resolve(), index_files(entries), True, [table])
    base = Path(table).resolve().parent
    pools = {} if references is None else other_stars(entries)
    as_reference = {entry.label: _as_reference(entry) for entry in entries if entry.label in pools}
    done, failures, todo = {}, {}, []
    for entry in entries:
        pool = None if "cube_ref" in entry.arguments else pools.get(entry.label)
        try:
            if entry.problem:
                raise ValueError(entry.problem)
            identity = _identity(entry, options | {"references": pool is not None})
            members = [as_reference[each.label] for each in (entry, *pool)] if pool else None
            task = _Task(entry, output.folder / entry.folder, identity, pool, fingerprint(members))
            if not overwrite and (summary := _earlier(task)):
                done[entry.label] = summary
            else:
                todo.append(task)
        except (ValueError, OSError) as error:
            failures[entry.label] = str(error)
    if todo:
        # Workers that are threads restore each other's settings, and could leave warnings hidden.
        with (
            warnings.catch_warnings(),
            connected(client, scheduler, min(workers, len(todo))) as cluster,
        ):
            from distributed import as_completed

            futures = {
                cluster.submit(reduce_entry, task, base, options, pure=False): task.entry.label
                for task in todo
            }
            finished = as_completed(futures, loop=cluster.loop)
            for future in tqdm(finished, "Sequences", len(futures), disable=not verbose):
                try:
                    done[futures[future]] = future.result()
                except Exception as error:  # whatever one sequence does, the others go on
                    failures[futures[future]] = str(error) or type(error).__name__
    for entry in entries:
        if entry.label in failures:
            paths = [*entry.arguments.values(), options.get("model"), output.folder / entry.folder]
            failures[entry.label] = in_column_terms(shared_text(failures[entry.label], base, paths))
    ordered = [(entry, done[entry.label]) for entry in entries if entry.label in done]
    with output:
        write_index(output, Path(table).stem, ordered, failures)
    return [summary for _, summary in ordered], failures
