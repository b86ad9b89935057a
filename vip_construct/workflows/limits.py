"""A loaded sequence's detection limits, and the tuned PCA that stands beside them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import QTable

from ..adi import construct_maps
from ..core import checks
from ..core.derotation import along_tracks
from ..core.geometry import central, embed, largest_radius, radii
from ..core.sequence import ADISequence
from ..inputs.job import Job
from ..maps.maps import Maps
from ..studies.baselines.quick import tune_baseline
from ..studies.curves.contrast import add_limits, separations
from ..studies.curves.predicted import SIGMA, STEP, FluxMaps, smooth_limits
from ..studies.injections.setup import InjectionSetup, every_fwhm
from ..studies.injections.tuned import TunedPCA
from ..studies.sources.snr import snr_and_error

Sources = Sequence[tuple[float, float, Any]]  # x, y, and a flux or one for each channel
_FIRST = 1.5  # FWHM: closer in, a ring has too few resolution elements to show its noise
_CHECKED = 15  # FWHM of the curve that get planets. Further out the response has levelled off
_SHARED_COLUMNS = ("threshold", "transmission")


def limit_setup(sequence: ADISequence, job: Job) -> InjectionSetup:
    """The sequence, with the radii of its curve: those of the reduced area that frames cover."""
    setup = InjectionSetup.of(job, sequence.cube, sequence.reference)
    first = max(_FIRST * setup.fwhm, job.radius_int + setup.fwhm)
    last = min(job.radius_out, job.half, largest_radius(job.shape)) - setup.fwhm
    return setup.at(every_fwhm(first, last, STEP * setup.fwhm))


@dataclass(frozen=True, eq=False)
class Baseline:
    """Tuned PCA, and the sequence as it takes it: whole, and less its sources."""

    algorithm: TunedPCA
    whole: InjectionSetup
    empty: InjectionSetup
    inside: np.ndarray  # beyond the detector's edge there is only what was filled in

    @classmethod
    def tuned(
        cls,
        setup: InjectionSetup,
        sources: Sources,
        tune: Callable[[InjectionSetup], TunedPCA] = tune_baseline,
    ) -> Baseline:
        """Tuned at the first radius and at every whole FWHM from the second."""
        shape = setup.cube.shape
        seen = np.isfinite(setup.cube).reshape(-1, *shape[-2:]).any(axis=0)
        inside = along_tracks(central(seen, largest_radius(shape)), setup.angles) > 0.5
        with checks.already_warned():
            whole = setup.for_pca()
        empty = whole.without(sources)
        rings = empty.at(np.r_[setup.radii[0], setup.radii[1::2]])
        return cls(tune(rings), whole, empty, embed(inside, shape))

    def __call__(self, cube: np.ndarray) -> FluxMaps:
        """The maps of the sequence, or of one like it."""
        setup = self.whole
        frame, flux = np.array(self.algorithm(cube, setup.angles, setup.reference)) * self.inside
        snr, error = snr_and_error(flux, setup.fwhm)
        passed = setup.passed(radii(frame.shape))
        return FluxMaps(frame.astype(np.float32), flux / passed, error / passed, snr)

    def images(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The frame, the S/N and the filtered frame, as `Reduction` describes them."""
        maps, psf = self(self.whole.cube), self.whole.psf
        peak = psf.max(axis=(-2, -1)).mean() * self.whole.passed(radii(maps.frame.shape))
        return maps.frame, maps.snr, (maps.flux * peak).astype(np.float32)


def measure_sequence(
    sequence: ADISequence,
    setup: InjectionSetup,
    maps: Maps,
    options: Mapping[str, Any],
    sources: Sources,
    pca: Baseline | None,
    advance: Callable[[], object],
) -> QTable:
    """The limits of the point-source reduction, with PCA's in columns that start with ``pca_``."""
    if not len(setup.radii):
        raise ValueError("The reduced area is too narrow.")
    point_sources = {**options, "extended": False, "full_output": False, "verbose": False}
    reach = setup.radii[0] + _CHECKED * setup.fwhm
    far = (reach, maps) if reach + 2 * setup.fwhm < setup.radii[-1] else None
    if far:
        point_sources["radius_out"] = reach + 2 * setup.fwhm

    def reduce(cube: np.ndarray) -> Maps:
        with checks.already_warned():
            again = construct_maps(cube, sequence.angles, **point_sources)
        advance()
        return again

    ny, nx = maps.frame.shape
    places = np.array([complex(x - nx // 2, y - ny // 2) for x, y, _ in sources])
    empty = setup.without(sources)  # a bright source would raise the noise far from itself
    before = reduce(empty.cube) if sources or far else maps
    limits, check = smooth_limits(empty, before, reduce, places, far)
    star, passed = sequence.star_flux, setup.passed(setup.radii)
    table = separations(setup.radii, sequence.plate_scale)
    add_limits(table, limits, passed, star)
    if pca is not None:
        theirs = QTable()
        limits = smooth_limits(pca.empty, pca(pca.empty.cube), pca, places)[0]
        add_limits(theirs, limits, passed, star)
        for name in theirs.colnames:
            if name not in _SHARED_COLUMNS:
                table[f"pca_{name}"] = theirs[name]
        table["gain"] = theirs["flux"] / table["flux"]
    table["injected_flux"], table["recovered_flux"], table["recovered_snr"] = check
    table.meta.update(sigma=SIGMA, small_sample=True, fwhm=setup.fwhm, method=maps.method)
    return table
