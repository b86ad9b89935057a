"""Time and memory beside pca_annular in the same run. Run it on an idle machine.

python benchmarks/speed.py [speed] [cores] [references] [growth] [memory] [cold] [command]
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OPENCV_FOR_THREADS_NUM="1")

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from peak_memory import peak_gib
from vip_hci.psfsub import pca as full_frame_pca
from vip_hci.psfsub import pca_annular

import vip_construct as vc
from vip_construct.core.geometry import radii
from vip_construct.core.psf import airy, source_cube
from vip_construct.core.resources import thread_map


def synthetic(frames, side, planet=0):
    """A halo with drifting speckles and noise, made a frame at a time."""
    from scipy import ndimage

    rng, angles = np.random.default_rng(0), np.linspace(0, 60, frames)
    halo = 1e4 / (1 + radii((side, side)) / 10) ** 2
    speckles = halo * ndimage.gaussian_filter(rng.normal(size=(4, side, side)), (0, 1.5, 1.5))
    cube = source_cube((side, side), angles, airy(4.8), [(side / 4, 30, planet)])
    for frame in cube:
        frame += halo + np.tensordot(rng.normal(size=4), speckles, 1) + rng.normal(size=halo.shape)
    return cube, angles


def construct(cube, angles, **options):
    return vc.construct_adi(cube, angles, fwhm=4.8, verbose=False, **options)


def pca(cube, angles):
    return pca_annular(cube, angles, fwhm=4.8, ncomp=10, asize=5, imlib="opencv", verbose=False)


def seconds(function, *arguments, repeats=1, **options):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times)


def speed():
    betapic = vc.load_betapic()
    for name, data, repeats in (
        ("beta Pic", (betapic.cube, betapic.angles), 5),
        ("100x401x401 with a planet", synthetic(100, 401, 100), 1),
    ):
        theirs = seconds(pca, *data, repeats=repeats)
        for options in ({}, {"extended": True}):
            ours = seconds(construct, *data, repeats=repeats, **options)
            print(f"{name} {options}: {ours:.2f} s, PCA {theirs:.2f} s, ratio {ours / theirs:.3f}")
    whole = seconds(full_frame_pca, *data, ncomp=10, imlib="opencv", verbose=False)
    thin = seconds(construct, *data, radius_int=180)
    small = seconds(construct, *data, radius_out=60)
    print(f"Full-frame PCA {whole:.2f} s. Ours from 180 px {thin:.2f} s, to 60 px {small:.2f} s")


def cores():
    """Beside a job that shares out perfectly, which shows what the second core is worth."""
    data, square = synthetic(100, 401, 100), np.ones((400, 400), np.float32)
    jobs = {
        "ConStruct": lambda nproc: construct(*data, nproc=nproc),
        "Products": lambda nproc: thread_map(lambda a: np.sum(a @ a), [square] * 1500, nproc),
    }
    for name, job in jobs.items():
        one, two = np.min([[seconds(job, nproc) for nproc in (1, 2)] for _ in range(5)], axis=0)
        print(f"{name} with nproc=2: {two / one:.2f} of {one:.2f} s")


def references():
    oph, mic = vc.load_alphaoph(), vc.load_aumic(size=201)
    for data in (oph, mic):
        given = {"cube_ref": data.reference, "fwhm": data.fwhm, "verbose": False}
        ours = seconds(vc.construct_adi, data.cube, data.angles, repeats=3, **given)
        theirs = seconds(
            pca_annular, data.cube, data.angles, repeats=2, ncomp=min(10, len(data.reference)),
            asize=5, delta_rot=0.05, imlib="opencv", **given,
        )  # fmt: skip
        print(f"{data.name}: {ours:.2f} s, PCA {theirs:.2f} s, ratio {ours / theirs:.2f}")
    cube, _ = synthetic(3010, 101)
    few, many = (
        seconds(construct, cube[:10], np.zeros(10), cube_ref=cube[10 : 10 + n]) for n in (300, 3000)
    )
    print(f"10 times the references: {many / few:.1f} times {few:.2f} s")


def growth():
    base = seconds(construct, *synthetic(100, 201), repeats=3)
    for label, shape in (("frames", (1000, 201)), ("pixels", (100, 635))):
        print(
            f"10 times the {label}: {seconds(construct, *synthetic(*shape)) / base:.1f} times "
            f"{base:.2f} s"
        )


def _one(name, frames, side):
    cube, angles = synthetic(int(frames), int(side), 100)
    taken = seconds(globals()[name], cube, angles)
    print(
        f"{name} on {cube.shape}: peak {peak_gib():.2f} GiB, cube {cube.nbytes / 2**30:.2f} GiB, "
        f"{taken:.1f} s from a new process"
    )


def _in_new_process(*words):
    subprocess.run([sys.executable, __file__, "_one", *map(str, words)], check=True)


def memory():
    for job in (("construct", 100, 201), ("pca", 100, 201), ("construct", 150, 1024)):
        _in_new_process(*job)


def cold():
    load = "import vip_construct as vc; s = vc.load_betapic(); "
    calls = {
        "construct_adi": "vc.construct_adi(s.cube, s.angles, fwhm=4.8, verbose=False)",
        "pca_annular": "from vip_hci.psfsub import pca_annular as f; "
        "f(s.cube, s.angles, fwhm=4.8, ncomp=10, asize=5, imlib='opencv', verbose=False)",
        "import only": None,
    }
    for name, call in calls.items():
        code = load + call if call else "import vip_construct"
        print(
            f"cold start, {name}: "
            f"{seconds(subprocess.run, [sys.executable, '-c', code], check=True):.2f} s"
        )


def command():
    """``reduce`` from a new process on one thread. AU Mic's files need $VIP_CONSTRUCT_DATA."""
    betapic = vc.load_betapic()
    unit = seconds(pca, betapic.cube, betapic.angles, repeats=5)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("cube", "angles", "psf"):
            np.save(Path(folder, name), getattr(betapic, name))
        jobs = {"beta Pic": "cube.npy angles.npy --psf psf.npy"}
        if data := os.environ.get("VIP_CONSTRUCT_DATA"):
            vc.jwst_files(Path(data, "jwst_aumic"), folder, verbose=False)
            jobs["AU Mic"] = "cube.fits angles.fits --cube-ref reference.fits --extended"
        for name, words in jobs.items():
            line = f"-m vip_construct reduce {words} --nproc 1 --quiet --overwrite --out out"
            options = {"cwd": folder, "check": True, "capture_output": True}
            taken = seconds(subprocess.run, [sys.executable, *line.split()], repeats=3, **options)
            print(f"reduce on {name}: {taken:.1f} s, {taken / unit:.1f} times pca_annular")
        if data:
            files = (Path(folder, f"{name}.fits") for name in ("cube", "angles"))
            mic = vc.load_sequence(*files, cube_ref=Path(folder, "reference.fits"))
            given = mic.cube, mic.angles, mic.reference, None, mic.fwhm, False
            taken = seconds(vc.construct_maps, *given, repeats=3)
            print(f"construct_maps on AU Mic: {taken:.1f} s, {taken / unit:.1f} times pca_annular")


if __name__ == "__main__":
    if sys.argv[1:2] == ["_one"]:
        _one(*sys.argv[2:])
    else:
        parts = speed, cores, references, growth, memory, cold, command
        for part in [globals()[name] for name in sys.argv[1:]] or parts:
            part()
