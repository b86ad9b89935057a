"""A cube and its angles in; maps, candidates, contrast and a report out."""

from __future__ import annotations

import inspect
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import QTable

from .._version import __version__
from ..adi import checked_job, construct_adi, construct_maps
from ..analysis.algorithm import Algorithm, pca_baseline
from ..analysis.candidates import find_candidates
from ..analysis.contrast import default_radii, measure_contrast
from ..analysis.inputs import for_vip
from ..data import checks
from ..data.angle_files import read_angles
from ..data.atomic import PathLike, write_text
from ..data.files import read_cube, write_fits
from ..data.geometry import rotation_span, unwrapped
from ..data.sequence import ADISequence
from ..data.text_tables import write_table
from ..network.models import as_weights
from ..plots import plot_contrast, plot_maps
from ..reduction.job import Job
from ..reduction.maps import Maps
from ..report import render
from .loading import load_sequence
from .output import Output, noted_warnings

_MAPS = ("frame", "snr", "detection", "flux", "flux_error")
RESULTS = (
    *(f"{name}.fits" for name in _MAPS),
    "pca.fits",
    "candidates.csv",
    "contrast.csv",
    "report.html",
)
CLEAR_SNR = 5.0
_MOST_SHOWN = 6
_KEYWORDS = {
    "radius_int": "RADIN",
    "radius_out": "RADOUT",
    "mask_radius": "MASKRAD",
    "sector_size": "SECTSIZE",
    "resolution": "RESOLUTN",
    "collapse_ifs": "COLLIFS",
    "interpolation": "INTERPOL",
    "weights_sha256": "WEIGHTS",
    "plate_scale": "PLATESCL",
    "star_flux": "STARFLUX",
    "scale_list": "SCALES",
    "name": "OBJECT",
}


@dataclass(frozen=True, eq=False)
class Reduction:
    """What `reduce_files` computed and wrote.

    Attributes
    ----------
    sequence : ADISequence
    maps : Maps
    pca_frame : ndarray or None
    candidates : astropy.table.QTable
    contrast : astropy.table.QTable or None
    """

    sequence: ADISequence
    maps: Maps
    pca_frame: np.ndarray | None
    candidates: QTable
    contrast: QTable | None


def pca_frame(sequence: ADISequence) -> tuple[np.ndarray, str]:
    """The sequence reduced by `pca_baseline`, and its settings in words."""
    function, options = pca_baseline(sequence.angles, sequence.fwhm)
    algorithm, frames = Algorithm.of(function, options, sequence.fwhm), []
    for channel in np.reshape(sequence.cube, (-1, *sequence.cube.shape[-3:])):
        frames.append(
            algorithm(
                *for_vip(np.asarray(channel, np.float32), unwrapped(sequence.angles), sequence.fwhm)
            )
        )
    return np.mean(frames, axis=0), ", ".join(f"{name}={value}" for name, value in options.items())


def _try_pca(sequence: ADISequence) -> tuple[np.ndarray | None, str]:
    if rotation_span(sequence.angles) == 0:
        return None, ""
    try:
        return pca_frame(sequence)
    except (RuntimeError, ValueError, np.linalg.LinAlgError) as error:
        checks.warn(f"PCA could not reduce this sequence, and is left out of the report: {error}")
        return None, ""


def _contrast(
    sequence: ADISequence, job: Job, candidates: QTable, options: dict[str, Any], verbose: bool
) -> QTable | None:
    first, last = (
        max(2 * sequence.fwhm, job.radius_int + sequence.fwhm),
        min(job.radius_out, job.half) - sequence.fwhm,
    )
    if sequence.psf is None or sequence.cube.ndim != 3:
        return None
    if last < first:
        checks.warn("The reduced area is too narrow for a contrast curve.")
        return None
    clear = candidates[candidates["snr"] > 1.5 * CLEAR_SNR]
    return measure_contrast(
        sequence.cube,
        sequence.angles,
        sequence.fwhm,
        algo=construct_maps if job.method == "dense" else construct_adi,
        algo_options=options | {"resolution": 1},
        psf=sequence.psf,
        star_flux=sequence.star_flux,
        plate_scale=sequence.plate_scale,
        radii=default_radii(first, last, sequence.fwhm),
        n_azimuths=4 if job.method == "dense" else 2,
        companions=[(row["x"].value, row["y"].value, row["flux"]) for row in clear],
        verbose=verbose,
    )


def _command(positional: list[PathLike], arguments: Mapping[str, Any]) -> str:
    """The command line that does what the call did."""
    words = ["vip-construct", "reduce", *map(str, positional)]
    for name, value in arguments.items():
        flag = name.replace("_", "-")
        if name == "center" and isinstance(value, str):
            words.append("--find-center")
        elif isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif isinstance(value, list | tuple):
            words += [f"--{flag}", *map(str, value)]
        elif value is not None:
            words += (
                [f"--{flag}={value}"] if str(value).startswith("-") else [f"--{flag}", str(value)]
            )
    return shlex.join(words)


