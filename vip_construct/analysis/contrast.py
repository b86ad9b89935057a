"""Contrast curves: the paper's, and VIP's with the right settings."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from astropy import units
from astropy.table import QTable, vstack

from .._calling import check_keywords
from ..adi import construct_adi
from ..data import checks
from ..data.atomic import PathLike
from ..data.geometry import central, largest_radius, to_polar
from ..data.psf import source_cube
from .algorithm import Algorithm
from .injection import Bench, Limits, free_azimuths, measure_limits
from .inputs import as_positions, checked_sequence, for_vip
from .photometry import scaled_star_flux, star_template
from .study import Study

Rival = tuple[Callable[..., Any], Mapping[str, Any] | None]


def as_plate_scale(plate_scale: Any) -> float | None:
    """Arcseconds per pixel, from a number in that unit or a Quantity."""
    if hasattr(plate_scale, "unit"):
        per_pixel = plate_scale.unit.is_equivalent(units.arcsec / units.pix)
        plate_scale = (plate_scale * (units.pix if per_pixel else 1)).to_value(units.arcsec)
    return (
        None
        if plate_scale is None
        else checks.check_number("plate_scale", plate_scale, 1e-5, 2, "arcsec per pixel")
    )


def _table(
    radii: np.ndarray, limits: Limits, star_flux: float | None, plate_scale: float | None
) -> QTable:
    table = QTable({"separation_px": radii * units.pix})
    if plate_scale is not None:
        table["separation_arcsec"] = radii * plate_scale * units.arcsec
    if star_flux is not None:
        table["contrast"] = limits.flux / star_flux
        table["contrast_std"] = limits.spread / star_flux
        with np.errstate(invalid="ignore"):
            table["delta_mag"] = -2.5 * np.log10(limits.flux / star_flux) * units.mag
    table["flux"], table["flux_std"], table["threshold"] = (
        limits.flux,
        limits.spread,
        limits.threshold,
    )
    return table


def _radii(radii: Any, shape: tuple[int, ...], fwhm: float) -> np.ndarray:
    outer = largest_radius(shape) - fwhm
    if radii is not None:
        return np.array(
            [checks.check_number("radii", r, fwhm, outer + fwhm / 2, "px") for r in np.ravel(radii)]
        )
    if outer < 2 * fwhm:
        raise ValueError(
            f"cube's frames must be at least {6 * fwhm + 1:.0f} px wide for a contrast curve, got "
            f"{shape[-2:]}."
        )
    return np.array(default_radii(2 * fwhm, outer, fwhm))


def default_radii(first: float, last: float, fwhm: float) -> list[float]:
    """Radii in pixels, 1.5 FWHM apart near the star and further apart far from it."""
    found = [first]
    while (following := found[-1] + max(1.5 * fwhm, 0.15 * found[-1])) <= last:
        found.append(following)
    return found


def measure_contrasts(
    cube: Any,
    angle_list: Any,
    fwhm: float,
    algorithms: Mapping[str, Rival],
    *,
    psf: Any = None,
    star_flux: float | None = None,
    exposure_ratio: float = 1.0,
    plate_scale: Any = None,
    radii: Sequence[float] | None = None,
    n_azimuths: int = 6,
    sigma: float = 5.0,
    small_sample: bool = True,
    companions: Sequence[Sequence[float]] = (),
    checkpoint: PathLike | None = None,
    client: Any = None,
    verbose: bool = True,
) -> QTable:
    """`measure_contrast` for named (function, options) pairs, on the same fake planets."""
    frames, angles, fwhm = checked_sequence(cube, angle_list, fwhm)
    template = (
        star_template(frames, fwhm) if psf is None else checks.as_psfs(psf, np.array([fwhm]))[0]
    )
    star, scale = (
        scaled_star_flux(star_flux, psf, fwhm, exposure_ratio),
        as_plate_scale(plate_scale),
    )
    n_azimuths, sigma = (
        checks.check_count("n_azimuths", n_azimuths, 2, 360),
        checks.check_number("sigma", sigma, 1, 10),
    )
    known = as_positions("companions", companions, frames.shape, (2, 3))
    subtracted = [(*to_polar(frames.shape, c[0], c[1]), c[2]) for c in known if len(c) == 3]
    frames -= source_cube(frames.shape, angles, template, subtracted)
    methods = {name: Algorithm.of(*rival, fwhm, template) for name, rival in algorithms.items()}
    if not all(method.is_construct for method in methods.values()):
        frames, angles = for_vip(frames, angles, fwhm)
    bench = Bench(frames, -angles, template, fwhm, _radii(radii, frames.shape, fwhm), methods)
    free = free_azimuths(bench, [c for c in known if len(c) == 2])
    limits = measure_limits(
        bench, Study(bench, checkpoint, client, verbose), free, n_azimuths, sigma, small_sample
    )

    if star is not None and star < min(limit.flux.min() for limit in limits.values()):
        checks.warn(
            f"The star's flux, {star:.3g}, is below every limit, so psf must have been rescaled. "
            "Limits are given as fluxes; give star_flux for contrasts."
        )
        star = None
    tables = [_table(bench.radii, limit, star, scale) for limit in limits.values()]
    for name, table in zip(limits, tables, strict=True):
        table.add_column(name, name="algorithm", index=0)
    combined = vstack(tables)
    combined.meta.update(sigma=sigma, small_sample=bool(small_sample), fwhm=fwhm)
    return combined


def measure_contrast(
    cube: Any,
    angle_list: Any,
    fwhm: float,
    *,
    algo: Callable[..., Any] = construct_adi,
    algo_options: Mapping[str, Any] | None = None,
    psf: Any = None,
    star_flux: float | None = None,
    exposure_ratio: float = 1.0,
    plate_scale: Any = None,
    radii: Sequence[float] | None = None,
    n_azimuths: int = 6,
    sigma: float = 5.0,
    small_sample: bool = True,
    companions: Sequence[Sequence[float]] = (),
    checkpoint: PathLike | None = None,
    client: Any = None,
    verbose: bool = True,
) -> QTable:
    """The paper's contrast curve.

    Planets are injected over a grid of azimuths and fluxes with the angles reversed. At each
    radius a line is fitted to S/N against flux, and gives the flux that reaches the threshold.

    Parameters
    ----------
    cube : array, shape (frames, y, x)
    angle_list : array, shape (frames,)
        Degrees, with their true sign.
    fwhm : float
        Pixels.
    algo : callable
        `construct_adi`, `construct_maps` (measured on its ``detection``), or a VIP algorithm.
    algo_options : dict, optional
    psf : array, shape (k, l), optional
        The planet to inject. By default, a Gaussian fitted to the star seen through the mask.
    star_flux : float, optional
        The unocculted star's flux in an aperture one FWHM across. By default that of `psf`,
        unless it is normalised. Without either there are no contrast columns.
    exposure_ratio : float
        A science frame's exposure over the unocculted one's, filters included.
    plate_scale : float or Quantity, optional
        Arcseconds per pixel.
    radii : sequence of float, optional
        Pixels. By default from 2 FWHM to the edge.
    n_azimuths : int
    sigma : float
    small_sample : bool
        Raise the threshold so that it keeps the false-alarm rate of `sigma` in a ring of few
        resolution elements (Mawet et al. 2014).
    companions : sequence of (x, y) or (x, y, flux)
        Known sources in the derotated frame: masked, or subtracted if they have a flux.
    checkpoint : path, optional
        Each finished reduction is kept there, and the same call resumes from it.
    client : distributed.Client, optional
        Run the reductions on a Dask cluster.
    verbose : bool

    Returns
    -------
    astropy.table.QTable
        ``separation_px``, ``separation_arcsec``, ``contrast``, ``delta_mag``, ``flux`` (cube's
        units) and ``threshold`` (the S/N asked). ``contrast_std`` and ``flux_std`` are the
        standard deviations over azimuth.
    """
    settings = {k: v for k, v in locals().items() if k not in ("algo", "algo_options")}
    table = measure_contrasts(
        algorithms={getattr(algo, "__name__", "algo"): (algo, algo_options)}, **settings
    )
    table.remove_column("algorithm")
    return table


def vip_contrast_curve(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    *,
    psf: Any,
    star_flux: Any,
    plate_scale: Any = None,
    **options: Any,
) -> QTable:
    """VIP's ``contrast_curve`` of `construct_adi`, with planets injected near the limit.

    By default VIP injects at 100 sigma and only 3 px apart. ConStruct takes such a row of planets
    for a radial speckle and removes it, so here they are near the limit and 3 FWHM apart.

    Parameters
    ----------
    cube : array, shape (frames, y, x) or (channels, frames, y, x)
    angle_list : array, shape (frames,)
        Degrees. They are not reversed, so subtract or avoid known companions (``wedge``).
    fwhm : float or array, shape (channels,)
    psf : array, shape (k, l) or (channels, k, l)
        At any scale. It is injected, and given to `construct_adi`.
    star_flux : float
        The star's flux in an aperture one FWHM across, scaled to the cube's exposure.
    plate_scale : float or Quantity, optional
        Arcseconds per pixel.
    **options
        For ``contrast_curve`` (``nbranch``, ``sigma``, ...) or `construct_adi` (``method``, ...).

    Returns
    -------
    astropy.table.QTable
        ``separation_px``, ``separation_arcsec``, ``contrast`` (small-sample corrected),
        ``delta_mag``, ``contrast_gaussian`` and ``throughput``.
    """
    from vip_hci.metrics import contrast_curve

    check_keywords(construct_adi, set(options) - set(inspect.signature(contrast_curve).parameters))
    frames = np.ma.filled(checks.as_cube(cube).astype(np.float32), np.nan)
    fwhms = checks.as_fwhms(fwhm, len(frames) if frames.ndim == 4 else 1)
    psfs, scale = np.array(checks.as_psfs(psf, fwhms)), as_plate_scale(plate_scale)
    psfs = central(psfs, round(3 * np.median(fwhms)) // 2)  # as VIP cuts what it injects
    template, width = (psfs, fwhms) if frames.ndim == 4 else (psfs[0], float(fwhms[0]))
    defaults = {
        "fc_snr": options.get("sigma", 5),
        "nbranch": 3,
        "noise_sep": None,
        "smooth": False,
        "inner_rad": 2,
        "plot": False,
        "verbose": False,
        "imlib": "opencv",
        "nproc": 1,
    }
    curve = contrast_curve(
        frames, checks.as_angles(angle_list, frames.shape[-3]), template, width, scale or 1.0,
        checks.check_number("star_flux", star_flux, 1e-300), construct_adi, psf=template,
        **(defaults | options | {"student": True, "full_output": False}),
    )  # fmt: skip
    table = QTable({"separation_px": curve["distance"].to_numpy() * units.pix})
    if scale is not None:
        table["separation_arcsec"] = table["separation_px"].value * scale * units.arcsec
    table["contrast"] = curve["sensitivity_student"].to_numpy()
    table["delta_mag"] = -2.5 * np.log10(table["contrast"].value) * units.mag
    table["contrast_gaussian"] = curve["sensitivity_gaussian"].to_numpy()
    table["throughput"] = curve["throughput"].to_numpy()
    table.meta.update(sigma=options.get("sigma", 5), small_sample=True)
    return table
