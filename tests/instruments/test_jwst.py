"""From JWST's stage-2 files to a cube, on files with a known truth and on real ones."""

import csv
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage, special

import vip_construct as vc
from vip_construct.cli import main
from vip_construct.core.bad_pixels import hot_pixels
from vip_construct.core.geometry import central, radii
from vip_construct.core.psf import locate
from vip_construct.instruments.jwst.headers import Exposure
from vip_construct.instruments.jwst.integrations import read_integrations
from vip_construct.workflows.loading import load_for_reduction
from vip_construct.workflows.report import limit_caveats

from .calints import DEC, MIRI, NIRCAM, NOISE, RA, glow, source, write, write_reference


def prepare(folder, **options):
    return vc.prepare_jwst(folder, verbose=False, **options)


def used(prepared):
    return {entry.file.split("_")[0]: entry.used_as for entry in prepared.log if entry.used_as}


def sky_images(sequence):
    """Each frame less the first reference, which is twice as bright, turned north up by VIP."""
    from vip_hci.preproc import cube_derotate

    residuals = np.nan_to_num(sequence.cube - sequence.reference[0] / 2)
    return cube_derotate(residuals, sequence.angles, imlib="opencv")


def offset_on_the_sky(image, sequence):
    """(east, north) of the brightest source, in pixels."""
    x, y = locate(image, sequence.fwhm)
    return len(image) // 2 - x, y - len(image) // 2


def lopsided_star(x=46, y=40):
    speckles = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(84, 96)), 1.2) ** 2
    return np.roll(3000 * speckles * np.exp(-radii((84, 96)) / 8), (y - 42, x - 48), (0, 1))


@pytest.fixture
def pair(tmp_path):
    write(tmp_path / "sci_calints.fits")
    write_reference(tmp_path / "ref_calints.fits")
    return tmp_path


@pytest.mark.parametrize(
    ("camera", "parity", "stretch"), [(NIRCAM, -1, 1.015), (MIRI, -1, 0.99), (MIRI, 1, 1)]
)
def test_a_planet_comes_out_where_the_wcs_puts_it(tmp_path, camera, parity, stretch):
    common = {"parity": parity, "stretch": stretch}
    planet, stars = (30 * camera.scale, 150, 20), [(46.9, 39.4), (47.2, 39.65), (45.5, 41.3)]
    for name, roll, star in zip("ab", (352, 3), stars[:2], strict=True):
        write(tmp_path / f"{name}.fits", camera, roll=roll, star=star, planet=planet, **common)
    write_reference(tmp_path / "c.fits", camera, star=stars[2], **common)
    prepared = prepare(tmp_path)
    sequence = prepared.sequence
    found = np.array([(entry.x, entry.y) for entry in prepared.log])
    np.testing.assert_allclose(found, stars, atol=0.08)
    np.testing.assert_allclose(found - found[0], np.subtract(stars, stars[0]), atol=0.02)
    assert np.diff(sequence.angles) == pytest.approx(11) and sequence.north_up
    for image in sky_images(sequence):
        assert offset_on_the_sky(image, sequence) == pytest.approx((15, -25.98), abs=0.15)
        assert image.sum() == pytest.approx(source(camera, 46, 40, 20).sum(), rel=0.08)
    core = source(camera, 46, 40, 1)
    assert sequence.fwhm == pytest.approx(2 * np.sqrt((core > 0.5).sum() / np.pi), rel=0.25)


def test_the_star_is_found_far_from_crpix_and_beside_a_bright_companion(tmp_path):
    old = {"CRPIX1": 58.0, "CRPIX2": 27.0}
    write(tmp_path / "a.fits", star=(46.3, 40.4), planet=(1.2, 40, 300), **old)
    write_reference(tmp_path / "b.fits", **old)
    prepared = prepare(tmp_path)
    found = [(entry.x, entry.y) for entry in prepared.log]
    np.testing.assert_allclose(found, [(46.3, 40.4), (46, 40)], atol=0.1)


def test_a_reference_is_matched_beside_its_own_bright_companion(pair):
    write_reference(pair / "ref_calints.fits", peak=300.0, sky=source(NIRCAM, 34, 55, 10_000))
    entry = prepare(pair).log[0]
    assert entry.used_as == "reference" and (entry.x, entry.y) == pytest.approx((46, 40), abs=0.1)


