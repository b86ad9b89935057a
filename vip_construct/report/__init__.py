"""Self-contained HTML pages. Every value passes through Jinja's escaping."""

from __future__ import annotations

import base64
from typing import Any

import jinja2
from matplotlib.figure import Figure

from .._version import __version__
from ..plots.canvas import png


def _inline(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def render(page: str, **values: Any) -> str:
    """The page "reduction" or "survey" as text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["inline"] = _inline
    return environment.get_template(f"{page}.html").render(version=__version__, **values)
