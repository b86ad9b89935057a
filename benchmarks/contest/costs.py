"""Time and memory for a whole map of beta Pic, and the check of 4S against its package."""

import importlib
import time
from dataclasses import replace

import numpy as np
from cases import betapic
from peak_memory import peak_gib

from vip_construct.core.geometry import central, radii

from . import four_s
from .methods import METHODS
from .search import quietly
from .trials import RADII

PACKAGE_4S = "4S, its package, 31 × 31 crop"


def _measured(work):
    start = time.perf_counter()
    with quietly():
        result = work()
    return result, {"seconds": time.perf_counter() - start, "GiB": peak_gib()}


def cost(name):
    """One reduction at the starting setting. Call it in a new process, for the peak memory."""
    case = replace(betapic(), radii=RADII["beta Pic"])
    if name == PACKAGE_4S:
        return _package_4s(case)
    method, distance = METHODS[name], radii(case.cube.shape[1:]) / case.fwhm
    setting = method.start | ({"ncomp": 10} if method.has_ranks else {})
    pixels = np.nonzero((distance >= 1) & (distance <= max(case.radii) + 1))
    # A small sequence first, so that imports and compilation are not timed.
    small = replace(case.cut(np.s_[::5]), radii=(2,))
    with quietly():
        method.call(small, tuple(axis[:1] for axis in pixels), **setting)
    return _measured(lambda: method.call(case, pixels, **setting))[1]


def _package_4s(case, penalty=1e4, epochs=25):
    # In this order: `fours` loads TensorFlow, after which loading Torch's compiler crashes.
    for module in ("torch._dynamo", "fours.models.psf_subtraction"):
        importlib.import_module(module)

    arguments = central(case.cube, 15), case.angles, case.psf, case.fwhm, penalty
    theirs, taken = _measured(lambda: four_s.with_package(*arguments, epochs))
    return taken | {"difference": float(np.std(four_s.solve(*arguments) - theirs) / theirs.std())}