def test_a_known_centre_is_taken_and_a_guess_is_warned_of(pair):
    assert prepare(pair, center=(46.5, 40)).log[0].x == pytest.approx(46.5, abs=0.02)
    write(pair / "sci_calints.fits", STARCENX=47.25, STARCENY=41.0, EXPSTART=59790)
    measured = prepare(pair)
    assert (measured.centering, measured.log[1].x) == ("STARCEN", 46.25)
    lopsided = lopsided_star(48, 42)
    write(pair / "sci_calints.fits", peak=0, sky=lopsided)
    write_reference(pair / "ref_calints.fits", peak=0, sky=lopsided)
    with pytest.warns(vc.ConstructWarning, match="taken to be at CRPIX.*--center"):
        guessed = prepare(pair)
    assert guessed.sequence.distortion_error > 5 * measured.sequence.distortion_error


def test_star_cards_are_checked_against_the_pixels(pair):
    write(pair / "sci_calints.fits", STARCENX=47.4, STARCENY=41.45)
    with pytest.warns(vc.ConstructWarning, match="STARCENY of sci_calints.fits are 0.6 px"):
        stale = prepare(pair)
    assert stale.centering == "symmetry"
    assert (stale.log[1].x, stale.log[1].y) == pytest.approx((46, 40), abs=0.08)
    guess = {"STARCENX": 47.2, "STARCENY": 41.2, "MASKCENX": 47.2, "MASKCENY": 41.2}
    write(pair / "sci_calints.fits", **guess)
    assert prepare(pair).centering == "symmetry"


def test_crpix_of_another_aperture_is_not_taken_for_the_star(pair):
    lopsided = {"peak": 0, "sky": lopsided_star(), "CRPIX1": 67.0}
    write(pair / "sci_calints.fits", **lopsided)
    write_reference(pair / "ref_calints.fits", **lopsided)
    with pytest.raises(ValueError, match="px from CRPIX.*another aperture.*--center"):
        prepare(pair)
    assert prepare(pair, center=(46, 40)).log[0].x == pytest.approx(46, abs=0.02)


def test_rolls_far_apart_are_refused_unless_one_is_cropped(pair):
    write(pair / "second_calints.fits", roll=120, star=(66, 40))
    with pytest.raises(ValueError, match="20 px apart in .*sci_calints.* and .*second_calints"):
        prepare(pair)
    for cards, x in [({"CRPIX1": 67.0}, 66), ({"CRPIX1": 62.0}, 46)]:
        write(pair / "second_calints.fits", roll=120, star=(x, 40), **cards)
        assert prepare(pair).log[2].x == pytest.approx(x, abs=0.08)


@pytest.mark.parametrize("parity", [-1, 1])
def test_the_coordinates_are_those_of_the_stars_pixel(tmp_path, parity):
    cards = {"CRPIX1": 58.0, "CRPIX2": 27.0, "CRVAL1": RA + 0.003, "CRVAL2": DEC, "parity": parity}
    write(tmp_path / "a.fits", **cards)
    write_reference(tmp_path / "b.fits", **cards)
    header = fits.getheader(tmp_path / "a.fits", "SCI")
    header.update(CTYPE1="RA---TAN", CTYPE2="DEC--TAN")
    truth = np.ravel(WCS(header, naxis=2).wcs_pix2world(46, 40, 0))
    assert prepare(tmp_path).sequence.coordinates == pytest.approx(truth, abs=0.01 / 3600)


def test_a_blur_widens_the_fwhm_if_the_pixels_have_it(tmp_path):
    def blur(data, _quality):
        data[:] = ndimage.gaussian_filter(data, (0, 2.3 / 2.355, 2.3 / 2.355))

    faint = {"peak": 3.0, "BLURFWHM": 2.3}  # so that most pixels show noise, as real ones do
    write(tmp_path / "a.fits", edit=blur, **faint)
    write_reference(tmp_path / "b.fits", peak=3.0)
    with pytest.raises(ValueError, match="blurred alike.*'2.3'.*'0.0'"):
        prepare(tmp_path)
    write_reference(tmp_path / "b.fits", edit=blur, **faint)
    assert prepare(tmp_path, center=(46, 40)).sequence.fwhm == pytest.approx(3.63, abs=0.01)
    write(tmp_path / "a.fits", **faint)
    with pytest.warns(vc.ConstructWarning, match="BLURFWHM is ignored"):
        assert prepare(tmp_path, center=(46, 40)).sequence.fwhm == pytest.approx(2.81, abs=0.01)


