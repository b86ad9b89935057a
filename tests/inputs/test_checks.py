"""What the input checks make of FWHMs, PSFs, centring and look-alike numbers, without reducing."""

import contextlib
import functools
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy import units
from scipy import ndimage

import vip_construct as vc
from vip_construct import ConstructWarning
from vip_construct.adi import checked_job
from vip_construct.core import checks
from vip_construct.core.centering import find_star
from vip_construct.core.geometry import central, radii
from vip_construct.core.psf import airy, gaussian, source_cube
from vip_construct.core.stamp import repaired
from vip_construct.inputs import quick_look
from vip_construct.inputs.fwhm import speckle_fwhm
from vip_construct.inputs.point_source import scaled_star_flux
from vip_construct.inputs.speckle_size import Width
from vip_construct.inputs.star_position import check_centering, check_reference_centering

from ..conftest import _real
from ..helpers import vip_fwhm

pytestmark = pytest.mark.filterwarnings("error")
MICRONS = np.array([1.5, 1.8, 2.1, 2.4])
SCALES = MICRONS.max() / MICRONS
SAMPLES = {"betapic": 4.8, "kapand": 5, "hip15039": 3.9, "alphaoph": 3.1, "aumic": 2.8}


@functools.cache
def sample(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _real(getattr(vc, f"load_{name}"))


@functools.cache
def simulated(coronagraph="vortex", fwhm=4.0, **options):
    size = 2 * int(min(9 * fwhm, 90)) + 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return vc.simulate_sequence(
            3, n_frames=6, size=size, fwhm=fwhm, coronagraph=coronagraph, **options
        )


def spectral():
    return simulated(wavelengths=tuple(MICRONS))


def job(sequence, cube=None, **options):
    options = {"fwhm": sequence.fwhm, "cube_ref": sequence.reference} | options
    return checked_job(sequence.cube if cube is None else cube, sequence.angles, **options)


def with_sources(sequence, *sources):
    """Each source is (radius in FWHM, theta, peak as a share of the cube's)."""
    psf, top = airy(sequence.fwhm), np.nanmax(sequence.cube)
    tracks = [(r * sequence.fwhm, theta, share * top / psf.max()) for r, theta, share in sources]
    return sequence.cube + source_cube(sequence.cube.shape, sequence.angles, psf, tracks)


def shifted(cube, shifts):
    pairs = zip(np.nan_to_num(cube), np.broadcast_to(shifts, (len(cube), 2)), strict=True)
    return np.array([ndimage.shift(frame, shift[::-1], mode="nearest") for frame, shift in pairs])


@pytest.mark.parametrize(("name", "fwhm"), SAMPLES.items())
def test_the_fwhm_of_real_data(name, fwhm):
    sequence = sample(name)
    holed = np.where(np.random.default_rng(0).random(sequence.cube.shape) < 0.01, np.nan, 1)
    bright = with_sources(sequence, (4, 30, 0.5))
    for cube in (sequence.cube, sequence.cube[:1], sequence.cube * holed, bright):
        assert speckle_fwhm(cube) == pytest.approx(fwhm, rel=0.15)
    if sequence.psf is not None:
        assert job(sequence, fwhm=None, psf=sequence.psf).channels[0].fwhm == pytest.approx(
            vip_fwhm(sequence.psf), rel=0.02
        )


@pytest.mark.parametrize("coronagraph", ["vortex", "lyot", "none"])
@pytest.mark.parametrize("fwhm", [2.5, 4.0, 11.0])
def test_the_fwhm_of_simulations_and_no_warning(coronagraph, fwhm):
    sequence = simulated(coronagraph, fwhm)
    assert job(sequence, fwhm=None).channels[0].fwhm == pytest.approx(fwhm, rel=0.15)
    assert job(sequence, fwhm=None, psf=sequence.psf).channels[0].fwhm == pytest.approx(
        fwhm, rel=0.08
    )


def test_the_fwhm_holds_still_for_a_negative_planet_and_any_order():
    sequence = sample("betapic")
    widths = {
        job(sequence, cube, fwhm=None).channels[0].fwhm
        for cube in (with_sources(sequence, (3.5, 45, -s)) for s in (0.005, 0.01, 0.015, 0.02))
    }
    assert len(widths) == 1
    order = np.random.default_rng(0).permutation(len(sequence.cube))
    mixed = checked_job(sequence.cube[order], sequence.angles[order])
    assert mixed.channels[0].fwhm == job(sequence, fwhm=None).channels[0].fwhm


@pytest.mark.parametrize("options", [{}, {"scale_list": SCALES}, {"psf": True}])
def test_each_channel_has_its_own_fwhm(options):
    options = {"psf": spectral().psf} if "psf" in options else options
    widths = [channel.fwhm for channel in job(spectral(), fwhm=None, **options).channels]
    np.testing.assert_allclose(widths, 4 * MICRONS / MICRONS.mean(), rtol=0.15)


@pytest.mark.parametrize("blur", [0, 0.5])
def test_noise_has_no_fwhm(blur):
    noise = ndimage.shift(np.random.default_rng(0).normal(size=(5, 61, 61)), blur, order=1)
    with pytest.warns(ConstructWarning, match="4 px is assumed"):
        assert speckle_fwhm(noise) == 4


@pytest.mark.parametrize("name", SAMPLES)
def test_no_warning_on_real_data_with_bright_things_in_it(name):
    sequence = sample(name)
    row = [(radius, 0, 0.05) for radius in range(2, 9, 2)]
    for sources in ([], row, [(3.5, 40, 1)], [(5, 200, 10)], [(3.5, 45, -0.5)]):
        job(sequence, with_sources(sequence, *sources), psf=sequence.psf)
        job(sequence, with_sources(sequence, *sources), fwhm=None)


@pytest.mark.parametrize("fwhm", [1.5, 2, 3, 6])
@pytest.mark.parametrize("shape", [airy, gaussian])
def test_a_sound_psf_is_left_alone(shape, fwhm):
    for psf in (shape(fwhm), shape(4 * fwhm)[1::4, 2::4]):
        np.testing.assert_array_equal(repaired(psf), psf)


@pytest.mark.parametrize(
    "fault", ["hot", "cluster", "hot core", "dead core", "pedestal", "negative", "both"]
)
def test_a_psf_is_repaired(fault):
    sequence, clean = simulated(), 1000 * airy(4)
    psf, top = clean.copy(), clean.max()
    if fault in ("hot", "both"):
        psf[3, 20] = 30 * top
    if fault in ("pedestal", "negative", "both"):
        psf += (-0.1 if fault == "negative" else 0.3) * top
    if fault == "cluster":
        psf[18:20, 4:6] = 5 * top
    if fault.endswith("core"):
        psf[12, 13] *= 2.5 if fault == "hot core" else 0
    found = job(sequence, psf=psf).channels[0].psf.image
    np.testing.assert_allclose(found, clean / 1000, atol=0.05 * top / 1000)
    assert scaled_star_flux(None, psf, 4, 1) == pytest.approx(1000, rel=0.02)
    assert vc.measure_fwhm(psf) == pytest.approx(vc.measure_fwhm(clean), rel=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: np.minimum(s.psf, 0.6 * s.psf.max()), "saturated"),
        (lambda s: np.minimum(s.psf, 0.05 * s.psf.max()), "saturated"),
        (lambda s: np.where(s.psf > 0.4 * s.psf.max(), 0, s.psf), "saturated"),
        (lambda s: np.median(s.cube, axis=0), "coronagraphic"),
        (lambda s: np.median(simulated("lyot").cube, axis=0), "coronagraphic"),
        (lambda s: ndimage.zoom(s.psf, 1.5), "sampling"),
        (lambda s: s.psf[::2, ::2], "sampling"),
    ],
)
@pytest.mark.parametrize("fwhm", [4, None])
def test_a_psf_that_cannot_be_repaired_is_warned_of(make, message, fwhm):
    with pytest.warns(ConstructWarning, match=f"psf.*{message}"):
        job(simulated(), psf=make(simulated()), fwhm=fwhm)


