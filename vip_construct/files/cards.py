"""The FITS cards in which the facts about a sequence travel between commands, and its WCS."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from ..core.checks import FWHM_RANGE, as_plate_scale, warn
from ..core.sequence import ADISequence
from .tables.numbers import parse_number

LONGEST_EPOCH = 30  # days: a space telescope's rolls are hours to two weeks apart
_CREATOR = "vip-construct"
_CARDS_OF_FIRST_RELEASE = {"VERSION", "RAW", "OPTIONS"}  # its nirc2 command named no creator
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(T\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_WITH_MONTH_NAMES = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%Y %B %d")
_NO_UNIT = ("unknown", "none", "n/a", "nan", "undefined")
_MOST_DISTORTION = 1.0  # arcseconds: a larger value is in another unit


def sequence_cards(sequence: ADISequence) -> dict[str, Any]:
    """What is known of `sequence`, by keyword."""
    ra, dec = sequence.coordinates or (None, None)
    cards = {
        "CREATOR": _CREATOR,
        "OBJECT": sequence.name,
        "FWHM": sequence.fwhm,
        "PLATESCL": sequence.plate_scale,
        "BUNIT": sequence.flux_unit,
        "TARG_RA": ra,
        "TARG_DEC": dec,
        "DATE-OBS": sequence.date,
        "NORTHUP": sequence.north_up or None,
        "DISTERR": sequence.distortion_error or None,
    }
    return {keyword: value for keyword, value in cards.items() if value not in (None, "")}


def card_number(
    header: Mapping[str, Any], keyword: str, low: float = -math.inf, high: float = math.inf
) -> float | None:
    """The card's number, if it holds one from `low` to `high`."""
    value = header.get(keyword)
    if isinstance(value, str):
        value = parse_number(value, ".")
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        return None
    return float(value) if math.isfinite(value) else None


def card_text(header: Mapping[str, Any], keyword: str) -> str:
    """The card's text; empty if it holds none."""
    value = header.get(keyword)
    return value.strip() if isinstance(value, str) else ""


def iso_date(text: str) -> str:
    """A date in ISO 8601 and UTC, from any spelling that has one meaning. Else nothing."""
    text = re.sub(r"\s*(Z|UTC?)$", "", text.strip())
    if parts := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[T ]+(\d\d?)(.*))?", text):
        year, month, day, hour, rest = parts.groups()
        text = f"{year}-{month:0>2}-{day:0>2}" + (
            f"T{hour:0>2}{rest.replace(' ', '')}" if hour else ""
        )
    for form in _WITH_MONTH_NAMES:
        with contextlib.suppress(ValueError):
            text = datetime.strptime(re.sub(r"[-,. ]+", " ", text), form).date().isoformat()
    try:
        moment = datetime.fromisoformat(text)
        if moment.tzinfo:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        return ""
    return text if _ISO_DATE.fullmatch(text) else moment.isoformat()


def header_date(header: Mapping[str, Any]) -> str:
    """The `iso_date` of DATE-OBS, with TIME-OBS where that holds the time apart."""
    day, time = card_text(header, "DATE-OBS"), card_text(header, "TIME-OBS")
    return (":" in time and ":" not in day and iso_date(f"{day}T{time}")) or iso_date(day)


def header_coordinates(header: Mapping[str, Any]) -> tuple[float, float] | None:
    """The star's (ra, dec) in degrees. Telescopes write 0, 0 when they do not know."""
    ra, dec = card_number(header, "TARG_RA", 0, 360), card_number(header, "TARG_DEC", -90, 90)
    return None if ra is None or dec is None or ra == dec == 0 else (ra, dec)


def is_ours(header: Mapping[str, Any]) -> bool:
    """Whether one of our commands wrote it, so that its cards mean what they mean here."""
    return header.get("CREATOR") == _CREATOR or set(header) >= _CARDS_OF_FIRST_RELEASE


def header_fwhm(header: Mapping[str, Any]) -> float | None:
    """The card FWHM, if it can be a width in pixels."""
    return card_number(header, "FWHM", *FWHM_RANGE)


def header_plate_scale(header: Mapping[str, Any]) -> float | None:
    """The card PLATESCL, if it can be arcseconds per pixel."""
    try:
        return as_plate_scale(card_number(header, "PLATESCL"))
    except ValueError:
        warn(
            f"The header's PLATESCL = {header['PLATESCL']} cannot be arcseconds per pixel, and is "
            "ignored. Give --plate-scale."
        )
        return None


def sequence_facts(header: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of `ADISequence` that only a header tells. A card of junk counts as absent."""
    unit = card_text(header, "BUNIT")
    return {
        "flux_unit": "" if unit.lower() in _NO_UNIT else unit,
        "coordinates": header_coordinates(header),
        "date": header_date(header),
        "band": card_text(header, "FILTER"),
        "north_up": header.get("NORTHUP") is True,
        "distortion_error": card_number(header, "DISTERR", 0, _MOST_DISTORTION) or 0.0,
    }


def wcs_cards(sequence: ADISequence, shape: tuple[int, ...], step: float = 1) -> dict[str, Any]:
    """For an image of `shape` whose pixels are `step` of the cube's. None without a plate scale.

    Right ascension and declination need the star's and true north. Else they are offsets.
    """
    if sequence.plate_scale is None:
        return {}
    scale = sequence.plate_scale * step
    cards: dict[str, Any] = {"CRPIX1": shape[-1] // 2 + 1.0, "CRPIX2": shape[-2] // 2 + 1.0}
    if sequence.coordinates is None or not sequence.north_up:
        axes, unit, origin, size = ("XOFFSET", "YOFFSET"), "arcsec", (0.0, 0.0), scale
    else:
        axes, unit, size = ("RA---TAN", "DEC--TAN"), "deg", scale / 3600
        origin, cards["RADESYS"] = sequence.coordinates, "ICRS"
    for axis, sign in ((1, -1), (2, 1)):  # east is to the left
        cards[f"CTYPE{axis}"], cards[f"CUNIT{axis}"] = axes[axis - 1], unit
        cards[f"CRVAL{axis}"], cards[f"CDELT{axis}"] = origin[axis - 1], sign * size
    return cards | {"PLATESCL": scale}
