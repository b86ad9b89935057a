"""demo, reduce, train and tune, as a user runs them."""

import csv
import json
import os
import re
import shlex
import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits

import vip_construct as vc
from vip_construct.cli import main
from vip_construct.cli.parser import build_parser

from ..helpers import assert_same

QUICK = ("--fwhm", 4, "--no-pca", "--no-contrast", "--no-vetting")


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize(
    "command",
    ["demo", "reduce", "compare", "nirc2", "jwst", "ifs", "koa", "train", "tune", "survey"],
)
def test_the_examples_in_help_parse(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    examples = re.findall(
        r"^  vip-construct (.*)", capsys.readouterr().out.partition("examples:")[2], re.M
    )
    assert {build_parser().parse_args(shlex.split(example)).command for example in examples} == {
        command
    }


def test_every_flag_has_help_and_no_command_lists_them(capsys):
    commands = build_parser()._subparsers._group_actions[0].choices
    assert [a.dest for p in commands.values() for a in p._actions if not a.help] == []
    with pytest.raises(SystemExit):
        main([])
    assert set(commands) <= set(capsys.readouterr().out.split())


def test_demo(run, tmp_path):
    status, printed, errors = run("demo", "--out", tmp_path)
    ours, theirs = map(float, re.findall(r"S/N ([\d.]+)", printed))
    assert (status, errors) == (0, "") and ours > max(theirs, 5)
    assert (
        fits.getdata(tmp_path / "construct.fits").shape == (101, 101)
        and (tmp_path / "comparison.png").exists()
    )


def test_reduce_writes_a_report_that_reproduces_it(files, planet, run, tmp_path, request):
    name, out = "<script>document.title='hacked'</script> β", tmp_path / "out"
    words = [
        files / "cube.fits",
        files / "angles.txt",
        "--psf",
        files / "psf.fits",
        "--plate-scale",
        0.02,
        "--name",
        name,
    ]
    assert run("reduce", *words, "--out", out)[::2] == (0, "")
    best, header = rows(out / "candidates.csv")[0], fits.getheader(out / "frame.fits")
    assert (
        np.hypot(
            float(best["x"]) - planet.companions[0][0], float(best["y"]) - planet.companions[0][1]
        )
        < 0.5
    )
    assert header["FWHM"] == pytest.approx(4, rel=0.08) and header["VERSION"] == vc.__version__
    assert len(header["WEIGHTS"]) == 64 and (header["METHOD"], header["ALPHA"]) == ("dense", 0.2)
    assert all(1e-6 < float(row["contrast"]) < 1e-2 for row in rows(out / "contrast.csv"))

    first = fits.getdata(out / "snr.fits", memmap=False)
    command = shlex.split(header["COMMAND"].encode().decode("unicode_escape"))[1:]
    page = (out / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:)', page)
    shutil.copy(out / "report.html", tmp_path / "alone.html")
    request.getfixturevalue("no_drawing")
    status, _, errors = run(*command)
    assert status == 1 and "--overwrite" in errors
    assert run(*command, "--overwrite", "--no-contrast", "--no-pca", "--no-vetting")[::2] == (0, "")
    np.testing.assert_array_equal(fits.getdata(out / "snr.fits"), first)
    assert not (out / "contrast.csv").exists()
    _check_in_chromium(tmp_path, page)


def _check_in_chromium(folder, page):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        assert not os.environ.get("CI"), "CI needs Chromium"
        pytest.skip("Chromium is not installed")
    # The page's own policy would block both a hostile script and this probe, so it is lifted.
    probe = (
        "<script>onload = () => document.body.dataset.widths = [...document.images].map(i => "
        "i.naturalWidth)</script>"
    )
    (folder / "probed.html").write_text(
        re.sub(r'<meta http-equiv="Content-Security-Policy"[^>]*>', probe, page)
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        f"--user-data-dir={folder / 'profile'}",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    dom = subprocess.run(
        [chromium, *flags, "--dump-dom", (folder / "probed.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    assert [
        int(width) > 300 for width in re.search(r'data-widths="([\d,]*)"', dom)[1].split(",")
    ] == [True] * 5
    assert "<h1>&lt;script&gt;" in dom and "<title>hacked" not in dom and 'id="candidates"' in dom


@pytest.mark.usefixtures("no_drawing")
def test_the_centre_can_be_given_or_found(files, planet, run, tmp_path):
    np.save(files / "off.npy", np.pad(planet.cube, [(0, 0), (9, 0), (0, 4)], "edge"))
    expected = vc.construct_adi(planet.cube, planet.angles, fwhm=4, verbose=False)
    assert (
        run(
            "reduce",
            files / "off.npy",
            files / "angles.txt",
            *QUICK,
            "--center",
            25,
            34,
            "--out",
            tmp_path / "a",
        )[0]
        == 0
    )
    assert_same(fits.getdata(tmp_path / "a" / "frame.fits"), expected)
    assert (
        run(
            "reduce",
            files / "off.npy",
            files / "angles.txt",
            *QUICK,
            "--find-center",
            "--out",
            tmp_path / "b",
        )[0]
        == 0
    )
    best = rows(tmp_path / "b" / "candidates.csv")[0]
    assert float(best["separation_px"]) == pytest.approx(15, abs=0.7)
    errors = run(
        "reduce", files / "off.npy", files / "angles.txt", *QUICK, "--out", tmp_path / "c"
    )[2]
    assert (
        errors.count("The star seems") == 1
        and "The star seems" in (tmp_path / "c" / "report.html").read_text()
    )


@pytest.mark.usefixtures("no_drawing")
def test_reduce_takes_channels_and_references(files, planet, run, tmp_path):
    np.save(files / "channels.npy", np.array([planet.cube, 2 * planet.cube]))
    (files / "scales.txt").write_text("1.01 1")
    words = [
        files / "channels.npy",
        files / "angles.txt",
        "--fwhm",
        4,
        "--scale-list",
        files / "scales.txt",
        "--radius-out",
        11,
    ]
    assert (
        run("reduce", *words, "--cube-ref", files / "channels.npy", "--out", tmp_path / "out")[0]
        == 0
    )
    assert (
        fits.getdata(tmp_path / "out" / "frame.fits").shape
        == fits.getdata(tmp_path / "out" / "pca.fits").shape
        == (51, 51)
    )


@pytest.mark.parametrize(
    ("cube", "angles", "more", "message"),
    [
        ("missing.fits", "angles.txt", [], "not a file"),
        ("angles.txt", "cube.fits", [], "neither a FITS"),
        ("psf.fits", "angles.txt", [], "3 or 4 dimensions"),
        ("cube.fits", "short.txt", [], "14 frames but .* 3 angles"),
        ("cube.fits", "angles.txt", ["--alpha", -1], "alpha"),
        ("cube.fits", "angles.txt", ["--center", 0, 99], "center"),
        ("cube.fits", "angles.txt", ["--model", "nowhere.npz"], "neither a file"),
    ],
)
def test_bad_input_gets_one_message_and_no_output(
    files, run, tmp_path, cube, angles, more, message
):
    (files / "short.txt").write_text("1\n22\n33")
    status, _, errors = run(
        "reduce", files / cube, files / angles, *QUICK, *more, "--out", tmp_path / "out"
    )
    assert status == 1 and re.search(message, errors) and errors.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_an_input_is_never_overwritten(files, run):
    (files / "cube.fits").rename(files / "frame.fits")
    status, _, errors = run(
        "reduce", files / "frame.fits", files / "angles.txt", *QUICK, "--out", files, "--overwrite"
    )
    assert status == 1 and "is an input" in errors


def test_train_from_a_folder_of_cubes_or_simulations(files, run, tmp_path):
    toy = ["--width", 2, "--depth", 1, "--epochs", 1, "--n-samples", 64]
    assert "--fwhm" in run("train", "--library", files, *toy, "--out", tmp_path / "a.npz")[2]
    assert run("train", "--library", files, "--fwhm", 4, *toy, "--out", tmp_path / "a.npz")[0] == 0
    assert vc.load_model(tmp_path / "a.npz").provenance["data"]["names"] == ["β Pic data/cube.fits"]
    assert "--overwrite" in run("train", "--simulations", 1, *toy, "--out", tmp_path / "a.npz")[2]
    assert (
        run("train", "--simulations", 1, *toy, "--out", tmp_path / "a.npz", "--overwrite")[0] == 0
    )


@pytest.mark.usefixtures("no_drawing")
def test_tune(files, planet, run, tmp_path):
    grid = ["--method", "dense", "--alphas", 0.2, 1e6, "--asizes", 8, 10, "--ncomps", 2, 4]
    status, printed, _ = run(
        "tune",
        files / "cube.fits",
        files / "angles.txt",
        "--fwhm",
        4,
        "--source",
        *planet.companions[0],
        *grid,
        "--out",
        tmp_path / "out",
    )
    assert status == 0 and "inflates" in printed
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "best.json",
        "construct.csv",
        "construct_0.png",
        "pca.csv",
        "pca_0.png",
    ]
    best = json.loads((tmp_path / "out" / "best.json").read_text())
    assert best["pca"]["ncomp"] == int(
        max(rows(tmp_path / "out" / "pca.csv"), key=lambda row: float(row["snr"]))["ncomp"]
    )
