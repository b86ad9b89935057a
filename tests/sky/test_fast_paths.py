"""The sky model's algebra against slow, obvious references."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, optimize

from vip_construct.core.psf import gaussian, source_cube
from vip_construct.sky import whitening
from vip_construct.sky.banded import Banded
from vip_construct.sky.channels import Channels
from vip_construct.sky.likelihood import ChannelLikelihood
from vip_construct.sky.point_model import PointModel
from vip_construct.sky.points import Points, add_points, round_profile, spline_kernel
from vip_construct.sky.polar import Polar
from vip_construct.sky.solvers import solve_gaussian, solve_sparse
from vip_construct.sky.templates import Patterns

ANGLES = np.linspace(0, 70, 6)


def dense(banded):
    size = len(banded.rows)
    diagonals = enumerate(banded.rows.T, banded.first)
    return sum(entries[:, None] * np.eye(size, k=offset) for offset, entries in diagonals)


def random_banded(rng, size, is_complex):
    below, above = rng.integers(0, 6, 2)
    rows = rng.normal(size=(size, below + above + 1, 2)) @ [1, 1j if is_complex else 0]
    columns = np.arange(size)[:, None] + np.arange(-below, above + 1)
    rows = rows if is_complex else rows.real
    return Banded(rows * ((columns >= 0) & (columns < size)), -below)


@given(st.integers(1, 20), st.booleans(), st.booleans(), st.integers(0, 99))
def test_banded_algebra_is_that_of_dense_matrices(size, first_complex, second_complex, seed):
    rng = np.random.default_rng(seed)
    first, second = (random_banded(rng, size, kind) for kind in (first_complex, second_complex))
    plain, weights = dense(first), rng.normal(size=size)
    for found, expected in (
        (dense(first @ second), plain @ dense(second)),
        (dense(first.T), plain.T),
        (first @ second.rows, plain @ second.rows),
        (first @ second.rows[:, 0], plain @ second.rows[:, 0]),
        (dense(first.scaled(weights)), plain * np.outer(weights, weights)),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@given(st.integers(1, 20), st.booleans(), st.integers(0, 99))
def test_the_banded_solver_is_the_dense_one(size, is_complex, seed):
    rng = np.random.default_rng(seed)
    root = random_banded(rng, size, is_complex)
    matrix, diagonal = Banded(root.T.rows.conj(), root.T.first) @ root, rng.uniform(0.1, 2, size)
    vector = rng.normal(size=(size, 2)) @ [1, 1j]
    expected = np.linalg.solve(dense(matrix) + np.diag(diagonal), vector)
    np.testing.assert_allclose(matrix.solver(diagonal)(vector), expected, atol=1e-9)


@given(st.floats(2.5, 7), st.floats(0, 19.5), st.sampled_from(["f", "d"]), st.integers(0, 99))
def test_cells_are_scipys_fourier_orders(fwhm, hole, dtype, seed):
    polar = Polar(41, fwhm, hole)
    values = np.random.default_rng(seed).normal(size=polar.shape).astype(dtype)
    orders, cells = fft.rfft(values)[:, : polar.n_orders] * polar.kept, polar.to_cells(values)
    np.testing.assert_allclose(cells, orders[polar.cells], atol=1e-4)
    back = polar.from_cells(cells[None])[0]
    np.testing.assert_allclose(back, fft.irfft(orders, polar.n_azimuths), atol=1e-5)
    assert back.dtype == values.dtype


@given(st.integers(1, 6), st.integers(0, 2), st.integers(0, 99))
def test_factored_templates_act_as_their_columns_do(count, n_others, seed):
    polar, rng = Polar(121, 3.5), np.random.default_rng(seed)
    half = polar.banded(rng.normal(size=(len(polar.ring), 21, 2)) @ [1, 1j], -10)
    matrix = half + Banded(half.T.rows.conj(), -10)
    sky = rng.normal(size=(len(polar.ring), 2)) @ [1, 1j]
    places = rng.uniform(3, 59, count) * np.exp(1j * rng.uniform(0, 7, count))
    model = PointModel.free(Channels.single(polar), places)
    at = model.prior[0] + np.repeat([2, 0, 0], count)
    others = [
        Points(radius * np.array([1, 1j]), np.array([[1], [-2]]))
        for radius in (9.3, 55.6)[:n_others]
    ]
    templates = replace(
        model.jacobian(at),
        others=Patterns.of(polar, others, 10) if others else None,
    )
    columns = templates @ np.eye(len(at) + n_others)
    for column, points in zip(columns.T[len(at) :], others, strict=True):
        np.testing.assert_allclose(column, model.channels.cells_of(points), atol=1e-4)
    slopes = [(model.cells(at + h) - model.cells(at - h)) / 2e-6 for h in 1e-6 * np.eye(len(at))]
    np.testing.assert_allclose(columns[:, : len(at)].T, slopes, atol=1e-4)
    np.testing.assert_allclose(templates.inner(sky), polar.inner(columns, sky), atol=1e-4)
    expected = polar.inner(columns, matrix @ columns)
    tolerance = 1e-4 * np.abs(expected).max()
    np.testing.assert_allclose(templates.information(matrix), expected, atol=tolerance)


@given(st.floats(0, 15), st.floats(0, 360), st.integers(0, 99))
def test_points_are_painted_as_planets_are_injected(radius, theta, seed):
    stamp = gaussian(4) * np.random.default_rng(seed).uniform(0.8, 1.2, gaussian(4).shape)
    image = np.zeros((31, 31), np.float32)
    point = np.array([radius * np.exp(1j * np.deg2rad(theta))])
    add_points(image[None], point[None], np.array([3.0]), spline_kernel(stamp))
    expected = source_cube(image.shape, np.zeros(1), stamp, [(radius, theta, 3)])[0]
    np.testing.assert_allclose(image, expected, atol=1e-5)


@given(st.integers(1, 12), st.integers(0, 99))
def test_scattered_points_are_painted_as_each_would_be_alone(count, seed):
    rng = np.random.default_rng(seed)
    planets = rng.uniform((0, 0, -3), (50, 360, 3), (count, 3))
    points = planets[:, 0] * np.exp(1j * np.deg2rad(planets[:, 1] - ANGLES[:, None]))
    images = np.zeros((len(ANGLES), 101, 101), np.float32)
    add_points(images, points, planets[:, 2], spline_kernel(gaussian(3)))
    expected = source_cube(images.shape, ANGLES, gaussian(3), planets)
    np.testing.assert_allclose(images, expected, atol=1e-4)


@given(st.floats(2.5, 7), st.floats(0.3, 0.7), st.floats(-180, 180))
def test_turning_a_source_is_a_phase_on_its_orders(fwhm, place, angle):
    polar, psf = Polar(61, fwhm), gaussian(fwhm)
    sky, ring = np.zeros(polar.shape, np.float32), int(place * len(polar.radii))
    sky[ring, 0] = 1
    blur = polar.convolution(round_profile(polar.smoothed(psf), 2.5 * fwhm, 1), 2.5 * fwhm)
    model = blur @ polar.to_cells(sky) * np.exp(1j * polar.order * np.deg2rad(angle))
    frame = source_cube((61, 61), np.array([angle]), psf, [(polar.radii[ring], 0, 1)])
    seen = polar.spectra(polar.sample(frame))[polar.ring, polar.order, 0]
    assert np.linalg.norm(seen - model) < 0.06 * np.linalg.norm(model)


@pytest.fixture(scope="module")
def small():
    polar = Polar(19, 3.5)
    cube = source_cube((19, 19), ANGLES, gaussian(3.5), [(6, 50, 60)])
    cube += np.random.default_rng(0).normal(size=cube.shape)
    phases = np.exp(1j * np.arange(polar.n_orders)[:, None] * np.deg2rad(ANGLES))
    return polar, polar.spectra(polar.sample(cube)), phases.astype(np.complex64)


@pytest.mark.parametrize("turning", [True, False])
def test_the_banded_equations_are_generalised_least_squares(small, turning):
    polar, spectra, phases = small
    response = (phases * np.linspace(1, 2, len(spectra))[:, None, None]).astype(np.complex64)
    if turning:  # each ring mixes the frames in its own way
        response = response @ np.random.default_rng(0).normal(size=(len(spectra), 6, 6)).astype("f")
    precision = whitening._radial_precision(polar, spectra, len(ANGLES))
    found = whitening._equations(polar, spectra, response, precision)
    assert np.iscomplexobj(found.matrix.rows) == turning
    matrix = vector = 0
    for frame in range(len(ANGLES)):
        design = np.diag(response[polar.ring, polar.order, frame])
        weighted = design.conj().T @ dense(precision)
        matrix = matrix + weighted @ design
        vector = vector + weighted @ spectra[polar.ring, polar.order, frame]
    np.testing.assert_allclose(dense(found.matrix), matrix, atol=1e-4 * np.abs(matrix).max())
    np.testing.assert_allclose(found.vector, vector, atol=1e-4 * np.abs(vector).max())


def test_gaps_in_a_few_rings_are_filled_with_the_likeliest_speckles(small):
    polar, spectra, _ = small
    precision, gaps = whitening._radial_precision(polar, spectra, 6), np.zeros(polar.shape, bool)
    gaps[4, 3:9:2] = gaps[6, 20] = True
    steps = np.array([polar.to_cells(node) for node in np.eye(gaps.size).reshape(-1, *gaps.shape)])
    steps, before = steps[gaps.ravel()].T, spectra[*polar.cells, 0]
    weighted = dense(precision) @ steps
    amounts = np.linalg.solve(polar.inner(weighted, steps), polar.inner(weighted, before))
    found = whitening._imputed(polar, spectra[..., :1], precision, gaps)[*polar.cells, 0]
    np.testing.assert_allclose(before - found, steps @ amounts, atol=1e-3 * np.abs(before).max())
    assert np.abs(steps @ amounts).max() > 0.01 * np.abs(before).max()


def test_whitening_in_time_inverts_the_frames_covariance():
    polar, rng, mixing = Polar(121, 3.5), np.random.default_rng(0), np.tril(np.ones((6, 6)))
    cube = np.tensordot(mixing, rng.normal(size=(6, 121, 121)), 1).astype(np.float32)
    spectra = polar.spectra(polar.sample(cube))
    ring = len(polar.radii) - 10
    found = whitening._time_whitening(polar, spectra)[ring]
    # Each cell counts at unit power, and neighbouring rings by a Gaussian.
    covariance, total = np.zeros((6, 6)), 0
    for other, order in zip(polar.ring, polar.order, strict=True):
        gap = (polar.radii[other] - polar.radii[ring]) / (whitening._TIME_POOLING * 3.5)
        series, weight = spectra[other, order], np.exp(-0.5 * gap**2)
        covariance += weight * np.outer(series, series.conj()).real / np.mean(np.abs(series) ** 2)
        total += weight
    expected = np.linalg.inv(covariance / total + whitening._TIME_SHRINKAGE * np.eye(6))
    np.testing.assert_allclose(found @ found.T, expected, atol=1e-2)


def test_whitening_in_radius_inverts_a_known_covariance():
    polar, rng = Polar(31, 3.5), np.random.default_rng(0)
    count = len(polar.radii)
    covariance = 0.7 ** np.abs(np.subtract.outer(*[np.arange(count)] * 2))
    white = rng.normal(size=(count, polar.n_orders, 400, 2)) @ np.array([1, 1j]) / np.sqrt(2)
    spectra = np.tensordot(np.linalg.cholesky(covariance), white, 1).astype(np.complex64)
    found = dense(whitening._radial_precision(polar, spectra, 400))
    cells = np.flatnonzero(polar.order == 2)
    expected = np.linalg.inv(covariance + whitening._RADIAL_SHRINKAGE * np.eye(count))
    np.testing.assert_allclose(found[np.ix_(cells, cells)], expected, atol=0.12 * expected.max())


@pytest.fixture
def posed(small):
    """A likelihood, and its matrix and vector written out over the nodes."""
    polar, spectra, phases = small
    blur = polar.convolution(round_profile(gaussian(3.5), 7, 1), 7)
    equations = whitening.adi_equations(polar, spectra, phases).of_sky(blur, polar.n_azimuths)
    learnt = ChannelLikelihood(Channels.single(polar), equations.matrix, equations.vector[None], 1)
    likelihood = learnt.for_sky()
    nodes = np.eye(likelihood.vector.size, dtype=np.float32).reshape(-1, *polar.shape)
    matrix = np.array([polar.apply(likelihood.matrix, node).ravel() for node in nodes], float)
    return likelihood, matrix, likelihood.vector.ravel().astype(float)


def test_the_sparse_sky_is_the_lassos(posed):
    likelihood, matrix, vector = posed
    penalty = 4 * likelihood.noise
    found = solve_sparse(likelihood, penalty, 0 * penalty, 0 * penalty, 400).ravel()

    def cost(parts):
        sky = np.subtract(*np.split(parts, 2))
        slope = matrix @ sky - vector
        value = sky @ (slope - vector) / 2 + np.tile(penalty.ravel(), 2) @ parts
        return value, np.r_[penalty.ravel() + slope, penalty.ravel() - slope]

    start = np.zeros(2 * len(vector))
    best = optimize.minimize(cost, start, jac=True, bounds=[(0, None)] * len(start)).fun
    assert best < 0 and cost(np.r_[found.clip(0), -found.clip(max=0)])[0] == pytest.approx(
        best, rel=0.01
    )


def test_the_gaussian_sky_is_the_wiener_filters(posed):
    likelihood, matrix, vector = posed
    variance = np.random.default_rng(0).uniform(0.1, 1, likelihood.noise.shape).astype(np.float32)
    found = solve_gaussian(likelihood, lambda values: variance * values, 200)
    prior = np.diag(np.median(likelihood.scatter) ** 2 / variance.ravel())
    expected = np.linalg.solve(matrix + prior, vector)
    assert np.linalg.norm(found.ravel() - expected) < 0.02 * np.linalg.norm(expected)
