"""compare, as a user runs it."""

import html
import json
import re
import shlex

import numpy as np
import pytest
from astropy.io import fits
from distributed import LocalCluster

import vip_construct as vc
from vip_construct.cli import main
from vip_construct.methods.models import as_weights
from vip_construct.studies.injections import limits as injection
from vip_construct.studies.injections.names import named_algorithms

from .test_commands import rows

SMALL = ("--radii", 15, "--n-azimuths", 2, "--quick")


@pytest.fixture
def words(files):
    return "compare", files / "cube.fits", files / "angles.txt", "--psf", files / "psf.fits"


def test_it_writes_what_compare_contrast_finds_and_a_page_that_reproduces_it(
    words, empty, tmp_path, capsys, request
):
    out, name = tmp_path / "out", "<script>alert(1)</script> β"
    assert main([*map(str, (*words, *SMALL)), "--name", name, "--out", str(out)]) == 0
    printed, bar = capsys.readouterr()
    counts = np.array(re.findall(r"(\d+)/(\d+), .*? left", bar), int)
    assert bar.count("\n") == 1 and (counts[:, 1] == counts[-1, 0]).all()
    assert {path.name for path in out.iterdir()} == {
        f"comparison.{suffix}" for suffix in ("csv", "json", "pdf", "png", "html")
    }

    # The planet in that very ring was found and subtracted.
    table, _ = vc.compare_contrast(
        empty.cube, empty.angles, vc.measure_fwhm(empty.psf), psf=empty.psf * empty.star_flux,
        radii=[15], n_azimuths=2, quick=True, verbose=False,
    )  # fmt: skip
    found, page = rows(out / "comparison.csv"), (out / "comparison.html").read_text()
    assert list(found[0]) == table.colnames
    assert [row["algorithm"] for row in found] == ["dense", "pca_annular"]
    assert [float(row["contrast"]) for row in found] == pytest.approx(table["contrast"], rel=0.05)
    gain = f"{float(found[1]['gain']):.2f} ± {float(found[1]['gain_error']):.2f}"
    methods = html.unescape(re.search(r'id="methods">(.*?)<', page)[1])
    assert gain in printed and gain in methods and "1 significant candidate" in methods
    assert "<script>" not in page and as_weights("dense").checksum in page

    request.getfixturevalue("no_drawing")
    command = shlex.split(html.unescape(re.search(r'id="command">(.*?)<', page)[1]))[1:]
    assert main([*command, "--quiet"]) == 1 and "--overwrite" in capsys.readouterr().err
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("vip_construct.workflows.output.Output.save_figure", lambda *_: None)
        assert main([*command, "--quiet", "--overwrite"]) == 0
    assert rows(out / "comparison.csv") == found


