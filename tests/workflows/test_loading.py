"""A sequence from files: its header's facts, its references and its PSF."""

import re

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

import vip_construct as vc
from vip_construct.adi import checked_job
from vip_construct.core.checks import already_warned
from vip_construct.core.geometry import radii
from vip_construct.core.psf import airy, gaussian, source_cube
from vip_construct.files.arrays import write_fits
from vip_construct.files.cards import sequence_cards
from vip_construct.files.wavelengths import read_wavelengths
from vip_construct.workflows.loading import with_matching_star

CUBE = np.random.default_rng(0).random((4, 31, 31)).astype(np.float32)
ANGLES = np.array([0.0, 10, 20, 30])
PSF = 100 * np.pad(gaussian(4.0), 4)
FACTS = {
    "fwhm": 3.5,
    "plate_scale": 0.063,
    "name": "AU Mic",
    "flux_unit": "MJy/sr",
    "coordinates": (311.29, -31.34),
    "date": "2022-10-03T04:05:06",
    "north_up": True,
    "distortion_error": 0.002,
}


@pytest.fixture
def load(tmp_path):
    def load_arrays(cube=CUBE, angles=ANGLES, cards=None, **options):
        write_fits(tmp_path / "cube.fits", np.asarray(cube), cards)
        write_fits(tmp_path / "angles.fits", angles)
        for name in {"psf", "cube_ref"} & set(options):
            write_fits(tmp_path / f"{name}.fits", options[name])
            options[name] = tmp_path / f"{name}.fits"
        return vc.load_sequence(tmp_path / "cube.fits", tmp_path / "angles.fits", **options)

    return load_arrays


def test_our_own_header_needs_nothing_more(load):
    loaded = load(cards=sequence_cards(vc.ADISequence(CUBE, ANGLES, **FACTS)))
    assert {name: getattr(loaded, name) for name in FACTS} == FACTS
    with pytest.warns(vc.ConstructWarning, match="from the cube's header"):
        assert load(cards={"FWHM": 3.5}).fwhm == 3.5


def test_junk_cards_count_as_absent(load):
    cards = {"BUNIT": 3, "TARG_RA": "12:30", "TARG_DEC": 5.0, "DATE-OBS": "2022-13-45"}
    loaded = load(cards=cards | {"NORTHUP": "no", "DISTERR": -1, "PLATESCL": "?"}, fwhm=4)
    blank = vc.ADISequence(CUBE, ANGLES, 4, name="cube.fits")
    assert all(getattr(loaded, name) == getattr(blank, name) for name in FACTS)
    with pytest.warns(vc.ConstructWarning, match="PLATESCL = 12.25"):
        assert load(cards={"PLATESCL": 12.25}, fwhm=4).plate_scale is None
    assert (
        load(cards={"DATE-OBS": "2022-10-03", "TIME-OBS": "04:05:06"}, fwhm=4).date == FACTS["date"]
    )


def test_the_chosen_extension_gives_the_header(tmp_path):
    hdus = [fits.ImageHDU(CUBE, fits.Header({"BUNIT": unit}), unit) for unit in ("DN", "Jy")]
    fits.HDUList([fits.PrimaryHDU(), *hdus, fits.ImageHDU(ANGLES)]).writeto(path := tmp_path / "a")
    assert vc.load_sequence(path, path, extension="Jy", fwhm=4).flux_unit == "Jy"


@pytest.mark.parametrize("offset", [-1.75, (-1.75 * units.deg).to(units.rad)])
def test_angle_offset(offset, load):
    loaded = load(fwhm=4, angle_offset=offset)
    np.testing.assert_allclose(loaded.angles, ANGLES - 1.75)
    assert loaded.north_up and load(fwhm=4, angle_offset=0).north_up


def test_references_are_cut_like_the_cube(load):
    loaded = load(cube_ref=CUBE[1], center=(12.3, 14), fwhm=4)
    assert loaded.reference.shape == (1, 25, 25)
    np.testing.assert_array_equal(loaded.reference[0], loaded.cube[1])
    with pytest.raises(ValueError, match="cube_ref must have cube's shape"):
        load(cube_ref=CUBE[:, 2:], center=(12, 14), fwhm=4)


def test_psfs_of_four_dimensions(load):
    one = load(psf=PSF)
    exposures = np.array([0.9 * PSF, 1.1 * PSF])
    assert load(psf=np.array([exposures] * 2)).star_flux == pytest.approx(one.star_flux)
    channels = np.array([exposures, 3 * exposures])
    with pytest.raises(ValueError, match="2 channels that differ.*--psf-channel"):
        load(psf=channels)
    assert load(psf=channels, psf_channel=1).star_flux == pytest.approx(3 * one.star_flux)
    np.testing.assert_allclose(
        load(np.array([CUBE] * 2), psf=channels).psf, [one.psf] * 2, atol=1e-6
    )


