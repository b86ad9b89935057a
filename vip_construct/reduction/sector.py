"""The paper's method: inpaint one polar sector at a time, then correct along time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from ..data import sectors
from ..data.geometry import offsets, radii
from ..data.observation import Observation
from .residuals import Residuals
from .ridge import residual_operator, track_response

Predictor = Callable[[np.ndarray], np.ndarray]
BATCH = 128
_PROBES_PER_RING, _PROBE_STEPS = 6, 17
_OFF_CENTER = 0.75  # a planet sits off the middle of most masks that serve it, and keeps less


@dataclass(frozen=True)
class Layout:
    """Sizes in detector pixels."""

    sector_size: float
    mask_radius: float
    stride: int


@dataclass(frozen=True, eq=False)
class _Cell:
    sector: sectors.Sector
    rows: np.ndarray  # the pixels that this sector serves
    columns: np.ndarray


def cells(area: np.ndarray, layout: Layout) -> list[_Cell]:
    """Squares of `stride` px that cover `area`, each under the middle of one sector's mask."""
    rows, columns = np.nonzero(area)
    middle, stride = len(area) // 2, layout.stride
    grid = (np.stack([rows, columns], 1) - middle + stride // 2) // stride
    corners, label, counts = np.unique(grid, axis=0, return_inverse=True, return_counts=True)
    members = np.split(np.argsort(label.ravel(), kind="stable"), np.cumsum(counts)[:-1])
    centers = corners * stride - stride // 2 + (stride - 1) / 2
    return [
        _Cell(sectors.Sector(dx, dy, layout.sector_size), rows[served], columns[served])
        for (dy, dx), served in zip(centers, members, strict=True)
    ]


def inpaint(squares: np.ndarray, hidden: np.ndarray, predict: Predictor) -> np.ndarray:
    """The network's view of squares (n, 32, 32) with the `hidden` pixels masked, in their units."""
    scaled, low, span = sectors.unit_range(squares)
    masked = (scaled * ~hidden)[..., None]
    batches = [predict(masked[start : start + BATCH]) for start in range(0, len(masked), BATCH)]
    return np.asarray(low + span * np.concatenate(batches)[..., 0])


def _predictions(
    observation: Observation, todo: Sequence[_Cell], repaint: Predictor
) -> Iterator[tuple[_Cell, np.ndarray, np.ndarray]]:
    """Each cell with its squares and their predictions, a batch's worth in memory at a time."""
    coefficients = sectors.spline_coefficients(observation.frames)
    per_batch = max(1, BATCH // len(observation.frames))
    for start in range(0, len(todo), per_batch):
        group = todo[start : start + per_batch]
        squares = [sectors.extract(coefficients, observation.shape, c.sector) for c in group]
        predicted = np.split(repaint(np.concatenate(squares)), len(group))
        yield from zip(group, squares, predicted, strict=True)


def design_matrix(squares: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """The ridge's predictors (frames, 1024), in units where the sector's series spans 0 to 1."""
    scaled = (predicted.astype(float) - squares.min()) / (float(np.ptp(squares)) or 1.0)
    return np.asarray(scaled.reshape(len(scaled), -1))


class _Probe:
    """A faint planet stepped across one sector, to see how much of it the method takes away.

    Outside the mask a planet shows in the network's prediction, which the ridge then regresses
    on. That takes more of it than the ridge's own shrinkage does.
    """

    def __init__(
        self,
        observation: Observation,
        sector: sectors.Sector,
        squares: np.ndarray,
        predicted: np.ndarray,
        repaint: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._observation, psf, fwhm = observation, observation.psf, observation.fwhm
        center = complex(sector.dx, sector.dy)
        reach = min(np.pi, (sector.size / 2 + fwhm) / abs(center))
        steps = np.linspace(-1, 1, _PROBE_STEPS)
        self._turns = reach * steps * np.abs(steps) ** 0.7
        dy, dx = sector.on_detector()
        gaps = (
            dx + 1j * dy - center * np.exp(-1j * self._turns)[:, None] + (1 + 1j) * (len(psf) // 2)
        )
        planets = ndimage.map_coordinates(psf, [gaps.imag, gaps.real], mode="grid-constant")

        frame, flux = (
            len(observation.angles) // 2,
            0.03 * (float(np.ptp(squares)) or 1.0) / psf.max(),
        )
        seen = repaint(
            squares[frame] + (flux * planets).reshape(-1, *squares.shape[1:]).astype(np.float32)
        )
        self._in_prediction = (seen - predicted[frame]).reshape(len(planets), -1) / flux
        inside = np.clip(fwhm / 2 - np.abs(dx + 1j * dy - center) + 0.5, 0, 1)
        aperture = inside / (planets[_PROBE_STEPS // 2] @ inside)
        self._in_residual = (planets - self._in_prediction) @ aperture
        self._left = (
            (squares - predicted).reshape(len(squares), -1)
            @ aperture
            / (float(np.ptp(squares)) or 1.0)
        )

    def response(self, predictors: np.ndarray, operator: np.ndarray, alpha: float) -> float:
        """The share of a planet's aperture flux that survives the network and this ridge."""
        coefficients = predictors.T @ (operator @ self._left) / alpha
        profile = CubicSpline(
            self._turns, self._in_residual - self._in_prediction @ coefficients, extrapolate=False
        )
        return _OFF_CENTER * track_response(
            lambda series: series @ operator,
            lambda turn: np.nan_to_num(profile((turn + np.pi) % (2 * np.pi) - np.pi)),
            self._observation.angles,
            self._observation.weights,
            len(operator),
        )


def _probed(todo: Sequence[_Cell], fwhm: float) -> set[_Cell]:
    """A few cells spread round each ring."""
    points = np.array([complex(cell.sector.dx, cell.sector.dy) for cell in todo])
    rings = np.where(np.abs(points) > fwhm / 2, np.rint(np.abs(points) / fwhm), -1)
    chosen: set[_Cell] = set()
    for ring in np.unique(rings[rings >= 0]):
        members = np.flatnonzero(rings == ring)
        members = members[np.argsort(np.angle(points[members]))]
        chosen.update(todo[index] for index in members[:: -(-len(members) // _PROBES_PER_RING)])
    return chosen


def _shrinkage(
    at: np.ndarray, responses: np.ndarray, shape: tuple[int, ...], fwhm: float
) -> np.ndarray:
    """A smooth map of the responses that were measured at the radii `at`."""
    floor = 0.05 * np.abs(responses).mean() + 1e-12
    steps = np.linspace(at.min(), at.max(), 64)[:, None]
    near = np.exp(-0.5 * ((steps - at) / (0.4 * fwhm + 0.08 * steps)) ** 2) + 1e-300
    profile = np.maximum(near @ responses / near.sum(axis=1), floor)
    # Nearer the star, undoing more would spill its steep noise into apertures further out.
    return np.interp(np.maximum(radii(shape), 3 * fwhm), steps.ravel(), profile).astype(np.float32)


def reduce_sector(
    observation: Observation,
    area: np.ndarray,
    layout: Layout,
    predict: Predictor,
    alphas: Sequence[float],
    advance: Callable[[float], object],
) -> list[Residuals]:
    """Residuals over `area` for each alpha. The network runs once for all of them."""
    n_science, todo = len(observation.angles), cells(area, layout)
    cubes = np.zeros((len(alphas), n_science, *observation.shape), np.float32)
    hidden = sectors.mask_disc(layout.mask_radius, layout.sector_size)
    repaint = functools.partial(inpaint, hidden=hidden, predict=predict)
    probed, measured = _probed(todo, observation.fwhm), []
    dy, dx = (np.ravel(axis) for axis in offsets(observation.shape))
    for cell, squares, predicted in _predictions(observation, todo, repaint):
        to_pixels = sectors.spline_matrix(
            *cell.sector.on_square(dy[cell.rows], dx[cell.columns]), predicted.shape
        )
        left = (
            observation.frames[:, cell.rows, cell.columns]
            - (to_pixels @ sectors.spline_coefficients(predicted)).T
        )
        predictors = design_matrix(squares, predicted)
        gram = predictors @ predictors.T
        probe = (
            _Probe(observation, cell.sector, squares, predicted, repaint)
            if cell in probed
            else None
        )
        responses = []
        for cube, alpha in zip(cubes, alphas, strict=True):
            operator = residual_operator(gram, alpha)
            cube[:, cell.rows, cell.columns] = operator[:n_science] @ left
            responses += [probe.response(predictors, operator, alpha)] if probe else []
        if probe:
            measured.append([np.hypot(cell.sector.dx, cell.sector.dy), *responses])
        advance(1 / len(todo))
    at, *by_alpha = np.array(measured).T
    results = []
    for cube, response in zip(cubes, by_alpha, strict=True):
        shrinkage = _shrinkage(at, response, observation.shape, observation.fwhm)
        cube /= shrinkage
        if observation.valid is not None:
            cube *= observation.valid
        results.append(Residuals(cube, matched=False, shrinkage=shrinkage))
    return results
