"""The speckles' covariance in one band, and the normal equations of the sky's image.

The data d (rings, orders, frames) show an image y (rings, orders) with the phases p (orders,
frames). Speckles in different orders are independent. Within an order they are whitened along time
by a matrix T (frames, frames) for each ring, and then have a banded precision Q across the rings:

    N[r, s] = Q[r, s] * sum over t of conj(p T[r])[t] * (p T[s])[t],
    b[r] = sum over s, t of conj(p T[r])[t] * Q[r, s] * (d[s] T[s])[t].

T and Q are learnt from the data themselves, pooled over nearby rings and orders.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from ..core.resources import in_chunks
from ..core.rings import robust_sigma
from .banded import Banded, windows
from .polar import Polar

_TIME_POOLING = 0.8  # FWHM in radius over which the frames' covariance is pooled
_TIME_SHRINKAGE = 0.1  # added to its diagonal: a ring has too few orders to trust less than that
_MEMORY = 2.0  # FWHM in radius over which one ring's speckles predict the next's
_RADIAL_SHRINKAGE = 0.02  # likewise, of each ring's variance
_ORDER_POOLING = (0.7, 0.15)  # orders, and a share of the order: the spectrum is smooth in log
_SAMPLES = 24  # that a radial covariance is learnt from: fewer frames are pooled over more rings
_WIDEST_POOLING = 3.0  # FWHM in radius; speckles change too much beyond it
_RINGS_AT_ONCE = 8
_CLIP = 3.0  # sigma
_IMPUTING = 25  # iterations: the first remove the step, and later ones only refine what is smooth


@dataclass(frozen=True, eq=False)
class Equations:
    """Minus the log-likelihood of an image y is ``y' matrix y / 2 - vector' y``, over cells."""

    matrix: Banded
    vector: np.ndarray

    def __add__(self, other: Equations) -> Equations:
        return Equations(self.matrix + other.matrix, self.vector + other.vector)

    def of_sky(self, blur: Banded, n_azimuths: int) -> Equations:
        """Those of the sky on the nodes, which has this image through the `blur`."""
        scaled = replace(self.matrix, rows=self.matrix.rows * np.float32(n_azimuths))
        return Equations(blur.T @ (scaled @ blur), np.float32(n_azimuths) * (blur.T @ self.vector))


def gaussian_rows(points: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
    """Weights (points, points) that sum to 1 along each row."""
    gaps = (points[:, None] - points) / np.reshape(widths, (-1, 1))
    weights = np.exp(-0.5 * gaps**2) * (np.abs(gaps) < 4)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


def _order_widths(polar: Polar) -> np.ndarray:
    return _ORDER_POOLING[0] + _ORDER_POOLING[1] * np.arange(polar.n_orders)


@functools.lru_cache(maxsize=2)
def _order_pooling(polar: Polar) -> np.ndarray:
    return gaussian_rows(np.arange(polar.n_orders), _order_widths(polar))


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum over frames, the last axis, of one array's conjugate times the other."""
    return np.asarray((first.conj()[..., None, :] @ second[..., None])[..., 0, 0])


def _time_whitening(polar: Polar, spectra: np.ndarray, nproc: int = 1) -> np.ndarray:
    """For each ring, the (frames, frames) matrix that leaves its speckles uncorrelated in time."""
    n_frames = spectra.shape[-1]
    grams = np.empty((len(spectra), n_frames, n_frames), np.float32)

    def gram(rings: slice) -> None:
        count = len(polar.ring_cells[rings][-1])
        parts = spectra[rings, :count].view("f")
        power = np.einsum("rot,rot->ro", parts, parts) / n_frames + 1e-30
        parts = parts * (polar.kept[rings, :count] / np.sqrt(power))[..., None]
        products = parts.swapaxes(1, 2) @ parts
        grams[rings] = products[:, ::2, ::2] + products[:, 1::2, 1::2]

    in_chunks(gram, len(spectra), _RINGS_AT_ONCE, nproc)
    pooling = gaussian_rows(polar.radii, _TIME_POOLING * polar.fwhm)
    grams = np.tensordot(
        pooling / (pooling @ polar.kept.sum(axis=1))[:, None].astype("f"), grams, 1
    )
    shrunk = grams + np.float32(_TIME_SHRINKAGE) * np.eye(n_frames, dtype=np.float32)
    return np.array([lapack.strtri(factor, lower=1)[0].T for factor in np.linalg.cholesky(shrunk)])