def test_frames_on_the_last_axis(load):
    with pytest.raises(ValueError, match="axes must be in the order"):
        load(np.moveaxis(CUBE, 0, -1), fwhm=4)


@pytest.mark.parametrize("cube", [CUBE[:1], CUBE[:2], CUBE[:3, None]])
def test_one_or_two_frames_with_references(cube, load):
    loaded = load(cube, ANGLES[: cube.shape[-3]], cube_ref=cube, fwhm=4)
    np.testing.assert_array_equal(loaded.cube, cube)
    np.testing.assert_array_equal(loaded.reference, cube)


def test_a_spare_axis_is_dropped_when_the_angles_count_the_first(load):
    np.testing.assert_array_equal(load(CUBE[:, None], fwhm=4).cube, CUBE)


@pytest.mark.parametrize("margin", [0, 40])
def test_the_speckles_give_the_fwhm_when_nothing_else_does(margin, load):
    truth = vc.simulate_sequence(n_frames=4, size=101, fwhm=6, seed=1)
    cube = np.pad(truth.cube, [(0, 0), (margin, 0), (margin, 0)])
    loaded = load(cube, center=(50 + margin,) * 2 if margin else None)
    assert loaded.fwhm == pytest.approx(6, rel=0.15)


@pytest.mark.parametrize(("core", "halo"), [(4.2, 9), (4, 14)])
def test_a_psf_with_a_halo_has_one_fwhm_and_one_flux_everywhere(core, halo, load):
    distance = radii((51, 51))
    star = 250 * (0.5 ** ((2 * distance / core) ** 2) + (1 + 2.35 * (distance / halo) ** 2) ** -1.5)
    made = vc.simulate_sequence(3, n_frames=8, size=81, fwhm=5)
    planet = source_cube(made.cube.shape, made.angles, star, [(28, 70, 5e-3)])
    loaded = load(8e3 * made.cube / made.star_flux + planet, made.angles, psf=star)
    maps = vc.construct_maps(loaded.cube, loaded.angles, psf=loaded.psf, verbose=False)
    assert loaded.fwhm == vc.measure_fwhm(star) == pytest.approx(maps.fwhm, rel=0.02)
    best = vc.find_candidates(maps, star_flux=loaded.star_flux)[0]
    assert best["contrast"] == pytest.approx(5e-3, rel=0.1)


def test_the_stars_flux_is_what_its_psf_was_divided_by(load):
    star = 100 * gaussian(20.0)[1::5, ::5]  # a fifth of a pixel off its grid
    loaded = load(psf=np.pad(star, [(0, 1), (0, 0)]))
    assert (loaded.star_flux * loaded.psf).max() == pytest.approx(star.max(), rel=1e-6)


def test_a_saturated_psf_gives_no_fwhm(load):
    made = vc.simulate_sequence(3, n_frames=4, size=61, fwhm=4)
    with pytest.warns(vc.ConstructWarning, match="saturated"):
        loaded = load(made.cube, psf=np.minimum(made.psf, 0.1 * made.psf.max()))
    assert loaded.fwhm == pytest.approx(4, rel=0.15)
    with pytest.raises(ValueError, match="no single point source"):
        vc.measure_fwhm(CUBE[0] - CUBE[1])


@pytest.mark.parametrize("fwhm", [None, 4])
def test_each_channel_keeps_its_psf_its_aperture_and_the_stars_flux(fwhm, load):
    made = vc.simulate_sequence(3, n_frames=4, size=61, fwhm=4, wavelengths=(1, 1.3, 1.6))
    stars = made.psf * np.array([2e3, 9e3, 5e3])[:, None, None]
    loaded = load(made.cube / 100, psf=stars[:, None], fwhm=fwhm, exposure_ratio=10)
    np.testing.assert_allclose(loaded.star_spectrum[:, None, None] * loaded.psf, 10 * stars, 1e-6)
    assert loaded.star_flux == pytest.approx(loaded.star_spectrum.mean())
    for scales in (None, [1.6, 1.23, 1]):
        job = checked_job(
            made.cube, made.angles, fwhm=loaded.fwhm, psf=loaded.psf, scale_list=scales
        )
        np.testing.assert_allclose([c.psf.image for c in job.channels], loaded.psf, 0.005)
    given = load(made.cube, psf=stars, fwhm=fwhm, star_flux=7)
    np.testing.assert_allclose(given.star_spectrum, 7 * loaded.star_spectrum / loaded.star_flux)
    assert load(made.cube, psf=made.psf, fwhm=fwhm).star_spectrum is None
    one = load(made.cube, psf=stars[1], fwhm=fwhm)
    assert one.star_spectrum is None and one.star_flux is None
    np.testing.assert_allclose(one.psf.max((1, 2)), made.psf.max((1, 2)), rtol=0.15)


