"""From the products of SPHERE, GPI and CHARIS to a cube, against a known truth and pyKLIP."""

import shutil
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import vip_construct as vc
from vip_construct.cli import main
from vip_construct.core.geometry import central
from vip_construct.core.psf import locate
from vip_construct.instruments.ifs.satellites import GPI

from .spectral_files import (
    CHARIS_WAVES,
    CONTRAST,
    GPI_WAVES,
    PLANET,
    SPHERE_WAVES,
    point,
    write_charis,
    write_gpi,
    write_sphere,
)

DUAL_BAND = np.array([1.593, 1.667])
needs_pyklip = pytest.mark.skipif(
    version("vip-hci").startswith("1.6"), reason="pyKLIP cannot be installed beside VIP 1.6"
)


def prepare(folder, **options):
    return vc.prepare_ifs(folder, verbose=False, **options)


def planet_in(image):
    """x + iy from the middle pixel."""
    near = central(np.nan_to_num(image), 25).astype(float)
    return complex(*locate(near, 3)) - (25 + 25j)


def assert_true_star(sequence, waves, tolerance=0.03):
    star = sequence.psf * sequence.star_spectrum[:, None, None]
    size = star.shape[-1]
    assert sequence.wavelengths == pytest.approx(waves)
    for image, wavelength in zip(star, waves, strict=True):
        truth = point(size, size // 2 * (1 + 1j), wavelength)
        assert np.abs(image - truth).max() < tolerance * truth.max()


def assert_planet_at(sequence, place):
    for frame in sequence.cube.reshape(-1, *sequence.cube.shape[-2:]):
        assert planet_in(frame) == pytest.approx(place, abs=0.1)


def assert_agrees(sequence, data, tolerance=0.15):
    """Turned north up by VIP, each frame has the planet where pyKLIP's reader and turn put it."""
    from pyklip.klip import rotate
    from vip_hci.preproc import cube_derotate

    channels = len(sequence.cube)
    ours = cube_derotate(np.nan_to_num(sequence.cube[-1]), sequence.angles, imlib="opencv")
    last = slice(channels - 1, None, channels)
    for image, *theirs in zip(
        ours, data.input[last], data.PAs[last], data.centers[last], strict=True
    ):
        turned = rotate(theirs[0].astype(float), *theirs[1:], [len(theirs[0]) // 2] * 2, data.flipx)
        assert planet_in(image) == pytest.approx(planet_in(turned), abs=tolerance)


@pytest.mark.parametrize("centre", [False, True])
@pytest.mark.parametrize("waves", [SPHERE_WAVES, DUAL_BAND], ids=["IFS", "IRDIS"])
@needs_pyklip
def test_sphere_agrees_with_pyklip(tmp_path, centre, waves):
    from pyklip.instruments.SPHERE import Ifs, Irdis

    paths = write_sphere(tmp_path, centre, waves)
    fits.writeto(tmp_path / "science_cube_scaled.fits", np.ones((2, 3, 9, 9)))
    prepared = prepare(tmp_path)
    sequence, data = prepared.sequence, Ifs(*paths) if len(waves) > 2 else Irdis(*paths[:3], "H2H3")
    assert sequence.cube.shape == (len(waves), 3, 60, 60) and sequence.north_up
    assert sequence.plate_scale == pytest.approx(data.platescale, rel=5e-4)
    assert sum(not entry.used_as for entry in prepared.log) == 1
    assert_agrees(sequence, data)
    assert_true_star(sequence, waves)


@needs_pyklip
def test_gpi_agrees_with_pyklip(tmp_path):
    from pyklip.instruments.GPI import GPIData

    paths = [
        write_gpi(tmp_path / "a.fits", 170.0),
        write_gpi(tmp_path / "b.fits", -172.0, star=49.8 + 51.1j, IFSROTAT=24.5),
    ]
    prepared = prepare(tmp_path)
    sequence = prepared.sequence
    assert sequence.angles == pytest.approx([103.67, 122.5])
    assert (prepared.log[1].x, prepared.log[1].y) == pytest.approx((49.98, 50.74), abs=0.01)
    assert (sequence.plate_scale, sequence.date) == (GPIData.lenslet_scale, "2015-01-31T03:04:05.6")
    assert_agrees(sequence, GPIData(paths, recalc_centers=False, quiet=True))
    assert_planet_at(sequence, -PLANET.conjugate())
    assert_true_star(sequence, GPI_WAVES)


@needs_pyklip
def test_gpis_spot_ratios_are_pyklips():
    from pyklip.instruments.GPI import GPIData

    tables = {1: ("spot_ratio", "spot_ratio_h"), 2: ("spot_ratio2", "spot_ratio_h2")}
    for order, names in tables.items():
        for apodizer, name in zip(("", "H"), names, strict=True):
            for band, ratio in getattr(GPIData, name).items():
                cards = {"IFSFILT": f"F_{band}_G", "APODIZER": f"A_{apodizer or band}_G"}
                found = GPI(None, cards | {"SATSORDR": order}).spot_ratio
                # pyKLIP guesses that one, which was never measured.
                assert np.isnan(found) if (apodizer, band) == ("H", "K2") else found == ratio


@pytest.mark.parametrize("listed", [True, False])
@needs_pyklip
def test_charis_agrees_with_pyklip_and_its_files_are_only_read(tmp_path, listed):
    from pyklip.instruments.CHARIS import CHARISData

    path = tmp_path / "CRSA00000001_cube.fits"
    data = CHARISData([write_charis(path, 40.0)], update_hdrs=False, smooth=False)
    write_charis(path, 40.0, listed=listed)
    with fits.open(path, "update") as hdus:
        hdus[1].data[:, :8] = 0
    before = path.read_bytes()
    sequence = prepare(tmp_path).sequence
    assert path.read_bytes() == before and np.isnan(sequence.cube[..., :6, :]).all()
    assert sequence.plate_scale == data.lenslet_scale
    assert_agrees(sequence, data)
    assert_planet_at(sequence, PLANET)
    assert_true_star(sequence, CHARIS_WAVES)


@pytest.mark.parametrize(
    "options",
    [
        {"X_GRDAMP": 0.05, "ratio": 4 * 2.72e-3},
        {"MJD": 57800.0, "ratio": 10 ** (-0.4 * 7.5037)},
        {"X_GRDST": "Xdiag", "count": 2},
    ],
)
def test_charis_spots_give_the_star_in_each_set_up(tmp_path, options):
    write_charis(tmp_path / "a.fits", 0.0, **options)
    assert_true_star(prepare(tmp_path).sequence, CHARIS_WAVES)


def test_without_pyklip_only_unlisted_spots_need_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyklip.instruments.utils.global_centroid", None)
    write_charis(tmp_path / "a.fits", 0.0, listed=False)
    with pytest.raises(ImportError, match="'charis' extra"):
        prepare(tmp_path)


def test_a_wrong_or_missing_spot_card_does_not_move_the_star(tmp_path):
    write_gpi(tmp_path / "a.fits", 0.0, SATS0_1="10.0 90.0", SATS6_2="NaN NaN", SATS3_0=None)
    assert_planet_at(prepare(tmp_path).sequence, -PLANET.conjugate())


def test_exposures_are_put_in_order_and_in_one_unit(tmp_path):
    write_gpi(tmp_path / "a.fits", 10.0, gain=3, ITIME0=1.8e8, **{"MJD-OBS": 57053.2})
    write_gpi(tmp_path / "b.fits", 0.0, **{"MJD-OBS": 57053.1})
    with pytest.warns(vc.ConstructWarning, match="multiplied by 0.333, to the unit of b.fits"):
        sequence = prepare(tmp_path, size=51).sequence
    assert np.diff(sequence.angles) == pytest.approx(10) and sequence.cube.shape == (7, 2, 51, 51)
    np.testing.assert_allclose(sequence.cube[:, 0], sequence.cube[:, 1], rtol=1e-3)
    assert_true_star(sequence, GPI_WAVES)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"listed": False}, "no cards SATS"),
        ({"ratio": 0}, "no satellite spots where"),
        ({"AVPARANG": "N/A"}, "no number in AVPARANG"),
    ],
)
def test_an_exposure_that_cannot_be_placed_is_left_out(tmp_path, options, reason):
    write_gpi(tmp_path / "bad.fits", 0.0, **options)
    with pytest.raises(ValueError, match=f"No cube can be used.*{reason}"):
        prepare(tmp_path)
    write_gpi(tmp_path / "good.fits", 5.0)
    with pytest.warns(vc.ConstructWarning, match=f"{reason}.*left out: bad.fits"):
        assert len(prepare(tmp_path).sequence.angles) == 1