@pytest.mark.usefixtures("no_drawing")
def test_it_resumes_on_a_cluster_and_other_settings_lose_no_work(words, run, tmp_path, monkeypatch):
    words += (*SMALL, "--algorithms", "dense", "median_sub", "--companion", 36.5, 34.6)
    assert run(*words, "--out", tmp_path / "whole")[0] == 0
    calls, measure = [], injection.at_planets

    def at_planets(*arguments):
        calls.append(1)
        if len(calls) in (4, 5):
            raise KeyboardInterrupt
        return measure(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(injection, "at_planets", at_planets)
        assert run(*words, "--out", tmp_path / "out")[0] == 130
        assert run(*words, "--alpha", 1, "--out", tmp_path / "out")[0] == 130
    assert not (tmp_path / "out/comparison.csv").exists()
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        address = cluster.scheduler_address
        assert run(*words, "--scheduler", address, "--out", tmp_path / "out")[0] == 0
        assert cluster.workers[0].state.executed_count == 6 - 3
    assert rows(tmp_path / "out/comparison.csv") == rows(tmp_path / "whole/comparison.csv")
    assert not list((tmp_path / "out").glob(".*"))


@pytest.mark.usefixtures("no_drawing")
def test_each_algorithm_gets_its_own_weights_and_settings(words, run, tiny_unet, tmp_path):
    vc.save_model(tiny_unet, tmp_path / "mine.npz")
    words += (
        "--algorithms",
        "sector",
        "none",
        "dense",
        "pca:ncomp=3,collapse=mean",
        "--no-restore",
    )
    words += (
        "--model",
        tmp_path / "mine.npz",
        "--stride",
        6,
        "--radius-int",
        11,
        "--radius-out",
        20,
    )
    assert run(*words, *SMALL[2:], "--out", tmp_path)[::2] == (0, "")
    records = json.loads((tmp_path / "comparison.json").read_text())["algorithms"]
    *ours, pca = records.values()
    for record, model in zip(ours, (tmp_path / "mine.npz", "none", "dense"), strict=True):
        assert record["weights_sha256"] == as_weights(model).checksum
        assert record["settings"]["restore"] is False
    assert [record["settings"].get("stride") for record in ours] == [6, 6, None]
    assert pca["settings"].items() >= {"ncomp": 3, "collapse": "mean"}.items()
    assert len({row["flux"] for row in rows(tmp_path / "comparison.csv")}) == 4
    page = (tmp_path / "comparison.html").read_text()
    for text in ("(sector, mine.npz)", "(sector, no network)", "ridge regression along time alone"):
        assert text in page
    assert "It was not tuned" in page and "self-subtraction, signal" not in page


@pytest.mark.parametrize(
    "flags, said",
    [
        ("--algorithms dense pca_anular", "Did you mean 'pca_annular'"),
        ("--algorithms dense cube_derotate", "no algorithm 'cube_derotate'"),
        ("--algorithms dense missing.npz", "no algorithm 'missing.npz'"),
        ("--algorithms dense pca:ncmp=2", "Did you mean 'ncomp'"),
        ("--algorithms pca dense:alfa=2", "Did you mean 'alpha'"),
        ("--algorithms dense", "two or more"),
        ("--algorithms dense dense", "different"),
        ("--algorithms dense none --model sector-small", "list sector"),
        ("--algorithms dense pca --method sector", "not both"),
    ],
)
def test_bad_algorithms_are_refused_before_a_file_is_read(flags, said, run, tmp_path):
    status, _, errors = run("compare", "no.fits", "no.txt", *flags.split(), "--out", tmp_path / "o")
    assert status == 1 and said in errors and not (tmp_path / "o").exists()


def test_names_take_the_flags_that_they_have_a_use_for():
    assert list(named_algorithms(None, None, {"model": "sector-small"})) == [
        "sector",
        "pca_annular",
    ]
    word = "pca_annular:delta_rot=(0.1,1),ncomp=2"
    chosen = named_algorithms(["sector-small", word], None, {"alpha": 3})
    assert chosen["sector-small"][1] == {"method": "sector", "model": "sector-small", "alpha": 3}
    assert chosen[word][1] == {"imlib": "opencv", "delta_rot": (0.1, 1), "ncomp": 2}
    with pytest.warns(vc.ConstructWarning, match="takes stride"):
        named_algorithms(None, None, {"stride": 2})


@pytest.mark.usefixtures("no_drawing")
def test_a_spectral_cube_without_a_psf_loses_its_planet_in_every_channel(run, tmp_path):
    microns, limits = np.array([1.0, 1.15, 1.3]), []
    np.savetxt(tmp_path / "microns.txt", microns)
    for name, planets in (("empty", []), ("full", [(13, 70, 3e-3)])):
        data = vc.simulate_sequence(
            5, n_frames=4, size=45, fwhm=3.6, wavelengths=microns, planets=planets
        )
        fits.writeto(tmp_path / f"{name}.fits", data.cube)
        np.savetxt(tmp_path / "angles.txt", data.angles)
        status, _, errors = run(
            "compare", tmp_path / f"{name}.fits", tmp_path / "angles.txt", "--fwhm", 3.6,
            "--wavelengths", tmp_path / "microns.txt", "--radii", 13, *SMALL[2:],
            "--out", tmp_path / name,
        )  # fmt: skip
        assert (status, errors) == (0, "")
        limits.append([float(row["flux"]) for row in rows(tmp_path / name / "comparison.csv")])
    assert limits[1] == pytest.approx(limits[0], rel=0.25)
    page = (tmp_path / "full/comparison.html").read_text()
    assert "an Airy pattern" in page and "aligns the speckles" in page and "alpha" not in page
