"""Weight files, on disk and over HTTP."""

import hashlib
import json
import os
import pickle
from http.server import BaseHTTPRequestHandler

import numpy as np
import pytest

import vip_construct as vc
from vip_construct.learning.runtime import tensorflow

from ..helpers import assert_same, serving


@pytest.fixture
def weight_file(tiny_unet, tmp_path):
    vc.save_model(tiny_unet, tmp_path / "réseau 1.npz")
    return tmp_path / "réseau 1.npz"


@pytest.mark.parametrize(
    ("name", "parameters"),
    [("sector", 7_759_521), ("sector-small", 67_975), ("dense", 43_572), ("sector-tuned", 11_575)],
)
def test_shipped_networks_know_where_they_came_from(name, parameters):
    model = vc.load_model(name)
    record = model.provenance
    assert all(source.startswith("simulation") for source in record["data"]["names"])
    assert min(record["losses"]["val_loss"]) < record["losses"]["val_loss"][0]
    assert model.count_params() == parameters


def test_a_file_round_trips_in_half_precision(tiny_unet, weight_file):
    loaded = vc.load_model(weight_file, hashlib.sha256(weight_file.read_bytes()).hexdigest())
    for found, saved in zip(loaded.get_weights(), tiny_unet.get_weights(), strict=True):
        np.testing.assert_array_equal(found, saved.astype(np.float16))
    assert loaded.provenance == tiny_unet.provenance


class Bomb:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def _rewrite(path, **changes):
    with np.load(path) as stored:
        arrays = dict(stored)
    header = json.loads(arrays["header"].tobytes()) | changes.pop("header", {})
    np.savez(
        path,
        **(arrays | changes | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}),
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:2000]), "truncated"),
        (lambda p: p.write_bytes(b""), "truncated"),
        (
            lambda p: p.write_bytes(pickle.dumps(Bomb(p.parent / "ran"))),
            "not a vip-construct weights",
        ),
        (
            lambda p: _rewrite(p, array_0=np.array([Bomb(p.parent / "ran")])),
            "not a vip-construct weights",
        ),
        (lambda p: np.savez(p, other=np.zeros(3)), "not a vip-construct weights"),
        (lambda p: _rewrite(p, header={"version": 99}), "version 99.*Upgrade"),
        (lambda p: _rewrite(p, array_2=np.zeros(3)), "shapes of a sector network"),
        (lambda p: _rewrite(p, array_1=np.full(4, np.nan)), "finite"),
    ],
)
def test_bad_files_are_refused_and_never_run(weight_file, spoil, message):
    spoil(weight_file)
    with pytest.raises(ValueError, match=message):
        vc.load_model(weight_file)
    assert not (weight_file.parent / "ran").exists()


def own_network(*extra):
    """A user's design, with a skip connection in plain arithmetic and no sigmoid."""
    keras = tensorflow()[1]
    keras.utils.set_random_seed(0)
    masked = features = keras.Input((32, 32, 1))
    for layer in (keras.layers.Conv2D(3, 5, padding="same", activation="gelu"), *extra):
        features = layer(features)
    features = keras.layers.BatchNormalization()(features)
    return keras.Model(masked, masked + 0.5 * keras.layers.Conv2D(1, 1)(features))


SQUARES = np.random.default_rng(0).random((3, 32, 32, 1), np.float32)


@pytest.mark.parametrize("suffix", [".npz", ".weights.h5"])
def test_a_network_of_ones_own_design_is_trained_saved_and_used(empty, tmp_path, suffix):
    start, path = own_network(), tmp_path / f"own{suffix}"
    before = np.asarray(start(SQUARES))
    model = vc.train_sector([empty], initial=start, n_samples=200, epochs=2, verbose=False)
    np.testing.assert_array_equal(start(SQUARES), before)
    assert np.abs(model(SQUARES) - before).max() > 0.01
    vc.save_model(model, path)
    loaded = vc.load_model(path)
    np.testing.assert_allclose(loaded(SQUARES), model(SQUARES), atol=3e-3)
    assert loaded.provenance == model.provenance
    options = {"fwhm": 4, "verbose": False, "method": "sector", "radius_int": 12, "radius_out": 16}
    assert_same(
        *(vc.construct_adi(empty.cube, empty.angles, model=m, **options) for m in (path, loaded))
    )
    if suffix == ".weights.h5":
        start.load_weights(path)
        np.testing.assert_array_equal(start(SQUARES), model(SQUARES))


def test_a_design_with_the_shapes_of_ours_is_not_taken_for_ours(tmp_path):
    keras = tensorflow()[1]
    unet = vc.build_unet(1, 1)
    model = keras.Model(unet.input, 1 - 2 * unet.output**2)
    vc.save_model(model, tmp_path / "own.npz")
    np.testing.assert_allclose(
        vc.load_model(tmp_path / "own.npz")(SQUARES), model(SQUARES), atol=3e-3
    )


