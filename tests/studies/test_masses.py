"""Isochrones, masses, the chance of detection, and the share of a PSF in the aperture."""

import numpy as np
import pytest
from astropy import units
from astropy.table import QTable, Table
from scipy import optimize, special

import vip_construct as vc
from vip_construct.core.encircled_energy import encircled_energy
from vip_construct.files.tables.isochrones import read_isochrones
from vip_construct.studies.physical.masses import Completeness, Isochrone

from ..helpers import aperture

GRID = [(age, mass) for age in (10, 40, 100) for mass in (1, 3, 10, 30)]


def magnitude(age, mass):
    return 14 + 3 * np.log10(age) - 6 * np.log10(mass)


def write(path, header, line=lambda a, m, mag: f"{a},{m},{mag}", grid=GRID):
    path.write_text("\n".join([header, *(line(a, m, magnitude(a, m)) for a, m in grid)]))
    return path


@pytest.mark.parametrize(
    ("header", "line", "band"),
    [
        ("age_myr,mass_mjup,magnitude", lambda a, m, k: f"{a},{m},{k}", ""),
        ("Mag;Mass (M_Jup);Age (Myr)", lambda a, m, k: f"{k};{m};{a}".replace(".", ","), ""),
        (
            "log_age_yr,M/Ms,Teff,abs mag",
            lambda a, m, k: f"{np.log10(a) + 6},{m / 1047.57},9,{k}",
            "",
        ),
        (
            "# Mass Age Mj Lp\n# (Msun) (Gyr) (mag) (mag)",
            lambda a, m, k: f"{m / 1047.57} {a / 1e3} 9 {k}",
            "[lp]",
        ),
        ("t [Myr]\tmjup\tK", lambda a, m, k: f"{a}\t{m}\t{k}", ""),
    ],
)
def test_tables_as_people_have_them(header, line, band, tmp_path):
    table = read_isochrones(f"{write(tmp_path / 'model.txt', header, line)}{band}")
    for age in (10, 25, 100):
        assert Isochrone.at(table, age).mass(magnitude(age, 7)) == pytest.approx(7, rel=1e-3)


def test_a_fits_table_with_units_and_gaps(tmp_path):
    rows = [(a / 1e3, m, 5.0, 0 if (a, m) == (40, 1) else magnitude(a, m)) for a, m in GRID]
    table = Table(rows=rows, names=("age", "mass_mjup", "H", "K"), units={"age": "Gyr"})
    table.write(tmp_path / "model.fits")
    table = read_isochrones(f"{tmp_path / 'model.fits'}[K]")
    assert list(Isochrone.at(table, 20).masses) == [3, 10, 30]
    assert list(Isochrone.at(table, 10).masses) == [1, 3, 10, 30]