def test_unknown_spots_give_a_shape_and_no_flux(tmp_path):
    write_gpi(tmp_path / "a.fits", 0.0, APODIZER="APOD_NRM_G6209")
    with pytest.warns(vc.ConstructWarning, match="no contrast"):
        sequence = prepare(tmp_path).sequence
    assert sequence.star_spectrum is None and sequence.fwhm == pytest.approx(3.7, rel=0.03)


def test_a_mixed_folder_says_what_settles_it(tmp_path):
    write_gpi(tmp_path / "S20150131S0001_spdc.fits", 0.0)
    write_gpi(tmp_path / "S20150131S0002_spdc.fits", 1.0, OBJECT="HD 3")
    with pytest.raises(ValueError, match="HD 1.*HD 3.*--target"):
        prepare(tmp_path)
    assert prepare(tmp_path, target="hd3").sequence.name == "HD 3"
    write_gpi(tmp_path / "S20150131S0001_spdc_distorcorr.fits", 0.0)
    with pytest.raises(ValueError, match="two calibrations of one exposure"):
        prepare(tmp_path, target="HD 1")
    write_sphere(tmp_path / "both/ifs", True)
    write_sphere(tmp_path / "both/irdis", True, DUAL_BAND)
    with pytest.raises(ValueError, match="several sequences.*SPHERE/IFS.*SPHERE/IRDIS"):
        prepare(tmp_path / "both")


