"""Surveys, on real worker processes."""

import contextlib
import json
import os
import shutil
import signal
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import dask
import numpy as np
import pytest
from astropy.io import fits
from distributed import Client, KilledWorker, LocalCluster

import vip_construct as vc
from vip_construct.workflows.cluster import connected
from vip_construct.workflows.survey_references import Pool, write_references
from vip_construct.workflows.survey_table import read_survey

from .conftest import NO_DRAWING
from .test_commands import rows


@pytest.mark.usefixtures("no_drawing")
def test_a_survey_outlives_a_bad_sequence_and_a_killed_worker(files, planet, empty, run, tmp_path):
    x, y = (f"{value:.2f}".replace(".", ",") for value in planet.companions[0])
    table, out = files / "targets.csv", tmp_path / "out"
    table.write_text(
        f"Name;cube;angles;FWHM;x;y\nfirst;cube.fits;angles.txt;4;{x};{y}\n=../<b>;cube.fits;angles.txt;4\nlate;late.fits;angles.txt;4\nodd;cube.fits;angles.txt;wide\n",
        encoding="utf-16",
    )
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, dashboard_address=None, preload=[NO_DRAWING]
        ) as cluster,
        ThreadPoolExecutor() as pool,
    ):
        running = pool.submit(
            vc.run_survey,
            table,
            out,
            scheduler=cluster.scheduler_address,
            verbose=False,
            contrast=False,
        )
        marker, deadline = out / "first" / ".started", time.monotonic() + 200
        while not marker.exists():
            assert time.monotonic() < deadline and not running.done()
            time.sleep(0.01)
        os.kill(int(marker.read_text()), signal.SIGKILL)
        assert not (out / "first" / "summary.json").exists()
        done, failures = running.result(300)
    assert [summary["name"] for summary in done] == ["first", "=../<b>"] and set(failures) == {
        "late",
        "odd",
    }
    expected = vc.construct_adi(planet.cube, planet.angles, fwhm=4, verbose=False)
    np.testing.assert_allclose(
        fits.getdata(out / "first" / "frame.fits"), expected, atol=1e-4 * expected.std()
    )
    assert [(row["name"], row["position"]) for row in rows(out / "survey.csv")][:2] == [
        ("first", "given"),
        ("'=../<b>", "found"),
    ]
    assert float(rows(out / "survey.csv")[0]["snr_construct"]) > 5
    index = (out / "index.html").read_text()
    assert (
        "&lt;b&gt;" in index
        and 'href="b/report.html"' in index
        and (out / "b" / "report.html").exists()
    )

    written = (out / "first" / "frame.fits").stat().st_mtime_ns
    fits.writeto(files / "late.fits", empty.cube)
    with dask.config.set({"distributed.worker.preload": [NO_DRAWING]}):
        status, printed, errors = run(
            "survey", table, "--out", out, "--workers", 1, "--no-contrast"
        )
    assert status == 1 and "3 sequences done" in printed and "fwhm must be a number" in errors
    assert (out / "first" / "frame.fits").stat().st_mtime_ns == written
    assert "other inputs or settings" in run("survey", table, "--out", out, "--alpha", 1)[2]
    assert rows(out / "survey.csv")[0]["name"] == "first"


def survey(root, *lines, header="name,cube,angles,fwhm", **options):
    """Run a survey in this process. Its files are beside its table, or FAR from it."""
    table, text = root / "my tables" / "table.csv", "\n".join([header, *lines])
    table.write_text(text.replace("FAR", str(root / "far away")))
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        return vc.run_survey(
            table, root / "out", client=client, verbose=False, radius_out=16, **options
        )


@pytest.fixture(scope="module")
def surveyed(planet, tmp_path_factory):
    """The folder that holds everything, and what a survey of one good and two bad rows returned."""
    root = tmp_path_factory.mktemp("surveyed")
    for folder in (root / "my tables", root / "far away"):
        folder.mkdir()
        fits.writeto(folder / "cube.fits", planet.cube)
        np.savetxt(folder / "angles.txt", planet.angles)
    noisy = root / "far away" / "noisy.txt"
    np.savetxt(noisy, np.c_[range(len(planet.angles)), planet.angles], header="n tau", comments="")
    bad = "lost,FAR/lost.fits,angles.txt", "a,cube.fits,gone/a.txt"
    return root, *survey(root, ",FAR/cube.fits,FAR/noisy.txt,4", *bad)


