"""A cube and its angles in; several algorithms' contrast curves, their gains and a page out."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

from astropy.table import QTable

from ..adi import checked_job, construct_adi
from ..core import checks
from ..core.calling import taken_by
from ..core.sequence import ADISequence
from ..files.atomic import PathLike, write_table, write_text
from ..files.streams import split_name
from ..inputs.job import Job
from ..pipeline import reduce_to_maps
from ..plots import plot_contrast
from ..plots.canvas import laid_out, pdf
from ..studies.curves.comparison import compare_algorithms
from ..studies.injections.names import named_algorithms
from ..studies.injections.setup import InjectionSetup
from ..studies.sources.candidates import find_candidates
from .cluster import connected
from .comparison_page import comparison_page
from .limits import Sources
from .loading import combined_channels, load_for_reduction, load_sequence, with_matching_star
from .output import Output
from .physical import Host, star_numbers
from .reduction import PSF_NAMES, command_line, significant_sources
from .report import limit_caveats
from .spectra import source_spectra, with_spectra

FORMAT_VERSION = 1
RESULTS = tuple(f"comparison.{suffix}" for suffix in ("csv", "json", "pdf", "png", "html"))
_CHECKPOINT = ".comparison-{}.checkpoint"


def _planet_and_sources(sequence: ADISequence, job: Job, search: bool) -> tuple[Any, str, Sources]:
    """The PSF that ``reduce`` would take, its name, and if asked the significant candidates."""
    psf = sequence.psf
    if psf is None:
        psf = InjectionSetup.of(job, sequence.cube, None).psf
    sources: Sources = []
    if search:
        maps = reduce_to_maps(job, False)
        sources = significant_sources(find_candidates(maps))
        if len(job.channels) > 1:
            sources = with_spectra(source_spectra(sequence, maps, sources, 0))
    return psf, PSF_NAMES[job.channels[len(job.channels) // 2].psf.origin], sources


def _as_json(meta: Mapping[str, Any]) -> str:
    """With null for a gain that is not a number, which JSON cannot hold."""
    finite = json.loads(json.dumps(meta), parse_constant=lambda _: None)
    return json.dumps({"version": FORMAT_VERSION, **finite}, indent=2) + "\n"


def compare_files(
    cube: PathLike,
    angles: PathLike,
    out: PathLike,
    *,
    algorithms: Sequence[str] | None = None,
    method: str | None = None,
    radii: Sequence[float] | None = None,
    n_azimuths: int = 6,
    quick: bool = False,
    companions: Sequence[Sequence[float]] | None = None,
    cube_ref: PathLike | None = None,
    scale_list: PathLike | None = None,
    wavelengths: PathLike | None = None,
    spectrum: PathLike | None = None,
    transmission: PathLike | None = None,
    distance: Any = None,
    age: Any = None,
    star_mag: Any = None,
    isochrones: PathLike | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    verbose: bool = True,
    **options: Any,
) -> QTable:
    """Compare algorithms on a sequence on disk. The same call resumes an interrupted run.

    Parameters
    ----------
    cube, angles : str or path
    out : str or path
        Receives ``comparison.csv``, its metadata as ``comparison.json``, the figure as
        ``comparison.pdf`` and ``comparison.png``, and the page ``comparison.html``.
    algorithms : sequence of str, optional
        Two or more of: ``"dense"``, ``"sector"``, ``"none"`` (the sector method with no network),
        a shipped network, a weight file, ``"pca_annular"`` (tuned and filtered at each
        separation), or any other of VIP's algorithms. ``"pca:ncomp=5,collapse=mean"`` gives one
        its own options. Gains are over the first. By default, `method` and ``"pca_annular"``.
    method : {"dense", "sector"}, optional
        Instead of `algorithms`. By default that of ``model``, or else "dense".
    radii, n_azimuths, quick
        As in `measure_contrast`. The default radii lie between ``radius_int`` and ``radius_out``.
    companions : sequence of (x, y) or (x, y, flux), optional
        As in `measure_contrast`. By default the dense method's significant candidates are
        subtracted.
    cube_ref, scale_list, wavelengths, spectrum, transmission, distance, age, star_mag, isochrones
        As in `reduce_files`.
    scheduler : str, optional
        A Dask scheduler's address. Its workers must see any weight file.
    workers : int, optional
        Start a local cluster of this many processes instead.
    client : distributed.Client, optional
        Or use this one. With none of the three, the work is done in this process.
    overwrite, verbose : bool
    **options
        Of `load_sequence`, and of `construct_adi` for each algorithm that has a use for them.
        ``model`` is for "dense" or "sector", whichever its weights belong to.

    Returns
    -------
    astropy.table.QTable
        As from `compare_contrast`, with the names in `algorithms` as its labels.
    """
    files: dict[str, Any] = {"cube": cube, "angles": angles, "cube_ref": cube_ref}
    files |= {"scale_list": scale_list}
    files |= {"wavelengths": wavelengths, "spectrum": spectrum, "transmission": transmission}
    reading = {name: options.pop(name) for name in taken_by(load_sequence, options)}
    chosen = named_algorithms(algorithms, method, options)
    star = star_numbers(distance, age, star_mag)
    workers = None if workers is None else checks.check_count("workers", workers)
    plan = {"radii": radii, "n_azimuths": n_azimuths, "quick": quick}
    given = files | reading | options | star | plan | {"isochrones": isochrones}
    given |= {"quick": quick or None, "algorithms": list(chosen), "out": out}
    command = command_line("compare", given | {"companions": companions})
    paths = [*files.values(), reading.get("psf"), isochrones]
    inputs = [split_name(path)[0] for path in paths if isinstance(path, str | os.PathLike)]
    output = Output(out, RESULTS, overwrite, inputs)
    with checks.noted_warnings() as notes, contextlib.ExitStack() as stack:
        sequence, data = load_for_reduction(**files, **reading)
        host = Host.checked(sequence, isochrones, **star)
        area = {name: options[name] for name in ("radius_int", "radius_out") if name in options}
        for function, own in filter(None, chosen.values()):
            if function is construct_adi:  # refused now, and not after the search
                checked_job(sequence.cube, sequence.angles, **data | dict(own or {}))
        cluster = stack.enter_context(connected(client, scheduler, workers))
        merged = {name: options[name] for name in options.keys() & {"ifs_collapse_range"}}
        job = checked_job(sequence.cube, sequence.angles, **data, **area, **merged)
        sequence = with_matching_star(sequence, job)
        psf, planet, sources = _planet_and_sources(sequence, job, companions is None)
        table = compare_algorithms(
            sequence.cube, sequence.angles, data.pop("fwhm"), chosen, **data | {"psf": psf}, **plan,
            **area, sources=sources, companions=() if companions is None else companions,
            star_flux=sequence.star_flux, plate_scale=sequence.plate_scale, client=cluster,
            verbose=verbose,
            # Other settings get another file, so that a slip of the hand loses no work.
            checkpoint=lambda study: output.folder / _CHECKPOINT.format(study[:12]),
        )  # fmt: skip
    host.add_columns(table)
    caveats = limit_caveats(sequence, planet, data["transmission"])
    caveats += host.caveats([table], combined_channels(job), sequence.wavelengths)
    figure = laid_out(plot_contrast(table))
    removed = [source[:2] for source in sources] if companions is None else companions
    facts = {"planet": planet, "companions": len(removed), "searched": companions is None}
    facts |= {name: data[name] is not None for name in ("transmission", "spectrum", "scale_list")}
    page = comparison_page(table, figure, sequence, facts, notes, caveats, command)
    with output:
        write_table(output / "comparison.csv", table)
        write_text(output / "comparison.json", _as_json(table.meta))
        output.save_bytes("comparison.pdf", pdf(figure))
        output.save_figure("comparison.png", figure)
        write_text(output / "comparison.html", page)
    for checkpoint in output.folder.glob(_CHECKPOINT.format("*")):
        checkpoint.unlink()
    return table
