"""Fake planets painted by VIP, so that a study does not test our own painter against itself."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...core.geometry import embed

_MARGIN = 2  # px about the PSF, which VIP shifts inside its own stamp


def vip_source_cube(
    shape: tuple[int, ...],
    angles: np.ndarray,
    psf: np.ndarray,
    sources: Iterable[tuple[float, float, float]],
) -> np.ndarray:
    """`core.psf.source_cube`, by VIP's ``cube_inject_companions``."""
    from vip_hci.fm import cube_inject_companions

    sources, stamp = list(sources), np.pad(psf, _MARGIN)
    # VIP refuses a source beyond half the width, so it gets a square that just holds them all.
    half = int(max((radius for radius, _, _ in sources), default=0)) + len(stamp) // 2 + 1
    cube = np.zeros((len(angles), 2 * half + 1, 2 * half + 1), np.float32)
    for radius, theta, flux in sources:
        cube = cube_inject_companions(
            cube, stamp, np.asarray(angles, float), float(flux), radius, theta=theta, nproc=1
        )
    return embed(cube, shape)
