"""Fluxes where the ridge takes much of a planet, and on the coarser grid."""

from dataclasses import replace

import numpy as np
import pytest

import vip_construct as vc
from vip_construct.adi import checked_job
from vip_construct.core.geometry import central
from vip_construct.core.ridge import Bins
from vip_construct.inputs.observation import prepare
from vip_construct.methods.dense import resampling, ridge
from vip_construct.methods.dense.covariance import Patches
from vip_construct.methods.dense.filters import MatchedFilters, annuli_for

from ..helpers import (
    assert_same,
    distance_from,
    maps_of,
    peak_offset,
    position,
    value_at,
    with_planets,
)


def ring_scatter(image, radius):
    return image[np.abs(distance_from(image, [len(image) // 2] * 2) - radius) < 2].std()


def test_leverage_is_what_a_refitted_ridge_takes_from_a_neighbour():
    rings, bins, rng = annuli_for(21, 3.5, 0), Bins.of(12, 12), np.random.default_rng(0)
    series = rng.normal(size=(21 * 21, 12)).astype(np.float32)
    series[:, -1] = 0  # a frame that no pixel shows, so that only the hat matrix acts on it
    pixel, neighbour, step = 10 * 21 + 15, 11 * 21 + 15, 0.02

    def fitted(values):
        return ridge.TemporalCovariance(values, rings.inside, rings, bins, 12, 3.5, 1).fit_ridge(
            1, 0.2
        )

    nudged = series.copy()
    nudged[neighbour, -1] = step
    taken = -(series[pixel] @ fitted(nudged)[0].operator)[-1] / step
    expected = fitted(series)[1](np.array([pixel]), np.array([[neighbour]]))[0, 0]
    assert abs(expected) > 1e-3 and taken == pytest.approx(expected, rel=0.02)


def test_fluxes_are_true_on_a_long_night_behind_a_lyot_mask():
    night = vc.simulate_sequence(
        1003, n_frames=300, size=57, fwhm=4, rotation=40, telescope="keck", coronagraph="lyot"
    )
    before, shares = maps_of(night).flux, []
    for turn in (25, 145, 265):
        planets = [(r, turn + 137 * i, ring_scatter(before, r)) for i, r in enumerate((10, 14, 18))]
        fake = with_planets(night, *planets)
        change = maps_of(fake).flux - before
        shares.append([value_at(change, at) for at in fake.companions] / np.array(planets)[:, 2])
    np.testing.assert_allclose(np.mean(shares, axis=0), 1, atol=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {"seed": 1001, "rotation": 100},  # fast speckles, which reward a weak penalty
        {"seed": 1003, "rotation": 40, "telescope": "keck", "coronagraph": "lyot"},
    ],
)
def test_a_long_night_gets_about_the_best_penalty(options, monkeypatch):
    night = vc.simulate_sequence(n_frames=300, size=49, fwhm=4, **options)
    chosen = ring_scatter(maps_of(night).flux, 12)
    monkeypatch.setattr(ridge, "_LONG_DENSITIES", (np.inf,))
    fixed = [ring_scatter(maps_of(night, alpha=alpha).flux, 12) for alpha in (0.2, 20)]
    assert 1.2 * chosen < max(fixed) and chosen < 1.1 * min(fixed)


@pytest.mark.parametrize("mode", ["ADI", "little rotation", "RDI", "oversampled"])
def test_the_computed_throughput_is_that_of_a_faint_planet(mode):
    fwhm, rotation = 6 if mode == "oversampled" else 4, 8 if mode == "little rotation" else 60
    night = vc.simulate_sequence(7, n_frames=14, size=71, fwhm=fwhm, rotation=rotation)
    references = night.cube[10:] if mode == "RDI" else None
    night = replace(night, cube=night.cube[:10], angles=night.angles[:10], reference=references)
    before, where = maps_of(night, restore=False), position(night.cube.shape, 24, 70)
    flux = 0.5 * value_at(before.flux_error, where)
    change = maps_of(with_planets(night, (24, 70, flux)), restore=False).flux - before.flux
    assert value_at(change, where) == pytest.approx(flux, rel=0.15)


@pytest.mark.parametrize("fwhm", [4.5, 8])
def test_the_coarser_grid_loses_neither_flux_nor_depth(fwhm, monkeypatch):
    night = vc.simulate_sequence(7, n_frames=16, size=2 * int(7 * fwhm) + 1, fwhm=fwhm, rotation=50)
    radius = 4.5 * fwhm

    def measured():
        before = maps_of(night).flux
        fake = with_planets(night, (radius, 70, flux))
        change = maps_of(fake, restore=False).flux - before
        assert peak_offset(change, fake.companions[0]) < 1
        return value_at(change, fake.companions[0]), ring_scatter(before, radius)

    flux = 2 * ring_scatter(maps_of(night).flux, radius)
    quick = measured()
    monkeypatch.setattr(resampling, "_WORTHWHILE", np.inf)
    assert quick != measured() == pytest.approx(quick, rel=0.07)


def test_the_filters_and_the_ridge_are_their_equations(empty):
    """w = inv(C) h / (h' inv(C) h) at one pixel, and r = a inv(K + a I) z in one ring."""
    job = checked_job(empty.cube, empty.angles, fwhm=4, psf=empty.psf)
    frames, usable = prepare(job, job.channels[0]).frames, np.ones((51, 51), bool)
    patches = Patches(np.ones((51, 51), np.float32), usable, job.channels[0].psf.image, 4)
    values, precisions = patches.padded(frames, frames.mean(axis=0)), []

    def network(statistics, _):
        precisions.append(np.linalg.inv(statistics.covariance + 0.01 * np.eye(51)))
        return precisions[0]

    filters = MatchedFilters.learn(patches, values, True, network, 0, 1)
    (series,), pixel, half = filters.apply(values), 25 * 51 + 40, patches.size // 2
    template = patches.kernels @ central(patches.psf, half).ravel()  # on +x, so in radial axes
    weights = precisions[0][patches.zones.of_pixel[pixel]] @ template
    around = (frames - frames.mean(axis=0))[:, 25 - half : 26 + half, 40 - half : 41 + half]
    expected = around.reshape(len(frames), -1) @ patches.kernels.T @ weights / (weights @ template)
    assert_same(series[pixel], expected)

    annuli, knot, count = filters.annuli, 5, len(frames)
    covariance = ridge.TemporalCovariance(
        series, annuli.inside, annuli, Bins.of(count, count), count, 4, 1
    )
    gram, total = np.zeros((count, count)), 0
    for inner, outer, pixels in zip(annuli.knots, annuli.knots[1:], annuli.pixels, strict=False):
        rows = series[pixels[annuli.inside[pixels]]].astype(float)
        norms = np.sqrt(np.mean(rows**2, axis=1, keepdims=True))
        rows /= np.maximum(norms / ridge._NORM_CAP, np.median(norms))
        near = np.exp(-0.5 * (((inner + outer) / 2 - annuli.knots[knot]) / (4 * 1.1)) ** 2)
        gram, total = gram + near * rows.T @ rows, total + near * len(rows)
    spectrum = np.linalg.eigvalsh(gram / total)[1:]
    penalty = 0.2 * np.exp(np.mean(np.log(spectrum + 1e-3 * spectrum.mean())))
    expected = penalty * np.linalg.inv(gram / total + penalty * np.eye(count))
    assert_same(covariance.fit_ridge(knot, 0.2)[0].operator, expected)
