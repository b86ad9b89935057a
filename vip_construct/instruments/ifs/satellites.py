"""GPI and CHARIS: a cube for each exposure, whose satellite spots stand in for the hidden star."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from tqdm import tqdm

from ...core.bad_pixels import median_frame
from ...core.centering import cut_out, symmetry_center
from ...core.checks import warn
from ...core.geometry import central, unwrapped
from ...core.resources import check_memory
from ...core.rings import ring_medians
from ...core.stamp import core_of
from ...files.cards import header_date
from ...files.formats.fits import open_fits
from ...files.orbitize import modified_julian_date
from ...files.tables.numbers import parse_number
from ..exposures import Cards, check_one_sequence, grouped, listing, warn_left_out
from .stack import Log, Stack

_SPOT_HALF = 10  # px: about 3 FWHM in both instruments
_STRAY = 1.0  # px; a spot that is further from where it should be was not found
_SAME_GRID = 0.2  # of the spots' distance: pyKLIP's nominal plate scale is 7% off
# A spot's flux over the star's, by apodizer, filter and the spots' order, as pyKLIP has them. The
# filter is given only where it is not the apodizer's.
_GPI_RATIOS = {
    ("Y", "", 1): 1.60e-4, ("J", "", 1): 1.84e-4, ("H", "", 1): 1.74e-4, ("K1", "", 1): 2.12e-4,
    ("K2", "", 1): 1.905e-4, ("Y", "", 2): 1.42e-4, ("J", "", 2): 1.47e-4,
    ("H", "Y", 1): 1.71e-4, ("H", "J", 1): 1.92e-4, ("H", "K1", 1): 1.80e-4,
    ("H", "Y", 2): 1.37e-4, ("H", "J", 2): 1.41e-4,
}  # fmt: skip
# Degrees that GPI's pipeline adds to the nominal rotation, until each MJD (De Rosa et al. 2020).
_GPI_ROTATION = 23.5
_GPI_NORTH = {56908: 0.23, 57326: 0.17, 57636: 0.21, 58039: 0.32, 58362: 0.28, 59215: 0.45}


def _start(exposure: Spotted) -> float:
    """As a modified Julian date; 0 if the header does not say."""
    stated = exposure.number("MJD-OBS", "MJD")
    return stated or (modified_julian_date(exposure.date) if exposure.date else 0)


def _needed(exposure: Spotted, key: str) -> float:
    if (value := exposure.number(key)) is None:
        raise ValueError(f"it has no number in {key}")
    return value


def _listed_spots(exposure: Spotted, count: int) -> np.ndarray:
    """(channels, spots, 2): each spot's (x, y) from 0, by the cards SATS.

    Spots move along a line with wavelength. That stands in for a card that is absent or wrong.
    """
    from scipy.stats import siegelslopes

    waves = exposure.wavelengths
    spots = np.full((len(waves), count, 2), np.nan)
    for channel, spot in np.ndindex(len(waves), count):
        if len(words := exposure.text(f"SATS{channel}_{spot}").split()) == 2:
            spots[channel, spot] = [parse_number(word, ".") for word in words]
    for track in spots.reshape(len(waves), -1).T:
        if (known := np.isfinite(track)).sum() < 2:
            raise ValueError("it has no cards SATS, which its pipeline's spot finder writes")
        line = np.polyval(siegelslopes(track[known], waves[known]), waves)
        track[:] = np.where(np.abs(track - line) < _STRAY, track, line)
    return spots


class GPI(Cards):
    """A spectral cube of GPI's pipeline."""

    instrument, plate_scale = "GPI", 0.014161

    def _name(self, key: str) -> str:
        """As the H of 'APOD_H_G6205'."""
        return (self.text(key).split("_") + [""])[1]

    @property
    def band(self) -> str:
        return self._name("IFSFILT")

    @property
    def date(self) -> str:
        return header_date({**self.header, "TIME-OBS": self.text("UTSTART")})

    @property
    def wavelengths(self) -> np.ndarray:
        return _needed(self, "CRVAL3") + _needed(self, "CD3_3") * np.arange(_needed(self, "NAXIS3"))

    @property
    def north_offset(self) -> float:
        if (rotation := self.number("IFSROTAT")) is not None:  # since the pipeline's version 1.6
            return rotation - _GPI_ROTATION
        for end, offset in _GPI_NORTH.items():
            if 0 < _start(self) < end:
                return offset
        warn(
            "The cubes have no IFSROTAT, and no date for which north was calibrated. Position "
            "angles may be 0.2 to 0.5 deg low: give --north-offset."
        )
        return 0.0

    @property
    def angle(self) -> float:
        if self.number("ROTANG") is not None:
            raise ValueError("it was rotated to north up already (ROTANG), speckles and all")
        return _needed(self, "AVPARANG") + _GPI_ROTATION - 90

    @property
    def spot_ratio(self) -> float:
        apodizer, order = self._name("APODIZER") or self.band, int(self.number("SATSORDR") or 1)
        return _GPI_RATIOS.get((apodizer, self.band * (self.band != apodizer), order), np.nan)

    def pixels(self) -> tuple[np.ndarray, np.ndarray]:
        spots = _listed_spots(self, 4)
        spots[..., 0] = self.shape[1] - 1 - spots[..., 0]
        with open_fits(self.path) as hdus:
            return np.array(hdus[1].data[..., ::-1], np.float32), spots


