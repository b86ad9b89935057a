"""What a column's name, its unit and the comments above it say about its numbers."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..atomic import PathLike

_LONGEST = 300  # characters of a label or a comment that are looked at


def _any_of(alternatives: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{alternatives})\b")


_ANGLE_WORDS = (
    r"(?:par|parr|para|pos|rot|derot|field)?ang(?:les?|s|ul[oi]s?|ol[oi])?(?:list|s)?|pas?|para"
    r"|parang\w*|paral+a\w*|derot\w*|theta|\w*winkel|rot|rotation|roll"
)
_ANGLE = _any_of(_ANGLE_WORDS)
# These name something else even beside the word "angle".
_OTHER_ANGLES = {
    "hour angles": _any_of(r"hour\w*|ha|lha|stunden\w*|horaire|horario"),
    "pointings": _any_of(r"zenith\w*|zd|elev\w*|el|alt|altitude|az|azimuth\w*|sun|moon|wind|phase"),
    "errors": _any_of(r"err|errors?|sigma|std|rms|unc|uncertainty"),
}
_OTHER_NUMBERS = {
    "airmasses": _any_of(r"air ?m\w*|am|sec ?z|luftmasse"),
    "dates or times": _any_of(
        r"[mhb]?jd\w*|julian|dates?\w*|datum|\w*times?|timestamps?|utc?|lst|sidereal|epochs?"
        r"|exposures?|dit|seconds|minutes|days?|years?|zeit"
    ),
    "coordinates": _any_of(r"ra|dec|declination|ascension"),
    "wavelengths": _any_of(r"wave\w*|lambdas?|lbdas?|wl|wvl?s?"),
    "measures of the conditions": _any_of(r"seeing|strehl|fwhm|flux\w*|counts|temp\w*|humidity"),
    "frame numbers": re.compile(
        r"^(?:(?:frame|file|image|integration) ?)?(?:frames?|index|idx|id|number|num|no|nr)$"
    ),
}
_SAYS_NOTHING = re.compile(
    r"(?:(?:primary|sci|arr|array|data|values?|col|column|var|field|unnamed|list|deg|degrees?|rad"
    r"|radians?|[a-z])\b ?)*"
)
_DEGREES, _RADIANS = r"deg|degs|degrees?|grad", r"rad|rads|radians?"
_DEGREES_IN = {
    _DEGREES: 1.0,
    _RADIANS: 180 / math.pi,
    "mrad|milliradians?": 0.18 / math.pi,
    "arcmin|arcminutes?": 1 / 60,
    "arcsec|arcseconds?": 1 / 3600,
    "mas": 1 / 3.6e6,
}
_OTHER_UNIT = re.compile(r"h|hrs?|hours?|hourangle|s|sec|seconds?|ms|min|d|days?|yr|[nuμ]?m|pix|px")
_NO_LONGER = _any_of(
    rf"(?:from|not|not in|instead of|than) (?:{_RADIANS}|{_DEGREES})"
    rf"|(?:{_RADIANS}|{_DEGREES})(?= (?:converted )?(?:to|into) (?:{_RADIANS}|{_DEGREES}))"
)
_STATES_RADIANS = re.compile(
    rf"(?:^|\b(?:{_ANGLE_WORDS}|units?|values?) )(?:(?:all|are|is|given|converted|in|to) +)*"
    rf"(?:{_RADIANS})\s*$"
)
_MOST_RADIANS = 4 * math.pi  # a turn, unwrapped through another


@dataclass(frozen=True)
class Quantity:
    """What a reader looks for in a table."""

    plural: str  # for messages
    is_named: Callable[[str], bool]  # whether a column or an array of this name holds it
    option: str = "brackets after the path"  # how the user chooses among several
    is_large: bool = False  # whether it may exceed a thousand, so that 1,200 needs thought


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers from a file, with what the file says of them."""

    number: int  # from 1
    values: np.ndarray  # NaN where a cell holds no number
    name: str = ""
    unit: str = ""
    is_named: bool = False  # by a table's header, and not by a title that may be about anything
    comments: tuple[str, ...] = ()
    gap: str = ""  # the error for its first cell without a number


