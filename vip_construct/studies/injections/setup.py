"""A sequence made ready for fake planets: what they look like, and where they may go."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage

from ...adi import checked_job
from ...core import checks
from ...core.derotation import along_tracks
from ...core.geometry import central, largest_radius, to_polar, unwrapped
from ...core.psf import source_cube
from ...core.rings import circles, polar_points, sample
from ...core.sequence import ADISequence
from ...core.transmission import as_transmission, transmitted
from ...inputs.alignment import recentre
from ...inputs.channels import as_scales, as_spectrum, with_dead
from ...inputs.job import Job
from ...inputs.point_source import as_psfs, star_template
from ...inputs.sequence import as_references, checked_sequence, without_gaps
from ...inputs.transparency import level_frames
from ...inputs.visit import Memory
from .algorithm import Algorithm
from .painting import vip_source_cube

_LEAST_COVERAGE = 0.9  # of a track: lone bad pixels pass, and the field's edge does not
_LEAST_RING = 0.5  # with less of a ring on the detector, its limit would mislead
# Radius in px, degrees from +x, and the flux: the mean over the channels, or one for each.
Planet = tuple[float, float, Any]


@dataclass(frozen=True, eq=False)
class Channels:
    """Arrays with an entry for each channel of a 4-D cube, the dead ones included."""

    fwhms: np.ndarray
    scales: np.ndarray | None  # for SDI
    spectrum: np.ndarray  # of the fake planets, with a mean of 1


@dataclass(frozen=True, eq=False)
class InjectionSetup:
    """Frames (n, y, x) or (channels, n, y, x) in one exposure, and the planet to put in them."""

    cube: np.ndarray
    angles: np.ndarray
    reference: Any  # frames, or a list with each channel's
    psf: np.ndarray  # (k, k) or (channels, k, k)
    fwhm: float
    transmission: np.ndarray | None  # see `as_transmission`
    channels: Channels | None = None
    radii: np.ndarray = field(default_factory=lambda: np.zeros(0))
    # For each radius, the whole degrees that have data and no known companion.
    free: np.ndarray = field(default_factory=lambda: np.zeros((0, 360), bool))
    algorithms: dict[str, Algorithm] = field(default_factory=dict)
    # Studies paint with VIP. A report does not, since VIP takes longer to load than it to run.
    paint: Callable[..., np.ndarray] = source_cube
    memories: dict[str, Memory] = field(default_factory=lambda: defaultdict(Memory), init=False)

    @classmethod
    def of(cls, job: Job, cube: Any, cube_ref: Any) -> InjectionSetup:
        """With the PSFs and the spectrum that the `job` of these frames assumes."""
        frames = checks.as_float32(checks.as_cube(cube))
        live = job.nearest_live
        fwhms = np.array([channel.fwhm for channel in job.channels])
        half = max(len(channel.psf.image) for channel in job.channels) // 2
        psfs = np.array([central(channel.psf.image, half) for channel in job.channels])[live]
        for each, width in zip(frames.reshape(-1, *frames.shape[-3:]), fwhms[live], strict=True):
            level_frames(each, job.transparency, width)
        references = [checks.as_float32(each) for each in as_references(cube_ref, frames) or ()]
        for cubes in (frames, references) if frames.ndim == 4 else ():
            for each, index in zip(cubes, live, strict=False):
                recentre(each, job.channels[index].centre)
        angles, fwhm, curve = unwrapped(job.angles), float(fwhms.mean()), job.transmission
        if frames.ndim == 3:
            return cls(frames, angles, references[0] if references else None, psfs[0], fwhm, curve)
        spectrum = with_dead(job.expected_spectrum, job.alive)
        channels = Channels(fwhms[live], None if job.scales is None else job.scales[live], spectrum)
        curve = None if curve is None else curve[[0, *(1 + live)]]
        return cls(frames, angles, references or None, psfs, fwhm, curve, channels)

    @property
    def n_references(self) -> int:
        """In the channel that has the most."""
        if self.reference is None:
            return 0
        return max(map(len, self.reference)) if self.channels else len(self.reference)

    @property
    def zoom(self) -> float:
        """The greatest of the scales for SDI, or 1."""
        scales = None if self.channels is None else self.channels.scales
        return 1.0 if scales is None else float(scales.max())

    def at(self, radii: np.ndarray) -> InjectionSetup:
        """With those of the `radii` that lie mostly on data."""
        frames = self.cube.reshape(-1, *self.cube.shape[-2:])
        half = largest_radius(frames.shape)
        known = central(np.isfinite(frames).any(axis=0) & (frames != 0).any(axis=0), half)
        smooth = ndimage.gaussian_filter(known.astype(float), self.fwhm / 2)
        track = sample(along_tracks(smooth, self.angles), circles(np.minimum(radii, half - 1), 360))
        kept = np.mean(track > _LEAST_COVERAGE, axis=1) >= _LEAST_RING
        return replace(self, radii=radii[kept], free=track[kept] > _LEAST_COVERAGE)

    def reversed(self) -> InjectionSetup:
        """With the angles negated, so that real sources do not add up."""
        return replace(self, angles=-self.angles).at(self.radii)

    def passed(self, radii: Any) -> np.ndarray:
        """The coronagraph's transmission, as the mean over the channels."""
        return transmitted(self.transmission, np.asarray(radii), None)

    def with_planets(self, planets: Iterable[Planet]) -> np.ndarray:
        """The cube with fake planets, whose fluxes are those that have `passed` the coronagraph."""
        cube, planets = self.cube.copy(), list(planets)
        spectrum = np.ones(1) if self.channels is None else self.channels.spectrum
        psfs = self.psf.reshape(-1, *self.psf.shape[-2:])
        for index, frames in enumerate(cube if cube.ndim == 4 else cube[None]):
            own = []
            for radius, theta, flux in planets:
                share = transmitted(self.transmission, np.array(radius), index) / self.passed(
                    radius
                )
                flux = flux[index] if np.ndim(flux) else flux * spectrum[index]
                own.append((radius, theta, flux * share))
            shown = frames.any(axis=(1, 2), keepdims=True)  # a blank frame must stay so
            frames += self.paint(frames.shape, self.angles, psfs[index], own) * shown
        return cube

    def without(self, sources: Iterable[tuple[float, float, Any]]) -> InjectionSetup:
        """Less sources (x, y, flux), whose fluxes are those before the coronagraph."""
        places = [(*to_polar(self.cube.shape, x, y), flux) for x, y, flux in sources]
        negative = [(radius, theta, -flux * self.passed(radius)) for radius, theta, flux in places]
        return replace(self, cube=self.with_planets(negative)) if places else self

    def for_pca(self) -> InjectionSetup:
        """The same `without_gaps`. Its frames are those that all live channels have."""
        if self.channels is None:
            whole = without_gaps(self._sequence(self.cube, self.angles, self.reference))
            return replace(self, cube=whole.cube, angles=whole.angles, reference=whole.reference)
        references = list(self.reference or [None] * len(self.cube))
        cube, counts = np.zeros_like(self.cube), np.zeros(len(self.angles))
        for index in np.flatnonzero([np.nan_to_num(frames).any() for frames in self.cube]):
            # Frame numbers stand in for the angles, to tell which frames are kept.
            numbers = np.arange(len(counts))
            whole = without_gaps(self._sequence(self.cube[index], numbers, references[index]))
            cube[index, whole.angles], references[index] = whole.cube, whole.reference
            counts[whole.angles] += 1
        kept = counts == counts.max()
        reference = None if any(each is None for each in references) else references
        return replace(self, cube=cube[:, kept], angles=self.angles[kept], reference=reference)

    def _sequence(self, cube: np.ndarray, angles: np.ndarray, reference: Any) -> ADISequence:
        return ADISequence(cube, angles, self.fwhm, reference=reference)


