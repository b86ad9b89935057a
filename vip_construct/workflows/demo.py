"""First contact: a simulated planet, found by ConStruct and by PCA."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..adi import checked_job
from ..files.arrays import write_fits
from ..files.atomic import PathLike
from ..learning.simulation.sequences import simulate_sequence
from ..pipeline import reduce_to_maps
from ..plots import plot_maps
from ..studies.baselines.annular import tune_annular
from ..studies.sources.candidates import find_candidates
from ..studies.sources.snr import value_at
from ..studies.study import Study
from .limits import Baseline, limit_setup
from .output import Output
from .reduction import image_cards, significant_sources

_PLANET = (16.0, 50.0, 4e-4)  # radius px, theta deg, contrast
_FRAMES = 24  # few, since the time of pca_annular grows as their cube


def run_demo(
    out: PathLike = "demo", *, overwrite: bool = False, verbose: bool = True
) -> dict[str, float]:
    """Simulate a sequence with a planet, and reduce it both ways. It needs no network.

    Parameters
    ----------
    out : str or path
        Receives the simulated ``cube.fits``, ``angles.fits`` and ``psf.fits``, the reduced
        ``construct.fits`` and ``pca.fits``, and ``comparison.png``.
    overwrite, verbose : bool

    Returns
    -------
    dict
        The planet's S/N, as `Maps.snr` defines it, for "ConStruct" and for VIP's "pca_annular",
        which is tuned and filtered at each separation.
    """
    names = ("cube", "angles", "psf", "construct", "pca")
    output = Output(out, [*(f"{name}.fits" for name in names), "comparison.png"], overwrite)
    sequence = simulate_sequence(2026, n_frames=_FRAMES, rotation=60, planets=[_PLANET])
    fwhm = sequence.fwhm
    job = checked_job(sequence.cube, sequence.angles, fwhm=fwhm, psf=sequence.psf)
    maps = reduce_to_maps(job, verbose)
    found = significant_sources(find_candidates(maps))
    pca = Baseline.tuned(
        limit_setup(sequence, job),
        found,
        lambda rings: tune_annular(rings, Study(rings, None, None, verbose)),
    )
    pca_frame, pca_snr, filtered = pca.images()
    star = np.asarray(sequence.psf) * np.asarray(sequence.star_flux)
    arrays = sequence.cube, sequence.angles, star, maps.frame, pca_frame
    panels: dict[str, Any] = {"ConStruct": maps, "pca_annular, tuned": (filtered, pca_snr)}
    figure = plot_maps(panels, fwhm, sequence.companions, sequence.plate_scale)
    with output:
        for name, array in zip(names, arrays, strict=True):
            cards = {"OBJECT": sequence.name, "FWHM": fwhm}
            if name in ("construct", "pca"):
                cards |= image_cards(sequence, array.shape)
            write_fits(output / f"{name}.fits", array, cards)
        output.save_figure("comparison.png", figure)
    snrs, (x, y) = {"ConStruct": maps.snr, "pca_annular": pca_snr}, sequence.companions[0]
    return {name: value_at(image, image.shape, x, y) for name, image in snrs.items()}