def test_a_survey_writes_no_absolute_path(surveyed):
    root, done, failures = surveyed
    assert failures["lost"].startswith("lost.fits is not") and failures["a"].startswith(
        "gone/a.txt"
    )
    folder = root / "out" / done[0]["folder"]
    header = fits.getheader(folder / "frame.fits")
    assert header["COMMAND"].startswith("vip-construct reduce cube.fits noisy.txt")
    assert "of noisy.txt" in (folder / "report.html").read_text()
    index = (root / "out" / "index.html").read_text()
    assert done[0]["limits"]["separations"] == [6, 8, 10, 12] and " at 12 px" in index
    assert index.count("data:image/png") == 3  # the thumbnail, the limits and the S/N
    for path in (root / "out").rglob("*.*"):
        text = (
            repr(dict(fits.getheader(path))) if path.suffix == ".fits" else str(path.read_bytes())
        )
        assert root.name not in text and "far away" not in text, path


@pytest.mark.parametrize("change", [{"package": "0.0.1"}, {"software": {"weights": "other"}}])
@pytest.mark.usefixtures("no_drawing")
def test_summaries_of_other_versions(surveyed, tmp_path, change):
    root, (first,), _ = surveyed
    shutil.copytree(root / "my tables", tmp_path / "my tables")
    shutil.copytree(root / "out" / first["folder"], tmp_path / "out" / "a")
    row, path = "a,cube.fits,angles.txt,4", tmp_path / "out" / "a" / "summary.json"
    path.write_text(json.dumps(first | change | {"identity": "other", "frames": 1}))
    with pytest.warns(vc.ConstructWarning, match="another version.*computed again"):
        (again,), _ = survey(tmp_path, row, contrast=False)
    assert again["frames"] == first["frames"] and again["package"] == vc.__version__
    path.write_text(newer := json.dumps({"version": 2}))
    done, failures = survey(tmp_path, row)
    assert not done and "version 2" in failures["a"] and "Upgrade" in failures["a"]
    assert path.read_text() == newer


@pytest.mark.usefixtures("no_drawing")
def test_references_follow_the_pool(planet, empty, tmp_path):
    folder, out = tmp_path / "my tables", tmp_path / "out"
    folder.mkdir()
    # The target's star is off the centre, and its references are single frames.
    fits.writeto(folder / "a.fits", np.pad(planet.cube[::3], [(0, 0), (4, 0), (0, 2)], "edge"))
    np.savetxt(folder / "a.txt", planet.angles[::3])
    np.savetxt(folder / "one.txt", [0])
    fits.writeto(folder / "b.fits", empty.cube[4])
    header = "name,cube,angles,fwhm,center_x,center_y,filter"
    lines = ["a,a.fits,a.txt,4,25,29,H", "b,b.fits,one.txt,4,,,J"]

    def run():
        return survey(tmp_path, *lines, header=header, references="others", contrast=False)

    with pytest.warns(vc.ConstructWarning, match="a has no references"):
        (alone,), failures = run()
    assert alone["references"] == {} and "--" not in failures["b"]
    page = (out / "a" / "report.html").read_text()
    assert "(the column psf)" in page and "(--psf)" not in page

    lines[1] = lines[1].replace("J", "h")
    with pytest.warns(vc.ConstructWarning, match="pool of references has changed"):
        (a, b), failures = run()
    assert (a["references"], b["references"], failures) == ({"b": 1}, {"a": 5}, {})
    chosen = fits.getdata(out / "b" / "selected_references.fits")
    np.testing.assert_array_equal(chosen, planet.cube[::3])
    expected = vc.construct_maps(
        chosen, planet.angles[::3], empty.cube[4:5], fwhm=4, radius_out=16, verbose=False
    ).snr
    np.testing.assert_allclose(fits.getdata(out / "a" / "snr.fits"), expected, atol=0.05)
    written = (out / "a" / "frame.fits").stat().st_mtime_ns
    lines.reverse()
    assert len(run()[0]) == 2 and (out / "a" / "frame.fits").stat().st_mtime_ns == written


