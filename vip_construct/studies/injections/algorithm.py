"""Any reduction with VIP's calling convention, as one thing to measure."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import io
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...adi import checked_job, construct_adi, construct_maps
from ...core.aperture import aperture_sums
from ...core.calling import check_keywords, warn_of_ignored
from ...core.checks import already_warned
from ...core.rings import sample
from ...inputs.visit import Visit
from ...pipeline import reduce_to_frame, reduce_to_maps
from .tuned import TunedPCA

Rival = tuple[Callable[..., Any], Mapping[str, Any] | None]
_MAIN = threading.main_thread()


def vip_keywords(function: Any) -> set[str]:
    """Those of one of VIP's algorithms, which keeps them in a class beside it. Otherwise none."""
    module = sys.modules.get(getattr(function, "__module__", ""))
    name = getattr(function, "__name__", "").upper()
    known = getattr(module, f"{name}_Params", None) or getattr(module, f"{name}_SUB_Params", None)
    return {field.name for field in dataclasses.fields(known)} if known else set()


@dataclasses.dataclass(frozen=True, eq=False)
class Algorithm:
    """A function of ``cube`` and ``angle_list`` that returns a frame, with its options."""

    function: Callable[..., Any]
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        options: Mapping[str, Any] | None,
        fwhm: float,
        psf: Any = None,
        reference: Any = None,
        scale_list: Any = None,
        /,
        **ours: Any,
    ) -> Algorithm:
        """Fill in what VIP would, and ``cube_ref``. ConStruct also gets `psf`, and `ours`."""
        if not callable(function):
            raise TypeError(f"algo must be a function such as construct_adi, got {function!r}.")
        parameters, vips = inspect.signature(function).parameters, vip_keywords(function)
        # VIP's take any keyword, and fail on a strange one only once they have done their work.
        open_ended = not vips and any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        taken = vips or parameters
        offered = {"fwhm": fwhm, "verbose": False, "scale_list": scale_list}
        filled = {k: v for k, v in offered.items() if v is not None and (open_ended or k in taken)}
        if function in (construct_adi, construct_maps):
            check_keywords(function, options or ())
            filled |= {"psf": psf, **ours}
        if reference is not None and "cube_ref" not in (options or ()):
            if not (open_ended or "cube_ref" in taken):
                name = getattr(function, "__name__", repr(function))
                raise TypeError(f"cube_ref was given, but {name} has no such argument.")
            filled["cube_ref"] = reference
        filled |= dict(options or {})
        if function is construct_adi:  # the study corrects for it, since the frame does not
            filled.pop("transmission", None)
        return cls(function, filled)

    @property
    def is_construct(self) -> bool:
        """Whether it is ours, and so copes with missing pixels and frames in any order."""
        return self.function in (construct_adi, construct_maps)

    def _reduce(self, cube: np.ndarray, angles: np.ndarray, visit: Visit | None) -> Any:
        # Another function may do anything to the frames before or after it calls ours.
        if visit is None or not self.is_construct:
            return self.function(cube=cube, angle_list=angles, **self.options)
        warn_of_ignored(self.options)
        maps = self.function is construct_maps
        job = dataclasses.replace(checked_job(cube, angles, maps, **self.options), visit=visit)
        full_output = self.options.get("full_output", False)
        return (reduce_to_maps if maps else reduce_to_frame)(job, False, full_output)

    def __call__(
        self, cube: np.ndarray, angles: np.ndarray, repeat: bool = False, visit: Visit | None = None
    ) -> Any:
        """Reduce. A `repeat` on much the same data does not warn of them again."""
        try:
            with contextlib.ExitStack() as quiet:
                if repeat:
                    quiet.enter_context(already_warned())
                    # VIP prints its warnings. Other threads would share the redirection.
                    if vip_keywords(self.function) and threading.current_thread() is _MAIN:
                        quiet.enter_context(contextlib.redirect_stdout(io.StringIO()))
                return self._reduce(cube, angles, visit)
        except Exception as error:
            if not vip_keywords(self.function):
                raise
            raise ValueError(
                f"VIP's {self.function.__name__} failed ({type(error).__name__}: {error}). Give "
                "it other options, or leave it out."
            ) from error

    def at(
        self,
        places: np.ndarray,
        cube: np.ndarray,
        angles: np.ndarray,
        fwhm: float,
        repeat: bool,
        visit: Visit | None = None,
    ) -> np.ndarray:
        """The map to search and the frame's aperture sums, at `places` (rings, ...).

        The two differ if the algorithm has a filter or a ``detection`` of its own.
        """
        if isinstance(self.function, TunedPCA):
            return np.asarray(self.function.at(places, cube, angles, self.options.get("cube_ref")))
        result = self(cube, angles, repeat, visit)
        images = [np.asarray(getattr(result, "detection", result))]
        images.append(np.asarray(getattr(result, "frame", images[0])))
        if images[0].shape != cube.shape[-2:]:
            raise ValueError(
                f"algo must return one frame of shape {cube.shape[-2:]}, got {images[0].shape}. "
                "Leave full_output and resolution out of its options."
            )
        searched, frame = (np.nan_to_num(image.astype(float)) for image in images)
        sums = aperture_sums(frame, fwhm)
        searched = searched if hasattr(result, "detection") else sums
        return np.array([sample(image, places) for image in (searched, sums)])
