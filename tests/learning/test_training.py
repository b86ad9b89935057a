"""Samples, descent, stopping and resuming."""

from dataclasses import replace

import numpy as np
import pytest

import vip_construct as vc
from vip_construct.learning import fitting
from vip_construct.methods.dense import network as dense
from vip_construct.methods.dense.samples import sample_zones
from vip_construct.methods.sector.samples import sample_sectors

TOY = {"width": 2, "depth": 1, "n_samples": 200, "epochs": 2, "verbose": False}


def test_sequences_are_drawn_in_proportion_to_their_frames(empty):
    flat = replace(empty, cube=np.zeros((42, 51, 51), np.float32))
    masked, whole = sample_sectors([empty, flat], 800)
    assert np.mean(whole.any(axis=(1, 2, 3))) == pytest.approx(14 / 56, abs=0.05)
    assert whole.min() == 0 and whole.max() == 1
    assert not masked[:, 14:19, 14:19].any()
    np.testing.assert_array_equal(masked[:, 0, 0], whole[:, 0, 0])


def test_training_lowers_the_loss(tiny_unet):
    losses = tiny_unet.provenance["losses"]
    assert len(losses["loss"]) == 3 and losses["loss"][-1] < 0.5 * losses["loss"][0]


def test_an_interrupted_run_resumes_to_the_same_weights(empty, tmp_path, monkeypatch):
    whole = vc.train_sector([empty], **TOY)
    monkeypatch.setattr(fitting, "_SECONDS_BETWEEN_CHECKPOINTS", -1)
    write, saves = fitting.write_arrays, []

    def interrupting(*arguments):
        write(*arguments)
        saves.append(arguments[3]["progress"]["step"])
        if len(saves) == 10:
            raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "write_arrays", interrupting)
    with pytest.raises(KeyboardInterrupt):
        vc.train_sector([empty], checkpoint=tmp_path / "run", **TOY)
    resumed = vc.train_sector([empty], checkpoint=tmp_path / "run", **TOY)
    assert saves[10] == saves[9] == 8
    assert resumed.provenance["losses"] == whole.provenance["losses"]
    np.testing.assert_array_equal(resumed.get_weights()[0], whole.get_weights()[0])
    with pytest.raises(ValueError, match="other data or settings"):
        vc.train_sector([empty], checkpoint=tmp_path / "run", seed=1, **TOY)


def test_it_stops_when_the_validation_loss_rises_and_keeps_the_best():
    model = vc.build_unet(1, 1)
    # The output starts at 0.5, and passes what validation wants on its way to 1.
    targets = np.r_[np.ones(18), np.full(2, 0.508)].astype(np.float32)

    def loss(model, target):
        from keras import ops

        return ops.mean((ops.mean(model(ops.zeros((1, 32, 32, 1)))) - target) ** 2)

    recipe = fitting.Recipe(30, 6, 0.01, 2, 0.1, 0)
    history = fitting.fit(model, fitting.Table(loss, [targets], recipe), recipe, None, False)
    assert len(history["val_loss"]) == 3
    assert float(loss(model, targets[-2:])) == pytest.approx(history["val_loss"][0], rel=1e-4)


def test_the_dense_network_in_numpy_is_the_keras_model(empty):
    covariance, description, template, _ = sample_zones([empty], 48, 0)
    model = vc.load_model("dense")
    ours = np.einsum(
        "zmn,zn->zm", dense.precision(model.get_weights(), covariance, description), template
    )
    ours /= np.sum(ours * template, axis=1, keepdims=True)
    np.testing.assert_allclose(
        ours,
        model.predict_on_batch([covariance, description, template]),
        atol=2e-3 * np.abs(ours).max(),
    )


def test_the_dense_network_learns_and_can_start_from_the_shipped_one(empty):
    holed = replace(empty, cube=np.where(np.arange(51) < 2, np.nan, empty.cube))
    options = {"n_samples": 240, "batch_size": 16, "verbose": False}
    fresh = vc.train_dense([holed], width=8, patterns=8, epochs=3, **options).provenance
    assert fresh["losses"]["loss"][-1] < fresh["losses"]["loss"][0] < 0
    tuned = vc.train_dense(
        [holed], initial="dense", epochs=1, learning_rate=1e-4, **options
    ).provenance
    assert tuned["losses"]["val_loss"][0] < fresh["losses"]["val_loss"][0]
    assert tuned["started_from"]["data"]["sequences"] == 92


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"library": []}, "empty"),
        ({"library": [np.zeros((5, 40, 40))]}, "ADISequence"),
        ({"epochs": 0}, "epochs"),
        ({"initial": "dense"}, "must be a sector network"),
    ],
)
def test_refusals(empty, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vc.train_sector(**({"library": [empty]} | TOY | change))
