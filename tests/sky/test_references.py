"""Reference stars (RDI), on real data from the ground and from JWST."""

from dataclasses import replace

import numpy as np
import pytest
from references import depth_ratios
from scipy import ndimage
from vip_hci import metrics
from vip_hci.psfsub import pca

import vip_construct as vc
from vip_construct.core.psf import airy, source_cube
from vip_construct.inputs.point_source import own_psf
from vip_construct.sky import detection

from ..helpers import (
    aperture,
    assert_same,
    distance_from,
    maps_of,
    misfit,
    peak_offset,
    position,
    value_at,
    with_planets,
    with_sky,
)


@pytest.fixture(scope="module")
def pharo(alphaoph):
    """One calibrator against the other: no planet and no rotation."""
    frames = alphaoph.reference
    return replace(alphaoph, cube=frames[99:139], angles=np.zeros(40), reference=frames[:99])


@pytest.fixture(scope="module")
def nircam(aumic):
    """A reference star's two rolls against the other references."""
    frames = aumic.reference
    return replace(aumic, cube=frames[:2], reference=frames[2:], psf=airy(aumic.fwhm))


@pytest.fixture(scope="module")
def single(nircam):
    return replace(nircam, cube=nircam.cube[:1], angles=np.zeros(1), reference=nircam.reference[:1])


@pytest.fixture(params=["pharo", "nircam", "single"])
def sequence(request):
    return request.getfixturevalue(request.param)


def test_rounding_in_a_large_library_does_not_choose_the_result(alphaoph):
    jitter = 1 + 2e-7 * np.random.default_rng(0).normal(size=alphaoph.reference.shape)
    nudged = replace(alphaoph, reference=alphaoph.reference * jitter)
    assert_same(*(np.nan_to_num(maps_of(each, psf=None).snr) for each in (nudged, alphaoph)))


def test_the_stars_fit_needs_points_only_for_the_references_sources(nircam, monkeypatch):
    planets = [(30, 40, 60), (55, 200, 8)]
    light = source_cube(nircam.cube.shape, np.zeros(1), nircam.psf, [(42, 120, 30)])
    data = replace(with_planets(nircam, *planets), reference=nircam.reference + light)
    quick, split = maps_of(data), detection.split_points
    monkeypatch.setattr(detection, "split_points", lambda *given: split(*given[:-1], False))
    full = maps_of(data)
    measured = full.flux_error > 0
    differences = (quick.flux - full.flux)[measured] / full.flux_error[measured]
    assert 0 < differences.std() < 0.05 and np.abs(differences).max() < 0.5


def test_the_draw_of_the_random_skies_hardly_moves_a_flux(pharo, monkeypatch):
    generator, errors = np.random.default_rng, []
    for seed in range(4):
        monkeypatch.setattr(np.random, "default_rng", lambda _, seed=seed: generator(seed))
        error = maps_of(pharo).flux_error
        errors.append(error[(distance_from(error, (29, 29)) > 3 * pharo.fwhm) & (error > 0)])
    assert 0 < np.std(np.log(errors), axis=0).max() < 0.01


def test_alpha_oph_b(alphaoph):
    maps = maps_of(alphaoph, psf=None)
    near = distance_from(maps.snr, (24, 30)) < 1.5
    assert maps.snr[near].max() > 3.5
    assert maps.flux[near].max() / alphaoph.star_flux == pytest.approx(0.04, rel=0.3)


def with_companion(sequence, radius, sigmas):
    """The sequence with a source on +x of the detector, and its flux."""
    place = radius, sequence.angles.mean()
    flux = sigmas * value_at(maps_of(sequence).flux_error, position(sequence.cube.shape, *place))
    return with_planets(sequence, (*place, flux)), flux


@pytest.mark.parametrize(("radius", "sigmas"), [(22, 300), (22, 900), (13, 1000), (13, 3000)])
def test_a_bright_companion_with_bright_rings_is_one_point(pharo, radius, sigmas):
    fake, flux = with_companion(pharo, radius, sigmas)
    best = vc.find_candidates(maps_of(fake))[0]
    assert best["flux"] == pytest.approx(flux, rel=0.02)
    assert best["flux_error"] < 0.02 * flux


@pytest.mark.parametrize(
    ("margin", "sigmas"), [(0, 1000), (2, 1000), (3, 1000), (4, 1000), (6, 1000), (4, 10000)]
)
def test_a_bright_source_beside_the_detectors_edge_makes_no_false_light(nircam, margin, sigmas):
    fake, flux = with_companion(nircam, 40, sigmas)
    measured = np.where(np.arange(121) <= 100 + margin, 1, np.nan)
    with pytest.warns(vc.ConstructWarning, match="carry no weight"):
        maps = maps_of(
            replace(fake, cube=fake.cube * measured, reference=fake.reference * measured)
        )
    assert vc.find_candidates(maps)[0]["flux"] == pytest.approx(flux, rel=0.03)
    assert np.abs(maps.snr[distance_from(maps.snr, fake.companions[0]) > 4 * fake.fwhm]).max() < 5.5


