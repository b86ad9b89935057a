"""From a folder of an instrument's products to a spectral sequence."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.calling import known_keywords_only
from ...core.checks import already_warned, check_count, check_number, warn
from ...core.geometry import central
from ...core.psf import centered
from ...core.sequence import ADISequence
from ...core.stamp import core_of, repaired
from ...core.words import counted
from ...files.atomic import PathLike
from ...inputs.fwhm import psf_fwhms, speckle_fwhm
from ...inputs.point_source import LOST, star_images
from ..exposures import Cards, Choice, files_in, listing, read_each, refuse_mixed, warn_left_out
from . import satellites
from .sphere import Sphere, best_cubes
from .stack import Log, LogEntry, Stack

_NEEDED = (
    "From vlt-sphere it needs science_cube.fits, science_derot.fits and wavelength.fits; from the "
    "SPHERE Data Center, *center_im.fits, *rotnth.fits and *lam.fits; from GPI, spectral cubes "
    "(*_spdc*.fits, with CTYPE3 = WAVE); and from CHARIS, extracted cubes (with LAM_MIN)."
)
_MOST_LISTED = 8
_NORTH_DOUBT = 5  # degrees: no two calibrations of an instrument differ by so much
_MICRONS = (0.8, 2.6)  # all these instruments work between


@dataclass(frozen=True, eq=False)
class PreparedIFS:
    """What `prepare_ifs` returns.

    Attributes
    ----------
    sequence : ADISequence
        With `wavelengths`. ``psf * star_spectrum[:, None, None]`` is the star in a science frame.
    log : list of LogEntry
        For each file: what it was used as or why not, its angle and the star's (x, y).
    instrument : str
        "SPHERE/IFS", "SPHERE/IRDIS", "GPI" or "CHARIS".
    band : str
        Empty if the files do not say.
    psf_origin : str
        "the unocculted star", "the satellite spots", or empty if there is no PSF.
    north_offset : float
        The calibration of north that the angles hold, in degrees.
    """

    sequence: ADISequence
    log: list[LogEntry] = field(repr=False)
    instrument: str
    band: str
    psf_origin: str
    north_offset: float = 0.0


def _chosen(folder: PathLike, log: Log, target: str | None, band: str | None) -> list[Any]:
    """One cube of SPHERE, or the exposures of one sequence of GPI or CHARIS."""
    found: list[Any] = best_cubes(log)
    files = read_each(Cards.read, log)
    found += filter(None, map(satellites.spotted, files))
    if not found and any(map(satellites.is_spheres, files)):
        raise ValueError(
            f"{folder} holds SPHERE cubes that CHARIS's pipeline has extracted, which do not say "
            "where the star is. Centre them on the waffle frames, stack them as (channels, frames, "
            "y, x), and give that to reduce with their DEROT ANGLE and wavelengths."
        )
    if not found:
        names = sorted(path.name for path in Path(folder).iterdir())
        names = [entry.file for entry in log.values()] or names
        shown = ", ".join(names[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
        raise ValueError(
            f"{folder} holds no products of SPHERE, GPI or CHARIS, but "
            f"{counted(len(names), 'other file')}: {shown or 'it is empty'}. {_NEEDED}"
        )
    for product in found:
        log[product.path].kind = product.instrument
    choices = [
        Choice("target", target, lambda product: product.text("OBJECT")),
        Choice("filter", band, lambda product: product.band),
    ]
    for choice in choices:
        found = choice.among(found)
    refuse_mixed(found, choices)
    if len({(each.instrument, isinstance(each, Sphere) and each.path) for each in found}) > 1:
        places = listing(f"{product.instrument} in {product.path.parent}" for product in found)
        raise ValueError(f"{folder} holds several sequences: {places}. Give one's own folder.")
    return found


def _widths(stack: Stack) -> np.ndarray:
    """The FWHM of the star in each channel."""
    assert stack.star is not None
    if (widths := psf_fwhms(stack.star)) is not None:
        return np.broadcast_to(widths, len(stack.star))
    if found := [c.fwhm for i in stack.star if (c := core_of(repaired(i))) and c.is_point]:
        return np.full(len(stack.star), np.mean(found))
    raise ValueError(f"No channel of {stack.star_origin} looks like one unsaturated point.")


def _star_fields(stack: Stack) -> dict[str, Any]:
    """The FWHM, the PSF and the star's flux in each channel, as `ADISequence` has them."""
    if stack.star is None:
        warn("The folder has no image of the unocculted star, so there is no PSF, and no contrast.")
        return {"fwhm": speckle_fwhm(stack.cube)}
    images, widths = np.array([repaired(image) for image in stack.star]), _widths(stack)
    # Each channel's flux is in its own aperture, as a reduction with this PSF measures a planet's.
    stars, errors = star_images(images, widths)
    fluxes = np.array([centered(*each)[1] for each in zip(stars, widths, strict=True)])
    if not stack.is_calibrated:
        warn(
            "The spots' brightness over the star's is not known for this set-up (APODIZER or "
            "X_GRDAMP), so the PSF has a flux of 1, and there is no contrast."
        )
    known = {
        "star_spectrum": fluxes,
        "star_spectrum_error": errors,
        "star_flux": float(fluxes.mean()),
    }
    shape = {"fwhm": float(widths.mean()), "psf": images / fluxes[:, None, None]}
    return shape | known if stack.is_calibrated else shape