class CHARIS(Cards):
    """A cube that CHARIS's pipeline has extracted."""

    instrument, plate_scale = "CHARIS", 0.01615
    north_offset = 113.5  # pyKLIP's. The extraction pipeline has 113, and the CHARIS DPP 115.2

    @property
    def band(self) -> str:
        return self.text("FILTNAME")

    @property
    def date(self) -> str:
        return header_date({"DATE-OBS": self.text("UTC-DATE"), "TIME-OBS": self.text("UTC-TIME")})

    @property
    def wavelengths(self) -> np.ndarray:
        steps = _needed(self, "DLOGLAM") * np.arange(_needed(self, "NAXIS3"))
        return _needed(self, "LAM_MIN") / 1000 * np.exp(steps)

    @property
    def angle(self) -> float:
        return _needed(self, "PARANG")

    @property
    def spot_ratio(self) -> np.ndarray:
        """The CHARIS DPP's, for 25 nm on the mirror at 1.55 microns. It rose in August 2017."""
        ratio = 9.97e-4 if (self.number("MJD") or np.inf) < 57995 else 2.72e-3
        return ratio * ((self.number("X_GRDAMP") or np.nan) / 0.025 * 1.55 / self.wavelengths) ** 2

    def pixels(self) -> tuple[np.ndarray, np.ndarray]:
        if (grid := self.text("X_GRDST")).upper() == "OFF":
            raise ValueError("its satellite spots were off")
        with open_fits(self.path) as hdus:
            cube = np.nan_to_num(np.array(hdus[1].data, np.float32))
            weights = hdus[2].data if len(hdus) > 2 and hdus[2].size else np.ones(cube.shape)
        if self.text("SATS0_0"):
            spots = _listed_spots(self, 2 if grid in ("X", "Y", "Xdiag", "Ydiag") else 4)
        else:
            spots = self._fitted_spots(cube.astype(float), weights.astype(float), grid)
        return np.where(cube == 0, np.nan, cube), spots

    def _fitted_spots(self, cube: np.ndarray, weights: np.ndarray, grid: str) -> np.ndarray:
        """By pyKLIP's fit. Its reader would also smooth the frames, and write to the file."""
        try:
            from pyklip.instruments.utils.global_centroid import fitcen, get_sats_satf
        except ImportError as error:
            raise ImportError(
                f"Finding the spots in {self.path} needs pyKLIP: install vip-construct's "
                "'charis' extra."
            ) from error
        separation = self.number("X_GRDSEP") or 15.5  # lambda / D
        # From its own first guess, the fit loses a star that is 2 px off the middle.
        guess = symmetry_center(cube.mean(axis=0), _SPOT_HALF / 3)[:2]
        fit = fitcen(cube, weights, self.wavelengths, separation, guess, astrogrid=grid)
        if fit is None or abs(fit[1] / separation - 1) > _SAME_GRID:
            raise ValueError(f"pyKLIP finds no spots {separation:g} lambda/D from the star")
        return np.asarray(get_sats_satf(fit, cube, self.wavelengths, grid)[0])


# Each has `wavelengths` in microns, an `angle` that is VIP's once the `north_offset` is added, and
# a spot's flux over the star's or else NaN.
# `pixels` gives the cube, with east counter-clockwise from north, and the spots' places in it.
Spotted = GPI | CHARIS


def is_spheres(file: Cards) -> bool:
    """Whether it is a SPHERE cube that CHARIS's pipeline has extracted, and given its own cards."""
    arm = any(key.endswith(("SEQ ARM", "INS2 COMB IFS")) for key in file.header)
    return bool(file.number("LAM_MIN")) and (arm or file.text("INSTRUME") == "SPHERE")


def spotted(file: Cards) -> Spotted | None:
    """The file as its instrument's exposure, unless it is something else or is reduced already."""
    if file.number("NAXIS") != 3 or file.text("PSFSUB") or is_spheres(file):
        return None
    if file.text("CTYPE3") == "WAVE" and file.text("IFSFILT"):
        return GPI(file.path, file.header)
    return CHARIS(file.path, file.header) if file.number("LAM_MIN") else None


