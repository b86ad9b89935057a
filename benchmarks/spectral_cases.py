"""Simulated spectral sequences, and the 5-sigma limits of any reduction of them."""

import numpy as np
from scipy import ndimage
from vip_hci.psfsub import pca

import vip_construct as vc
from vip_construct.core.geometry import radii, to_xy
from vip_construct.core.psf import blurred, source_cube

CASES = {
    "IFS": (np.linspace(0.96, 1.33, 13), 16, 25),
    "IFS, hardly turning": (np.linspace(0.96, 1.62, 13), 10, 4),
    "Dual band": (np.array([1.593, 1.667]), 40, 30),
}
FWHM, RADII = 3.8, 3.8 * np.array([3, 4.5, 6.5, 8.5])


class Case:
    def __init__(self, wavelengths, frames, rotation, seed=700):
        data = vc.simulate_sequence(
            seed, n_frames=frames, size=91, fwhm=FWHM, rotation=rotation, wavelengths=wavelengths
        )
        self.cube, self.angles, self.psf = data.cube, data.angles, data.psf
        self.fwhm, self.scales = (
            FWHM * wavelengths / wavelengths.mean(),
            max(wavelengths) / wavelengths,
        )
        place = (wavelengths - wavelengths.min()) / np.ptp(wavelengths)
        methane = 0.1 + np.exp(-0.5 * ((place - 0.25 * (len(place) > 2)) / 0.12) ** 2)
        self.spectra = {"flat": np.ones(len(place)), "methane": methane / methane.mean()}

    def planets(self, spectrum, sources):
        each = [source_cube(self.cube.shape, self.angles, psf, sources) for psf in self.psf]
        return np.array(each) * spectrum.astype("f")[:, None, None, None]

    def maps(self, cube, **options):
        given = {"scale_list": self.scales, "fwhm": self.fwhm, "psf": self.psf, "verbose": False}
        return vc.construct_maps(cube, self.angles, **(given | options))

    def pca(self, cube, ncomp, adimsdi):
        return pca(
            cube, self.angles, scale_list=self.scales, ncomp=ncomp, adimsdi=adimsdi, crop_ifs=False,
            imlib="opencv", imlib2="opencv", collapse="mean", verbose=False,
        )  # fmt: skip

    def pca_grid(self, cube):
        """Single and double passes, each plain, smoothed, and band-passed."""
        across = [k for k in (1, 3) if k < len(cube)]
        grid = [(k, "single") for k in (3, 10, 30)] + [((k, 3), "double") for k in across]
        frames = [np.nan_to_num(self.pca(cube, *each)) for each in grid]
        smooth = [blurred(frame, 0.7 * FWHM) for frame in frames]
        return np.array([*frames, *smooth, *(s - blurred(s, 1.5 * FWHM) for s in smooth)])


def at(image, radius, theta):
    return ndimage.map_coordinates(image, np.array(to_xy(image.shape, radius, theta))[::-1, None])[
        0
    ]


def limits(case, reduce, spectrum, fluxes):
    """The 5-sigma flux at each radius, for the best of the images that `reduce` returns."""
    empty, responses = reduce(case.cube), []
    for first in (0, 120, 240):
        sources = list(zip(RADII, first + 137.5 * np.arange(len(RADII)), fluxes, strict=True))
        changes = reduce(case.cube + case.planets(spectrum, sources)) - empty
        responses.append([[at(change, r, t) / f for r, t, f in sources] for change in changes])
    noise = np.transpose([empty[:, abs(radii(empty.shape) - r) < 1.5].std(axis=1) for r in RADII])
    return np.min(5 * noise / np.mean(responses, axis=0).clip(1e-30), axis=0)


def own_limits(case, kind):
    """ConStruct's `limits` for one of the case's spectra, and the fluxes that measured them."""
    spectrum = case.spectra[kind]
    told = {} if kind == "flat" else {"spectrum": spectrum}
    errors = case.maps(case.cube, **told).flux_error
    faint = [1.5 * at(errors, radius, 0) for radius in RADII]
    return limits(case, lambda c: case.maps(c, **told).detection[None], spectrum, faint), faint
