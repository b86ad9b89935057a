"""The measured depth is held: each figure fails if it gets 5% worse on any real sequence.

A change that improves a figure should record the new value.
"""

import functools

import numpy as np
import pytest
import spectral_cases as spectral
from cases import CASES
from limits import apertures, limits, noise_and_response
from scipy.stats import gmean
from sector_networks import flux_map
from sky import disk_frames, disk_patterns, maps_of, misfit

import vip_construct as vc
from vip_construct.core.geometry import radii

from .conftest import _real

WORSE = 1.05
# Geometric means over the radii of `CASES`, in each cube's units. `detection` is the 5-sigma flux
# with the PSF, and `frame` that in VIP's aperture without one. `throughput` is the frame's.
# `disks` is the error of the extended image over the disk's own RMS, for disks of this peak.
RECORDED = {
    "beta Pic": {
        "faint": [110.0, 31.0, 17.0, 10.0, 8.2, 4.2],
        "peak": 18.0,
        "detection": 53.55,
        "frame": 53.6,
        "throughput": 1.05,
        "disks": 0.4004,
    },
    "kappa And": {
        "faint": [21000.0, 8100.0, 2500.0, 580.0],
        "peak": 9100.0,
        "detection": 14660.0,
        "frame": 14710.0,
        "throughput": 0.9561,
        "disks": 0.6214,
    },
    "HIP 15039": {
        "faint": [150.0, 46.0, 19.0, 10.0, 8.8],
        "peak": 23.0,
        "detection": 83.83,
        "frame": 84.62,
        "throughput": 0.9954,
        "disks": 0.5506,
    },
    "PHARO": {
        "faint": [150.0, 79.0, 41.0, 12.0],
        "peak": 100.0,
        "detection": 172.2,
        "frame": 212.2,
        "throughput": 1.011,
        "disks": 0.3807,
    },
    "NIRCam": {
        "faint": [0.78, 0.61, 0.38, 0.18, 0.13],
        "peak": 0.81,
        "detection": 1.126,
        "frame": 1.179,
        "throughput": 0.9641,
        "disks": 0.2538,
    },
}
# The 5-sigma flux in the paper's flux map, with the network that is trained for detection.
SECTOR_TUNED = {"beta Pic": 71.4, "HIP 15039": 143.7}
# The 5-sigma flux in `detection` for simulated spectral sequences: a flat planet, a methane one.
SPECTRAL = {
    "IFS": (441.7, 234.6),
    "IFS, hardly turning": (893.6, 491.7),
    "Dual band": (1385, 400.5),
}
every_sequence = pytest.mark.parametrize("name", RECORDED)


@functools.cache
def case_of(name):
    return _real(CASES[name])


def faint_fluxes(name):
    """Planets of about 1.5 sigma, which no source model sees."""
    return np.array(RECORDED[name]["faint"])


@every_sequence
def test_the_limit_of_the_detection_map(name):
    def detection(cube, case):
        return maps_of(case, cube - case.cube).detection[None].astype(float)

    found = gmean(limits(detection, case_of(name), faint_fluxes(name), 3)[0])
    assert found < WORSE * RECORDED[name]["detection"]


@every_sequence
def test_the_limit_and_throughput_of_the_frame(name):
    def sums(cube, case):
        frame = vc.construct_adi(cube, case.angles, case.reference, None, case.fwhm, False)
        return apertures([frame], case)

    noise, throughput = noise_and_response(sums, case_of(name), faint_fluxes(name), 3)
    assert gmean(5 * noise[0] / throughput[0]) < WORSE * RECORDED[name]["frame"]
    assert gmean(throughput[0]) == pytest.approx(RECORDED[name]["throughput"], rel=WORSE - 1)


@every_sequence
def test_the_error_of_disks(name):
    case = case_of(name)
    radius, distance = 0.25 * case.cube.shape[-1] / case.fwhm, radii(case.cube.shape)
    field = (distance > 2 * case.fwhm) & (distance < len(distance) // 2 - case.fwhm)
    errors = []
    for pattern in disk_patterns(radius).values():
        added, truth = disk_frames(case, pattern, RECORDED[name]["peak"])
        image = vc.construct_adi(
            case.cube + added, case.angles, case.reference, None, case.fwhm, False,
            psf=case.psf, extended=True,
        )  # fmt: skip
        errors.append(misfit(image, truth, field))
    assert gmean(errors) < WORSE * RECORDED[name]["disks"]


@pytest.mark.parametrize("name", SECTOR_TUNED)
def test_the_tuned_network_beats_no_network(name):
    tuned, control = (
        gmean(limits(functools.partial(flux_map, model), case_of(name), faint_fluxes(name), 3)[0])
        for model in ("sector-tuned", "none")
    )
    assert tuned < WORSE * SECTOR_TUNED[name] and control > 1.17 * tuned


@pytest.mark.parametrize("name", SPECTRAL)
def test_the_limits_of_spectral_sequences(name):
    case = spectral.Case(*spectral.CASES[name])
    for kind, recorded in zip(case.spectra, SPECTRAL[name], strict=True):
        assert gmean(spectral.own_limits(case, kind)[0]) < WORSE * recorded
