"""The channels of a sequence on one polar grid. One band is one channel.

A point source of flux f[c] at x + iy shows in channel c as

    s[c] * f[c] * (a unit source at (x + iy) / z[c]),

since each channel is shrunk by its zoom z until its speckles match the bluest channel's. The
factor s is the square root of the share of the source's track that the channel measured, so that
missing pixels take away information in proportion. A sky in all the channels is an array of cells
(channels, cells), often flattened.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.psf import blurred
from ..core.rings import sample
from .points import Points
from .polar import Polar

LEAST_TRACK = 0.2  # of a source's track: with less, nothing is measured of it


@dataclass(frozen=True, eq=False)
class Channels:
    """What a model of the sky needs to know of the channels.

    Attributes
    ----------
    zooms, averaging : ndarray, shape (channels,)
        By which each is shrunk, and its weight in a source's mean flux.
    colours : dict of ndarray, shape (channels,)
        The spectra that are searched for, by name. The first is the expected one.
    coverage : ndarray, shape (channels, side, side), or None if nothing is missing
        The share of the track of each place on the sky that was measured.
    """

    polar: Polar
    zooms: np.ndarray
    averaging: np.ndarray
    colours: dict[str, np.ndarray]
    coverage: np.ndarray | None

    @classmethod
    def single(cls, polar: Polar, coverage: np.ndarray | None = None) -> Channels:
        """One band."""
        return cls(polar, np.ones(1), np.ones(1), {"": np.ones(1)}, coverage)

    def __len__(self) -> int:
        return len(self.zooms)

    @property
    def spectra(self) -> np.ndarray:
        """The colours, shape (colours, channels)."""
        return np.array(list(self.colours.values()))

    @property
    def spectrum(self) -> np.ndarray:
        """The expected one."""
        return next(iter(self.colours.values()))

    def expected(self, points: Points) -> Points:
        """Points of one mean flux each, with the expected spectrum."""
        return Points(points.places, points.fluxes * self.spectrum)

    def covered(self, spectrum: np.ndarray) -> np.ndarray:
        """The share of a source of this spectrum that is measured, at each node of the sky."""
        if self.coverage is None:
            return np.ones(self.polar.shape, np.float32)
        shares = np.asarray(spectrum**2 / np.sum(spectrum**2), np.float32)
        return np.asarray(self.polar.sample(np.tensordot(shares, self.coverage, 1)[None])[0]).clip(
            0, 1
        )

    @cached_property
    def _seen(self) -> np.ndarray:
        """The factor s, as an image of each channel. A source is too wide for a sharp edge."""
        assert self.coverage is not None
        return np.sqrt([blurred(image, self.polar.fwhm).clip(0) for image in self.coverage])

    def seen(self, places: np.ndarray) -> np.ndarray:
        """The factor s at x + iy, shape (places, channels)."""
        if self.coverage is None:
            return np.ones((len(places), len(self)))
        roots = np.transpose([sample(image, places, order=1) for image in self._seen])
        return np.asarray(roots * (roots**2 > LEAST_TRACK))

    def as_seen(self, points: Points) -> Points:
        """With their fluxes times the factor s."""
        return Points(points.places, points.fluxes * self.seen(points.places))

    def times_seen(self, cells: np.ndarray, power: int = 1) -> np.ndarray:
        """A sky (channels, cells), times a power of the factor s."""
        if self.coverage is None:
            return cells
        polar, found = self.polar, np.empty_like(cells)
        for index, (image, zoom) in enumerate(zip(self._seen, self.zooms, strict=True)):
            roots = polar.sample(image[None], zoom)[0].clip(LEAST_TRACK**0.5, 1)
            found[index] = polar.to_cells(polar.from_cells(cells[index]) * roots**power)
        return found

    def profiles(self, places: np.ndarray, derivative: int = 0) -> np.ndarray:
        """`Polar.point_profiles` in each channel, shape (channels, rings, places)."""
        zooms = self.zooms[:, None]
        found = self.polar.point_profiles(np.abs(places) / zooms, derivative)
        return np.asarray(found.swapaxes(1, 2) / zooms[..., None] ** derivative)

    def cells_of(self, points: Points) -> np.ndarray:
        """The flat sky of points, whose fluxes must already have their factor s."""
        flat = self.polar.flat_cells
        phases = np.ascontiguousarray(self.polar.point_phases(points.places).T).view(float)
        profiles = self.profiles(points.places) * points.fluxes.T[:, None]
        return np.concatenate([(each @ phases).view(complex).take(flat) for each in profiles])

    @cached_property
    def shrinking(self) -> np.ndarray:
        """Each channel's matrix from the sky's rings to its own, shape (channels, rings, rings)."""
        radii = self.polar.radii
        shares = self.polar.radial_spline((radii / self.zooms[:, None]).clip(radii[0]))
        return np.asarray(shares.swapaxes(1, 2), np.float32)

    def shrunk(self, cells: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """The cells (cells, ...) of a sky of this spectrum, as (channels, cells, ...)."""
        if len(self) == 1:
            return cells[None]
        pairs = zip(spectrum.tolist(), self.shrinking, strict=True)
        return np.array([flux * self.polar.radially(matrix, cells) for flux, matrix in pairs])

    def on_sky(self, cells: np.ndarray) -> np.ndarray:
        """The transpose of `shrunk` in each channel: (channels, cells, ...) on the sky's rings."""
        if len(self) == 1:
            return cells
        found = np.empty_like(cells)
        for index, matrix in enumerate(self.shrinking):
            found[index] = self.polar.radially(matrix.T, cells[index])
        return found
