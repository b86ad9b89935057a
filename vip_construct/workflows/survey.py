"""Reduce many sequences on Dask, with ConStruct and with PCA."""

from __future__ import annotations

import contextlib
import copy
import hashlib
import json
import os
import shutil
import warnings
from collections import Counter
from collections.abc import Iterator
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
from ..files.atomic import HIDDEN, PathLike, write_text
from ..files.sharing import shared_path, shared_text
from ..files.streams import split_name
from ..files.transmission import OWN_CURVE
from ..files.versioned import check_version
from ..methods.fingerprint import fingerprint, software
from ..plots.canvas import png
from ..plots.images import plot_thumbnail
from ..studies.sources.snr import source_snr, value_at
from .cluster import connected
from .output import Output
from .reduce import RESULTS, reduce_files
from .reduction import Reduction, significant
from .survey_index import SNR_COLUMNS, THUMBNAIL, index_files, write_index
from .survey_references import FRAMES, RECORD, Pool, reading, write_references
from .survey_table import PATHS, Entry, in_column_terms, read_survey

FORMAT_VERSION = 1
_SUMMARY = "summary.json"  # its presence means that a sequence is done
_SUMMARY_KEYS = {
    "identity", "name", "label", "folder", "frames", "rotation", "date", "coordinates",
    "has_astrometry", "columns", "sources", "limits", "mass_limits", "pool", "references",
    "inputs", "names",
}  # fmt: skip
_MOST_SUMMARY_BYTES = 2**23  # thousands of sources
_STARTED = ".started"
_KILLED = (
    "Its worker died each time, even with no other sequence running. It may need more memory: "
    "crop its frames, or give --radius-out."
)


@dataclass(frozen=True)
class _Task:
    """A sequence to reduce, and the digests that tell whether earlier results are its own."""

    entry: Entry
    folder: Path
    uses_pool: bool
    stamps: dict[str, Any]  # as the summary holds them


