"""Which of a job's settings take effect: the rest are warned of, and are never put on record."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .core.checks import warn
from .core.words import listed
from .inputs.job import Job
from .methods import method_named
from .pipeline import method_for, restores

_OF_MODEL = ("model", "weights_sha256", "alpha")
OF_SECTORS = ("mask_radius", "sector_size", "stride")
_OF_STACKING = ("collapse", "imlib", "interpolation")
OF_RESIDUALS = ("method", "restore", *_OF_MODEL, *OF_SECTORS, *_OF_STACKING)


def unused_settings(job: Job, maps: bool = True, residuals: bool = True) -> dict[str, str]:
    """The reason for each setting that has no effect, given whether these results are made."""
    settings = job.settings
    cases = {
        "the dense method then models all the channels together, with no ridge and no network": (
            job.joint and method_named(settings.method).linear,
            _OF_MODEL,
        ),
        "the cube has no channels": (not job.four_dimensional, ("collapse_ifs",)),
        "imlib='vip-fft' does not interpolate": (settings.imlib == "vip-fft", ("interpolation",)),
        "only the maps of construct_maps depend on that, and not the frame": (
            not maps,
            ("resolution", "transmission"),
        ),
        "the reconstructed image (extended) is one fit, whatever the method": (
            not residuals,
            OF_RESIDUALS,
        ),
        "the reconstructed image (extended) counts all times alike, but for frames of weight 0": (
            not residuals,
            ("weights",),
        ),
        "the reconstructed image (extended) has one spectrum in all the channels": (
            settings.extended and job.keeps_channels_apart,
            ("collapse_ifs",),
        ),
    }
    return {name: reason for reason, (holds, names) in cases.items() if holds for name in names}


def warn_of_unused(job: Job, defaults: Mapping[str, Any], maps: bool, residuals: bool) -> None:
    """One warning for each reason why settings that are not at their `defaults` have no effect."""
    given, ignored = vars(job.settings) | {"transmission": job.transmission}, dict[str, list[str]]()
    given["weights"] = job.weights if len({*job.weights} - {0}) > 1 else None
    for name, reason in unused_settings(job, maps, residuals).items():
        value, default = given.get(name), defaults.get(name)
        if value is not None if default is None else value != default:
            ignored.setdefault(reason, []).append(name)
    for reason, names in ignored.items():
        warn(f"{listed(names)} {'are' if len(names) > 1 else 'is'} ignored, since {reason}.")


def method_settings(job: Job, model: Any) -> dict[str, Any]:
    """How the speckles are subtracted, defaults filled in. A setting that is not used is None."""
    settings = {
        "method": job.settings.method,
        "model": model or job.settings.method,
        **method_for(job).describe(),
        "restore": restores(job),
        "radius_int": job.radius_int,
        "radius_out": job.radius_out,
        **{name: getattr(job.settings, name) for name in (*_OF_STACKING, "collapse_ifs")},
    }
    return settings | dict.fromkeys(settings.keys() & unused_settings(job))
