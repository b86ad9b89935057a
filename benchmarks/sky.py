"""How true the frame is: VIP's throughput, shapes, and disks beside iterative PCA.

python benchmarks/sky.py [throughput] [shapes] [disks] [figures]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from cases import CASES
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from scipy import ndimage, signal
from scipy.stats import gmean
from vip_hci.metrics import contrast_curve
from vip_hci.metrics import throughput as vip_throughput
from vip_hci.psfsub import pca, pca_annular

import vip_construct as vc
from vip_construct.core.aperture import aperture_sums
from vip_construct.core.derotation import quick_average, turned
from vip_construct.core.geometry import offsets, radii, to_xy
from vip_construct.core.psf import source_cube

REAL = ("beta Pic", "kappa And", "HIP 15039", "PHARO", "NIRCam")
DOCS = Path(__file__).parents[1] / "docs"


def maps_of(case, added=0, **options):
    options = {"psf": case.psf} | options
    return vc.construct_maps(
        case.cube + added, case.angles, case.reference, None, case.fwhm, False, **options
    )


def at(image, radius, theta):
    return ndimage.map_coordinates(image, np.array(to_xy(image.shape, radius, theta))[::-1, None])[
        0
    ]


def throughput():
    """From 2.5 FWHM out: VIP's default row of bright planets, and lone ones of 3 sigma."""
    for name in REAL:
        case = CASES[name]()
        for psf in (case.psf, None):
            row, distance = vip_throughput(
                case.cube, case.angles, case.psf, case.fwhm, vc.construct_adi, verbose=False,
                imlib="opencv", psf=psf, cube_ref=case.reference,
            )[:2]  # fmt: skip
            row, empty, lone = row[0, distance >= 2.5 * case.fwhm], maps_of(case, psf=psf), []
            for turn in (10, 130, 250):
                places = [
                    (max(r, 2.5) * case.fwhm, turn + 137.5 * i) for i, r in enumerate(case.radii)
                ]
                planets = [(*place, 3 * at(empty.flux_error, *place)) for place in places]
                added = source_cube(case.cube.shape, case.angles, case.psf, planets)
                change = aperture_sums(maps_of(case, added, psf=psf).frame - empty.frame, case.fwhm)
                lone.append([at(change, r, theta) / flux for r, theta, flux in planets])
            lone = np.mean(lone, axis=0)
            print(
                f"{name}, {'no ' * (psf is None)}PSF: VIP's {row.min():.2f} to {row.max():.2f}, "
                f"lone {lone.min():.2f} to {lone.max():.2f}", flush=True,
            )  # fmt: skip


def disk_frames(case, pattern, peak):
    """A cube of ``pattern(x, y)`` in FWHM, and its derotated image, whose maximum is `peak`."""
    dy, dx = offsets(case.cube.shape)
    places = (dx + 1j * dy) / case.fwhm * np.exp(1j * np.deg2rad(case.angles))[:, None, None]
    cube = signal.fftconvolve(pattern(places.real, places.imag), case.psf[None], "same")
    image = quick_average(cube.astype(np.float32), case.angles, np.full(len(cube), 1 / len(cube)))
    scale = peak / image.max()
    return (scale * cube).astype(np.float32), scale * image


def seen(case, pattern, sigmas, radius):
    """`disk_frames` that peak like a planet of `sigmas` at `radius` FWHM."""
    errors = maps_of(case).flux_error
    error = np.median([at(errors, radius * case.fwhm, theta) for theta in (0, 120, 240)])
    return disk_frames(case, pattern, sigmas * error * case.psf.max())


def misfit(image, truth, where):
    return np.linalg.norm((image - truth)[where]) / np.linalg.norm(truth[where])


def bump(*offsets_over_widths):
    return np.exp(-0.5 * sum(value**2 for value in offsets_over_widths))


def shapes():
    patterns = {
        "pair": lambda x, y: bump((x - 5) / 0.15, y / 0.15) + bump((x - 5.8) / 0.15, y / 0.15),
        "galaxy": lambda x, y: bump((x + y - 7.5) / 0.45, (x - y) / 1.8),
    }
    for name in ("beta Pic", "HIP 15039"):
        case = CASES[name]()
        for shape, pattern in patterns.items():
            added, truth = seen(case, pattern, 100, 5.3)
            errors = [
                misfit(maps_of(case, added, **options).frame, truth, truth > 0.05 * truth.max())
                for options in ({}, {"psf": None}, {"restore": False})
            ]
            print(
                f"{name}, {shape}: default, no PSF, restore=False", np.round(errors, 2), flush=True
            )


def iterative_pca(case, cube):
    """Each image of PCA, repeated on the frames less its last positive image, at several ranks."""
    weights, flat = np.full(len(cube), 1 / len(cube)), cube.reshape(len(cube), -1)
    library = None if case.reference is None else case.reference.reshape(len(case.reference), -1)
    for rank in (1, 2, 4, 8, 14):
        sky = np.zeros(cube.shape[1:], np.float32)
        for _ in range(15):
            star = flat - np.reshape([turned(sky, -angle) for angle in case.angles], flat.shape)
            frames = star if library is None else library
            basis = np.linalg.eigh(frames.astype(float) @ frames.T)[1][:, ::-1][:, :rank].T @ frames
            basis /= np.linalg.norm(basis, axis=1, keepdims=True)
            left = (flat - star @ basis.T @ basis).reshape(cube.shape)
            sky = quick_average(left, case.angles, weights).clip(0)
            yield sky


