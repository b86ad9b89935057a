"""What reduce writes can go into a paper."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

import vip_construct as vc
from vip_construct.core.psf import source_cube
from vip_construct.files.cards import wcs_cards
from vip_construct.files.transmission import read_transmission
from vip_construct.workflows.report import _figures

from ..helpers import aperture, assert_same, position
from .test_commands import QUICK, rows

CARDS = {
    "PLATESCL": 0.05, "TARG_RA": 311.3, "TARG_DEC": -31.3, "DATE-OBS": "2022-10-03T12:00:00",
    "BUNIT": "MJy/sr", "DISTERR": 0.02, "OBJECT": "star",
}  # fmt: skip


def test_two_rolls_and_references_give_numbers_for_a_paper(empty, run, tmp_path):
    angles, flux = np.array([30.0, 42]), 0.01 * empty.star_flux
    cube = empty.cube[6:8] + source_cube((51, 51), angles, empty.psf, [(15, 200, 0.5 * flux)])
    fits.writeto(tmp_path / "cube.fits", cube, fits.Header(CARDS))
    fits.writeto(tmp_path / "reference.fits", np.delete(empty.cube, [6, 7], 0))
    fits.writeto(tmp_path / "psf.fits", empty.psf * empty.star_flux)
    np.savetxt(tmp_path / "angles.txt", angles + 100)
    (tmp_path / "mask.csv").write_text("separation [mas],transmission\n100,0.5\n2000,0.5\n")
    out = tmp_path / "out"
    status, printed, _ = run(
        "reduce", tmp_path / "cube.fits", tmp_path / "angles.txt", "--out", out, "--fwhm", 4,
        "--cube-ref", tmp_path / "reference.fits", "--psf", tmp_path / "psf.fits", "--extended",
        "--transmission", tmp_path / "mask.csv", "--angle-offset", -100, "--resolution", 0.5,
    )  # fmt: skip
    best, page = rows(out / "candidates.csv")[0], (out / "report.html").read_text()
    assert status == 0 and "Note:" not in printed and best["significant"] == "True"
    assert float(best["delta_mag"]) == pytest.approx(5, abs=0.2)
    snr = f"{float(best['snr']):.1f}"
    assert f"S/N {snr:>5}" in printed and f"<td>{snr}</td>" in page

    epoch = rows(out / "orbitize.csv")[0]
    assert (float(epoch["epoch"]), epoch["object"]) == (59855.5, "1")
    assert float(epoch["sep"]) == pytest.approx(750, abs=15) and float(epoch["sep_err"]) > 20
    assert float(epoch["pa"]) == pytest.approx(110, abs=1.5)
    star = SkyCoord(311.3, -31.3, unit="deg")
    for name, scale in (("frame", 0.05), ("pca", 0.05), ("flux", 0.025)):
        image, header = fits.getdata(out / f"{name}.fits", header=True)
        peak = WCS(header, fix=False).array_index_to_world(
            *np.unravel_index(image.argmax(), image.shape)
        )
        assert star.separation(peak).arcsec == pytest.approx(0.75, abs=0.06)
        assert star.position_angle(peak).deg == pytest.approx(110, abs=5)
        assert (header["PLATESCL"], header["BUNIT"], header["OBJECT"]) == (scale, "MJy/sr", "star")
        assert (header["METHOD"] == "dense") == (name != "pca")
        assert header.get("EXTENDED", False) == (name == "frame")

    given = {"fwhm": 4, "psf": empty.psf, "cube_ref": np.delete(empty.cube, [6, 7], 0)}
    sky = vc.construct_adi(cube, angles, extended=True, verbose=False, **given)
    assert_same(fits.getdata(out / "frame.fits"), sky, 0.01)
    curve = rows(out / "contrast.csv")
    assert [float(row["separation_px"]) for row in curve] == list(range(6, 21, 2))
    assert all(row["transmission"] == "0.5" for row in curve)
    assert all(0.3 < float(row["gain"]) < 10 for row in curve[1:])
    image, error = (fits.getdata(out / f"{name}.fits") for name in ("image", "image_error"))
    assert aperture(image, position((51, 51), 15, 200), 4) == pytest.approx(0.5 * flux, rel=0.2)
    assert error.shape == (51, 51) and fits.getval(out / "image.fits", "PLATESCL") == 0.05
    for name in ("maps", "image", "candidates", "fits", "contrast", "weights"):
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.usefixtures("no_drawing")
def test_what_is_unknown_is_said_and_not_exported(files, run, tmp_path):
    quick = ["--fwhm", 4, "--no-pca", "--no-contrast", "--no-vetting", "--plate-scale", 0.01]
    words = ["reduce", files / "cube.fits", files / "angles.txt", *quick, "--out", tmp_path / "out"]
    assert "date must be like" in run(*words, "--date", "1/2/2013")[2]
    printed = run(*words, "--date", "2013-02-01")[1]
    page = (tmp_path / "out" / "report.html").read_text()
    for phrase in ("an Airy pattern", "No transmission curve", "North is unknown"):
        assert phrase in printed and phrase in page
    assert " PA " not in printed and "ΔRA" not in page
    assert not (tmp_path / "out" / "orbitize.csv").exists()


def test_without_true_north_the_wcs_gives_offsets(empty):
    sequence = vc.ADISequence(empty.cube, empty.angles, 4, plate_scale=0.01, coordinates=(10, 20))
    wcs = WCS(fits.Header(wcs_cards(sequence, (50, 51))))
    assert not wcs.has_celestial
    assert [v.to_value("arcsec") for v in wcs.pixel_to_world(15, 45)] == pytest.approx([0.1, 0.2])


def test_the_compass_needs_north_and_stamps_give_the_tables_snr(planet):
    maps = vc.construct_maps(planet.cube, planet.angles, fwhm=4, resolution=0.5, verbose=False)
    best = vc.find_candidates(maps)[0]
    for north_up in (False, True):
        axes = vc.plots.plot_maps(
            {"a": maps}, 4, [(best["x"].value, best["y"].value)], 0.01, north_up=north_up
        ).axes
        assert ("N" in [text.get_text() for text in axes[0].texts]) == north_up
        labels = [label.get_text() for label in axes[0].get_xticklabels()]
        assert axes[0].get_xticks()[labels.index("0.1")] == pytest.approx(15 if north_up else 35)
        # A stamp is read at the fitted place, and the table at the map's peak.
        assert float(axes[-1].get_title().removeprefix("1: S/N ")) == pytest.approx(
            best["snr"], 0.04
        )


def test_transmission_files(tmp_path):
    curve = np.array([[0, 5, 20], [0, 0.5, 1]])
    fits.writeto(tmp_path / "rows.fits", curve)
    np.save(tmp_path / "columns.npy", curve.T)
    np.savetxt(tmp_path / "plain.txt", curve.T)
    np.savetxt(tmp_path / "sky.txt", curve.T * [0.1, 1], header="sep_arcsec transmission")
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read_transmission(path, 0.1), curve, err_msg=path.name)
    with pytest.raises(ValueError, match="--plate-scale"):
        read_transmission(tmp_path / "sky.txt", None)
    (tmp_path / "one.txt").write_text("0.1\n0.5\n1")
    with pytest.raises(ValueError, match="column of separations"):
        read_transmission(tmp_path / "one.txt", 0.1)


def test_tuning_refuses_references(files, tmp_path):
    with pytest.raises(ValueError, match="cannot use cube_ref"):
        vc.tune_files(files / "cube.fits", files / "angles.txt", tmp_path, cube_ref=files)


@pytest.mark.usefixtures("no_drawing")
def test_the_report_shows_a_planet_as_bright_with_pca_as_with_construct(empty, files, tmp_path):
    noise = vc.construct_maps(empty.cube, empty.angles, fwhm=4, verbose=False).flux_error[25, 41]
    cube = empty.cube + source_cube(empty.cube.shape, empty.angles, empty.psf, [(16, 0, 8 * noise)])
    np.save(files / "cube.npy", cube)
    result = vc.reduce_files(
        files / "cube.npy", files / "angles.txt", tmp_path / "out", psf=files / "psf.fits", fwhm=4,
        contrast=False, vetting=False, verbose=False,
    )  # fmt: skip
    figure = _figures(result, [], False)["maps"]
    ours, theirs = (
        axes.images[0].get_array()[25, 41]
        for axes in figure.axes
        if axes.get_title().endswith("frame")
    )
    assert theirs == pytest.approx(ours, rel=0.35)
    assert fits.getdata(tmp_path / "out" / "pca.fits")[25, 41] < 0.7 * theirs


@pytest.mark.usefixtures("no_drawing")
def test_without_rotation_a_candidate_may_be_a_speckle(empty, run, tmp_path):
    planet = source_cube((51, 51), np.zeros(1), empty.psf, [(15, 200, 0.02 * empty.star_flux)])
    np.save(tmp_path / "cube.npy", empty.cube[6:7] + planet)
    np.save(tmp_path / "reference.npy", np.delete(empty.cube, 6, 0))
    np.save(tmp_path / "angles.npy", np.zeros(1))
    printed = run(
        "reduce", tmp_path / "cube.npy", tmp_path / "angles.npy", *QUICK, "--out", tmp_path / "out",
        "--cube-ref", tmp_path / "reference.npy",
    )[1]  # fmt: skip
    page = (tmp_path / "out" / "report.html").read_text()
    assert "The field does not rotate" in printed and "speckles by RDI with" in page
    assert "1 frame without field rotation, 13 reference frames" in page


def test_maps_show_only_the_reduced_area(planet):
    frame = vc.construct_adi(planet.cube, planet.angles, fwhm=4, radius_out=12, verbose=False)
    axes = vc.plots.plot_maps({"a": frame}, 4, plate_scale=0.01).axes[0]
    assert axes.get_xlim() == axes.get_ylim() == (12.5, 37.5)
    assert axes.texts[0].get_text() == "0.04″"
    assert np.ptp(axes.lines[0].get_xdata()) == pytest.approx(4 / 25)


@pytest.mark.usefixtures("no_drawing")
def test_the_curve_is_that_of_injections_whatever_source_is_there(empty, files, tmp_path):
    result = vc.reduce_files(
        files / "cube.fits", files / "angles.txt", tmp_path, psf=files / "psf.fits", fwhm=4,
        pca=False, vetting=False, verbose=False,
    )  # fmt: skip
    curve = result.contrast[1::2]
    # It reverses the angles, so these are the same speckles.
    measured = vc.measure_contrast(
        empty.cube, -empty.angles, 4, algo=vc.construct_maps, psf=empty.psf, quick=True,
        n_azimuths=3, verbose=False,
    )  # fmt: skip
    for name in ("flux", "flux_95", "threshold", "throughput"):
        assert np.median(curve[name] / measured[name]) == pytest.approx(1, abs=0.1), name
    assert curve["recovered_flux"].value == pytest.approx(curve["injected_flux"].value, rel=0.25)
    assert "5 fake planets went in" in (tmp_path / "report.html").read_text()
    best = result.candidates[0]
    dot = _figures(result, [], False)["contrast"].axes[0].containers[0].lines[0].get_xydata()
    assert dot.tolist() == [[best["separation_px"].value, best["contrast"]]]


@pytest.mark.usefixtures("no_drawing")
def test_a_wide_field_is_checked_near_the_star_alone(files, tmp_path, monkeypatch, capsys):
    def curve(verbose):
        return vc.reduce_files(
            files / "cube.fits", files / "angles.txt", tmp_path, psf=files / "psf.fits", fwhm=4,
            pca=False, vetting=False, verbose=verbose, overwrite=True,
        ).contrast  # fmt: skip

    whole = curve(False)
    monkeypatch.setattr("vip_construct.workflows.limits._CHECKED", 1)
    near = curve(True)
    assert np.isfinite(near["injected_flux"]).sum() == 2
    assert np.median(near["flux"] / whole["flux"]) == pytest.approx(1, abs=0.15)
    bar = capsys.readouterr().err
    assert bar.count("\n") == 1 and "100%" in bar
