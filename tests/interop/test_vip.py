"""VIP's own tools, unpatched, with algo=construct_adi."""

import numpy as np
import pytest
from vip_hci import fm, metrics

import vip_construct as vc
from vip_construct import construct_adi

from ..helpers import (
    aperture,
    assert_same,
    cropped,
    distance_from,
    peak_offset,
    position,
    run_python,
    value_at,
    vip_snr,
    with_planets,
)


def extras(method):
    return {name: value for name, value in method.items() if name not in ("fwhm", "verbose")}


def test_throughput_is_near_one(empty, method):
    found = metrics.throughput(
        empty.cube,
        empty.angles,
        empty.psf,
        4,
        construct_adi,
        nbranch=2,
        inner_rad=2,
        fc_snr=4,
        noise_sep=None,
        verbose=False,
        imlib="opencv",
        psf=empty.psf[6:-6, 6:-6],  # VIP cuts what it injects to 3 FWHM
        **extras(method),
    )[0]
    assert np.median(found) == pytest.approx(1, abs=0.15 if method["method"] == "dense" else 0.4)


@pytest.mark.parametrize("given", [True, False], ids=["psf", "no psf"])
@pytest.mark.parametrize("name", ["starlight", "hip15039"])
def test_vips_default_throughput_is_true(name, given, request):
    """VIP injects a radial row of planets at 100 sigma, 3 px apart."""
    data = request.getfixturevalue(name)
    options = {"verbose": False, "imlib": "opencv"} | ({"psf": data.psf} if given else {})
    found, radii = metrics.throughput(
        data.cube, data.angles, data.psf, data.fwhm, construct_adi, **options
    )[:2]
    assert found[0, radii >= 2.5 * data.fwhm] == pytest.approx(1, abs=0.2)


def test_vips_default_curve_agrees_with_measure_contrast(starlight):
    data, radii = cropped(starlight, 38), [17, 24, 31]
    theirs = metrics.contrast_curve(
        data.cube,
        -data.angles,
        data.psf,
        4.8,
        0.027,
        1e6,
        construct_adi,
        plot=False,
        verbose=False,
        imlib="opencv",
        psf=data.psf,
    )
    ours = vc.measure_contrast(
        data.cube, data.angles, 4.8, psf=data.psf, radii=radii, n_azimuths=2, verbose=False
    )
    ratios = (
        1e6 * np.interp(radii, theirs["distance"], theirs["sensitivity_student"]) / ours["flux"]
    )
    # VIP's curve is the deeper: its smoothed noise is low here, and its throughput is over 1.
    assert ratios.value == pytest.approx(1, abs=0.3)
    assert np.mean(ratios) == pytest.approx(1, abs=0.25)
    frame = construct_adi(data.cube, -data.angles, fwhm=4.8, psf=data.psf, verbose=False)
    for radius, row in zip(radii, ours, strict=True):
        ring = [aperture(frame, position(frame.shape, radius, t), 4.8) for t in range(0, 360, 4)]
        needed = row["threshold"] * np.std(ring) * (1 + 1 / (2 * np.pi * radius / 4.8 - 1))
        assert row["flux"] * row["throughput"] == pytest.approx(needed, rel=0.05)


@pytest.mark.parametrize("name", ["PCA_Params", "PCA_ANNULAR_Params"])
def test_a_call_written_for_pca_runs_with_one_warning(planet, name):
    import dataclasses

    from vip_hci import psfsub

    every = {field.name: field.default for field in dataclasses.fields(getattr(psfsub, name))}
    every |= {"cube": planet.cube, "angle_list": planet.angles, "imlib": "opencv"}
    with pytest.warns(vc.ConstructWarning, match="ignores.*ncomp") as caught:
        frame = construct_adi(**every, border_mode="constant")
    assert len(caught) == 1
    assert_same(frame, construct_adi(planet.cube, planet.angles, fwhm=4, collapse="median"))
    with pytest.raises(TypeError, match="Did you mean 'ncomp'"):
        construct_adi(planet.cube, planet.angles, ncmp=3)


def test_pcas_keywords_that_mean_something_here(planet):
    cube, options = np.array([planet.cube * k for k in (1, 2, 6)]), {"fwhm": 4}
    plain = construct_adi(planet.cube, planet.angles, radius_int=7, **options)
    assert_same(construct_adi(planet.cube, planet.angles, mask_center_px=7, **options), plain)
    two = construct_adi(cube, planet.angles, radius_int=7, ifs_collapse_range=(1, 3), **options)
    assert_same(two, 4 * plain)


