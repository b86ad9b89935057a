"""The speckles' covariance across wavelength and time, and the likelihood that it gives.

In each of several overlapping annuli a, the data d (channels, cells, bins) are expanded as

    e[k, m, q, j] = sum over c, r, t of U[c, k] W[q, r] V[t, j] d[c, (r, m), t],

where m is the azimuthal order, W a window and a cosine transform over the rings r, U the principal
components across the channels c, and V those along the bins of time t. These terms are nearly
independent, so with E for the expansion and v for the variance of each term's like,

    inv(C) = sum over a of E' diag(1 / v) E.

The mean frame and the changes about it are expanded apart. U, V and v are cross-validated: those
for one order are learnt from other orders. So a planet cannot teach the model to subtract it, and
its flux needs no correction.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from ..sky.banded import windows
from ..sky.polar import HIGHEST_FREQUENCY
from ..sky.whitening import gaussian_rows
from .data import SpectralData

_SPACING = 1.7  # FWHM between annuli: wider ones lose on simulations, narrower ones on beta Pic
_AMONG_RIMS = 0.6
_FOLDS = 6
_POOR = 0.3  # a channel that measured less of an annulus, over the best one's share, is left out
# Over which variances are pooled: radial frequencies; orders, and a share of the order; and a share
# of a component's rank.
_RADIAL_POOLING, _ORDER_POOLING, _RANK_POOLING = 0.8, (2.5, 0.2), 0.09
# Even and odd orders are the speckles that are alike and opposite across the star, and their
# variances differ. Pooled alike, the dual-band simulation loses a fifth.
_OTHER_PARITY = 0.1
_ROUNDING = 1e-12  # a share of the variance that single precision cannot hold
_FAINT = 1e-3  # of a template's peak: an annulus that it lights less adds no information
_POOLED_SAMPLES = 30  # that those neighbours count for, beside a frequency's own samples


def _along_rings(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``matrix @ values``, as one large product when there are too few columns for many small."""
    if values.shape[-1] > 2:
        return np.asarray(matrix @ values)
    flat = values.reshape(-1, 2 * values.shape[-2]) @ np.kron(matrix.T, np.eye(2, dtype="f"))
    return np.asarray(flat.reshape(*values.shape[:-2], -1, 2))


@dataclass(frozen=True, eq=False)
class _Annulus:
    """The noise model of one term in one annulus. Its arrays start with an axis of channels."""

    channels: np.ndarray
    rings: np.ndarray
    cells: np.ndarray  # (orders, rings): their indices, or -1 for none
    transform: np.ndarray  # (frequencies, rings): a window and a cosine transform
    components: np.ndarray  # (folds, channels, components), over each channel's scatter
    weights: np.ndarray  # (components, orders, frequencies): the information on the sky's image

    def turned(self, values: np.ndarray, back: bool) -> np.ndarray:
        """From channels to components along the first axis, or `back`."""
        found = np.empty_like(values)
        for fold, matrix in enumerate(self.components):
            part = values[:, fold::_FOLDS]
            found[:, fold::_FOLDS] = np.tensordot(matrix if back else matrix.T, part, 1)
        return found

    def expanded(self, values: np.ndarray) -> np.ndarray:
        """Real values (all channels, cells, n) as (channels, orders, frequencies, n)."""
        rings = np.empty((len(self.channels), *self.cells.shape, values.shape[-1]), np.float32)
        for own, channel in zip(rings, self.channels, strict=True):
            values[channel].take(self.cells, 0, own, "wrap")
        rings[:, self.cells < 0] = 0
        return _along_rings(self.transform, rings)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """The same, as components."""
        return self.turned(self.expanded(values), False)

    def add_back(self, terms: np.ndarray, out: np.ndarray) -> None:
        """Add the transpose of `forward`."""
        rings, kept = _along_rings(self.transform.T, self.turned(terms, True)), self.cells >= 0
        cells, among = self.cells[kept], np.flatnonzero(kept)
        for own, channel in zip(rings, self.channels, strict=True):
            sums = out[channel].take(cells, 0) + own.reshape(kept.size, -1).take(among, 0)
            out[channel].view(f"V{sums.strides[0]}")[cells] = sums.view(f"V{sums.strides[0]}")


