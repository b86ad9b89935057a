"""All the channels under one model of their speckles."""

import numpy as np
import pytest

import vip_construct as vc
from vip_construct.core.psf import source_cube
from vip_construct.maps.maps import behind
from vip_construct.sky.point_model import PointModel

from ..helpers import aperture, assert_same, distance_from, value_at
from .conftest import COLOURS, FLAT, WAVELENGTHS


def error(maps):
    return np.median(maps.flux_error[np.abs(distance_from(maps.frame, (25, 25)) - 15) < 4])


@pytest.mark.parametrize("colour", COLOURS)
def test_a_planet_of_any_colour_is_found_named_and_leaves_no_ghost(ifs, colour):
    planet, where, flux = ifs.planet(COLOURS[colour], 25)
    maps = ifs.maps(ifs.cube + planet)
    table = vc.find_candidates(maps)
    assert list(table["significant"]) == [True] + [False] * (len(table) - 1)
    assert table["spectrum"][0].startswith(colour)
    assert np.hypot(table["x"][0].value - where[0], table["y"][0].value - where[1]) < 0.3
    assert table["flux"][0] == pytest.approx(flux, rel=0.15)
    assert aperture(maps.frame, where, 3.5) == pytest.approx(flux, rel=0.15)
    assert np.abs(maps.snr - ifs.empty.snr)[distance_from(maps.snr, where) > 6].max() < 3


@pytest.mark.filterwarnings("ignore:A point does not fit")
@pytest.mark.parametrize("seed", [5, 10, 13])
def test_the_rings_that_a_stand_in_psf_lacks_are_no_candidates_in_any_colour(seed):
    waves = np.linspace(1.5, 2.4, 6)
    data = vc.simulate_sequence(seed, n_frames=10, size=71, fwhm=4, rotation=30, wavelengths=waves)
    fluxes = 3e-3 * np.mean(data.star_flux) * (waves / waves.mean()) ** 4
    planet = [
        source_cube(data.cube.shape, data.angles, psf, [(20, 40, flux)])
        for psf, flux in zip(data.psf, fluxes, strict=True)
    ]
    maps = vc.construct_maps(data.cube + planet, data.angles, None, 2.4 / waves, 4, False)
    assert len(vc.find_candidates(maps, 5.5)) == 1


def test_a_methane_planet_in_two_bands_is_positive_close_to_the_star(dual):
    planet, where, flux = dual.planet(np.array([1.85, 0.15]), 30, radius=9)
    maps = dual.maps(dual.cube + planet)
    assert value_at(maps.flux, where) == pytest.approx(flux, rel=0.15)
    assert vc.find_candidates(maps)["spectrum"][0] == "methane"


def test_a_known_spectrum_is_deeper_and_its_flux_is_the_mean(ifs):
    spectrum = COLOURS["methane"]
    planet, where, flux = ifs.planet(spectrum, 1)
    empty, full = (ifs.maps(c, spectrum=9 * spectrum) for c in (ifs.cube, ifs.cube + planet))
    assert error(empty) < 0.6 * error(ifs.empty)
    assert value_at(full.flux - empty.flux, where) == pytest.approx(flux, rel=0.15)
    assert set(vc.find_candidates(full, 2)["spectrum"]) == {"given"}


def test_the_search_among_spectra_is_counted_in_the_false_alarms(ifs):
    blind, told = (vc.find_candidates(m, 2.5) for m in (ifs.empty, ifs.maps(spectrum=FLAT)))
    best = blind[blind["spectrum"] == "flat"][0]
    same = told[np.argmin(np.abs(told["snr"] - best["snr"]))]
    assert best["expected_false"] == pytest.approx(2 * same["expected_false"], rel=0.01)
    assert not blind["significant"].any()


def test_wrong_scales_and_a_noisy_channel_cost_little(ifs):
    scales = ifs.options["scale_list"] * np.linspace(1.01, 0.99, 7)
    assert error(ifs.maps(scale_list=scales)) < 1.1 * error(ifs.empty)
    cube = ifs.cube.copy()
    cube[3] += np.random.default_rng(0).normal(0, 0.3 * cube[3].std(), cube[3].shape)
    assert error(ifs.maps(cube)) < 1.25 * error(ifs.empty)


