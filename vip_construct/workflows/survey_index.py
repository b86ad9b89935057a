"""What a survey writes of all its sequences together."""

from __future__ import annotations

import itertools
from typing import Any

from ..core.checks import warn
from ..files.atomic import write_csv, write_text
from ..plots import plot_snr_comparison
from ..plots.canvas import pdf, png
from ..plots.completeness import plot_completeness
from ..plots.curves import plot_survey_limits
from ..report import render
from ..studies.physical.masses import Completeness
from .output import Output
from .survey_epochs import STAR_FILES, Epoch, compare_epochs
from .survey_table import Entry

THUMBNAIL = "thumbnail.png"
SNR_COLUMNS = ("snr_construct", "snr_pca", "snr_paper_construct", "snr_paper_pca")
_RESULTS = (
    "index.html", "survey.csv", "snr.png", "limits.pdf", "companions.csv", "completeness.csv",
    "completeness.pdf",
)  # fmt: skip


def index_files(entries: list[Entry]) -> list[str]:
    """The names of all that `write_index` may write."""
    stems = dict.fromkeys(entry.stem for entry in entries)
    return [*_RESULTS, *(name.format(stem) for stem in stems for name in STAR_FILES)]


def _sources(output: Output, done: list[dict[str, Any]]) -> Any:
    """Write survey.csv, and return the figure of its S/N."""
    rows = [summary | source for summary in done for source in summary["sources"]]
    columns = ["name", "frames", "rotation", "x", "y", "position", *SNR_COLUMNS, "date"]
    columns = list(dict.fromkeys(columns + [name for each in done for name in each["columns"]]))
    write_csv(output / "survey.csv", columns, (map(row.get, columns) for row in rows))
    if not rows:
        return None
    ours, theirs = ([row[name] for row in rows] for name in SNR_COLUMNS[:2])
    labels = [row["name"][:20] for row in rows] if len(rows) < 15 else ()
    figure = plot_snr_comparison(ours, theirs, [row["frames"] for row in rows], labels)
    output.save_figure("snr.png", figure)
    return figure


def _completeness(output: Output, stars: list[list[Epoch]]) -> list[bytes]:
    """Write the mean over the stars that have mass limits. Returns its figure, then each star's."""
    limits = {
        epochs[0][0].name: found
        for epochs in stars
        if (found := [summary["mass_limits"] for _, summary in epochs if summary["mass_limits"]])
    }
    if not limits:
        return []
    mean = Completeness.of(list(limits.values()))
    cells = zip(itertools.product(mean.masses, mean.axes), mean.chance.flat, strict=True)
    columns = ("mass_mjup", "semi_major_axis_au", "chance")
    write_csv(output / "completeness.csv", columns, ((*cell, chance) for cell, chance in cells))
    title = f"The mean of {len(limits)} stars" if len(limits) > 1 else next(iter(limits))
    figure = plot_completeness(mean, title)
    output.save_bytes("completeness.pdf", pdf(figure))
    each = (plot_completeness(Completeness.of([limits[name]]), name, 4.5) for name in limits)
    return [png(figure), *(png(own, 80) for own in each if len(limits) > 1)]


def write_index(
    output: Output, title: str, finished: list[Epoch], failures: dict[str, str]
) -> None:
    """Write the page, and the tables and figures beside it."""
    done, by_name = [summary for _, summary in finished], dict[str, list[Epoch]]()
    for entry, summary in finished:
        by_name.setdefault(entry.name, []).append((entry, summary))
    stars = list(by_name.values())
    curves = {summary["label"]: summary["limits"] for summary in done if summary["limits"]}
    limits = plot_survey_limits(curves) if curves else None
    if limits is not None:
        output.save_bytes("limits.pdf", pdf(limits))
    epochs = compare_epochs(output, stars)
    notes = [note for star in epochs for note in star["notes"]] + [
        f"{summary['label']} has no references: no other star has its sampling, filter and field, "
        "and speckles like its own."
        for summary in done
        if summary["references"] == {}
    ]
    thumbnails = [(output.folder / each["folder"] / THUMBNAIL).read_bytes() for each in done]
    page = render(
        "survey", title=title, done=done, failures=failures, figure=_sources(output, done),
        limits=limits, thumbnails=thumbnails, epochs=epochs, notes=notes,
        completeness=_completeness(output, stars),
    )  # fmt: skip
    write_text(output / "index.html", page)
    for note in notes:
        warn(note)
