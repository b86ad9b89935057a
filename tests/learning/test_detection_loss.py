"""Training for a planet's S/N: its forward model, its library, and what it says of itself."""

import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import vip_construct as vc
from vip_construct.adi import checked_job
from vip_construct.core.psf import source_cube
from vip_construct.inputs.observation import prepare
from vip_construct.learning import fitting
from vip_construct.learning.library import Stream
from vip_construct.methods.models import as_weights
from vip_construct.methods.protocol import ignore
from vip_construct.methods.sector import archive, arcs, predict, sectors, training
from vip_construct.methods.sector.detection import stacked, standard_error
from vip_construct.methods.sector.inference import predictor

from ..helpers import with_planets

TOY = {"loss": "detection", "n_samples": 9, "epochs": 2, "verbose": False}


@pytest.fixture(autouse=True)
def _few_rings_held_out(monkeypatch):
    monkeypatch.setattr(training, "_FEWEST_HELD_OUT", 8)


@pytest.fixture(scope="module")
def library():
    return [vc.simulate_sequence(seed, n_frames=8, size=45, fwhm=3.5) for seed in (11, 12, 13)]


@pytest.mark.parametrize("name", ["none", "sector-tuned"])
def test_the_loss_sees_what_a_reduction_gives(empty, tmp_path, name):
    (night,) = archive.store([empty], tmp_path)
    area, turns = arcs.arc_area(empty.cube.shape, 14, 1.0, 4), np.deg2rad(empty.angles)
    tracks = arcs.draw_tracks(14, 1.0, turns, 4, np.random.default_rng(0))
    arc, model = arcs.make_arc(night, np.arange(14), area, tracks), vc.load_model(name)
    found = stacked(model, arc).numpy()

    # The same planet, by its place on the sky, and the reduction's own code.
    place = tracks[0, 0] * np.exp(1j * turns[0])
    planet = source_cube(
        (14, 51, 51), empty.angles, night.psf, [(abs(place), np.angle(place, deg=True), 1)]
    )
    layout = predict.layout_for(4, None, None, None)
    todo, hidden = predict.tiles(area, layout), sectors.mask_disc(5, 24)
    brightest = max(planet[:, tile.rows, tile.columns].max() for tile in todo)
    flux = (arc.pixels[1] - arc.pixels[0]).max() / brightest
    job = checked_job(empty.cube, empty.angles, fwhm=4)
    for column, frames in enumerate([night.cube(), night.cube() + flux * planet]):
        (cube,) = predict.reduce_sector(
            replace(prepare(job, job.channels[0]), frames=frames), todo,
            lambda squares: predict.inpaint(squares, hidden, predictor(model)), [0.1], ignore,
        )  # fmt: skip
        plain = np.tensordot(arc.readers, cube[:, area].T)
        np.testing.assert_allclose(found[..., column], plain, atol=0.02 * plain.std())
    assert (found[:, 0, 1] - found[:, 0, 0] > found[..., 0].std(axis=1)).all()


@given(st.floats(0.05, 1), st.floats(4, 12), st.integers(0, 99))
def test_the_filter_bank_cannot_read_a_planet_off_the_scale(dimming, mask_radius, seed):
    """A hidden planet sets a square's range, and so dims or lifts all that is visible."""
    visible = ~sectors.mask_disc(mask_radius, 32)[..., None]
    squares = np.random.default_rng(seed).random((2, 32, 32, 1), np.float32)
    run = predictor(as_tuned())
    lift = 0.5 * (1 - dimming)
    np.testing.assert_allclose(
        run(np.float32((dimming * squares + lift) * visible)),
        dimming * run(squares * visible) + lift,
        atol=2e-3,
    )


def as_tuned():
    return as_weights("sector-tuned")


def test_a_blank_square_gives_finite_predictors():
    assert np.isfinite(predictor(as_tuned())(np.zeros((2, 32, 32, 1), np.float32))).all()


def test_training_raises_a_planets_snr_in_a_sequence_that_it_has_not_seen(library, monkeypatch):
    monkeypatch.setattr(training, "_FEWEST_HELD_OUT", 24)
    model = vc.train_sector(library, **TOY | {"n_samples": 70})
    found = model.provenance["validation"]
    assert found["gain"] > max(1, found["initial_gain"]) + found["change_error"] > 1
    assert found["change"] == pytest.approx(found["gain"] / found["initial_gain"])
    assert found["gain"] == pytest.approx(np.exp(-min(model.provenance["losses"]["val_loss"])))
    assert len(found["held_out"]) == 1 and found["held_out"][0] in [one.name for one in library]
    legend = vc.plots.plot_training(model).axes[0].get_legend()
    assert f"Returned: {found['gain']:.2f} ± {found['gain_error']:.2f}" in [
        text.get_text() for text in legend.get_texts()
    ]


@pytest.mark.parametrize("rate", [3.0, 1e30])
def test_training_that_does_harm_returns_the_starting_weights_and_says_so(library, rate):
    with pytest.warns(vc.ConstructWarning, match="No epoch beat the starting weights"):
        model = vc.train_sector(library, initial="sector-tuned", learning_rate=rate, **TOY)
    for found, start in zip(model.get_weights(), as_tuned().arrays, strict=True):
        np.testing.assert_array_equal(found, start)
    found = model.provenance["validation"]
    assert found["gain"] == found["initial_gain"] > 1 and found["change"] == 1
    vc.plots.plot_training(model)


def test_so_does_the_papers_loss(empty):
    with pytest.warns(vc.ConstructWarning, match="No epoch beat the starting weights"):
        model = vc.train_sector(
            [empty], initial="sector-small", learning_rate=1e30, n_samples=40, verbose=False
        )
    np.testing.assert_array_equal(
        model.get_weights()[0], vc.load_model("sector-small").get_weights()[0]
    )


