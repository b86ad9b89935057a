"""Each fast path against a slow, obvious reference."""

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from vip_construct.core import aperture, bad_pixels, geometry, psf, ridge, rings
from vip_construct.maps.significance import ring_rms
from vip_construct.methods.dense import convolution, network, resampling
from vip_construct.methods.dense.kernels import Turn, kernels
from vip_construct.methods.sector import sectors

from ..helpers import aperture as exact_aperture
from ..helpers import vip_snr, with_planets

seeds = st.integers(0, 2**16)


@given(seeds, st.integers(3, 20), st.integers(1, 40), st.floats(1e-3, 1e3))
def test_the_dual_ridge_is_the_papers_primal_one(seed, frames, features, alpha):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(frames, features)), rng.normal(size=(frames, 4))
    beta = np.linalg.solve(x.T @ x + alpha * np.eye(features), x.T @ z)
    np.testing.assert_allclose(ridge.residual_operator(x @ x.T, alpha) @ z, z - x @ beta, atol=1e-8)


def test_binned_frames_invert_the_covariance_that_they_stand_for():
    rng, white = np.random.default_rng(0), 0.7
    series = (rng.normal(size=(300, 550)) * rng.uniform(1, 3, 550)).astype(np.float32)
    bins = ridge.Bins.of(530, 550, series)
    assert bins.count == 265 + 20 and bins.of_frame[529] != bins.of_frame[530]
    member, slow = np.eye(bins.count)[bins.of_frame], np.cov(rng.normal(size=(bins.count, 400)))
    covariance = member @ slow @ member.T + np.diag(white / bins.precision)
    averaging = member * bins.weights[:, None]
    operator = np.linalg.inv(averaging.T @ covariance @ averaging)
    np.testing.assert_allclose(
        bins.apply(series, operator, 1 / white), series @ np.linalg.inv(covariance), atol=1e-3
    )


@given(seeds, st.floats(-14, 14), st.floats(-14, 14), st.floats(8, 30))
def test_sectors_are_cubic_splines_and_map_back(seed, dx, dy, size):
    frames = np.random.default_rng(seed).normal(size=(2, 41, 45)).astype(np.float32)
    sector = sectors.Sector(dx, dy, size)
    rows, columns = sector.on_detector()
    expected = [
        ndimage.map_coordinates(frame, [rows + 20, columns + 22], mode="mirror") for frame in frames
    ]
    squares = sectors.extract(sectors.spline_coefficients(frames), frames.shape, sector)
    np.testing.assert_allclose(squares.reshape(2, -1), expected, atol=1e-4)
    np.testing.assert_allclose(
        sector.on_square(rows, columns), np.indices((32, 32)).reshape(2, -1), atol=1e-6
    )


@given(seeds, st.integers(5, 20), st.sampled_from([3, 7]))
def test_the_banded_convolution_is_a_loop_over_pixels(seed, side, size):
    rng = np.random.default_rng(seed)
    padded = rng.normal(size=(side + size - 1 + convolution.TILE,) * 2 + (3,)).astype(np.float32)
    weights = rng.normal(size=(side, side, size, size)).astype(np.float32)
    wanted = rng.random((side, side)) < rng.choice([0.03, 1])
    first, found = convolution.convolve_varying(
        [padded[..., :1], padded], wanted, lambda p: weights.reshape(side**2, -1)[p], 2
    )
    np.testing.assert_allclose(first, found[..., :1], atol=1e-4)
    for y, x in np.argwhere(wanted):
        np.testing.assert_allclose(
            found[y, x], np.tensordot(weights[y, x], padded[y : y + size, x : x + size]), atol=1e-4
        )


@given(seeds, st.integers(9, 90), st.integers(9, 90))
def test_resizing_by_matrices_is_opencvs(seed, before, after):
    images = np.random.default_rng(seed).normal(size=(5, before, before)).astype(np.float32)
    blur = resampling._BLUR * np.sqrt(max((before / after) ** 2 - 1, 0))
    smooth = [cv2.GaussianBlur(image, (0, 0), blur) if blur else image for image in images]
    expected = [cv2.resize(i, (after, after), interpolation=cv2.INTER_LANCZOS4) for i in smooth]
    np.testing.assert_allclose(resampling.resized(images, after, 2), expected, atol=1e-4)