def test_the_whole_field_is_kept(tmp_path):
    write(tmp_path / "a.fits", star=(36, 44), sky=source(NIRCAM, 93, 2, 50))
    write_reference(tmp_path / "b.fits", star=(36, 44))
    sequence = prepare(tmp_path).sequence
    assert sequence.cube.shape == sequence.reference.shape == (1, 119, 119)
    assert np.isfinite(sequence.cube).sum() == 84 * 96
    assert sequence.cube[0, 59 - 42, 59 + 57] == pytest.approx(50, rel=0.02)
    assert prepare(tmp_path, size=40).sequence.cube.shape == (1, 41, 41)


@pytest.mark.parametrize("n", [1, 2, 3, 12])
def test_flags_gaps_and_cosmic_rays_leave_no_mark(pair, n):
    def spoil(data, quality):
        data[:, 43, 50], quality[:, 43, 50] = 1e5, 1
        data[:, 37, 41], data[0, 60, 20] = np.nan, np.inf
        data[:, 15, 70] += 40  # hot, and not flagged
        data[:, :, 90:], quality[:, :, 90:] = 99, 512
        quality[:, 30:50, 30:40] = 2 | 4  # ramps that were cut short, and are good
        if n > 1:
            data[1, 20:23, 30:32] += 30
        if n > 3:
            data[4] = np.nan
            data[5] += 6
            data[6] -= 6
            quality[5, 65, 65] = 1

    truth = source(NIRCAM, 46, 40, 300, occulted=True)
    write(pair / "sci_calints.fits", n=n, edit=spoil)
    prepared = prepare(pair, center=(46, 40), size=99)
    frame = prepared.sequence.cube[0, 9:93, 3:]
    assert np.isnan(frame[:, 90:]).all() and prepared.log[1].integrations == n - (n > 3)
    error = np.abs(frame - truth)[:, :90]
    for row, column in [(43, 50), (37, 41)]:
        assert error[row, column] < 0.05 * truth[row - 1 : row + 2, column - 1 : column + 2].max()
        error[row, column] = 0
    assert error.max() < 6 * NOISE / np.sqrt(n) + 2 * NOISE
    each = prepare(pair, center=(46, 40), size=99, keep_integrations=True).sequence
    assert len(each.cube) == len(each.angles) == n - (n > 3)
    assert np.abs(each.cube[:, 9:93, 3:] - truth)[:, :30, :90].max() < 1


def test_jitter_is_no_cosmic_ray(tmp_path):
    def shake(data, _quality):
        for frame, x in zip(data, (46, 46, 46.02), strict=True):
            frame += source(NIRCAM, x, 40, 300, occulted=True)

    write(tmp_path / "a.fits", peak=0, n=3, edit=shake)
    assert np.isfinite(read_integrations(Exposure.read(tmp_path / "a.fits"))).all()


@pytest.mark.parametrize("offset", [0, 0.5])
def test_an_undersampled_planet_is_not_a_hot_pixel(offset):
    rng, distance = np.random.default_rng(0), np.hypot(*(np.indices((15, 15)) - 7 - offset))
    for peak in (6, 8, 10, 15, 30, 1000):
        planets = np.tile(peak * 0.5 ** ((2 * distance / 1.5) ** 2), (6, 6))
        assert not hot_pixels(planets + rng.normal(size=planets.shape), lone=True).any()


