"""VIP's own contrast curve, as a table with units."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
from astropy import units
from astropy.table import QTable

from ...adi import checked_job, construct_adi
from ...core import checks
from ...core.calling import check_keywords, taken_by
from ...core.geometry import central
from ..injections.setup import InjectionSetup
from .contrast import separations


def vip_contrast_curve(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    *,
    psf: Any,
    star_flux: Any,
    plate_scale: Any = None,
    transmission: Any = None,
    **options: Any,
) -> QTable:
    """VIP's ``contrast_curve`` of `construct_adi`, with planets injected near the limit.

    VIP's ``contrast_curve`` also works with its own defaults, which inject at 100 sigma. This
    measures the throughput of planets as faint as the limit, takes a PSF at any scale, and
    returns a table with units.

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
    transmission : array, shape (2, n) or (1 + channels, n), optional
        The coronagraph's: separations in pixels, then fractions. The limits are divided by its
        mean over the channels.
    **options
        For ``contrast_curve`` (``nbranch``, ``sigma``, ...) or `construct_adi` (``cube_ref``, ...).
        The planets have the ``spectrum`` that is given, and otherwise the star's.

    Returns
    -------
    astropy.table.QTable
        ``separation_px``, ``separation_arcsec``, ``contrast`` (small-sample corrected),
        ``delta_mag``, ``contrast_gaussian``, ``throughput`` and ``transmission``.
    """
    from vip_hci.metrics import contrast_curve

    known = inspect.signature(contrast_curve).parameters
    ours: dict[str, Any] = {"imlib": "opencv", "nproc": 1}
    ours |= {name: options.pop(name) for name in list(options) if name not in known}
    check_keywords(construct_adi, ours)
    star = checks.check_number("star_flux", star_flux, 1e-300)
    scale = checks.as_plate_scale(plate_scale)
    job = checked_job(
        cube,
        angle_list,
        fwhm=fwhm,
        psf=psf,
        transmission=transmission,
        **taken_by(construct_adi, ours),
    )
    setup = InjectionSetup.of(job, cube, None)  # levelled, since VIP injects one flux into all
    frames, width = setup.cube, setup.fwhm if setup.channels is None else setup.channels.fwhms
    template = central(setup.psf, round(3 * np.median(width)) // 2)  # as VIP cuts what it injects

    def reduce(cube: np.ndarray, angle_list: np.ndarray, verbose: bool, **_: Any) -> Any:
        """With each channel's own FWHM, where VIP would pass their median."""
        if setup.channels is not None:  # VIP's planets are equally bright in all channels
            cube = frames + (cube - frames) * setup.channels.spectrum[:, None, None, None]
        return construct_adi(cube, angle_list, fwhm=width, psf=template, verbose=verbose, **ours)

    defaults = {
        "fc_snr": options.get("sigma", 5),
        "nbranch": 1 if "wedge" in options else 3,
        "theta": 0,
        "sigma": 5,
        "noise_sep": None,
        "smooth": False,
        "inner_rad": 2,
        "plot": False,
        "verbose": False,
    }
    options = defaults | options | {"student": True, "full_output": False}
    options |= {name: ours[name] for name in ("imlib", "interpolation", "nproc") if name in ours}
    branches: list[dict[str, Any]] = [{}]
    if frames.ndim == 4:  # VIP would inject all branches at one angle, and look for them at others
        count = checks.check_count("nbranch", options["nbranch"])
        branches = [
            {"nbranch": 1, "theta": options["theta"] + 360 * i / count} for i in range(count)
        ]
    with checks.already_warned():
        curves = [
            contrast_curve(
                frames, job.angles, template, width, 1.0, star, reduce, **options | branch
            )
            for branch in branches
        ]
    radii, noise, sigmas = curves[0][["distance", "noise", "sigma corr"]].to_numpy().T
    throughput = np.mean([curve["throughput"] for curve in curves], axis=0)
    passed = setup.passed(radii)

    def contrast(sigma: Any) -> np.ndarray:
        """At most 1 before the coronagraph, as in VIP."""
        return np.asarray(sigma * noise / np.maximum(star * throughput, sigma * noise) / passed)

    table = separations(radii, scale)
    table["contrast"] = contrast(sigmas)
    table["delta_mag"] = -2.5 * np.log10(table["contrast"].value) * units.mag
    table["contrast_gaussian"] = contrast(options["sigma"])
    table["throughput"], table["transmission"] = throughput, passed
    table.meta.update(sigma=options["sigma"], small_sample=True)
    return table