@pytest.mark.filterwarnings("ignore:.*carry no weight")
@pytest.mark.parametrize("mode", ["one exposure", "no rotation", "references", "gaps", "dim"])
def test_a_flux_is_true_in_every_mode(ifs, mode):
    planet, where, flux = ifs.planet(FLAT, 200)
    cube, options = ifs.cube + planet, {}
    if mode == "one exposure":
        cube, options = cube[:, :1], {"angle_list": ifs.angles[:1]}
    elif mode == "no rotation":
        cube, options = ifs.cube + planet[:, :1], {"angle_list": np.full(6, ifs.angles[0])}
    elif mode == "references":
        cube, options = cube[:, 3:], {"angle_list": ifs.angles[3:], "cube_ref": ifs.cube[:, :3]}
    elif mode == "gaps":
        cube[np.random.default_rng(0).uniform(size=cube.shape) < 0.02] = np.nan
        cube[..., :6, :] = np.nan
    else:
        cube[3] *= 0.1
        flux *= 6.1 / 7
    best = vc.find_candidates(ifs.maps(cube, **options))[0]
    assert best["flux"] == pytest.approx(flux, rel=0.1)
    assert np.hypot(best["x"].value - where[0], best["y"].value - where[1]) < 0.3


def test_the_result_scales_with_the_cube(ifs):
    assert_same(ifs.maps(ifs.cube * 1e-12).flux * 1e12, ifs.empty.flux, 0.01)


def test_a_ring_is_imaged_and_fitted(ifs):
    from scipy import signal

    dy, dx = np.indices((51, 51)) - 25

    def ring(parameters, angle=0):
        turned = (dx + 1j * dy) * np.exp(1j * np.deg2rad(angle))
        distance = np.hypot(turned.real, turned.imag / 0.5)
        return parameters[0] * np.exp(-0.5 * ((distance - parameters[1]) / 1.5) ** 2)

    truth = np.array([6 * error(ifs.empty), 17])
    light = [
        [signal.fftconvolve(ring(truth, angle), psf, "same") for angle in ifs.angles]
        for psf in ifs.data.psf
    ]
    maps = ifs.maps(ifs.cube + light, extended=True)
    seen = signal.fftconvolve(ring(truth), ifs.data.psf.mean(axis=0), "same")
    outside = distance_from(seen, (25, 25)) > 12
    for image in (maps.frame, maps.image):
        assert np.corrcoef(image[outside], seen[outside])[0, 1] > 0.7
    assert vc.fit_model(maps, ring, truth * [0.6, 1.05]).parameters == pytest.approx(truth, 0.1)


def test_factored_columns_equal_the_whole_ones(ifs):
    scene = behind(ifs.empty)[0].scene
    quadratic = scene.learn(scene.nothing)[0].quadratic()
    model = PointModel.free(scene.channels, np.array([14 + 3j, 11 + 8j]))
    factored = model.jacobian(np.r_[np.linspace(1, 2, 14), model.prior[0][14:]])
    whole = factored @ np.eye(18)
    assert_same(quadratic.fisher(factored), quadratic.fisher(whole))
    assert_same(*(quadratic.inner(each, quadratic.slope) for each in (factored, whole)))


@pytest.mark.parametrize(
    ("spectrum", "message"),
    [(np.ones(6), "spectrum"), (-FLAT, "positive"), (np.r_[np.nan, WAVELENGTHS[1:]], "spectrum")],
)
def test_a_bad_spectrum_is_refused(ifs, spectrum, message):
    with pytest.raises(ValueError, match=message):
        ifs.maps(spectrum=spectrum)


def test_a_wrong_psf_makes_no_candidate_beside_a_bright_planet(ifs):
    planet = ifs.planet(COLOURS["red"], 1000)[0]
    with pytest.warns(vc.ConstructWarning, match="psf may not be its image"):
        table = vc.find_candidates(ifs.maps(ifs.cube + planet, psf=None))
    assert table["significant"].sum() == 1
