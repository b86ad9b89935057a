"""Gain in 5-sigma flux over tuned, filtered PCA, and what each stage of the dense method adds.

python benchmarks/sensitivity.py [--stages] [CASE ...]
"""

import argparse
import warnings
from unittest import mock

import numpy as np
from cases import CASES
from limits import apertures, limits, tuned_pca
from scipy.stats import gmean

import vip_construct as vc
from vip_construct.methods.dense import method
from vip_construct.methods.dense.network import pretrained


def _matched_filter(_weights):
    return lambda zones, _white: np.broadcast_to(
        np.eye(zones.covariance.shape[-1], dtype="f"), zones.covariance.shape
    )


def _measured_only(_weights):
    return lambda zones, _white: np.linalg.inv(
        zones.covariance + 1e-4 * np.eye(zones.covariance.shape[-1], dtype="f")
    )


NETWORKS = {
    "no network": _matched_filter,
    "pretrained alone": lambda weights: pretrained(weights, adapt=False),
    "adaptation alone": _measured_only,
    "both": pretrained,
}


def detection(network="both", **options):
    def reduce(cube, case):
        with mock.patch.object(method, "pretrained", NETWORKS[network]):
            maps = vc.construct_maps(
                cube,
                case.angles,
                case.reference,
                fwhm=case.fwhm,
                psf=case.psf,
                verbose=False,
                **options,
            )
        return maps.detection[None].astype(float)

    return reduce


def frame(cube, case):
    return apertures(
        [vc.construct_adi(cube, case.angles, case.reference, fwhm=case.fwhm, verbose=False)], case
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=", ".join(map(repr, CASES)).replace("%", "%%")
    )
    parser.add_argument("--stages", action="store_true", help="leave out each stage in turn")
    arguments = parser.parse_args()
    reductions = {
        "detection, PSF given": detection(),
        "frame, no PSF": frame,
    }
    if arguments.stages:
        reductions |= {
            f"{name}, {ridge}": detection(name, alpha=alpha)
            for ridge, alpha in (("ridge", None), ("no ridge", 1e9))
            for name in NETWORKS
            if (name, alpha) != ("both", None)
        }
    warnings.simplefilter("ignore")
    for name in arguments.cases or CASES:
        case = CASES[name]()
        baseline = tuned_pca(case)
        print(f"{name} ({case}), at {case.radii} FWHM")
        for label, reduce in reductions.items():
            gains = baseline / limits(reduce, case, 0.3 * baseline, 3)[0]
            print(f"  {label:<28} {gmean(gains):.2f}  {gains.round(2)}", flush=True)


if __name__ == "__main__":
    main()