def _annuli(data: SpectralData, spectra: np.ndarray) -> Iterator[_Annulus]:
    """With no components yet. Their windows' squares sum to 1, over the speckles' profile."""
    polar, own = data.channels.polar, np.arange(len(spectra)) % len(data.channels)
    spacing, measured = _SPACING * polar.fwhm, data.measured[own]
    rims = np.max(polar.radii * (measured > _POOR**2), axis=1)
    rims[rims == 0] = rims.max() or polar.radii[-1]  # `shares` leaves such a channel out
    present = polar.radii <= rims[:, None]
    power = [
        np.bincount(polar.ring, (polar.order > 0) * np.sum(np.abs(c) ** 2, -1)) for c in spectra
    ]
    levels = np.log(np.array(power) + 1e-30)
    levels -= levels[:, present.all(axis=0)].mean(axis=1, keepdims=True)
    profile = (np.sum(levels * present, axis=0) / present.sum(axis=0).clip(1))[present.any(axis=0)]
    profile = ndimage.gaussian_filter1d(profile, polar.fwhm / 2 / polar.step, mode="nearest")
    # An annulus takes the channels that reach across it, so they are narrower where channels end.
    narrow = _AMONG_RIMS * spacing
    first, last = polar.radii[0], rims[rims > rims.max() - narrow].min()
    ends = np.unique([first, max(rims.min(), first), last])
    steps = np.round(np.diff(ends) / [spacing, narrow][: len(ends) - 1]).clip(1)
    knots = np.r_[0, np.cumsum(steps)]
    count = max(int(knots[-1]), 2)
    place = np.interp(polar.radii, ends, knots * count / knots[-1]).clip(1, count - 1)
    index = np.full(polar.kept.shape, -1)
    index[polar.cells] = np.where(polar.order > 0, np.arange(len(polar.ring)), -1)
    for knot in range(1, count):
        rings = np.flatnonzero((np.abs(place - knot) < 1 - 1e-6) & (polar.radii <= last + 1e-6))
        window = np.cos(np.pi / 2 * (place[rings] - knot))
        window /= np.exp(profile[rings] / 2)
        n_frequencies = int(HIGHEST_FREQUENCY * 2 * len(rings) * polar.step / polar.fwhm) + 1
        cosines = fft.dct(np.eye(len(rings)), norm="ortho", axis=0)[:n_frequencies]
        cells = index[rings, : polar.kept[rings[-1]].sum()].T
        frequency = np.hypot(
            np.arange(len(cosines)) / (2 * len(rings) * polar.step),
            np.arange(len(cells))[:, None] / (2 * np.pi * polar.radii[rings].mean()),
        )
        used = (frequency * polar.fwhm < HIGHEST_FREQUENCY) & (cells.max(axis=1)[:, None] >= 0)
        shares = measured[:, rings].mean(axis=1) * present[:, rings[-1]]
        channels = np.flatnonzero(present[:, rings[-1]] & (shares >= _POOR * shares.max()))
        # The window and the gaps leave so much of the variance, which the weights make up for.
        kept = np.mean(np.cos(np.pi / 2 * (place[rings] - knot)) ** 2) * shares[channels].mean()
        transform = (cosines * window).astype(np.float32)
        yield _Annulus(channels, rings, cells, transform, np.empty(0), np.float32(kept) * used)


def _power(values: np.ndarray) -> np.ndarray:
    """Of (..., 2 n), the real parts of n numbers and then their imaginary ones."""
    real, imaginary = np.split(values, 2, axis=-1)
    return np.asarray(real**2 + imaginary**2)


