"""Samples for the detection loss: short arcs of a ring, each with and without a faint planet.

An arc holds all that the sector method reads when it reduces those pixels alone. So the loss is
taken on the method itself, with its blend of sectors and its stacking along tracks.

Shapes: c sectors, t frames, m pixels of a sector, n pixels of the arc, k tracks and f filters.
A leading axis of 2 is without the planet, then with it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.geometry import offsets, spline_matrix
from ...core.psf import add_track
from ...core.ridge import residual_operator
from . import sectors
from .archive import FEWEST_FRAMES, Night
from .predict import PAPER_ALPHA, Tile, layout_for, tiles

# In FWHM. An arc is wide enough for an aperture, and long enough for a planet to cross a mask.
_HALF_WIDTH, _HALF_LENGTH = 0.9, 1.75
_TRAVEL = (0.4, 8.0)  # of a planet: from barely detectable to well beyond one sector
_LONGEST_TURN = 2.5  # radians, which few nights exceed
_TRACKS = 32  # along which the noise is read: a few for each resolution element of an arc
_SNR = 3.0  # of the planet with no network: near the limit, where the method is still linear
_ATTEMPTS = 50  # at finding arcs that hold any noise
MOST_FRAMES = 64  # in a sample, which bounds its memory
MOST_SECTORS = 20  # of an arc


class Arc(NamedTuple):
    """All but `numbers` are float32."""

    squares: np.ndarray  # (2, c, t, 1024)
    pixels: np.ndarray  # (2, c, t, m): the values of the pixels that each sector serves
    to_pixels: np.ndarray  # (c, m, 1024): interpolates a square on them
    numbers: np.ndarray  # (c, m): which of the arc's pixels they are
    shares: np.ndarray  # (c, m): the sector's part in each; 0 for padding
    readers: np.ndarray  # (f, k, n, t): takes residuals to a filtered map. Track 0 is the planet's


def arc_area(shape: tuple[int, ...], radius: float, azimuth: float, fwhm: float) -> np.ndarray:
    """The pixels of the arc about a point at `radius` px and `azimuth` radians."""
    dy, dx = offsets(shape)
    area = np.abs(np.hypot(dx, dy) - radius) <= _HALF_WIDTH * fwhm
    rows, columns = np.nonzero(area)
    turn = np.angle((dx[0, columns] + 1j * dy[rows, 0]) * np.exp(-1j * azimuth))
    area[rows, columns] = np.abs(turn) * radius <= _HALF_LENGTH * fwhm
    return np.asarray(area)


def draw_tracks(
    radius: float, azimuth: float, turns: np.ndarray, fwhm: float, rng: np.random.Generator
) -> np.ndarray:
    """Tracks (k, t) that cross the arc, as x + iy from the star. The first turns by `turns`.

    The others run either way and a little faster or slower, so they meet noise of the same kind
    but not the same noise.
    """
    outward = rng.uniform(-0.5, 0.5, _TRACKS) * fwhm
    along = rng.uniform(-1, 1, _TRACKS) * (_HALF_LENGTH - 0.5) * fwhm / radius
    speeds = rng.choice([-1, 1], _TRACKS) * np.exp(rng.uniform(-0.3, 0.3, _TRACKS))
    outward[0], along[0], speeds[0] = outward[0] / 2, along[0] / 2, 1
    turned = speeds[:, None] * (rng.choice(turns, (_TRACKS, 1)) - turns)
    return np.asarray(
        (radius + outward)[:, None] * np.exp(1j * (azimuth + along[:, None] + turned))
    )


def _readers(area: np.ndarray, tracks: np.ndarray, fwhm: float) -> np.ndarray:
    """For the map itself, the map smoothed by half a FWHM, and an aperture one FWHM across."""

    def cubic(offset: np.ndarray) -> np.ndarray:  # Keys's interpolation
        x = np.minimum(np.abs(offset), 2)
        return np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, -0.5 * (x - 1) * (x - 2) ** 2)

    dy, dx = (
        (pixels - len(area) // 2).astype(np.float32)[:, None] - at.astype(np.float32)[:, None]
        for pixels, at in zip(np.nonzero(area), (tracks.imag, tracks.real), strict=True)
    )
    squared = dy * dy + dx * dx
    smooth = np.exp2(np.maximum(squared * np.float32(-16 / fwhm**2), -30))
    aperture = np.clip(np.float32(fwhm / 2 + 0.5) - np.sqrt(squared), 0, 1)
    return np.array([cubic(dy) * cubic(dx), smooth, aperture])


def _padded(parts: list[np.ndarray]) -> np.ndarray:
    """Arrays that differ in length, stacked."""
    table = np.zeros((len(parts), max(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype)
    for row, part in zip(table, parts, strict=True):
        row[: len(part)] = part
    return table


def _read(
    night: Night, frames: np.ndarray, todo: list[Tile], track: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An arc's `squares` and `pixels`: those of the frames, then of a planet of flux 1 alone."""
    cube = night.cube()
    y, x = np.concatenate([c.sector.on_detector() for c in todo], axis=1) + len(cube[0]) // 2
    top, left = (max(int(along.min()) - 3, 0) for along in (y, x))
    window = np.s_[:, top : int(y.max()) + 5, left : int(x.max()) + 5]
    planet = np.zeros((len(frames), *cube.shape[1:]), np.float32)
    add_track(planet, -np.angle(track, deg=True), night.psf, abs(track[0]), 0, 1)
    both = np.concatenate([cube[window][frames], planet[window]])
    squares = spline_matrix(y - top, x - left, both.shape) @ sectors.spline_coefficients(both)
    pixels = _padded([both[:, tile.rows - top, tile.columns - left].T for tile in todo])
    return tuple(  # type: ignore[return-value]
        np.ascontiguousarray(part.reshape(len(todo), -1, 2, len(frames)).transpose(2, 0, 3, 1))
        for part in (squares, pixels)
    )


