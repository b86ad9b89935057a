"""The container that loaders and the simulator return."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class ADISequence:
    """A centred sequence, ready to reduce.

    Attributes
    ----------
    cube : ndarray, shape (frames, y, x) or (channels, frames, y, x)
        The star is at ``(ny // 2, nx // 2)``.
    angles : ndarray, shape (frames,)
        Derotation angles in degrees, with VIP's sign.
    fwhm : float
        Width of a point source in pixels (the mean over channels).
    psf : ndarray, shape (k, k) or (channels, k, k), optional
        An off-axis point source with flux 1 in an aperture one FWHM across: its own channel's.
    star_flux : float, optional
        The unocculted star's flux in that aperture, in the cube's units.
    plate_scale : float, optional
        Arcseconds per pixel.
    companions : tuple of (x, y)
        Known companions in the derotated frame, in pixels.
    name : str
    reference : ndarray, optional
        Frames of reference stars, for ``cube_ref``: shaped like `cube` but for their number.
    flux_unit : str
        The cube's unit as FITS writes it, such as "MJy/sr". Empty when unknown.
    coordinates : (ra, dec), optional
        The star's, in degrees (ICRS).
    date : str
        The start of the observation, in ISO 8601 and UTC. Empty when unknown.
    north_up : bool
        Whether the angles are known to turn north up, with east to the left.
    distortion_error : float
        What uncorrected distortion adds to the error of a position, in arcseconds on each axis.
    star_spectrum : ndarray, shape (channels,), optional
        The star's flux in each channel, in that channel's own aperture. `star_flux` is its mean.
    wavelengths : ndarray, shape (channels,), optional
        In microns.
    band : str
        The filter's name. Empty when unknown.
    encircled_energy : float, optional
        The share of all a point source's light that an aperture one FWHM across holds.
    star_spectrum_error : ndarray, shape (channels,), optional
        As a fraction of `star_spectrum`, in channels whose PSF is noisy. It is 0 in the others.
    transmission : ndarray, shape (2, n), optional
        The coronagraph's, where the instrument is known: separations in pixels, and fractions.
    """

    cube: np.ndarray = field(repr=False)
    angles: np.ndarray = field(repr=False)
    fwhm: float
    psf: np.ndarray | None = field(default=None, repr=False)
    star_flux: float | None = None
    plate_scale: float | None = None
    companions: tuple[tuple[float, float], ...] = ()
    name: str = ""
    reference: np.ndarray | None = field(default=None, repr=False)
    flux_unit: str = ""
    coordinates: tuple[float, float] | None = None
    date: str = ""
    north_up: bool = False
    distortion_error: float = 0.0
    star_spectrum: np.ndarray | None = field(default=None, repr=False)
    wavelengths: np.ndarray | None = field(default=None, repr=False)
    band: str = ""
    encircled_energy: float | None = None
    star_spectrum_error: np.ndarray | None = field(default=None, repr=False)
    transmission: np.ndarray | None = field(default=None, repr=False)