def test_the_edges_of_au_mics_whole_field_make_no_false_arcs(aumic):
    snr = maps_of(vc.load_aumic(size=351)).snr
    # Three background sources lie out there, each a few pixels across.
    assert 0 < np.sum((np.abs(snr) > 15) & (distance_from(snr, (175, 175)) > 100)) < 40


def test_the_sky_is_not_carried_on_beyond_the_detector(nircam):
    fake, _ = with_companion(nircam, 40, 300)
    measured = np.where(np.arange(121) <= 100, 1, np.nan)
    with pytest.warns(vc.ConstructWarning, match="carry no weight"):
        sky = maps_of(replace(fake, cube=fake.cube * measured, angles=0 * fake.angles)).sky
    assert sky[:, 99].max() > 0 and not sky[:, 102:].any()


def test_both_arms_of_au_mic(aumic):
    sky = maps_of(aumic).sky
    for radius in (20, 30, 40):
        around = [value_at(sky, position(sky.shape, radius, theta)) for theta in range(360)]
        for arm in (128 + 90, 128 - 90):
            side = np.roll(around, 90 - arm)[:180]
            assert abs(np.argmax(side) - 90) < 4 and side.max() > 5 * np.median(around)


def test_the_stars_far_wings_stay_out_of_au_mics_sky(data_folder):
    data = vc.prepare_jwst(data_folder / "jwst_aumic", verbose=False).sequence
    given = data.cube, data.angles, data.reference, None, data.fwhm, False
    sky = vc.construct_adi(*given, extended=True)
    south, arm = (value_at(sky, position(sky.shape, 100, theta)) for theta in (285, 38))
    assert south < 0.1 * arm


def test_au_mic_keeps_its_broad_light_without_a_psf(aumic):
    """PCA on the references alone hardly subtracts a disk, so its sum is a fair measure."""
    theirs = pca(aumic.cube, aumic.angles, aumic.reference, ncomp=6, imlib="opencv", verbose=False)
    ring = np.abs(distance_from(theirs, (60, 60)) - 38) < 12
    light = ring & (ndimage.gaussian_filter(theirs, 3) > np.median(theirs[ring]))
    floor = np.median(theirs[ring & ~light])
    assert maps_of(aumic).sky[light].sum() == pytest.approx((theirs - floor)[light].sum(), rel=0.3)


@pytest.mark.parametrize("sigmas", [3, 100])
def test_fluxes_are_true(sequence, sigmas):
    before, shares = maps_of(sequence), []
    for theta in (20, 140, 260):
        radius = 5 * sequence.fwhm
        flux = sigmas * value_at(before.flux_error, position(before.flux.shape, radius, theta))
        fake = with_planets(sequence, (radius, theta, flux))
        shares.append(value_at(maps_of(fake).flux - before.flux, fake.companions[0]) / flux)
    assert np.mean(shares) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("with_psf", [False, True])
def test_vips_throughput_is_true(sequence, with_psf):
    """PHARO's PSF is far from round, and its stamp ends on a bright halo."""
    found, radii = metrics.throughput(
        sequence.cube, sequence.angles, sequence.psf, sequence.fwhm, vc.construct_adi,
        cube_ref=sequence.reference, imlib="opencv", verbose=False,
        psf=sequence.psf if with_psf else None,
    )[:2]  # fmt: skip
    assert found[0, radii > 2.5 * sequence.fwhm] == pytest.approx(1, abs=0.2)


def test_the_second_roll_deepens_the_limits(nircam):
    still, rolled = (
        maps_of(replace(nircam, angles=a)).flux_error for a in (np.zeros(2), nircam.angles)
    )
    outer = np.abs(distance_from(still, (60, 60)) - 35) < 20
    assert np.median(rolled[outer] / still[outer]) < 0.8


def test_references_never_cost_depth_and_related_ones_add_to_it(betapic):
    ratios = depth_ratios("beta Pic, 10°", azimuths=3)
    assert min(ratios["unrelated"].min(), ratios["related"].min()) > 0.97
    assert ratios["related"].mean() > 1.12


def test_references_may_differ_in_brightness_background_and_centring(pharo):
    rng = np.random.default_rng(0)
    odd = [
        rng.uniform(0.2, 5)
        * ndimage.shift(frame, rng.uniform(-0.3, 0.3, 2), order=5, mode="nearest")
        + rng.uniform(0, 300)
        for frame in pharo.reference
    ]
    plain, found = (
        maps_of(replace(pharo, reference=r)).flux_error for r in (pharo.reference, np.array(odd))
    )
    assert np.median(found[plain > 0] / plain[plain > 0]) < 1.15


