"""Draw the figures of methods.md and false-alarms.md.

python docs/figures.py [NAME ...]
"""

import functools
import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.colors import AsinhNorm
from PIL import Image
from scipy import ndimage, signal, special
from vip_hci.fm import cube_inject_fakedisk
from vip_hci.psfsub import median_sub

import vip_construct as vc
from vip_construct.adi import checked_job
from vip_construct.core.geometry import central, offsets, radii
from vip_construct.inputs.observation import prepare
from vip_construct.maps.maps import behind

INNER = np.s_[..., 14:-14, 14:-14]  # of beta Pic's frames


def maps_of(data, cube, angles, **options):
    return vc.construct_maps(cube, angles, fwhm=data.fwhm, psf=data.psf, verbose=False, **options)


def row(count):
    return plt.subplots(1, count, figsize=(2.7 * count + 0.5, 3), layout="constrained")


def show(panels, images, label, knee, top, bottom=None):
    """Images by title, on one scale that is linear up to `knee`."""
    norm = AsinhNorm(knee, -2 * knee if bottom is None else bottom, top)
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        shown = axes.imshow(image, "inferno", norm, origin="lower")
        axes.set(title=title, xticks=[], yticks=[])
    ticks = [0, knee, top]
    panels[0].figure.colorbar(shown, ax=panels, label=label, ticks=ticks, format="%g", shrink=0.8)


def prepared():
    data = vc.load_betapic()
    cube = data.cube.copy()
    cube[20:26] *= 0.4
    job = checked_job(cube, data.angles, fwhm=data.fwhm, psf=data.psf)
    observation = prepare(job, job.channels[0])
    figure, axes = plt.subplots(figsize=(6, 2.5), layout="constrained")
    for label, frames, numbers, style in (
        ("As given", cube, np.arange(len(cube)), "o"),
        ("Prepared", observation.frames * observation.unit, observation.indices, "."),
    ):
        halo = np.abs(radii(frames.shape) - 10) < 5
        axes.plot(numbers, frames[:, halo].mean(axis=1), style, label=label)
    axes.set(xlabel="Frame", ylabel="Halo brightness", ylim=0)
    axes.legend()
    return figure


def sources():
    data = vc.load_betapic()
    left, modelled = (
        maps_of(data, data.cube, data.angles, restore=restore).flux[INNER]
        for restore in (False, True)
    )
    figure, panels = row(2)
    show(panels, {"Without the source model": left, "With it": modelled}, "Flux", 100, 700)
    return figure


def speckles():
    data = vc.load_betapic()
    filtered, both = (
        maps_of(data, data.cube, data.angles, alpha=alpha).frame[INNER] for alpha in (1e9, None)
    )
    plain = median_sub(data.cube, data.angles, imlib="opencv", verbose=False)[INNER]
    images = {"Median subtraction": plain, "The matched filter": filtered, "And the ridge": both}
    figure, panels = row(3)
    show(panels, images, "Counts", 5, 50)
    return figure


def stacked():
    data = vc.load_betapic()
    maps = maps_of(data, data.cube, data.angles)
    figure, panels = row(3)
    show(panels[:2], {"flux": maps.flux[INNER], "flux_error": maps.flux_error[INNER]}, "", 30, 700)
    show(panels[2:], {"snr": maps.snr[INNER]}, "", 3, 40)
    return figure


def fitted():
    data = vc.simulate_sequence(3, n_frames=16, size=71, fwhm=4, rotation=60)
    dy, dx = offsets(data.cube.shape[1:])

    def ring(parameters):
        peak, radius = parameters
        return peak * np.exp(-0.5 * ((np.hypot(dx, 2 * dy) - radius) / 1.5) ** 2)

    unit = 10 * np.median(maps_of(data, data.cube, data.angles).flux_error[35, 55:62])
    truth = ring([unit, 24])
    added = cube_inject_fakedisk(
        truth, data.angles, psf=data.psf, normalize_psf=False, imlib="opencv"
    )
    maps = maps_of(data, data.cube + added, data.angles, radius_int=8)
    fit = vc.fit_model(maps, ring, [0.5 * unit, 23])
    print("The fit over the truth:", fit.parameters / [unit, 24], "±", fit.errors / [unit, 24])
    blurred = signal.fftconvolve(truth, data.psf, "same")
    images = {"The truth": blurred, "sky": maps.sky, "image": maps.image, "residual": fit.residual}
    figure, panels = row(4)
    images = {title: image / blurred.max() for title, image in images.items()}
    show(panels, images, "Over the ring's peak", 0.5, 1, -0.6)
    return figure


