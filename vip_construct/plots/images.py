"""Reduced images beside one another, on the same scales."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from ..core.geometry import largest_radius, radii
from ..core.rings import robust_sigma
from ..maps.maps import Maps
from ..studies.sources.snr import snr_map, value_at
from .canvas import literal, new_figure

Sources = Sequence[Sequence[float]]
_SNR_RANGE = (-4.0, 6.0)  # at the least
_STAMP = 3.0  # FWHM on each side of a source


def _show(
    axes: Axes,
    image: np.ndarray,
    shape: tuple[int, ...],
    step: float,
    window: tuple[float, float, float] = (0, 0, np.inf),
    **style: Any,
) -> Any:
    """Draw on the cube's pixel coordinates, whatever the image's own step. 0 is not reduced.

    Only the pixels in the `window` are drawn: a square of some reach about (x, y).
    """
    edges, parts = [], []
    for own, cube, middle in zip(image.shape[::-1], shape[::-1], window[:2], strict=True):
        places = cube // 2 + (np.arange(own) - own // 2) * step
        gaps = np.abs(places - middle)
        first, last = np.flatnonzero(gaps <= max(window[2] + step, gaps.min()))[[0, -1]]
        edges += [places[first] - step / 2, places[last] + step / 2]
        parts.append(slice(first, last + 1))
    image = image[parts[1], parts[0]]
    axes.set_facecolor("0.25")
    extent = (edges[0], edges[1], edges[2], edges[3])
    return axes.imshow(image, origin="lower", extent=extent, interpolation="none", **style)


def _view(axes: Axes, frame: np.ndarray) -> int:
    """Leave out the blank border that `radius_out` leaves. Returns the width shown, in pixels."""
    (ny, nx), reach = frame.shape, int(np.ceil(radii(frame.shape)[frame != 0].max(initial=0)))
    if not 0 < reach < largest_radius(frame.shape):
        return int(nx)
    edges = np.array([-reach - 0.5, reach + 0.5])
    axes.set(xlim=nx // 2 + edges, ylim=ny // 2 + edges)
    return 2 * reach + 1


def _frame_scale(frame: np.ndarray, fwhm: float, sources: Sources) -> AsinhNorm:
    """Linear through the noise, then logarithmic up to the brightest source."""
    outside = frame[(radii(frame.shape) > 2 * fwhm) & (frame != 0)]
    outside = outside if outside.size else np.ones(1)
    peaks = [value_at(frame, frame.shape, source[0], source[1]) for source in sources]
    top = max([np.quantile(np.abs(outside), 0.999), *peaks])
    # A reconstructed image has next to no noise.
    knee = max(3 * robust_sigma(outside), top / 100)
    return AsinhNorm(knee, vmin=-knee, vmax=max(top, 2 * knee))


def _snr_scale(peak: float) -> AsinhNorm:
    return AsinhNorm(_SNR_RANGE[1] / 2, vmin=_SNR_RANGE[0], vmax=max(_SNR_RANGE[1], peak))


def _colorbar(figure: Figure, drawn: Any, axes: Axes, label: str) -> None:
    """With as many round numbers as fit along the stretch."""
    scale, ticks = drawn.norm, {0.0: drawn.norm(0.0)}
    powers = np.floor(np.log10(scale.vmax)) - np.arange(5)
    rounds = np.outer(10**powers, [5, 2, 1, -5, -2, -1]).ravel()
    for tick, place in zip(rounds, scale(rounds), strict=True):
        if 0 <= place <= 1 and min(abs(place - other) for other in ticks.values()) > 0.07:
            ticks[tick] = place
    bar = figure.colorbar(drawn, ax=axes, ticks=sorted(ticks), format="%g", label=label, shrink=0.9)
    bar.minorticks_off()


def _sky_axes(
    axes: Axes, shape: tuple[int, ...], width: int, plate_scale: float, north_up: bool
) -> None:
    """Ticks in arcseconds from the star and a scale bar. Data coordinates stay pixels."""
    names = ("ΔRA", "ΔDec") if north_up else ("Δx", "Δy")
    signs = (-1 if north_up else 1, 1)
    for axis, size, name, sign in zip(
        (axes.xaxis, axes.yaxis), shape[::-1], names, signs, strict=True
    ):
        reach = (min(size, width) - 1) // 2 * plate_scale
        values = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(-reach, reach)
        values = [round(value, 9) + 0.0 for value in values if abs(value) <= reach]
        places = [size // 2 + sign * value / plate_scale for value in values]
        axis.set_ticks(places, [f"{value:g}".replace("-", "−") for value in values])
        axis.set_label_text(f"{name} (arcsec)")
    length = float(f"{width * plate_scale / 7:.1g}")
    ends = [0.03, 0.03 + length / plate_scale / width]
    axes.plot(ends, [0.03] * 2, color="white", transform=axes.transAxes)
    axes.text(0.03, 0.05, f"{length:g}″", color="white", transform=axes.transAxes)


def _compass(axes: Axes) -> None:
    for label, tip in (("N", (0.96, 0.18)), ("E", (0.82, 0.04))):
        axes.annotate(
            label,
            (0.96, 0.04),
            tip,
            xycoords="axes fraction",
            ha="center",
            va="center",
            color="white",
            arrowprops={"arrowstyle": "<-", "color": "white", "shrinkB": 0},
        )


def _mark(axes: Axes, sources: Sources, fwhm: float, side: int, numbered: bool = True) -> None:
    radius = max(1.6 * fwhm, side / 45)
    for number, (x, y) in enumerate(sources, 1):
        axes.add_patch(Circle((x, y), radius, fill=False, color="white", linewidth=0.7))
        if numbered:
            axes.annotate(str(number), (x + 0.9 * radius, y + 0.9 * radius), color="white")


def _masked(image: np.ndarray) -> np.ndarray:
    return np.ma.masked_equal(image, 0)


def draw_stamp(
    axes: Axes,
    snr: np.ndarray,
    shape: tuple[int, ...],
    step: float,
    source: Sequence[float],
    fwhm: float,
    title: str,
    peak: float,
) -> None:
    """An S/N map about a source, on a scale up to `peak`, titled with its S/N at that place."""
    x, y, reach, top = source[0], source[1], _STAMP * fwhm, max(_SNR_RANGE[1], peak)
    scale = Normalize(min(_SNR_RANGE[0], -0.2 * top), top)
    _show(axes, _masked(snr), shape, step, (x, y, reach), norm=scale, cmap="viridis")
    axes.add_patch(Circle((x, y), fwhm, fill=False, color="white", linewidth=0.6))
    axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), xticks=[], yticks=[])
    axes.set_title(f"{title}: S/N {value_at(snr, shape, x, y, step):.1f}", fontsize="medium")


def plot_fits(images: np.ndarray, sources: Sources, fwhm: float, labels: Sequence[str]) -> Figure:
    """A column for each source: the S/N of the data, and of the model and residual (2, y, x)."""
    (model, residual), count = images, len(labels)
    figure = new_figure(1 + 2.1 * max(count, 2), 6.2)
    grid = figure.subplots(3, count, squeeze=False)
    for column, (x, y), label in zip(grid.T, sources, labels, strict=True):
        reach, top = _STAMP * fwhm, max(_SNR_RANGE[1], value_at(model, model.shape, x, y, 1))
        for axes, image, limit in zip(
            column, (model + residual, model, residual), (top, top, _SNR_RANGE[1]), strict=True
        ):
            style = {"norm": Normalize(-limit, limit), "cmap": "RdBu_r"}
            shown = _show(axes, _masked(image), image.shape, 1, (x, y, reach), **style)
            axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), xticks=[], yticks=[])
            figure.colorbar(shown, ax=axes, shrink=0.8)
        column[0].set_title(literal(label), fontsize="medium")
    for axes, name in zip(grid[:, 0], ("Data", "Model", "Residual"), strict=True):
        axes.set_ylabel(name)
    return figure


def plot_thumbnail(maps: Maps, sources: Sources) -> Figure:
    """The S/N map alone and small, for a survey's index."""
    figure = new_figure(1.8, 1.8)
    axes = figure.add_axes((0, 0, 1, 1), xticks=[], yticks=[])
    figure.set_layout_engine("none")
    shape, scale = maps.frame.shape, _snr_scale(maps.snr.max())
    _show(axes, _masked(maps.snr), shape, maps.resolution, norm=scale, cmap="viridis")
    _mark(axes, sources, maps.fwhm, _view(axes, maps.frame), numbered=False)
    return figure


