"""What the headers of a stage-2 file say."""

from __future__ import annotations

import re

import numpy as np
from scipy import special

from ...core.checks import FWHM_RANGE
from ...files.cards import header_coordinates, header_date
from ..exposures import Cards

_CORONAGRAPHY = ("NRC_CORON", "MIR_4QPM", "MIR_LYOT")
_ACQUISITION = ("NRC_TACQ", "NRC_TACONFIRM", "MIR_TACQ", "MIR_TACONFIRM")
# The archive keeps these beside each calints file, with the same cards.
_OTHER_PRODUCT = re.compile(
    r"_(uncal|ramp|rate|rateints|trapsfilled|bsub|bsubints|cal|crf|crfints|median|i2d|segm"
    r"|psfstack|psfalign|psfsub)\.fits",
    re.IGNORECASE,
)
# Some programmes mark a background only in its name.
_BACKGROUND_NAME = re.compile(r"background|bkg|[-_ ]bg\d*$", re.IGNORECASE)
# Metres for which the FWHM is the wavelength over this. NIRCam's is its Lyot stop's, as spaceKLIP
# takes it. MIRI's follows from the 0.375 arcsec that the JWST user documentation gives at 11.3 um.
_DIAMETERS = {"NIRCAM": 5.2, "MIRI": 6.2}
_ARCSEC_PER_MICRORADIAN = 0.206265
# NIRCam's round masks pass (1 - (2 J1(s r) / (s r))^2)^2 at r arcseconds, with s as in STPSF.
_ROUND_MASKS = {"210R": 5.253, "335R": 3.2928, "430R": 2.5883}
_STRONGEST_STRETCH = 0.03  # the apertures' axes differ from the nominal scale by about 1%