@pytest.mark.parametrize(
    ("header", "line", "message"),
    [
        ("age,mass_mjup,magnitude", "{},{},{}", "like age_myr.*age, mass_mjup, magnitude"),
        ("age_myr,mass,magnitude", "{},{},{}", "like mass_mjup"),
        (
            "age_myr,mass_mjup,H,K",
            "{0},{1},{2},{2}",
            r"could be the magnitude: H, K.*model.csv\[K\]",
        ),
        ("age_myr,mass_mjup,Teff", "{},{},900", "must hold absolute magnitudes"),
        ("age_myr,mass_mjup,logL", "{0},{1},{1}", "fall as the mass rises"),
        ("age_myr,mass_mjup,magnitude", "10,{1},{2}", "several magnitudes"),
        ("age_myr,mass_mjup,magnitude", "{}0,{},{}", "not extrapolated.*100 to 1000 Myr"),
    ],
)
def test_tables_that_would_be_misread(header, line, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        Isochrone.at(read_isochrones(write(tmp_path / "model.csv", header, line.format)), 25)


@pytest.mark.parametrize(
    "grid", [[(a, m + a / 100) for a, m in GRID], [(a + m / 10, m) for a, m in GRID], GRID[4:8]]
)
def test_isochrones_and_tracks_need_no_common_grid(grid, tmp_path):
    table = read_isochrones(write(tmp_path / "model.csv", "age_myr,mass_mjup,mag", grid=grid))
    isochrone = Isochrone.at(table, age := 40 if len(grid) == 4 else 25)
    masses = [isochrone.mass(magnitude(age, mass)) for mass in (0.9, 2, 20, 32)]
    np.testing.assert_allclose(masses, [np.nan, 2, 20, np.nan])
    for age in (5, 200):
        with pytest.raises(ValueError, match="not extrapolated"):
            Isochrone.at(table, age)


@pytest.mark.parametrize(
    ("name", "age", "known", "mass"),
    [
        ("BHAC15_iso.2mass.txt[Mk]", 1, 5.95, 52.4),
        ("model.AMES-Cond-2000.M-0.0.NaCo.Vega.txt[L']", 1, 9.569, 3.14),
        ("BEX_evol_mags_-2_MH_0.00.dat[NACOLp]", 1, 21.99, 10 / 317.83),
    ],
)
def test_models_as_they_are_distributed(name, age, known, mass, data_folder):
    isochrone = Isochrone.at(read_isochrones(data_folder / "isochrones" / name), age)
    assert isochrone.mass(known) == pytest.approx(mass, rel=0.005)


def test_blocks_between_comments_and_with_names_that_run_on(tmp_path):
    lines = ["! Models of", "2015"]
    for age, mass in GRID:
        lines += [f"!  t (Gyr) = {age / 1e3}", "!---", "! M/MsTeff(K)g G"] * (mass == 1)
        lines.append(f"{mass / 1047.57} 900. 4.0 {magnitude(age, mass)}")
    (path := tmp_path / "model").write_text("\n".join(lines))
    assert Isochrone.at(read_isochrones(f"{path}[G]"), 25).mass(magnitude(25, 7)) == pytest.approx(
        7, rel=1e-3
    )
    path.write_text("\n".join([*lines, "0.1 900 4"]))
    with pytest.raises(ValueError, match="Line 24.*heading of its block"):
        read_isochrones(f"{path}[G]")


def test_a_folder_with_a_file_for_each_mass(tmp_path):
    (tmp_path / "README").write_text("Please cite us.")
    for mass in (1, 3, 10):
        rows = [[mass / 1047.57, a / 1e3, 900, magnitude(a, mass)] for a in (5 + mass, 40, 100)]
        path = tmp_path / f"{mass / 1e3}_ATMO_CEQ_vega.txt"
        np.savetxt(path, rows, header="Mass Age Teff MKO_Lp\nM/Msun Gyr K mag")
    isochrone = Isochrone.at(read_isochrones(f"{tmp_path}[MKO_Lp]"), 25)
    assert isochrone.mass(magnitude(25, 7)) == pytest.approx(7, rel=1e-3)
    with pytest.raises(ValueError, match="one mass.*give the folder"):
        read_isochrones(f"{path}[MKO_Lp]")


@pytest.mark.parametrize(
    ("rows", "age"),
    [
        ('500,1,20.5\n"1,200",2,19.5', 1200),
        ("0,5;1;20,5\n1,200;2;19,5", 1.2),
        ("1;1;20,125\n1,200;2;19,125", 1.2),
        ("500\t1\t20.5\n1,200\t2\t19.5", None),
        ("500;1;20,5\n1.200;2;19,5", None),
    ],
)
def test_an_age_that_may_hold_thousands_is_right_or_asked_about(rows, age, tmp_path):
    separator = next(mark for mark in ";\t," if mark in rows)
    (path := tmp_path / "model.csv").write_text(separator.join(["age_myr", "mjup", f"K\n{rows}"]))
    if age:
        assert read_isochrones(path)[0, -1] == pytest.approx(age)
    else:
        with pytest.raises(ValueError, match="line 3.*ambiguous.*Write 1200"):
            read_isochrones(path)


def test_add_masses_and_the_completeness_of_its_table(tmp_path):
    model = write(tmp_path / "model.csv", "age_myr,mass_mjup,magnitude")
    star = {"distance": 0.1 * units.kpc, "age": 10, "star_mag": 8}  # 3 at 10 pc
    contrasts = magnitude(10, np.array([10, 3, 0.1])) - 3
    curve = QTable({"separation_arcsec": [100, 200, 400] * units.mas, "delta_mag": contrasts})
    curve["delta_mag_95"] = contrasts - 0.6
    table = vc.add_masses(curve, model, **star)
    np.testing.assert_allclose(table["mass_mjup"].to_value("M_jup"), [10, 3, np.nan])
    np.testing.assert_allclose(table["mass_mjup_95"].value[:2], np.array([10, 3]) * 10**0.1)
    np.testing.assert_allclose(table["separation_au"].to_value("au"), [10, 20, 40])
    assert "not extrapolated" in table.meta["caveats"][0] and len(curve.colnames) == 3
    assert vc.plots.plot_completeness(table).axes[0].get_ylim() == pytest.approx((1, 30))
    read = Table.read(["x,delta_mag", "1,8", "2,"], format="csv")
    np.testing.assert_allclose(vc.add_masses(read, model, **star)["mass_mjup"].value, [10, np.nan])
    with pytest.raises(ValueError, match="delta_mag.*star_flux"):
        vc.add_masses(read[["x"]], model, **star)
    with pytest.raises(ValueError, match="add_masses"):
        vc.plots.plot_completeness(curve)


def test_a_limit_is_the_greatest_mass_that_could_be_missed():
    assert Isochrone(np.array([5, 12, 16, 64]), np.array([15, 10, 12, 8])).mass(
        10
    ) == pytest.approx(32)


def limits(inner, outer, mass, mass_95):
    return {
        "separation_au": [inner, outer], "masses": [1, 30],
        "magnitudes": [magnitude(10, 1), magnitude(10, 30)],
        "magnitude": 2 * [magnitude(10, mass)], "magnitude_95": 2 * [magnitude(10, mass_95)],
    }  # fmt: skip


def test_the_chance_of_detection_is_that_of_keplers_orbits():
    rng = np.random.default_rng(1)
    e, mean, node, cos_i = rng.random((4, 20_000)) * [[0.999], [2 * np.pi], [2 * np.pi], [1]]
    anomaly = optimize.newton(
        lambda x: x - e * np.sin(x) - mean, np.full(len(e), np.pi), lambda x: 1 - e * np.cos(x)
    )
    place = (np.cos(anomaly) - e + 1j * np.sqrt(1 - e**2) * np.sin(anomaly)) * np.exp(1j * node)
    separation = np.hypot(place.real, place.imag * cos_i)
    star = limits(10, 40, *np.geomspace(1, 30, 40)[[15, 20]])
    found = Completeness.of([[star]])
    inside = [np.mean((a * separation > 10) & (a * separation < 40)) for a in found.axes]
    expected = np.outer([0, 0.5, 0.95, 1], inside)
    np.testing.assert_allclose(found.chance[[0, 15, 20, -1]], expected, atol=0.015)
    blind = limits(10, 40, 1e3, 2e3)
    np.testing.assert_allclose(
        Completeness.of([[blind, star], [blind]]).chance, found.chance / 2, atol=1e-6
    )


@pytest.mark.parametrize(("half", "scale"), [(12, 1), (50, 1), (12, 0.2), (50, 0.2), (25, 3e5)])
def test_the_aperture_holds_its_share_of_all_the_light(half, scale):
    """An Airy pattern whose light sums to 1 at infinity, and to 0.95 on the smallest stamp."""
    fwhm, step = 3.0, np.pi * 1.029 / 3.0
    phase = 1e-9 + step * np.hypot(*np.mgrid[-half : half + 1, -half : half + 1])
    psf = (special.j1(phase) / phase) ** 2 * step**2 / np.pi
    share = aperture(psf, (half, half), fwhm)
    assert encircled_energy(scale * psf, fwhm) == pytest.approx(share, rel=0.02)
    if half == 50:
        assert encircled_energy(scale * (psf + 0.005 * psf.max()), fwhm) is None