def every_fwhm(first: float, last: float, fwhm: float) -> np.ndarray:
    """A radius in pixels for each resolution element from `first` to `last`."""
    return np.arange(first, last + 1e-6, fwhm)


def _radii(radii: Any, shape: tuple[int, ...], fwhm: float, area: tuple[Any, Any]) -> np.ndarray:
    outer = largest_radius(shape) - fwhm
    if radii is not None:
        return np.array(
            [checks.check_number("radii", r, fwhm, outer + fwhm / 2, "px") for r in np.ravel(radii)]
        )
    if outer < 2 * fwhm:
        raise ValueError(
            f"cube's frames must be at least {6 * fwhm + 1:.0f} px wide for a contrast curve, got "
            f"{shape[-2:]}."
        )
    first, last = max(2 * fwhm, (area[0] or 0) + fwhm), min(outer, (area[1] or np.inf) - fwhm)
    if first > last:
        raise ValueError(
            "radius_int and radius_out leave no ring that is a FWHM from both and 2 FWHM from the "
            "star. Widen them, or give radii."
        )
    return every_fwhm(first, last, fwhm)


def _true_setup(cube: Any, angle_list: Any, fwhm: Any, psf: Any, **data: Any) -> InjectionSetup:
    array = checks.as_cube(cube)
    if array.ndim == 4:
        job = checked_job(array, angle_list, fwhm=fwhm, psf=psf, **data)
        setup = InjectionSetup.of(job, array, data["cube_ref"])
        if psf is not None:
            return setup
        half = len(setup.psf[0]) // 2
        stars = [central(star_template(each.cube, each.fwhm), half) for each in job.channels]
        return replace(setup, psf=np.array(stars)[job.nearest_live])
    as_scales(data["scale_list"], array), as_spectrum(data["spectrum"], array)  # which they refuse
    sequence = checked_sequence(array, angle_list, fwhm, data["cube_ref"])
    frames, fwhm = sequence.cube, sequence.fwhm
    template = star_template(frames, fwhm) if psf is None else as_psfs(psf, np.array([fwhm]))[0]
    curve = as_transmission(data["transmission"], 1, fwhm, largest_radius(frames.shape))
    return InjectionSetup(frames, sequence.angles, sequence.reference, template, fwhm, curve)


