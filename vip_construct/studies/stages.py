"""One sector followed through the paper's method, for its explanatory figures."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..adi import checked_job
from ..core.checks import as_positions
from ..core.ridge import residual_operator
from ..inputs.observation import prepare
from ..methods.sector import sectors
from ..methods.sector.inference import predictor
from ..methods.sector.method import Sector
from ..methods.sector.predict import design_matrix, inpaint, with_references


@dataclass(frozen=True, eq=False)
class PatchStages:
    """A sector in every frame, in order of angle, in units where its series spans 0 to 1.

    Attributes
    ----------
    truth, prediction : ndarray, shape (frames, 32, 32)
        Columns run outwards from the star. A network that was trained for detection gives the
        ridge's predictors as its `prediction`, and no picture: see `speckles` for that.
    hidden : ndarray of bool, shape (32, 32)
        The mask.
    corrected : ndarray, shape (frames, 32, 32)
        ``truth - prediction`` after the ridge.
    """

    truth: np.ndarray = field(repr=False)
    prediction: np.ndarray = field(repr=False)
    hidden: np.ndarray = field(repr=False)
    corrected: np.ndarray = field(repr=False)

    @property
    def speckles(self) -> np.ndarray:
        """What the network and the ridge together take for starlight, shape (frames, 32, 32)."""
        return np.asarray(self.truth - self.corrected)


def inspect_patch(cube: Any, angle_list: Any, x: float, y: float, **options: Any) -> PatchStages:
    """Follow the sector about one detector pixel through the network and the ridge.

    Parameters
    ----------
    cube : array, shape (frames, y, x)
    angle_list : array, shape (frames,)
    x, y : float
        Pixels, in the frames as they are (not derotated).
    **options
        Of `construct_adi`: ``fwhm``, ``model``, ``alpha``, ``mask_radius``, ``sector_size``.

    Returns
    -------
    PatchStages
    """
    job = checked_job(cube, angle_list, method="sector", **options)
    as_positions("x, y", [(x, y)], job.shape)
    method, observation = Sector(job), prepare(job, job.channels[0])
    layout = method.layouts[observation.fwhm]
    sector = sectors.Sector(x - job.shape[1] // 2, y - job.shape[0] // 2, layout.sector_size)
    squares = sectors.extract(
        sectors.spline_coefficients(with_references(observation)), observation.shape, sector
    )
    hidden = sectors.mask_disc(layout.mask_radius, layout.sector_size)
    predictors = design_matrix(squares, inpaint(squares, hidden, predictor(method.model)))
    truth, prediction = (
        array.reshape(squares.shape) for array in (design_matrix(squares, squares), predictors)
    )
    operator = residual_operator(predictors @ predictors.T, method.alpha)
    return PatchStages(truth, prediction, hidden, np.tensordot(operator, truth - prediction, 1))
