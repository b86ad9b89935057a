"""The paper's method with the shipped networks."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import vip_construct as vc
from vip_construct.adi import checked_job
from vip_construct.core.rings import polar_points
from vip_construct.learning import runtime
from vip_construct.methods.models import as_weights
from vip_construct.methods.sector import method, reuse, sectors
from vip_construct.methods.sector.inference import predictor
from vip_construct.methods.sector.predict import BATCH, inpaint, layout_for, tiles
from vip_construct.pipeline import method_for
from vip_construct.studies.injections import limits as injection
from vip_construct.studies.injections.algorithm import Algorithm
from vip_construct.studies.injections.setup import InjectionSetup

from ..helpers import aperture, assert_same, peak_offset, reversed_, value_at, vip_snr, with_planets


def test_the_papers_network_is_the_default(empty):
    job = checked_job(empty.cube, empty.angles, fwhm=4, method="sector")
    assert method_for(job).describe()["weights_sha256"] == as_weights("sector").checksum


@pytest.mark.parametrize("model", [None, "sector-small", "sector-tuned", "none"])
def test_beta_pic_b(betapic, model):
    frame = vc.construct_adi(
        betapic.cube,
        betapic.angles,
        fwhm=4.8,
        verbose=False,
        method="sector",
        model=model,
        radius_int=11,
        radius_out=22,
    )
    assert vip_snr(frame, betapic.companions[0], 4.8) >= 8
    assert peak_offset(frame, betapic.companions[0]) <= 1.5


def test_kappa_and_b(kapand):
    frame = vc.construct_adi(
        kapand.cube,
        kapand.angles,
        fwhm=5,
        verbose=False,
        method="sector",
        model="sector-small",
        radius_int=86,
        radius_out=96,
    )
    assert vip_snr(frame, kapand.companions[0], 5) >= 10
    assert peak_offset(frame, kapand.companions[0]) <= 1.5


@pytest.mark.parametrize("model", ["sector-small", "sector-tuned", "none"])
def test_a_faint_planet_keeps_about_its_flux_in_the_frame(betapic, model):
    clean = reversed_(vc.ADISequence(betapic.cube[::3], betapic.angles[::3], 4.8, betapic.psf))
    fake = with_planets(clean, (27, 200, 80))
    options = {
        "fwhm": 4.8,
        "verbose": False,
        "method": "sector",
        "model": model,
        "radius_int": 23,
        "radius_out": 31,
    }
    change = vc.construct_adi(fake.cube, fake.angles, **options) - vc.construct_adi(
        clean.cube, clean.angles, **options
    )
    assert aperture(change, fake.companions[0], 4.8) == pytest.approx(80, rel=0.35)


@pytest.mark.parametrize("name", ["betapic", "kapand"])
def test_the_network_beats_biharmonic_inpainting_on_real_patches(name, request):
    """Beyond 2 FWHM. Over beta Pic's core it does worse, as docs/sector.md records."""
    from skimage.restoration import inpaint_biharmonic

    sequence, rng = request.getfixturevalue(name), np.random.default_rng(0)
    coefficients, shape = sectors.spline_coefficients(sequence.cube), sequence.cube.shape
    points = rng.uniform(10, shape[-1] / 2 - 12, 300) * np.exp(2j * np.pi * rng.random(300))
    squares = [
        sectors.extract(coefficients, shape, sectors.Sector(p.real, p.imag, 24))[
            rng.integers(shape[0])
        ]
        for p in points
    ]
    truth, hidden = sectors.unit_range(np.array(squares))[0], sectors.mask_disc(5, 24)
    network = inpaint(truth, hidden, predictor(as_weights("sector")))
    smooth = np.array([inpaint_biharmonic(square, hidden) for square in truth])
    assert np.std((network - truth)[:, hidden]) < np.std((smooth - truth)[:, hidden])


def test_the_default_stride_agrees_with_the_papers(planet, tiny_unet):
    options = {
        "fwhm": 4,
        "verbose": False,
        "method": "sector",
        "model": tiny_unet,
        "restore": False,
        "radius_int": 9,
        "radius_out": 21,
    }
    fast, paper = (
        vc.construct_adi(planet.cube, planet.angles, stride=s, **options) for s in (None, 1)
    )
    where = planet.companions[0]
    assert max(peak_offset(fast, where), peak_offset(paper, where)) < 1
    assert aperture(fast, where, 4) == pytest.approx(aperture(paper, where, 4), rel=0.25)
    assert vip_snr(fast, where, 4) == pytest.approx(vip_snr(paper, where, 4), rel=0.25)