def test_each_miri_star_loses_its_own_background(tmp_path):
    short = {"NGROUPS": 50}
    blank = {"peak": 0, "BKGDTARG": True, "n": 3}
    write(tmp_path / "sci_.fits", MIRI, sky=glow(), planet=(3, 60, 5), n=3)
    # Nearer in time to the target, but read like the reference.
    write_reference(tmp_path / "refsky_.fits", MIRI, sky=1.3 * glow(), **blank, **short)
    write_reference(tmp_path / "ref_.fits", MIRI, sky=1.3 * glow(), **short)
    write(tmp_path / "sky1_.fits", MIRI, sky=glow() + source(MIRI, 70, 65, 5), **blank)
    write(tmp_path / "sky2_.fits", MIRI, sky=glow(), **blank)
    write_reference(tmp_path / "done_.fits", MIRI, S_BKDSUB="COMPLETE")
    prepared = prepare(tmp_path, size=75)
    backgrounds = {entry.file: entry.background for entry in prepared.log}
    assert backgrounds["sci_.fits"] == "sky1_.fits; sky2_.fits"
    assert backgrounds["ref_.fits"] == "refsky_.fits"
    sequence = prepared.sequence
    assert len(sequence.cube) == 1 and len(sequence.reference) == 2
    outside = radii((75, 75)) > 15
    assert np.abs(sequence.reference[0] - sequence.reference[1])[outside].max() < 0.5
    (image,) = sky_images(sequence)
    assert image[outside].min() > -0.4 and image[outside].max() == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize(
    ("cards", "said"),
    [({}, "subtracted already"), ({"sky": glow(), "S_BKDSUB": "COMPLETE"}, "not yet")],
)
def test_a_background_is_subtracted_once_whatever_the_card_says(tmp_path, cards, said):
    write(tmp_path / "a.fits", MIRI, **cards)
    write_reference(tmp_path / "b.fits", MIRI, sky=glow())
    write(tmp_path / "c.fits", MIRI, sky=glow(), peak=0, BKGDTARG=True)
    with pytest.warns(vc.ConstructWarning, match=rf"1 file.*S_BKDSUB.*a\.fits \({said}\)"):
        sequence = prepare(tmp_path, size=75).sequence
    assert np.median(sequence.cube - sequence.reference / 2) == pytest.approx(0, abs=0.01)


def test_miri_without_a_background_is_warned_of(tmp_path):
    write(tmp_path / "a.fits", MIRI, sky=glow())
    write_reference(tmp_path / "b.fits", MIRI)
    with pytest.warns(vc.ConstructWarning, match=r"1 MIRI file.*thermal background.*a\.fits"):
        prepare(tmp_path)


def test_only_the_science_and_its_references_are_taken(pair):
    write(pair / "ta_calints.fits", EXP_TYPE="NRC_TACQ", FILTER="F335M", IS_PSF=True)
    write(pair / "confirm_calints.fits", EXP_TYPE="NRC_TACONFIRM")
    write(pair / "image_calints.fits", EXP_TYPE="NRC_IMAGE")
    write(pair / "early_rateints.fits", BUNIT="DN/s")
    write(pair / "late_crfints.fits")
    write(pair / "sky_calints.fits", peak=0, TARGPROP="HIP-1-BACKGROUND", FILTER="F356W")
    write_reference(pair / "blue_calints.fits", FILTER="F356W")
    write_reference(pair / "bar_calints.fits", CORONMSK="MASKALWB")
    (pair / "more").mkdir()
    shutil.copy(pair / "sci_calints.fits", pair / "more")
    fits.writeto(pair / "cube.fits", np.ones((2, 5, 5)))
    prepared = prepare(pair)
    assert sorted(used(prepared).values()) == ["reference", "science"]
    assert len(prepared.sequence.cube) == len(prepared.sequence.reference) == 1
    assert all(entry.used_as or entry.note for entry in prepared.log)
    write(pair / "more/sci_calints.fits", peak=310, EXPSTART=59790.0)
    with pytest.raises(ValueError, match="two calibrations of one exposure"):
        prepare(pair)


@pytest.mark.parametrize(
    ("cards", "message", "choice"),
    [
        ({"FILTER": "F356W"}, "F444W.*F356W.*--filter", {"band": "f444w"}),
        ({"CORONMSK": "MASKA430R"}, "MASKA335R.*MASKA430R.*--mask", {"mask": "335R"}),
        ({"TARGPROP": "V-AU-MIC"}, "HIP-1.*V-AU-MIC.*--target", {"target": "hip 1"}),
    ],
)
def test_a_mixed_folder_names_the_option_that_settles_it(pair, cards, message, choice):
    write(pair / "other_calints.fits", **cards)
    with pytest.raises(ValueError, match=message):
        prepare(pair)
    with pytest.raises(ValueError, match="No exposure has the .*'x'. There are"):
        prepare(pair, **dict.fromkeys(choice, "x"))
    assert used(prepare(pair, **choice)) == {"sci": "science", "ref": "reference"}


