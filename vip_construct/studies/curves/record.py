"""What a table says of the algorithm that made it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...adi import checked_job, construct_adi
from ...core.calling import taken_by
from ...methods.models import is_keras
from ...usage import method_settings
from ..baselines.annular import OPTIONS
from ..injections.algorithm import Algorithm
from ..injections.setup import InjectionSetup
from ..injections.tuned import TunedPCA

_NOT_SETTINGS = ("cube_ref", "psf", "verbose", "nproc")


def _plain(value: Any) -> Any:
    """`value` as numbers, text, lists and dicts, which JSON and ECSV can store."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return f"array of shape {value.shape}" if value.ndim > 1 else np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, bool | int | float | None) else str(value)


def _tuning(pca: TunedPCA) -> dict[str, Any]:
    rows = [
        {"separation_px": c.radius, **c.setting[0].keywords(c.setting[1]), "filter": c.filter}
        for c in pca.choices
    ]
    return {"function": "pca_annular", "settings": {"fwhm": pca.fwhm, **OPTIONS}, "tuning": rows}


def record_of(algorithm: Algorithm, setup: InjectionSetup) -> dict[str, Any]:
    """The function's name, and its settings as they are used. Ours are checked on the way."""
    function = getattr(algorithm.function, "func", algorithm.function)  # of a partial
    if isinstance(function, TunedPCA):
        return dict(_plain(_tuning(function)))
    options = {**getattr(algorithm.function, "keywords", {}), **algorithm.options}
    record: dict[str, Any] = {"function": getattr(function, "__name__", type(function).__name__)}
    if algorithm.is_construct:
        options, model = taken_by(construct_adi, options), options.get("model")
        job = checked_job(setup.cube, setup.angles, **options)
        options |= method_settings(job, "a Keras model" if is_keras(model) else model)
        record["weights_sha256"] = options.pop("weights_sha256")
        options = {key: value for key, value in options.items() if value is not None}
    settings = {key: value for key, value in options.items() if key not in _NOT_SETTINGS}
    return record | {"settings": _plain(settings)}
