"""Simulated ADI sequences, and the seeded library that the shipped weights learn from."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...core.checks import check_count
from ...core.geometry import central, to_xy
from ...core.psf import FWHM_IN_LAMBDA_OVER_D, aperture_flux, source_cube
from ...core.sequence import ADISequence

if TYPE_CHECKING:
    from .optics import Instrument

_EXPOSURES_PER_FRAME = 2


@dataclass(frozen=True)
class _Night:
    """Conditions that hold for one sequence. Phases are radians RMS, angles lambda/D."""

    static: float
    drift: float
    drift_frames: float  # how long quasi-static speckles last
    slope: float
    turbulence: float
    unaveraged: float  # share of the turbulence that a frame leaves as speckles
    seeing_change: float
    control_radius: float
    wind: float
    jitter: float
    bandwidth: float
    photons: float  # from the star, in one aperture and frame
    background: float
    read_noise: float

    @classmethod
    def draw(cls, rng: np.random.Generator) -> _Night:
        def between(low: float, high: float) -> float:
            return float(np.exp(rng.uniform(np.log(low), np.log(high))))

        return cls(
            static=between(0.15, 0.5),
            drift=between(0.03, 0.2),
            drift_frames=between(3, 60),
            slope=rng.uniform(2, 3.2),
            turbulence=between(0.35, 1.0),
            unaveraged=between(0.002, 0.05),
            seeing_change=between(0.03, 0.2),
            control_radius=rng.uniform(5, 14),
            wind=between(0.1, 2),
            jitter=between(0.01, 0.12),
            bandwidth=rng.uniform(0.04, 0.22),
            photons=between(3e6, 2e9),
            background=between(10, 1e5),
            read_noise=between(5, 60),
        )


def _wander(memory: float, draws: Iterable[np.ndarray]) -> np.ndarray:
    """Unit-variance draws, correlated over `memory` steps."""
    series = np.array(list(draws))
    kept = np.exp(-1 / memory)
    for step in range(1, len(series)):
        series[step] = kept * series[step - 1] + np.sqrt(1 - kept**2) * series[step]
    return series


def _starlight(
    instrument: Instrument,
    night: _Night,
    n_frames: int,
    bands: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Noiseless frames (channel, frame, y, x) and off-axis images (channel, y, x)."""
    from .optics import ao_residual

    shape = tuple(instrument.detector.shape)
    static = night.static * instrument.screen(rng, night.slope)
    drifts = _wander(
        night.drift_frames, (instrument.screen(rng, night.slope) for _ in range(n_frames))
    )
    seeing, wind, direction, tip, tilt = _wander(6, rng.standard_normal((n_frames, 5))).T
    direction = rng.uniform(0, np.pi) + 0.3 * direction + np.linspace(0, rng.normal(), n_frames)
    psfs = np.array(
        [np.mean([instrument.image(static, w, False) for w in band], 0) for band in bands]
    ).reshape(-1, *shape)
    frames = np.zeros((len(bands), n_frames, instrument.detector.size))
    for index in range(n_frames):
        variance = (night.turbulence * np.exp(night.seeing_change * seeing[index])) ** 2
        spectrum = ao_residual(
            night.control_radius, night.wind * np.exp(0.4 * wind[index]), direction[index]
        )
        phases = []
        for _ in range(_EXPOSURES_PER_FRAME):
            x, y = night.jitter * (np.array([tip[index], tilt[index]]) + rng.normal(0, 0.7, 2))
            phases.append(
                static
                + night.drift * drifts[index]
                + np.sqrt(night.unaveraged * variance) * instrument.filtered_noise(rng, spectrum)
                + 2 * np.pi * (x * instrument.grid.x + y * instrument.grid.y)
            )
        for channel, band in enumerate(bands):
            strehl = np.exp(-variance / band.mean() ** 2)
            speckles = np.mean([instrument.image(p, w) for p in phases for w in band], axis=0)
            halo = instrument.halo(spectrum, psfs[channel], band.mean())
            frames[channel, index] = strehl * speckles + (1 - strehl) * halo
    mean_strehl = np.exp(-((night.turbulence / bands.mean(axis=1)) ** 2))
    return frames.reshape(len(bands), n_frames, *shape), psfs * mean_strehl[:, None, None]