def test_stars_can_change_roles(pair):
    assert used(prepare(pair, target="REF 1", references="HIP 1")) == {
        "ref": "science",
        "sci": "reference",
    }
    with pytest.warns(vc.ConstructWarning, match="No reference star"):
        assert prepare(pair, target="REF 1").sequence.reference is None
    with pytest.raises(ValueError, match="shows the reference 'Vega'.*REF-1"):
        prepare(pair, references=["Vega"])
    write(pair / "self_calints.fits", IS_PSF=True)
    with pytest.warns(vc.ConstructWarning, match="among its own references"):
        prepare(pair)


def test_a_full_frame_keeps_the_detector_with_the_mask(tmp_path):
    short = {"FILTER": "F210M", "CORONMSK": "MASKA210R", "PIXAR_A2": 0.0307**2}
    write(tmp_path / "blank_.fits", peak=0, DETECTOR="NRCA1", **short)
    write(tmp_path / "sci_.fits", DETECTOR="NRCA2", **short)
    write_reference(tmp_path / "ref_.fits", DETECTOR="NRCA2", **short)
    assert used(prepare(tmp_path)) == {"sci": "science", "ref": "reference"}


@pytest.mark.parametrize("fault", ["half", "in DQ", "header", "blank", "unocculted", "flagged"])
def test_a_bad_reference_is_left_out_with_a_warning(pair, fault):
    path = pair / "bad_calints.fits"
    options = {
        "blank": {"peak": 0},
        "unocculted": {"peak": 0, "sky": source(NIRCAM, 50, 44, 1e4)},
        "flagged": {"edit": lambda data, quality: quality.fill(1)},
    }
    write_reference(path, **options.get(fault, {}))
    with fits.open(path) as hdus:
        lengths = {"half": 20_000, "in DQ": hdus.fileinfo(3)["datLoc"] + 99, "header": 2880}
    path.write_bytes(path.read_bytes()[: lengths.get(fault)])
    with pytest.warns(vc.ConstructWarning, match="left out: bad_calints.fits"):
        assert len(prepare(pair).sequence.reference) == 1


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"ROLL_REF": None}, "ROLL_REF"),
        ({"V3I_YANG": "N/A"}, "V3I_YANG"),
        ({"CRPIX1": None}, "CRPIX1"),
        ({"FILTER": "CLEAR"}, "FILTER"),
        ({"BUNIT": "Jy"}, "one unit"),
        ({"BUNIT": "DN/s"}, "only reference stars"),
        ({"peak": 0}, "no star was found"),
        ({"CRPIX1": 900.0}, "no star was found"),
        ({"parity": 1}, "VPARITY"),
    ],
)
def test_unusable_science_is_refused(pair, cards, message):
    write(pair / "sci_calints.fits", **cards)
    with pytest.raises(ValueError, match=message):
        prepare(pair)


def test_the_plate_scale_is_found_without_the_pixel_area(pair):
    expected = prepare(pair).sequence.plate_scale
    for path in pair.glob("*.fits"):
        fits.delval(path, "PIXAR_A2", "SCI")
    assert prepare(pair).sequence.plate_scale == pytest.approx(expected, rel=0.01)


def test_a_file_without_flags_is_used_with_a_warning(pair):
    with fits.open(pair / "sci_calints.fits", "update") as hdus:
        del hdus["DQ"]
    with pytest.warns(vc.ConstructWarning, match="sci_calints.fits has no DQ"):
        assert len(prepare(pair).sequence.cube) == 1


def test_bad_folders_and_arguments_are_refused(pair):
    for options in [{"size": 3}, {"center": (1, 2, 3)}, {"target": 5}, {"references": 3}]:
        with pytest.raises((ValueError, TypeError), match=next(iter(options))):
            prepare(pair, **options)
    with pytest.raises(FileNotFoundError, match="not a folder"):
        prepare(pair / "sci_calints.fits")
    write(pair / "later_calints.fits", EXPSTART=60200.0)
    with pytest.raises(ValueError, match="410 days"):
        prepare(pair)
    write(pair / "raw/a_rateints.fits")
    with pytest.raises(ValueError, match="1 x a rateints file"):
        prepare(pair / "raw")


