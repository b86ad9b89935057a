"""Spectral sequences: depth beside PCA, the errors of spectra, false alarms and cost.

python benchmarks/spectral.py [depth] [spectra] [alarms] [speed] [memory] [bright]

The sequences are simulated, since no real one with rotation is public at a small size.
"""

import sys
import time
import warnings

import numpy as np
from peak_memory import peak_gib
from scipy import ndimage
from scipy.stats import gmean
from spectral_cases import CASES, RADII, Case, at, limits, own_limits
from speed import seconds

import vip_construct as vc
from vip_construct.core.geometry import radii, to_xy
from vip_construct.core.psf import airy, source_cube


def depth():
    for name, arguments in CASES.items():
        case = Case(*arguments)
        for kind, spectrum in case.spectra.items():
            ours, faint = own_limits(case, kind)
            gains = limits(case, case.pca_grid, spectrum, faint) / ours
            print(f"{name}, {kind}: {gmean(gains):.2f} ({gains.min():.2f})", flush=True)


def spectra(trials=6):
    for name, arguments in CASES.items():
        case, random, rows = Case(*arguments), np.random.default_rng(0), []
        spectrum, errors = case.spectra["methane"], case.maps(case.cube).flux_error
        for _ in range(trials):
            thetas = random.uniform(0, 360) + np.array([0, 180])
            rings = random.uniform(RADII[0], RADII[-1], 2)
            sources = [(r, t, 15 * at(errors, r, t)) for r, t in zip(rings, thetas, strict=True)]
            cube = case.cube + case.planets(spectrum, sources)
            maps, alone = case.maps(cube), case.maps(cube, scale_list=None, collapse_ifs=None)
            for radius, theta, flux in sources:
                table = vc.extract_spectrum(maps, *to_xy(cube.shape, radius, theta))
                miss = np.array(table["flux"]) - flux * spectrum
                adi = [at(channel, radius, theta) for channel in alone.flux] - flux * spectrum
                chi = miss @ np.linalg.solve(table.meta["covariance"], miss) / len(miss)
                rows.append(
                    [table["flux"].mean() / flux, chi, miss @ miss / flux**2, adi @ adi / flux**2]
                )
        share, chi, ours, adi = np.mean(rows, axis=0)
        print(
            f"{name}: flux {share:.2f}, chi2 {chi:.2f}, misses {(ours / adi) ** 0.5:.2f} of ADI's",
            flush=True,
        )


def alarms(trials=8):
    for name, arguments in CASES.items():
        cases = (Case(*arguments, seed=710 + seed) for seed in range(trials))
        tables = [vc.find_candidates(case.maps(case.cube), 3) for case in cases]
        expected = np.concatenate([table["expected_false"] for table in tables])
        counts = [f"{np.sum(expected < most)} for {most * trials:g}" for most in (0.01, 0.25, 1)]
        print(f"{name}: peaks found for those promised: {', '.join(counts)}", flush=True)


def speed():
    case = Case(*CASES["IFS"])
    theirs = seconds(case.pca, case.cube, 10, "single", repeats=3)
    flux = 30 * at(case.maps(case.cube).flux_error, 20, 0)
    for label, light in (
        ("empty", 0),
        ("a planet", case.planets(case.spectra["flat"], [(20, 0, flux)])),
    ):
        ours = seconds(case.maps, case.cube + light, repeats=3)
        print(f"{label}: {ours:.2f} s, PCA {theirs:.2f} s, ratio {ours / theirs:.1f}")


def large():
    """A cube of SPHERE's size, whose speckles scale with wavelength, and its other arguments."""
    random, zooms, side = np.random.default_rng(0), np.linspace(1, 1.39, 39), 290
    modes = ndimage.gaussian_filter(random.normal(size=(4, side, side)), (0, 1.7, 1.7))
    cube = np.empty((39, 64, side, side), np.float32)
    mixtures = np.c_[np.ones(64), 0.2 * random.normal(size=(64, 3))]
    for channel, zoom in zip(cube, zooms, strict=True):
        where = side // 2 + (np.indices((side, side)) - side // 2) / zoom
        field = np.tensordot(mixtures, [ndimage.map_coordinates(m, where) for m in modes], 1)
        channel[:] = random.poisson(
            1e5 * (1 + 30 * field**2) / (1 + (radii(where.shape) / zoom / 15) ** 2)
        )
    return cube, np.linspace(0, 30, 64), None, 1.39 / zooms, 4 * zooms, False


def memory():
    cube, *given = large()
    taken = seconds(vc.construct_maps, cube, *given)
    print(f"{cube.shape}: {taken:.0f} s, peak {peak_gib():.2f} GiB for {cube.nbytes / 2**30:.2f}")


def bright():
    """Maps, candidates and the spectrum of a 300-sigma planet that is 5% wider than its PSF."""
    cube, *given = large()
    times = [time.perf_counter()]
    flux = 300 * at(vc.construct_maps(cube, *given).flux_error, 50, 30)
    empty = time.perf_counter() - times[0]
    for channel, fwhm in zip(cube, given[3], strict=True):
        channel += source_cube(channel.shape, given[0], airy(1.05 * fwhm), [(50, 30, flux)])
    times = [time.perf_counter()]
    maps = vc.construct_maps(cube, *given)
    times.append(time.perf_counter())
    best = vc.find_candidates(maps)[0]
    times.append(time.perf_counter())
    table = vc.extract_spectrum(maps, best["x"], best["y"])
    parts = np.diff([*times, time.perf_counter()])
    print(f"Maps, candidates and spectrum: {parts.round()} s, {parts.sum() / empty:.1f} times the")
    print(f"empty cube's {empty:.0f} s. Flux recovered: {table['flux'].mean() / flux:.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("depth", "spectra", "alarms", "speed", "memory", "bright"):
        globals()[part]()
