"""The reports' baseline: our own quick PCA, tuned and filtered at each separation."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...core.geometry import central, largest_radius, rotation_span
from ...core.rings import GOLDEN_ANGLE, circles, polar_points, sample
from ..injections.setup import Channels, InjectionSetup
from ..injections.tuned import FILTERS, RANKS, Setting, TunedPCA, best_choice, by_variant, filtered
from .pca import DELTA_ROT, PCAVariant, pca_frames, spectral_pca_frames

_ANNULUS = 3.0  # FWHM
_TURNS = 2  # fake planets at each separation
_BRIGHTNESS = 3.0  # of those planets, over the noise: near the limit, where it matters
_MARGIN = 4.0  # FWHM reduced beyond the last separation, so that no filter meets the edge

DESCRIPTION = (
    "PCA, tuned and filtered at each separation. Fake planets choose the most sensitive of: "
    f"{RANKS[0]} to {RANKS[-1]} components; the full frame or annuli {_ANNULUS:g} FWHM wide; a "
    f"library of all frames, of the reference frames, or of those and the frames that have rotated "
    f"by {DELTA_ROT:g} FWHM; and an aperture, a Gaussian or a band-pass filter. It is tuned on the "
    "noise that it is measured in, which favours it."
)
WITH_SDI = (
    "It may also align the speckles of the channels (SDI), and then take all channels as one "
    "library, or subtract their mean from each exposure first."
)


def _frames(
    fwhm: float,
    channels: Channels | None,
    half: int,
    cube: np.ndarray,
    angles: np.ndarray,
    reference: Any,
    settings: Iterable[Setting],
) -> Iterator[tuple[Setting, np.ndarray]]:
    """See `tuned.Frames`. Their side is ``2 * half + 1``."""
    cube = central(cube, half)
    if reference is not None:
        reference = [central(r, half) for r in reference] if channels else central(reference, half)
    for variant, ranks in by_variant(settings).items():
        given = (cube, angles, reference, fwhm, variant, ranks)
        frames = spectral_pca_frames(*given, channels) if channels else pca_frames(*given)
        yield from zip([(variant, rank) for rank in ranks], frames, strict=True)


def _grid(angles: np.ndarray, n_references: int, n_scaled: int) -> list[Setting]:
    """The settings that the sequence allows. `n_scaled` counts the channels, if there is SDI."""
    turns, n_spectral = rotation_span(angles) > 0, n_scaled * len(angles)
    # The most components worth trying: with all of them, nothing is left of "all" frames.
    libraries = {
        ("all", ""): 0.6 * (len(angles) - 1) * turns,
        ("rotated", ""): (0.6 * len(angles) + n_references) * turns,
        ("references", ""): n_references,
        ("all", "single"): 0.6 * max(n_spectral - 1, 0),
        ("rotated", "single"): 0.6 * n_spectral,
        ("all", "double"): 0.6 * (len(angles) - 1) * turns * (n_scaled > 0),
    }
    return [
        (PCAVariant(library, width, sdi), rank)
        for (library, sdi), most in libraries.items()
        for width in ((_ANNULUS,) if library == "rotated" else (_ANNULUS, np.inf))
        for rank in sorted({min(rank, int(most)) for rank in RANKS} - {0})
    ]


def tune_baseline(setup: InjectionSetup) -> TunedPCA:
    """At each of the set-up's separations, the settings with the best response over noise."""
    fwhm, angles, zoom = setup.fwhm, setup.angles, setup.zoom
    half = min(largest_radius(setup.cube.shape), int(zoom * setup.radii.max() + _MARGIN * fwhm))
    frames = functools.partial(_frames, fwhm, setup.channels, half)
    grid = _grid(angles, setup.n_references, len(setup.cube) * (zoom > 1))
    if not grid:
        raise ValueError("PCA needs field rotation, reference frames as cube_ref, or scale_list.")

    def reduced(cube: np.ndarray) -> Iterator[tuple[int, list[np.ndarray]]]:
        for setting, frame in frames(cube, angles, setup.reference, grid):
            yield grid.index(setting), [filtered(frame, fwhm, name) for name in FILTERS]

    rings = np.zeros((len(grid), len(FILTERS), len(setup.radii), 360))
    for index, images in reduced(setup.cube):
        rings[index] = [sample(image, circles(setup.radii, 360)) for image in images]
    noise, response = np.std(rings, axis=-1, where=setup.free), np.zeros(rings.shape[:-1])
    fluxes = _BRIGHTNESS * np.median(noise[:, 0], axis=0)
    for turn in range(_TURNS):
        # PCA is nearly linear for such faint planets, so all separations share one cube.
        thetas = np.round(GOLDEN_ANGLE * np.arange(len(fluxes)) + 360 * turn / _TURNS) % 360
        planets = zip(setup.radii, thetas, fluxes, strict=True)
        empty = rings[:, :, np.arange(len(thetas)), thetas.astype(int)]
        for index, images in reduced(setup.with_planets(planets)):
            found = [sample(image, polar_points(setup.radii, thetas)) for image in images]
            gained = found - empty[index]
            response[index] += gained / np.where(fluxes > 0, fluxes, np.inf) / _TURNS
    choices = [
        best_choice(float(setup.radii[ring]), grid, noise[..., ring], response[..., ring])
        for ring in np.argsort(setup.radii)
    ]
    if not any(choices):
        raise ValueError("PCA recovers no fake planet in this sequence.")
    return TunedPCA(tuple(filter(None, choices)), fwhm, half, frames)
