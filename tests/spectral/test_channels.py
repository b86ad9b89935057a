"""Each channel's own image under the joint model, which VIP's NEGFC needs."""

import numpy as np
import pytest
from vip_hci import fm

import vip_construct as vc

from ..helpers import aperture
from .conftest import COLOURS, Scene


def frame(scene, cube, **options):
    return vc.construct_adi(cube, scene.angles, **scene.options | options)


@pytest.mark.parametrize("restore", [False, True])
@pytest.mark.parametrize("colour", ["methane", "line"])
def test_a_channels_image_has_that_channels_flux(ifs, colour, restore):
    planet, where, flux = ifs.planet(COLOURS[colour], 30 if restore else 0.3)
    for channel in (2, 3):
        one = {"ifs_collapse_range": (channel, channel + 1), "collapse_ifs": "median"}
        full, empty = (frame(ifs, c, restore=restore, **one) for c in (ifs.cube + planet, ifs.cube))
        found = aperture(full - empty, where, ifs.options["fwhm"][channel])
        assert found / flux == pytest.approx(COLOURS[colour][channel], rel=0.2, abs=0.2)


@pytest.mark.parametrize("known", [False, True], ids=["found", "cube_sig"])
def test_channels_of_opposite_sign_cancel_in_a_mean_and_not_in_an_absmean(ifs, known):
    signs = np.array([1, 1, -1, 1, -1, -1, 0])
    planet, where, flux = ifs.planet(signs, 60)
    options = {"cube_sig": planet} if known else {}
    found = {
        mode: aperture(frame(ifs, ifs.cube + planet, collapse_ifs=mode, **options), where, 3.5)
        for mode in ("mean", "absmean", "max")
    }
    assert abs(found["mean"]) < 0.25 * flux
    assert found["absmean"] == pytest.approx(np.abs(signs).mean() * flux, rel=0.2)
    assert found["max"] == pytest.approx(flux, rel=0.3)


@pytest.mark.parametrize("name", ["dense", "sector"])
def test_a_band_is_not_dimmed_by_a_brighter_one_outside_the_range(dual, name, tiny_unet):
    """In two close bands a planet hardly moves, so each band's light is the other's reference."""
    planet, where, flux = dual.planet(np.array([1.5, 0.5]), 200)
    options = {"collapse_ifs": "absmean", "ifs_collapse_range": (1, 2), "restore": True}
    if name == "sector":
        options |= {"method": name, "model": tiny_unet, "stride": 5, "radius_out": 20}
    image = frame(dual, dual.cube + planet, **options)
    assert image.min() >= 0 and aperture(image, where, 3.5) == pytest.approx(0.5 * flux, rel=0.1)


@pytest.mark.parametrize("sdi", [False, True], ids=["apart", "scale_list"])
def test_firstguess_finds_each_channels_flux(sdi):
    scene, spectrum = Scene(np.array([1, 1.15]), n_frames=5, rotation=50), np.array([0.5, 1.5])
    planet, where, flux = scene.planet(spectrum, 150, radius=13)
    options = scene.options | {"collapse_ifs": "absmean", "radius_out": 19}
    _, _, (found,) = fm.firstguess(
        scene.cube + planet, scene.angles, scene.data.psf, [where], fwhm=3.5,
        algo=vc.construct_adi, algo_options=options | ({} if sdi else {"scale_list": None}),
        f_range=flux * np.geomspace(0.3, 3, 5), imlib="opencv", interpolation="lanczos4",
        force_rPA=True, simplex_options={"maxfev": 30}, verbose=False,
    )  # fmt: skip
    assert found / flux == pytest.approx(spectrum, abs=0.1)  # a plain mean gives each nearly 2


def test_a_spectrum_that_is_dark_in_the_range_is_refused(ifs):
    with pytest.raises(ValueError, match="spectrum has no flux.*ifs_collapse_range"):
        frame(ifs, ifs.cube, spectrum=COLOURS["line"], ifs_collapse_range=(0, 2))
