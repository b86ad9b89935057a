"""`fit_model`: any model of the sky, given as an image."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.geometry import central, offsets, radii
from ..core.resources import serial_blas
from ..maps.maps import Maps, behind
from ..sky.channels import Channels
from ..sky.optimise import Quadratic, inverse
from ..sky.points import Points
from ..sky.polar import Polar, Projection
from ..sky.scene import Scene
from .estimate import Estimate, estimate

_BEYOND = 1.5  # FWHM past the last ring, from which a model's light still reaches it
_STEP = (0.5, 0.02)  # of a derivative: in errors, and at most as a share of the model's light
_DEGENERATE = 1e-5  # an eigenvalue of the parameters' correlations, below which errors are unknown
_UNSEEN = 1e-3  # of the information that the same light could give: less is the grid's rounding


@dataclass(frozen=True, eq=False)
class _ImageModel:
    """A user's function as a `Model`."""

    function: Callable[[np.ndarray], ArrayLike]
    shape: tuple[int, ...]
    scale: np.ndarray  # on the working square: from the model's fluxes to the frames'
    channels: Channels
    on_grid: Projection
    steps: np.ndarray  # of each parameter's derivative

    @property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        return 0 * self.steps, 0 * self.steps

    @property
    def probes(self) -> list[np.ndarray]:
        return list(np.arange(len(self.steps))[:, None])

    def projection(self, image: np.ndarray) -> np.ndarray:
        """From an image to the flat sky."""
        channels = self.channels
        return channels.times_seen(channels.shrunk(self.on_grid(image), channels.spectrum)).ravel()

    def image(self, parameters: np.ndarray) -> np.ndarray:
        """What the function returns, on the working square."""
        image = checks.as_numbers("model(parameters)", self.function(parameters.copy()))
        if image.shape != self.shape:
            raise ValueError(
                f"model must return an image of shape {self.shape}, like maps.frame, got "
                f"{image.shape}."
            )
        return np.asarray(central(np.ma.filled(image, np.nan), len(self.scale) // 2) * self.scale)

    def cells(self, parameters: np.ndarray) -> np.ndarray | None:
        image = self.image(parameters)
        return self.projection(image) if np.isfinite(image).all() else None

    def slope(self, parameters: np.ndarray, index: int, step: float) -> np.ndarray:
        """By central differences, or on one side at the edge of the model's range."""
        shift = step * (np.arange(len(parameters)) == index)
        ends = [(sign, self.cells(parameters + sign * shift)) for sign in (-1, 1)]
        (low, first), (high, last) = (
            (0, self.cells(parameters)) if cells is None else (sign, cells) for sign, cells in ends
        )
        return np.asarray((last - first) / (max(high - low, 1) * step))  # type: ignore[operator]

    def jacobian(self, parameters: np.ndarray) -> np.ndarray:
        return np.transpose([self.slope(parameters, *each) for each in enumerate(self.steps)])

    def points(self, parameters: np.ndarray) -> Points:
        image, (dy, dx) = self.image(parameters), offsets(self.scale.shape)
        lit = np.abs(image) > 1e-6 * np.abs(image).max()
        return self.channels.expected(Points((dx + 1j * dy)[lit], image[lit, None]))

    def with_steps(self, parameters: np.ndarray, quadratic: Quadratic) -> _ImageModel:
        """With steps that suit each parameter's scale, which only the data can tell."""
        light = np.linalg.norm(self.projection(self.image(parameters)))
        steps = 1e-3 * np.where(parameters, np.abs(parameters), 1)
        for index in range(len(steps)):
            for _ in range(4):
                change = steps[index] * self.slope(parameters, index, steps[index])
                errors = np.sqrt(abs(quadratic.fisher(change)))
                share = np.linalg.norm(change) / light if light else 0.0
                too_long = max(errors / _STEP[0], share / _STEP[1])
                if 0.3 < too_long < 3:
                    break
                steps[index] /= max(too_long, 0.03)
        return replace(self, steps=steps)


@dataclass(frozen=True, eq=False)
class ModelFit:
    """What `fit_model` returns. It can be pickled if the model can.

    Attributes
    ----------
    parameters, errors : ndarray, shape (n,)
        The likeliest values, and their 1-sigma errors due to noise. An error is infinite where the
        data cannot constrain the parameter.
    covariance : ndarray, shape (n, n)
    residual : ndarray, shape (y, x)
        What the model leaves of the sky, as in `Maps.image`.
    converged : bool
    """

    parameters: np.ndarray
    errors: np.ndarray
    covariance: np.ndarray = field(repr=False)
    residual: np.ndarray = field(repr=False)
    converged: bool
    _model: _ImageModel = field(repr=False)
    _cells: np.ndarray = field(repr=False)
    _quadratic: Quadratic = field(repr=False)
    # The model's derivatives through the noise's precision, and what the measured covariance
    # takes off the information on their amounts.
    _filters: np.ndarray = field(repr=False)
    _excess: np.ndarray = field(repr=False)

    def log_likelihood(self, parameters: ArrayLike) -> float:
        """For a sampler such as emcee: 0 at the best fit, and curved there as `covariance` says.

        Parameters
        ----------
        parameters : array, shape (n,)

        Returns
        -------
        float
            Minus infinity where the model is not finite. No prior is included.
        """
        values = checks.as_vector("parameters", parameters, len(self.parameters), "parameter")
        if (cells := self._model.cells(values)) is None:
            return -np.inf
        along = self._quadratic.inner(self._filters, cells - self._cells)
        return float(self._quadratic(cells - self._cells) + along @ self._excess @ along / 2)


def _shifted(polar: Polar, columns: np.ndarray, orders: int) -> np.ndarray:
    """Columns of cells, of one channel or several, moved up by so many azimuthal orders."""
    cells = columns.reshape(-1, len(polar.ring), columns.shape[1]).swapaxes(0, 1)
    spectra = np.zeros((len(polar.radii), polar.n_orders + orders, *cells.shape[1:]), cells.dtype)
    spectra[polar.ring, polar.order + orders] = cells
    return np.asarray(spectra[polar.ring, polar.order].swapaxes(0, 1).reshape(columns.shape))


def _unconstrained(quadratic: Quadratic, jacobian: np.ndarray) -> np.ndarray:
    """Which parameters change nothing that the data show, or nothing that the others cannot."""
    information = quadratic.fisher(jacobian)
    own = np.abs(np.diag(information))
    # The same light, as the sequence would see it if it varied more quickly round each ring.
    waves = [_shifted(quadratic.channels.polar, jacobian, order) for order in (2, 6, 18)]
    unseen = own <= _UNSEEN * np.max([np.diag(quadratic.fisher(wave)) for wave in waves], axis=0)
    return np.asarray(unseen | (np.diag(inverse(information)) * own * _DEGENERATE > 1))


def _result(maps: Maps, model: _ImageModel, fit: Estimate, scene: Scene) -> ModelFit:
    best = fit.parameters
    cells, jacobian = model.projection(model.image(best)), model.jacobian(best)
    filters, plain = fit.quadratic.matrix @ jacobian, inverse(fit.quadratic.fisher(jacobian))
    # The last step went further than this likelihood's own peak, which is moved to meet it.
    slope = fit.quadratic.slope
    slope = slope - filters @ (plain @ fit.quadratic.inner(jacobian, slope))
    quadratic = replace(fit.quadratic, slope=slope)
    scale = fit.errors(np.eye(len(best))) / np.sqrt(np.abs(np.diag(fit.formal)))
    covariance = fit.formal * scale * scale[:, None]
    excess = plain @ (quadratic.fisher(jacobian) - inverse(covariance)) @ plain

    unknown = _unconstrained(quadratic, jacobian)
    if unknown.any():
        covariance[unknown] = covariance[:, unknown] = np.nan
        covariance[unknown, unknown] = np.inf
        checks.warn(
            f"The data cannot constrain parameter(s) {np.flatnonzero(unknown).tolist()} of model, "
            "counted from 0: they change nothing, or only what others change too, or only light "
            "that rotation cannot show, such as a face-on ring's. Fix them inside the model."
        )
    elif not fit.converged:
        checks.warn(
            f"The fit did not converge, and stopped at {best.tolist()}. Its errors are unreliable. "
            "Start nearer to what maps.image shows, fit fewer parameters, or make the model smooth."
        )
    job = behind(maps)[0].job
    residual = job.to_caller(scene.residual(model.points(best)) * job.area, scene.observation.unit)
    errors, converged = np.sqrt(np.diag(covariance)), fit.converged and not unknown.any()
    return ModelFit(
        best, errors, covariance, residual, converged, model, cells, quadratic, filters, excess
    )


@serial_blas()
def fit_model(maps: Maps, model: Callable[[np.ndarray], ArrayLike], start: Any) -> ModelFit:
    """Fit a model of the sky to the sequence itself, so that self-subtraction does not bias it.

    Parameters
    ----------
    maps : Maps
        From `construct_maps`. Give it the `psf`, which blurs the model, and any `transmission`.
    model : callable
        Takes the parameters, an array (n,), to an image of the sky before the PSF blurs it, on the
        pixels of ``maps.frame``. A pixel of value f is a point source of flux f, as in `Maps.flux`.
        It should change smoothly with them, and may return NaN for values that are not allowed.
    start : array, shape (n,)
        A first guess, which overlaps the true light.

    Returns
    -------
    ModelFit
        ``.parameters``, ``.errors``, ``.covariance``, ``.residual`` and ``.log_likelihood``.

    Notes
    -----
    Light that the model lacks counts as noise, so put any bright planet or star into it.
    """
    reduction = behind(maps)[0]
    if not callable(model):
        raise TypeError(f"model must be a function from parameters to an image, got {model!r}.")
    first = checks.as_numbers("start", start)
    if first.ndim > 1 or not first.size or not np.isfinite(first).all():
        raise ValueError(f"start must be one finite number for each parameter, got {start!r}.")
    first, scene = np.array(first, float, ndmin=1), replace(reduction.scene, background=None)
    polar, reach = scene.polar, int(_BEYOND * scene.polar.fwhm)
    distance = radii((polar.side + 2 * reach,) * 2)
    scale = (distance <= polar.radii[-1] + reach) / reduction.units(distance)
    on_grid = Projection(polar, len(scale))
    sky = _ImageModel(model, maps.frame.shape, scale, scene.channels, on_grid, 0 * first)
    if sky.cells(first) is None:
        raise ValueError(
            f"model returns NaN or infinite pixels at start, {first.tolist()}. Use np.nan_to_num "
            "on its image if they mean no light, as at the star."
        )
    learnt = scene.learn(scene.beside(sky.points(first)), refit_star=True)[0].quadratic()
    sky = sky.with_steps(first, learnt)
    (fit,), scene = estimate(scene, [sky], [first], 8, 60)
    return _result(maps, sky, fit, scene)