def test_spheres_psfs_widen_with_wavelength_and_ask_for_a_channel(data_folder, load):
    folder = data_folder / "sphere_ifs" / "5-28-2"
    stars = fits.getdata(folder / "psf_cube.fits")
    loaded = load(stars, ANGLES[:1], psf=stars, wavelengths=folder / "wavelength.fits")
    assert loaded.wavelengths[[0, -1]] == pytest.approx([0.950, 1.328], abs=1e-3)
    assert loaded.star_spectrum.shape == (39,)
    assert vc.measure_fwhm(loaded.psf[34]) > 1.15 * vc.measure_fwhm(loaded.psf[4])
    with pytest.raises(ValueError, match="39 channels that differ.*--psf-channel"):
        load(psf=stars)
    with pytest.warns(vc.ConstructWarning, match="39 images.*--psf-channel"):
        load(psf=stars[:, 0])


def test_exposures_of_a_psf_are_not_channels(load):
    exposures = PSF * np.array([0.98, 1.03, 1])[:, None, None]
    for stack in (exposures, exposures[:, None], PSF * np.array([0.85, 1, 1.15])[:, None, None]):
        assert load(psf=stack).star_flux == pytest.approx(load(psf=PSF).star_flux)


@pytest.mark.parametrize("names", [("OVERSAMP", "DET_SAMP", "OVERDIST", "DET_DIST"), ("OVERSAMP",)])
def test_an_optical_model_is_taken_on_the_detectors_pixels(names, load, tmp_path):
    layers = []
    for name in names:
        factor = 1 if name.startswith("DET") else 4
        model = airy(3.0 * factor)
        cards = fits.Header({"EXTNAME": name, "OVERSAMP": factor, "DET_SAMP": 4})
        layers.append(
            (fits.ImageHDU if layers else fits.PrimaryHDU)(0.2 * model / model.sum(), cards)
        )
    fits.HDUList(layers).writeto(tmp_path / "model.fits")
    load(100 * CUBE, fwhm=4)
    loaded = vc.load_sequence(
        *(tmp_path / f"{n}.fits" for n in ("cube", "angles")), psf=tmp_path / "model.fits"
    )
    assert loaded.fwhm == pytest.approx(vc.measure_fwhm(airy(3.0)), rel=0.04)
    assert loaded.star_flux is None


def test_wavelengths_in_any_unit_and_format(load, tmp_path):
    microns, folder = np.array([3.1, 4.2]), tmp_path / "wavelengths"
    folder.mkdir()
    np.save(folder / "metres.npy", 1e-6 * microns)
    np.savetxt(folder / "microns.txt", microns, header="from band L to band M")
    np.savetxt(folder / "angstroms.txt", 1e4 * microns)
    fits.writeto(folder / "nm.fits", 1e3 * microns)
    Table({"throughput": [0.3, 0.4], "lambda": 1e3 * microns * units.nm}).write(
        folder / "table.fits"
    )
    for path in folder.iterdir():
        assert load([CUBE] * 2, fwhm=4, wavelengths=path).wavelengths == pytest.approx(microns)
    # By their size alone these would be angstroms.
    fits.writeto(folder / "card.fits", np.array([8e3, 9e3]), fits.Header({"BUNIT": "nm"}))
    (folder / "name.csv").write_text("channel,wavelength [nm]\n0,8000\n1,9000\n")
    (folder / "comment.txt").write_text("# wavelengths in nanometres\n8000\n9000\n")
    for name in ("card.fits", "name.csv", "comment.txt"):
        assert read_wavelengths(folder / name, 2) == pytest.approx([8, 9])
    with pytest.raises(ValueError, match="one value per channel"):
        load([CUBE] * 3, fwhm=4, wavelengths=folder / "nm.fits")
    (folder / "wrong.csv").write_text("wavelength (µm)\n950\n1300\n")
    with pytest.raises(ValueError, match="between 0.1 and 100 microns"):
        read_wavelengths(folder / "wrong.csv", 2)