def plot_image(maps: Maps, plate_scale: float | None, north_up: bool, flux_unit: str) -> Figure:
    """The linear image of the sky, its error, and their ratio."""
    image, error, unit = maps.image, maps.image_error, literal(flux_unit)
    ratio = np.divide(image, error, out=np.zeros(image.shape), where=error > 0)
    low, high = np.quantile(error[error > 0], [0.01, 0.99]) if error.any() else (1, 1)
    panels = [
        ("Image", image, _frame_scale(image, maps.fwhm, ()), "inferno", unit),
        ("1σ error", _masked(error), AsinhNorm(low, vmin=0, vmax=high), "cividis", unit),
        ("Image over error", _masked(ratio), _snr_scale(ratio.max()), "viridis", ""),
    ]
    figure = new_figure(13.5, 3.9)
    for axes, (title, shown, scale, colors, label) in zip(
        figure.subplots(1, 3), panels, strict=True
    ):
        _colorbar(figure, _show(axes, shown, image.shape, 1, norm=scale, cmap=colors), axes, label)
        axes.set(title=title, xlabel="x (px)", ylabel="y (px)")
        width = _view(axes, image)
        if plate_scale:
            _sky_axes(axes, image.shape, width, plate_scale, north_up)
        if north_up:
            _compass(axes)
    return figure


