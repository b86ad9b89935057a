"""ConStruct for VIP's ``Dataset`` objects."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from dataclass_builder import dataclass_builder
from vip_hci.objects import PostProc

from ..adi import construct_adi


@dataclass
class _Settings:
    method: str = "dense"
    model: Any = None
    radius_int: float = 0
    radius_out: float | None = None
    alpha: float | None = None
    mask_radius: float | None = None
    sector_size: float | None = None
    stride: int | None = None
    restore: bool | None = None
    collapse: str = "mean"
    collapse_ifs: str | None = "mean"
    weights: Any = None
    imlib: str = "opencv"
    interpolation: str = "lanczos4"
    nproc: int | None = 1
    scale_list: Any = None


@dataclass
class PPConStruct(PostProc, _Settings):
    """`construct_adi` as a VIP ``PostProc``, like ``PPPCA``.

    The cube, angles, FWHM, reference cube and PSF (``psfn``, else ``psf``) come from `dataset`.
    The other fields are the keywords of `construct_adi`.

    Attributes
    ----------
    frame_final : ndarray, shape (y, x)
    cube_residuals, cube_residuals_der : ndarray
        Before and after derotation. All three are set by `run`.
    """

    dataset: Any = None
    _algo_name: str = "construct_adi"
    cube_residuals: np.ndarray | None = None
    cube_residuals_der: np.ndarray | None = None

    def run(self, dataset: Any = None, nproc: int | None = None) -> None:
        """Reduce the dataset, and register the session if there is a ``results``.

        Parameters
        ----------
        dataset : vip_hci.objects.Dataset, optional
            Replaces the one given before.
        nproc : int, optional
        """
        self.dataset = data = self.dataset if dataset is None else dataset
        if data is None or data.fwhm is None:
            raise ValueError("PPConStruct needs a dataset whose fwhm is set.")
        if nproc is not None:
            self.nproc = nproc
        settings = {field.name: getattr(self, field.name) for field in fields(_Settings)}
        self.snr_map, self.fwhm = None, float(np.mean(data.fwhm))
        self.cube_residuals, self.cube_residuals_der, self.frame_final = construct_adi(
            data.cube, data.angles, data.cuberef, fwhm=data.fwhm, verbose=self.verbose,
            psf=data.psf if data.psfn is None else data.psfn, full_output=True, **settings,
        )  # fmt: skip
        if self.results is not None:
            self.results.register_session(
                frame=self.frame_final, algo_name=self._algo_name, params=settings
            )


ConStructBuilder = dataclass_builder(PPConStruct)