def test_a_planet_at_vips_contrast_limit_has_about_that_snr(empty, method):
    table = vc.vip_contrast_curve(
        empty.cube,
        empty.angles,
        4,
        psf=empty.psf,
        star_flux=empty.star_flux,
        plate_scale=0.02,
        nbranch=2,
        **extras(method),
    )
    assert (
        table["separation_arcsec"].unit == "arcsec"
        and (table["contrast"] > table["contrast_gaussian"]).all()
    )
    flux = np.interp(16, table["separation_px"].value, table["contrast_gaussian"]) * empty.star_flux
    fakes = [with_planets(empty, (16, theta, flux)) for theta in range(0, 360, 60)]
    if method["method"] == "sector":  # slow, and only the planets' ring is scored
        method |= {"radius_int": 13, "radius_out": 19}
    snrs = [
        vip_snr(construct_adi(f.cube, f.angles, psf=empty.psf, **method), f.companions[0], 4)
        for f in fakes
    ]
    assert np.median(snrs) == pytest.approx(5, rel=0.35)


def test_completeness(empty, method):
    """VIP counts a planet as found when its S/N tops that of the brightest speckle."""
    small = cropped(empty, 18, slice(None, None, 2))  # VIP maps the whole S/N for each planet
    # A wider blank centre would reach VIP's S/N map, whose false peaks there set the threshold.
    ring = {"radius_int": 1, "radius_out": 15, "psf": small.psf}
    frame = construct_adi(small.cube, small.angles, **method, **ring)
    speckle = metrics.snrmap(frame, 4, approximated=True, nproc=1, verbose=False).max()
    noise = metrics.noise_per_annulus(frame, 1, 4, init_rad=10, verbose=False)[0][0]
    fake = with_planets(small, (10, 45, speckle * noise))
    added = construct_adi(fake.cube, fake.angles, **method, **ring) - frame
    throughput = aperture(added, fake.companions[0], 4) / (speckle * noise)
    expected = speckle * noise / throughput / small.star_flux
    shared = {
        "cube": small.cube,
        "angle_list": small.angles,
        "psf": small.psf,
        "fwhm": 4,
        "algo": construct_adi,
        "an_dist": [10],
        "ini_contrast": [2 * expected],
        "starphot": small.star_flux,
        "nproc": 1,
        "verbose": False,
    }
    options = extras(method) | ring
    _, levels = metrics.completeness_curve(
        **shared, n_fc=4, completeness=0.5, pxscale=0.02, plot=False, algo_dict=dict(options)
    )
    _, _, contrasts = metrics.completeness_map(**shared, n_fc=3, algo_dict=dict(options))
    assert 0.7 * expected < levels[0] < 1.4 * expected
    # The first contrast is the luckiest planet's. It may stand on a speckle of 2 sigma, and then
    # needs that much less flux. The threshold is only `speckle` sigma, so no fixed share would do.
    assert (1 - 2 / speckle) * expected < contrasts[0, 0] < contrasts[0, -1] < 1.4 * expected


def test_vips_quick_snr_map_has_false_peaks_at_the_rim_of_a_blank_centre(empty):
    """The manual warns of this. If it ever fails, the warning can go."""
    rim = abs(distance_from(empty.cube[0], (25, 25)) - 9) < 1.5

    def highest(**options):
        frame = construct_adi(empty.cube, empty.angles, fwhm=4, verbose=False, **options)
        return np.nanmax(metrics.snrmap(frame, 4, approximated=True, nproc=1, verbose=False)[rim])

    assert highest() < 3.5 and highest(radius_int=10) > 4


def test_stim_snrmap_and_detection_find_the_planet(planet, method):
    residuals, derotated, frame = construct_adi(
        planet.cube, planet.angles, radius_int=6, full_output=True, **method
    )
    where = planet.companions[0]
    stim = metrics.normalized_stim_map(residuals, planet.angles, imlib="opencv")
    assert peak_offset(stim, where, np.inf) < 2.5 and stim.max() > 1
    assert peak_offset(metrics.stim_map(derotated), where, np.inf) < 2.5
    assert (
        peak_offset(
            metrics.snrmap(frame, 4, approximated=True, nproc=1, verbose=False), where, np.inf
        )
        < 1.5
    )
    table = metrics.detection(
        frame,
        4,
        planet.psf,
        mode="lpeaks",
        bkg_sigma=3,
        snr_thresh=5,
        plot=False,
        verbose=False,
        full_output=True,
    )
    assert np.hypot(table.x - where[0], table.y - where[1]).min() < 1