@pytest.mark.parametrize("share", [1, 0.5])
def test_a_source_in_the_references_leaves_no_hole_and_no_peak(sequence, share):
    clean, radius = maps_of(sequence), 6 * sequence.fwhm
    where = position(clean.flux.shape, radius, 130)
    brighter = sequence.reference[0].std() / sequence.cube[0].std()
    flux, reference = 200 * brighter * value_at(clean.flux_error, where), sequence.reference.copy()
    count = max(1, int(share * len(reference)))
    reference[:count] += source_cube(
        reference.shape, np.zeros(count), sequence.psf, [(radius, 130, flux)]
    )
    snr = maps_of(replace(sequence, reference=reference)).snr
    near = np.abs(distance_from(snr, position(snr.shape, 0, 0)) - radius) < 2 * sequence.fwhm
    assert np.abs(snr[near]).max() < max(5.5, np.abs(clean.snr[near]).max() + 1)


def test_an_overshooting_negative_planet_still_shows(pharo):
    clean, where = maps_of(pharo), position(pharo.cube.shape, 18, 200)
    sigma = value_at(clean.flux_error, where)
    depths = [
        aperture(
            maps_of(with_planets(pharo, (18, 200, -k * sigma))).frame - clean.frame,
            where,
            pharo.fwhm,
        )
        for k in (2, 20, 200)
    ]
    assert max(depths) < -0.5 * sigma
    # Once it is detected, NEGFC needs a figure of merit that keeps rising with the overshoot.
    assert depths[2] < depths[1] - 0.3 * sigma


def test_references_show_a_face_on_ring(nircam):
    fake, truth = with_sky(nircam, lambda x, y: 2 * np.exp(-0.5 * ((np.hypot(x, y) - 35) / 2) ** 2))
    assert misfit(maps_of(fake).sky, truth, distance_from(truth, (60, 60)) > 10) < 0.3


def test_thousands_of_references_and_a_number_for_each_channel(pharo):
    noise = np.random.default_rng(0).normal(0, 5, (1188, 59, 59))
    many = (np.tile(pharo.reference, (12, 1, 1)) + noise).astype(np.float32)
    fake = with_planets(pharo, (16, 200, 1500))
    frames = vc.construct_adi(
        [fake.cube, fake.cube],
        fake.angles,
        [many, many[:7]],
        fwhm=pharo.fwhm,
        psf=pharo.psf,
        collapse_ifs=None,
        verbose=False,
    )
    for frame in frames:
        assert peak_offset(frame, fake.companions[0]) < 1
        assert aperture(frame, fake.companions[0], pharo.fwhm) == pytest.approx(1500, rel=0.15)


def test_a_transmission_curve_corrects_fluxes_and_nothing_else(planet):
    plain, dimmed = (maps_of(planet, transmission=t) for t in (None, [[0, 30], [0, 1]]))
    assert dimmed.flux[25, 40] == pytest.approx(2 * plain.flux[25, 40])
    assert dimmed.flux_error[25, 40] == pytest.approx(2 * plain.flux_error[25, 40], rel=1e-3)
    np.testing.assert_allclose(dimmed.snr, plain.snr, atol=1e-3)
    for curve, message in (([[0, 30], [0, 100]], "percent"), ([[0, 1.5], [0, 1]], "arcsec")):
        with pytest.raises(ValueError, match=message):
            maps_of(planet, transmission=curve)


def test_a_bare_star_is_its_own_psf_but_a_leak_through_a_mask_is_not(alphaoph, aumic):
    assert own_psf(np.median(alphaoph.cube, axis=0), alphaoph.fwhm) is not None
    assert own_psf(np.median(aumic.cube, axis=0), aumic.fwhm) is None


def test_the_two_images_of_au_mic_agree_and_the_error_is_its_scatter(aumic):
    maps, (y, x) = maps_of(aumic, psf=airy(aumic.fwhm)), np.indices((121, 121)) - 60
    radius, height = np.hypot(x, y), np.abs(((y - 1j * x) * np.exp(-1j * np.deg2rad(128.4))).imag)
    for ring in (np.abs(radius - middle) < 4 for middle in (28, 40, 52)):
        on, off = ring & (height < 1), ring & (height > 0.75 * radius) & (y > 0)
        assert maps.sky[on].mean() == pytest.approx(maps.image[on].mean(), rel=0.1)
        assert 0.6 < np.median(maps.image_error[off]) / maps.image[off].std() < 1.8


def test_steady_speckles_of_alpha_oph_are_not_significant(alphaoph):
    table = vc.find_candidates(maps_of(alphaoph, psf=None))
    others = table[np.hypot(table["x"].value - 24, table["y"].value - 30) > 1.5]
    assert len(others) and others["expected_false"].min() > 0.02
