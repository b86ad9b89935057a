"""`fit_model`: any model of the sky, given as an image."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.calling import progress
from ..core.geometry import radii
from ..core.resources import serial_blas
from ..core.words import listed
from ..maps.maps import Maps, behind
from ..sky.optimise import Peak, Quadratic, inverse
from ..sky.polar import Polar, Projection
from ..sky.scene import Scene
from .estimate import Estimate, estimate
from .goodness import Goodness, image_goodness
from .image_model import ImageModel, OutOfEvaluations

_BEYOND = 1.5  # FWHM past the last ring, from which a model's light still reaches it
_DEGENERATE = 1e-5  # an eigenvalue of the parameters' correlations, below which errors are unknown
_UNSEEN = 1e-3  # of the information that the same light could give: less is the grid's rounding


@dataclass(frozen=True, eq=False)
class ModelFit:
    """What `fit_model` returns. It can be pickled if the model can.

    Attributes
    ----------
    parameters, errors : ndarray, shape (n,)
        The likeliest values, in the order of ``start``, and their 1-sigma errors due to noise. An
        error is infinite where the data cannot constrain the parameter.
    covariance : ndarray, shape (n, n)
    residual : ndarray, shape (y, x)
        What the model leaves of the sky, as in `Maps.image`.
    converged : bool
    chi2_reduced : float
        Of the whitened residuals under the model. It is about 1 if the model is right. Where it is
        too high for chance, the errors have been multiplied by its root.
    names : tuple
        The keys of ``start``, or else the parameters' numbers from 0.
    at_bound : tuple
        The names of those that ended at a bound, where an error holds on one side only.
    evaluations : int
        How often the model was called.
    """

    parameters: np.ndarray
    errors: np.ndarray
    covariance: np.ndarray = field(repr=False)
    residual: np.ndarray = field(repr=False)
    converged: bool
    _model: ImageModel = field(repr=False)
    _cells: np.ndarray = field(repr=False)
    _quadratic: Quadratic = field(repr=False)
    # The model's derivatives through the noise's precision, and what the measured covariance
    # takes off the information on their amounts.
    _filters: np.ndarray = field(repr=False)
    _excess: np.ndarray = field(repr=False)
    chi2_reduced: float = np.nan
    names: tuple[Any, ...] = ()
    at_bound: tuple[Any, ...] = ()
    evaluations: int = 0

    def log_likelihood(self, parameters: ArrayLike | Mapping[str, float]) -> float:
        """For a sampler such as emcee: 0 at the best fit, and curved there as `covariance` says.

        Parameters
        ----------
        parameters : array, shape (n,), or dict

        Returns
        -------
        float
            Minus infinity outside the bounds and where the model is not finite.
        """
        if isinstance(parameters, Mapping):
            parameters = [parameters[name] for name in self.names]
        values = checks.as_vector("parameters", parameters, len(self.parameters), "parameter")
        if (cells := self._model.cells(values)) is None:
            return -np.inf
        along = self._quadratic.inner(self._filters, change := cells - self._cells)
        return float(self._quadratic(change) + along @ self._excess @ along / 2)


def _shifted(polar: Polar, columns: np.ndarray, orders: int) -> np.ndarray:
    """Columns of cells, of one channel or several, moved up by so many azimuthal orders."""
    cells = columns.reshape(-1, len(polar.ring), columns.shape[1]).swapaxes(0, 1)
    spectra = np.zeros((len(polar.radii), polar.n_orders + orders, *cells.shape[1:]), cells.dtype)
    spectra[polar.ring, polar.order + orders] = cells
    return np.asarray(spectra[polar.ring, polar.order].swapaxes(0, 1).reshape(columns.shape))


def _unconstrained(quadratic: Quadratic, jacobian: np.ndarray) -> dict[str, np.ndarray]:
    """Which parameters the data cannot constrain, by the cause."""
    information, polar = quadratic.fisher(jacobian), quadratic.channels.polar
    own = np.abs(np.diag(information))
    # The same light, as the sequence would see it if it varied more quickly round each ring.
    waves = [np.diag(quadratic.fisher(_shifted(polar, jacobian, order))) for order in (2, 6, 18)]
    idle, unseen = np.max(waves, axis=0) < 1e-100, own <= _UNSEEN * np.max(waves, axis=0)
    alike = np.diag(inverse(information)) * own * _DEGENERATE > 1
    return {
        "changes nothing in the reduced area": idle,
        "changes only light that rotation cannot show, such as a face-on ring's": unseen & ~idle,
        "changes only what others change too": alike & ~unseen,
    }


def _problem(
    fit: Estimate, names: list[Any], causes: dict[str, np.ndarray], sigmas: float, spent: bool
) -> str | None:
    """Why the fit cannot be trusted, if it cannot."""
    stopped = f"The fit did not converge, and stopped at {fit.parameters.round(6).tolist()}"
    if spent:
        return f"{stopped}, since it used up max_evaluations. Raise that, or start from there."
    if found := {
        cause: [*itertools.compress(names, on)] for cause, on in causes.items() if on.any()
    }:
        each = "; ".join(f"{which}, each of which {cause}" for cause, which in found.items())
        return f"The data cannot constrain parameter(s) {each}. Fix them, or give them bounds."
    if sigmas < 3 and len(names) > 1:
        return (
            f"{stopped}, where the model's light is only {sigmas:.1f} sigma, so its shape follows "
            "the noise. Start where maps.image shows the light, or fit the brightness alone."
        )
    advice = "Start nearer to what maps.image shows, give bounds, or make the model smooth."
    return None if fit.converged else f"{stopped}. Its errors are unreliable. {advice}"


def _goodness(model: ImageModel, fit: Estimate, scene: Scene, residual: np.ndarray) -> Goodness:
    polar, left = scene.polar, fit.likelihood.for_sky(fit.likelihood.left_by(fit.quadratic))
    image = polar.from_cells(scene.optics.blur @ model.on_grid(model.image(fit.parameters)))
    image *= polar.n_azimuths / scene.optics.stamp.max()
    return image_goodness(left, polar.sample(residual[None])[0], image, len(fit.formal))


def _result(
    maps: Maps, model: ImageModel, fit: Estimate, scene: Scene, calls: int, spent: bool
) -> ModelFit:
    best, jacobian, quadratic = fit.parameters, fit.jacobian, fit.quadratic
    names, cells = list(model.names or range(len(best))), np.asarray(model.cells(best))
    at_bound = (best == model.bounds).any(axis=0)
    residual = scene.residual(model.points(best))
    goodness, information = _goodness(model, fit, scene, residual), quadratic.fisher(jacobian)
    scale = fit.errors(np.eye(len(best))) / np.sqrt(np.abs(np.diag(fit.formal)))
    covariance = fit.formal * scale * scale[:, None] * goodness.inflation**2
    # The last step went further than this likelihood's own peak, which is moved to meet it.
    filters, plain, free = quadratic.matrix @ jacobian, inverse(information), ~at_bound
    step = (
        inverse(information[np.ix_(free, free)]) @ quadratic.inner(jacobian, quadratic.slope)[free]
    )
    quadratic = replace(quadratic, slope=quadratic.slope - filters[:, free] @ step)
    excess = plain @ (information - inverse(covariance)) @ plain

    causes = _unconstrained(quadratic, jacobian)
    unknown = np.any(list(causes.values()), axis=0)
    covariance[unknown] = covariance[:, unknown] = np.nan
    covariance[unknown, unknown] = np.inf
    ended = tuple(itertools.compress(names, at_bound))
    if problem := _problem(fit, names, causes, float(abs(quadratic.fisher(cells))) ** 0.5, spent):
        checks.warn(problem)
    elif goodness.misfit:
        checks.warn(
            f"model does not fit the data: chi2_reduced is {goodness.chi2:.1f}. Look at .residual "
            "for light that it lacks, or a wrong psf. The errors have grown to match."
        )
    if ended:
        checks.warn(f"Parameter(s) {listed([*map(repr, ended)])} of model ended at a bound.")
    job, unit = behind(maps)[0].job, scene.observation.unit
    return ModelFit(
        best, np.sqrt(np.diag(covariance)), covariance,
        job.to_caller(residual * job.area, unit), not problem,
        model.light(), cells, quadratic, filters, excess, goodness.chi2, tuple(names), ended, calls,
    )  # fmt: skip


def _checked(start: Any, bounds: Any) -> tuple[list[str] | None, np.ndarray, np.ndarray]:
    """The parameters' names if they have any, their values, and their bounds (2, n)."""
    names = list(start) if isinstance(start, Mapping) else None
    first = checks.as_numbers("start", list(start.values()) if names is not None else start)
    if first.ndim > 1 or not first.size or not np.isfinite(first).all():
        raise ValueError(f"start must be one finite number for each parameter, got {start!r}.")
    first = np.array(first, float, ndmin=1)
    known, limits = names or range(len(first)), np.outer([-np.inf, np.inf], np.ones(len(first)))
    if bounds is not None and not isinstance(bounds, Mapping):
        if not hasattr(bounds, "__len__") or len(bounds) != len(first):
            raise ValueError(f"bounds must hold (low, high) for each parameter, got {bounds!r}.")
        bounds = dict(zip(known, bounds, strict=True))
    for name, pair in (bounds or {}).items():
        if name not in known:
            hint = checks.suggestion(str(name), [*map(str, known)])
            raise ValueError(f"bounds names {name!r}, which is not a parameter of start.{hint}")
        if pair is None:
            continue
        if np.shape(pair) != (2,):
            raise ValueError(f"The bounds of {name!r} must be (low, high), got {pair!r}.")
        index = list(known).index(name)
        ends = zip(pair, limits[:, index], strict=True)
        limits[:, index] = low, high = [usual if end is None else float(end) for end, usual in ends]
        if not low <= first[index] <= high or low == high:
            raise ValueError(
                f"The bounds of {name!r} must be (low, high) with its start, {first[index]:g}, "
                f"between them, got {pair!r}."
            )
    return names, first, limits


