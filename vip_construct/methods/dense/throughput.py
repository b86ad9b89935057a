"""What the dense method's kernels and ridge leave of a faint planet, without injecting one."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft, ndimage

from ...core.aperture import round_trip
from ...core.geometry import central, radii
from ...core.resources import thread_map
from .filters import MatchedFilters

Profile = Callable[[np.ndarray], np.ndarray]
# For pixels (n,) and their neighbours (n, k): how much of each neighbour's series a fit takes
# from the pixel's own.
Leverage = Callable[[np.ndarray, np.ndarray], np.ndarray]

_AZIMUTHS = 5
_REACH = 2.5  # FWHM: a planet's signal has died away by then


def _flat(rows: np.ndarray, columns: np.ndarray, side: int) -> np.ndarray:
    rows, columns = ((at + side // 2).clip(0, side - 1) for at in (rows, columns))
    return np.asarray(rows * side + columns)


def _taken(
    places: np.ndarray, leverages: Sequence[Leverage], size: int, filters: MatchedFilters
) -> np.ndarray:
    """The share of each spatial frequency that each ring's fit takes at `places` (2, rings, n).

    It is averaged over four pixels that mirror each place, to cover half the ring. Speckles
    are much alike on the other half.
    """
    near = np.array(np.nonzero(radii((size, size)) <= _REACH * filters.patches.fwhm)) - size // 2
    rows, columns = places[..., None] + np.hstack([[[0], [0]], near])[:, None, None]
    flats = _flat(
        np.hstack([rows, rows, columns, columns]),
        np.hstack([columns, -columns, rows, -rows]),
        len(filters.patches.scatter),
    )
    shares = thread_map(
        lambda i: leverages[i](flats[i, :, 0], flats[i, :, 1:]), range(len(flats)), filters.nproc
    )
    images = np.zeros((*places.shape[1:], size, size), np.float32)
    images[..., *near] = np.reshape(shares, (len(flats), 4, _AZIMUTHS, -1)).mean(axis=1)
    return np.asarray(fft.rfft2(images))


def _profile(turns: np.ndarray, signal: np.ndarray) -> Profile:
    return lambda turn: np.interp((turn + np.pi) % (2 * np.pi) - np.pi, turns, signal, 0, 0)


def planet_profiles(
    filters: MatchedFilters, distances: np.ndarray, leverages: Sequence[Leverage] = ()
) -> tuple[list[Profile], np.ndarray]:
    """Each ring's mean signal in the filtered frames, against azimuth (radians) from a planet.

    Also the share of that signal that VIP's aperture will find in the frame. A ridge learns
    from the pixels that it corrects, so its leverage takes some of any faint pattern.
    """
    patches, radius = filters.patches, distances[:, None]
    psf, fwhm, side, half = patches.psf, patches.fwhm, len(patches.scatter), int(3.5 * patches.fwhm)
    size = fft.next_fast_len(2 * half + 2, real=True)

    def transform(stamps: np.ndarray) -> np.ndarray:
        centred = central(stamps.astype(np.float32), size // 2)[..., :size, :size]
        return np.asarray(fft.rfft2(fft.ifftshift(centred, axes=(-2, -1))))

    heading = np.exp(2j * np.pi * (np.arange(_AZIMUTHS) / _AZIMUTHS + 0.618 * radius))
    points = np.minimum(radius, side // 2) * heading
    places = np.rint([points.imag, points.real]).astype(int)
    pixels = _flat(places[0], places[1], side).ravel()
    kernels = filters.kernels(pixels) * patches.gains(pixels)
    spectra = transform(kernels.reshape(*points.shape, patches.size, patches.size))
    spectra *= transform(central(psf, min(len(psf) // 2, int(_REACH * fwhm)))).conj()
    if leverages:
        spectra *= 1 - _taken(places, leverages, size, filters)
    signal = fft.fftshift(fft.irfft2(spectra, (size, size)), axes=(-2, -1))

    # Finest at the peak, for sequences that hardly turn.
    turns = 2 * np.arcsin(np.minimum(1, (half - 1) / (2 * radius))) * np.linspace(-1, 1, 97) ** 3
    steps = (radius * heading)[..., None] * (np.exp(-1j * turns[:, None]) - 1)
    where = steps + size // 2 * (1 + 1j)
    rows = where.imag + size * np.arange(points.size).reshape(*points.shape, 1)
    signals = ndimage.map_coordinates(signal.reshape(-1, size), [rows, where.real], output=float)
    power = np.abs(spectra).mean(axis=1) * np.where(fft.rfftfreq(size) % 0.5 == 0, 1, 2)
    shares = np.sum(power * round_trip(size, fwhm), axis=(1, 2)) / power.sum(axis=(1, 2))
    return list(map(_profile, turns, signals.mean(axis=1))), shares
