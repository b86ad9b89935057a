"""A missing pixel has no weight, and a planet is expected to be grey."""

import numpy as np
import pytest
from scipy import ndimage

import vip_construct as vc
from vip_construct.adi import checked_job

from ..helpers import value_at
from .conftest import COLOURS, FLAT, WAVELENGTHS
from .test_joint import error

pytestmark = pytest.mark.filterwarnings("ignore:.*carry no weight")


def misses(maps, where, truth):
    table = vc.extract_spectrum(maps, *where)
    return np.array((table["flux"] - truth) / table["flux_error"])


def test_a_track_that_leaves_a_square_field_keeps_its_spectrum(ifs):
    planet, where, flux = ifs.planet(FLAT, 40, radius=20, theta=32)
    y, x = np.abs(np.indices((51, 51)) - 25)
    maps = ifs.maps(np.where((x > 18) | (y > 18), np.nan, ifs.cube + planet))
    assert np.abs(misses(maps, where, flux)).max() < 4


def test_a_channel_that_missed_the_track_has_no_flux_and_spoils_no_other(ifs):
    planet, where, flux = ifs.planet(FLAT, 30)
    cube = ifs.cube + planet
    cube[3, :, 22:44, 27:47] = np.nan
    found, best = misses(maps := ifs.maps(cube), where, flux), vc.find_candidates(maps)[0]
    assert np.isnan(found[3]) and np.abs(np.delete(found, 3)).max() < 4
    assert best["flux"] == pytest.approx(flux, rel=0.15)


@pytest.mark.parametrize("blank", [np.s_[1:], np.s_[::3]])
def test_blank_frames_in_one_channel_cost_the_others_nothing(ifs, blank):
    planet, where, flux = ifs.planet(FLAT, 30)
    cube = ifs.cube + planet
    cube[2, blank] = np.nan
    maps, others = ifs.maps(cube), np.delete(np.arange(7), 2)
    without = {name: ifs.options[name][others] for name in ("scale_list", "fwhm", "psf")}
    assert error(maps) < 1.2 * error(ifs.maps(ifs.cube[others], **without)) and np.all(
        maps.weights > 0
    )
    assert vc.find_candidates(maps)["flux"][0] == pytest.approx(flux, rel=0.15)


@pytest.mark.parametrize(
    ("star", "in_psf"),
    [([1, 1, 1, 0.1, 1, 1, 1], False), ([1, 1, 1, 0.1, 1, 1, 1], True), (WAVELENGTHS**4, True)],
)
def test_the_default_spectrum_is_the_stars(ifs, star, in_psf):
    """The PSF tells its slope, and the speckles tell a water band."""
    star = np.array(star) / np.mean(star)
    gains, (planet, where, flux) = star[:, None, None, None], ifs.planet(FLAT, 2)
    psf = 1e9 * gains[:, 0] * ifs.data.psf if in_psf else ifs.data.psf
    empty, full = (ifs.maps(gains * cube, psf=psf) for cube in (ifs.cube, ifs.cube + planet))
    assert error(empty) == pytest.approx(error(ifs.empty), rel=0.1)
    assert value_at(full.flux - empty.flux, where) == pytest.approx(flux, rel=0.15)


@pytest.mark.parametrize("colour", ["flat", "red"])
def test_a_faint_flux_in_some_channels_is_their_mean(ifs, colour):
    spectrum = np.r_[np.ones(3), COLOURS[colour][3:]]
    planet, where, flux = ifs.planet(spectrum, 1)
    empty, full = (ifs.maps(c, ifs_collapse_range=(0, 3)) for c in (ifs.cube, ifs.cube + planet))
    assert value_at(full.flux - empty.flux, where) == pytest.approx(flux, rel=0.15)


def test_a_colour_is_chosen_together_with_the_place(ifs):
    for theta in (40, 160, 280):
        planet, _, flux = ifs.planet(FLAT, 25, radius=9.5, theta=theta)
        best = vc.find_candidates(ifs.maps(ifs.cube + planet))[0]
        assert best["spectrum"] == "flat" and abs(best["flux"] - flux) < 3 * best["flux_error"]


def test_a_bright_spectrum_has_errors_that_cover_it(ifs):
    planet, where, flux = ifs.planet(FLAT, 3000)
    assert np.abs(misses(ifs.maps(ifs.cube + planet), where, flux)).max() < 3


def test_a_known_signal_counts_in_a_spectrum(ifs):
    planet, where, flux = ifs.planet(FLAT, 30)
    maps = ifs.maps(ifs.cube + planet, cube_sig=0.6 * planet)
    assert np.abs(misses(maps, where, flux)).max() < 4


def test_a_star_that_drifts_with_wavelength_is_recentred(ifs):
    planet, where, flux = ifs.planet(FLAT, 40)
    shifts = np.outer(np.linspace(-1.3, 1.3, 7), [0, 0.6, 0.8])
    pairs = zip(ifs.cube + planet, shifts, strict=True)
    cube = np.array([ndimage.shift(frames, shift, mode="nearest") for frames, shift in pairs])
    with pytest.warns(vc.ConstructWarning, match="drifts .* by up to 1.3 px"):
        maps = ifs.maps(cube)
    assert np.abs(misses(maps, where, flux)).max() < 4 and error(maps) < 1.3 * error(ifs.empty)


def test_a_cube_that_was_rescaled_already_is_objected_to(ifs):
    with pytest.warns(vc.ConstructWarning, match="rescaled already"):
        checked_job(ifs.cube[[3] * 7] * FLAT[:, None, None, None], ifs.angles, **ifs.options)


@pytest.mark.filterwarnings("ignore:.*are left out")
def test_one_fwhm_is_the_median_channels_whichever_are_dead(ifs):
    cube = ifs.cube.copy()
    cube[:2] = np.nan
    job = checked_job(cube, ifs.angles, **ifs.options | {"fwhm": 3.5, "psf": None})
    assert [channel.fwhm for channel in job.channels] == pytest.approx(ifs.options["fwhm"][2:])
