"""Self-contained HTML pages. Every value passes through Jinja's escaping."""

from __future__ import annotations

import base64
import math
from typing import Any

import jinja2
from matplotlib.figure import Figure

from .._version import __version__
from ..plots.canvas import png


def _inline(figure: Figure | bytes) -> str:
    content = figure if isinstance(figure, bytes) else png(figure)
    return "data:image/png;base64," + base64.b64encode(content).decode()


def _with_error(value: float, error: float) -> str:
    """Both rounded to the error's second digit."""
    if not 0 < error < math.inf:
        return f"{value:.4g}"
    digits = 1 - math.floor(math.log10(error))
    shown = max(digits, 0)
    return f"{round(value, digits):.{shown}f} ± {round(error, digits):.{shown}f}"


def _limit(value: float, quantity: str) -> str:
    return f"{-2.5 * math.log10(value):.1f} mag" if quantity == "contrast" else f"flux {value:.3g}"


def render(page: str, **values: Any) -> str:
    """The page "reduction", "comparison" or "survey" as text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"inline": _inline, "with_error": _with_error, "limit": _limit}
    return environment.get_template(f"{page}.html").render(version=__version__, **values)