def test_references_have_the_targets_wavelengths_and_another_object(empty, tmp_path):
    stars = {"a": ("A", 1.6), "b": ("B", 1603), "c": ("C", 1.7), "d": ("A", 1.6)}
    np.savetxt(tmp_path / "angles.txt", [0, 1, 2])
    for start, (name, (star, first)) in enumerate(stars.items()):
        cube = np.array(2 * [empty.cube[1 + start :: 3][:3]])
        fits.writeto(tmp_path / f"{name}.fits", cube + start, fits.Header({"OBJECT": star}))
        np.savetxt(tmp_path / f"{name}.txt", [first, 1.05 * first])
    lines = [f"{name}.fits,angles.txt,4,{name}.txt" for name in (*stars, "lost")]
    (tmp_path / "table.csv").write_text("\n".join(["cube,angles,fwhm,wavelengths", *lines]))
    entries = read_survey(tmp_path / "table.csv")
    assert write_references(entries[0], Pool.of(entries).others(entries[0]), tmp_path) == {
        "b.fits": 3
    }
    assert fits.getdata(tmp_path / "selected_references.fits").shape == (2, 3, 51, 51)


def test_worker_threads_cannot_leave_warnings_hidden(tmp_path, monkeypatch):
    def overtaken(*_):
        warnings.showwarning = print
        raise ValueError("stopped")

    (tmp_path / "my tables").mkdir()
    monkeypatch.setattr("vip_construct.workflows.survey.reduce_entry", overtaken)
    before = warnings.showwarning
    assert survey(tmp_path, "a,cube.fits,angles.txt")[1] == {"a": "stopped"}
    assert warnings.showwarning is before


@pytest.mark.usefixtures("no_drawing")
def test_a_changed_cube_is_renewed_and_a_full_disk_changes_nothing(
    planet, empty, tmp_path, monkeypatch
):
    (folder := tmp_path / "my tables").mkdir()
    np.savetxt(folder / "angles.txt", planet.angles)

    def run(cube=None, name="cube.npy", **options):
        if cube is not None:
            np.save(folder / name, cube.astype(float))
        row = "a,{},angles.txt,4,{},{}".format(name, *planet.companions[0])
        return survey(tmp_path, row, header="name,cube,angles,fwhm,x,y", contrast=False, **options)

    def results():
        paths = (tmp_path / "out").rglob("[!.]*.*")
        return {path: path.read_bytes() for path in paths if path.name != "index.html"}

    monkeypatch.setattr("vip_construct.workflows.reduce.reduction_page", lambda *_: ("", {}))
    monkeypatch.setattr("vip_construct.workflows.survey.reduce_files", quick_reduction)
    spoilt = planet.cube.copy()
    spoilt[5:9] = empty.cube[5:9]  # far from both ends of the file
    (before,), _ = run(spoilt)
    with pytest.warns(vc.ConstructWarning, match="file of its own has changed"):
        (after,), _ = run(planet.cube)
    (row,) = rows(tmp_path / "out" / "survey.csv")
    assert float(row["snr_construct"]) == pytest.approx(after["sources"][0]["snr_construct"])
    assert float(row["snr_construct"]) > 1.1 * before["sources"][0]["snr_construct"]
    old = results()
    assert "other inputs" in run(spoilt, "another.npy")[1]["a"]

    def full(*_):
        raise OSError("No space left on device.")

    monkeypatch.setattr("vip_construct.workflows.survey.plot_thumbnail", full)
    for settings in ({}, {"alpha": 3}):
        done, failures = run(overwrite=True, **settings)
        assert not done and "No space" in failures["a"] and results() == old


def quick_reduction(**options):
    return vc.reduce_files(pca=False, vetting=False, **options)


def test_rows_whose_worker_died_are_tried_alone(tmp_path, monkeypatch):
    def dying(task, *_):
        (marker := tmp_path / task.entry.name).touch()
        marker.write_text(tries := marker.read_text() + "x")
        if task.entry.name == "killer" or tries == "x":
            raise KilledWorker("task", SimpleNamespace(address="here"), 3)
        raise ValueError("reached")

    (tmp_path / "my tables").mkdir()
    monkeypatch.setattr("vip_construct.workflows.survey.reduce_entry", dying)
    failures = survey(tmp_path, "killer,a,b", "healthy,c,d")[1]
    assert failures["healthy"] == "reached" and "worker died" in failures["killer"]


def test_a_local_cluster_never_gives_up_a_worker_that_is_restarting(monkeypatch):
    monkeypatch.setattr("distributed.LocalCluster", lambda **_: contextlib.nullcontext("cluster"))
    monkeypatch.setattr("distributed.Client", lambda *_, **__: contextlib.nullcontext())
    with connected(None, None, 1):
        patience = dask.config.get("distributed.deploy.lost-worker-timeout")
    assert dask.utils.parse_timedelta(patience) > 30 * 86400