class _Pooling:
    """Variances of terms (components, orders, frequencies, n), from those of other orders."""

    def __init__(self, n_orders: int, n_frequencies: int) -> None:
        orders = np.arange(n_orders)
        weights = gaussian_rows(orders, _ORDER_POOLING[0] + _ORDER_POOLING[1] * orders)
        weights *= np.where((orders[:, None] - orders) % 2, _OTHER_PARITY, 1)
        weights *= (orders > 0) & (orders[:, None] != orders)
        self._orders = weights / weights.sum(axis=1, keepdims=True)
        self._frequencies = gaussian_rows(np.arange(n_frequencies), _RADIAL_POOLING)

    def __call__(self, power: np.ndarray) -> np.ndarray:
        flat = (self._frequencies @ power).reshape(*power.shape[:2], -1)
        return np.asarray((self._orders @ flat).reshape(power.shape) + np.float32(_ROUNDING))

    def level(self, power: np.ndarray, axes: tuple[int, ...], count: int) -> np.ndarray:
        """The mean over some axes, which is worth `count` samples, held to that of other orders."""
        own = power.mean(axes, keepdims=True)
        return np.asarray((count * own + _POOLED_SAMPLES * self(own)) / (count + _POOLED_SAMPLES))

    def variances(self, power: np.ndarray) -> np.ndarray:
        """Each term's. Real speckles can have far more power in one order than in the next."""
        n_components, *_, n_times = power.shape
        across, along = (
            gaussian_rows(np.arange(n), 0.01 + _RANK_POOLING * np.arange(n))
            for n in (n_components, n_times)
        )
        level = self.level(power, (3,), n_times - 1)
        level = level if n_times > 1 else np.ones_like(level)
        found = np.tensordot(across, self(power / level), 1) @ along.T * level
        count, excess = n_components * n_times, np.mean(power / found, (0, 3), keepdims=True)
        return np.asarray(found * (count * excess + _POOLED_SAMPLES) / (count + _POOLED_SAMPLES))


def _principal(grams: list[np.ndarray]) -> np.ndarray:
    """For each fold, the components of all the other folds' Gram matrices, strongest first."""
    each = np.array(grams, float)
    return np.asarray(np.linalg.eigh(each.sum(axis=0) - each)[1][..., ::-1], np.float32)


def _learn(
    annulus: _Annulus, values: np.ndarray, phases: np.ndarray, steady: bool, out: np.ndarray
) -> _Annulus:
    """Learn an annulus of `values` (channels, cells, 2 n), and add them, weighted, to `out`."""
    terms, used = annulus.expanded(values), (annulus.weights > 0)[..., None]
    n_channels, n_orders, n_frequencies, n_times = (*terms.shape[:3], phases.shape[1])
    pooling, folds = _Pooling(n_orders, n_frequencies), [np.s_[f::_FOLDS] for f in range(_FOLDS)]

    power = _power(terms)
    scatter = np.sqrt(np.mean(power * used, axis=(1, 2, 3), keepdims=True))
    scatter[scatter < _ROUNDING**0.5] = np.inf  # blank or masked, which is not free of noise
    even = terms / scatter * (used / np.sqrt(pooling.level(power / scatter**2, (0, 3), n_times)))
    rows = [even[:, fold].reshape(n_channels, -1) for fold in folds]
    components = _principal([row @ row.T for row in rows]) / scatter[:, 0, 0]
    annulus = replace(annulus, components=components)
    terms, phases = annulus.turned(terms, False), phases[:n_orders].copy()

    def along_time(matrices: np.ndarray) -> None:
        for fold, matrix in zip(folds, matrices, strict=True):
            part = terms[:, fold]
            terms[:, fold] = (part.reshape(-1, n_times) @ matrix).reshape(part.shape)

    if steady:
        variances = pooling.variances(_power(terms).mean(axis=3, keepdims=True))
    else:
        even = terms * (used / np.sqrt(pooling.level(_power(terms), (3,), n_times)))
        rows = [even[:, fold].reshape(-1, n_times) for fold in folds]
        times = _principal([row.T @ row for row in rows])
        along_time(times)
        for fold, matrix in zip(folds, times, strict=True):
            phases[fold] = phases[fold] @ matrix
        variances = pooling.variances(_power(terms))
    precision = annulus.weights[..., None] / variances
    terms.reshape(*terms.shape[:3], 2, n_times)[:] *= precision[..., None, :]
    if not steady:
        along_time(times.swapaxes(1, 2))
    annulus.add_back(terms, out)
    return replace(annulus, weights=np.sum(precision * np.abs(phases[:, None]) ** 2, axis=-1))


def _real(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag], axis=-1, dtype=np.float32)


