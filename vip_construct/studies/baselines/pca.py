"""Annular PCA for many numbers of components at once, quick enough to tune in every report.

It computes what VIP's ``pca_annular`` does, but decomposes each library once and not once for
each frame and number of components.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ...core.derotation import quick_average
from ...core.geometry import radii
from ..injections.setup import Channels

DELTA_ROT = 0.5  # FWHM that a planet must move before a frame joins the library "rotated"
_CORE = 0.5  # FWHM left out about the star, whose light would decide the first components
_MOST_GROUPS = 16  # of neighbouring frames that share a library
_MOST_IN_LIBRARY = 200  # the frames that are most alike, as VIP's max_frames_lib
_NEGLIGIBLE = 1e-10  # of the largest eigenvalue: single precision resolves no less


@dataclass(frozen=True, order=True)
class PCAVariant:
    """Which frames the components come from, and in which annuli."""

    library: str  # "all" science frames less their mean; "references"; or those and "rotated" ones
    width: float  # of the annuli in FWHM; infinite for full-frame PCA
    # With their speckles aligned, channels are one library ("single"), or are first differenced in
    # each exposure ("double"). Otherwise each is reduced alone.
    sdi: str = ""


def _neighbours(places: np.ndarray, members: np.ndarray, count: int) -> list[np.ndarray]:
    """`members` in up to `count` groups, halved again and again across their longer side."""
    if count == 1 or len(members) == 1:
        return [members]
    along = max(places[members].real, places[members].imag, key=np.ptp)
    halves = np.array_split(members[np.argsort(along)], 2)
    return [group for half in halves for group in _neighbours(places, half, count // 2)]


def _libraries(
    library: str, gram: np.ndarray, places: np.ndarray, least_turn: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Indices of some science frames, and of the frames that model them. References come last.

    `places` are the logarithms of where a planet lies in each frame: magnification + i radians.
    """
    science, references = np.arange(len(places)), np.arange(len(places), len(gram))
    if library != "rotated":
        yield science, science if library == "all" else references
        return
    for group in _neighbours(places, science, _MOST_GROUPS * (4 if places.real.any() else 1)):
        turn = np.abs(places[:, None] - places[group]).min(axis=1)
        # Where nothing has turned far enough, the furthest frames must do.
        least = least_turn if len(references) else min(least_turn, np.quantile(turn, 0.8))
        members = np.concatenate([science[(turn >= least) & (turn > 0)], references])
        distance = np.diag(gram)[members] - 2 * gram[group][:, members].mean(axis=0)
        yield group, members[np.argsort(distance)[:_MOST_IN_LIBRARY]]