def injection_setup(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    *,
    radii: Any,
    companions: Any,
    sources: Iterable[tuple[float, float, Any]] = (),
    radius_int: float | None = None,
    radius_out: float | None = None,
    **data: Any,
) -> InjectionSetup:
    """Check arguments of `measure_contrast`, deal with companions, and reverse the angles.

    `sources` are further companions to subtract, which may have a flux for each channel. The
    default radii lie between `radius_int` and `radius_out`.
    """
    setup = replace(_true_setup(cube, angle_list, fwhm, **data), paint=vip_source_cube)
    shape, fwhm = setup.cube.shape, setup.fwhm
    asked = _radii(radii, shape, fwhm, (radius_int, radius_out))
    known = checks.as_positions("companions", companions, shape, (2, 3))
    setup = setup.without([*sources, *((r[0], r[1], r[2]) for r in known if len(r) == 3)])
    setup = replace(setup, radii=asked).reversed()
    rings, free = setup.radii, setup.free
    if len(rings) < (1 if radii is None else len(asked)):
        raise ValueError(
            f"cube has too few data in the rings at {np.setdiff1d(asked, rings).round(1).tolist()} "
            "px. Choose other radii."
        )
    for radius, theta in (to_polar(shape, *row) for row in known if len(row) == 2):
        for place in polar_points(radius, theta + 2 * setup.angles):  # it is smeared along an arc
            free &= np.abs(circles(rings, 360) - place) > 1.5 * fwhm
    if (crowded := free.mean(axis=1) * 2 * np.pi * rings / fwhm < 4).any():
        raise ValueError(
            f"companions leave too little of the ring at {rings[crowded].round(1).tolist()} px. "
            "Give each one's flux as (x, y, flux), so that it is subtracted, or choose other radii."
        )
    return setup