def _centred(exposure: Spotted, half: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The channels about the star, their mean spot without the halo, and the star's (x, y)."""
    cube, spots = exposure.pixels()
    stars, reach = spots.mean(axis=1), max(exposure.shape) // 2
    if not np.all((stars > 0) & (stars < np.subtract(exposure.shape[::-1], 1))):
        raise ValueError("its satellite spots are not about a point in the frame")
    frames, stamps = [], []
    for image, (x, y), places in zip(cube, stars, spots - stars[:, None] + reach, strict=True):
        frame = cut_out(image, x, y, reach)
        rest = frame - ring_medians(frame, np.isfinite(frame))
        inside = places[np.all(np.abs(places - reach) <= reach, axis=1)]
        cuts = np.ma.masked_invalid([cut_out(rest, u, v, _SPOT_HALF) for u, v in inside])
        frames.append(central(frame, min(half, reach)))
        stamps.append(cuts.reshape(-1, *[2 * _SPOT_HALF + 1] * 2).mean(axis=0).filled(np.nan))
    core = core_of(np.nansum(stamps, axis=0))
    if not core or not core.is_point or np.hypot(core.x - _SPOT_HALF, core.y - _SPOT_HALF) > _STRAY:
        raise ValueError("its pixels show no satellite spots where they should be")
    return np.array(frames), np.array(stamps), stars.mean(axis=0)


def _refuse_unlike(exposures: Sequence[Spotted]) -> None:
    """Files of several layouts make no sequence."""
    layouts = [f"{e.number('NAXIS3'):.0f} x {e.shape[0]} x {e.shape[1]}" for e in exposures]
    if len(set(layouts)) > 1:
        raise ValueError(f"The cubes must have one shape, but have {listing(layouts)}.")


def _level(cube: np.ndarray, stars: np.ndarray, exposures: Sequence[Spotted]) -> None:
    """Scale other exposure times to the first, in place. The spots show what a unit depends on."""
    times = [exposure.number("ITIME0", "EXPTIME") for exposure in exposures]
    first, *others = grouped(range(len(times)), times.__getitem__).values()
    fluxes = np.nansum(central(stars, 2), axis=(1, 2, 3))
    for group in others:
        gain = np.median(fluxes[first]) / np.median(fluxes[group])
        cube[:, group] *= gain
        stars[group] *= gain
        warn(
            f"{len(group)} file(s), from {exposures[group[0]].path.name} on, have another exposure "
            f"time. They are multiplied by {gain:.3g}, to the unit of {exposures[0].path.name}."
        )


def stack(
    exposures: list[Spotted], log: Log, half: int | None, north: float | None, verbose: bool
) -> Stack:
    """Centre the exposures in order of time, and take the star from their spots."""
    exposures, turns = sorted(exposures, key=_start), {}
    for exposure in exposures:
        try:
            turns[exposure] = exposure.angle
        except ValueError as error:
            log[exposure.path].note = str(error)
    check_one_sequence((exposure.path, _start(exposure), turn) for exposure, turn in turns.items())
    _refuse_unlike(list(turns))
    half = min(half or max(exposures[0].shape), max(exposures[0].shape) // 2)
    values = len(exposures) * (exposures[0].number("NAXIS3") or 1) * (2 * half + 1) ** 2
    check_memory(12 * values, f"Stacking {len(exposures)} cubes", "Crop them with --size.")
    kept = {}
    for exposure in tqdm(turns, desc="Centring", disable=not verbose):
        entry = log[exposure.path]
        try:
            frames, spot, star = _centred(exposure, half)
        except ValueError as error:
            entry.note = str(error)
            continue
        mirrored = isinstance(exposure, GPI)
        entry.x, entry.y = exposure.shape[1] - 1 - star[0] if mirrored else star[0], star[1]
        entry.angle = turns[exposure] + (exposure.north_offset if north is None else north)
        entry.used_as, kept[exposure] = "science", (frames, spot)
    lost = [log[exposure.path] for exposure in exposures if exposure not in kept]
    if not kept:
        raise ValueError(f"No cube can be used: {listing(entry.note for entry in lost)}.")
    for note, entries in grouped(lost, lambda entry: entry.note).items():
        warn_left_out([entry.file for entry in entries], f"file(s) cannot be used ({note})")
    used = list(kept)
    cube = np.stack([frames for frames, _ in kept.values()], axis=1)
    ratios = np.array([np.broadcast_to(e.spot_ratio, len(cube)) for e in used])
    is_calibrated = bool(np.isfinite(ratios).all())
    stars = np.array([spot for _, spot in kept.values()])
    stars /= ratios[..., None, None] if is_calibrated else 1
    _level(cube, stars, used)
    angles = unwrapped(np.array([log[exposure.path].angle for exposure in used]))
    star, north = median_frame(stars), used[0].north_offset if north is None else north
    return Stack(
        cube, angles, used[0].wavelengths, star, "the satellite spots", north, is_calibrated
    )