def _complex(values: np.ndarray) -> np.ndarray:
    real, imaginary = np.split(values, 2, axis=-1)
    return np.asarray(real + np.complex64(1j) * imaginary)


@dataclass(frozen=True, eq=False)
class SpectralNoise:
    """N of the likelihood, which acts on skies (channels, cells, ...) or flat ones by ``@``."""

    data: SpectralData
    annuli: list[_Annulus]
    weights: np.ndarray  # (channels, cells, 1), by ring, on its rows and its columns

    def scaled(self, weights: np.ndarray) -> SpectralNoise:
        """As `Banded.scaled`."""
        return replace(self, weights=weights.reshape(len(self.data.bands), -1, 1).astype("f"))

    def __matmul__(self, skies: np.ndarray) -> np.ndarray:
        data, size = self.data, float(np.abs(skies).max()) or 1.0  # single precision would overflow
        scaled = skies.reshape(*data.spectra.shape[:2], -1) * (self.weights / size)
        count, n_cells, n = scaled.shape
        images = np.zeros((count + len(data.references), n_cells, 2 * n), np.float32)
        for band, sky, image in zip(data.bands, scaled, images, strict=False):
            image[:] = _real(band.optics.blur @ sky.astype(np.complex64))
        lit, found = np.abs(images).max(axis=0) @ np.ones(2 * n), np.zeros_like(images)
        for annulus in self.annuli:
            if lit[annulus.cells[annulus.cells >= 0]].max() > _FAINT**2 * lit.max():
                annulus.add_back(annulus.forward(images) * annulus.weights[..., None], found)
        filters = _filtered(data, _complex(found[:count])) * self.weights
        return np.asarray(filters.reshape(skies.shape) * size)

    def _terms(self, profiles: np.ndarray) -> Iterator[tuple[_Annulus, np.ndarray, np.ndarray]]:
        """Each annulus, the `Templates` that reach it, and their `expanded` images at azimuth 0.

        A point lights few rings and has real orders, so this costs far less than ``@``.
        """
        blurs, n_rings = [band.optics.blur for band in self.data.bands], profiles.shape[1]
        # The first cells are the rings' own, at order 0.
        profiles = (profiles * self.weights[:, :n_rings]).astype(np.float32)
        spans = [windows(p, b.first, b.rows.shape[1]) for p, b in zip(profiles, blurs, strict=True)]
        sizes = np.array(
            [
                (np.abs(b.rows[:n_rings, None]) @ np.abs(s))[:, 0]
                for b, s in zip(blurs, spans, strict=True)
            ]
        )
        lit = sizes > _FAINT * sizes.max(axis=(0, 1))
        for annulus in self.annuli:
            rings, cells = annulus.rings, annulus.cells.T
            reached = lit[:, rings].any(axis=1)
            if not len(near := np.flatnonzero(reached.any(axis=0))):
                continue
            terms = np.zeros((*annulus.weights.shape, len(near)), np.float32)
            for own, channel in zip(terms, annulus.channels, strict=True):
                if channel < len(blurs) and reached[channel].any():  # references see no sky
                    images = blurs[channel].rows[cells] @ spans[channel][rings][..., near]
                    images *= (cells >= 0)[..., None]
                    own[:] = np.tensordot(annulus.transform, images, 1).swapaxes(0, 1)
            yield annulus, near, terms

    def _whitened(self, profiles: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As `_terms`, summed over the channels at unit variance: shape (orders, terms, near)."""
        for annulus, near, terms in self._terms(profiles):
            terms = annulus.turned(terms, False) * np.sqrt(annulus.weights)[..., None]
            yield near, terms.swapaxes(0, 1).reshape(terms.shape[1], -1, len(near))

    def curvature(self, profiles: np.ndarray) -> np.ndarray:
        """The information on each of the `Templates`, with its channels tied together."""
        found = np.zeros(profiles.shape[-1])
        for near, terms in self._whitened(profiles):
            found[near] += 2 * np.einsum("mtk,mtk->k", terms, terms)  # orders of either sign
        return found

    def by_order(self, profiles: np.ndarray) -> np.ndarray:
        """N between those templates in each order, shape (orders, n, n)."""
        polar, count = self.data.channels.polar, profiles.shape[-1]
        found = np.zeros((polar.n_orders, count, count), np.float32)
        for near, terms in self._whitened(profiles):
            found[: len(terms), near[:, None], near] += terms.swapaxes(1, 2) @ terms
        return found * np.float32(polar.n_azimuths)

    def information(self, profiles: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """T' N T for each channel's part of `Templates`: shape (n, channels, n, channels)."""
        count, _, n = profiles.shape
        found = np.zeros((n, count + len(self.data.references)) * 2)
        for annulus, near, terms in self._terms(profiles):
            own = annulus.channels
            if not len(lit := np.flatnonzero(terms.any(axis=(1, 2, 3)))):
                continue
            # The long axis of the terms comes last, fold by fold, and holds real parts then others.
            orders = np.argsort(np.arange(terms.shape[1]) % _FOLDS, kind="stable")
            parts = terms[lit][:, orders] * phases[orders[:, None, None], near].astype("F")
            parts = _real(parts.reshape(len(lit), -1, len(near)).swapaxes(1, 2)).copy()
            precision = np.concatenate(
                [
                    (matrix[:, None] * matrix) @ annulus.weights[:, f::_FOLDS].reshape(len(own), -1)
                    for f, matrix in enumerate(annulus.components[:, lit])
                ],
                axis=-1,
            )
            block = np.zeros((len(lit), len(near)) * 2)
            for c, first in enumerate(parts):  # with itself and the later channels
                halves = parts[c:].reshape(-1, len(near), 2, precision.shape[-1])
                pulls = (halves * precision[c, c:, None, None]).reshape(-1, first.shape[1])
                block[c:, :, c] = (pulls @ first.T).reshape(-1, len(near), len(near))
                block[c, :, c:] = block[c:, :, c].transpose(2, 0, 1)
            found[np.ix_(near, own[lit], near, own[lit])] += 2 * block.transpose(1, 0, 3, 2)
        return found[:, :count, :, :count]


def _filtered(data: SpectralData, images: np.ndarray) -> np.ndarray:
    """Whitened images (channels, cells, n) through the transpose of each PSF, in place."""
    for band, image in zip(data.bands, images, strict=True):
        image[:] = band.optics.blur.T @ image * data.channels.polar.n_azimuths
    return images


def learn_noise(
    data: SpectralData, spectra: np.ndarray, independent: bool = False
) -> tuple[SpectralNoise, np.ndarray]:
    """The noise of `spectra`, and their matched filter in each bin: (channels, cells, bins).

    The mean frame and the changes about it are separate terms, unless the frames are `independent`
    residuals. Reference stars join the mean frame as further channels, which hold no planet.
    """
    n_bins = spectra.shape[-1]
    # The first of these mixtures of the bins is their mean.
    basis = np.linalg.qr(np.c_[np.ones(n_bins), np.eye(n_bins)[:, :-1]])[0].astype(np.float32)
    terms = [np.eye(n_bins, dtype=np.float32)] if independent else [basis[:, :1], basis[:, 1:]]
    annuli, whitened = [], np.zeros(spectra.shape, np.complex64)
    for mixtures in terms:
        is_mean = mixtures is terms[0] and not independent
        if not (data.aligned or len(data.references) if is_mean else data.observation.turns):
            continue
        values = np.empty((*spectra.shape[:2], 2 * mixtures.shape[1]), np.float32)
        for own, channel in zip(values, spectra, strict=True):
            own[:] = _real(channel @ mixtures)
        if is_mean:
            values = np.concatenate([values, _real(data.references)])
        weighted: np.ndarray = np.zeros(values.shape, np.float32)
        phases = data.phases @ mixtures
        for annulus in _annuli(data, values):
            annuli.append(_learn(annulus, values, phases, is_mean or independent, weighted))
        del values
        for channel, own in zip(whitened, weighted, strict=False):
            channel += _complex(own) @ mixtures.T
    data.blank_gaps(whitened)
    return SpectralNoise(data, annuli, np.ones((*spectra.shape[:2], 1), np.float32)), _filtered(
        data, whitened
    )