@pytest.mark.parametrize("suffix", [".npz", ".weights.h5"])
def test_the_tuned_network_round_trips(tmp_path, suffix):
    model = vc.load_model("sector-tuned")
    vc.save_model(model, tmp_path / f"copy{suffix}")
    np.testing.assert_array_equal(
        vc.load_model(tmp_path / f"copy{suffix}")(SQUARES), model(SQUARES)
    )
    model.save_weights(tmp_path / "keras.weights.h5")
    np.testing.assert_array_equal(
        vc.load_model(tmp_path / "keras.weights.h5")(SQUARES), model(SQUARES)
    )


def test_code_is_never_written_into_a_file(tmp_path):
    model = own_network(tensorflow()[1].layers.Lambda(lambda x: x * x))
    with pytest.raises(ValueError, match="'Lambda' layer is code"):
        vc.train_files(tmp_path / "own.npz", initial=model, verbose=False)  # before any training
    assert not list(tmp_path.iterdir())
    vc.save_model(model, tmp_path / "own.weights.h5")
    model.load_weights(tmp_path / "own.weights.h5")
    with pytest.raises(ValueError, match="your own design"):
        vc.load_model(tmp_path / "own.weights.h5")


@pytest.mark.parametrize(
    "named",
    [
        {"module": "keras.layers", "class_name": "Lambda"},
        {"module": "keras.layers", "class_name": "TFSMLayer"},
        {"module": "keras.initializers", "class_name": "get"},
        {"module": "os", "class_name": "function", "config": "getcwd"},
        {"module": "keras.layers", "class_name": "Conv2D", "registered_name": "another"},
    ],
)
def test_a_file_that_names_anything_but_plain_layers_is_refused(tmp_path, named):
    vc.save_model(own_network(), path := tmp_path / "own.npz")
    with np.load(path) as stored:
        design = json.loads(stored["header"].tobytes())["design"]
    design["config"]["layers"][1] |= named
    _rewrite(path, header={"design": design})
    with pytest.raises(ValueError, match="not one of Keras's plain layers"):
        vc.load_model(path)


def test_unknown_names_and_wrong_checksums(weight_file):
    with pytest.raises(FileNotFoundError, match="Did you mean 'sector'"):
        vc.load_model("sectors")
    with pytest.raises(ValueError, match="checksum"):
        vc.load_model(weight_file, "0" * 64)


def test_downloads(weight_file):
    body, requests = weight_file.read_bytes(), []
    checksum = hashlib.sha256(body).hexdigest()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:100] if "cut" in self.path else body)

        def log_message(self, *_):
            pass

    with serving(Handler) as url:
        with pytest.raises(ValueError, match="needs the file's SHA-256"):
            vc.load_model(url + "net.npz")
        with pytest.raises(ValueError, match="does not have the checksum"):
            vc.load_model(url + "net.npz", "0" * 64)
        with pytest.raises(OSError, match="Could not download"):
            vc.load_model(url + "cut.npz", checksum)
        assert os.listdir(os.environ["VIP_CONSTRUCT_CACHE"]) == []
        first = vc.load_model(url + "net.npz", checksum)
    cached = vc.load_model(f"{url}net.npz#sha256={checksum}")
    assert len(requests) == 3
    np.testing.assert_array_equal(first.get_weights()[0], cached.get_weights()[0])
    with pytest.raises(OSError, match="Check the network"):
        vc.load_model(url + "net.npz", "1" * 64)


@pytest.mark.parametrize("name", ["dense", "sector-small", "sector-tuned", "none"])
def test_kerass_global_settings_change_no_network(name):
    config, rng = tensorflow()[1].config, np.random.default_rng(0)
    plain = vc.load_model(name)
    inputs = [rng.random((2, *each.shape[1:]), np.float32) for each in plain.inputs]
    if name == "dense":
        inputs[0] = inputs[0] @ inputs[0].swapaxes(1, 2)
    inputs = inputs if len(inputs) > 1 else inputs[0]
    try:
        config.set_dtype_policy("mixed_float16")
        config.set_image_data_format("channels_first")
        config.set_floatx("float16")
        found = vc.load_model(name)(inputs)
    finally:
        config.set_floatx("float32")
        config.set_dtype_policy("float32")
        config.set_image_data_format("channels_last")
    np.testing.assert_array_equal(found, plain(inputs))


@pytest.mark.parametrize("value", [np.nan, 1e30])
@pytest.mark.parametrize(("method", "name"), [("dense", "dense"), ("sector", "sector-tuned")])
def test_a_network_that_has_diverged_is_named(method, name, value, empty):
    model = vc.load_model(name)
    model.set_weights([*model.get_weights()[:-1], model.get_weights()[-1] + value])
    with pytest.raises(ValueError, match="model.*not finite"):
        vc.construct_adi(
            empty.cube[::4], empty.angles[::4], fwhm=4, method=method, model=model, verbose=False
        )


def test_a_keras_archive_is_refused_by_its_name(tmp_path):
    vc.load_model("dense").save(tmp_path / "whole.keras")
    with pytest.raises(ValueError, match="a .keras archive.*save_model"):
        vc.load_model(tmp_path / "whole.keras")