@pytest.mark.parametrize("coronagraph", ["none", "lyot"])
@pytest.mark.parametrize("power", [2, 4])
def test_a_thermal_glow_is_not_the_star(coronagraph, power, load):
    made = vc.simulate_sequence(3, n_frames=4, size=101, fwhm=5, coronagraph=coronagraph)
    cube = np.pad(made.cube, [(0, 0), (70, 80), (40, 310)], "linear_ramp")
    rows, columns = np.indices(cube.shape[1:])
    glow = np.exp(-((np.hypot(columns - 310, rows - 140) / 80) ** power))
    with pytest.warns(vc.ConstructWarning, match="Found the star") as caught:
        load(cube + 0.1 * cube.max() * glow, center="auto", fwhm=5)
    found = re.search(r"= \((.*?), (.*?)\)", str(caught[0].message)).groups()
    assert np.array(found, float) == pytest.approx([90, 120], abs=1)


STARS = np.array([1.0, 2, 3, 6])[:, None, None] * PSF


def test_exposures_of_a_psf_are_registered(load):
    stack = [ndimage.shift(PSF, shift) for shift in [(1.2, 1), (-1, 1.3), (1, -1.4), (-4, 3)]]
    assert load(psf=np.array(stack)).star_flux == pytest.approx(100, rel=0.02)


def test_the_stars_flux_is_that_of_the_channels_that_are_combined(load):
    cube, stars = np.array([CUBE] * 4), STARS.copy()
    cube[1] = stars[1] = np.nan
    sequence = load(cube, psf=stars, fwhm=4)
    for channels, flux in (("all", 1000 / 3), ((1, 4), 450), ((0, 2), 100)):
        with already_warned():
            job = checked_job(cube, ANGLES, fwhm=4, ifs_collapse_range=channels)
        assert with_matching_star(sequence, job).star_flux == pytest.approx(flux)
    with pytest.warns(vc.ConstructWarning, match="channel.s. 0 alone"):
        assert with_matching_star(load(cube, fwhm=4, star_flux=7), job).star_flux == 7


def test_a_noisy_channel_of_a_psf_takes_its_neighbours_shape(load):
    stars = STARS * np.array([1, 0.01, 1, 1])[:, None, None]
    stars += np.random.default_rng(0).normal(0, 0.04, stars.shape)
    with pytest.warns(vc.ConstructWarning, match=r"channel\(s\) 1,.*noisy"):
        sequence = load(np.array([CUBE] * 4), psf=stars, fwhm=4)
    errors = sequence.star_spectrum_error
    assert errors == pytest.approx([0, 0.04 / np.linalg.norm(0.02 * PSF), 0, 0], rel=0.25)
    assert sequence.star_spectrum[1] == pytest.approx(2, rel=2 * errors[1])
    np.testing.assert_allclose(sequence.psf[1], PSF / 100, atol=0.002)


def test_a_psf_that_the_cube_outshines_is_not_the_star(load, betapic):
    assert load(betapic.cube, betapic.angles, psf=1.3 * betapic.psf).star_flux is None
    with pytest.warns(vc.ConstructWarning, match="times as bright as psf.*exposure-ratio"):
        assert load(betapic.cube, betapic.angles, psf=1e3 * betapic.psf).star_flux is None
    scaled = load(betapic.cube, betapic.angles, psf=1e3 * betapic.psf, exposure_ratio=1e3)
    assert scaled.star_flux == pytest.approx(1e6, rel=0.05)


@pytest.mark.parametrize("count", [1, 4])
def test_one_exposure_may_be_a_3d_cube_of_channels(load, tmp_path, count):
    np.savetxt(tmp_path / "nm.txt", [1000, 1100, 1200, 1300])
    sequence = load(angles=np.full(count, 5.0), wavelengths=tmp_path / "nm.txt", fwhm=4)
    np.testing.assert_array_equal(sequence.cube, CUBE[:, None])
    assert list(sequence.angles) == [5]
    with pytest.raises(ValueError, match="one exposure, give --wavelengths"):
        load(angles=ANGLES[:1])
    with pytest.raises(ValueError, match=r"one exposure, give cube\[:, None\]"):
        checked_job(CUBE, [5])


def test_a_folder_of_two_epochs_is_warned_of(tmp_path):
    for index, year in enumerate((2020, 2020, 2022)):
        write_fits(tmp_path / f"{index}.fits", CUBE[index], {"DATE-OBS": f"{year}-05-01"})
    with pytest.warns(vc.ConstructWarning, match="span 730 days"):
        vc.read_cube(tmp_path)
