"""What the dense network sees of a sequence: its speckles' covariance, zone by zone."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.geometry import offsets
from ...core.resources import thread_map
from ...core.rings import groups, ring_radii, sample
from .convolution import TILE
from .kernels import Turn, kernels, orders

_PATCHES_PER_RING = 4000
_MOST_BINS = 20  # of frames: a planet changes slowly, so slow speckles are the ones to learn
_ARC_LENGTH = 3.0  # FWHM
_MOST_ARCS = 32
_LOCAL_SHARE = 0.5
_NORM_CAP = 2.0
JITTER = 1e-5  # of the mean variance: keeps a float32 covariance positive


class Zones:
    """Arcs of rings about the star, on an odd square. Corners belong to the outermost ring."""

    def __init__(self, side: int, fwhm: float) -> None:
        dy, dx = offsets((side, side))
        self.side, self.fwhm = side, fwhm
        self.azimuths = np.arctan2(dy, dx).ravel() % (2 * np.pi)
        self.edges = ring_radii(side // 2 - fwhm / 2, fwhm, 0.75, 0.1)
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        self.arcs = np.clip(
            np.rint(2 * np.pi * middles / (_ARC_LENGTH * fwhm)), 1, _MOST_ARCS
        ).astype(int)
        self.ring = np.repeat(np.arange(len(middles)), self.arcs)
        self.radius = middles[self.ring]
        self.azimuth = np.concatenate([(np.arange(n) + 0.5) * 2 * np.pi / n for n in self.arcs])
        ring = (
            np.minimum(np.searchsorted(self.edges, np.hypot(dy, dx).ravel(), "right"), len(middles))
            - 1
        )
        arc = (self.azimuths / (2 * np.pi) * self.arcs[ring]).astype(int)
        self.of_pixel = np.cumsum(self.arcs)[ring] - self.arcs[ring] + arc
        self.pixels = groups(self.of_pixel, len(self.ring))

    def runs(self, pixels: np.ndarray) -> list[tuple[int, slice]]:
        """Each zone's share of flat pixels that are sorted by zone."""
        zones = self.of_pixel[pixels]
        starts = [0, *(np.flatnonzero(zones[1:] != zones[:-1]) + 1).tolist(), len(zones)]
        return [(int(zones[start]), slice(start, stop)) for start, stop in pairwise(starts)]

    def lattice(self, ring: int, n_frames: int) -> np.ndarray:
        """Flat indices of evenly spread pixels of a ring, no denser than the speckles need."""
        inner, outer = self.edges[ring], min(self.edges[ring + 1], self.side // 2)
        independent = np.pi * (outer**2 - inner**2) / (0.45 * self.fwhm) ** 2
        count = int(max(min(independent, _PATCHES_PER_RING / n_frames), 4))
        steps = np.arange(count)
        distance = np.sqrt(inner**2 + (outer**2 - inner**2) * (steps * 0.618034 % 1))
        points = distance * np.exp(2j * np.pi * (steps + 0.5 * (ring % 2)) / count)
        rows, columns = (
            np.rint(part).astype(int) + self.side // 2 for part in (points.imag, points.real)
        )
        return np.unique(rows * self.side + columns)

    @functools.cached_property
    def _closeness(self) -> list[np.ndarray]:
        """Of each pair of zones: in radius alone, and in place."""
        gap = self.radius[:, None] - self.radius
        width = (0.5 * self.fwhm + 0.15 * self.radius)[:, None]
        turn = np.angle(np.exp(1j * (self.azimuth[:, None] - self.azimuth)))
        reach = np.maximum(2 * self.fwhm, 0.12 * self.radius)[:, None]
        whole_ring = np.exp(-0.5 * (gap / width) ** 2)
        nearby = np.exp(
            -0.5 * ((gap / np.minimum(width, reach)) ** 2 + (turn * self.radius / reach) ** 2)
        )
        return [np.where(each > 1e-30, each, 0) for each in (whole_ring, nearby)]

    def pooling(self, counts: np.ndarray) -> np.ndarray:
        """The weight (zone, zone) of a patch of the second in the covariance of the first."""
        shares = [each / np.maximum(each @ counts, 1e-6)[:, None] for each in self._closeness]
        pooled = (1 - _LOCAL_SHARE) * shares[0] + _LOCAL_SHARE * shares[1]
        return np.asarray(np.where(pooled > 1e-9, pooled, 0), np.float32)  # denormals are slow


@functools.lru_cache(maxsize=2)
def zones_for(side: int, fwhm: float) -> Zones:
    """`Zones`, kept between the many calls that VIP's tools make."""
    return Zones(side, fwhm)


class Patches:
    """How the kernels see frames, once those are divided by the `scatter` at each pixel.

    A real core is wider than the telescope's limit, yet holds detail up to that limit, which an
    Airy pattern of its width lacks. So a guessed `psf` is sought with the speckles' `sharpness`.
    """

    def __init__(
        self,
        scatter: np.ndarray,
        usable: np.ndarray,
        psf: np.ndarray,
        fwhm: float,
        sharpness: float = 1.0,
    ) -> None:
        self.scatter, self.usable, self.psf, self.fwhm = scatter, usable, psf, fwhm
        self.zones, self.size = zones_for(len(scatter), fwhm), kernels(fwhm).shape[-1]
        self.kernels = kernels(fwhm).reshape(-1, self.size**2)
        half = self.size // 2
        dy, dx = offsets((self.size, self.size))
        sought = sample(psf, (dx + 1j * dy) * sharpness, mode="grid-constant")
        self._psf_kernels = (self.kernels * sought.ravel()).T.astype(np.float32, "C")
        self._gains = sliding_window_view(np.pad(1 / scatter, half, "edge"), (self.size,) * 2)

    def padded(self, frames: np.ndarray, less: np.ndarray | None = None) -> np.ndarray:
        """Frames (n, y, x) `less` an image, scaled, mirrored at the edge, and with time last."""
        side, half = frames.shape[-1], self.size // 2
        values = np.zeros((side + 2 * half + TILE,) * 2 + (len(frames),), np.float32)
        inside = values[half : half + side, half : half + side]
        for rows in (slice(top, top + TILE) for top in range(0, side, TILE)):
            scaled = (frames[:, rows] - (0 if less is None else less[rows])) / self.scatter[rows]
            inside[rows] = scaled.transpose(1, 2, 0)
        mirror = np.pad(np.arange(side), half, "reflect") + half
        border = np.r_[:half, half + side : side + 2 * half]
        values[border] = values[mirror[border]]
        values[:, border] = values[:, mirror[border]]
        return values

    def _about(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One over the scatter about each flat pixel, (pixels, k * k), and its own, (pixels, 1)."""
        rows, columns = np.divmod(pixels, self.zones.side)
        around = self._gains[rows, columns].reshape(len(pixels), self.size**2)
        return around, self.scatter[rows, columns, None]

    def gains(self, pixels: np.ndarray) -> np.ndarray:
        """How the ring's scatter tilts the neighbourhood of each flat pixel, (pixels, k * k)."""
        return np.asarray(np.multiply(*self._about(pixels)))

    def templates(self, pixels: np.ndarray) -> np.ndarray:
        """The kernels' response (pixels, modes) to a point source on each flat pixel."""
        around, own = self._about(pixels)
        return np.asarray(around @ self._psf_kernels * own)

    def features(self, values: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """The kernels' response (modes, pixels, frames) to `padded` values, in radial axes."""
        (rows, columns), steps = np.divmod(pixels, self.zones.side), np.arange(self.size)
        around = (
            (len(values) * steps[:, None] + steps).reshape(-1, 1) + rows * len(values) + columns
        )
        patches = values.reshape(-1, values.shape[-1]).take(around, axis=0)
        found = self.kernels @ patches.reshape(len(around), -1)
        return Turn(self.zones.azimuths[pixels]).series_to_radial(
            found.reshape(-1, *patches.shape[1:])
        )


@dataclass(frozen=True, eq=False)
class Statistics:
    """Per zone: the features' covariance, and about how many independent patches went into it."""

    covariance: np.ndarray  # (zones, modes, modes), of unit mean variance
    count: np.ndarray
    description: np.ndarray  # (zones, 3): logarithms of that count, the radius and the FWHM


def _capped(features: np.ndarray) -> np.ndarray:
    """Patches scaled down to twice the median norm, so that a few bright ones cannot rule."""
    norms = np.sqrt(np.einsum("mpt,mpt->pt", features, features)) + 1e-20
    return np.asarray(features * np.minimum(1, _NORM_CAP * np.median(norms) / norms))


def _shrunk(covariance: np.ndarray, shrinkage: float) -> np.ndarray:
    """Scaled to unit mean variance, plus `shrinkage` on the diagonal."""
    size = covariance.shape[-1]
    variance = np.trace(covariance, axis1=-2, axis2=-1)[..., None, None] / size
    return np.asarray(
        covariance / (variance + 1e-30) + np.float32(shrinkage) * np.eye(size, dtype=np.float32)
    )


def _after_ridge(features: np.ndarray, template: np.ndarray, centred: bool) -> np.ndarray:
    """Features after a rough ridge along time, so that the kernels learn only what it leaves.

    Frames that keep their mean are only whitened, since that mean must be learnt too.
    """
    modes, _, frames = features.shape
    flat = _capped(features).reshape(modes, -1)
    rough = np.linalg.solve(_shrunk(flat @ flat.T, 1e-3), template)
    series = np.tensordot(rough, features, 1)
    gram = _shrunk(series.T @ series, 0.3 + frames / len(series)).astype(float)
    ridge = np.linalg.inv(gram if centred else np.linalg.cholesky(gram).T).astype(np.float32)
    return np.asarray(features.reshape(-1, frames) @ ridge).reshape(features.shape)


def _binned(values: np.ndarray, count: int) -> np.ndarray:
    """`Patches.padded` values summed over at most `count` bins of neighbouring frames."""
    frames = values.shape[-1]
    if frames <= count:
        return values
    bins = np.eye(count, dtype=np.float32)[np.arange(frames) * count // frames]
    return np.asarray(values.reshape(-1, frames) @ bins).reshape(*values.shape[:2], -1)


def measure(
    patches: Patches,
    values: np.ndarray,
    centred: bool,
    inner_radius: float = 0.0,
    most_bins: int = _MOST_BINS,
    nproc: int = 1,
) -> Statistics:
    """Each zone's covariance in `padded` values, pooled with its neighbours' and its ring's."""
    zones, modes, values = patches.zones, len(orders()), _binned(values, most_bins)
    n_frames = values.shape[-1]
    sums = np.zeros((len(zones.ring), modes, modes), np.float32)
    counts = np.zeros(len(zones.ring))

    def moments(ring: int) -> list[tuple[int, np.ndarray, float]]:
        pixels = zones.lattice(ring, n_frames)
        pixels = pixels[patches.usable.ravel()[pixels]]
        if not len(pixels):
            return []
        pixels = pixels[np.argsort(zones.of_pixel[pixels], kind="stable")]
        template = Turn(zones.azimuths[pixels]).to_radial(patches.templates(pixels)).mean(axis=0)
        features = patches.features(values, pixels)
        features = _capped(_after_ridge(features, template, centred))
        features /= np.sqrt(np.mean(features**2)) + 1e-20
        flats = [(zone, features[:, run].reshape(modes, -1)) for zone, run in zones.runs(pixels)]
        return [(zone, flat @ flat.T, flat.shape[1] / n_frames) for zone, flat in flats]

    # Summed in order, since a ring's lattice may stray into its neighbour's zones.
    rings = np.flatnonzero(zones.edges[1:] > inner_radius).tolist()
    for zone, products, number in chain.from_iterable(thread_map(moments, rings, nproc)):
        sums[zone] += products
        counts[zone] += number
    pooling = zones.pooling(counts)
    entries = np.arange(modes**2).reshape(modes, modes)  # only one triangle need be pooled
    triangle, mirrored = np.unique(np.minimum(entries, entries.T), return_inverse=True)
    pooled = pooling @ sums.reshape(len(sums), -1).take(triangle, axis=1)
    covariance = pooled.take(mirrored.reshape(modes, modes), axis=1)
    count = max(n_frames - 1, 1) / np.maximum(pooling.astype(float) ** 2 @ counts, 1e-6)
    description = np.log(
        [count / 1000, zones.radius / zones.fwhm / 5, np.full(len(count), zones.fwhm / 5)]
    ).T.clip(-4, 3)
    return Statistics(_shrunk(covariance, JITTER), count, description.astype(np.float32))