def _limit(arc: Arc, hidden: np.ndarray) -> float:
    """About the flux that has an S/N of 1 with no network; NaN where the frames hold no noise."""
    low = arc.squares[0].min(axis=(1, 2), keepdims=True)
    span = arc.squares[0].max(axis=(1, 2), keepdims=True) - low
    if not span.all():
        return np.nan
    seen = ((arc.squares[0] - low) / span * ~hidden.ravel()).astype(float)
    ridge = residual_operator(seen @ seen.swapaxes(1, 2), PAPER_ALPHA)
    left = ridge @ (arc.pixels - np.array([low, 0 * low])) * arc.shares[:, None]
    reader = arc.readers[1]
    residuals = np.zeros((reader.shape[1], 2, reader.shape[2]), np.float32)
    np.add.at(residuals, arc.numbers, left.transpose(1, 3, 0, 2).astype(np.float32))
    noise = np.sqrt(np.mean(np.tensordot(reader, residuals[:, 0]) ** 2))
    response = np.sum(reader[0] * residuals[:, 1])
    return float(noise / response) if noise > 0 and response > 0 else np.nan


def make_arc(night: Night, frames: np.ndarray, area: np.ndarray, tracks: np.ndarray) -> Arc | None:
    """The sample of those `frames` and pixels, with the paper's sizes. None if they are blank."""
    layout, middle = layout_for(night.fwhm, None, None, None), len(area) // 2
    todo, numbers = tiles(area, layout), np.cumsum(area, dtype=np.int32).reshape(area.shape) - 1
    arc = Arc(
        *_read(night, frames, todo, tracks[0]),
        _padded([c.sector.to_pixels(c.rows - middle, c.columns - middle) for c in todo]),
        _padded([numbers[tile.rows, tile.columns] for tile in todo]),
        _padded([tile.shares for tile in todo]),
        _readers(area, tracks, night.fwhm),
    )
    flux = _SNR * _limit(arc, sectors.mask_disc(layout.mask_radius, layout.sector_size))
    for empty, planet in (arc.squares, arc.pixels):
        planet[:] = empty + flux * planet
    return arc if np.isfinite(flux) else None


def draw_ring(night: Night, rng: np.random.Generator) -> tuple[float, list[Arc]]:
    """A radius in FWHM, and two arcs there in one run of frames.

    A map's noise is judged round a ring, so the loss must see more than one part of it.
    """
    for _ in range(_ATTEMPTS):
        count = min(
            len(night.frames), int(np.exp(rng.uniform(*np.log([FEWEST_FRAMES + 1, MOST_FRAMES]))))
        )
        step = rng.integers(1, len(night.frames) // count + 1)
        first = night.frames.start + rng.integers(len(night.frames) - (count - 1) * step)
        radius = rng.choice(night.radii, p=1 / night.radii / np.sum(1 / night.radii))
        travel = np.exp(rng.uniform(*np.log(_TRAVEL))) * night.fwhm
        turns = np.linspace(-0.5, 0.5, count) * min(travel / radius, _LONGEST_TURN)
        turns *= rng.choice([-1, 1])
        arcs = [
            make_arc(
                night,
                first + step * np.arange(count),
                arc_area(night.cube().shape, radius, azimuth, night.fwhm),
                draw_tracks(radius, azimuth, turns, night.fwhm, rng),
            )
            for azimuth in 2 * np.pi * (rng.random() + np.array([0, rng.uniform(0.25, 0.75)]))
        ]
        if arcs[0] is not None and arcs[1] is not None:
            return radius / night.fwhm, [arcs[0], arcs[1]]
    raise ValueError(f"library member {night.name!r} holds no noise to learn from. Leave it out.")
