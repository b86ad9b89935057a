"""Physical units in a reduction and in a survey's index."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from scipy import special

import vip_construct as vc
from vip_construct.core.psf import source_cube

from .test_commands import rows
from .test_survey import survey

QUICK = {"pca": False, "contrast": False, "vetting": False, "verbose": False}
MODEL = "age_myr,mass_mjup,magnitude\n20,1,20\n20,70,5"

pytestmark = pytest.mark.usefixtures("no_drawing")


@pytest.mark.parametrize("lyot_stop", [1, 0.2])
def test_a_source_of_known_janskys_comes_back(empty, lyot_stop, tmp_path):
    """A third of its light is in a broad pattern, of which a tenth lies beyond 8 FWHM."""
    radius = 1e-9 + np.hypot(*np.mgrid[-70:71, -70:71])
    psf = sum(
        share * special.j1(np.pi * 1.029 * radius / width) ** 2 / (np.pi * radius**2)
        for share, width in ((0.67, 4), (0.33, 20))
    )
    janskys, pixel = 2.0, np.deg2rad(0.063 / 3600) ** 2
    source = source_cube(empty.cube.shape, empty.angles, psf, [(15, 40, janskys / 1e6 / pixel)])
    cube = empty.cube / empty.star_flux * 3e8 + source
    fits.writeto(tmp_path / "cube.fits", cube, fits.Header({"BUNIT": "MJy/sr", "PLATESCL": 0.063}))
    fits.writeto(tmp_path / "psf.fits", lyot_stop * psf)
    np.savetxt(tmp_path / "angles.txt", empty.angles)
    paths = (tmp_path / name for name in ("cube.fits", "angles.txt", "out"))
    best = vc.reduce_files(*paths, psf=tmp_path / "psf.fits", **QUICK).candidates[0]
    assert best["flux_jy"].to_value("Jy") == pytest.approx(janskys, rel=0.05)
    assert "% in the aperture" in (tmp_path / "out" / "report.html").read_text()
    assert (best["flux_jy_error"] / best["flux_jy"]).value == pytest.approx(
        best["flux_error"] / best["flux"]
    )


def test_what_masses_need_is_asked_for_and_a_distance_serves_alone(files, tmp_path):
    (files / "model.csv").write_text(MODEL)
    paths, model = (
        (files / "cube.fits", files / "angles.txt", tmp_path / "out"),
        files / "model.csv",
    )
    with pytest.raises(ValueError, match="need --distance, --star-mag and --star-flux"):
        vc.reduce_files(*paths, fwhm=4, age=20, isochrones=model)
    with pytest.raises(ValueError, match="not extrapolated"):
        vc.reduce_files(
            *paths, fwhm=4, star_flux=9, distance=9, age=21, star_mag=5, isochrones=model
        )
    assert not paths[2].exists()
    table = vc.reduce_files(
        *paths, fwhm=4, plate_scale=0.01, distance=0.1 * units.kpc, **QUICK
    ).candidates
    assert table["separation_au"][0].value == pytest.approx(15, abs=0.3)
    assert not {"mass_mjup", "flux_jy"} & set(table.colnames)


def test_a_survey_gives_masses_and_says_what_epochs_lack(files, tmp_path):
    (files / "model.csv").write_text(MODEL)
    files.rename(tmp_path / "my tables")
    header = "name,date,cube,angles,psf,plate_scale,star_mag,isochrones,parallax,age"
    row = "a,202{}-01-01,cube.fits,angles.txt,psf.fits,0.05,5,model.csv,50,20"
    with pytest.warns(vc.ConstructWarning) as said:
        done, failures = survey(tmp_path, row.format(0), row.format(1), header=header)
    # An earlier test's sockets may be collected meanwhile, with warnings of their own.
    first, *_, last = (str(one.message) for one in said if one.category is vc.ConstructWarning)
    assert "angle_offset" in first and "pm_ra and pm_dec" in last
    out = tmp_path / "out"
    assert not failures and rows(out / "companions.csv") == []
    source, limits = rows(out / "survey.csv")[0], rows(out / done[0]["folder"] / "contrast.csv")
    absolute = 5 - 5 * np.log10(2) + float(source["delta_mag"])
    assert float(source["mass_mjup"]) == pytest.approx(70 ** ((20 - absolute) / 15))
    found = [row for row in rows(out / "completeness.csv") if float(row["chance"]) > 0.02]
    least = min(float(row["mass_mjup"]) for row in limits)
    assert min(float(row["mass_mjup"]) for row in found) == pytest.approx(least, rel=0.2)
    assert "Chance of detection" in (out / "index.html").read_text()