class _Stamps:
    """Digests of what a row's results depend on. They do not change when files are moved."""

    def __init__(self, options: dict[str, Any], pool: Pool | None, base: Path) -> None:
        self._settings = fingerprint({k: v for k, v in options.items() if k != "nproc"})
        self._software, self._pool, self._base = software(), pool, base
        self._files: dict[Path, str] = {}
        # As sums, so that each row's pool is the whole less its own star.
        self._rows = {e.label: self._as_reference(e) for e in pool.entries} if pool else {}
        self._stars: Counter[Any] = Counter()
        for label, star in pool.stars.items() if pool else ():
            self._stars[star] += self._rows[label]
        self._total = sum(self._rows.values())

    def _digest(self, path: Path) -> str:
        if path not in self._files:
            with path.open("rb") as stream:
                self._files[path] = hashlib.file_digest(stream, "sha256").hexdigest()
        return self._files[path]

    def _contents(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """By argument, the array that each path names and all that its files hold."""
        described = {}
        for name in set(PATHS) & set(arguments):
            path, array = split_name(arguments[name])
            files = sorted(path.iterdir()) if path.is_dir() else [path]
            files += [path.with_name(OWN_CURVE)] * (name == "cube")
            described[name] = [array, *(self._digest(file) for file in files if file.is_file())]
        return described

    def _as_reference(self, entry: Entry) -> int:
        """Changes with all that decides whether a row's frames are chosen, and what they hold."""
        facts, read = [entry.facts.get(name) for name in ("filter", "ra", "dec")], reading(entry)
        try:
            return int(fingerprint([entry.label, facts, read | self._contents(read)]), 16)
        except OSError:
            return 0  # its own row reports that

    def of(self, entry: Entry, uses_pool: bool) -> dict[str, Any]:
        """The row's settings, its files' names and contents, its pool, and the software."""
        paths = {name: entry.arguments[name] for name in PATHS if name in entry.arguments}
        settings = entry.arguments | dict.fromkeys(paths)
        others = 0
        if uses_pool and self._pool:
            others = self._total - self._stars[self._pool.stars[entry.label]]
        return {
            "software": self._software,
            "identity": fingerprint([settings, entry.sources, self._settings, uses_pool]),
            "names": fingerprint({name: shared_path(p, self._base) for name, p in paths.items()}),
            "inputs": fingerprint(self._contents(entry.arguments)),
            "pool": fingerprint([others, others and self._rows[entry.label]]),
        }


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


def reduce_entry(
    task: _Task, base: Path, options: dict[str, Any], pool: Pool | None
) -> dict[str, Any]:
    """Reduce one sequence. Its folder stays as it was unless all the new files can be written."""
    folder, own = task.folder, [_SUMMARY, THUMBNAIL]
    given = Path(task.entry.arguments.get("cube_ref", "")).resolve()
    own += [name for name in (FRAMES, RECORD) if (folder / name).resolve() != given]
    for path in filter(Path.is_dir, list(folder.glob(f"{HIDDEN}*"))):  # of a worker that died
        shutil.rmtree(path, ignore_errors=True)
    inputs = [split_name(path)[0] for name, path in task.entry.arguments.items() if name in PATHS]
    write_text(folder / _STARTED, f"{os.getpid()}\n")
    with Output(folder, (*RESULTS, *own), True, inputs) as output:
        summary = _reduce(task, output, base, options, pool)
        write_text(output / _SUMMARY, json.dumps(summary, indent=2) + "\n")
    (folder / _STARTED).unlink(missing_ok=True)
    return summary


def _reduce(
    task: _Task, output: Output, base: Path, options: dict[str, Any], pool: Pool | None
) -> dict[str, Any]:
    entry, folder, arguments = task.entry, output / "", dict(task.entry.arguments)
    references = None
    if (
        pool
        and task.uses_pool
        and (references := write_references(entry, pool.others(entry), folder))
    ):
        arguments["cube_ref"] = folder / FRAMES
    with warnings.catch_warnings():
        warnings.showwarning = lambda *_, **__: None  # they go into the report
        result = reduce_files(
            out=folder, name=entry.name, verbose=False, relative_to=base, reword=in_column_terms,
            **arguments, **options,
        )  # fmt: skip
    clear = significant(result.candidates)
    positions = checks.as_positions("x, y", entry.sources, result.maps.frame.shape) or [
        (row["x"].value, row["y"].value) for row in clear
    ]
    sources = [_source(result, x, y, "given" if entry.sources else "found") for x, y in positions]
    output.save_bytes(THUMBNAIL, png(plot_thumbnail(result.maps, positions)))
    sequence = result.sequence
    return {
        "version": FORMAT_VERSION, "package": __version__, **task.stamps, "references": references,
        "name": entry.name, "label": entry.label, "folder": entry.folder,
        "frames": len(sequence.angles), "rotation": rotation_span(sequence.angles),
        "date": sequence.date, "coordinates": list(sequence.coordinates or ()),
        "has_astrometry": bool(sequence.north_up and sequence.plate_scale),
        "columns": result.candidates.colnames, "sources": sources,
        "limits": _limits(result.contrast), "mass_limits": result.mass_limits,
    }  # fmt: skip


def _read_summary(path: Path, current: dict[str, str]) -> dict[str, Any] | None:
    """A summary that this version of the package wrote. Any other is void, with a warning."""
    try:
        with path.open("rb") as stream:
            summary = json.loads(stream.read(_MOST_SUMMARY_BYTES))
        version = float(summary["version"])
    except (ValueError, KeyError, TypeError, RecursionError):
        summary, version = {}, FORMAT_VERSION
    check_version(path, "summary", version, FORMAT_VERSION)
    is_ours = summary.get("package") == __version__ and summary.get("software") == current
    is_ours &= "inputs" in summary  # earlier releases looked only at the ends of a file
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
    summary = _read_summary(folder / _SUMMARY, task.stamps["software"])
    if summary is None:
        return None
    changed = {name for name, stamp in task.stamps.items() if summary[name] != stamp}
    if "identity" in changed or {"names", "inputs"} <= changed:
        raise FileExistsError(
            f"{folder} holds results for other inputs or settings. Give --overwrite to replace "
            "them."
        )
    if changed - {"names"}:
        what = "A file of its own" if "inputs" in changed else "The pool of references"
        checks.warn(f"{what} has changed, so {folder.name} is computed again.")
        return None
    needed = ("report.html", "frame.fits", THUMBNAIL)
    return summary if all((folder / name).exists() for name in needed) else None


def _outcomes(cluster: Any, tasks: list[_Task], *shared: Any) -> Iterator[tuple[str, Any]]:
    """Each task's label, with its summary or its error. One whose worker died is tried alone."""
    from distributed import KilledWorker, as_completed

    futures = {cluster.submit(reduce_entry, task, *shared, pure=False): task for task in tasks}
    suspects = []
    for future in as_completed(futures, loop=cluster.loop):
        task = futures[future]
        try:
            yield task.entry.label, future.result()
        except KilledWorker:  # Dask blames every task that was waiting on that worker
            if len(tasks) > 1:
                suspects.append(task)
            else:
                yield task.entry.label, RuntimeError(_KILLED)
        except Exception as error:  # whatever one sequence does, the others go on
            yield task.entry.label, error
    for task in suspects:
        yield from _outcomes(cluster, [task], *shared)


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
        Do finished sequences again. Those whose files have changed, and those of another version
        of the package, always are.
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
    pool = None if references is None else Pool.of(entries)
    stamps, done, failures, todo = _Stamps(options, pool, base), {}, {}, []
    for entry in entries:
        uses_pool = pool is not None and "cube_ref" not in entry.arguments
        try:
            if entry.problem:
                raise ValueError(entry.problem)
            task = _Task(
                entry, output.folder / entry.folder, uses_pool, stamps.of(entry, uses_pool)
            )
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
            # Sent once, and as a task, which Dask makes again for a worker that has died.
            shared = pool and cluster.submit(copy.copy, pool, pure=False)
            outcomes = _outcomes(cluster, todo, base, options, shared)
            for label, outcome in tqdm(outcomes, "Sequences", len(todo), disable=not verbose):
                if isinstance(outcome, Exception):
                    failures[label] = str(outcome) or type(outcome).__name__
                else:
                    done[label] = outcome
    for entry in entries:
        if entry.label in failures:
            paths = [*entry.arguments.values(), options.get("model"), output.folder / entry.folder]
            failures[entry.label] = in_column_terms(shared_text(failures[entry.label], base, paths))
    shown = dict(done)
    for task in (task for task in todo if task.entry.label in failures):
        with contextlib.suppress(ValueError, OSError), checks.already_warned():
            if summary := _earlier(task):  # its folder is as it was, and still holds
                shown[task.entry.label] = summary
    # A run that has made nothing new takes no earlier results out of the tables.
    is_idle = not any(task.entry.label in done for task in todo)
    stranded = [
        e
        for e in entries
        if e.label not in shown and (output.folder / e.folder / _SUMMARY).exists()
    ]
    if not (is_idle and stranded and (output.folder / "survey.csv").exists()):
        with output:
            ordered = [(entry, shown[entry.label]) for entry in entries if entry.label in shown]
            write_index(output, Path(table).stem, ordered, failures)
    return [done[entry.label] for entry in entries if entry.label in done], failures