def test_stride_one_is_the_papers_steps(planet, tiny_unet):
    options = {"fwhm": 4, "method": "sector", "model": tiny_unet, "stride": 1, "restore": False}
    maps = vc.construct_maps(
        planet.cube,
        planet.angles,
        verbose=False,
        full_output=True,
        radius_int=14,
        radius_out=16,
        **options,
    )
    square = sectors.extract(
        sectors.spline_coefficients(planet.cube), planet.cube.shape, sectors.Sector(15, 0, 19.2)
    ).astype(float)
    low, span = square.min(axis=(1, 2), keepdims=True), np.ptp(square, axis=(1, 2), keepdims=True)
    masked = (square - low) / span * ~sectors.mask_disc(4, 19.2)
    predicted = low + span * tiny_unet.predict_on_batch(masked[..., None])[..., 0]
    x, z = (
        (predicted.reshape(len(square), -1) - square.min()) / np.ptp(square),
        (square - predicted)[:, 16, 16],
    )
    expected = z - x @ np.linalg.solve(x.T @ x + 0.1 * np.eye(1024), x.T @ z)
    shrinkage = maps.detection[25, 40] / maps.frame[25, 40]
    np.testing.assert_allclose(
        maps.residuals[:, 25, 40] * shrinkage, expected, atol=0.02 * expected.std()
    )


@pytest.fixture
def squares_seen(monkeypatch):
    """The number of squares in each batch that a network is given."""
    counts = []

    def counting(model):
        predict = predictor(model)
        return lambda batch: counts.append(len(batch)) or predict(batch)

    monkeypatch.setattr(method, "predictor", counting)
    return counts


@pytest.mark.parametrize(
    ("model", "room"), [("sector-small", True), ("sector-small", False), ("sector-tuned", True)]
)
def test_fake_planets_reuse_one_pass_and_measure_the_same(
    empty, squares_seen, model, room, monkeypatch
):
    monkeypatch.setattr(method, "MOST_BYTES", 2**30 * room)
    options = {"method": "sector", "model": model, "radius_int": 10, "radius_out": 20}
    algorithm = Algorithm.of(vc.construct_adi, options, 4, empty.psf)
    setup = InjectionSetup(
        empty.cube, empty.angles, None, empty.psf, 4, transmission=None, radii=np.array([16.0]),
        free=np.ones((1, 360), bool), algorithms={"ours": algorithm},
    )  # fmt: skip
    ring = injection.empty_rings(setup, "ours")[0, 0]
    area = checked_job(empty.cube, empty.angles, fwhm=4, **options).area
    one_pass = len(empty.cube) * len(tiles(area, layout_for(4, None, None, None)))
    for sigmas in (0.01, 0.5, 6):
        planets = ((16, 70, sigmas * ring.std()),)
        cube = setup.with_planets(planets)
        expected = algorithm.at(polar_points([16], [70]), cube, setup.angles, 4, False)[0, 0]
        squares_seen.clear()
        quick = injection.at_planets(setup, "ours", planets)[0, 0]
        # Each pixel blends four sectors, so a planet's track meets a third of this thin ring's.
        assert sum(squares_seen) < 0.4 * one_pass
        assert quick - ring[70] == pytest.approx(expected - ring[70], rel=0.03)
    # A worker that has not made the first pass makes it, and so gets the same number.
    assert injection.at_planets(replace(setup), "ours", planets)[0, 0] == pytest.approx(quick)


@pytest.mark.parametrize("model", ["sector-small", "sector-tuned"])
def test_flux_needs_no_second_run_and_is_that_of_the_full_calculation(
    empty, squares_seen, model, monkeypatch
):
    fake = with_planets(empty, (15, 40, 3e-3 * empty.star_flux))
    options = {"fwhm": 4, "verbose": False, "method": "sector", "model": model}
    options |= {"psf": empty.psf, "radius_int": 10, "radius_out": 20}
    maps = vc.construct_maps(fake.cube, fake.angles, **options)
    squares_seen.clear()
    quick = maps.flux
    assert not squares_seen
    monkeypatch.setattr(method, "MOST_BYTES", 0)
    monkeypatch.setattr(reuse, "_READ", 100)
    full = vc.construct_maps(fake.cube, fake.angles, **options)
    assert np.all(np.abs(quick - full.flux) <= 0.25 * full.flux_error + 1e-6)


def test_no_network_is_one_that_returns_its_input_and_needs_no_tensorflow(planet, monkeypatch):
    options = {"fwhm": 4, "verbose": False, "method": "sector", "radius_out": 18}
    in_keras = vc.construct_adi(planet.cube, planet.angles, model=vc.load_model("none"), **options)
    monkeypatch.setattr(runtime, "_inherited", True)  # as in a forked child, where it refuses
    assert_same(vc.construct_adi(planet.cube, planet.angles, model="none", **options), in_keras)
    stages = vc.inspect_patch(planet.cube, planet.angles, 40, 25, fwhm=4, model="none")
    visible = ~stages.hidden
    np.testing.assert_allclose(stages.prediction[:, visible], stages.truth[:, visible], atol=1e-6)
    assert np.ptp(stages.prediction[:, stages.hidden], axis=1).max() == 0
    with pytest.raises(ValueError, match="Pass method='sector'"):
        vc.construct_adi(planet.cube, planet.angles, fwhm=4, model="none")


def test_a_patch_shows_the_speckles_though_the_tuned_networks_output_does_not(betapic):
    stages = vc.inspect_patch(betapic.cube, betapic.angles, 34, 52, fwhm=4.8, model="sector-tuned")
    truth = stages.truth[:, stages.hidden]
    after, before = (
        np.std(x[:, stages.hidden] - truth) for x in (stages.speckles, stages.prediction)
    )
    assert after < 0.25 * min(before, truth.std())
    titles = [axes.get_title() for axes in vc.plots.plot_patch(stages).axes]
    assert "Speckles, after the ridge" in titles


