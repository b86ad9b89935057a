"""A reduction's report: figures, caveats, a paragraph of methods for a paper, and the page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import QTable
from matplotlib.figure import Figure

from ..core.geometry import rotation_span
from ..core.sequence import ADISequence
from ..core.words import counted, listed
from ..files.transmission import OWN_CURVE
from ..inputs.job import Job
from ..plots import plot_contrast, plot_maps, plot_vetting
from ..plots.canvas import laid_out, pdf
from ..plots.completeness import plot_completeness
from ..plots.curves import plot_frames
from ..plots.images import plot_fits, plot_image
from ..plots.spectra import plot_spectra
from ..report import render
from ..studies.baselines.quick import DESCRIPTION, WITH_SDI
from ..studies.physical.masses import Completeness
from ..studies.sources.candidates import MOST_EXPECTED
from .reduction import PSF_NAMES, Reduction, leading

FIGURES = ("maps", "image", "candidates", "fits", "spectra", "contrast", "completeness", "weights")
_MOST_LISTED = 20  # of each kind of candidate, and of the limits' separations
_MOST_SPECTRA = 6
REFERENCES = (
    "Christiaens, V., et al. 2023, Journal of Open Source Software, 8, 4774",
    "Gomez Gonzalez, C. A., et al. 2017, AJ, 154, 7",
    "Mawet, D., et al. 2014, ApJ, 792, 97",
    "Wolf, T. N., Jones, B. A., & Bowler, B. P. 2024, AJ, 167, 92",
)
_METHODS = {
    "dense": "Its dense method, which differs from the paper's, predicts the speckles at each "
    "pixel from their surroundings, and corrects the prediction by ridge regression along time.",
    "sector": "As in the paper, a neural network is shown each sector with its middle masked, and "
    "ridge regression along time predicts the speckles behind the mask from its output.",
    "none": "We ran the paper's recipe with no network: in each sector, ridge regression along "
    "time alone predicts the speckles behind a mask from their surroundings.",
}
_ERRORS = {
    "center_error": "the star's position ({:g} px)",
    "plate_scale_error": "the plate scale ({:g} arcsec/px)",
    "north_error": "true north ({:g}°)",
    "star_flux_error": "the star's flux ({:.1%})",
}


def table_rows(table: QTable) -> list[dict[str, Any]]:
    """Plain values by column, for a page."""
    columns = [table[name].value.tolist() for name in table.colnames]
    return [dict(zip(table.colnames, row, strict=True)) for row in zip(*columns, strict=True)]


def pca_description(settings: Mapping[str, Any]) -> str:
    """How the baseline was made, in words."""
    return f"{DESCRIPTION} {WITH_SDI}" if "sdi" in settings else DESCRIPTION


def _figures(result: Reduction, rows: list[dict[str, float]], extended: bool) -> dict[str, Figure]:
    sequence, maps = result.sequence, result.maps
    panels: dict[str, Any] = {"ConStruct": maps}
    if result.pca_frame is not None:
        # Its own frame would mislead: it is not smoothed, and planets lose most of their flux.
        image = result.pca_frame if extended else result.pca_filtered
        panels["Tuned PCA"] = (image, result.pca_snr)
    circled = [(row["x"], row["y"]) for row in rows[:_MOST_LISTED] if row["significant"]]
    figures = {
        "maps": plot_maps(
            panels, sequence.fwhm, circled, sequence.plate_scale, north_up=sequence.north_up,
            flux_unit=sequence.flux_unit, stamps=False,
        ),
        "weights": plot_frames(sequence.angles, maps.weights, maps.transparency),
    }  # fmt: skip
    if extended:
        figures["maps"].axes[0].set_title("ConStruct: reconstructed")
        figures["image"] = plot_image(
            maps, sequence.plate_scale, sequence.north_up, sequence.flux_unit
        )
    if result.spectra:
        figures["spectra"] = plot_spectra(result.spectra[:_MOST_SPECTRA], sequence.flux_unit)
    if result.fit_images is not None and rows:
        shown = rows[: np.clip(len(circled), 3, _MOST_SPECTRA)]
        titles = [f"{n}: χ² {row['chi2_reduced']:.1f}" for n, row in enumerate(shown, 1)]
        places = [(row["x"], row["y"]) for row in shown]
        figures["fits"] = plot_fits(result.fit_images, places, sequence.fwhm, titles)
    if result.vetting is not None:
        labels = [
            f"{number}: {'significant' if row['significant'] else 'probable noise'}"
            for number, row in enumerate(rows, 1)
        ]
        figures["candidates"] = plot_vetting(maps, result.vetting, labels)
    if result.contrast is not None:
        figures["contrast"] = plot_contrast(
            result.contrast, details=True, candidates=leading(result.candidates)[:_MOST_LISTED]
        )
    if result.mass_limits:
        figures["completeness"] = plot_completeness(Completeness.of([[result.mass_limits]]))
    return {name: laid_out(figure) for name, figure in figures.items()}


def _summary(result: Reduction) -> str:
    sequence = result.sequence
    span = rotation_span(sequence.angles)
    turn = f"over {span:.1f}°" if span else "without field rotation"
    facts = [f"{counted(len(sequence.angles), 'frame')} {turn}"]
    if sequence.cube.ndim == 4:
        facts.append(counted(len(sequence.cube), "channel"))
    if sequence.reference is not None:
        facts.append(counted(sequence.reference.shape[-3], "reference frame"))
    facts += [f"FWHM {sequence.fwhm:.2f} px", f"{result.maps.method} method"]
    if sequence.date:
        facts.append(f"observed on {sequence.date[:10]}")
    return ", ".join(facts) + "."


def limit_caveats(sequence: ADISequence, planet: str, transmission: Any) -> list[str]:
    """A sentence for each missing input that changes what fluxes and limits mean."""
    sentences = {
        f"No PSF was given (--psf), so {planet} stands for a planet in the fluxes and the "
        "limits.": sequence.psf is None,
        "No transmission curve was given (--transmission), so fluxes and limits are not corrected "
        "for a coronagraph's mask.": transmission is None,
        f"Fluxes and limits are corrected for the coronagraph's mask by the {OWN_CURVE} beside "
        "the cube. Give --transmission for another curve.": (
            transmission is not None and transmission is sequence.transmission
        ),
        "The star's flux is unknown (--star-flux), so there are fluxes in the cube's units but no "
        "magnitudes.": sequence.star_flux is None,
        "The plate scale is unknown (--plate-scale), so separations are in pixels.": (
            sequence.plate_scale is None
        ),
    }
    return [sentence for sentence, holds in sentences.items() if holds]


def caveats(
    sequence: ADISequence, job: Job, planet: str, has_sources: bool, transmission: Any
) -> tuple[str, ...]:
    """A sentence for each missing input that changes what the numbers mean."""
    exportable = has_sources and sequence.north_up and sequence.plate_scale is not None
    sentences = {
        "North is unknown (--angle-offset, 0 if the angles turn north up), so position angles "
        "and offsets are those of the image.": not sequence.north_up,
        "The wavelengths are unknown (--wavelengths), so spectra go by channel"
        + ", and there is no spectral differencing" * (job.scales is None)
        + ".": sequence.cube.ndim == 4 and sequence.wavelengths is None,
        "The date is unknown (--date), so orbitize.csv was not written.": (
            exportable and not sequence.date
        ),
        "The field does not rotate, so a speckle that the references lack looks like a companion, "
        "and passes every check. Confirm a candidate with other references or another roll.": (
            has_sources and rotation_span(sequence.angles) == 0 and job.scales is None
        ),
    }
    shared = limit_caveats(sequence, planet, transmission)
    return (*shared, *(sentence for sentence, holds in sentences.items() if holds))


def data_sentence(sequence: ADISequence) -> str:
    """What was reduced."""
    span, data = rotation_span(sequence.angles), counted(len(sequence.angles), "frame")
    if sequence.cube.ndim == 4:
        data += f" in {counted(len(sequence.cube), 'channel')}"
    if span > 0:
        data += f" over {span:.1f}° of field rotation"
    if sequence.reference is not None:
        data += f", and {counted(sequence.reference.shape[-3], 'reference frame')}"
    return f"The data are {data}."


def method_sentences(settings: Mapping[str, Any], joint: bool, aligned: bool) -> list[str]:
    """How ConStruct subtracted the speckles, given whether the channels were reduced together."""
    method = "none" if settings.get("model") == "none" else settings["method"]
    together = "aligns the speckles of all channels and " * aligned
    together += "models the covariance of the channels across wavelength and time together."
    if not joint:
        sentences = [_METHODS[method]]
    elif method == "dense":
        sentences = [f"Its dense method, which differs from the paper's, {together}"]
    else:
        sentences = [_METHODS[method], f"A second stage {together}"]
    if settings["restore"]:
        sentences.append(
            f"To avoid self-subtraction, signal above about {6 if joint else 4}σ was removed while "
            "the speckles were modelled, and then put back."
        )
    return sentences


def _reduction(result: Reduction, settings: Mapping[str, Any]) -> list[str]:
    sequence, aligned = result.sequence, "sdi" in settings
    modes = ["ADI"] * (rotation_span(sequence.angles) > 0)
    modes += ["RDI"] * (sequence.reference is not None) + ["SDI"] * aligned
    joint = aligned or ("spectrum" in settings and len(sequence.cube) > 1)
    has_unet = settings["method"] == "sector" and settings["model"] != "none"
    from_map = result.planet == PSF_NAMES["airy"] and sequence.cube.ndim == 3
    fitted = "places" if from_map else "fluxes and places"
    return [
        data_sentence(sequence),
        f"We subtracted the speckles by {listed(modes or ['ADI'])} with vip-construct "
        f"{settings['version']}, an independent "
        "implementation of ConStruct (Wolf et al. 2024) for VIP (Gomez Gonzalez et al. 2017; "
        "Christiaens et al. 2023).",
        *method_sentences(settings, joint, aligned),
        f"The network shapes the maps and the limits, but the {fitted} of candidates above S/N 4 "
        "are fitted without it." * has_unet,
        "The image shown is its regularised reconstruction of the sky, extended emission included."
        * bool(settings["extended"]),
        f"Fluxes are in an aperture one FWHM ({sequence.fwhm:.2f} px) across, for a point source "
        f"shaped like {result.planet}, and "
        f"are {'not ' * ('transmission' not in settings)}corrected for a coronagraph's "
        "transmission.",
        "The S/N is the t statistic of Mawet et al. (2014) on the detection map. A peak is "
        f"significant if noise would put fewer than {MOST_EXPECTED:g} such peaks in the field.",
    ]


def _error_budget(sequence: ADISequence, settings: Mapping[str, Any]) -> str:
    """A sentence on what the candidates' errors include."""
    parts = [text.format(settings[name]) for name, text in _ERRORS.items() if settings.get(name)]
    if sequence.distortion_error and sequence.plate_scale:
        parts.append(f"distortion and registration ({1e3 * sequence.distortion_error:.0f} mas)")
    if not parts:
        return "Errors are 1σ, and leave out those of centring, plate scale, north and star flux."
    return f"Errors are 1σ, and include those of {listed(parts)}."