@pytest.mark.parametrize("fwhm", [2, 8])
def test_a_fwhm_that_is_not_the_speckles(fwhm):
    with pytest.warns(ConstructWarning, match=rf"fwhm is {fwhm} px.*speckles.*positional"):
        job(sample("betapic"), fwhm=fwhm)


def test_coarse_sampling():
    sequence = simulated()
    with pytest.warns(ConstructWarning, match="undersampled"):
        job(sequence, sequence.cube[:, ::2, ::2], fwhm=1.9)


@pytest.mark.parametrize("name", ["betapic", "hip15039", "alphaoph", "aumic"])
@pytest.mark.parametrize("distance", [0.35, 1.3, 4])
def test_a_star_off_centre_is_located(name, distance):
    sequence = sample(name)
    offset = distance * sequence.fwhm * np.array([0.6, -0.8])
    with pytest.warns(ConstructWarning, match="star seems to be at") as caught:
        job(sequence, shifted(sequence.cube, offset))
    said = str(caught[0].message).split("= (")[1].split(")")[0].split(",")
    truth = sequence.cube.shape[-1] // 2 + offset
    assert np.hypot(*(np.array(said, float) - truth)) < 0.2 * sequence.fwhm
    job(sequence, shifted(sequence.cube, 0.1 * offset / distance))