@given(st.floats(-30, 30), st.floats(-30, 30), st.integers(0, 99))
def test_a_square_is_interpolated_on_pixels_as_scipy_does_it(dx, dy, seed):
    rng, sector = np.random.default_rng(seed), sectors.Sector(dx, dy, 24)
    square, points = rng.random((32, 32)), rng.uniform(-7, 7, (2, 20)) + [[dy], [dx]]
    plain = ndimage.map_coordinates(square, sector.on_square(*points), mode="mirror")
    np.testing.assert_allclose(sector.to_pixels(*points) @ square.ravel(), plain, atol=1e-5)


def test_batches_bound_the_memory():
    sizes = []
    inpaint(
        np.random.default_rng(0).random((1000, 32, 32)),
        sectors.mask_disc(5, 24),
        lambda b: sizes.append(len(b)) or b,
    )
    assert max(sizes) == BATCH and sum(sizes) == 1000


@pytest.fixture(scope="module")
def photometry(empty, tiny_unet):
    """Measures planets given as (theta, sigmas): their shares of flux, and errors in sigmas."""
    options = {"fwhm": 4, "verbose": False, "method": "sector", "model": tiny_unet}
    options |= {"psf": empty.psf, "radius_int": 10, "radius_out": 20}
    clean = vc.construct_maps(empty.cube, empty.angles, **options)
    sigma = clean.flux_error[25, 40]

    def measure(*planets):
        fake = with_planets(empty, *((15, theta, sigmas * sigma) for theta, sigmas in planets))
        maps = vc.construct_maps(fake.cube, fake.angles, **options)
        fluxes, errors = (
            np.array([value_at(image, where) for where in fake.companions]) / sigma
            for image in (maps.flux - clean.flux, maps.flux_error)
        )
        return fluxes / [sigmas for _, sigmas in planets], errors

    return measure


@pytest.mark.parametrize("sigmas", [4, 100])
def test_its_flux_map_is_calibrated(photometry, sigmas):
    shares = [photometry((theta, sigmas))[0] for theta in (20, 140, 260)]
    assert np.mean(shares) == pytest.approx(1, abs=0.15)


def test_bright_planets_in_one_ring_each_keep_their_flux(photometry):
    shares, _ = photometry((20, 100), (140, 100), (260, 100))
    assert shares == pytest.approx(1, abs=0.1)


def test_a_very_bright_planet_keeps_its_flux_its_error_and_its_neighbour(photometry):
    (bright, faint), errors = photometry((20, 1000), (110, 10))
    assert bright == pytest.approx(1, abs=0.05) and faint == pytest.approx(1, abs=0.3)
    assert errors.min() > 0.4 and errors.max() < 3


def test_by_default_a_bright_planet_keeps_its_flux_in_the_frame(empty):
    flux = 1e-2 * empty.star_flux
    fake = with_planets(empty, (15, 40, flux))
    options = {"fwhm": 4, "verbose": False, "method": "sector", "model": "sector-small"}
    options |= {"radius_int": 10, "radius_out": 20}
    papers, default = (
        aperture(
            vc.construct_adi(fake.cube, fake.angles, restore=restore, **options),
            fake.companions[0],
            4,
        )
        for restore in (False, None)
    )
    assert papers < 0.5 * flux and default == pytest.approx(flux, rel=0.1)


@pytest.mark.parametrize("restore", [False, True])
@pytest.mark.parametrize("angles", [[30.0], [0.0, 10.0]])
def test_one_or_two_frames_with_references(empty, angles, restore):
    chosen, flux = [4, 9][: len(angles)], 2e-3 * empty.star_flux
    science = replace(empty, cube=empty.cube[chosen], angles=np.array(angles))
    fake, references = with_planets(science, (15, 40, flux)), 3 * np.delete(empty.cube, chosen, 0)
    frame = vc.construct_adi(
        fake.cube, fake.angles, references, fwhm=4, verbose=False, method="sector",
        model="sector-small", restore=restore, radius_int=10, radius_out=20,
    )  # fmt: skip
    assert peak_offset(frame, fake.companions[0]) < 1
    assert vip_snr(frame, fake.companions[0], 4) > 5
    if restore:
        assert aperture(frame, fake.companions[0], 4) == pytest.approx(flux, rel=0.25)


@pytest.mark.parametrize("stride", [7, 8, 9, 10])
def test_a_stride_as_wide_as_the_area_works_or_is_refused(empty, tiny_unet, stride):
    options = {"method": "sector", "model": tiny_unet, "verbose": False, "mask_radius": 7}
    options |= {"radius_out": 4.5, "stride": stride}
    if stride > 8:
        with pytest.raises(ValueError, match="stride, for this radius_out"):
            vc.construct_adi(empty.cube, empty.angles, **options)
    else:
        assert np.isfinite(vc.construct_adi(empty.cube, empty.angles, **options)).all()
