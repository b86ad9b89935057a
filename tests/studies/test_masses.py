"""Isochrones, masses, the chance of detection, and the share of a PSF in the aperture."""

import numpy as np
import pytest
from astropy.table import Table
from scipy import optimize, special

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
