"""ConStruct for VIP: learned speckle subtraction for angular differential imaging.

An independent implementation of the method of Wolf, Jones & Bowler. The names listed in
``__all__``, here and in `plots` and `interop`, are the supported API; each loads on first use.
"""

from __future__ import annotations

import importlib
from typing import Any

from ._version import __version__

_HOMES = {
    "adi": ["construct_adi", "construct_maps"],
    "reduction.maps": ["Maps"],
    "data.checks": ["ConstructWarning"],
    "data.sequence": ["ADISequence"],
    "data.samples": ["load_betapic", "load_kapand"],
    "data.simulation.sequences": ["simulate_sequence", "simulate_library"],
    "data.files.arrays": ["read_cube"],
    "data.files.angles": ["read_angles"],
    "data.library": ["Library"],
    "data.nirc2.preparation": ["prepare_nirc2", "PreparedNIRC2"],
    "data.koa.transport": ["Archive", "ArchiveError"],
    "data.koa.sequences": ["search_koa", "fetch_koa", "fetch_paper_set", "paper_sequences"],
    "network.models": ["load_model", "save_model"],
    "network.sector.model": ["build_unet"],
    "network.dense.model": ["build_dense"],
    "network.training": ["train_sector", "train_dense"],
    "analysis.candidates": ["find_candidates"],
    "analysis.contrast": ["measure_contrast"],
    "analysis.vip_contrast": ["vip_contrast_curve"],
    "analysis.photometry": ["measure_fwhm"],
    "analysis.stages": ["inspect_patch", "PatchStages"],
    "analysis.tuning.construct": ["tune_construct"],
    "analysis.tuning.pca": ["tune_pca"],
    "analysis.tuning.table": ["best_settings"],
    "comparison": ["compare_contrast"],
    "workflows.demo": ["run_demo"],
    "workflows.loading": ["load_sequence"],
    "workflows.nirc2": ["nirc2_files"],
    "workflows.reduce": ["reduce_files", "Reduction"],
    "workflows.survey": ["run_survey"],
    "workflows.train": ["train_files"],
    "workflows.tune": ["tune_files"],
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = ["__version__", *_HOME_OF]


def __getattr__(name: str) -> Any:
    if name in ("plots", "interop"):
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOME_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
