"""What turns pixels and fluxes into the numbers of a paper, with its errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.table import QTable

from ...core.checks import as_plate_scale, check_number, warn

_MAG_PER_FRACTION = 2.5 / np.log(10)


def _error(name: str, value: Any, unit: str, most: float) -> float:
    if isinstance(value, units.Quantity):
        usable = [each for each in (unit, f"{unit} / pix") if value.unit.is_equivalent(each)]
        if not usable:
            raise ValueError(f"{name} must be in {unit or 'no unit'}, got {value}.")
        value = value.to_value(usable[0])
    return check_number(name, value, 0, most, unit)


@dataclass(frozen=True)
class Calibration:
    """The arguments of `find_candidates` of these names."""

    plate_scale: float | None
    star_flux: float | None
    center_error: float
    plate_scale_error: float
    north_error: float
    distortion_error: float
    star_flux_error: float

    @classmethod
    def checked(
        cls,
        plate_scale: Any = None,
        star_flux: Any = None,
        center_error: Any = 0,
        plate_scale_error: Any = 0,
        north_error: Any = 0,
        distortion_error: Any = 0,
        star_flux_error: Any = 0,
    ) -> Calibration:
        """As plain numbers. An error too large to be in the right unit is refused."""
        scale = as_plate_scale(plate_scale)
        if scale is None and (plate_scale_error != 0 or distortion_error != 0):
            raise ValueError("plate_scale_error and distortion_error need plate_scale.")
        if star_flux is None and star_flux_error != 0:
            warn("star_flux_error is ignored, since the star's flux is unknown (star_flux).")
        return cls(
            scale,
            None if star_flux is None else check_number("star_flux", star_flux, 1e-300),
            _error("center_error", center_error, "pix", 20),
            _error("plate_scale_error", plate_scale_error, "arcsec", (scale or 0) / 2),
            _error("north_error", north_error, "deg", 20),
            _error("distortion_error", distortion_error, "arcsec", 1),
            _error("star_flux_error", star_flux_error, "", 1),
        )

    def add_astrometry(
        self, table: QTable, offsets: np.ndarray, outwards: np.ndarray, sideways: np.ndarray
    ) -> None:
        """From offsets dx + i dy from the star, and their errors due to noise, all in pixels."""
        radius, theta, scale = np.abs(offsets), np.angle(offsets), self.plate_scale
        each_axis = np.hypot(self.center_error, self.distortion_error / (scale or 1))
        outwards = np.hypot(outwards, each_axis)
        sideways = np.hypot(np.hypot(sideways, each_axis), radius * np.deg2rad(self.north_error))
        table["separation_px"] = radius * units.pix
        table["separation_px_error"] = outwards * units.pix
        table["position_angle"] = (np.rad2deg(theta) - 90) % 360 * units.deg
        table["position_angle_error"] = np.rad2deg(sideways / radius) * units.deg
        if scale is None:
            return
        outwards = np.hypot(outwards * scale, radius * self.plate_scale_error)
        east, north = cartesian_errors(theta, outwards, sideways * scale)
        for name, value, error in (
            ("separation", radius * scale, outwards),
            ("delta_ra", -offsets.real * scale, east),
            ("delta_dec", offsets.imag * scale, north),
        ):
            table[f"{name}_arcsec"] = value * units.arcsec
            table[f"{name}_arcsec_error"] = error * units.arcsec

    def add_photometry(self, table: QTable, flux: np.ndarray, error: np.ndarray) -> None:
        """From fluxes in an aperture one FWHM across."""
        table["flux"], table["flux_error"] = flux, error
        if self.star_flux is None:
            return
        contrast = np.where(flux > 0, flux / self.star_flux, np.nan)
        relative = np.hypot(error / self.star_flux / contrast, self.star_flux_error)
        table["contrast"], table["contrast_error"] = contrast, contrast * relative
        table["delta_mag"] = -2.5 * np.log10(contrast) * units.mag
        table["delta_mag_error"] = _MAG_PER_FRACTION * relative * units.mag


def cartesian_errors(
    theta: np.ndarray, outwards: np.ndarray, sideways: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Errors along x and y, of points `theta` radians from +x."""
    cos, sin = np.cos(theta), np.sin(theta)
    return np.hypot(outwards * cos, sideways * sin), np.hypot(outwards * sin, sideways * cos)