def _methods(result: Reduction, settings: Mapping[str, Any]) -> str:
    """The paragraph, which cites `REFERENCES`."""
    sentences = _reduction(result, settings)
    if result.candidates["significant"].any():
        sentences.append(_error_budget(result.sequence, settings))
        sentences.append(
            "A source's width and smear were fitted where the data demanded it, and where the "
            "whitened residuals were still too large, its errors were scaled by their RMS."
        )
    if result.contrast is not None:
        sentences.append(
            "The 5σ limits follow from the scatter of the flux map in each ring, without its "
            "sources, corrected for small samples (Mawet et al. 2014) and for the response to "
            "fake planets."
        )
    if result.sequence.cube.ndim == 4:
        sentences.append(
            "Fluxes and limits are means over the channels, and the limits are for planets of "
            f"{'a given' if 'spectrum' in settings else 'a grey'} spectrum."
        )
    return " ".join(filter(None, sentences))


def _check(curve: QTable | None) -> dict[str, Any] | None:
    """How the curve's fake planets came back, over what the maps had promised."""
    if curve is None:
        return None
    rows = curve[np.isfinite(curve["injected_flux"])]
    shares = rows["recovered_flux"].value / rows["injected_flux"].value
    snr = np.median(rows["recovered_snr"].value / rows["threshold"].value)
    return {"shares": shares, "flux": np.median(shares), "snr": snr}