def _panels(result: Any, fwhm: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The frame, the S/N map, and the latter's step."""
    if isinstance(result, Maps):
        return result.frame, result.snr, result.resolution
    if isinstance(result, tuple):
        return np.nan_to_num(result[0]), np.nan_to_num(result[1]), 1
    return np.nan_to_num(result), snr_map(result, fwhm), 1


def plot_maps(
    results: Mapping[str, Maps | np.ndarray | tuple[np.ndarray, np.ndarray]],
    fwhm: float,
    sources: Sources = (),
    plate_scale: float | None = None,
    *,
    north_up: bool = False,
    flux_unit: str = "",
    stamps: bool = True,
) -> Figure:
    """A row for each reduction: its frame, its S/N map, and a stamp of each source.

    All rows share their scales, which are asinh, so that a bright source and the noise both show.
    They show the area that the first row has reduced.

    Parameters
    ----------
    results : dict
        From a label to `Maps`, to any algorithm's frame (y, x), whose S/N is then computed, or
        to a pair of a frame and its S/N map.
    fwhm : float
        Pixels.
    sources : sequence of (x, y)
    plate_scale : float, optional
        Arcseconds per pixel, for the ticks and a scale bar. Data coordinates stay pixels.
    north_up : bool
        Whether the angles turn north up, with east to the left. Only then is a compass drawn.
    flux_unit : str
    stamps : bool

    Returns
    -------
    matplotlib.figure.Figure
    """
    stamped = sources if stamps else ()
    per_column = max(1, min(len(stamped), 3))
    widths = [4.6, 4.6] + [3.9 / max(per_column, 1.6)] * -(-len(stamped) // per_column)
    figure = new_figure(sum(widths) + 1.6, 4.5 * len(results))
    grid = figure.add_gridspec(
        len(results) * per_column, len(widths), width_ratios=widths, hspace=0.06
    )
    rows = [_panels(result, fwhm) for result in results.values()]
    peaks = [
        max(value_at(snr, frame.shape, place[0], place[1], step) for frame, snr, step in rows)
        for place in sources
    ]
    kinds = [
        ("frame", _frame_scale(rows[0][0], fwhm, sources), "inferno", literal(flux_unit)),
        ("S/N", _snr_scale(max([rows[0][1].max(), *peaks])), "viridis", ""),
    ]
    for row, (name, (frame, snr, step)) in enumerate(zip(results, rows, strict=True)):
        for column, (title, scale, colors, unit) in enumerate(kinds):
            axes = figure.add_subplot(grid[row * per_column : (row + 1) * per_column, column])
            image, own = (_masked(snr), step) if column else (frame, 1)
            _colorbar(
                figure, _show(axes, image, frame.shape, own, norm=scale, cmap=colors), axes, unit
            )
            axes.set(title=f"{literal(name)}: {title}", xlabel="x (px)", ylabel="y (px)")
            width = _view(axes, rows[0][0])
            if plate_scale:
                _sky_axes(axes, frame.shape, width, plate_scale, north_up)
            if north_up:
                _compass(axes)
            _mark(axes, sources, fwhm, width)
        for index, source in enumerate(stamped):
            axes = figure.add_subplot(
                grid[row * per_column + index % per_column, 2 + index // per_column]
            )
            draw_stamp(axes, snr, frame.shape, step, source, fwhm, str(index + 1), peaks[index])
    return figure