def simulate_sequence(
    seed: int = 0,
    *,
    n_frames: int = 40,
    size: int = 101,
    fwhm: float = 4.5,
    rotation: float = 50.0,
    telescope: str = "vlt",
    coronagraph: str = "vortex",
    planets: Iterable[tuple[float, float, float]] = (),
    wavelengths: Sequence[float] | None = None,
) -> ADISequence:
    """Simulate a pupil-tracking sequence behind adaptive optics.

    The seed draws the night: static and drifting aberrations, the wind-driven halo, jitter,
    changing Strehl, bandwidth, and photon, background and read noise.

    Parameters
    ----------
    seed : int
    n_frames, size : int
        Number of frames, and their side in pixels.
    fwhm : float
        Width of a point source in pixels, at the mean wavelength.
    rotation : float
        Field rotation in degrees.
    telescope : {"vlt", "keck"}
    coronagraph : {"vortex", "lyot", "none"}
    planets : iterable of (radius, theta, contrast)
        Pixels, degrees from +x towards +y once derotated, and flux over the star's.
    wavelengths : sequence of float, optional
        Narrow channels in any one unit. The cube is then 4-D.

    Returns
    -------
    ADISequence
        In photons, with `psf`, `star_flux` and `companions` set.
    """
    from .optics import CORONAGRAPHS, PUPILS, Instrument

    if telescope not in PUPILS or coronagraph not in CORONAGRAPHS:
        raise ValueError(
            f"telescope must be one of {list(PUPILS)} and coronagraph one of "
            f"{list(CORONAGRAPHS)}, got {telescope!r} and {coronagraph!r}."
        )
    if n_frames < 1 or not 2 <= fwhm <= size / 4:
        raise ValueError(
            "n_frames must be positive and fwhm between 2 px and a quarter of size, "
            f"got n_frames={n_frames}, fwhm={fwhm} and size={size}."
        )
    rng = np.random.default_rng(seed)
    night = _Night.draw(rng)
    sampling = fwhm * 0.94 / FWHM_IN_LAMBDA_OVER_D * 1.02  # the Lyot stop sets the resolution
    field_radius = size / 2 / sampling
    spot_radius = min(rng.uniform(2, 7), field_radius / 3)
    instrument = Instrument(
        telescope, coronagraph, size, sampling, spot_radius, rng.uniform(0, 360)
    )
    if wavelengths is None:
        # Enough wavelengths that a speckle at the edge smears into a streak, not into beads.
        count = int(np.clip(np.ceil(1.4 * night.bandwidth * field_radius), 2, 9))
        bands = 1 + night.bandwidth * ((np.arange(count)[None] + 0.5) / count - 0.5)
    else:
        bands = np.asarray(wavelengths, float)[:, None] / np.mean(wavelengths)
    frames, images = _starlight(instrument, night, n_frames, bands, rng)

    angles = np.linspace(-rotation / 2, rotation / 2, n_frames)
    planets = list(planets)
    psfs = central(images, min(int(np.ceil(3 * fwhm)), (size - 1) // 2))
    for cube, psf, band in zip(frames, psfs, bands, strict=True):
        flux = aperture_flux(psf, fwhm * band.mean())
        psf /= flux
        cube /= flux
        cube += source_cube(cube.shape, angles, psf, planets)
    frames *= night.photons
    frames += rng.standard_normal(frames.shape) * np.sqrt(
        frames.clip(0) + night.background + night.read_noise**2
    )
    channels = slice(None) if wavelengths is not None else 0
    return ADISequence(
        cube=frames[channels].astype(np.float32),
        angles=angles,
        fwhm=fwhm,
        psf=psfs[channels],
        star_flux=night.photons,
        companions=tuple(to_xy(frames.shape, radius, theta) for radius, theta, _ in planets),
        name=f"simulation {seed}",
    )


def simulate_library(
    n_sequences: int = 92, seed: int = 0, *, most_frames: int = 40
) -> Iterator[ADISequence]:
    """Yield planet-free sequences that span the instruments ConStruct is meant for.

    Both pupils; Lyot, vortex and no coronagraph; 3 to 9 px per FWHM; fields 10 to 28 FWHM in
    radius.

    Parameters
    ----------
    n_sequences : int
    seed : int
        A longer library with the same seed starts with the same sequences.
    most_frames : int
        Each sequence has between 10 and this many frames.

    Yields
    ------
    ADISequence
    """
    most_frames = check_count("most_frames", most_frames, 10)
    rng = np.random.default_rng(seed)
    for _ in range(n_sequences):
        fwhm = float(np.exp(rng.uniform(np.log(3), np.log(9))))
        yield simulate_sequence(
            int(rng.integers(2**32)),
            n_frames=int(rng.integers(10, most_frames + 1)),
            size=2 * int(min(fwhm * rng.uniform(10, 28), 130)) + 1,
            fwhm=fwhm,
            rotation=rng.uniform(5, 100),
            telescope=str(rng.choice(["keck", "vlt"])),
            coronagraph=str(rng.choice(["lyot", "vortex", "none"], p=[0.45, 0.35, 0.2])),
        )