def words(label: str) -> str:
    """Its words in lower case, without accents, so that "hourAngle_2" is "hour angle"."""
    plain = unicodedata.normalize("NFKD", label[:_LONGEST].replace("°", " deg "))
    plain = "".join(letter for letter in plain if not unicodedata.combining(letter))
    plain = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain.replace("->", " to ").replace("→", " to "))
    return " ".join(re.findall(r"[^\W\d_]+", plain.lower()))


def split_unit(title: str) -> tuple[str, str]:
    """A column's name, and the unit in brackets after it."""
    name, unit = re.split(r"[\[(]|$", title, maxsplit=1)
    return name.strip(), unit.strip("[]()")


def meaning(label: str) -> str:
    """'angles', what else the label says that its numbers are, or nothing."""
    # "Angle from the hour angle" is an angle, and "airmass of each frame" is not.
    subject = re.split(r" (?:of|for|by|from|at|in|per|to|with|vs) ", words(label))[0]
    for kinds in (_OTHER_ANGLES, {"angles": _ANGLE}, _OTHER_NUMBERS):
        for kind, pattern in kinds.items():
            if pattern.search(subject):
                return kind
    return ""


def says_nothing(label: str) -> bool:
    """Whether it is a name that programs give to any column, such as "value" or "col1"."""
    return bool(_SAYS_NOTHING.fullmatch(words(label)))


def is_unit(label: str) -> bool:
    """Whether it is a unit and nothing more."""
    text = words(label)
    return any(re.fullmatch(unit, text) for unit in (*_DEGREES_IN, _OTHER_UNIT.pattern))


def _stated_unit(column: Column) -> str:
    """The unit in the column's own field, or at the end of its name."""
    if column.unit.strip():
        return column.unit
    bracketed = re.search(r"[\[(]([^\[\]()]*)[\])]\s*$", column.name[:_LONGEST])
    if bracketed and is_unit(bracketed[1]):
        return bracketed[1]
    last = words(column.name).split()[-2:]
    if column.is_named and last and last[0] not in ("from", "not"):
        return last[-1] if any(re.fullmatch(unit, last[-1]) for unit in _DEGREES_IN) else ""
    return ""


def _unit_in_prose(path: PathLike, column: Column, largest: float) -> str:
    """Radians if a comment says so plainly. A mere mention of them may be about anything."""
    lines = [
        (line, " ".join(_NO_LONGER.sub("", words(line)).split()))
        for line in (*column.comments, column.name)
    ]
    in_radians = [(line, text) for line, text in lines if _any_of(_RADIANS).search(text)]
    if not in_radians:
        return "deg"
    if not any(_any_of(_DEGREES).search(text) for _, text in lines) and any(
        _STATES_RADIANS.search(text) and meaning(line) in ("", "angles")
        for line, text in in_radians
    ):
        return "rad"
    if largest > _MOST_RADIANS:
        return "deg"
    raise ValueError(
        f"{path} mentions radians ({in_radians[0][0][:60]!r}), and its angles could be in either "
        "unit. Say which with [deg] or [rad] after the column's name, as in 'angle [deg]'."
    )


def in_degrees(path: PathLike, column: Column) -> np.ndarray:
    """The column's values in degrees, which they are unless the file says otherwise."""
    largest = float(np.max(np.abs(column.values), initial=0, where=np.isfinite(column.values)))
    unit = words(_stated_unit(column)) or _unit_in_prose(path, column, largest)
    if _OTHER_UNIT.fullmatch(unit):
        raise ValueError(
            f"The numbers in {path} must be angles in degrees or radians, but their unit is "
            f"{unit!r}. Give the derotation angles, or correct the unit."
        )
    if re.fullmatch(_RADIANS, unit) and largest > _MOST_RADIANS:
        raise ValueError(
            f"{path} says that its angles are in radians, but they reach {largest:g}. If they are "
            "degrees, write [deg] after the column's name."
        )
    # Any other unit is a leftover, such as the BUNIT of the cube whose header was copied.
    factor = next((f for name, f in _DEGREES_IN.items() if re.fullmatch(name, unit)), 1.0)
    return column.values * factor
