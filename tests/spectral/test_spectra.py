"""A source's flux in each channel, and its covariance."""

import numpy as np
import pytest

import vip_construct as vc

from ..helpers import value_at
from .conftest import COLOURS, FLAT


def test_spectra_are_true_to_their_covariance_and_beat_adi(ifs):
    spectrum, shares, squares, ours, adi = COLOURS["methane"], [], [], [], []
    for theta in (0, 60, 120):
        made = [ifs.planet(spectrum, 15, *place) for place in ((12, theta), (17, theta + 170))]
        cube = ifs.cube + made[0][0] + made[1][0]
        maps, alone = ifs.maps(cube), ifs.maps(cube, scale_list=None, collapse_ifs=None)
        for _, where, flux in made:
            table = vc.extract_spectrum(maps, where[0] + 0.4, where[1] - 0.3)
            miss = np.array(table["flux"]) - flux * spectrum
            shares.append(table["flux"].mean() / flux)
            squares.append(miss @ np.linalg.solve(table.meta["covariance"], miss) / 7)
            ours.append(miss / flux)
            adi.append([value_at(channel, where) / flux for channel in alone.flux] - spectrum)
    assert np.mean(shares) == pytest.approx(1, abs=0.05)
    assert 0.6 < np.mean(squares) < 1.6
    assert np.linalg.norm(ours) < 0.5 * np.linalg.norm(adi)


def test_a_bright_neighbour_is_fitted_too(ifs):
    faint, where, flux = ifs.planet(COLOURS["red"], 40, 12)
    bright = ifs.planet(FLAT, 400, 18)[0]
    table = vc.extract_spectrum(ifs.maps(ifs.cube + faint + bright), *where)
    assert np.abs(table["flux"] - flux * COLOURS["red"]).max() < 0.25 * flux


@pytest.mark.filterwarnings("ignore:.*are left out")
def test_contrasts_transmission_and_dead_channels(ifs):
    planet, where, flux = ifs.planet(FLAT, 400)
    cube, star = ifs.cube + planet, 1e4 * np.arange(1.0, 8)
    cube[1] = np.nan
    curve = [[0, 5, 40, 41], [0, 0.5, 0.5, 1]]
    maps = ifs.maps(cube, scale_list=None, collapse_ifs=None, transmission=curve)
    table = vc.extract_spectrum(maps, *where, star_flux=star)
    live = np.arange(7) != 1
    assert np.isnan(table["flux"][1])
    assert np.array(table["contrast"])[live] == pytest.approx(2 * flux / star[live], rel=0.15)
    errors = np.diag(table.meta["contrast_covariance"])[live] ** 0.5
    assert errors == pytest.approx(np.array(table["flux_error"] / star)[live])


def test_empty_sky_keeps_the_place_and_has_no_flux(ifs):
    table = vc.extract_spectrum(ifs.empty, 38, 30)
    assert (table.meta["x"], table.meta["y"]) == pytest.approx((38, 30), abs=0.01)
    assert np.abs(table["flux"] / table["flux_error"]).max() < 4


def test_bad_requests_are_refused(ifs, empty):
    with pytest.raises(ValueError, match="several channels"):
        vc.extract_spectrum(vc.construct_maps(empty.cube, empty.angles, fwhm=4), 30, 30)
    with pytest.raises(ValueError, match="outside the reduced"):
        vc.extract_spectrum(ifs.empty, 2, 3)
    with pytest.raises(ValueError, match="x must"):
        vc.extract_spectrum(ifs.empty, np.nan, 3)
    with pytest.raises(ValueError, match="each of the 7 channels"):
        vc.extract_spectrum(ifs.empty, 38, 30, star_flux=1e4)


def test_the_real_companion_of_one_sphere_exposure(data_folder):
    with pytest.warns(vc.ConstructWarning, match="no science_cube"):
        data = vc.prepare_ifs(data_folder / "sphere_ifs/6-15-1", verbose=False).sequence
    scales = data.wavelengths.max() / data.wavelengths
    maps = vc.construct_maps(data.cube, data.angles, None, scales, psf=data.psf, verbose=False)
    best = vc.find_candidates(maps)[0]
    assert best["significant"] and best["separation_px"].value == pytest.approx(30.7, abs=0.5)
    table = vc.extract_spectrum(maps, best["x"], best["y"], star_flux=data.star_spectrum)
    # Its peak is 0.19 of the star's in the first channel, and 0.28 in the last.
    margin = 2 * table["contrast_error"]
    assert np.all((table["contrast"] + margin > 0.18) & (table["contrast"] - margin < 0.3))
    assert table["contrast"][:13].mean() < table["contrast"][-13:].mean()
    assert best["psf_width"] > 1.1 and table.meta["chi2_reduced"] > 2
    # Plain apertures on the companion and on the star, which share the frame, agree with both.
    y, x = np.indices((80, 80))
    fwhms = [vc.measure_fwhm(psf) for psf in data.psf]
    near = [[np.hypot(x - a, y - b) < w / 2 for a, b in ((69, 50), (40, 40))] for w in fwhms]
    sums = np.einsum("cyx,ckyx->k", np.nan_to_num(data.cube[:, 0]), near)
    for flux in (best["flux"], table["flux"].mean()):
        assert abs(flux - sums[0] / sums[1] * data.star_flux) < 2.5 * best["flux_error"]
