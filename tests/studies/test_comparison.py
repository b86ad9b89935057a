"""A comparison stands on VIP's own parts, says how it was made, and has true errors."""

import numpy as np
import pytest
import vip_hci.fm
import vip_hci.psfsub
from astropy.table import QTable
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import vip_construct as vc
from vip_construct.core.derotation import quick_average
from vip_construct.core.psf import gaussian, source_cube
from vip_construct.methods.models import as_weights
from vip_construct.studies.curves.comparison import compare_algorithms
from vip_construct.studies.injections.gain import gain_over
from vip_construct.studies.injections.painting import vip_source_cube
from vip_construct.studies.injections.tuned import filtered

from ..helpers import position, reversed_, value_at, with_planets

QUICK = {"n_azimuths": 2, "quick": True, "verbose": False}


@pytest.fixture(scope="module")
def compared(empty):
    return vc.compare_contrast(
        empty.cube, empty.angles, 4, psf=empty.psf, radii=[18, 10], n_azimuths=3, verbose=False
    )


@pytest.fixture
def injected(monkeypatch):
    """The PSF and the flux of each call of VIP's injection."""
    calls, inject = [], vip_hci.fm.cube_inject_companions

    def spy(cube, psf, angles, flux, *arguments, **options):
        calls.append((psf, flux))
        return inject(cube, psf, angles, flux, *arguments, **options)

    monkeypatch.setattr(vip_hci.fm, "cube_inject_companions", spy)
    return calls


@given(
    st.sampled_from([(31, 31), (30, 30), (45, 21), (20, 44)]), st.floats(0, 30), st.floats(0, 360)
)
def test_vip_paints_where_we_do_in_any_frame_and_beyond_its_edge(shape, radius, theta):
    planet = shape, np.array([-20, 0, 35]), gaussian(4), [(radius, theta, 1)]
    np.testing.assert_allclose(
        vip_source_cube(*planet), source_cube(*planet), atol=0.01 * gaussian(4).max()
    )


def test_studies_and_tuners_inject_with_vip(empty, injected):
    data = empty.cube, empty.angles, 4
    options = {"injections": [(15, 40, 77)], "psf": empty.psf, "verbose": False}
    vc.tune_pca(*data, asizes=[8], ncomps=[2], **options)
    vc.tune_construct(*data, method="dense", alphas=[1], **options)
    assert [flux for _, flux in injected] == [77, 77]
    vc.measure_contrast(*data, psf=empty.psf, radii=[15], **QUICK)
    assert len(injected) == 2 + 3


def test_vip_alone_reproduces_the_limits_of_pca_annular_from_the_record(empty, compared):
    table, record = compared[0][2:], compared[0].meta["algorithms"]["pca_annular"]
    for chosen in record["tuning"]:
        options = chosen | record["settings"]
        radius, name = options.pop("separation_px"), options.pop("filter")
        (row,) = table[table["separation_px"].value == radius]
        half = options["radius_int"] + options["asize"]  # one annulus

        def searched(sequence, half=half, options=options, name=name):
            cube = np.pad(sequence.cube, ((0, 0), (9, 9), (9, 9))).astype(float)
            window = slice(34 - half, 35 + half)
            frame = vip_hci.psfsub.pca_annular(
                cube[:, window, window], sequence.angles, verbose=False, **options
            )
            return filtered(frame, 4, name)

        noise, snrs = searched(reversed_(empty)), []
        ring = [value_at(noise, position(noise.shape, radius, t)) for t in range(0, 360, 3)]
        for theta in range(15, 360, 45):
            added = searched(with_planets(reversed_(empty), (radius, theta, row["flux"]))) - noise
            snrs.append(value_at(added, position(noise.shape, radius, theta)) / np.std(ring))
        count = 2 * np.pi * radius / 4 - 1  # Mawet et al. (2014), with the sample's own deviation
        assert np.mean(snrs) / (1 + 1 / count) == pytest.approx(row["threshold"], rel=0.1)


def test_the_table_and_the_legend_say_what_was_compared(compared, tmp_path):
    table, figure = compared
    table.write(tmp_path / "table.ecsv")
    meta = QTable.read(tmp_path / "table.ecsv").meta
    ours, theirs = meta["algorithms"]["ConStruct"], meta["algorithms"]["pca_annular"]
    assert meta["vip_version"] == vip_hci.__version__
    assert ours["weights_sha256"] == as_weights("dense").checksum
    assert ours["settings"].items() >= {"method": "dense", "restore": True, "alpha": 0.2}.items()
    assert table.colnames[-2:] == ["gain", "gain_error"] and not table["gain_error"][:2].any()
    assert theirs["mean_gain"] == pytest.approx(np.sqrt(table["gain"][2:].prod()))
    assert 0.02 < theirs["mean_gain_error"] < table["gain_error"][2:].max()
    legend = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert legend == ["ConStruct (dense)", "pca_annular (VIP, tuned)"]
    assert vc.plots.plot_contrast(table[2:], details=True).axes[2].containers