def disk_patterns(radius):
    def spiral(x, y):
        distance = np.hypot(x, y) + 1e-3
        arms = np.cos(np.arctan2(y, x) - 2 * np.log(distance)) ** 8
        return arms * bump((distance - radius) / (0.3 * radius))

    return {
        "ring": lambda x, y: bump(
            (np.hypot(0.8 * x + 0.6 * y, 1.2 * x - 1.6 * y) - 1.2 * radius) / 0.4
        ),
        "edge-on": lambda x, y: bump((x - 2 * y) / 0.7, (2 * x + y) / (2.2 * radius)),
        "spiral": spiral,
    }


def disks():
    for name in ("beta Pic", "HIP 15039", "PHARO", "NIRCam"):
        case = CASES[name]()
        radius, distance = 0.25 * case.cube.shape[-1] / case.fwhm, radii(case.cube.shape)
        field = (distance > 2 * case.fwhm) & (distance < len(distance) // 2 - case.fwhm)
        for sigmas in (20, 80):
            errors = []
            for pattern in disk_patterns(radius).values():
                added, truth = seen(case, pattern, sigmas, radius)
                theirs = min(
                    misfit(sky, truth, field) for sky in iterative_pca(case, case.cube + added)
                )
                errors.append([misfit(maps_of(case, added).sky, truth, field), theirs])
            print(
                f"{name}, {sigmas} sigma: ours, iterative PCA's", gmean(errors).round(2), flush=True
            )


def _panels(rows, columns):
    figure = Figure((3.1 * columns, 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _show(axes, image, title, top, norm=None):
    limits = {"norm": norm} if norm else {"vmin": -0.15 * top, "vmax": top}
    axes.imshow(image, origin="lower", cmap="inferno", **limits)
    axes.set(title=title, xticks=[], yticks=[])


def figures():
    """The pictures of the manual."""
    figure, axes = _panels(2, 5)
    for column, name in zip(axes.T, REAL, strict=True):
        case = CASES[name]()
        radius = 0.25 * case.cube.shape[-1] / case.fwhm
        added, truth = seen(case, disk_patterns(radius)["ring"], 30, radius)
        _show(column[0], maps_of(case, added).sky, f"{name}, a ring added", truth.max())
        _show(column[1], maps_of(case).sky, "nothing added", truth.max())
    figure.savefig(DOCS / "disks.png", dpi=65)

    figure, (axes,) = _panels(1, 2)
    data, norm = vc.load_aumic(size=161), AsinhNorm(0.5, -0.5, 8)
    sky = vc.construct_adi(data.cube, data.angles, data.reference, fwhm=data.fwhm, extended=True)
    theirs = pca(data.cube, data.angles, data.reference, ncomp=6, imlib="opencv", verbose=False)
    _show(axes[0], sky, "ConStruct, extended=True", None, norm)
    _show(axes[1], theirs, "PCA, all six references", None, norm)
    figure.savefig(DOCS / "aumic.png", dpi=100)

    figure, (adi, others) = _panels(2, 3)
    _compare_adi(adi)
    _compare_sdi(others)
    _show(others[2], sky, "JWST: AU Mic's edge-on disk", None, AsinhNorm(4, 0, 18))
    figure.savefig(DOCS / "overview.png", dpi=80)


def _show_snr(axes, frame, fwhm, planet, title):
    sums = aperture_sums(frame.astype(float), fwhm)
    rings = np.rint(radii(sums.shape)).astype(int)
    _show(axes, sums / (np.sqrt(ndimage.mean(sums**2, rings, rings)) + 1e-9), title, 5)
    axes.scatter(*to_xy(sums.shape, *planet[:2]), 500, "none", edgecolors="white")


def _compare_adi(axes):
    """The README's two calls, on a faint planet and in VIP's contrast curve."""
    case, planet = CASES["beta Pic"](), (31, 200, 38)
    cube = case.cube + source_cube(case.cube.shape, case.angles, case.psf, [planet])
    calls = {pca_annular: {"ncomp": 10, "asize": 5}, vc.construct_adi: {}}
    for panel, (algo, options) in zip(axes, calls.items(), strict=False):
        options = options | {"imlib": "opencv", "verbose": False}
        frame, label = algo(cube, case.angles, fwhm=4.8, **options), algo.__name__
        _show_snr(panel, frame, 4.8, planet, f"ADI: {label}")
        given = case.cube, case.angles, case.psf, 4.8, 0.02719, 1e6, algo
        curve = contrast_curve(*given, plot=False, smooth=False, **options)
        curve = curve[curve["distance"].between(10, 42)]
        axes[2].semilogy(curve["distance_arcsec"], 1e6 * curve["sensitivity_student"], label=label)
    axes[2].set(title="VIP's contrast_curve", xlabel="Separation (arcsec)", ylabel="5σ flux")
    axes[2].legend()


def _compare_sdi(axes):
    """Both on a simulated IFS cube."""
    wavelengths, planet = np.linspace(1.0, 1.35, 8), (20, 130, 1.2e-5)
    data = vc.simulate_sequence(
        3, n_frames=8, size=65, fwhm=3.6, rotation=8, wavelengths=wavelengths, planets=[planet]
    )
    shared = {"scale_list": wavelengths.max() / wavelengths, "imlib": "opencv", "verbose": False}
    calls = {pca: {"ncomp": 10, "imlib2": "opencv"}, vc.construct_adi: {"fwhm": data.fwhm}}
    for panel, (algo, options) in zip(axes, calls.items(), strict=False):
        frame = algo(data.cube, data.angles, **shared, **options)
        _show_snr(panel, frame, np.mean(data.fwhm), planet, f"Simulated IFS: {algo.__name__}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("throughput", "shapes", "disks", "figures"):
        globals()[part]()