def _components(pixels: np.ndarray, gram: np.ndarray, members: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` orthonormal rows, the strongest first."""
    values, vectors = np.linalg.eigh(gram[np.ix_(members, members)])
    kept = np.flatnonzero(values > _NEGLIGIBLE * values.max(initial=0))[::-1][:most]
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T @ pixels[members], np.float32)


def _residuals(
    cube: np.ndarray,
    places: np.ndarray,
    reference: np.ndarray | None,
    fwhm: float,
    variant: PCAVariant,
    ranks: Sequence[int],
) -> Iterator[np.ndarray]:
    """The cube less each number of components. The same array is yielded each time."""
    distance, half = radii(cube.shape).ravel(), cube.shape[-1] // 2
    science = cube.reshape(len(cube), -1)
    residuals, fits = np.zeros(science.shape, np.float32), []
    step = min(variant.width * fwhm, half + 1)
    for inner in np.arange(_CORE * fwhm, half, step):
        zone = np.flatnonzero((distance >= inner) & (distance < inner + step) & (distance <= half))
        pixels = science[:, zone].astype(float)
        if variant.library == "all":
            pixels -= pixels.mean(axis=0)
        elif reference is not None:
            pixels = np.concatenate([pixels, reference.reshape(len(reference), -1)[:, zone]])
            pixels -= pixels.mean(axis=1, keepdims=True)  # the stars' backgrounds differ
        gram = pixels @ pixels.T
        least_turn = DELTA_ROT * fwhm / (inner + step / 2)
        for group, members in _libraries(variant.library, gram, places, least_turn):
            basis = _components(pixels, gram, members, ranks[-1])
            where = np.ix_(group, zone)
            residuals[where] = pixels[group]
            fits.append((where, residuals[where] @ basis.T, basis))
    for done, rank in zip((0, *ranks), ranks, strict=False):
        for where, amounts, basis in fits:
            residuals[where] -= amounts[:, done:rank] @ basis[done:rank]
        yield residuals.reshape(cube.shape)


def _stacked(frames: np.ndarray, angles: np.ndarray) -> np.ndarray:
    mean = quick_average(frames, angles, np.full(len(angles), 1 / len(angles)))
    return np.asarray(mean * (radii(mean.shape) <= len(mean) // 2), float)


def pca_frames(
    cube: np.ndarray,
    angles: np.ndarray,
    reference: np.ndarray | None,
    fwhm: float,
    variant: PCAVariant,
    ranks: Sequence[int],
) -> Iterator[np.ndarray]:
    """The mean of the derotated residuals for each of `ranks`, which must rise.

    `cube` and `reference` are finite, odd squares (frames, side, side); `angles` are in degrees.
    """
    for frames in _residuals(cube, 1j * np.deg2rad(angles), reference, fwhm, variant, ranks):
        yield _stacked(frames, angles)


def _magnified(frames: np.ndarray, scale: float) -> np.ndarray:
    side = frames.shape[-1]
    matrix = cv2.getRotationMatrix2D((side // 2, side // 2), 0, float(scale))
    return np.array([cv2.warpAffine(f, matrix, f.shape, flags=cv2.INTER_CUBIC) for f in frames])


def spectral_pca_frames(
    cube: np.ndarray,
    angles: np.ndarray,
    reference: Sequence[np.ndarray] | None,
    fwhm: float,
    variant: PCAVariant,
    ranks: Sequence[int],
    channels: Channels,
) -> Iterator[np.ndarray]:
    """`pca_frames` of (channels, frames, side, side), averaged with the spectrum as weights."""
    weights = channels.spectrum / np.sum(channels.spectrum**2)
    live = [index for index, frames in enumerate(cube) if frames.any()]
    if channels.scales is None or not variant.sdi:
        given = [None] * len(cube) if reference is None else reference
        each = (list(pca_frames(cube[i], angles, given[i], fwhm, variant, ranks)) for i in live)
        yield from np.tensordot(weights[live], list(each), 1)
        return
    scales = channels.scales[live]
    aligned = np.array([_magnified(cube[i], s) for i, s in zip(live, scales, strict=True)])

    def collapsed(left: np.ndarray) -> np.ndarray:
        parts = zip(left.reshape(aligned.shape), scales, weights[live], strict=True)
        return np.asarray(sum(w * _magnified(f, 1 / s) for f, s, w in parts), np.float32)

    if variant.sdi == "double":
        mean = aligned.mean(axis=0) * (radii(aligned.shape) > _CORE * fwhm)
        amounts = np.einsum("cnyx,nyx->cn", aligned, mean, dtype=float)
        amounts /= np.sum(mean.astype(float) ** 2, axis=(1, 2))
        aligned -= amounts.astype(np.float32)[..., None, None] * mean
        yield from pca_frames(collapsed(aligned), angles, None, fwhm, variant, ranks)
        return
    places = np.add.outer(np.log(scales), 1j * np.deg2rad(angles)).ravel()
    frames = aligned.reshape(-1, *cube.shape[-2:])
    for left in _residuals(frames, places, None, channels.fwhms.max(), variant, ranks):
        yield _stacked(collapsed(left), angles)