def _lagged(values: np.ndarray, n_lags: int, nproc: int) -> np.ndarray:
    """`_products` of each ring with those inside it, shape (rings, orders, lags)."""
    found = np.empty((*values.shape[:2], n_lags), values.dtype)

    def multiply(rings: slice) -> None:
        first = max(rings.start + 1 - n_lags, 0)
        inner = windows(values[first : rings.stop], 1 - n_lags, n_lags)[rings.start - first :]
        found[rings] = (inner.swapaxes(1, 2) @ values[rings].conj()[..., None])[..., ::-1, 0]

    in_chunks(multiply, len(values), 2 * _RINGS_AT_ONCE, nproc)
    return found


def _radial_precision(polar: Polar, spectra: np.ndarray, n_frames: int, nproc: int = 1) -> Banded:
    """The inverse covariance over cells, from a regression of each ring on those inside it."""
    n_lags = round(_MEMORY * polar.fwhm / polar.step) + 1
    lagged = _lagged(spectra.view("f"), n_lags, nproc) / np.float32(n_frames)
    level = np.sqrt(np.average(lagged[..., 0], 1, polar.kept))
    level = np.maximum(level, 1e-6 * level.max() + 1e-15).astype(np.float32)
    lagged *= (windows(1 / level, 1 - n_lags, n_lags)[:, ::-1] / level[:, None])[:, None]
    lagged = np.tensordot(_order_pooling(polar), lagged, (1, 1))
    spread = min(_SAMPLES / (n_frames * float(np.median(_order_widths(polar)))), _WIDEST_POOLING)
    rings = np.eye(len(polar.radii), dtype=np.float32)
    pooling = ndimage.gaussian_filter1d(rings, spread * polar.fwhm / polar.step, mode="constant")
    lagged = np.tensordot(pooling, lagged, (1, 1))

    # The covariance of the rings that end at each cell's, innermost first, with the cells last.
    present = np.arange(n_lags)[::-1, None] <= polar.depth
    by_cell = windows(lagged[polar.cells], 1 - n_lags, n_lags).transpose(1, 2, 0)
    covariance = np.zeros((n_lags, *present.shape), np.float32)
    for ring in range(n_lags):
        covariance[ring, : ring + 1] = by_cell[ring, ring::-1] * present[: ring + 1]
        covariance[ring, ring] += _RADIAL_SHRINKAGE * covariance[ring, ring] + 1e-8 + ~present[ring]
    rows = _last_innovation(covariance).T * windows(1 / level[polar.ring], 1 - n_lags, n_lags)
    whitening = Banded(rows, 1 - n_lags)
    return whitening.T @ whitening


def _last_innovation(covariance: np.ndarray) -> np.ndarray:
    """The weights (n, cells) that leave what is new in the last of n values, at unit variance.

    The lower triangles (n, n, cells) are overwritten by their LDL factors, all cells at once.
    """
    count = len(covariance)
    for pivot in range(count - 1):
        column = covariance[pivot + 1 :, pivot].copy()
        covariance[pivot + 1 :, pivot] /= covariance[pivot, pivot]
        for row in range(pivot + 1, count):
            covariance[row, pivot + 1 : row + 1] -= covariance[row, pivot] * column[: row - pivot]
    weights = np.zeros_like(covariance[0])
    weights[-1] = np.abs(covariance[-1, -1]) ** -0.5
    for row in range(count - 1, 0, -1):
        weights[:row] -= covariance[row, :row] * weights[row]
    return weights


def _clipped(polar: Polar, spectra: np.ndarray) -> np.ndarray:
    """`spectra` with whatever stands out from its ring cut down, so that it is not learnt."""
    rings = fft.irfft(spectra.transpose(2, 0, 1), polar.n_azimuths, norm="forward")
    half = polar.n_azimuths // 2
    middle = np.sort(rings)[..., half - 1 : half + 1].mean(axis=-1, keepdims=True)  # the median
    reach = _CLIP * robust_sigma(rings - middle, -1)[..., None]
    return polar.spectra(np.clip(rings, middle - reach, middle + reach))


def _equations(
    polar: Polar, spectra: np.ndarray, response: np.ndarray, precision: Banded, nproc: int = 1
) -> Equations:
    cells = polar.cells
    vector = _products(response[cells], precision @ spectra[cells])
    reach = -precision.first
    inner = _lagged(response, reach + 1, nproc)[cells]
    # With two frames they are real but for rounding, and real products cost half as much.
    inner = inner.real if np.abs(inner.imag).max() < 1e-6 * inner.real.max() else inner
    outer = Banded(inner[:, ::-1], -reach).T.rows.conj()
    overlaps = np.hstack([inner[:, :0:-1], outer])
    return Equations(Banded(precision.rows * overlaps, -reach), vector)


