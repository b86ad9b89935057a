"""VIP's contrast curve of the sector method, with and without `restore`, against injected planets.

python benchmarks/sector_curves.py [MODEL]
"""

import sys
from dataclasses import replace

import cases
import numpy as np
from photutils.aperture import CircularAperture
from vip_hci.metrics import contrast_curve

import vip_construct as vc
from vip_construct.core.geometry import central, to_xy
from vip_construct.core.psf import source_cube

RADII = np.array([2.5, 4, 5.5])  # in FWHM
HALF_WIDTH = 33  # px: a FWHM and a half beyond the last radius
AZIMUTHS = 4
STAR_FLUX = 1e6  # any will do that is above the limits, since VIP caps a contrast at 1
FAINTNESS = 0.3  # of the 5-sigma limit, so that the sky model does not see the planet


def lone_throughput(case, fluxes, options):
    """The share of its aperture flux that one planet keeps, at each radius and azimuth."""

    def reduce(cube):
        return vc.construct_adi(cube, case.angles, fwhm=case.fwhm, verbose=False, **options)

    empty, shares = reduce(case.cube), []
    for radius, flux in zip(RADII * case.fwhm, fluxes, strict=True):
        for theta in np.arange(AZIMUTHS) * 360 / AZIMUTHS:
            planet = source_cube(case.cube.shape, case.angles, case.psf, [(radius, theta, flux)])
            aperture = CircularAperture(to_xy(empty.shape, radius, theta), case.fwhm / 2)
            shares.append(aperture.do_photometry(reduce(case.cube + planet) - empty)[0][0] / flux)
    return np.reshape(shares, (len(RADII), AZIMUTHS))


def vip_curve(case, options):
    """VIP's throughput and 5-sigma flux at each radius, with every default."""
    curve = contrast_curve(
        case.cube, case.angles, case.psf, case.fwhm, 1.0, STAR_FLUX, vc.construct_adi,
        plot=False, verbose=False, **options,
    )  # fmt: skip
    throughput, contrast = (
        np.interp(RADII * case.fwhm, curve["distance"], curve[name])
        for name in ("throughput", "sensitivity_student")
    )
    return throughput, STAR_FLUX * contrast


def measure(case, options):
    """The table's rows."""
    # It reverses the angles itself, and the case's are reversed already.
    limits = vc.measure_contrast(
        case.cube, -case.angles, case.fwhm, algo_options=options, psf=case.psf,
        radii=RADII * case.fwhm, n_azimuths=AZIMUTHS, verbose=False,
    )  # fmt: skip
    lone = lone_throughput(case, FAINTNESS * np.asarray(limits["flux"]), options)
    throughput, limit = vip_curve(case, options)
    return {
        "VIP's throughput": throughput,
        "A lone faint planet's throughput": lone.mean(axis=1),
        "Its scatter over azimuth": lone.std(axis=1, ddof=1),
        "VIP's 5-sigma flux": limit,
        "measure_contrast's 5-sigma flux": limits["flux"],
        "Its standard error": limits["flux_std"] / np.sqrt(AZIMUTHS),
    }


def main(model="sector-tuned"):
    case = cases.betapic().cut(np.s_[::2])
    case = replace(case, cube=central(case.cube, HALF_WIDTH).astype(np.float32))
    for restore in (True, False):
        print(f"beta Pic, {case}, {model}, restore={restore}, at {RADII} FWHM")
        options = {"method": "sector", "model": model, "restore": restore}
        for name, values in measure(case, options).items():
            print(f"  {name}:", ", ".join(f"{value:.4g}" for value in values), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
