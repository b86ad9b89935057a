"""`fit_model`, and the linear image."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

import vip_construct as vc

from ..helpers import cropped, distance_from, maps_of, with_sky

HALF = 30
Y, X = np.indices((2 * HALF + 1,) * 2) - HALF


def ring(parameters, x=X, y=Y, flattening=0.5):
    return parameters[0] * np.exp(-0.5 * ((np.hypot(x, y / flattening) - parameters[1]) / 1.5) ** 2)


def with_ring(sequence, truth, **shape):
    return with_sky(sequence, lambda x, y: ring(truth, x, y, **shape))


@pytest.fixture(scope="module")
def near(starlight):
    return cropped(starlight, HALF, np.s_[::2])


@pytest.fixture(scope="module")
def maps(near):
    return maps_of(with_ring(near, (15, 22))[0])


@pytest.fixture(scope="module")
def fit(maps):
    return vc.fit_model(maps, ring, [8, 21])


@pytest.fixture(scope="module")
def referenced():
    """Frames that do not turn, with others of the same night as references."""
    data = vc.simulate_sequence(3, n_frames=40, size=2 * HALF + 1, fwhm=4)
    references = np.delete(data.cube, np.s_[::4], 0)
    return replace(data, cube=data.cube[::4], angles=np.zeros(10), reference=references)


def test_a_ring_comes_back_within_its_errors_and_leaves_noise(fit, maps):
    assert fit.converged and fit.parameters == pytest.approx([15, 22], rel=0.1)
    assert np.abs((fit.parameters - [15, 22]) / fit.errors).max() < 3
    assert fit.errors[0] < 1.5
    on_ring = (ring((1, 22)) > 0.5) & (np.abs(X) > 16)
    assert fit.residual[on_ring].std() < 0.5 * np.sqrt(np.mean(maps.image[on_ring] ** 2))


def test_the_likelihood_peaks_at_the_fit_is_curved_by_its_errors_and_pickles(fit):
    copy = pickle.loads(pickle.dumps(fit))
    peak = optimize.minimize(lambda p: -copy.log_likelihood(p), [14, 22.5], method="Nelder-Mead").x
    assert np.abs((peak - fit.parameters) / fit.errors).max() < 0.1
    for step in np.linalg.cholesky(fit.covariance).T:
        assert copy.log_likelihood(fit.parameters + step) == pytest.approx(-0.5, abs=0.1)


def test_transmission_applies_to_the_model(near, fit):
    maps = maps_of(with_ring(near, (15, 22))[0], transmission=[[0, 4, 40, 41], [0, 0.5, 0.5, 1]])
    found = vc.fit_model(maps, ring, [20, 21]).parameters
    assert found == pytest.approx(fit.parameters * [2, 1], rel=0.03)


def test_references_measure_a_face_on_ring_and_image_it_all_the_way_round(referenced):
    empty = maps_of(referenced)
    on_ring, field = ring((1, 18), flattening=1) > 0.7, np.abs(np.hypot(X, Y) - 18) < 9
    assert 0.75 < np.std(empty.image[field] / empty.image_error[field]) < 1.3
    unit = with_ring(referenced, (1, 18), flattening=1)[1][on_ring].mean()
    for sigmas in (0.5, 10):
        truth = sigmas * empty.image_error[on_ring].mean() / unit, 18
        fake, seen = with_ring(referenced, truth, flattening=1)
        maps = maps_of(fake)
        for quadrant in (on_ring & (sx * X > 0) & (sy * Y > 0) for sx in (1, -1) for sy in (1, -1)):
            assert 0.85 < (maps.image - empty.image)[quadrant].sum() / seen[quadrant].sum() < 1.1
    found = vc.fit_model(maps, lambda p: ring(p, flattening=1), [truth[0] / 2, 17])
    assert found.parameters == pytest.approx(truth, rel=0.1)


def test_the_adi_image_is_signed_and_its_errors_are_true(near):
    maps = maps_of(near)
    field = np.abs(distance_from(maps.frame, (HALF, HALF)) - 18) < 9
    sigmas = maps.image[field] / maps.image_error[field]
    assert 0.75 < sigmas.std() < 1.3 and 0.4 < np.mean(sigmas < 0) < 0.6


@pytest.mark.parametrize(
    ("model", "start", "error", "message"),
    [
        (lambda p: ring(p)[1:], [1, 20], ValueError, r"shape \(61, 61\)"),
        (lambda p: ring(p) * np.nan, [1, 20], ValueError, "NaN"),
        (ring, [1, np.nan], ValueError, "start must"),
        (ring((1, 20)), [1], TypeError, "function"),
    ],
)
def test_a_bad_model_is_refused(maps, model, start, error, message):
    with pytest.raises(error, match=message):
        vc.fit_model(maps, model, start)


@pytest.mark.parametrize(
    "model",
    [
        lambda p: ring((p[0], 22)),
        lambda p: ring((p[0], 22)) + ring((p[1], 15), flattening=1),
        lambda p: ring((p[0] + p[1], 22)),
    ],
    ids=["unused", "face-on", "degenerate"],
)
def test_a_parameter_that_the_data_cannot_constrain_is_named(maps, model):
    with pytest.warns(vc.ConstructWarning, match=r"cannot constrain parameter.*1\]") as said:
        fit = vc.fit_model(maps, model, [10, 1])
    assert [each.filename for each in said] == [__file__]
    assert np.isinf(fit.errors[1]) and not fit.converged


def test_a_fit_that_does_not_converge_says_so(maps):
    with pytest.warns(vc.ConstructWarning, match="did not converge"):
        fit = vc.fit_model(maps, lambda p: ring((5 - abs(p[0]), 22)), [2.3])
    assert not fit.converged


def eccentric(parameters, x=X, y=Y):
    place = x + 2j * y
    turn = np.angle(place) - np.deg2rad(parameters["pericentre"])
    radius = parameters["radius"] / (1 + parameters["e"] * np.cos(turn))
    return parameters["peak"] * np.exp(-0.5 * ((np.abs(place) - radius) / 1.5) ** 2)


def test_named_parameters_from_a_circle(near):
    truth = {"peak": 20, "radius": 22, "e": 0.1, "pericentre": 60}
    maps = maps_of(with_sky(near, lambda x, y: eccentric(truth, x, y))[0])
    fit = vc.fit_model(maps, eccentric, truth | {"e": 0, "pericentre": 30}, {"e": (0, 0.9)})
    assert fit.converged and fit.names == tuple(truth) and not fit.at_bound
    assert np.abs((fit.parameters - list(truth.values())) / fit.errors).max() < 3.5
    assert fit.log_likelihood(truth | {"e": -0.1}) == -np.inf


@pytest.mark.parametrize(("peak", "star"), [(0, 0), (1500, 0), (8, 1e8)])
def test_ordinary_starts_end_at_the_same_fit(maps, fit, peak, star):
    found = vc.fit_model(maps, lambda p: ring(p) + star * (X**2 + Y**2 == 0), [peak, 21])
    assert found.converged and np.abs((found.parameters - fit.parameters) / fit.errors).max() < 0.7


def test_a_parameter_that_ends_at_its_bound_is_named(maps):
    with pytest.warns(vc.ConstructWarning, match="1 of model ended at a bound"):
        fit = vc.fit_model(maps, ring, [8, 21], [None, (15, 21.6)])
    assert fit.at_bound == (1,) and fit.parameters[1] == 21.6


def test_the_search_stops_at_its_evaluations(maps):
    with pytest.warns(vc.ConstructWarning, match="used up max_evaluations"):
        fit = vc.fit_model(maps, ring, [8, 21], max_evaluations=7)
    assert fit.evaluations == 7 and not fit.converged and fit.parameters[0] > 8


def test_a_shape_that_has_no_light_has_not_converged(near):
    with pytest.warns(vc.ConstructWarning, match="follows the noise"):
        assert not vc.fit_model(maps_of(near), ring, [0.1, 22]).converged


def test_chi2_tells_a_true_model_from_one_that_lacks_a_clump(near, fit):
    assert 0.7 < fit.chi2_reduced < 1.4
    fake = with_sky(
        near, lambda x, y: ring((15, 22), x, y) * (1 + 12 * (np.hypot(x - 21, y - 3) < 2))
    )
    with pytest.warns(vc.ConstructWarning, match="does not fit the data"):
        assert vc.fit_model(maps_of(fake[0]), ring, [15, 22]).chi2_reduced > 3


@pytest.mark.parametrize(
    ("bounds", "message"),
    [({"raduis": (0, 30)}, "radius"), ({"radius": (25, 30)}, "its start, 22"), ([(0, 1)], "each")],
)
def test_bad_bounds_are_refused(maps, bounds, message):
    with pytest.raises(ValueError, match=message):
        vc.fit_model(maps, eccentric, {"peak": 1, "radius": 22, "e": 0, "pericentre": 0}, bounds)