def test_a_star_far_from_the_middle_of_a_large_frame():
    sequence = simulated()
    cube = np.pad(sequence.cube, [(0, 0), (20, 400), (400, 20)], "minimum")
    with pytest.warns(ConstructWarning, match=r"\(x, y\) = \(43[5-7]\.., 5[5-7]"):
        job(sequence, cube)


@pytest.mark.parametrize("name", ["betapic", "hip15039"])
@pytest.mark.parametrize("kind", ["jitter", "nod", "drift"])
def test_frames_that_move(name, kind):
    sequence = sample(name)
    steps = np.arange(len(sequence.cube))[:, None]
    shifts = {
        "jitter": np.random.default_rng(0).normal(0, 0.5, (len(steps), 2)),
        "nod": (-1.0) ** steps * [0.6, 0],
        "drift": (steps / len(steps) - 0.5) * [0, 2],
    }[kind]
    with pytest.warns(ConstructWarning, match="moves between the frames"):
        job(sequence, shifted(sequence.cube, shifts * sequence.fwhm))


def located(sequence, cube):
    """Where a warning puts the star, from the middle pixel in FWHM; None without one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job(sequence, cube)
    said = re.search(r"star seems to be at .* = \((.*?), (.*?)\)", str([w.message for w in caught]))
    return said and (np.array(said.groups(), float) - cube.shape[-1] // 2) / sequence.fwhm


def test_most_simulated_stars_are_located():
    """A very lopsided coronagraph hides its star, but a centred one is never called misplaced."""
    misses = []
    for seed, coronagraph in zip(range(12), ["vortex", "lyot", "none"] * 4, strict=True):
        made = vc.simulate_sequence(seed, n_frames=4, size=61, fwhm=3, coronagraph=coronagraph)
        job(made)
        job(made, with_sources(made, (3.5, 30 * seed, 1)))
        offset = np.array([np.cos(seed), np.sin(seed)])
        for cube in (made.cube, with_sources(made, (4, 30, 0.3))):
            found = located(made, shifted(cube, 3 * offset))
            misses.append(np.inf if found is None else np.hypot(*(found - offset)))
    assert np.mean(np.array(misses) < 0.2) > 0.85


def test_a_masked_star_is_located_by_its_halo():
    sequence = sample("betapic")
    hidden = radii(sequence.cube.shape) < 2 * sequence.fwhm
    job(sequence, np.where(hidden, 0, sequence.cube))
    moved = np.where(hidden, 0, shifted(sequence.cube, [sequence.fwhm, 0]))
    assert located(sequence, moved) == pytest.approx([1, 0], abs=0.2)


def test_a_bare_star_on_a_sloping_sky():
    sequence = sample("hip15039")
    frame = shifted(sequence.cube[:1], [2.3, -1.6])[0]
    frame += np.linspace(0, 0.01 * frame.max(), len(frame))
    found = find_star(frame, sequence.fwhm, has_peak=False)
    assert found == pytest.approx(len(frame) // 2 + np.array([2.3, -1.6]), abs=0.3)


@pytest.mark.parametrize("blur", [0, 0.7])
def test_noise_has_no_star(blur):
    noise = ndimage.gaussian_filter(NOISE, (0, blur, blur))
    assert [find_star(frame, 3, has_peak=False) for frame in noise] == [None] * len(noise)


def test_a_leak_that_sways_in_a_small_frame():
    wavelengths = np.linspace(1, 1.35, 5)
    made = vc.simulate_sequence(5, n_frames=8, size=71, fwhm=4, wavelengths=wavelengths)
    job(made, made.cube[0, :, 20:51, 20:51])
    bare = sample("hip15039")
    nodded = shifted(bare.cube, (-1.0) ** np.arange(18)[:, None] * [0, 1.5])
    with pytest.warns(ConstructWarning, match="moves between the frames"):
        job(bare, central(nodded, 15))


def test_a_vortex_that_leaks_does_not_move():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        made = vc.simulate_sequence(5, n_frames=8, size=71, fwhm=4, wavelengths=(1.5, 2))
    job(made, made.cube[0], fwhm=3.4)
    check_reference_centering(quick_look.QuickLook(made.cube[0], np.arange(8)), 3.4)


@pytest.mark.parametrize(
    ("name", "radius", "ratio"),
    [("hip15039", 7, 0.8), ("hip15039", 20, 1), ("betapic", 20, 1), ("betapic", 30, 0.3)],
)
def test_a_binary_is_not_off_centre(name, radius, ratio):
    sequence = sample(name)
    turn = np.deg2rad(40 - sequence.angles)
    second = shifted(sequence.cube, radius * np.c_[np.cos(turn), np.sin(turn)])
    job(sequence, sequence.cube + ratio * second)


@pytest.mark.parametrize("spoilt", [np.s_[:], np.s_[99:]])
def test_references_off_centre(spoilt):
    sequence = sample("alphaoph")
    reference = sequence.reference.copy()
    reference[spoilt] = np.roll(reference[spoilt], 3, axis=2)
    with pytest.warns(ConstructWarning, match=r"cube_ref.*\(32\.0, 29\.0\)"):
        job(sequence, cube_ref=reference)


def test_a_spike_finer_than_a_pixel_is_no_star(monkeypatch):
    """The median of two frames of residuals can show one."""
    monkeypatch.setattr(quick_look, "image_width", lambda _: Width(0.8, sure=True))
    assert checked_job(NOISE, 10 * np.arange(12), fwhm=4).channels[0].fwhm == 4


@pytest.mark.parametrize("name", ["betapic", "alphaoph"])
def test_a_star_that_does_not_show_is_not_judged(name):
    sequence = sample(name)
    job(sequence, sequence.cube - np.median(sequence.cube, axis=0))
    half = sequence.cube.copy()
    half[:, : half.shape[1] // 2 - 2] = np.nan
    with pytest.warns(ConstructWarning, match="NaN") as caught:
        job(sequence, half)
    assert len(caught) == 1


NOISE = np.random.default_rng(0).normal(size=(12, 41, 41))
HOURS = np.linspace(-0.7, 1, 12)


@pytest.mark.parametrize(
    ("angles", "message"),
    [
        (58000.2 + HOURS / 24, "MJD"),
        (2458000.7 + HOURS / 24, "Julian"),
        (1.6e9 + 3600 * HOURS, "Unix"),
        (2019.5 + HOURS / 8766, "years"),
        (1.1 + 0.05 * HOURS**2, "airmass"),
    ],
)
def test_numbers_that_are_not_angles(angles, message):
    with pytest.raises(ValueError, match=f"angle_list.*{message}"):
        checked_job(NOISE, angles, fwhm=4)


@pytest.mark.parametrize(
    ("angles", "message"),
    [(HOURS, "hour angles"), (1.9 + HOURS, "airmasses"), (3000 + 3000 * HOURS, "times")],
)
def test_numbers_that_may_not_be_angles(angles, message):
    with pytest.warns(ConstructWarning, match=message):
        checked_job(NOISE, angles, fwhm=4, cube_ref=NOISE[:, ::-1])


def test_short_and_wound_up_sequences_pass():
    for angles in ((1.1 + HOURS**2) * units.deg, 20 + HOURS, 30 * HOURS + 360 * np.arange(12)):
        checked_job(NOISE, angles, fwhm=4, cube_ref=NOISE[:, ::-1])


@pytest.mark.parametrize(
    "values", [MICRONS, 1e3 * MICRONS, 1e-6 * MICRONS, MICRONS / 1.5, MICRONS * units.um]
)
def test_wavelengths_are_not_scales(values):
    with pytest.raises(ValueError, match="scale_list.*wavelengths"):
        job(spectral(), scale_list=values)


def test_the_speckles_settle_the_order_of_scales():
    sequence = spectral()
    job(sequence, scale_list=3 * SCALES)
    job(sequence, sequence.cube[::-1], scale_list=3 * SCALES[::-1])
    for wrong in (MICRONS[::-1], SCALES):
        with pytest.raises(ValueError, match="other way"):
            job(sequence, sequence.cube[::-1], scale_list=wrong)


@pytest.mark.parametrize("name", ["fwhm", "radius_int", "radius_out", "mask_center_px"])
def test_lengths_with_units(name):
    value = 20 if name == "radius_out" else 4
    found, plain = (job(simulated(), **{name: v}) for v in (value * units.pix, value))
    assert (found.radius_int, found.radius_out) == (plain.radius_int, plain.radius_out)
    with pytest.raises(ValueError, match=f"{name} must be in pixels.*mas"):
        job(simulated(), **{name: value * units.mas})


def test_lengths_in_the_wrong_unit_or_place():
    with pytest.raises(ValueError, match="arcseconds"):
        job(simulated(), fwhm=0.1)
    with pytest.warns(ConstructWarning, match="arcseconds"):
        job(simulated(), radius_int=0.2)
    with pytest.raises(ValueError, match="positional"):
        vc.construct_adi(simulated().cube, simulated().angles, None, None, 0)
    with pytest.raises(ValueError, match="pixels"):
        job(spectral(), fwhm=[4 * units.mas] * 4)


def test_frames_on_another_axis():
    for sequence, source, target in ((simulated(), 0, -1), (spectral(), 1, 0), (spectral(), 1, -1)):
        with pytest.raises(ValueError, match="axes"):
            job(sequence, np.moveaxis(sequence.cube, source, target))
    equal = sample("betapic").cube[:, 19:80, 19:80]
    job(sample("betapic"), equal)
    with pytest.warns(ConstructWarning) as caught:
        job(sample("betapic"), np.moveaxis(equal, 0, -1))
    assert "last axis" in str(caught[0].message)


@pytest.mark.parametrize("value", [np.nan, 0])
def test_a_dead_channel_is_left_out(value):
    sequence, live = spectral(), [0, 2, 3]
    cube, psf = sequence.cube.copy(), sequence.psf.copy()
    cube[1] = psf[1] = value
    with pytest.warns(ConstructWarning, match=r"Channel\(s\) 1 of cube") as caught:
        frame = vc.construct_adi(
            cube, sequence.angles, None, SCALES, psf=psf, ifs_collapse_range=(1, 4)
        )
    assert len(caught) == 1
    without = vc.construct_adi(
        cube[live], sequence.angles, None, SCALES[live], psf=psf[live], ifs_collapse_range=(1, 3)
    )
    np.testing.assert_array_equal(frame, without)


def test_a_dead_channel_keeps_its_place_in_the_output():
    sequence = spectral()
    cube = sequence.cube.copy()
    cube[1] = np.nan
    with pytest.warns(ConstructWarning, match=r"Channel\(s\) 1 of cube"):
        maps = vc.construct_maps(
            cube, sequence.angles, psf=sequence.psf, collapse_ifs=None, full_output=True
        )
    assert maps.residuals.shape == maps.derotated.shape == cube.shape
    for images in (maps.frame, maps.snr, maps.sky, maps.residuals):
        assert [image.any() for image in images] == [True, False, True, True]


def test_nan_outside_the_reduced_area_is_no_fault():
    sequence = simulated()
    distance = np.hypot(*(np.indices(sequence.cube.shape[1:]) - 36))
    cube = np.where((distance > 30) | (distance < 3), np.nan, sequence.cube)
    job(sequence, cube, radius_int=3, radius_out=30)
    with pytest.warns(ConstructWarning, match="pixels are NaN"):
        job(sequence, cube, radius_int=3)


@pytest.mark.parametrize("coronagraph", ["vortex", "lyot", "none"])
def test_two_close_wavelengths_are_told_from_scales(coronagraph):
    sequence = simulated(coronagraph, wavelengths=(1.0, 1.05))
    job(sequence, scale_list=[1.05, 1])
    with pytest.raises(ValueError, match="other way"):
        job(sequence, scale_list=[1, 1.05])


def test_each_thread_notes_its_own_warnings():
    together = threading.Barrier(3, timeout=60)

    def reduce(name):
        quiet = checks.already_warned if name == "repeat" else contextlib.nullcontext
        with checks.noted_warnings() as notes, quiet():
            together.wait()
            checks.warn(name)
            checks.warn(name)
            together.wait()
        return notes

    with pytest.warns(ConstructWarning), ThreadPoolExecutor(3) as pool:
        assert list(pool.map(reduce, ["a", "b", "repeat"])) == [["a"], ["b"], []]


@pytest.mark.parametrize("name", ["betapic", "hip15039", "alphaoph"])
@pytest.mark.parametrize("which", [np.s_[::3], np.s_[-6:]])
def test_some_frames_are_far_off(name, which):
    sequence = sample(name)
    cube = sequence.cube[:18].copy()
    cube[which] = np.roll(cube[which], 6, axis=-1)
    with pytest.warns(ConstructWarning, match=r"moves between.* (5\.[7-9]|6\.[0-3]) px"):
        check_centering(quick_look.QuickLook(cube, np.arange(18)), sequence.fwhm)