def test_the_command_writes_what_reduce_needs(pair, capsys):
    out = pair / "out"
    command = ["jwst", str(pair), "--out", str(out), "--quiet"]
    assert main(command) == 0 and not capsys.readouterr().err
    header = fits.getheader(out / "cube.fits")
    expected = {"OBJECT": "HIP-1", "BUNIT": "MJy/sr", "TARG_RA": RA, "TARG_DEC": DEC}
    expected |= {"DATE-OBS": "2022-07-30T01:02:03", "NORTHUP": True}
    assert {key: header[key] for key in expected} == expected
    assert (header["PLATESCL"], header["FWHM"]) == pytest.approx((0.0626, 2.81), rel=0.002)
    assert fits.getdata(out / "angles.fits") == pytest.approx([110.08])
    assert fits.getdata(out / "reference.fits").shape == fits.getdata(out / "cube.fits").shape
    assert fits.getheader(out / "reference.fits")["OBJECT"] == "REF-1"
    assert main(command) == 1 and "--overwrite" in capsys.readouterr().err
    (pair / "ref_calints.fits").unlink()
    assert main([*command, "--overwrite"]) == 0 and not (out / "reference.fits").exists()
    with open(out / "log.csv") as log:
        assert "No reference star" in list(csv.DictReader(log))[-1]["note"]


def test_au_mic_shows_its_disk_at_the_known_position_angle(data_folder):
    from vip_hci.preproc import cube_derotate

    sequence = vc.load_aumic(size=121)
    assert sequence.cube.shape == (2, 121, 121) and sequence.reference.shape == (6, 121, 121)
    # Its place in 2000, moved by 281 and -360 mas a year. TARG_RA and TARG_DEC are 10" from that.
    assert sequence.coordinates == pytest.approx((311.29180, -31.34317), abs=0.6 / 3600)
    # The publisher centred the star on (150, 174) with an optical model.
    raw = fits.getdata(sorted(data_folder.glob("jwst_aumic/*"))[0])[0, 164:185, 140:161]
    assert np.abs(central(sequence.cube[0], 10) - raw).max() < 0.08 * raw.max()
    basis = np.c_[sequence.reference.reshape(6, -1).T, np.ones(121**2)]
    frames = sequence.cube.reshape(2, -1).T
    residuals = (frames - basis @ np.linalg.lstsq(basis, frames, rcond=None)[0]).T
    sky = cube_derotate(residuals.reshape(2, 121, 121), sequence.angles, imlib="opencv").mean(0)
    angles, along = np.arange(0, 180, 0.25), np.r_[-50:-25, 25:50][:, None]
    where = 60 + along * np.cos(np.deg2rad(angles)), 60 - along * np.sin(np.deg2rad(angles))
    assert angles[ndimage.map_coordinates(sky, where).mean(0).argmax()] == pytest.approx(
        128.5, abs=1
    )


def test_a_round_masks_transmission_is_written_and_used(tmp_path):
    (raw := tmp_path / "raw").mkdir()
    write(raw / "roll1_calints.fits")
    write_reference(raw / "ref_calints.fits")
    scale = vc.jwst_files(raw, out := tmp_path / "out", size=41, verbose=False).sequence.plate_scale
    curve = np.loadtxt(out / "transmission.csv", delimiter=",", skiprows=1).T
    arcsec = np.array([0.3, 0.6, 1.5])
    truth = (1 - (2 * special.j1(3.2928 * arcsec) / (3.2928 * arcsec)) ** 2) ** 2
    assert np.interp(arcsec / scale, *curve) == pytest.approx(truth, abs=1e-3)
    assert curve[1, [0, -1]] == pytest.approx([0, 1])
    files = {"cube_ref": out / "reference.fits", "scale_list": None, "spectrum": None}
    paths = out / "cube.fits", out / "angles.fits"
    sequence, data = load_for_reduction(*paths, transmission=None, **files)
    np.testing.assert_allclose(data["transmission"], curve)
    assert "are corrected" in " ".join(limit_caveats(sequence, "", data["transmission"]))
    (out / "transmission.csv").unlink()
    assert load_for_reduction(*paths, transmission=None, **files)[1]["transmission"] is None
    assert Exposure(raw, {"CORONMSK": "MASKALWB"}).transmission is None
