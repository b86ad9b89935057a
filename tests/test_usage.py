"""No setting is ignored in silence, or put on record when it was not used."""

import re

import numpy as np
import pytest
from astropy.io import fits

import vip_construct as vc

MICRONS = np.array([1.0, 1.15, 1.3])
SDI = {"scale_list": MICRONS.max() / MICRONS}
MODES = {
    "ADI": {},
    "extended": {"extended": True},
    "vip-fft": {"imlib": "vip-fft"},
    "channels": {"ifs_collapse_range": (0, 3)},
    "SDI": SDI,
    "extended SDI": SDI | {"extended": True},
}


@pytest.fixture(scope="module")
def ifs():
    planets = [(10, 60, 1e-2)]
    return vc.simulate_sequence(
        5, n_frames=4, size=33, fwhm=3, wavelengths=MICRONS, planets=planets
    )


@pytest.mark.parametrize("mode", MODES)
def test_a_setting_changes_the_frame_or_is_warned_of_but_not_both(ifs, mode, recwarn):
    other = vc.load_model("dense")
    other.set_weights([0.5 * array for array in other.get_weights()])
    settings = {
        "alpha": 1e4, "model": other, "restore": False, "collapse": "median", "stride": 2,
        "collapse_ifs": "absmean", "interpolation": "bilinear", "resolution": 0.5,
        "transmission": [[0, 30], [0.5, 0.5]], "radius_int": 6, "weights": [1, 2, 3, 9],
    }  # fmt: skip
    channels = 1 if mode in ("ADI", "extended", "vip-fft") else slice(None)
    options = {"psf": ifs.psf[channels], "verbose": False} | MODES[mode]
    plain = vc.construct_adi(ifs.cube[channels], ifs.angles, **options)
    for name, value in settings.items():
        recwarn.clear()
        frame = vc.construct_adi(ifs.cube[channels], ifs.angles, **options, **{name: value})
        said = any(re.search(rf"\b{name}\b.*ignored", str(each.message)) for each in recwarn)
        assert said == np.array_equal(frame, plain), name


def test_the_sector_method_has_no_part_in_the_whole_sky_and_dense_has_no_sectors(ifs):
    data = ifs.cube[1], ifs.angles
    with pytest.warns(vc.ConstructWarning, match="method is ignored"):
        vc.construct_adi(*data, fwhm=3, method="sector", extended=True, verbose=False)
    with pytest.warns(vc.ConstructWarning, match="sector_sizes are ignored"):
        options = {"method": "dense", "alphas": [1], "mask_radii": [3], "verbose": False}
        vc.tune_construct(*data, 3, sources=ifs.companions, **options)


@pytest.mark.usefixtures("no_drawing")
@pytest.mark.parametrize("joint", ["wavelengths", "spectrum", None])
def test_headers_and_the_report_tell_only_of_what_ran(ifs, joint, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("cube.npy", ifs.cube if joint else ifs.cube[1])
    np.savetxt("angles.txt", ifs.angles)
    np.savetxt("values.txt", MICRONS)
    flags = "--fwhm 3 --alpha 7 --no-pca --no-contrast --no-vetting --out out"
    flags += f" --{joint} values.txt" if joint else " --extended"
    status, _, errors = run("reduce", "cube.npy", "angles.txt", *flags.split())
    assert status == 0 and ("alpha is ignored" in errors) == bool(joint)
    frame, snr = (fits.getheader(f"out/{name}.fits") for name in ("frame", "snr"))
    assert [frame[card] for card in ("ALPHA", "MODEL", "WEIGHTS")] == [None] * 3
    assert (snr["ALPHA"], snr["COLLIFS"]) == ((None, "mean") if joint else (7, None))
    methods = re.search(r'id="methods">(.*?)<', (tmp_path / "out/report.html").read_text())[1]
    assert ("ridge" in methods, "about 6σ" in methods) == (not joint, bool(joint))
    assert ("aligns" in methods) == (joint == "wavelengths")


@pytest.mark.usefixtures("no_drawing")
def test_a_calibration_that_lacks_its_other_half_is_warned_of(ifs, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("cube.npy", ifs.cube[1])
    np.savetxt("angles.txt", ifs.angles)
    flags = "--exposure-ratio 9 --star-flux-error 0.1 --distance 20"
    flags += " --fwhm 3 --no-pca --no-contrast --no-vetting --out out"
    status, _, errors = run("reduce", "cube.npy", "angles.txt", *flags.split())
    ignored = set(re.findall(r"(\w+) is ignored", errors))
    assert status == 0 and ignored == {"exposure_ratio", "star_flux_error", "distance"}
    assert not {"STARERR", "DISTANCE"} & set(fits.getheader("out/frame.fits"))
