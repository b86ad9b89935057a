"""A cube and its angles in; maps, candidates, contrast and a report out."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .._version import __version__
from ..adi import checked_job
from ..core import checks
from ..core.calling import taken_by
from ..core.geometry import rotation_span
from ..core.sequence import ADISequence
from ..files.arrays import write_fits
from ..files.atomic import PathLike, write_table, write_text
from ..files.orbitize import write_orbitize
from ..files.sharing import shared_path, shared_text
from ..files.streams import split_name
from ..files.transmission import OWN_CURVE
from ..inputs.job import Job
from ..pipeline import reduce_to_maps
from ..studies.sources.calibration import Calibration
from ..studies.sources.candidates import candidates_and_fit
from ..studies.sources.vetting import vet
from ..usage import OF_RESIDUALS
from .limits import Baseline, limit_setup, measure_sequence
from .loading import combined_channels, load_for_reduction, load_sequence, with_matching_star
from .output import Output
from .physical import Host, in_physical_units, star_numbers
from .reduction import (
    ERRORS,
    PSF_NAMES,
    Reduction,
    command_line,
    header_cards,
    image_cards,
    leading,
    significant,
    significant_sources,
    used_settings,
)
from .report import FIGURES, caveats, pca_description, reduction_page
from .spectra import SPECTRA_FILES, source_spectra, with_spectra, write_spectra

_MAPS = ("frame", "snr", "detection", "flux", "flux_error")
_IMAGES = ("image", "image_error")  # with `extended`
RESULTS: tuple[Any, ...] = (
    *SPECTRA_FILES,
    *(f"{name}.fits" for name in (*_MAPS, *_IMAGES, "pca")),
    *(f"{name}.csv" for name in ("candidates", "contrast", "orbitize")),
    *(f"{name}.pdf" for name in FIGURES),
    "report.html",
)
_MOST_VETTED, _LEAST_VETTED = 6, 3  # probable noise is vetted only to make up the least
_SMALL_CUBE = 2**28  # bytes: its residuals are kept for the vetting, which saves a reduction
# What each part costs, in reductions, for the progress bar.
_REDUCTIONS = {"maps": 2, "pca": 2, "contrast": 4, "vetting": 3, "report": 2}


@contextlib.contextmanager
def _optional(message: str) -> Iterator[None]:
    """A part of the report whose failure is only warned of."""
    try:
        yield
    except (ValueError, MemoryError) as error:
        checks.warn(f"{message} {error}")


@contextlib.contextmanager
def _bar(reductions: int, verbose: bool) -> Iterator[Callable[..., object]]:
    """One bar for the whole job. Yields a function that names a stage, or counts reductions."""
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=reductions, bar_format=layout, disable=not verbose, smoothing=0) as bar:

        def advance(done: int = 1, then: str | None = None) -> None:
            bar.n = min(bar.n + done, bar.total)
            bar.set_description(then or bar.desc.removesuffix(": "))

        yield advance
        advance(reductions, "Done")


def _compute(
    sequence: ADISequence,
    job: Job,
    options: Mapping[str, Any],
    calibration: Calibration,
    threshold: float,
    wanted: Mapping[str, bool],
    advance: Callable[..., object],
) -> Reduction:
    advance(0, "Reducing")
    point_sources = replace(job, settings=replace(job.settings, extended=False))
    full_output = options.get("full_output", False)
    keep = wanted["vetting"] and sequence.cube.nbytes < _SMALL_CUBE
    maps = reduce_to_maps(point_sources, False, full_output or keep)
    derotated = maps.derotated
    if not full_output:
        maps.residuals = maps.derotated = None
    candidates, images = candidates_and_fit(maps, threshold, calibration)
    fit_images = job.to_caller(images() * job.area) if images and len(candidates) else None
    del images  # it holds the fit
    candidates["north_up"] = np.full(len(candidates), sequence.north_up)
    sources = significant_sources(candidates)
    planet = PSF_NAMES[job.channels[len(job.channels) // 2].psf.origin]
    result = Reduction(sequence, maps, None, candidates, None, planet=planet, fit_images=fit_images)
    if len(job.channels) > 1:
        with _optional("The spectra could not be extracted."):
            spectra = source_spectra(sequence, maps, sources, calibration.star_flux_error)
            sources = with_spectra(spectra)
            result = replace(result, spectra=spectra)
    setup, pca = limit_setup(sequence, job) if wanted["pca"] or wanted["contrast"] else None, None
    has_library = rotation_span(job.angles) > 0 or sequence.reference is not None or job.joint
    advance(_REDUCTIONS["maps"], "PCA")
    if wanted["pca"] and setup and len(setup.radii) and has_library:
        with _optional("PCA could not reduce this sequence, and is left out of the report:"):
            pca = Baseline.tuned(setup, sources)
            frame, snr, filtered = pca.images()
            result = replace(result, pca_frame=frame, pca_snr=snr, pca_filtered=filtered)
    advance(_REDUCTIONS["pca"] * wanted["pca"], "Limits")
    if wanted["contrast"] and setup:
        with _optional("The contrast curve could not be measured."):
            curve = measure_sequence(sequence, setup, maps, options, sources, pca, advance)
            result = replace(result, contrast=curve)
    del setup, pca  # they hold copies of the cube
    advance(0, "Vetting")
    if wanted["vetting"] and len(candidates) and len(job.angles) > 1:
        count = np.clip(len(sources), _LEAST_VETTED, _MOST_VETTED)
        places = [(row["x"].value, row["y"].value) for row in leading(candidates)[:count]]
        with _optional("The candidates could not be vetted:"), checks.already_warned():
            vetting = vet(job, sequence.cube, places, dict(options), derotated)
            result = replace(result, vetting=vetting)
    advance(_REDUCTIONS["vetting"] * wanted["vetting"], "Report")
    if job.settings.extended:  # only now, since the limits need the frame of point sources
        maps.frame = maps.sky
    notes = caveats(sequence, job, planet, len(sources) > 0, options["transmission"])
    return replace(result, caveats=notes)


def _write(output: Output, result: Reduction, settings: dict[str, Any], command: str) -> None:
    sequence, unused = result.sequence, dict.fromkeys(settings.keys() & OF_RESIDUALS)
    if settings["method"] == "dense":  # the sky is fitted by the default method's source model
        del unused["method"]
    for name in _MAPS + _IMAGES * settings["extended"]:
        image, step = getattr(result.maps, name), result.maps.resolution
        step = 1 if name in ("frame", *_IMAGES) else step
        own = image_cards(sequence, image.shape, step) | {"MAP": name}
        if name == "snr" and sequence.flux_unit:
            own["BUNIT"] = ""
        if name == "frame" and settings["extended"]:
            own["COMMENT"] = "Reconstructed, disks included. Do not measure noise in it."
        elif name not in ("frame", *_IMAGES):
            own["EXTENDED"] = False
        is_sky = name in _IMAGES or (name == "frame" and settings["extended"])
        used = settings | (unused if is_sky else {})
        write_fits(output / f"{name}.fits", image, header_cards(used, command) | own)
    if result.pca_frame is not None:
        own = {"MAP": "tuned_pca", "METHOD": "PCA", "VERSION": __version__, "COMMAND": command}
        own |= image_cards(sequence, result.pca_frame.shape) | {
            "COMMENT": pca_description(settings)
        }
        write_fits(output / "pca.fits", result.pca_frame, own)
    write_table(output / "candidates.csv", result.candidates)
    if result.contrast is not None:
        write_table(output / "contrast.csv", result.contrast)
    write_spectra(output, result.spectra)
    sources = significant(result.candidates)
    if len(sources) and sequence.north_up and sequence.plate_scale and sequence.date:
        write_orbitize(output / "orbitize.csv", sources, sequence.date)


def reduce_files(
    cube: PathLike,
    angles: PathLike,
    out: PathLike,
    *,
    cube_ref: PathLike | None = None,
    scale_list: PathLike | None = None,
    wavelengths: PathLike | None = None,
    spectrum: PathLike | None = None,
    transmission: PathLike | None = None,
    distance: Any = None,
    age: Any = None,
    star_mag: Any = None,
    isochrones: PathLike | None = None,
    threshold: float = 4.0,
    pca: bool = True,
    contrast: bool = True,
    vetting: bool = True,
    overwrite: bool = False,
    verbose: bool = True,
    relative_to: PathLike | None = None,
    reword: Callable[[str], str] = str,
    **options: Any,
) -> Reduction:
    """Reduce a sequence on disk. Nothing is written until everything has been computed.

    Parameters
    ----------
    cube, angles : str or path
    out : str or path
        Receives ``frame.fits``, ``snr.fits``, ``detection.fits``, ``flux.fits``,
        ``flux_error.fits``, ``pca.fits``, ``candidates.csv``, ``contrast.csv``, ``report.html``
        and its figures as PDF. Given the plate scale, true north and the date, significant
        candidates also go into ``orbitize.csv``. For a 4-D cube their spectra go into
        ``spectra.csv``, ``spectrum_N.txt`` and ``covariance_N.fits``. With ``extended`` it also
        receives ``image.fits`` and ``image_error.fits``.
    cube_ref, scale_list, spectrum : str or path, optional
        Files that hold those arguments of `construct_adi`.
    wavelengths : str or path, optional
        As in `load_sequence`. They turn on SDI, with their own scales unless `scale_list` is given.
    transmission : str or path, optional
        A table of separations and the coronagraph's transmission, for fluxes and limits. The
        separations are pixels, unless their column's name says arcsec or mas. By default, the one
        that `jwst_files` wrote beside the cube.
    distance : float or Quantity, optional
        Parsecs. With the plate scale, the tables gain ``separation_au``.
    age, star_mag : float or Quantity, optional
        The star's age in Myr, and its apparent magnitude in the cube's filter.
    isochrones : str or path, optional
        A table of ``age_myr``, ``mass_mjup`` and absolute ``magnitude``; ``FILE[NAME]`` picks
        another column for the last. With the three above, the tables gain ``mass_mjup``. See
        `add_masses` for the models that are read as they are distributed.
    threshold : float
        The least S/N of a candidate.
    pca, contrast, vetting : bool
        Whether to run tuned PCA, the contrast curve and `vet_candidates`. The last two cost
        three or four reductions each.
    overwrite : bool
        Replace earlier results.
    verbose : bool
    relative_to : str or path, optional
        For results that are passed on: absolute paths are recorded from this folder, or by their
        last part if they lie elsewhere.
    reword : callable
        Applied to each warning and caveat in the report, for a caller whose users give no flags.
    **options
        Of `load_sequence` (``psf``, ``fwhm``, ``angle_offset``, ...), of `construct_maps`
        (``extended``, ...), and ``center_error``, ``plate_scale_error``, ``north_error`` and
        ``star_flux_error`` as in `find_candidates`.

    Returns
    -------
    Reduction
    """
    base = None if relative_to is None else Path(relative_to).resolve()
    files = {"cube": cube, "angles": angles, "cube_ref": cube_ref, "scale_list": scale_list}
    files |= {"wavelengths": wavelengths, "spectrum": spectrum}
    files |= {"transmission": transmission, "isochrones": isochrones}
    files |= {name: options[name] for name in ("psf", "model") if name in options}
    given = options | {name: shared_path(path, base) for name, path in files.items()}
    given |= (star := star_numbers(distance, age, star_mag))
    wanted = {"pca": pca, "contrast": contrast, "vetting": vetting}
    skipped = {name: False for name in wanted if not wanted[name]}
    command = command_line(
        "reduce", given | skipped | {"threshold": threshold, "out": shared_path(out, base)}
    )
    inputs = [split_name(path)[0] for path in files.values() if isinstance(path, str | os.PathLike)]
    output = Output(out, RESULTS, overwrite, inputs)
    threshold = checks.check_number("threshold", threshold, 1)
    with checks.noted_warnings() as notes:
        reading = {name: options.pop(name) for name in taken_by(load_sequence, options)}
        sequence, data = load_for_reduction(
            cube, angles, cube_ref=cube_ref, wavelengths=wavelengths, scale_list=scale_list,
            spectrum=spectrum, transmission=transmission, **reading,
        )  # fmt: skip
        host = Host.checked(sequence, isochrones, **star)
        errors = {name: options.pop(name) for name in ERRORS if name in options}
        options |= data
        job = checked_job(sequence.cube, sequence.angles, **options)
        sequence = with_matching_star(sequence, job)
        if transmission is None and sequence.transmission is not None:
            given["transmission"] = shared_path(split_name(cube)[0].with_name(OWN_CURVE), base)
        calibration = Calibration.checked(
            sequence.plate_scale,
            sequence.star_flux,
            distortion_error=sequence.distortion_error if sequence.plate_scale else 0,
            **errors,
        )
        cost = sum(count for part, count in _REDUCTIONS.items() if wanted.get(part, True))
        with _bar(cost, verbose) as advance:
            result = _compute(sequence, job, options, calibration, threshold, wanted, advance)
            result = in_physical_units(result, host, combined_channels(job))
            result = replace(result, caveats=tuple(map(reword, result.caveats)))
            settings = used_settings(job, sequence, given)
            shown = [reword(shared_text(note, base, inputs)) for note in notes]
            page, figures = reduction_page(result, settings, threshold, shown, command)
    with output:
        _write(output, result, settings, command)
        for name, content in figures.items():
            output.save_bytes(f"{name}.pdf", content)
        write_text(output / "report.html", page)
    return result
