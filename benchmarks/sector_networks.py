"""What each sector network is worth, beside no network, by the paper's exact recipe.

python benchmarks/sector_networks.py [MODEL ...]
"""

import sys
import warnings
from functools import partial
from unittest import mock

import numpy as np
from cases import CASES
from limits import filtered, limits, tuned_pca
from scipy.stats import gmean
from vip_hci.psfsub import pca_annular

import vip_construct as vc
from vip_construct.core.geometry import offsets, radii, rotation_span
from vip_construct.core.psf import source_cube
from vip_construct.core.rings import GOLDEN_ANGLE, polar_points
from vip_construct.methods.sector import method

NAMES = ("beta Pic", "kappa And", "HIP 15039")
MODELS = ("sector-tuned", "sector-small", "sector")
AZIMUTHS, TURNS = 4, 2


def flux_map(model, cube, case):
    """The paper's, as a stack of one. The throughput is skipped, since it does not enter."""
    with mock.patch.object(method, "measured_throughput", lambda done, area, _: 1.0 + 0 * area):
        return vc.construct_maps(
            cube, case.angles, fwhm=case.fwhm, psf=case.psf, verbose=False, method="sector",
            model=model, restore=False, radius_out=(max(case.radii) + 1.5) * case.fwhm,
        ).detection[None].astype(float)  # fmt: skip


def depths(model, case, baseline):
    """Tuned PCA's limits over those of the map as it is, and of its best filter at each radius."""

    def reduce(cube, case):
        image = flux_map(model, cube, case)
        return np.concatenate([image, filtered(image, case)])

    plain, *others = baseline / limits(reduce, case, 0.3 * baseline, AZIMUTHS)
    return gmean(plain), gmean(np.max(others, axis=0))


def papers_pca(cube, case):
    """Annuli of 17 px at a FWHM of 5, with every component and the least protection that runs."""
    gap = (0.1, 1) if rotation_span(case.angles) > 30 else 0.05
    return pca_annular(
        cube, case.angles, fwhm=case.fwhm, asize=round(3.4 * case.fwhm), ncomp=len(cube),
        delta_rot=gap, imlib="opencv", verbose=False,
    )  # fmt: skip


def papers_snrs(reduce, case, baseline):
    """Of planets at three times tuned PCA's limit: the peak over the RMS within 3 px in radius."""
    distances, found = case.fwhm * np.array(case.radii), []
    dy, dx = offsets(case.cube.shape)
    for turn in range(TURNS):
        thetas = 360 * turn / TURNS + GOLDEN_ANGLE * np.arange(len(distances))
        planets = zip(distances, thetas, 3 * baseline, strict=True)
        cube = case.cube + source_cube(case.cube.shape, case.angles, case.psf, planets)
        image = np.nan_to_num(np.squeeze(reduce(cube, case)))
        gaps = np.abs(dx + 1j * dy - polar_points(distances, thetas)[:, None, None]) / case.fwhm
        for gap, distance in zip(gaps, distances, strict=True):
            ring = (gaps.min(axis=0) > 1.5) & (np.abs(radii(image.shape) - distance) <= 3)
            found.append(image[gap <= 0.5].max() / np.sqrt(np.mean(image[ring] ** 2)))
    return found


def main(*models):
    warnings.simplefilter("ignore")
    cases = [(case, tuned_pca(case)) for case in (CASES[name]() for name in NAMES)]
    theirs = np.concatenate([papers_snrs(papers_pca, *each) for each in cases])
    print(f"Each triple is for {', '.join(NAMES)}.")
    control = None
    for model in ("none", *(models or MODELS)):
        found = np.array([depths(model, *each) for each in cases]).T
        control = found if control is None else control
        print(model)
        for label, gains in (
            ("the map, over no network", found[0] / control[0]),
            ("filtered, over no network", found[1] / control[1]),
            ("filtered, over tuned PCA", found[1]),
        ):
            print(f"  {label:<26} {gmean(gains):.2f}  {gains.round(2)}")
        ours = np.concatenate([papers_snrs(partial(flux_map, model), *each) for each in cases])
        print(
            f"  the paper's test: above PCA for {np.sum(ours > theirs)} of {len(ours)} planets, by "
            f"a median of {np.median(ours / theirs):.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
