"""The PCA baseline, limits with references and masks, calibrated errors, and vetting."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units

import vip_construct as vc
from vip_construct.core.geometry import radii
from vip_construct.core.psf import source_cube
from vip_construct.inputs.point_source import scaled_star_flux
from vip_construct.maps.maps import behind
from vip_construct.studies.baselines.pca import PCAVariant, pca_frames

from ..helpers import value_at

HALF = [[0, 30], [0.5, 0.5]]


@pytest.fixture(scope="module")
def maps(planet):
    return vc.construct_maps(planet.cube, planet.angles, fwhm=4, psf=planet.psf, verbose=False)


@pytest.mark.parametrize("library", ["all", "references"])
def test_the_baselines_pca_is_vips(empty, library):
    from vip_hci.psfsub import pca

    used = (radii((51, 51)) >= 2) & (radii((51, 51)) <= 25)
    cube, angles, reference = empty.cube[:8].astype(float), empty.angles[:8], None
    options = {"scaling": "temp-mean"}
    if library == "references":
        cube, reference = (
            frames - frames[:, used].mean(axis=1)[:, None, None]
            for frames in (cube, empty.cube[8:].astype(float))
        )
        options = {"cube_ref": reference * used}
    options |= {"imlib": "opencv", "interpolation": "bicubic", "collapse": "mean", "verbose": False}
    ours = pca_frames(cube, angles, reference, 4, PCAVariant(library, np.inf), [1, 3])
    for rank, frame in zip([1, 3], ours, strict=True):
        theirs = pca(cube * used, angles, ncomp=rank, **options)
        assert np.std((frame - theirs)[used]) < 1e-3 * theirs.std()


def test_one_frame_with_references_has_limits_that_a_mask_raises(empty):
    given = (empty.cube[6:7], empty.angles[6:7], 4)
    options = {"cube_ref": np.delete(empty.cube, 6, 0), "psf": empty.psf, "radii": [16]}
    options |= {"n_azimuths": 2, "quick": True, "verbose": False}
    table, _ = vc.compare_contrast(*given, **options)
    masked = vc.measure_contrast(*given, transmission=HALF, **options)
    assert masked["flux"][0] == pytest.approx(2 * table["flux"][0], rel=0.02)
    # Without the references, the speckles themselves would be the noise.
    speckles = np.std(empty.cube[6][np.abs(radii((51, 51)) - 16) < 1]) * np.pi * 2**2
    assert (table["flux"] < table["threshold"] * speckles).all() and table["throughput"].min() > 0.1


def test_vips_curve_takes_two_frames_with_references_and_a_mask(empty):
    options = {"psf": empty.psf, "star_flux": empty.star_flux, "nbranch": 1}
    options["cube_ref"] = empty.cube[2:-2]
    plain, masked = (
        vc.vip_contrast_curve(empty.cube[::13], empty.angles[::13], 4, transmission=t, **options)
        for t in (None, HALF)
    )
    assert np.isfinite(plain["contrast"]).all() and np.median(plain["throughput"]) > 0.5
    np.testing.assert_allclose(masked["contrast"], 2 * plain["contrast"], rtol=1e-3)


def test_vips_curve_of_two_like_channels_is_that_of_one(empty):
    cube, angles = empty.cube[::3], empty.angles[::3]
    options = {"psf": empty.psf, "star_flux": empty.star_flux, "nbranch": 2}
    one, two = (vc.vip_contrast_curve(c, angles, 4, **options) for c in (cube, [cube, cube]))
    np.testing.assert_allclose(two["contrast"], one["contrast"], rtol=0.15)
    turned = [
        vc.vip_contrast_curve([cube, cube], angles, 4, **options | {"nbranch": 1, "theta": theta})
        for theta in (0, 180)
    ]
    np.testing.assert_allclose(two["throughput"], np.mean([t["throughput"] for t in turned], 0))


def test_vips_curve_takes_scale_list_as_a_list():
    made = vc.simulate_sequence(5, n_frames=4, size=51, fwhm=4, wavelengths=(1, 1.15))
    options = {"psf": made.psf, "star_flux": made.star_flux, "nbranch": 1}
    table = vc.vip_contrast_curve(made.cube, made.angles, 4, scale_list=[1.15, 1], **options)
    assert np.median(table["throughput"]) == pytest.approx(1, abs=0.3)


def test_limits_are_in_the_exposure_of_most_frames(empty):
    options = {"psf": empty.psf, "radii": [16], "n_azimuths": 2, "quick": True, "verbose": False}
    plain = vc.measure_contrast(empty.cube, empty.angles, 4, **options)
    gains = np.where(np.arange(14) < 8, 1, 5)[:, None, None]
    with pytest.warns(vc.ConstructWarning, match="exposure"):
        mixed = vc.measure_contrast(empty.cube * gains, empty.angles, 4, **options)
    assert mixed["flux"][0] == pytest.approx(plain["flux"][0], rel=0.1)


def test_planets_are_found_as_often_as_the_completeness_says(empty):
    options = {"psf": empty.psf, "verbose": False}
    (row,) = vc.measure_contrast(
        empty.cube, empty.angles, 4, algo=vc.construct_maps, radii=[19], quick=True, **options
    )
    found = {"flux": 0, "flux_95": 0}
    for name in found:
        for theta in range(0, 360, 30):
            cube = empty.cube + source_cube(
                empty.cube.shape, -empty.angles, empty.psf, [(19, theta, row[name])]
            )
            place = 25 + 25j + 19 * np.exp(1j * np.deg2rad(theta))
            snr = vc.construct_maps(cube, -empty.angles, fwhm=4, **options).snr
            found[name] += value_at(snr, (place.real, place.imag)) > row["threshold"]
    assert 3 <= found["flux"] <= 9 and found["flux_95"] >= 10
    assert row["throughput"] == pytest.approx(1, abs=0.25)


def test_rings_off_the_detector_get_no_limit(empty):
    cube = np.where(radii((51, 51)) < 17, empty.cube, np.nan)
    with pytest.raises(ValueError, match=r"too few data in the rings at \[20.0\]"):
        vc.measure_contrast(cube, empty.angles, 4, psf=empty.psf, radii=[10, 20])


def test_the_calibrations_errors_are_propagated(maps):
    plain = vc.find_candidates(maps, plate_scale=0.01, star_flux=1e9)[0]
    row = vc.find_candidates(
        maps, plate_scale=0.01, star_flux=1e9, center_error=0.3, plate_scale_error=0.2 * units.mas,
        north_error=2, distortion_error=0.004, star_flux_error=0.1,
    )[0]  # fmt: skip

    def added(name):
        return np.sqrt(row[f"{name}_error"].value ** 2 - plain[f"{name}_error"].value ** 2)

    radius, angle = row["separation_px"].value, row["position_angle"].to_value("rad")
    outwards = np.hypot(0.005, radius * 2e-4)  # 3 and 4 mas, and the plate scale
    sideways = np.hypot(0.005, 0.01 * radius * np.deg2rad(2))
    assert added("separation_arcsec") == pytest.approx(outwards)
    assert added("position_angle") == pytest.approx(np.rad2deg(sideways / 0.01 / radius))
    assert added("delta_ra_arcsec") == pytest.approx(
        np.hypot(outwards * np.sin(angle), sideways * np.cos(angle))
    )
    assert added("delta_mag") == pytest.approx(0.1086, abs=1e-4)
    assert row["delta_ra_arcsec"].value == pytest.approx(0.01 * radius * np.sin(angle))
    assert row["delta_dec_arcsec"].value == pytest.approx(0.01 * radius * np.cos(angle))
    assert 10 ** (-0.4 * row["delta_mag"].value) == pytest.approx(row["flux"] / 1e9)
    with pytest.raises(ValueError, match="plate_scale_error"):
        vc.find_candidates(maps, plate_scale=0.01, plate_scale_error=0.2)


def test_significance_follows_the_maps_false_alarm(planet, maps):
    table = vc.find_candidates(maps, 2)
    assert list(table["significant"]) == [True] + [False] * (len(table) - 1) and len(table) > 2
    doubtful = vc.construct_maps(planet.cube, planet.angles, fwhm=4, verbose=False)
    behind(doubtful)[1].significance = np.full(maps.snr.shape, 2.32634787)
    assert doubtful.false_alarm[25, 40] == pytest.approx(0.01)
    best = vc.find_candidates(doubtful)[0]
    assert best["false_alarm"] == pytest.approx(0.01) and not best["significant"]


def test_vetting_tells_a_planet_from_a_source_that_comes_and_goes(planet, maps):
    flux, cube = vc.find_candidates(maps)["flux"][0], planet.cube.copy()
    cube[:7] += source_cube(cube.shape, planet.angles[:7], planet.psf, [(18, 180, 2 * flux)])
    both = replace(planet, cube=cube, companions=(planet.companions[0], (7, 25)))
    found = vc.vet_candidates(both.cube, both.angles, both.companions, fwhm=4, psf=both.psf)
    real, passing = (
        {name: value_at(each.snr, place) for name, each in found.maps.items()}
        for place in both.companions
    )
    assert min(real["First half"], real["Second half"]) > 5 > real["Reversed angles"]
    assert passing["First half"] > 5 and passing["Second half"] < 3
    assert found.flux[0].mean() == pytest.approx(flux, rel=0.2)
    assert found.flux[1, :7].mean() - found.flux[1, 7:].mean() > 0.2 * flux
    with pytest.raises(ValueError, match="sources"):
        vc.vet_candidates(cube, planet.angles, [], fwhm=4)


def test_no_candidate_lies_beyond_the_frame(planet):
    maps = vc.construct_maps(planet.cube, planet.angles, fwhm=4, verbose=False)
    maps.detection[0, 25], maps.snr[0, 25] = 10 * maps.detection.max(), 9
    assert vc.find_candidates(maps)["y"].value.min() > 1


@pytest.mark.parametrize("norm", [np.sum, np.max])
def test_a_model_psf_gives_no_magnitudes(empty, norm):
    assert scaled_star_flux(None, empty.psf / norm(empty.psf), 4, 1) is None
    assert scaled_star_flux(None, 300 * empty.psf, 4, 2) == pytest.approx(600, rel=0.02)