def _fit(scene: Scene, model: ImageModel, first: np.ndarray) -> tuple[Estimate, Scene, bool]:
    """The fit, its scene, and whether it ran out of evaluations."""

    def search(quadratic: Quadratic, _: Any, start: np.ndarray, steps: int, __: Any) -> Peak:
        return model.maximise(quadratic, start, steps)

    # The detected sources stand in for the model at first, since a start may be far from the truth.
    found, bare = scene.sources, replace(scene, background=None)
    learnt = scene.learn(found)[0].quadratic().after(model.cells(first) - scene.cells_of(found))
    try:
        near = model.maximise(learnt, first, 60).parameters
        (fit,), bare = estimate(bare, [model], [near], 8, 60, None, search)
    except OutOfEvaluations:
        model.count = None

        def stay(quadratic: Quadratic, _: Any, start: np.ndarray, *__: Any) -> Peak:
            return Peak(start, False, quadratic)

        (fit,), bare = estimate(bare, [model], [model.latest], 1, 0, None, stay)
        return fit, bare, True
    return fit, bare, False


@serial_blas()
def fit_model(
    maps: Maps,
    model: Callable[[Any], ArrayLike],
    start: Any,
    bounds: Any = None,
    *,
    max_evaluations: int | None = None,
    verbose: bool = True,
) -> ModelFit:
    """Fit a model of the sky to the sequence itself, so that self-subtraction does not bias it.

    Parameters
    ----------
    maps : Maps
        From `construct_maps`. Give it the `psf`, which blurs the model, and any `transmission`.
    model : callable
        Takes the parameters to an image of the sky before the PSF blurs it, on the pixels of
        ``maps.frame``. A pixel of value f is a point source of flux f, as in `Maps.flux`. It should
        change smoothly with them, and may return NaN for values that are not allowed. Its light
        within half a FWHM of the star, such as the star itself, is ignored.
    start : array, shape (n,), or dict
        A first guess, which overlaps the true light. `model` gets its parameters in the same form.
    bounds : dict or sequence, optional
        (low, high) by name, or for each parameter in turn. None is no bound.
    max_evaluations : int, optional
        The search stops when it has called `model` so often: by default, 100 times for each
        parameter. The errors then take a few more calls.
    verbose : bool
        Show a progress bar for work that lasts over two seconds.

    Returns
    -------
    ModelFit
        ``.parameters``, ``.errors``, ``.chi2_reduced``, ``.residual`` and more.

    Notes
    -----
    Light that the model lacks counts as noise, so put any bright planet into it.
    """
    reduction = behind(maps)[0]
    if not callable(model):
        raise TypeError(f"model must be a function from parameters to an image, got {model!r}.")
    names, first, limits = _checked(start, bounds)
    most = 100 * len(first) if max_evaluations is None else max_evaluations
    most, calls = checks.check_count("max_evaluations", most), 0
    scene, polar = reduction.scene, reduction.scene.polar
    reach = int(_BEYOND * polar.fwhm)
    distance = radii((polar.side + 2 * reach,) * 2)
    seen = (distance > max(polar.fwhm / 2, 1.5)) & (distance <= polar.radii[-1] + reach)
    steps = np.where(first, np.abs(first), 1) / 100
    sky = ImageModel(
        model, names, limits, maps.frame.shape, seen / reduction.units(distance), scene.channels,
        Projection(polar, len(distance)), steps=steps, latest=first,
    )  # fmt: skip
    with progress("Fitting the model", 1, checks.check_flag("verbose", verbose)) as advance:

        def count() -> None:
            nonlocal calls
            if calls >= most:
                raise OutOfEvaluations
            calls += 1
            advance(1 / most)

        sky.count = count
        if sky.cells(first) is None:
            raise ValueError(
                f"model returns NaN or infinite pixels at start, {first.tolist()}. Use "
                "np.nan_to_num on its image if they mean no light."
            )
        fit, scene, spent = _fit(scene, sky, first)
        advance(1 - calls / most)
    sky.count = None
    return _result(maps, sky, fit, scene, calls, spent)