def reduction_page(
    result: Reduction,
    settings: Mapping[str, Any],
    threshold: float,
    warnings: Sequence[str],
    command: str,
) -> tuple[str, dict[str, bytes]]:
    """The HTML, and each of its `FIGURES` as a PDF."""
    rows = table_rows(leading(result.candidates))
    figures, curve = _figures(result, rows, settings["extended"]), result.contrast
    limits = [] if curve is None else table_rows(curve[:: -(-len(curve) // _MOST_LISTED)])
    gains = [] if curve is None or "gain" not in curve.colnames else curve["gain"].value
    gains = np.array([gain for gain in gains if 0 < gain < np.inf])
    reversed_ = result.vetting and result.vetting.maps.get("Reversed angles")
    page = render(
        "reduction",
        title=result.sequence.name,
        summary=_summary(result),
        north_up=result.sequence.north_up,
        flux_unit=result.sequence.flux_unit,
        encircled_energy=result.sequence.encircled_energy,
        warnings=warnings,
        caveats=result.caveats,
        figures=figures,
        sources=[row for row in rows if row["significant"]],
        noise=[row for row in rows if not row["significant"]],
        errors=_error_budget(result.sequence, settings),
        most_listed=_MOST_LISTED,
        most_expected=f"{MOST_EXPECTED:g}",
        threshold=f"{threshold:g}",
        reversed_peak=reversed_.snr.max() if reversed_ else None,
        limits=limits,
        gains=(np.exp(np.log(gains).mean()), gains.min(), gains.max()) if gains.size else None,
        pca=None if result.pca_frame is None else pca_description(settings),
        check=_check(curve),
        n_spectra=len(result.spectra),
        methods=_methods(result, settings),
        references=REFERENCES,
        command=command,
        settings=settings,
    )
    return page, {name: pdf(figure) for name, figure in figures.items()}
