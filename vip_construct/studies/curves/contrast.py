"""The paper's contrast curve, for one algorithm or several."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
from astropy import units
from astropy.table import QTable, vstack

from ..._version import __version__
from ...adi import construct_adi
from ...core import checks
from ...files.atomic import PathLike
from ...inputs.channels import collapsed_range
from ...inputs.point_source import scaled_star_flux, warn_of_idle_ratio
from ..baselines.annular import tune_annular, tuning_calls
from ..injections.algorithm import Algorithm, Rival
from ..injections.limits import Limits, count_reductions, empty_rings, measure_limits
from ..injections.setup import InjectionSetup, injection_setup
from ..study import Checkpoint, Study
from .record import record_of


def separations(radii: np.ndarray, plate_scale: float | None) -> QTable:
    """The first columns of a contrast curve, for radii in pixels."""
    table = QTable({"separation_px": radii * units.pix})
    if plate_scale is not None:
        table["separation_arcsec"] = radii * plate_scale * units.arcsec
    return table


def add_limits(table: QTable, limits: Limits, passed: np.ndarray, star: float | None) -> None:
    """The order of the columns is fixed, since programs count them."""
    flux, spread, complete = np.array([limits.flux, limits.spread, limits.complete]) / passed

    def magnitudes(fluxes: np.ndarray) -> Any:
        with np.errstate(invalid="ignore"):
            return -2.5 * np.log10(fluxes / star) * units.mag

    if star is not None:
        table["contrast"], table["contrast_std"] = flux / star, spread / star
        table["delta_mag"] = magnitudes(flux)
    table["flux"], table["flux_std"], table["threshold"] = flux, spread, limits.threshold
    if star is not None:
        table["delta_mag_95"], table["contrast_95"] = magnitudes(complete), complete / star
    table["flux_95"], table["throughput"] = complete, limits.throughput
    table["transmission"] = passed


def _star_flux(
    setup: InjectionSetup, given: Any, psf: Any, ratio: float, channels: Any
) -> float | None:
    """In a science frame, as the mean over the live `channels`. One PSF for all gives none."""
    if setup.channels is None:
        return scaled_star_flux(given, psf, setup.fwhm, ratio, setup.cube)
    live = np.flatnonzero([np.nan_to_num(frames).any() for frames in setup.cube])
    used = live[collapsed_range(channels, live, len(setup.cube))]
    if np.ndim(given) == 1:
        given = checks.as_vector("star_flux", given, len(setup.cube), "channel")[used].mean()
    stars = checks.as_numbers("psf", psf)[used] if np.ndim(psf) == 3 else None
    return scaled_star_flux(given, stars, setup.channels.fwhms[used], ratio, setup.cube[used])


def _algorithms(
    setup: InjectionSetup, given: Mapping[str, Rival | None], scale_list: Any, spectrum: Any
) -> dict[str, Algorithm]:
    """Those that need no tuning, with the set-up's data among their options."""
    spectral = {"fwhm": setup.channels.fwhms, "spectrum": spectrum} if setup.channels else {}
    data = (setup.fwhm, setup.psf, setup.reference, scale_list)
    return {name: Algorithm.of(*rival, *data, **spectral) for name, rival in given.items() if rival}


def measure_contrasts(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    algorithms: Mapping[str, Rival | None],
    *,
    star_flux: Any,
    exposure_ratio: float = 1.0,
    plate_scale: Any,
    n_azimuths: int,
    sigma: float = 5.0,
    small_sample: bool = True,
    quick: bool,
    checkpoint: Checkpoint,
    client: Any,
    verbose: bool,
    **scene: Any,
) -> tuple[QTable, dict[str, Limits]]:
    """`measure_contrast` for named (function, options) pairs. None is tuned ``pca_annular``.

    `scene` holds the keywords of `injection_setup`.
    """
    ours = (next(iter(algorithms.values())) or (None, None))[1] or {}
    for name in ("transmission", "scale_list", "spectrum"):  # the fake planets need them too
        if scene[name] is None:
            scene[name] = ours.get(name)
    if scene["cube_ref"] is None and None in algorithms.values():
        scene["cube_ref"] = ours.get("cube_ref")
    setup = injection_setup(cube, angle_list, fwhm, **scene)
    channels = ours.get("ifs_collapse_range", "all")
    star = _star_flux(setup, star_flux, scene["psf"], exposure_ratio, channels)
    warn_of_idle_ratio(star, exposure_ratio)
    scale = checks.as_plate_scale(plate_scale)
    n_azimuths = checks.check_count("n_azimuths", n_azimuths, 2, 360)
    sigma, quick = checks.check_number("sigma", sigma, 1, 10), checks.check_flag("quick", quick)

    if not all(
        rival and Algorithm.of(*rival, setup.fwhm).is_construct for rival in algorithms.values()
    ):
        setup = setup.for_pca()  # for all of them, so that they get the same frames
    methods = _algorithms(setup, algorithms, scene["scale_list"], scene["spectrum"])
    records = {name: record_of(algorithm, setup) for name, algorithm in methods.items()}
    setup, tuned = replace(setup, algorithms=methods), len(methods) < len(algorithms)
    total = count_reductions(setup, len(algorithms), n_azimuths, quick)
    total += len(setup.radii) * tuning_calls(setup) if tuned else 0
    # The number of threads changes no result, so it does not tell one study from another.
    plain = {name: replace(a, options={**a.options, "nproc": 1}) for name, a in methods.items()}
    study = Study(replace(setup, algorithms=plain), checkpoint, client, verbose)
    study.shared = setup
    with study.progress(total):
        if tuned:  # after the others have had their chance to fail
            study.map("Noise", empty_rings, [(name,) for name in methods])
            pca = Algorithm(tune_annular(setup, study), {"cube_ref": setup.reference})
            setup = replace(setup, algorithms={name: methods.get(name, pca) for name in algorithms})
            study.shared = setup
            records = {name: records.get(name) or record_of(pca, setup) for name in algorithms}
        limits = measure_limits(setup, study, n_azimuths, sigma, small_sample, quick)

    passed, tables = setup.passed(setup.radii), []
    for name, limit in limits.items():
        tables.append(separations(setup.radii, scale))
        tables[-1].add_column(name, name="algorithm", index=0)
        add_limits(tables[-1], limit, passed, star)
    combined = vstack(tables)
    combined.meta.update(
        sigma=sigma, small_sample=bool(small_sample), fwhm=setup.fwhm, n_azimuths=n_azimuths,
        quick=quick, vip_construct_version=__version__, vip_version=metadata.version("vip-hci"),
        algorithms=records,
    )  # fmt: skip
    return combined, limits


