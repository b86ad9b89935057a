"""A comparison's page, with a paragraph of methods for a paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from astropy.table import QTable
from matplotlib.figure import Figure

from ..core.sequence import ADISequence
from ..core.words import counted, listed
from ..plots.curves import legend_name
from ..report import render
from .report import REFERENCES, data_sentence, method_sentences, table_rows

_CLEAR = 2  # errors by which a gain must differ from 1 to be called one


def verdict(table: QTable, name: str) -> str:
    """A sentence on an algorithm's mean gain, and on whether chance could explain it."""
    records = table.meta["algorithms"]
    first, record = next(iter(records)), records[name]
    gain, error = record["mean_gain"], record["mean_gain_error"]
    if not gain > 0:
        return f"There is no separation at which both {first} and {name} reach a limit."
    outcome = f"{first if gain > 1 else name} sees fainter planets"
    if abs(gain - 1) <= _CLEAR * error:
        outcome = "chance could explain the difference"
    name += "" if {"tuning", "weights_sha256"} & record.keys() else " (not tuned)"
    return f"The limit of {name} is {gain:.2f} ± {error:.2f} times that of {first}: {outcome}."


def _ours(name: str, record: Mapping[str, Any], facts: Mapping[str, Any]) -> list[str]:
    settings = record["settings"]
    joint = facts["scale_list"] or facts["spectrum"]
    numbers = [
        f"{key} = {settings[key]:.3g}"
        for key in ("alpha", "mask_radius", "sector_size", "stride")
        if key in settings
    ]
    if record["weights_sha256"] and settings["model"] != "none":
        numbers.append(
            f"the weights “{settings['model']}” (SHA-256 {record['weights_sha256'][:12]})"
        )
    return [
        f"“{name}” is ConStruct{f', with {listed(numbers)}' if numbers else ''}.",
        *method_sentences(settings, joint, facts["scale_list"]),
    ]


def _theirs(name: str, record: Mapping[str, Any]) -> str:
    if "tuning" in record:
        return (
            f"“{name}” is VIP's annular PCA, in an annulus about each separation. There, fake "
            "planets chose its width, its protection angle, its scaling, its number of components "
            "and a filter (an aperture, a Gaussian or a band-pass). It was tuned on the noise that "
            "it is measured in, which favours it."
        )
    given = [
        f"{key} = {value}"
        for key, value in record["settings"].items()
        if key not in ("fwhm", "scale_list")
    ]
    return (
        f"“{name}” is VIP's {record['function']}, with {listed(given)} and otherwise its "
        "defaults. It was not tuned."
    )


def _methods(table: QTable, sequence: ADISequence, facts: Mapping[str, Any]) -> str:
    meta, records = table.meta, table.meta["algorithms"]
    radii = sorted({*table["separation_px"].value / meta["fwhm"]})
    span = f"from {radii[0]:.1f} to {radii[-1]:.1f}" if len(radii) > 1 else f"of {radii[0]:.1f}"
    sentences = [
        data_sentence(sequence),
        f"We compared {len(records)} algorithms with VIP {meta['vip_version']} (Gomez Gonzalez et "
        f"al. 2017; Christiaens et al. 2023) and vip-construct {meta['vip_construct_version']}, an "
        "independent implementation of ConStruct (Wolf et al. 2024).",
    ]
    for name, record in records.items():
        sentences += (
            _ours(name, record, facts) if "weights_sha256" in record else [_theirs(name, record)]
        )
    if facts["companions"]:
        kind = "significant candidate" if facts["searched"] else "known companion"
        action = "subtracted" if facts["searched"] else "subtracted or masked"
        sentences.append(f"We first {action} {counted(facts['companions'], kind)}.")
    sentences += [
        "With the angles reversed, VIP's cube_inject_companions added fake planets shaped like "
        f"{facts['planet']}, at {meta['n_azimuths']} azimuths for each of "
        f"{counted(len(radii), 'separation')} {span} FWHM ({meta['fwhm']:.2f} px).",
        "All algorithms got the same places, and each got planets at its own expected limit."
        if meta["quick"]
        else "All algorithms got the same planets, at several fluxes about their limits.",
        "The S/N is a planet's flux, in an aperture one FWHM across or under the tuned filter, "
        "over the scatter of that flux in its ring without planets. The limit is where a line "
        f"through S/N against flux reaches {meta['sigma']:g}σ, corrected for small samples (Mawet "
        f"et al. 2014){' and for' if facts['transmission'] else ' but not for'} a coronagraph's "
        "transmission.",
        "Fluxes are means over the channels, for planets of "
        f"{'a given' if facts['spectrum'] else 'a grey'} spectrum." * (sequence.cube.ndim == 4),
        "The gain is a ratio of limits, and its mean over the separations is geometric. Its 1σ "
        "error comes from the differences between the algorithms on the same planets and on the "
        "same speckles, allowing for their correlation within a resolution element.",
        *(verdict(table, name) for name in list(records)[1:]),
    ]
    return " ".join(filter(None, sentences))


def comparison_page(
    table: QTable,
    figure: Figure,
    sequence: ADISequence,
    facts: Mapping[str, Any],
    warnings: Sequence[str],
    caveats: Sequence[str],
    command: str,
) -> str:
    """The HTML. `facts` say what the planets were, and which kinds of input were given."""
    records = table.meta["algorithms"]
    return render(
        "comparison",
        title=sequence.name,
        summary=data_sentence(sequence),
        verdicts=[verdict(table, name) for name in list(records)[1:]],
        warnings=warnings,
        caveats=caveats,
        figure=figure,
        records=records,
        legends={name: legend_name(name, record) for name, record in records.items()},
        limits=table_rows(table),
        methods=_methods(table, sequence, facts),
        references=REFERENCES,
        command=command,
    )