def mean_of(frames):
    """A linear algorithm, for white noise: the mean of some derotated frames."""

    def reduce(cube, angle_list):
        return quick_average(cube[frames], angle_list[frames], np.ones(len(cube[frames])))

    return reduce, None


def test_the_error_is_the_scatter_of_a_known_gain_and_shared_speckles_cancel():
    """Half of the frames give sqrt(2) of the noise. All but one give nearly the same speckles."""
    algorithms = {"all": np.s_[:], "half": np.s_[::2], "most": np.s_[1:]}
    algorithms = {name: mean_of(frames) for name, frames in algorithms.items()}
    settings = dict.fromkeys(["cube_ref", "transmission", "scale_list", "spectrum", "star_flux"])
    settings |= dict.fromkeys(["plate_scale", "checkpoint", "client"]) | QUICK
    gains, errors = [], []
    for seed in range(60):
        noise = np.random.default_rng(seed).normal(size=(8, 41, 41))
        table = compare_algorithms(
            ndimage.gaussian_filter(noise, (0, 1, 1)), np.arange(8) * 5, 3, algorithms,
            psf=gaussian(3), radii=[6, 15, 16], companions=(), **settings,
        )  # fmt: skip
        means = [table.meta["algorithms"][name] for name in ("half", "most")]
        gains.append([*table["gain"][3:], *(each["mean_gain"] for each in means)])
        errors.append([*table["gain_error"][3:], *(each["mean_gain_error"] for each in means)])
    error = np.sqrt(np.mean(np.square(errors), axis=0))
    assert np.mean(gains, axis=0)[-2:] == pytest.approx(np.sqrt([2, 8 / 7]), rel=0.04)
    ratios = np.std(gains, axis=0) / error
    assert ratios.min() > 0.7 and ratios.max() < 1.4
    assert error[-1] < 0.6 * error[-2] and error[0] > 1.3 * error[1]


def test_a_ring_without_a_limit_is_left_out_of_the_mean():
    parts = np.random.default_rng(0).normal(0, 0.003, (2, 2, 360))
    gain = gain_over(np.array([[np.inf, 6], [1, 2]]), parts, np.array([8.0, 12.0]), 4)
    assert np.isnan(gain.error[0]) and gain.ratio[0] == np.inf
    assert (gain.mean, gain.mean_error) == pytest.approx((3, gain.error[1]))


def test_channels_get_their_own_planets_and_vips_sdi_serves_without_rotation(injected):
    microns, spectrum = np.linspace(1, 1.4, 4), np.array([1, 2, 3, 2])
    data = vc.simulate_sequence(5, n_frames=2, size=41, fwhm=3, rotation=0, wavelengths=microns)
    table, _ = vc.compare_contrast(
        data.cube, data.angles, 3 * microns / microns.mean(), psf=data.psf, radii=[12],
        scale_list=microns.max() / microns, spectrum=spectrum, **QUICK,
    )  # fmt: skip
    psfs, fluxes = zip(*injected[:4], strict=True)
    np.testing.assert_allclose(np.array(fluxes) / fluxes[0], spectrum)
    assert (np.diff([psf.max() for psf in psfs]) < 0).all()  # redder ones are wider
    ours, theirs = table.meta["algorithms"].values()
    assert theirs["tuning"][0]["ncomp"][1] is None and 0.5 < table["gain"][1] < 10
    assert ours["weights_sha256"] is None and not {"alpha", "model"} & ours["settings"].keys()


def test_two_like_channels_have_the_limits_of_one(empty, compared):
    table, _ = vc.compare_contrast(
        [empty.cube] * 2, empty.angles, 4, psf=empty.psf, radii=[18], **QUICK
    )
    assert table["flux"].value == pytest.approx(compared[0]["flux"][::2].value, rel=0.1)


def test_a_ring_with_no_finite_limit_is_a_gap_in_the_plot():
    table = QTable(
        {"separation_px": [6.0, 9, 12], "flux": [np.inf, 20, 10], "flux_std": [np.inf, 2, 1]}
    )
    line = vc.plots.plot_contrast(table).axes[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), [np.nan, 20, 10])
