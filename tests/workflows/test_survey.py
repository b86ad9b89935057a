"""Surveys, on real worker processes."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from astropy.io import fits
from distributed import LocalCluster

import vip_construct as vc

from .test_commands import rows


def test_a_survey_outlives_a_bad_sequence_and_a_killed_worker(files, planet, run, tmp_path):
    x, y = (f"{value:.2f}".replace(".", ",") for value in planet.companions[0])
    table, out = files / "targets.csv", tmp_path / "out"
    table.write_text(
        f"Name;cube;angles;FWHM;x;y\nfirst;cube.fits;angles.txt;4;{x};{y}\n=../<b>;cube.fits;angles.txt;4\nlate;late.fits;angles.txt;4\nodd;cube.fits;angles.txt;wide\n",
        encoding="utf-16",
    )
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        ThreadPoolExecutor() as pool,
    ):
        running = pool.submit(
            vc.run_survey, table, out, scheduler=cluster.scheduler_address, verbose=False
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
    expected = vc.construct_adi(planet.cube, planet.angles, verbose=False)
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
    fits.writeto(files / "late.fits", planet.cube)
    status, printed, errors = run("survey", table, "--out", out, "--workers", 1)
    assert status == 1 and "3 sequence(s) done" in printed and "fwhm must be a number" in errors
    assert (out / "first" / "frame.fits").stat().st_mtime_ns == written
    assert "other inputs or settings" in run("survey", table, "--out", out, "--alpha", 1)[2]
