"""Whether a comparison's errors are true, and how long the command takes.

python benchmarks/comparison.py [errors] [any_night] [time]
"""

import contextlib
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from time import process_time
from unittest import mock

import numpy as np
from vip_hci.psfsub import pca_annular

import vip_construct as vc
from vip_construct.learning.simulation.sequences import _Night

NIGHTS = 50
RADII = (8, 12, 16, 20)  # px: 2 to 5 FWHM, where rings have the fewest resolution elements
# The seed of the conditions, and the sequence.
KINDS = {
    "VLT, 20 frames over 60°": (1, {"n_frames": 20, "rotation": 60}),
    "Keck, 12 frames over 25°": (2, {"n_frames": 12, "rotation": 25, "telescope": "keck"}),
}


def night(seed, conditions, **sequence):
    """Its own aberrations, wind and noise. Their strengths are those of the seed `conditions`."""
    held = contextlib.nullcontext()
    if conditions is not None:
        drawn = _Night.draw(np.random.default_rng(conditions))
        held = mock.patch.object(_Night, "draw", lambda _: drawn)
    with held:
        return vc.simulate_sequence(seed, size=53, fwhm=4, **sequence)


def errors(quick=False, alike=True):
    """The scatter of the gain over nights, over the root mean square of its stated error."""
    for name, (conditions, sequence) in KINDS.items():
        gains, stated = [], []
        for seed in range(NIGHTS):
            data = night(1000 * conditions + seed, conditions if alike else None, **sequence)
            table, _ = vc.compare_contrast(
                data.cube, data.angles, 4, psf=data.psf, radii=RADII, quick=quick, verbose=False
            )
            rows, mean = table[len(RADII) :], table.meta["algorithms"]["pca_annular"]
            gains.append([*rows["gain"], mean["mean_gain"]])
            stated.append([*rows["gain_error"], mean["mean_gain_error"]])
        error = np.sqrt(np.mean(np.square(stated), axis=0))
        ratios = np.std(gains, axis=0, ddof=1) / error
        print(f"{name}, at {RADII} px and for their mean:")
        print(f"  gain {np.mean(gains, axis=0).round(2)}, error {error.round(3)}")
        print(f"  scatter over error {ratios.round(2)}", flush=True)


def any_night():
    """The conditions change too, and the true gain with them, which no night's error can know."""
    errors(quick=True, alike=False)


def time():
    """The command's processor time from a new process, over pca_annular's before and after it."""
    data, units = vc.load_betapic(), []

    def peer():
        for _ in range(5):
            start = process_time()
            options = {"ncomp": 10, "asize": 5, "imlib": "opencv", "verbose": False}
            pca_annular(data.cube, data.angles, fwhm=data.fwhm, **options)
            units.append(process_time() - start)

    peer()
    with tempfile.TemporaryDirectory() as folder:
        for name in ("cube", "angles", "psf"):
            np.save(Path(folder, name), getattr(data, name))
        line = (
            "-m vip_construct compare cube.npy angles.npy --psf psf.npy --nproc 1 --quiet --out o"
        )
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run([sys.executable, *line.split()], cwd=folder, check=True)
        taken = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    peer()
    unit = np.median(units)
    print(
        f"compare on beta Pic: {taken:.0f} s, {taken / unit:.0f} times pca_annular's {unit:.2f} s"
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("errors", "any_night", "time"):
        globals()[part]()
