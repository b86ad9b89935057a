"""Rings about the star, and their Fourier orders, in which turning the sky is only a phase.

An image v on the rings r and azimuths t has the orders

    V[r, m] = sum over t of v[r, t] exp(-i m t),

and turning it by an angle a multiplies them by exp(-i m a). A *node* is one azimuth of one ring, so
an image is an array (rings, azimuths). A *cell* is one order of one ring, and only the orders that
a telescope passes are kept. Cells are listed order by order, and outwards within an order, so any
matrix that treats all azimuths alike and couples only nearby rings is banded.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from scipy import fft, interpolate, ndimage, sparse

from ..core.geometry import offsets
from ..core.resources import in_chunks
from ..core.rings import circles, groups, robust_sigma
from .banded import Banded
from .points import Points

_SAMPLES_PER_FWHM = 3.5  # well above the two that a telescope's cut-off needs
_FAINT = 2e-4  # of a kernel's peak: outer diagonals below this would only widen every product
HIGHEST_FREQUENCY = 1.15  # cycles per FWHM: a little past that cut-off


class Polar:
    """A polar grid on an odd square, between two radii in pixels. Those only select its rings."""

    def __init__(self, side: int, fwhm: float, inner: float = 0.0, outer: float = np.inf) -> None:
        self.side, self.fwhm = side, fwhm
        self.step = max(min(1.0, fwhm / 2.5), fwhm / _SAMPLES_PER_FWHM)
        radii = np.arange(side // 2, max(inner, self.step / 2), -self.step)[::-1]
        highest = HIGHEST_FREQUENCY * 2 * np.pi * radii / fwhm + 2
        needed = max(2 * np.pi * radii[-1] / self.step, 2 * (int(highest[-1]) + 1))
        self.n_azimuths = 2 * fft.next_fast_len(int(np.ceil(needed / 2)), real=True)
        self.radii, highest = radii[radii <= outer], highest[radii <= outer]
        self.n_orders = int(highest[-1]) + 1
        self.shape = (len(self.radii), self.n_azimuths)
        self.kept = np.arange(self.n_orders) <= highest[:, None]  # (rings, orders)
        self.order, self.ring = np.nonzero(self.kept.T)
        self.cells = self.ring, self.order  # indexes an array (rings, orders)
        self.flat_cells = self.ring * self.n_orders + self.order  # and the same array, flattened
        self.ring_cells = groups(self.ring, len(self.radii))
        # Each order but the first stands for its negative too.
        self.order_weights = np.where(np.arange(self.n_orders), 2, 1) / self.n_azimuths
        # How many rings inside each cell's have its order too.
        self.depth = self.ring - np.argmax(self.kept, axis=0)[self.order]
        self._packed = self.ring * (self.n_azimuths // 2) + self.order  # see `to_cells`
        self.points = circles(self.radii, self.n_azimuths)
        # Each node's share of the sky, in FWHM squared.
        self.area = (self.radii * (2 * np.pi / self.n_azimuths) * self.step / fwhm**2).astype(
            np.float32
        )[:, None]
        self._smoothings: dict[float, Banded] = {}

    def between(self, inner: float, outer: float) -> Polar:
        """Its rings between two radii, and one more at each end if it has them."""
        inner, outer = np.clip([inner, outer], self.radii[0], self.radii[-1])
        lowest = max(inner - self.step, self.radii[0] - self.step / 2)
        highest = min(outer + self.step, self.radii[-1] + self.step / 2)
        return Polar(self.side, self.fwhm, lowest, highest)

    def rings_of(self, part: Polar) -> slice:
        """Where the rings of a grid from `between` are among its own."""
        first = round((part.radii[0] - self.radii[0]) / self.step)
        return slice(first, first + len(part.radii))

    def cells_of(self, part: Polar) -> np.ndarray:
        """The same for the cells."""
        index = np.zeros(self.kept.shape, int)
        index[self.cells] = np.arange(len(self.ring))
        return np.asarray(index[self.rings_of(part)][part.cells])

    def smoothed(self, image: np.ndarray, zoom: float = 1.0) -> np.ndarray:
        """`image` blurred just enough that the rings miss none of its pixels."""
        width = 0.45 * np.sqrt(max((zoom * self.step) ** 2 - 1, 0))
        return cv2.GaussianBlur(image, (0, 0), width) if width > 0.3 else image

    def sample(self, frames: np.ndarray, zoom: float = 1.0) -> np.ndarray:
        """Frames (n, side, side) on the grid, widened by `zoom`: shape (n, rings, azimuths)."""
        found, places = (
            np.empty((len(frames), *self.shape), np.float32),
            np.complex64(zoom * self.points),
        )
        x, y = (part + np.float32(self.side // 2) for part in (places.real, places.imag))
        for frame, rings in zip(frames.astype(np.float32, copy=False), found, strict=True):
            cv2.remap(
                self.smoothed(frame, zoom), x, y, cv2.INTER_CUBIC, rings, cv2.BORDER_REPLICATE
            )
        return found

    def spectra(self, rings: np.ndarray) -> np.ndarray:
        """The orders of (n, rings, azimuths), shape (rings, orders, n)."""
        return np.ascontiguousarray(self._orders(rings))

    def _orders(self, rings: np.ndarray) -> np.ndarray:
        return np.asarray(fft.rfft(rings, norm="forward")[..., : self.n_orders].transpose(1, 2, 0))

    def spectra_of(
        self, frames: np.ndarray, less: np.ndarray | None = None, zoom: float = 1.0, nproc: int = 1
    ) -> np.ndarray:
        """The `spectra` of frames (n, side, side) `less` others, as `sample` takes them."""
        found = np.empty((*self.kept.shape, len(frames)), np.complex64)

        def transform(some: slice) -> None:
            left = frames[some] if less is None else frames[some] - less[some]
            found[..., some] = self._orders(self.sample(left, zoom))

        in_chunks(transform, len(frames), 8, nproc)
        return found

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        """The orders of an array (rings, azimuths), shape (cells,)."""
        # OpenCV's transform is twice as fast as SciPy's. It packs a ring as the real order 0 and
        # then pairs, so one number ahead of it lines the pairs up, and order 0 is imaginary.
        packed = np.zeros(values.size + 2, np.result_type(values, np.float32))
        rings = packed[1:-1].reshape(self.shape)
        cv2.dft(values.astype(packed.dtype, copy=False), rings, cv2.DFT_ROWS)
        cells = packed.view(np.result_type(packed, np.complex64)).take(self._packed)
        cells[: len(rings)] = rings[:, 0]
        return np.asarray(cells)

    def from_cells(self, cells: np.ndarray) -> np.ndarray:
        """The inverse of `to_cells`. Leading axes are kept."""
        if cells.ndim > 1:
            return np.array([self.from_cells(each) for each in cells])
        pairs = np.zeros(self.points.size // 2 + 1, np.result_type(cells, np.complex64))
        pairs[self._packed[len(self.radii) :]] = cells[len(self.radii) :]
        rings = pairs.view(pairs.real.dtype)[1:-1].reshape(self.shape)
        rings[:, 0] = cells[: len(rings)].real
        return np.asarray(cv2.idft(rings, flags=cv2.DFT_ROWS | cv2.DFT_SCALE))

    def apply(self, matrix: Banded, values: np.ndarray) -> np.ndarray:
        """A matrix over cells, acting on an array (rings, azimuths)."""
        return self.from_cells(matrix @ self.to_cells(values))

    def convolve(self, convolution: Banded, sources: np.ndarray) -> np.ndarray:
        """The image (rings, azimuths) of point sources on the nodes."""
        return self.apply(convolution, sources) * np.float32(self.n_azimuths)

    def inner(self, first: np.ndarray, second: np.ndarray, orders: Any = None) -> np.ndarray:
        """The sum over nodes of the product of two skies, from their cells, or columns of cells."""
        weights = self.order_weights[self.order if orders is None else orders]
        weighted = second.T * weights
        return np.asarray((first.T @ np.conj(weighted, out=weighted).T).real)

    def radially(self, matrix: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """A matrix over the rings, acting on each order of cells (cells, ...)."""
        orders = np.zeros((*self.kept.shape, *cells.shape[1:]), cells.dtype)
        orders[self.cells] = cells
        flat = orders.reshape(len(orders), -1).view(cells.real.dtype)
        found = (matrix.astype(flat.dtype) @ flat).view(cells.dtype).reshape(orders.shape)
        return np.asarray(found[self.cells])

    def as_points(self, sky: np.ndarray) -> Points:
        """The nodes of a sparse sky."""
        return Points(self.points[sky != 0], sky[sky != 0, None])

    @functools.cached_property
    def radial_spline(self) -> Any:
        """Gives each ring's share of a point source at any radius."""
        count = len(self.radii)
        return interpolate.make_interp_spline(self.radii, np.eye(count), min(5, count - 1))

    def point_profiles(self, radii: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Each ring's share of unit sources, or its `derivative` in radius: shape (..., rings)."""
        radii = radii.clip(self.radii[0] - self.step, self.radii[-1] + self.step)
        return np.asarray(self.radial_spline(radii, derivative))

    def point_phases(self, places: np.ndarray) -> np.ndarray:
        """The orders of unit sources at x + iy, shape (orders, places)."""
        return np.exp(-1j * np.outer(np.arange(self.n_orders), np.angle(places)))

    def nodes_of(self, sources: Points) -> np.ndarray:
        """The sky (rings, azimuths) that gives the same image as one band's points."""
        profiles = self.point_profiles(np.abs(sources.places)) * sources.fluxes
        orders = profiles.T @ self.point_phases(sources.places).T
        return self.from_cells(orders[self.cells].astype(np.complex64))

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """The robust scatter of each ring of an array, smoothed over a FWHM: shape (rings, 1).

        NaNs are left out, and a ring that holds nothing else has a scatter of 1.
        """
        sigmas = np.nan_to_num(robust_sigma(values, 1), nan=1)[:, None]
        return np.asarray(
            ndimage.gaussian_filter1d(
                sigmas, self.fwhm / self.step, 0, output=np.float32, mode="nearest"
            )
        )

    def to_square(self, values: np.ndarray, order: int = 3) -> np.ndarray:
        """A smooth array (rings, azimuths) on the square's pixels, by a spline of this order."""
        dy, dx = offsets((self.side, self.side))
        ring = (np.hypot(dy, dx) - self.radii[0]) / self.step
        turn = np.arctan2(dy, dx) / (2 * np.pi) * self.n_azimuths
        padded = np.pad(values, ((4, 4), (0, 0)), "edge")
        where = [ring.clip(-1, len(self.radii)) + 4, turn]
        return np.asarray(ndimage.map_coordinates(padded, where, order=order, mode="grid-wrap"))

    def banded(self, rows: np.ndarray, first: int) -> Banded:
        """The matrix in which ``rows[cell, i]`` is for the ring ``first + i`` further out."""
        steps = first + np.arange(rows.shape[1])
        inside = (-steps <= self.depth[:, None]) & (steps < len(self.radii) - self.ring[:, None])
        return Banded(rows * inside, first)

    def convolution(self, profile: Callable[[np.ndarray], np.ndarray], reach: float) -> Banded:
        """Takes the cells of point sources to those of their image, as `spectra` would give them.

        `profile` is a round PSF against the distance in pixels, up to `reach`.
        """
        distances = np.linspace(0, reach, 200)
        values = profile(distances)
        most = int(reach / self.step)
        cosines = np.cos(2 * np.pi * np.arange(self.n_azimuths // 2 + 1) / self.n_azimuths)
        rows = np.empty((len(self.ring), 2 * most + 1), np.float32)
        for index in range(rows.shape[1]):
            here = self.radii[:, None]
            there = np.abs(here + (index - most) * self.step)
            squares = (here - there) ** 2 + 2 * here * there * (1 - cosines)
            near, kernel = squares <= reach**2, np.zeros(squares.shape, np.float32)
            kernel[near] = np.interp(np.sqrt(squares[near]), distances, values)
            orders = fft.dct(kernel, 1)
            rows[:, index] = orders[self.cells]
        sizes = np.abs(rows).max(axis=0)
        faint = int(np.argmax(np.maximum(sizes, sizes[::-1]) >= _FAINT * sizes.max()))
        rows = rows[:, faint : len(sizes) - faint]
        return self.banded(rows / np.float32(self.n_azimuths), faint - most)

    def smoothing(self, width: float) -> Banded:
        """The convolution that gives flux per FWHM squared, under a Gaussian of `width` FWHM."""
        if width not in self._smoothings:
            pixels, area = width * self.fwhm, np.pi / np.log(16) * width**2
            self._smoothings[width] = self.convolution(
                lambda gap: 0.5 ** ((2 * gap / pixels) ** 2) / area, 1.3 * pixels
            )
        return self._smoothings[width]


class Projection:
    """The cells of a sky that has a point source on each pixel of an odd square."""

    def __init__(self, polar: Polar, side: int) -> None:
        (dy, dx), spline, n = offsets((side, side)), polar.radial_spline, polar.n_azimuths
        self.polar, places = polar, (dx + 1j * dy).ravel()
        self._pixels = np.flatnonzero(np.abs(places) <= polar.radii[-1] + polar.step / 2)
        radii = np.abs(places[self._pixels]).clip(polar.radii[0], polar.radii[-1])
        turns = np.angle(places[self._pixels]) / (2 * np.pi) * n % n
        outward, around = (
            interpolate.BSpline.design_matrix(at, knots, spline.k)
            for at, knots in ((radii, spline.t), (turns, np.arange(-spline.k, n + spline.k + 1.0)))
        )
        rings, azimuths = (m.indices.reshape(len(radii), -1) for m in (outward, around))
        weights = np.einsum("pi,pj->pij", *(m.data.reshape(rings.shape) for m in (outward, around)))
        nodes = rings[:, :, None] * n + azimuths[:, None] % n
        starts = np.arange(len(radii) + 1) * weights[0].size
        shape = len(polar.radii) * n, len(radii)
        self._matrix = sparse.csc_array((weights.ravel(), nodes.ravel(), starts), shape)
        # What the splines in azimuth make of a source at azimuth 0, which is then divided out.
        taps = interpolate.BSpline.basis_element(np.arange(spline.k + 2))(range(spline.k, 0, -1))
        self._transfer = fft.rfft(taps, n)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        polar = self.polar
        nodes = (self._matrix @ image.ravel()[self._pixels]).reshape(polar.shape)
        return np.asarray(
            polar.to_cells(polar.radial_spline.c.T @ nodes) / self._transfer[polar.order]
        )


@functools.lru_cache(maxsize=2)
def polar_for(side: int, fwhm: float, inner_radius: float) -> Polar:
    """`Polar`, kept between the many calls that VIP's tools make."""
    return Polar(side, fwhm, inner_radius)