def test_sphere_is_centred_whatever_cpix_was_and_its_channels_rise(tmp_path):
    write_sphere(tmp_path, waves=SPHERE_WAVES[::-1], shift=-0.5)
    sequence = prepare(tmp_path).sequence
    assert_planet_at(sequence, PLANET)
    assert_true_star(sequence, SPHERE_WAVES, 0.06)
    peaks = sequence.cube.max(axis=(1, 2, 3)) / (sequence.star_spectrum * sequence.psf.max((1, 2)))
    assert peaks == pytest.approx(CONTRAST, rel=0.02)


def test_without_a_psf_cpix_is_said_to_be_unknown(tmp_path):
    Path(write_sphere(tmp_path, shift=-0.5)[1]).unlink()
    with pytest.warns(vc.ConstructWarning) as said:
        prepare(tmp_path)
    assert any("cpix=False" in str(each.message) for each in said)


def test_true_north_is_added_where_vlt_sphere_left_it_out(tmp_path):
    write_sphere(tmp_path)
    (tmp_path / "science_frames.csv").write_text("PARANG,PUPIL OFFSET,DEROT ANGLE\n-15.51,35.51,20")
    with pytest.warns(vc.ConstructWarning, match="lack true north"):
        assert prepare(tmp_path).sequence.angles == pytest.approx([18.25, 33.25, 48.25])


@pytest.mark.parametrize(("waves", "angle"), [(DUAL_BAND, 28.25), (SPHERE_WAVES, -72.23)])
def test_a_stabilised_field_has_one_angle(tmp_path, waves, angle):
    write_sphere(tmp_path, waves=waves)
    table = tmp_path / "science_frames.csv"
    table.write_text("INS4 DROT2 MODE,INS4 DROT2 POSANG\nSKY,30")
    with pytest.warns(vc.ConstructWarning, match="stabilised"):
        assert prepare(tmp_path).sequence.angles == pytest.approx([angle] * 3)
    table.write_text("INS4 DROT2 MODE,INS4 DROT2 POSANG\nSTAT,30")
    with pytest.raises(ValueError, match="derotator.*STAT"):
        prepare(tmp_path)
    table.write_text("MJD\n59000.1\n59000.2\n59003.1")
    with pytest.raises(ValueError, match="more than one night"):
        prepare(tmp_path)


def test_north_follows_the_date_or_the_user(tmp_path):
    write_gpi(tmp_path / "a.fits", 66.5, **{"MJD-OBS": 58440.1})
    assert prepare(tmp_path, size=21).sequence.angles == pytest.approx([0.45])
    write_gpi(tmp_path / "a_northup.fits", 66.5, ROTANG=1.0, **{"MJD-OBS": 58440.1})
    with pytest.warns(vc.ConstructWarning, match="north up already.*left out: a_northup"):
        assert prepare(tmp_path, north_offset=0.1).sequence.angles == pytest.approx([0.1])
    (other := tmp_path / "charis").mkdir()
    write_charis(other / "a.fits", 10.0)
    prepared = prepare(other, north_offset=115.2)
    assert (prepared.north_offset, *prepared.sequence.angles) == pytest.approx((115.2, 125.2))
    with pytest.raises(ValueError, match="between 108.5 and 118.5.*replaces CHARIS's"):
        prepare(other, north_offset=1.7)
    write_sphere(other := tmp_path / "sphere")
    assert prepare(other, north_offset=-1.8).sequence.angles[0] == pytest.approx(19.95)


@pytest.mark.parametrize(
    ("angle", "day", "message"),
    [
        (0.0, 58400.4, "two calibrations of one exposure"),
        (5.0, 59130.4, "730 days.*2018-10-09.*2020-10-08"),
    ],
)
def test_files_that_do_not_belong_together(tmp_path, angle, day, message):
    write_charis(tmp_path / "n0001reg.fits", 0.0)
    write_charis(tmp_path / "n0001reg_cal.fits", angle, MJD=day)
    with pytest.raises(ValueError, match=message):
        prepare(tmp_path)


def test_spheres_cubes_from_chariss_pipeline_are_not_chariss(tmp_path):
    write_charis(tmp_path / "a.fits", 0.0, **{"HIERARCH SEQ ARM": "IFS"})
    with pytest.raises(ValueError, match="holds SPHERE cubes"):
        prepare(tmp_path)