def measure_contrast(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    *,
    algo: Callable[..., Any] = construct_adi,
    algo_options: Mapping[str, Any] | None = None,
    cube_ref: Any = None,
    transmission: Any = None,
    psf: Any = None,
    star_flux: Any = None,
    exposure_ratio: float = 1.0,
    plate_scale: Any = None,
    radii: Sequence[float] | None = None,
    n_azimuths: int = 6,
    sigma: float = 5.0,
    small_sample: bool = True,
    quick: bool = False,
    companions: Sequence[Sequence[float]] = (),
    checkpoint: PathLike | None = None,
    client: Any = None,
    verbose: bool = True,
    scale_list: Any = None,
    spectrum: Any = None,
) -> QTable:
    """The paper's contrast curve.

    VIP's ``cube_inject_companions`` adds planets over a grid of azimuths and fluxes, with the
    angles reversed. At each radius a line is fitted to S/N against flux, and gives the flux that
    reaches the threshold.

    Parameters
    ----------
    cube : array, shape (frames, y, x) or (channels, frames, y, x)
    angle_list : array, shape (frames,)
        Degrees, with their true sign.
    fwhm : float or array, shape (channels,)
        Pixels.
    algo : callable
        `construct_adi`, `construct_maps` (measured on its ``detection``), or a VIP algorithm.
    algo_options : dict, optional
    cube_ref : array, shape (references, y, x), optional
        Frames of reference stars (RDI) for `algo`. With them one science frame is enough.
    transmission : array, shape (2, n), optional
        The coronagraph's: separations in pixels, then fractions. The limits are divided by it.
        Without it they are too deep wherever the mask dims a planet.
    psf : array, shape (k, l) or (channels, k, l), optional
        The planet to inject. By default, a Gaussian fitted to the star seen through the mask.
    star_flux : float or array, shape (channels,), optional
        The unocculted star's flux in an aperture one FWHM across. By default that of `psf`,
        unless it is normalised. Without either there are no contrast columns.
    exposure_ratio : float
        A science frame's exposure over the unocculted one's, filters included.
    plate_scale : float or Quantity, optional
        Arcseconds per pixel.
    radii : sequence of float, optional
        Pixels. By default one for each FWHM, from 2 FWHM to the edge.
    n_azimuths : int
    sigma : float
    small_sample : bool
        Raise the threshold so that it keeps the false-alarm rate of `sigma` in a ring of few
        resolution elements (Mawet et al. 2014).
    quick : bool
        Inject at the expected limit alone, and draw the line through the reduction without
        planets. It takes a third of the time.
    companions : sequence of (x, y) or (x, y, flux)
        Known sources in the derotated frame: masked, or subtracted if they have a flux.
        With little or no rotation, reversed angles do not hide a source, so list them all.
    checkpoint : path, optional
        Finished reductions are kept there, and the same call resumes from it.
    client : distributed.Client, optional
        Run the reductions on a Dask cluster.
    verbose : bool
    scale_list : array, shape (channels,), optional
        The longest wavelength over each channel's, for `algo`'s spectral differencing (SDI).
    spectrum : array, shape (channels,), optional
        The planets' flux in each channel, at any scale; by default the star's. ConStruct is told,
        unless `algo_options` says ``spectrum=None``. Fluxes are means over the channels, and
        contrasts are those over the star's mean.

    Returns
    -------
    astropy.table.QTable
        ``separation_px``, ``separation_arcsec``, ``contrast``, ``delta_mag``, ``flux`` (cube's
        units) and ``threshold`` (the S/N asked). ``contrast_std`` and ``flux_std`` are the
        standard deviations over azimuth. Half of the planets at these limits reach the threshold,
        and 95% of those at ``contrast_95``, ``delta_mag_95`` or ``flux_95``. ``throughput`` is
        the share of such a planet's aperture flux that the frame keeps, and ``transmission``
        the share that the coronagraph was taken to pass. Its ``meta`` has ``vip_version``, and
        under ``algorithms`` the function's ``settings`` and ConStruct's ``weights_sha256``.
    """
    algorithms = {getattr(algo, "__name__", "algo"): (algo, algo_options)}
    table, _ = measure_contrasts(
        cube, angle_list, fwhm, algorithms, cube_ref=cube_ref, transmission=transmission, psf=psf,
        radii=radii, companions=companions, star_flux=star_flux, exposure_ratio=exposure_ratio,
        plate_scale=plate_scale, n_azimuths=n_azimuths, sigma=sigma, small_sample=small_sample,
        quick=quick, checkpoint=checkpoint, client=client, verbose=verbose, scale_list=scale_list,
        spectrum=spectrum,
    )  # fmt: skip
    table.remove_column("algorithm")
    return table
