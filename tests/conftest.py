"""Shared, seeded fixtures."""

import os

# Tests run in parallel processes, where threaded libraries only fight each other.
for name in ("OPENBLAS_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import vip_construct as vc  # noqa: E402
from vip_construct.cli import main  # noqa: E402

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def _real(load):
    try:
        return load()
    except OSError:
        if os.environ.get("VIP_CONSTRUCT_DATA") or os.environ.get("CI"):
            raise
        pytest.skip("the sample data could not be downloaded")


@pytest.fixture(scope="session")
def betapic():
    return _real(vc.load_betapic)


@pytest.fixture(scope="session")
def kapand():
    return _real(vc.load_kapand)


@pytest.fixture(scope="session")
def starlight(betapic):
    """Beta Pic without its planet."""
    from dataclasses import replace

    from .helpers import with_planets

    return replace(with_planets(betapic, (16.65, 45, -715)), companions=())


@pytest.fixture(scope="session")
def hip15039():
    return _real(vc.load_hip15039)


@pytest.fixture(scope="session")
def alphaoph():
    return _real(vc.load_alphaoph)


@pytest.fixture(scope="session")
def aumic():
    return _real(lambda: vc.load_aumic(size=121))


@pytest.fixture(scope="session")
def data_folder():
    """Raw NIRC2 frames have no download: they come only from $VIP_CONSTRUCT_DATA."""
    from pathlib import Path

    if not os.environ.get("VIP_CONSTRUCT_DATA") and not os.environ.get("CI"):
        pytest.skip("VIP_CONSTRUCT_DATA is not set")
    return Path(os.environ["VIP_CONSTRUCT_DATA"])


@pytest.fixture(scope="session")
def empty():
    """A small planet-free sequence."""
    return vc.simulate_sequence(11, n_frames=14, size=51, fwhm=4, rotation=70)


@pytest.fixture(scope="session")
def planet(empty):
    """The same with a clear planet."""
    from .helpers import with_planets

    return with_planets(
        empty,
        (
            15,
            40,
            12
            * vc.construct_maps(empty.cube, empty.angles, fwhm=4, verbose=False).flux_error[25, 40]
            * 2,
        ),
    )


@pytest.fixture(scope="session")
def tiny_unet(empty):
    """A U-Net trained for seconds: it follows the halo, and the ridge does the rest."""
    return vc.train_sector(
        [empty], width=4, depth=2, n_samples=1200, epochs=3, learning_rate=5e-3, verbose=False
    )


@pytest.fixture(params=["dense", "sector"])
def method(request):
    """Keywords for a quick reduction by each method."""
    options = {"fwhm": 4, "verbose": False, "method": request.param}
    if request.param == "sector":
        options["model"] = request.getfixturevalue("tiny_unet")
    return options


@pytest.fixture
def run(capsys):
    """Run a command; returns (status, stdout, stderr)."""

    def run(*words):
        status = main([*map(str, words), "--quiet"])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def no_drawing(monkeypatch):
    """Figures are made but not drawn, for a test that does not look at them."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture(autouse=True)
def _own_cache(tmp_path_factory, monkeypatch):
    """Only the sample data may use the user's cache."""
    monkeypatch.setenv("VIP_CONSTRUCT_CACHE", str(tmp_path_factory.mktemp("cache")))
