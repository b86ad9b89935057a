"""Signal to noise in the frame of any algorithm."""

from __future__ import annotations

import numpy as np

from ...core.aperture import aperture_sums
from ...core.geometry import central, embed, largest_radius, pixel_grid, radii
from ...core.rings import sample
from ...maps.significance import ring_noise, ring_rms, without_sources


def snr_and_error(statistic: np.ndarray, fwhm: float) -> np.ndarray:
    """What `Maps.snr` and `Maps.flux_error` are to `Maps.flux`, for any map: shape (2, y, x)."""
    square = central(statistic, largest_radius(statistic.shape))
    distance = radii(square.shape)
    area = (square != 0) & (distance >= fwhm) & (distance <= len(square) // 2)
    noise = ring_noise(square, without_sources(square, area, fwhm), fwhm)
    error = noise.error * area
    snr = np.divide(square - noise.mean, error, out=np.zeros(square.shape), where=error > 0)
    return embed(np.array([snr, error]), statistic.shape)


def snr_map(frame: np.ndarray, fwhm: float) -> np.ndarray:
    """The statistic of `Maps.snr` for the aperture sums of a frame (y, x)."""
    image = np.nan_to_num(frame).astype(float)
    return np.asarray(snr_and_error(aperture_sums(image, fwhm) * (image != 0), fwhm)[0])


def value_at(
    image: np.ndarray, shape: tuple[int, ...], x: float, y: float, step: float = 1
) -> float:
    """A map at the pixel (x, y) of a cube of `shape`. The map's own pixels are `step` apart."""
    return float(sample(image, complex(x - shape[-1] // 2, y - shape[-2] // 2) / step))


def source_snr(frame: np.ndarray, x: float, y: float, fwhm: float) -> tuple[float, float]:
    """VIP's S/N of a source in a frame, and the paper's: its peak over the RMS of its ring."""
    from vip_hci.metrics import snr

    rows, columns = pixel_grid(frame.shape)
    near, frame = np.hypot(columns - x, rows - y) <= fwhm / 2, np.nan_to_num(frame)
    rms = ring_rms(frame, (frame != 0) | near)[round(y), round(x)]
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(snr(frame, (float(x), float(y)), fwhm)), float(frame[near].max() / rms)