def _settings(job: Job, sequence: ADISequence, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting as it was used, defaults filled in."""
    settings = {
        "version": __version__,
        "name": sequence.name,
        "method": job.method,
        "model": given.get("model") or job.method,
    }
    settings |= {"weights_sha256": as_weights(job.model).checksum, "fwhm": sequence.fwhm}
    names = (
        "alpha",
        "restore",
        "radius_int",
        "radius_out",
        "resolution",
        "collapse",
        "collapse_ifs",
    )
    settings |= {name: getattr(job, name) for name in names} | {
        "imlib": job.derotate.imlib,
        "interpolation": job.derotate.interpolation,
    }
    if job.method == "sector":
        settings |= vars(job.channels[0].layout)
    settings |= {
        name: given.get(name)
        for name in ("cube", "angles", "psf", "cube_ref", "scale_list", "center")
    }
    settings |= {"plate_scale": sequence.plate_scale, "star_flux": sequence.star_flux}
    return {name: value for name, value in settings.items() if value is not None}


def _write(
    output: Output, result: Reduction, settings: dict[str, Any], command: str, page: str
) -> None:
    cards = {_KEYWORDS.get(name, name.upper()): value for name, value in settings.items()} | {
        "COMMAND": command
    }
    for name in _MAPS:
        write_fits(output / f"{name}.fits", getattr(result.maps, name), cards | {"MAP": name})
    if result.pca_frame is not None:
        write_fits(
            output / "pca.fits", result.pca_frame, {"MAP": "pca_annular", "COMMAND": command}
        )
    write_table(output / "candidates.csv", result.candidates)
    if result.contrast is not None:
        write_table(output / "contrast.csv", result.contrast)
    write_text(output / "report.html", page)
    output.remove_stale()


def _rows(table: QTable) -> list[dict[str, float]]:
    return [
        {name: float(getattr(row[name], "value", row[name])) for name in table.colnames}
        for row in table
    ]


def reduce_files(
    cube: PathLike,
    angles: PathLike,
    out: PathLike,
    *,
    cube_ref: PathLike | None = None,
    scale_list: PathLike | None = None,
    threshold: float = 4.0,
    pca: bool = True,
    contrast: bool = True,
    overwrite: bool = False,
    verbose: bool = True,
    **options: Any,
) -> Reduction:
    """Reduce a sequence on disk. Nothing is written until everything has been computed.

    Parameters
    ----------
    cube, angles : str or path
    out : str or path
        Receives ``frame.fits``, ``snr.fits``, ``detection.fits``, ``flux.fits``,
        ``flux_error.fits``, ``pca.fits``, ``candidates.csv``, ``report.html`` and, given a PSF,
        ``contrast.csv``.
    cube_ref, scale_list : str or path, optional
        Files that hold those arguments of `construct_adi`.
    threshold : float
        The least S/N of a candidate.
    pca, contrast : bool
        Whether to run those. Both take longer than the reduction.
    overwrite : bool
        Replace earlier results.
    verbose : bool
    **options
        Of `load_sequence` (``psf``, ``fwhm``, ``center``, ...) and of `construct_maps`.

    Returns
    -------
    Reduction
    """
    given = options | {"cube_ref": cube_ref, "scale_list": scale_list}
    skipped = {name: False for name, wanted in (("pca", pca), ("contrast", contrast)) if not wanted}
    command = _command([cube, angles], given | skipped | {"threshold": threshold, "out": out})
    output = Output(
        out, RESULTS, overwrite, [cube, angles, options.get("psf"), cube_ref, scale_list]
    )
    threshold = checks.check_number("threshold", threshold, 1)
    with noted_warnings() as notes:
        reading = {
            name: options.pop(name)
            for name in list(options)
            if name in inspect.signature(load_sequence).parameters
        }
        sequence = load_sequence(cube, angles, **reading)
        if cube_ref is not None:
            options["cube_ref"] = read_cube(cube_ref)
        if scale_list is not None:
            options["scale_list"] = read_angles(scale_list, n_frames=len(sequence.cube))
        arguments = {"fwhm": sequence.fwhm, "psf": sequence.psf, **options}
        job = checked_job(sequence.cube, sequence.angles, **arguments)
        maps = construct_maps(sequence.cube, sequence.angles, verbose=verbose, **arguments)
        candidates = find_candidates(maps, threshold, plate_scale=sequence.plate_scale)
        baseline, pca_settings = _try_pca(sequence) if pca else (None, "")
        curve = _contrast(sequence, job, candidates, options, verbose) if contrast else None

    result, rows = Reduction(sequence, maps, baseline, candidates, curve), _rows(candidates[:20])
    settings = _settings(job, sequence, given | {"cube": cube, "angles": angles})
    panels = {"ConStruct": maps} | ({} if baseline is None else {"PCA": baseline})
    page = render(
        "reduction",
        title=sequence.name,
        summary=(
            f"{len(sequence.angles)} frames over {rotation_span(sequence.angles):.1f}°, FWHM "
            f"{sequence.fwhm:.2f} px, {job.method} method."
        ),
        warnings=notes,
        maps=plot_maps(
            panels,
            sequence.fwhm,
            [(r["x"], r["y"]) for r in rows[:_MOST_SHOWN]],
            sequence.plate_scale,
        ),
        pca=pca_settings,
        candidates=rows,
        n_candidates=len(candidates),
        threshold=f"{threshold:g}",
        contrast=None if curve is None else plot_contrast(curve),
        command=command,
        settings=settings,
    )
    _write(output, result, settings, command, page)
    return result
