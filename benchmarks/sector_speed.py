"""The sector method's processor time, on one thread.

python benchmarks/sector_speed.py [MODEL ...]
"""

import os

for name in ("OPENBLAS_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS"):
    os.environ[name] = "1"

import functools  # noqa: E402
import sys  # noqa: E402
import time  # noqa: E402

import numpy as np  # noqa: E402
from vip_hci.psfsub import pca_annular  # noqa: E402

import vip_construct as vc  # noqa: E402

MODELS = ("none", "sector-tuned", "sector-small", "sector")


def seconds(function, *arguments, **options):
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def reduction(models):
    """All of beta Pic, with PCA timed before and after."""
    data = vc.load_betapic()
    shared = {"cube": data.cube, "angle_list": data.angles, "fwhm": data.fwhm, "verbose": False}
    pca = functools.partial(pca_annular, **shared, ncomp=10, asize=5, imlib="opencv")
    pca()
    for model in models:
        reduce = functools.partial(vc.construct_adi, **shared, method="sector", model=model)
        reduce(radius_out=5)
        times = [seconds(function) for function in (pca, pca, reduce, pca, pca)]
        ours, peer = times.pop(2), np.median(times)
        print(f"{model}: {ours:.1f} s, {ours / peer:.1f} times PCA's {peer:.2f} s", flush=True)


if __name__ == "__main__":
    reduction(sys.argv[1:] or MODELS)