def test_spheres_psfs_are_registered_in_a_broad_band_and_one_exposure_may_be_3d(tmp_path):
    waves = np.array([1.625, 1.625])
    cube, psf, *_ = write_sphere(tmp_path, waves=waves, angles=[20.0])
    fits.writeto(cube, fits.getdata(cube)[:, 0], overwrite=True)
    stars = [[point(32, place, 1.625) for place in (14.7 + 18.2j, 16 + 16j)]] * 2
    fits.writeto(psf, np.array(stars), overwrite=True)
    sequence = prepare(tmp_path).sequence
    assert sequence.cube.shape == (2, 1, 60, 60)
    assert_true_star(sequence, waves, 0.02)


def test_a_channel_whose_star_is_lost_in_noise_is_left_out(tmp_path):
    psf = write_sphere(tmp_path)[1]
    stars = fits.getdata(psf)
    noise = np.random.default_rng(0).normal(0, 0.003 * stars.max(), stars.shape)
    fits.writeto(psf, stars * np.c_[[1, 1, 1e-3, 1, 1]][..., None, None] + noise, overwrite=True)
    with pytest.warns(vc.ConstructWarning, match="show no star.*1.140"):
        assert_true_star(prepare(tmp_path).sequence, np.delete(SPHERE_WAVES, 2))


def test_a_sorted_cube_takes_the_sorted_angles(tmp_path):
    cube, psf, angles, _ = write_sphere(tmp_path / "convert", True)
    fits.writeto(cube.replace(".fits", "_sorted.fits"), fits.getdata(cube)[:, 1:])
    fits.writeto(angles.replace(".fits", "_sorted.fits"), fits.getdata(angles)[1:])
    (tmp_path / "flux").mkdir()
    shutil.move(psf, tmp_path / "flux")
    sequence = prepare(tmp_path).sequence
    assert list(sequence.angles) == [35, 50] and sequence.psf is not None


def test_what_is_missing_or_does_not_fit_is_named(tmp_path):
    fits.writeto(tmp_path / "mine.fits", np.ones((3, 9, 9)))
    with pytest.raises(ValueError, match="1 other file: mine.fits.*science_cube.*GPI.*CHARIS"):
        prepare(tmp_path)
    cube, psf, angles, _ = write_sphere(tmp_path)
    fits.writeto(
        psf, fits.getdata(psf) * np.array([1, 1, 0, 1, 1])[:, None, None, None], overwrite=True
    )
    with pytest.warns(vc.ConstructWarning, match="show no star.*1.140"):
        assert_true_star(prepare(tmp_path).sequence, np.delete(SPHERE_WAVES, 2))
    fits.writeto(cube, fits.getdata(cube).swapaxes(0, 1), overwrite=True)
    with pytest.raises(ValueError, match=r"shape \(5, 3, y, x\).*\(3, 5, 60, 60\)"):
        prepare(tmp_path)
    shutil.move(angles, tmp_path / "turns.fits")
    with pytest.raises(ValueError, match="needs its angles.*science_derot.fits.*turns.fits"):
        prepare(tmp_path)
    with open(cube, "r+b") as file:
        file.truncate(5000)
    with pytest.raises(ValueError, match="science_cube.fits"):
        prepare(tmp_path)


def test_the_command_on_a_real_binary(data_folder, tmp_path, capsys):
    folder = data_folder / "sphere_ifs/6-15-1"
    assert main(["ifs", str(folder), "--out", str(tmp_path), "--quiet"]) == 0
    assert "own unocculted exposures" in capsys.readouterr().err
    cube, header = fits.getdata(tmp_path / "cube.fits", header=True)
    expected = {"OBJECT": "2MASS J12560830-6926539", "PLATESCL": 0.00746, "NORTHUP": True}
    assert {key: header[key] for key in expected} == expected
    assert header["DATE-OBS"].startswith("2023-06-15T04:27:36") and cube.shape == (39, 1, 80, 80)
    assert locate(cube.sum((0, 1))[:, 55:], 6) == pytest.approx((69 - 55, 50), abs=0.7)
    assert fits.getdata(tmp_path / "angles.fits") == pytest.approx([109.5194])
    waves, header = fits.getdata(tmp_path / "wavelengths.fits", header=True)
    assert header["BUNIT"] == "um" and waves[[0, -1]] == pytest.approx([0.95365, 1.33539], abs=1e-5)
    psf = fits.getdata(tmp_path / "psf.fits")
    assert psf.shape[-1] // 2 < 22  # where the companion begins
    assert central(psf, 2).sum((1, 2)) == pytest.approx(central(cube, 2).sum((1, 2, 3)), rel=0.03)
