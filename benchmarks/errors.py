"""How true the errors of candidates, of fitted rings and of limits are, on the real sequences.

python benchmarks/errors.py [candidates] [rings] [limits]

Each cell is the mean, then the RMS, of the miss over the stated error.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from cases import CASES
from scipy import signal

import vip_construct as vc
from vip_construct.core.geometry import central, offsets, to_xy
from vip_construct.core.psf import source_cube

REAL = list(CASES)[:5]


def sequences(name):
    """With both signs of the angles, which give other noise."""
    case = CASES[name]()
    half = min(case.cube.shape[-1] // 2, 70)
    reference = None if case.reference is None else central(case.reference, half)
    radii = tuple(r for r in case.radii if (r + 2) * case.fwhm < half + case.fwhm)
    case = replace(case, cube=central(case.cube, half), reference=reference, radii=radii)
    return [case, replace(case, angles=-case.angles)]


def reduced(case, light=0):
    return vc.construct_maps(
        case.cube + light, case.angles, case.reference, fwhm=case.fwhm, psf=case.psf, verbose=False
    )


def report(name, misses, fits):
    cells = (f"{m.mean():+.2f}, {np.sqrt(np.mean(m**2)):.2f}" for m in np.transpose(misses))
    print("", name, len(misses), *cells, *np.mean(fits, axis=0).round(2), "", sep=" | ", flush=True)


def candidates(trials=20):
    print(" | Sequence | Planets | Flux | Separation | Angle | Mean chi2_reduced | Shapes freed |")
    for name in REAL:
        random, misses, fits = np.random.default_rng(0), [], []
        for case in sequences(name):
            errors, shape = reduced(case).flux_error, case.cube.shape
            for _ in range(trials):
                rings = case.fwhm * np.exp(random.uniform(*np.log(case.radii)[[0, -1]], 2))
                thetas = random.uniform(0, 360) + np.array([0, 180])
                x, y = np.transpose([to_xy(shape, *at) for at in zip(rings, thetas, strict=True)])
                fluxes = 9 * 11 ** random.random(2) * errors[y.astype(int), x.astype(int)]
                planets = list(zip(rings, thetas, fluxes, strict=True))
                light = source_cube(shape, case.angles, case.psf, planets)
                table = vc.find_candidates(reduced(case, light))
                for (radius, theta, flux), place in zip(planets, x + 1j * y, strict=True):
                    gaps = np.abs(table["x"].value + 1j * table["y"].value - place)
                    if gaps.min() < case.fwhm and (row := table[gaps.argmin()])["snr"] >= 8:
                        misses.append([
                            (row["flux"] - flux) / row["flux_error"],
                            (row["separation_px"].value - radius)
                            / row["separation_px_error"].value,
                            ((row["position_angle"].value - theta + 270) % 360 - 180)
                            / row["position_angle_error"].value,
                        ])  # fmt: skip
                        fits.append([row["chi2_reduced"], row["psf_width"] != 1])
        report(name, misses, fits)


def ring(case, tilt):
    """An inclined ring as a function of its brightness and radius, and of the field's rotation."""
    dy, dx = offsets(case.cube.shape)

    def image(parameters, angle=0):
        turned = (dx + 1j * dy) * np.exp(1j * np.deg2rad(angle + tilt))
        gap = np.hypot(turned.real, turned.imag / 0.55) - parameters[1]
        return parameters[0] * np.exp(-0.5 * (gap / (0.4 * case.fwhm)) ** 2)

    return image


def rings(trials=8):
    print(" | Sequence | Rings | Brightness | Radius | Mean chi2_reduced |")
    for name in REAL:
        random, misses, fits = np.random.default_rng(0), [], []
        for case in sequences(name):
            empty = reduced(case)
            for _ in range(trials):
                model = ring(case, random.uniform(0, 180))
                radius = case.fwhm * case.radii[-1] * random.uniform(0.6, 1)
                error = vc.fit_model(empty, lambda p, m=model, r=radius: m((p[0], r)), [0]).errors
                truth = np.array([random.uniform(10, 40) * error[0], radius])
                frames = [
                    signal.fftconvolve(model(truth, a), case.psf, "same") for a in case.angles
                ]
                fit = vc.fit_model(reduced(case, np.array(frames)), model, truth * [0.7, 1.02])
                misses.append((fit.parameters - truth) / fit.errors)
                fits.append([fit.chi2_reduced])
        report(name, misses, fits)


def reported_curve(case):
    """The contrast curve of the command ``reduce``."""
    with tempfile.TemporaryDirectory() as folder:
        files = {
            name: Path(folder, f"{name}.npy") for name in ("cube", "angles", "psf", "reference")
        }
        for name, path in files.items():
            if getattr(case, name) is not None:
                np.save(path, getattr(case, name))
        return vc.reduce_files(
            files["cube"], files["angles"], Path(folder, "out"), psf=files["psf"], fwhm=case.fwhm,
            cube_ref=None if case.reference is None else files["reference"], pca=False,
            vetting=False, verbose=False,
        ).contrast  # fmt: skip


def limits(azimuths=8):
    """The share of planets at `flux_95` that reach the curve's threshold, and are significant."""
    print(" | Sequence | Planets | Over the threshold | Significant |")
    for name in REAL:
        case, found = sequences(name)[0], []
        curve, shape = reported_curve(case), case.cube.shape
        for radius in case.fwhm * np.array(case.radii):
            row = curve[np.abs(curve["separation_px"].value - radius).argmin()]
            radius, flux = row["separation_px"].value, float(row["flux_95"])
            for theta in np.arange(azimuths) * 360 / azimuths + 10:
                light = source_cube(shape, case.angles, case.psf, [(radius, theta, flux)])
                maps, (x, y) = reduced(case, light), to_xy(shape, radius, theta)
                source = vc.measure_source(maps, x, y)[0]
                found.append([source["snr"] >= row["threshold"], source["significant"]])
        print("", name, len(found), *np.mean(found, axis=0).round(2), "", sep=" | ", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("candidates", "rings", "limits"):
        globals()[part]()