def test_an_interrupted_run_resumes_to_the_same_result(library, tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "_SECONDS_BETWEEN_CHECKPOINTS", -1)
    write, options = fitting.write_arrays, TOY | {"checkpoint": tmp_path / "run"}

    def copying(path, *arguments):
        write(path, *arguments)
        if arguments[2]["progress"]["step"] == 6:
            write(tmp_path / "stopped", *arguments)

    monkeypatch.setattr(fitting, "write_arrays", copying)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No epoch beat")
        whole = vc.train_sector(library, **options)
        resumed = vc.train_sector(library, **options | {"checkpoint": tmp_path / "stopped"})
    assert resumed.provenance == whole.provenance
    turned = [replace(one, angles=2 * one.angles) for one in library]
    with pytest.raises(ValueError, match=r"other data or settings \(library\)"):
        vc.train_sector(turned, **options)


def test_a_companion_is_taken_out_of_a_file_that_has_its_angles(empty, tmp_path):
    lit = with_planets(empty, (15, 40, 1e-2 * empty.star_flux))
    for name, sequence in (("empty", empty), ("lit", lit), ("blind", lit)):
        fits.writeto(tmp_path / f"{name}.fits", sequence.cube)
    for name in ("empty", "lit"):
        np.savetxt(tmp_path / f"{name}_angles.txt", empty.angles)
    with pytest.warns(vc.ConstructWarning, match=r"cannot be taken out of \S*blind.fits, for"):
        nights = archive.store(Stream(vc.Library(tmp_path, 4)), tmp_path)
    planet = lit.cube - empty.cube
    blind, none, cleaned = (
        np.sum(night.cube() * planet) / np.median(np.abs(night.cube())) for night in nights
    )
    assert abs(cleaned - none) < 0.1 * (blind - none)


def test_angles_come_in_any_form_and_must_match_their_frames(empty):
    forms = [np.deg2rad(empty.angles) * units.rad, empty.angles[:, None], None]
    turned, column, none = Stream([replace(empty, angles=form) for form in forms])
    np.testing.assert_allclose([turned.angles, column.angles], [empty.angles] * 2, atol=1e-9)
    assert none.angles.size == 0
    with pytest.raises(ValueError, match="library member 'simulation 11'.*14"):
        list(Stream([replace(empty, angles=empty.angles[1:])]))


def test_whole_sequences_are_held_out_or_else_the_end_of_the_night(empty, library, tmp_path):
    learnt, held_out = archive.split(archive.store(library, tmp_path), 0.1, 0)
    assert len(learnt) == 2 and {night.path for night in learnt}.isdisjoint([held_out[0].path])
    (first,), (last,) = archive.split(archive.store([empty], tmp_path), 0.1, 0)
    assert (first.frames, last.frames) == (range(8), range(8, 14))
    frames = np.load(last.path)
    frames[:8] = np.nan
    np.save(last.path, frames)
    assert np.isfinite(arcs.draw_ring(last, np.random.default_rng(0))[1][0].squares).all()


def test_memory_does_not_grow_with_the_library(empty, tmp_path):
    def peak(count):
        tracemalloc.start()
        copies = (
            replace(empty, cube=np.tile(empty.cube, (4, 1, 1)), angles=np.zeros(56))
            for _ in range(count)
        )
        archive.store(Stream(copies), tmp_path)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(12) - peak(2) < 4 * empty.cube.nbytes  # under one sequence more, for ten


@pytest.mark.parametrize("lengths", [[11], [5, 5, 5], [8, 3], []])
def test_too_few_frames_are_refused_before_any_training(empty, lengths, monkeypatch):
    monkeypatch.delattr(training, "Detection")
    cuts = (replace(empty, cube=empty.cube[:n], angles=empty.angles[:n]) for n in lengths)
    with pytest.raises(ValueError, match="too few frames to learn from and to hold out"):
        vc.train_sector(cuts, **TOY)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": "detect"}, "Did you mean 'detection'"),
        ({"initial": "none"}, "no weights to train"),
        ({"bfloat16": True}, "bfloat16 is for a U-Net"),
    ],
)
def test_refusals(library, change, message):
    with pytest.raises(ValueError, match=message):
        vc.train_sector(library, **TOY | change)


@pytest.mark.parametrize("n_groups", [3, 12])
def test_the_error_holds_the_truth_two_times_in_three_when_groups_err_together(n_groups):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(n_groups), 8)
    draws = rng.standard_normal((1000, n_groups))[:, groups] + rng.standard_normal(
        (1000, 8 * n_groups)
    )
    held = [abs(values.mean()) < standard_error(values, groups) for values in draws]
    assert np.mean(held) == pytest.approx(0.68, abs=0.05)


def test_the_command_prints_what_training_did(empty, tmp_path, run):
    (tmp_path / "cubes").mkdir()
    fits.writeto(tmp_path / "cubes/cube.fits", empty.cube)
    fits.writeto(tmp_path / "cubes/angles.fits", empty.angles)
    status, said, _ = run(
        "train", "--loss", "detection", "--library", tmp_path / "cubes", "--fwhm", 4,
        "--epochs", 1, "--n-samples", 9, "--out", tmp_path / "mine.npz",
    )  # fmt: skip
    found = vc.load_model(tmp_path / "mine.npz").provenance["validation"]
    assert status == 0 and found["held_out"][0].endswith("frames 9 to 14")
    assert f"before training  {found['initial_gain']:.2f} +/- " in said
    assert f"after training   {found['gain']:.2f} +/- {found['gain_error']:.2f}" in said
