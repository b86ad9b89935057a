"""Contrast curves are true, fair and resumable."""

import numpy as np
import pytest

import vip_construct as vc
from vip_construct.inputs.point_source import star_template
from vip_construct.studies.injections import limits as injection

from ..helpers import reversed_, vip_snr, with_planets

QUICK = {"radii": [15], "n_azimuths": 2, "verbose": False}


def test_planets_at_the_curves_flux_reach_its_threshold(empty, method):
    if method["method"] == "sector":  # slow, and only the planets' ring is scored
        method |= {"radius_int": 14, "radius_out": 20}
    options = {name: method[name] for name in method if name not in ("fwhm", "verbose")}
    (row,) = vc.measure_contrast(
        empty.cube,
        empty.angles,
        4,
        psf=empty.psf,
        algo_options=options,
        radii=[17],
        n_azimuths=4,
        verbose=False,
    )
    assert 5 < row["threshold"] < 7.5 and 0.03 < row["flux_std"] / row["flux"] < 0.5
    step = 20 if method["method"] == "dense" else 40  # the S/N scatters by 1 from place to place
    fakes = [
        with_planets(reversed_(empty), (17, theta, row["flux"])) for theta in range(10, 360, step)
    ]
    method |= {"psf": empty.psf}
    snrs = [
        vip_snr(vc.construct_adi(f.cube, f.angles, **method), f.companions[0], 4) for f in fakes
    ]
    assert np.median(snrs) == pytest.approx(row["threshold"], rel=0.2)


def test_units_exposure_and_the_small_sample_option(empty):
    star = empty.psf * empty.star_flux / 50
    corrected, plain = (
        vc.measure_contrast(
            empty.cube,
            empty.angles,
            4,
            psf=star,
            exposure_ratio=50,
            plate_scale=0.01,
            small_sample=s,
            **QUICK,
        )[0]
        for s in (True, False)
    )
    assert plain["threshold"] == 5 and plain["flux"] < 0.85 * corrected["flux"]
    assert corrected["contrast"] == pytest.approx(corrected["flux"] / empty.star_flux, rel=0.01)
    assert corrected["delta_mag"].to_value("mag") == pytest.approx(
        -2.5 * np.log10(corrected["contrast"])
    )
    assert corrected["separation_arcsec"].to_value("mas") == pytest.approx(150)


def test_a_known_companion_can_be_masked_or_subtracted(empty):
    bright = with_planets(empty, (15, 40, 0.003 * empty.star_flux))
    where, options = bright.companions[0], QUICK | {"small_sample": False, "quick": True}
    clean, ignored, masked, subtracted = (
        vc.measure_contrast(s.cube, s.angles, 4, psf=empty.psf, companions=c, **options)["flux"][0]
        for s, c in (
            (empty, []),
            (bright, []),
            (bright, [where]),
            (bright, [(*where, 0.003 * empty.star_flux)]),
        )
    )
    assert subtracted == pytest.approx(clean, rel=0.05)
    assert masked < 0.7 * ignored


def test_the_template_is_the_star_through_the_mask(kapand, betapic):
    assert vc.measure_fwhm(star_template(kapand.cube, 5)) == pytest.approx(5, rel=0.2)
    with pytest.raises(ValueError, match="psf must be given"):
        star_template(betapic.cube, 4.8)


def test_comparison_uses_the_same_planets_and_construct_wins(empty, monkeypatch):
    seen, measure = {}, injection.at_planets

    def at_planets(setup, name, planets):
        seen.setdefault(name, []).append(planets)
        return measure(setup, name, planets)

    monkeypatch.setattr(injection, "at_planets", at_planets)
    table, figure = vc.compare_contrast(empty.cube, empty.angles, 4, psf=empty.psf, **QUICK)
    assert seen["ConStruct"][2:] == seen["pca_annular"][2:]
    assert table["gain"][0] == 1 < table["gain"][1]
    assert [line.get_ydata()[0] for line in figure.axes[0].lines] == list(table["flux"])


def test_a_study_resumes_and_gives_the_same_on_dask(empty, tmp_path, monkeypatch):
    from distributed import Client

    def run(**options):
        return vc.measure_contrast(
            empty.cube, empty.angles, 4, **({"psf": empty.psf} | QUICK | options)
        )["flux"][0]

    expected, calls, measure = run(), [], injection.at_planets
    # Over TCP all is pickled, as for another process, which would take long to start.
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=1, threads_per_worker=1, **local) as client:
        assert run(client=client) == pytest.approx(expected, rel=1e-6)

    def at_planets(*arguments):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return measure(*arguments)

    monkeypatch.setattr(injection, "at_planets", at_planets)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "study")
    assert run(checkpoint=tmp_path / "study") == expected
    assert len(calls) == 2 + 6 + 1
    with pytest.raises(ValueError, match="other data or settings"):
        run(checkpoint=tmp_path / "study", algo_options={"alpha": 1})