@given(seeds, st.integers(5, 40), st.integers(0, 12), st.sampled_from(["f", "d"]))
def test_convolving_by_transforms_is_a_sum_over_the_kernel(seed, side, reach, dtype):
    rng = np.random.default_rng(seed)
    cube, kernel = rng.normal(size=(2, side, side)), rng.normal(size=(2 * reach + 1,) * 2)
    expected = ndimage.convolve(cube, kernel[None], mode="constant")
    np.testing.assert_allclose(psf.convolved(cube.astype(dtype), kernel, 2), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore:All-NaN")
@given(seeds, st.integers(1, 12), st.sampled_from([0, 0.4]))
def test_the_median_frame_is_numpys(seed, count, missing):
    rng = np.random.default_rng(seed)
    frames = np.where(rng.random((count, 4, 5)) < missing, np.nan, rng.normal(size=(count, 4, 5)))
    np.testing.assert_allclose(bad_pixels.median_frame(frames), np.nanmedian(frames, axis=0))


@given(seeds, st.integers(5, 20), st.integers(5, 20), st.floats(0, 0.99))
def test_ring_quantiles_are_those_of_each_ring(seed, ny, nx, share):
    rng = np.random.default_rng(seed)
    image, ring = rng.normal(size=(ny, nx)), rings.ring_index((ny, nx))
    usable = (rng.random(image.shape) < 0.8) & (ring < ring.max()) | (ring == 1)
    present = np.unique(ring[usable])
    ordered = [np.sort(image[usable & (ring == each)]) for each in present]
    profile = [values[int(share * len(values))] for values in ordered]
    expected = np.interp(geometry.radii(image.shape), present, profile)
    np.testing.assert_allclose(rings.ring_quantiles(image, usable, share, 0), expected, atol=1e-5)


def test_a_covariance_that_is_not_positive_still_has_a_finite_precision():
    covariances = np.array([[[2, 1], [1, 3]], [[1, 1], [1, 1]]], np.float32)
    good, singular = (root @ root.T for root in network._inverse_roots(covariances))
    np.testing.assert_allclose(good, np.linalg.inv(covariances[0]), atol=1e-6)
    assert singular @ [1, 1] == pytest.approx([0.5, 0.5], abs=0.02)


def test_turned_kernels_see_the_same_pattern_at_any_azimuth():
    stack = kernels(5.0)
    patch = np.random.default_rng(0).normal(size=stack.shape[1:])
    upright, quarter = (np.tensordot(stack, image)[None] for image in (patch, np.rot90(patch, -1)))
    turn = Turn(np.array([np.pi / 2]))
    np.testing.assert_allclose(turn.to_radial(quarter), upright, atol=1e-4)
    np.testing.assert_allclose(turn.to_detector(upright), quarter, atol=1e-4)


@given(st.floats(2, 12))
def test_the_aperture_is_photutils(fwhm):
    image = np.random.default_rng(0).uniform(size=(31, 31))
    assert aperture.aperture_sums(image, fwhm)[15, 15] == pytest.approx(
        exact_aperture(image, (15, 15), fwhm), rel=3e-3
    )


def test_injection_is_vips(empty):
    added = with_planets(empty, (14.3, 123, 1e6)).cube - empty.cube
    ours = psf.source_cube(empty.cube.shape, empty.angles, empty.psf, [(14.3, 123, 1e6)])
    assert np.abs(ours - added).max() < 0.01 * added.max()


def test_the_snr_map_follows_vips_snr():
    from vip_construct.studies.sources.snr import snr_map

    ratios = []
    for seed in range(12):
        frame = np.random.default_rng(seed).normal(size=(61, 61))
        psf.add_track([frame], np.zeros(1), psf.gaussian(4), 20, 0, 14)
        ratios.append(snr_map(frame, 4)[30, 50] / vip_snr(frame, (50, 30), 4))
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


def test_the_papers_rms_is_that_within_three_pixels():
    image, distance = np.random.default_rng(0).normal(size=(31, 31)), geometry.radii((31, 31))
    area = distance <= 15
    expected = np.sqrt(np.mean(image[area & (np.abs(distance - distance[8, 21]) <= 3)] ** 2))
    assert ring_rms(image, area)[8, 21] == pytest.approx(expected)


@given(st.lists(st.floats(0, 170), min_size=2, max_size=9), st.floats(-1000, 1000), seeds)
def test_rotation_is_measured_however_angles_wrap(steps, start, seed):
    turns = 360 * np.random.default_rng(seed).integers(-2, 3, len(steps))
    assert geometry.rotation_span(start + np.array(steps) + turns) == pytest.approx(
        np.ptp(steps), abs=1e-6
    )


@given(st.integers(5, 14), st.integers(5, 14), st.integers(1, 9))
def test_cutting_and_embedding_keep_the_star_in_place(ny, nx, half):
    image = 1 + np.arange(ny * nx).reshape(ny, nx)
    back = geometry.embed(geometry.central(image, half), image.shape)
    np.testing.assert_array_equal(
        back,
        image
        * (np.maximum(*np.broadcast_arrays(*map(np.abs, geometry.offsets(image.shape)))) <= half),
    )
