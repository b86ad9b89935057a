"""The checks that a referee asks of a candidate: halves, reversed angles, and flux along time."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...adi import checked_job, construct_adi, construct_maps
from ...core import checks
from ...core.aperture import aperture_sums
from ...core.geometry import rotation_span, to_polar, unwrapped
from ...core.rings import polar_points, robust_sigma, sample
from ...core.transmission import transmitted
from ...inputs.job import Job
from ...maps.maps import Maps

_RING = np.arange(0.0, 360, 2)  # degrees from the source


@dataclass(frozen=True, eq=False)
class Vetting:
    """What `vet_candidates` returns. A check that the sequence does not allow is missing.

    Attributes
    ----------
    sources : list of (x, y)
    maps : dict
        From "First half", "Second half" and "Reversed angles" to the `Maps` of that reduction.
    flux, flux_error : ndarray, shape (sources, frames)
        The flux in an aperture one FWHM across in each derotated frame, and the scatter of
        such apertures round the source's ring. NaN for a frame that was left out. Within 2 FWHM
        of the star they are not fully corrected for self-subtraction.
    """

    sources: list[tuple[float, float]]
    maps: dict[str, Maps]
    flux: np.ndarray
    flux_error: np.ndarray


def _variants(
    cube: np.ndarray, angles: np.ndarray, options: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """The arguments of each further reduction."""
    variants, middle = {}, len(angles) // 2
    halves = {"First half": slice(middle), "Second half": slice(middle, None)}
    for name, part in halves.items() if middle else ():
        variants[name] = options | {"cube": cube[..., part, :, :], "angle_list": angles[part]}
        if options.get("weights") is not None:
            variants[name]["weights"] = np.ravel(options["weights"])[part]
        if options.get("cube_sig") is not None:
            variants[name]["cube_sig"] = np.asarray(options["cube_sig"])[..., part, :, :]
    if rotation_span(angles) > 0:
        # About their mean, so that a real source is smeared about its own place.
        mirrored = 2 * angles.mean() - angles
        variants["Reversed angles"] = options | {"cube": cube, "angle_list": mirrored}
        variants["Reversed angles"]["cube_sig"] = None
    return variants


def _along_time(
    frames: np.ndarray, fwhm: float, sources: Sequence[tuple[float, float]]
) -> np.ndarray:
    """Flux and error, shape (2, sources, frames), in derotated frames (n, y, x)."""
    radius, theta = np.transpose([to_polar(frames.shape, *source) for source in sources])
    apart = np.deg2rad(np.minimum(_RING, 360 - _RING)) * radius[:, None] > fwhm
    found = np.full((2, len(sources), len(frames)), np.nan)
    for index, frame in enumerate(frames):
        if frame.any():
            sums = aperture_sums(frame.astype(float), fwhm)
            rings = sample(sums, polar_points(radius[:, None], theta[:, None] + _RING))
            others = np.ma.masked_array(rings, ~apart)
            deviations = np.ma.filled(others - np.ma.median(others, 1)[:, None], np.nan)
            found[:, :, index] = rings[:, 0], robust_sigma(deviations, 1)
    return found


def vet_candidates(
    cube: Any, angle_list: Any, sources: Sequence[Sequence[float]], **options: Any
) -> Vetting:
    """Reduce each half of a sequence alone, reverse its angles, and follow sources along time.

    A companion shows in both halves, smears when the angles are reversed, and has flux all along
    the sequence. It costs about three reductions.

    Parameters
    ----------
    cube : array, shape (frames, y, x) or (channels, frames, y, x)
        In order of time.
    angle_list : array, shape (frames,)
        Degrees.
    sources : sequence of (x, y)
        Pixels in the derotated frame.
    **options
        Of `construct_maps`: ``fwhm``, ``psf``, ``cube_ref``, ...

    Returns
    -------
    Vetting
        For `plots.plot_vetting`.
    """
    return vet(checked_job(cube, angle_list, **options), cube, sources, options)


def vet(
    job: Job, cube: Any, sources: Any, options: dict[str, Any], derotated: np.ndarray | None = None
) -> Vetting:
    """`vet_candidates` of a checked job, and of its `derotated` residuals if they are at hand."""
    frames, angles = checks.as_cube(cube), unwrapped(job.angles)
    reach = job.radius_out + 2  # a peak on the rim is refined to just beyond it
    places = [(x, y) for x, y in checks.as_positions("sources", sources, job.shape, most=reach)]
    if not places:
        raise ValueError("sources must hold at least one (x, y).")
    widths = np.array([channel.fwhm for channel in job.channels])
    options = options | {"fwhm": widths[job.nearest_live]}
    options |= {"verbose": False, "extended": False, "full_output": False}
    maps = {}
    with checks.already_warned():
        for name, arguments in _variants(frames, angles, options).items():
            with contextlib.suppress(ValueError):  # a half with too few frames, or no rotation
                maps[name] = construct_maps(**arguments)
        if derotated is None:
            options["full_output"] = True
            derotated = construct_adi(frames, angles, **options)[1]
    if derotated.ndim == 4:
        derotated = derotated[job.alive][job.collapsed].mean(axis=0)
    radii = np.array([to_polar(job.shape, *place)[0] for place in places])
    passed = np.mean([transmitted(job.transmission, radii, i) for i in range(len(widths))], axis=0)
    flux, error = _along_time(derotated, float(widths.mean()), places) / passed[:, None]
    return Vetting(places, maps, flux, error)