def _lit_channels(stack: Stack) -> Stack:
    """In order of wavelength, without those in which the star cannot be measured."""
    order = np.argsort(stack.wavelengths, kind="stable")
    if stack.star is not None:
        lit = np.nansum(central(stack.star, 1), axis=(1, 2)) > 0
        with already_warned():
            lit &= star_images(stack.star, _widths(stack))[1] <= LOST
        dark = [f"{wavelength:.3f}" for wavelength in stack.wavelengths[~lit]]
        warn_left_out(dark, "channel(s) show no star", " Those are microns.")
        order = order[lit[order]]
    if np.array_equal(order, np.arange(len(stack.cube))):
        return stack
    star = None if stack.star is None else stack.star[order]
    return replace(stack, cube=stack.cube[order], wavelengths=stack.wavelengths[order], star=star)


@known_keywords_only
def prepare_ifs(
    folder: PathLike,
    *,
    target: str | None = None,
    band: str | None = None,
    size: int | None = None,
    north_offset: float | None = None,
    verbose: bool = True,
) -> PreparedIFS:
    """Centre, orient and order the spectral cubes of SPHERE, GPI or CHARIS. They are only read.

    Parameters
    ----------
    folder : str or path
        The products of vlt-sphere or the SPHERE Data Center (IFS or IRDIS), GPI's spectral cubes
        or CHARIS's extracted cubes, in any subfolders. Other files are passed over.
    target, band : str, optional
        Which star and filter to take, when the folder holds several.
    size : int, optional
        The largest side of the frames in pixels, made odd. By default they keep their own.
    north_offset : float, optional
        The calibration of north in degrees, in place of the default: -1.75 for SPHERE, and for GPI
        the card IFSROTAT less 23.5, or else 0.17 to 0.45 by the date. For CHARIS it is 113.5, but
        sources give 113 to 115.2.
    verbose : bool

    Returns
    -------
    PreparedIFS
        Its `sequence` has a ``cube`` of shape (channels, frames, y, x) with the star at
        ``(y // 2, x // 2)``, rising ``wavelengths`` in microns, and ``angles`` in degrees that turn
        north up and east to the left.
    """
    for option, value in [("target", target), ("band", band)]:
        if not isinstance(value, str | None):
            raise TypeError(f"{option} must be a name, got {value!r}.")
    half = None if size is None else check_count("size", size, 11, 8191) // 2
    log = {path: LogEntry(name) for path, name in files_in(folder, "pipeline's products").items()}
    found = _chosen(folder, log, target, band)
    if north_offset is not None:
        with already_warned():
            low, high = found[0].north_offset + np.array([-1, 1]) * _NORTH_DOUBT
        unit = f"degrees, since it replaces {found[0].instrument}'s own"
        north_offset = check_number("north_offset", north_offset, low, high, unit)
    if isinstance(found[0], Sphere):
        stack = found[0].stack(log, half, north_offset)
    else:
        stack = satellites.stack(found, log, half, north_offset, verbose)
    if not np.all((stack.wavelengths > _MICRONS[0]) & (stack.wavelengths < _MICRONS[1])):
        raise ValueError(
            f"The wavelengths of {found[0].path} must be in the near infrared, but run from "
            f"{stack.wavelengths.min():g} to {stack.wavelengths.max():g} microns. Check the files."
        )
    stack = _lit_channels(stack)
    for entry in log.values():
        entry.note = entry.note or "not part of the sequence" * (not entry.used_as)
    first = min((each for each in found if log[each.path].used_as), key=lambda each: each.date)
    sequence = ADISequence(
        cube=stack.cube,
        angles=stack.angles,
        plate_scale=first.plate_scale,
        name=first.text("OBJECT"),
        flux_unit=first.text("BUNIT") or first.text("UNIT"),
        date=first.date,
        north_up=True,
        wavelengths=stack.wavelengths,
        **_star_fields(stack),
    )
    origin = "" if stack.star is None else stack.star_origin
    return PreparedIFS(
        sequence, list(log.values()), first.instrument, first.band, origin, stack.north_offset
    )