def _imputed(polar: Polar, spectra: np.ndarray, precision: Banded, gaps: np.ndarray) -> np.ndarray:
    """The spectra of one image, with its `gaps` filled by the likeliest speckles.

    Zeros would leave a step, which whitening magnifies. Each round of the source model would then
    answer the last one's step with more false light. Only the rings of the gaps are solved for.
    """
    if not gaps.any():
        return spectra
    part = polar.between(*polar.radii[gaps.any(axis=1)][[0, -1]])
    rings, among = polar.rings_of(part), polar.cells_of(part)
    near, gaps, filled = precision.among(among), gaps[rings], spectra.copy()
    scale = gaps / np.sqrt(np.bincount(part.ring, near.diagonal()))[:, None].astype("f")

    def normal(values: np.ndarray) -> np.ndarray:
        return np.ravel(scale * part.apply(near, scale * values.reshape(gaps.shape)))

    pull = scale * part.from_cells((precision @ spectra[*polar.cells, 0])[among])
    operator = LinearOperator((gaps.size,) * 2, normal, dtype=np.float32)
    values = cg(operator, pull.ravel(), maxiter=_IMPUTING)[0]
    filled[rings][*part.cells, 0] -= part.to_cells(scale * values.reshape(gaps.shape))
    return filled


def adi_equations(
    polar: Polar, spectra: np.ndarray, phases: np.ndarray, nproc: int = 1
) -> Equations:
    """The equations for the sky in what changes from frame to frame.

    Parameters
    ----------
    spectra : ndarray, shape (rings, orders, frames)
    phases : ndarray, shape (orders, frames)
        How each order of the sky shows in those frames.
    """
    spectra, phases = (a - a.mean(axis=-1, keepdims=True) for a in (spectra, phases))
    whitening, n_free = _time_whitening(polar, spectra, nproc), spectra.shape[-1] - 1
    response, speckles = np.empty((2, *spectra.shape), np.complex64)

    def whiten(rings: slice) -> None:
        matrix = whitening[rings].astype(np.complex64)
        spectra[rings], response[rings] = data, sky = spectra[rings] @ matrix, phases @ matrix
        # Learn only from what no sky could explain, so that a bright one cannot hide.
        turning = _products(sky, data) / (_products(sky, sky).real + 1e-20)
        speckles[rings] = data - sky * turning[..., None]

    in_chunks(whiten, len(spectra), _RINGS_AT_ONCE, nproc)
    speckles = speckles if n_free > 1 else _clipped(polar, spectra)
    precision = _radial_precision(polar, speckles, max(n_free - 1, 1), nproc)
    return _equations(polar, spectra, response, precision, nproc)


def rdi_equations(
    polar: Polar,
    misfit: np.ndarray,
    phases: np.ndarray,
    noise_spectra: Sequence[np.ndarray],
    gaps: np.ndarray | None,
) -> Equations:
    """The equations for the sky in what the references leave of the mean frame.

    That one image cannot tell a disk from its own speckles. So their spectrum is taken from
    `noise_spectra`, which hold no sky, and only its level from the `misfit`.

    Parameters
    ----------
    misfit : ndarray, shape (rings, orders, 1)
    phases : ndarray, shape (orders, 1)
    noise_spectra : ndarrays, shape (rings, orders, any)
    gaps : ndarray of bool, shape (rings, azimuths), or None
    """
    power = np.abs(_clipped(polar, misfit)[..., 0]) ** 2
    over_orders = _order_pooling(polar)
    over_rings = gaussian_rows(polar.radii, polar.fwhm / 2)
    scaled = []
    for samples in noise_spectra:
        smooth = _products(samples, samples).real @ over_orders.T + 1e-30
        ratios = np.sort(np.where(polar.kept, power / smooth, np.inf))
        medians = ratios[np.arange(len(ratios)), polar.kept.sum(axis=1) // 2] / np.log(2)
        scale = np.exp(over_rings @ np.log(medians + 1e-30)).astype(np.float32)
        scaled.append(samples * np.sqrt(scale / len(noise_spectra))[:, None, None])
    learnt = np.concatenate(scaled, axis=-1)
    precision, phase = _radial_precision(polar, learnt, 1), phases[polar.order]
    if gaps is not None:
        misfit = _imputed(polar, misfit, precision, gaps)
    matrix = replace(precision, rows=precision.rows * np.abs(phase) ** 2)
    return Equations(matrix, phase[:, 0].conj() * (precision @ misfit[*polar.cells, 0]))