def references():
    data = vc.load_alphaoph()
    maps = maps_of(data, data.cube, data.angles, cube_ref=data.reference)
    means = {"The target": data.cube.mean(axis=0), "The references": data.reference.mean(axis=0)}
    figure, panels = row(3)
    means = {title: image / image.max() for title, image in means.items()}
    show(panels[:2], means, "Over the peak", 0.01, 1, 0)
    show(panels[2:], {"snr": maps.snr}, "", 3, 10, -3)
    panels[2].scatter(*data.companions[0], 250, "none", edgecolors="white")
    return figure


def spectral():
    wavelengths = np.linspace(1.0, 1.35, 8)
    data = vc.simulate_sequence(
        3, n_frames=8, size=65, fwhm=3.6, rotation=8, wavelengths=wavelengths,
        planets=[(16, 130, 2e-5)],
    )  # fmt: skip
    frames = data.cube[[0, -1]].mean(axis=1) / data.star_flux * 1e5
    first, last = frames - ndimage.gaussian_filter(frames, (0, 2, 2))
    apart, joint = (
        maps_of(data, data.cube, data.angles, scale_list=scales).snr
        for scales in (None, wavelengths.max() / wavelengths)
    )
    figure, panels = row(4)
    show(panels[:2], {"1.0 µm": first, "1.35 µm": last}, "Star's flux / 10⁵", 1, 10)
    show(panels[2:], {"snr, channels apart": apart, "snr, jointly": joint}, "", 3, 15, -3)
    return figure


@functools.cache
def empty_maps():
    """Of kappa And nearer to the star than its planet, with three sets of angles."""
    data = vc.load_kapand()
    cube = data.cube[:, 70:-70, 70:-70]
    return [maps_of(data, cube, f * data.angles, radius_int=35) for f in (-1, -0.6, 1)]


def uneven():
    maps = empty_maps()[0]
    figure, panels = row(2)
    variance = central(behind(maps)[1].map.temporal_variance, len(maps.snr) // 2)
    show(panels[:1], {"snr": maps.snr}, "", 3, 5, -5)
    show(
        panels[1:], {"Variance in time, T": variance * (maps.snr != 0)}, "Over its ring's", 2, 5, 0
    )
    return figure


def tails():
    many = empty_maps()
    snr, freedom, false_alarm = (
        np.concatenate([getattr(maps, name)[maps.snr != 0] for maps in many])
        for name in ("snr", "degrees_of_freedom", "false_alarm")
    )
    sigmas = np.linspace(1, 4, 31)
    promised, student = special.ndtr(-sigmas), special.stdtr(freedom, -snr.astype(float))
    figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
    axes.semilogy(sigmas, promised, "k--", label="Expected")
    for label, chance in (("Student's t of snr", student), ("false_alarm", false_alarm)):
        axes.plot(sigmas, np.mean(chance[:, None] < promised, axis=0), label=label)
    axes.set(xlabel="Threshold (Gaussian σ)", ylabel="Share of pixels above it")
    axes.legend()
    return figure


def peaks():
    expected = [vc.find_candidates(maps, 3)["expected_false"] for maps in empty_maps()]
    levels = np.geomspace(0.1, 10, 40)
    counted = np.sum(np.concatenate(expected)[:, None] < levels, axis=0) / len(expected)
    figure, axes = plt.subplots(figsize=(6, 2.6), layout="constrained")
    axes.plot(levels, levels, "k--", label="Expected")
    axes.plot(levels, counted, label="Counted", drawstyle="steps-post")
    axes.set(xlabel="expected_false", ylabel="Peaks under it, in each map")
    axes.legend()
    return figure


FIGURES = prepared, sources, speckles, stacked, fitted, references, spectral, uneven, tails, peaks


def main(wanted):
    folder = Path(__file__).parent / "figures"
    folder.mkdir(exist_ok=True)
    for draw in FIGURES:
        if not wanted or draw.__name__ in wanted:
            path = folder / f"{draw.__name__}.png"
            draw().savefig(path, dpi=80)
            Image.open(path).convert("RGB").quantize(200, dither=0).save(path, optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
