"""Candidate errors, tuning grids and their figures."""

import numpy as np
import pytest
from matplotlib import pyplot

import vip_construct as vc
from vip_construct.core.psf import source_cube
from vip_construct.methods.models import as_weights

from ..helpers import cropped, position, vip_snr, with_planets


def test_errors_cover_the_truth_as_often_as_they_claim():
    pulls, rng = [], np.random.default_rng(0)
    for seed in range(330, 342):  # not the planets that the errors were calibrated on
        sequence = vc.simulate_sequence(seed, n_frames=10, size=81, fwhm=4)
        options = {"fwhm": 4, "psf": sequence.psf, "verbose": False}
        noise = vc.construct_maps(sequence.cube, sequence.angles, **options).flux_error
        start = rng.uniform(0, 360)
        planets = [
            (r, start + 137 * i, rng.uniform(7, 20) * noise[40, 40 + r])
            for i, r in enumerate((14, 21, 28, 34))
        ]
        cube = sequence.cube + source_cube(
            sequence.cube.shape, sequence.angles, sequence.psf, planets
        )
        table = vc.find_candidates(vc.construct_maps(cube, sequence.angles, **options), 3)
        for radius, theta, flux in planets:
            x, y = position(cube.shape, radius, theta)
            row = table[np.argmin(np.hypot(table["x"].value - x, table["y"].value - y))]
            turn = (row["position_angle"].value - (theta - 90) + 180) % 360 - 180
            pulls.append(
                [
                    (row["separation_px"].value - radius) / row["separation_px_error"].value,
                    turn / row["position_angle_error"].value,
                    (row["flux"] - flux) / row["flux_error"],
                ]
            )
    np.testing.assert_allclose(np.mean(np.abs(pulls) < 1, axis=0), 0.68, atol=0.17)
    assert np.mean(np.abs(pulls) < 2) > 0.89


def test_the_table_is_sorted_has_units_and_may_be_empty(planet, method):
    maps = vc.construct_maps(planet.cube, planet.angles, radius_int=9, radius_out=21, **method)
    table = vc.find_candidates(maps, 2, plate_scale=0.01)
    assert (np.diff(table["snr"]) <= 0).all() and table["false_alarm"][0] < 1e-5 < table[
        "false_alarm"
    ][-1]
    assert table["separation_arcsec"][0].to_value("mas") == pytest.approx(150, abs=6)
    assert table["position_angle"][0].to_value("deg") == pytest.approx(310, abs=3)
    assert len(vc.find_candidates(maps, 1000)) == 0


def test_noise_makes_as_many_peaks_as_expected_false_says():
    """Counting resolution elements would expect some twenty times too few."""
    counts = []
    for seed in range(8):
        noise = np.random.default_rng(seed).normal(size=(8, 101, 101))
        maps = vc.construct_maps(noise, np.arange(8) * 10, fwhm=4, verbose=False)
        counts.append(np.sum(vc.find_candidates(maps, 2.5)["expected_false"] < 3))
    assert np.mean(counts) == pytest.approx(3, rel=0.5)


class Counting:
    def __init__(self, model):
        self.model, self.patches = model, 0

    def __getattr__(self, name):
        return getattr(self.model, name)

    def predict_on_batch(self, batch):
        self.patches += len(batch)
        return self.model.predict_on_batch(batch)


def test_all_alphas_share_the_networks_predictions(planet, tiny_unet):
    planet = cropped(planet, 25, slice(None, None, 4))
    shared = {"sources": planet.companions, "verbose": False}
    shared |= {"mask_radii": [4, 6], "sector_sizes": [24]}
    many, one = Counting(tiny_unet), Counting(tiny_unet)
    table = vc.tune_construct(planet.cube, planet.angles, 4, model=many, **shared)
    vc.tune_construct(planet.cube, planet.angles, 4, model=one, alphas=[1], **shared)
    assert len(set(table["alpha"])) > 1 and many.patches == one.patches > 0


def test_the_papers_grid_matches_direct_reductions(empty, tiny_unet):
    near = with_planets(empty, (9, 40, 0.005 * empty.star_flux))  # a short ring is quick
    planet, model = cropped(near, 15, slice(None, None, 2)), as_weights(tiny_unet)
    table = vc.tune_construct(
        planet.cube, planet.angles, 4, model=model, sources=planet.companions, verbose=False
    )
    assert len(table) == 240
    best = vc.best_settings(table)
    frame = vc.construct_adi(
        planet.cube, planet.angles, fwhm=4, verbose=False, model=model, restore=False, **best
    )
    assert vip_snr(frame, planet.companions[0], 4) == pytest.approx(table["snr"].max(), rel=0.1)
    assert len(vc.plots.plot_tuning(table).axes) == 7


def test_tuning_pca_and_dense_on_injected_planets(empty):
    shared = {"injections": [(15, 40, 1e-3 * empty.star_flux)], "psf": empty.psf, "verbose": False}
    pca = vc.tune_pca(empty.cube, empty.angles, 4, asizes=[8, 11], ncomps=[1, 3, 5], **shared)
    assert (
        len(pca) == 6 and pca["snr"].max() > 5 and set(vc.best_settings(pca)) == {"asize", "ncomp"}
    )
    dense = vc.tune_construct(
        empty.cube, empty.angles, 4, method="dense", alphas=[0.2, 1e6], **shared
    )
    assert vc.best_settings(dense) == {"method": "dense", "alpha": 0.2}


def test_figures_show_the_data_and_stay_out_of_pyplot(planet, tiny_unet):
    open_before = pyplot.get_fignums()
    stages = vc.inspect_patch(planet.cube, planet.angles, 12, 30, fwhm=4, model=tiny_unet)
    assert (
        stages.corrected[:, stages.hidden].std()
        < 0.5 * (stages.truth - stages.prediction)[:, stages.hidden].std()
    )
    maps = vc.construct_maps(planet.cube, planet.angles, fwhm=4, verbose=False)
    figures = [
        vc.plots.plot_patch(stages, 2),
        vc.plots.plot_maps({"a $\\b$": maps, "frame": maps.frame}, 4, planet.companions, 0.01),
        vc.plots.plot_snr_comparison([9, 4], [5, 6], [10, 20], ["$\\x$", "b"]),
        vc.plots.plot_training(tiny_unet),
        vc.plots.plot_residual_histograms(stages),
    ]
    np.testing.assert_array_equal(figures[0].axes[2].images[0].get_array(), stages.prediction[2])
    assert figures[1].axes[0].images[0].get_extent() == [-0.5, 50.5, -0.5, 50.5]
    assert figures[2].axes[0].collections[0].get_offsets().tolist() == [[5, 9], [6, 4]]
    assert (
        list(figures[3].axes[0].lines[1].get_ydata()) == tiny_unet.provenance["losses"]["val_loss"]
    )
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures)
    assert pyplot.get_fignums() == open_before