class Exposure(Cards):
    """One file, by the cards of its primary header and of its SCI extension."""

    def _word(self, key: str) -> str:
        return self.text(key).upper()

    def _true(self, key: str) -> bool:
        return str(self.header.get(key)).strip().upper() in ("T", "TRUE", "1")

    @property
    def unusable(self) -> str:
        """Why this is not calibrated coronagraphy; empty if it is."""
        mode = self._word("EXP_TYPE")
        if self.instrument not in _DIAMETERS:
            return "not from NIRCam or MIRI"
        if mode in _ACQUISITION:
            return "an acquisition image"
        if mode not in _CORONAGRAPHY:
            return f"not coronagraphy (EXP_TYPE is {mode or 'missing'})"
        if product := _OTHER_PRODUCT.search(self.path.name):
            return f"a {product[1]} file, not calints"
        if self.unit.upper().startswith("DN"):
            return f"not calibrated (BUNIT is {self.unit})"
        return ""

    @property
    def kind(self) -> str:
        """'science', 'reference', 'background', 'acquisition' or 'other'."""
        if self.unusable:
            return "acquisition" if self._word("EXP_TYPE") in _ACQUISITION else "other"
        # First, since a reference's background may have IS_PSF set too.
        if self._true("BKGDTARG") or _BACKGROUND_NAME.search(self.text("TARGPROP")):
            return "background"
        return "reference" if self._true("IS_PSF") else "science"

    @property
    def instrument(self) -> str:
        """'NIRCAM' or 'MIRI'."""
        return self._word("INSTRUME")

    @property
    def detector(self) -> str:
        """Such as 'NRCALONG'."""
        return self._word("DETECTOR")

    @property
    def target(self) -> str:
        """The proposer's name for the star, which is unique within a programme."""
        return self.text("TARGPROP") or self.text("TARGNAME")

    @property
    def name(self) -> str:
        """The catalogue's name for the star, where there is one."""
        known = self._word("TARGNAME") not in ("", "UNKNOWN")
        return self.text("TARGNAME") if known else self.target

    @property
    def band(self) -> str:
        """The filter."""
        return self._word("FILTER")

    @property
    def mask(self) -> str:
        """The coronagraph. A bar's narrow end counts as another, since its pattern differs."""
        aperture = self._word("PPS_APER") or self._word("APERNAME")
        named = re.search(r"MASK[0-9A-Z]+", aperture)
        mask = self._word("CORONMSK") or (named[0] if named else "")
        return mask + "_NARROW" * aperture.endswith("_NARROW")

    @property
    def transmission(self) -> np.ndarray | None:
        """Separations in pixels and the fractions that a round mask passes; None for any other."""
        if not (steepness := _ROUND_MASKS.get(self.mask[-4:])):
            return None
        phases = np.linspace(0, special.jn_zeros(1, 2)[-1], 201)  # it is clear beyond
        # 2 J1(x) / x, which holds at 0 too.
        passed = (1 - (special.j0(phases) + special.jv(2, phases)) ** 2) ** 2
        return np.array([phases / steepness / self.plate_scale, passed])

    @property
    def unit(self) -> str:
        """Of the pixels."""
        return self.text("BUNIT")

    @property
    def start(self) -> float:
        """Modified Julian date; 0 if the header does not say."""
        return self.number("EXPSTART", "MJD-BEG") or 0.0

    @property
    def date(self) -> str:
        """The start in ISO 8601; empty if the header does not say."""
        return self.text("DATE-BEG") or header_date(self.header)

    @property
    def background_subtracted(self) -> bool:
        """Whether the pipeline has done it already."""
        return self._word("S_BKDSUB") == "COMPLETE"

    def _needed(self, key: str, purpose: str) -> float:
        if (value := self.number(key)) is None:
            raise ValueError(
                f"{self.path} must have a number in {key}, for {purpose}, but has "
                f"{self.header.get(key)!r}. Download the file again, or take it out of the folder."
            )
        return value

    @property
    def parity(self) -> float:
        """-1 if east is counter-clockwise from north, as in the archive's files; else 1."""
        return 1.0 if (self.number("VPARITY") or -1) > 0 else -1.0

    @property
    def angle(self) -> float:
        """VIP's derotation angle in degrees, which is the position angle of the +y axis."""
        roll, tilt = (
            self._needed(key, "the direction of north") for key in ("ROLL_REF", "V3I_YANG")
        )
        return roll - tilt * self.parity

    @property
    def measured_star(self) -> tuple[float, float] | None:
        """The star's (x, y) from 0, if spaceKLIP has moved it from its first guesses."""
        (x, y), *guesses = (
            (self.number(keys[0]), self.number(keys[1]))
            for keys in (("STARCENX", "STARCENY"), ("MASKCENX", "MASKCENY"), ("CRPIX1", "CRPIX2"))
        )
        return None if x is None or y is None or (x, y) in guesses else (x - 1, y - 1)

    @property
    def aim(self) -> tuple[float, float]:
        """The (x, y) from 0 at which the star was meant to be, before any dither."""
        x, y = (self._needed(key, "the mask's place") - 1 for key in ("CRPIX1", "CRPIX2"))
        return x, y

    def coordinates(self, star: tuple[float, float]) -> tuple[float, float] | None:
        """The (ra, dec) in degrees of the star's pixel, by the WCS.

        TARG_RA and TARG_DEC serve only without one: in older files they lack proper motion.
        """
        from astropy.coordinates import offset_by

        ra, dec = self.number("CRVAL1"), self.number("CRVAL2")
        if ra is None or dec is None or ra == dec == 0:
            return header_coordinates(self.header)
        dx, dy = np.subtract(star, self.aim) * self.plate_scale / 3600
        turn = np.deg2rad(self.angle) + np.arctan2(self.parity * dx, dy)
        place = offset_by(*np.deg2rad([ra, dec]), turn, np.deg2rad(np.hypot(dx, dy)))
        return float(place[0].deg), float(place[1].deg)

    @property
    def plate_scale(self) -> float:
        """Arcseconds per pixel: the side of the nominal pixel, for which the unit is given."""
        if not self.number("PIXAR_A2"):  # the pipeline's photometric step was skipped
            if steradians := self.number("PIXAR_SR"):
                return float(3600 * np.rad2deg(np.sqrt(abs(steradians))))
            if np.isfinite(self._axes).all():
                return float(np.sqrt(abs(np.linalg.det(self._axes))))
        return float(np.sqrt(abs(self._needed("PIXAR_A2", "the plate scale"))))

    @property
    def _axes(self) -> np.ndarray:
        """A pixel's steps along x and y on the sky, in arcseconds; NaN without a CD matrix."""
        cells = [self.number(f"CD{i}_{j}") for j in (1, 2) for i in (1, 2)]
        return 3600 * np.array(cells, float).reshape(2, 2)

    @property
    def stretch(self) -> np.ndarray | None:
        """The matrix from the detector's (dx, dy) to square pixels with the same +y axis.

        None if the header has no CD matrix that agrees with the plate scale.
        """
        across, along = self._axes / self.plate_scale
        height = np.linalg.norm(along) or np.nan
        width = abs(across[0] * along[1] - across[1] * along[0]) / height
        matrix = np.array([[width, 0], [across @ along / height, height]])
        return matrix if np.abs(matrix - np.eye(2)).max() < _STRONGEST_STRETCH else None

    @property
    def blur(self) -> float:
        """The FWHM in pixels of the Gaussian with which spaceKLIP has smoothed the frames."""
        return abs(self.number("BLURFWHM") or 0.0)

    @property
    def fwhm(self) -> float:
        """Of a source clear of the mask, in pixels, before any `blur`."""
        # Filters are named for their wavelength in hundredths of a micron: F444W, F1140C.
        if not (found := re.fullmatch(r"F(\d{3,4})[A-Z]\w*", self.band)):
            raise ValueError(
                f"{self.path} must name a filter such as F444W in FILTER, but has {self.band!r}. "
                "Download the file again."
            )
        arcsec = int(found[1]) / 100 / _DIAMETERS[self.instrument] * _ARCSEC_PER_MICRORADIAN
        return max(arcsec / self.plate_scale, FWHM_RANGE[0])