def test_firstguess_recovers_beta_pic_b_with_no_options(betapic):
    near = cropped(betapic, 27)
    radius, theta, flux = fm.firstguess(
        near.cube,
        near.angles,
        near.psf,
        near.companions,
        fwhm=4.8,
        algo=construct_adi,
        f_range=np.geomspace(100, 1e4, 7),
        imlib="opencv",
        interpolation="lanczos4",
        simplex_options={"xatol": 0.05, "fatol": 0.05, "maxfev": 130},
        verbose=False,
    )
    assert abs(radius[0] * np.exp(1j * np.deg2rad(theta[0])) - (11.9 + 11.8j)) < 0.3
    assert flux[0] == pytest.approx(720, rel=0.1)


def test_mcmc_and_speckle_uncertainty_run_in_forked_workers(tmp_path):
    """In its own process, since VIP's sampler changes the environment."""
    run_python(
        """
        import numpy as np, vip_construct as vc
        from vip_hci import fm
        planet = (11, 40, 0.004)
        s = vc.simulate_sequence(11, n_frames=8, size=35, fwhm=3.5, rotation=90, planets=[planet])
        truth = np.array([11, 40, 0.004 * s.star_flux])
        options = {"fwhm": 3.5, "psf": s.psf, "verbose": False}
        np.random.seed(0)
        chain = fm.mcmc_negfc_sampling(
            s.cube, s.angles, s.psf, truth, algo=vc.construct_adi, algo_options=options, fwhm=3.5,
            annulus_width=4, imlib="opencv", interpolation="lanczos4", nwalkers=6, niteration_min=8,
            niteration_limit=8, nproc=2, verbosity=0, display=False,
        )
        last = np.median(chain[:, -1], axis=0)
        assert np.allclose(last, truth, rtol=0.2), last
        assert np.ptp(chain[:, :, 0]) > 0
        found = fm.speckle_noise_uncertainty(
            s.cube, truth, np.arange(0, 360, 20), s.angles, vc.construct_adi, s.psf, 3.5, 1,
            algo_options=options | {"imlib": "opencv", "interpolation": "lanczos4"}, nproc=2,
            simplex_options={"maxfev": 8}, full_output=True, plot=False, bins=8, verbose=False,
            force_rPA=True,
        )
        assert 0 < np.ravel(found[0])[-1] < 0.2 * truth[2], found[0]
        """,
        tmp_path,
    )


def test_postproc(planet, method):
    from vip_hci.objects import Dataset, PPResult

    dataset, results = (
        Dataset(planet.cube, angles=planet.angles, fwhm=4, psfn=planet.psf),
        PPResult(),
    )
    reducer = vc.interop.ConStructBuilder(
        dataset=dataset, results=results, verbose=False, **extras(method)
    ).build()
    reducer.run()
    assert_same(
        reducer.frame_final, construct_adi(planet.cube, planet.angles, psf=planet.psf, **method)
    )
    reducer.make_snrmap(approximated=True, nproc=1)
    reducer.compute_significance(planet.companions[0])
    assert reducer.signf > 4 and value_at(results.sessions[0].snr_map, planet.companions[0]) > 4


@pytest.mark.parametrize("wavelengths", [[1.6, 2.0], [1.25, 1.0]], ids=["microns", "scales"])
def test_postproc_uses_the_datasets_wavelengths(wavelengths):
    from vip_hci.objects import Dataset

    made = vc.simulate_sequence(5, n_frames=6, size=41, fwhm=4, wavelengths=[1.6, 2.0])
    dataset = Dataset(
        made.cube, angles=made.angles, wavelengths=np.array(wavelengths), fwhm=np.full(2, 4)
    )
    reducer = vc.interop.PPConStruct(dataset=dataset)
    reducer.run()
    assert_same(reducer.frame_final, construct_adi(made.cube, made.angles, None, [1.25, 1], [4, 4]))


def test_applefy(empty, tmp_path):
    from applefy.detections.contrast import Contrast

    contrast = Contrast(
        empty.cube,
        empty.psf * empty.star_flux,
        2,
        np.deg2rad(empty.angles),
        1,
        1,
        checkpoint_dir=tmp_path,
    )
    contrast.design_fake_planet_experiments(1e-3, num_planets=1, separations=np.array([15.0]))
    reduction = vc.interop.ConStructReduction(4)
    contrast.run_fake_planet_experiments(reduction, num_parallel=1)
    config, frame = contrast.results_dict[reduction.get_method_keys()[0]][-1]
    assert peak_offset(frame, config["planet_position"][:2]) < 1
    assert vip_snr(frame, config["planet_position"][:2], 4) > 5
    assert (
        vc.interop.ConStructReduction(4, alpha=1).get_method_keys() != reduction.get_method_keys()
    )
