"""reduce, measure_contrast and survey on a 4-D cube."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable

import vip_construct as vc
from vip_construct.adi import checked_job
from vip_construct.core.psf import source_cube
from vip_construct.files.wavelengths import read_spectrum
from vip_construct.studies.physical.masses import Isochrone
from vip_construct.workflows.loading import load_for_reduction
from vip_construct.workflows.physical import Host
from vip_construct.workflows.spectra import source_spectra

from ..helpers import position, value_at
from .test_commands import rows
from .test_survey import survey

MICRONS = np.array([1.0, 1.1, 1.2, 1.3])
CONTRASTS = np.array([6e-3, 2e-3, 4e-3, 8e-3])


def planet_in(sequence, angles, radius, theta, fluxes):
    pairs = zip(sequence.psf, fluxes, strict=True)
    return np.array([source_cube((45, 45), angles, psf, [(radius, theta, f)]) for psf, f in pairs])


@pytest.fixture(scope="module")
def ifs(tmp_path_factory):
    """Files of an empty sequence and of one with a planet, and the former as it is read."""
    made = vc.simulate_sequence(5, n_frames=4, size=45, fwhm=3.6, rotation=12, wavelengths=MICRONS)
    folder = tmp_path_factory.mktemp("ifs") / "my tables"
    folder.mkdir()
    fits.writeto(folder / "empty.fits", made.cube)
    fits.writeto(folder / "psf.fits", made.psf * made.star_flux)
    np.savetxt(folder / "angles.txt", made.angles)
    np.savetxt(folder / "nm.txt", 1000 * MICRONS)
    data = vc.load_sequence(
        folder / "empty.fits", folder / "angles.txt", psf=folder / "psf.fits",
        wavelengths=folder / "nm.txt",
    )  # fmt: skip
    planet = planet_in(data, data.angles, 14, 60, CONTRASTS * data.star_spectrum)
    np.save(folder / "cube.npy", data.cube + planet)
    np.savetxt(folder / "colour.txt", np.c_[MICRONS, CONTRASTS * data.star_spectrum])
    return folder, data


def test_reduce_gives_the_spectrum_in_the_form_that_species_reads(ifs, run, tmp_path, request):
    folder, _ = ifs
    words = ["reduce", folder / "cube.npy", folder / "angles.txt", "--psf", folder / "psf.fits"]
    words += ["--wavelengths", folder / "nm.txt", "--out", tmp_path, "--no-vetting"]
    assert run(*words, "--spectrum", folder / "colour.txt")[::2] == (0, "")
    spectrum = np.loadtxt(tmp_path / "spectrum_1.txt")
    covariance = fits.getdata(tmp_path / "covariance_1.fits")
    np.testing.assert_allclose(spectrum[:, :2], np.c_[MICRONS, CONTRASTS], rtol=0.2)
    np.testing.assert_allclose(np.diag(covariance), spectrum[:, 2] ** 2, rtol=1e-6)
    listed = [float(row["contrast"]) for row in rows(tmp_path / "spectra.csv")]
    assert listed == pytest.approx(spectrum[:, 1])
    gains = [float(row["gain"]) for row in rows(tmp_path / "contrast.csv")[1:]]
    assert 0.8 < np.median(gains) < 5
    page = (tmp_path / "report.html").read_text()
    assert "ADI and SDI" in page and "<h2>Spectra</h2>" in page and "--wavelengths" in page

    request.getfixturevalue("no_drawing")
    assert run(*words, "--overwrite", "--radius-out", 8, "--no-pca", "--no-contrast")[0] == 0
    assert not [*tmp_path.glob("spectr*"), *tmp_path.glob("covariance*")]


@pytest.mark.usefixtures("no_drawing")
def test_a_survey_reduces_one_exposure_by_sdi_and_so_does_its_pca(ifs):
    folder, _ = ifs
    np.save(folder / "one.npy", np.load(folder / "cube.npy")[:, :1])
    np.savetxt(folder / "one.txt", np.loadtxt(folder / "angles.txt")[:1])
    header, row = (
        "cube,angles,psf,wavelengths,spectrum",
        "one.npy,one.txt,psf.fits,nm.txt,colour.txt",
    )
    (done,), failures = survey(folder.parent, row, header=header, contrast=False)
    source = done["sources"][0]
    assert not failures and source["snr_pca"] > 3
    assert (source["x"], source["y"]) == pytest.approx(position((45, 45), 14, 60), abs=0.5)
    assert (folder.parent / "out" / done["folder"] / "spectra.csv").exists()


def test_planets_of_a_spectrum_reach_the_threshold_at_its_limit(ifs):
    _, data = ifs
    colour, angles = np.array([3.0, 0.2, 0.2, 0.6]), -data.angles
    options = {"psf": data.psf, "scale_list": 1.3 / MICRONS, "spectrum": colour, "verbose": False}
    (row,) = vc.measure_contrast(
        data.cube, data.angles, data.fwhm, algo=vc.construct_maps, radii=[15], n_azimuths=2,
        quick=True, star_flux=data.star_spectrum, **options,
    )  # fmt: skip
    assert row["contrast"] == pytest.approx(row["flux"] / data.star_flux)
    snrs, beneath = [], vc.construct_maps(data.cube, angles, fwhm=data.fwhm, **options).snr
    for theta in (45, 135, 225, 315):
        cube = data.cube + planet_in(data, angles, 15, theta, row["flux"] * colour)
        snr = vc.construct_maps(cube, angles, fwhm=data.fwhm, **options).snr
        snrs.append(value_at(snr - beneath, position((45, 45), 15, theta)))
    assert np.mean(snrs) == pytest.approx(row["threshold"], rel=0.2)
    curve = vc.vip_contrast_curve(data.cube, angles, data.fwhm, star_flux=1e9, nbranch=1, **options)
    assert np.median(curve["throughput"]) == pytest.approx(1, abs=0.2)


def test_spectrum_files(ifs, empty, tmp_path):
    _, data = ifs
    texts = [
        "1 2 3 4",
        "1000 1\n1100 2\n1200 3\n1300 4",
        "wavelength,flux_error,flux\n1,9,1\n1.1,9,2\n1.2,9,3\n1.3,9,4",
        "1300 4\n1200 3\n1100 2\n1000 1",
        "row,flux,lambda [um]\n1,2,1.1\n2,4,1.3\n3,3,1.2\n4,1,1.0",
    ]
    for text in texts:
        (tmp_path / "s.txt").write_text(text)
        assert read_spectrum(tmp_path / "s.txt", data).tolist() == [1, 2, 3, 4]
    with pytest.raises(ValueError, match="needs a 4-D cube"):
        read_spectrum(tmp_path / "s.txt", empty)
    for text, message in (
        ("wavelength,flux\n1.4,4\n1.2,3\n1.1,2\n1,1", "not those of the cube"),
        ("wavelength,Jmag\n1,4\n1.1,3\n1.2,2\n1.3,1", "holds magnitudes"),
        ("flux [mag]\n4\n3\n2\n1", "holds magnitudes"),
        ('flux\n"1,200"\n900\n800\n700', "ambiguous"),
        ("wavelength\n1\n1.1\n1.2\n1.3", "no column of fluxes"),
        ("5\n2\n3", "channel"),
    ):
        (tmp_path / "s.txt").write_text(text)
        with pytest.raises(ValueError, match=message):
            read_spectrum(tmp_path / "s.txt", data)


def test_contrasts_in_a_file_become_fluxes_in_the_channels_order(ifs, tmp_path):
    data, path = replace(ifs[1], star_spectrum=np.array([1.0, 2, 3, 4])), tmp_path / "s.txt"
    for name, values in (("contrast", CONTRASTS), ("delta_mag", -2.5 * np.log10(CONTRASTS))):
        np.savetxt(path, np.c_[MICRONS, values][::-1], header=f"wavelength {name}")
        for known in ((data,), (replace(data, wavelengths=None), 1.3 / MICRONS)):
            assert read_spectrum(path, *known) == pytest.approx(CONTRASTS * [1, 2, 3, 4])
    with pytest.raises(ValueError, match="do not rise"):
        read_spectrum(path, replace(data, wavelengths=None))


def test_a_noisy_star_widens_or_voids_a_contrast(ifs):
    folder, data = ifs
    cube = np.load(folder / "cube.npy")
    maps = vc.construct_maps(cube, data.angles, psf=data.psf, radius_out=17, verbose=False)
    noisy = replace(data, star_spectrum_error=np.array([0, 0.1, 0.5, 0]))
    source = [(*position((45, 45), 14, 60), 1)]
    (plain,), (wide,) = (source_spectra(each, maps, source, 0) for each in (data, noisy))
    expected = np.hypot(plain["contrast_error"], plain["contrast"] * [0, 0.1, np.nan, 0])
    np.testing.assert_allclose(wide["contrast_error"], expected)
    assert np.isnan(wide["contrast"][2])
    drawn = vc.plots.plot_spectra(plain, wavelengths=2 * MICRONS).axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(drawn, np.c_[2 * MICRONS, plain["contrast"]])


def test_masses_from_several_channels_say_so():
    host = Host(10, 5, Isochrone(np.array([1, 70]), np.array([20, 5])))
    table = QTable({"mass_mjup": [3.0]})
    assert "channels 1-2 (1.100 to 1.200" in host.caveats([table], np.array([1, 2]), MICRONS)[0]
    assert not host.caveats([table], np.array([1]), MICRONS)
    assert not host.caveats([table], np.array([0, 1]), np.array([1.6, 1.6]))


@pytest.mark.parametrize("fwhm", [None, 4])
def test_blank_channels_leave_the_others_the_apertures_of_their_star(ifs, tmp_path, fwhm):
    folder, cube = ifs[0], ifs[1].cube.copy()
    cube[:2] = np.nan
    np.save(tmp_path / "cube.npy", cube)
    sequence, data = load_for_reduction(
        tmp_path / "cube.npy", folder / "angles.txt", psf=folder / "psf.fits", fwhm=fwhm,
        wavelengths=folder / "nm.txt", scale_list=None, spectrum=None, transmission=None,
    )  # fmt: skip
    with pytest.warns(vc.ConstructWarning, match="left out"):
        job = checked_job(cube, sequence.angles, **data)
    np.testing.assert_allclose([c.psf.image for c in job.channels], sequence.psf[2:], 0.005)
