"""Each method's call, and the settings it may choose from.

A call takes a `Case`, the pixels (rows, columns) that will be read, and one setting. It returns
detection maps by name. TRAP and PACO work pixel by pixel, so they compute only those pixels.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from astropy import units
from astropy.io import fits
from scipy import ndimage

import vip_construct as vc
from vip_construct.core.aperture import aperture_sums
from vip_construct.core.geometry import central, offsets, rotation_span

from . import four_s

_VIP = {"imlib": "opencv", "interpolation": "bicubic", "verbose": False}


def _filtered(frames, fwhm):
    """A residual image is not yet a detection map: offer four filters of each."""
    maps = {}
    for name, frame in frames.items():
        frame = np.nan_to_num(frame).astype(float)
        blurred = {w: ndimage.gaussian_filter(frame, w * fwhm / 2.355) for w in (0.5, 0.75, 1.5)}
        maps[f"{name}aperture"] = aperture_sums(frame, fwhm)
        maps[f"{name}Gaussian"] = blurred[0.5]
        maps[f"{name}band-pass"] = blurred[0.5] - blurred[1.5]
        maps[f"{name}sharp band-pass"] = blurred[0.5] - blurred[0.75]
    return maps


def _high_passed(case, width):
    """Frames and PSF less their blur by `width` FWHM, for methods that give no image to filter."""
    if not width:
        return case
    cube, psf = (
        images - ndimage.gaussian_filter(images, width * case.fwhm / 2.355, axes=(-2, -1))
        for images in (case.cube, case.psf)
    )
    return replace(case, cube=cube, psf=psf)


def _ranks(case):
    ranks = (1, 2, 3, 5, 8, 12, 16, 22, 30)
    if case.reference is None:
        return [k for k in ranks if k < 0.7 * len(case.cube)]
    return [*(k for k in ranks if k < len(case.reference)), len(case.reference)]


def _by_rank(frames, case):
    names = [f"rank {rank}, " for rank in _ranks(case)]
    return _filtered(dict(zip(names, frames, strict=True)), case.fwhm)


def _construct(case, **options):
    return vc.construct_maps(
        case.cube, case.angles, case.reference, None, case.fwhm, False, psf=case.psf, **options
    )


def dense(case, _pixels, **options):
    return {"detection": _construct(case, method="dense", **options).detection}


def sector(case, _pixels, model="sector"):
    """The paper's exact recipe."""
    outer = (max(case.radii) + 1) * case.fwhm
    inner = max(min(case.radii) - 1, 0) * case.fwhm
    options = {"method": "sector", "model": model, "restore": False}
    maps = _construct(case, radius_int=inner, radius_out=outer, **options)
    return _filtered({"": maps.detection}, case.fwhm)


def median(case, _pixels, **setting):
    from vip_hci.psfsub import median_sub

    frame = median_sub(case.cube, case.angles, fwhm=case.fwhm, **_VIP, **setting)
    return _filtered({"": frame}, case.fwhm)


def full_frame_pca(case, _pixels, ncomp=None, **setting):
    from vip_hci.psfsub import pca

    def reduce(rank):
        return pca(case.cube, case.angles, case.reference, ncomp=rank, **_VIP, **setting)

    return {"": reduce(ncomp)} if ncomp else _by_rank(map(reduce, _ranks(case)), case)


def annular_pca(case, _pixels, width, ncomp=None, **setting):
    from vip_hci.psfsub import pca_annular

    if case.reference is not None:  # at 0, VIP would put a frame in its own library
        setting["delta_rot"] = setting["delta_rot"] or 0.05
    frames = pca_annular(
        case.cube,
        case.angles,
        case.reference,
        fwhm=case.fwhm,
        asize=round(width * case.fwhm),
        ncomp=ncomp or _ranks(case),
        collapse="mean",
        **_VIP,
        **setting,
    )
    return {"": frames} if ncomp else _by_rank(frames, case)


def fast_paco(case, pixels, highpass, patch):
    from vip_hci.invprob.paco import FastPACO

    case = _high_passed(case, highpass)
    # Its tracks are centred on the star only in frames of even size.
    cube, middle = np.pad(case.cube, ((0, 0), (1, 0), (1, 0)), "edge"), len(case.cube[0]) // 2 + 1
    rows, columns = pixels[0] + 1, pixels[1] + 1
    tracks = (columns - middle + 1j * (rows - middle))[:, None] * np.exp(
        -1j * np.deg2rad(case.angles)
    ) + middle * (1 + 1j)
    crossed = np.zeros(cube.shape[1:], bool)
    for nudge in (-1e-6, 1e-6, 1e-6 - 1e-6j, 1e-6j - 1e-6, 1e-6 + 1e-6j, -1e-6 - 1e-6j):
        crossed[(tracks + nudge).imag.astype(int), (tracks + nudge).real.astype(int)] = True

    class AlongTracks(FastPACO):
        def compute_statistics(self, _positions):
            return super().compute_statistics(np.argwhere(crossed))

    radius = round(patch * case.fwhm)
    paco = AlongTracks(cube=cube, angles=case.angles, psf=central(case.psf, 12), fwhm=radius)
    a, b = paco.PACOCalc(np.column_stack([columns, rows]))
    maps = np.zeros((2, *case.cube.shape[1:]))
    maps[:, *pixels] = b / np.sqrt(a), b / a
    return {"S/N": maps[0], "flux": maps[1]}


def andromeda(case, _pixels, min_sep, **setting):
    from vip_hci.invprob import andromeda

    # It works on even frames about a pixel's corner. Mirrored edges let it reach the last radius.
    margin = round(2 * case.fwhm)
    # It fails if no two frames are `min_sep` apart at its inner edge.
    paired = 1.05 * min_sep / (2 * np.sin(np.deg2rad(rotation_span(case.angles)) / 2))
    flux, snr, *_ = andromeda(
        cube=np.pad(case.cube, ((0, 0), (margin, margin), (margin, margin)), "reflect"),
        angle_list=case.angles,
        psf=central(case.psf, margin).copy(),
        oversampling_fact=case.fwhm / 1.03 / 2,
        min_sep=min_sep,
        iwa=max(min(case.radii) - 1, 0.5, paired),
        owa=max(case.radii) + 3,  # less the PSF's half-width
        nsmooth_snr=0,
        precision=2,
        **setting,
    )
    dy, dx = offsets(case.cube.shape[1:])
    where = np.broadcast_arrays(dy + (len(snr) - 1) / 2, dx + (len(snr) - 1) / 2)
    return {
        name: ndimage.map_coordinates(np.nan_to_num(image), where)
        for name, image in (("S/N", snr), ("flux", flux))
    }


def pyklip(case, _pixels, width, highpass, ncomp=None, **setting):
    from pyklip.instruments.Instrument import GenericData
    from pyklip.parallelized import klip_dataset

    middle = len(case.cube[0]) // 2
    inner, outer = max(min(case.radii) - 1.5, 0.5) * case.fwhm, middle
    data = GenericData(
        case.cube.astype(float),
        np.full((len(case.cube), 2), float(middle)),
        parangs=case.angles,
        IWA=inner,
    )
    data.OWA = outer
    with tempfile.TemporaryDirectory() as folder:
        klip_dataset(
            data,
            mode="ADI",
            outputdir=folder,
            annuli=max(round((outer - inner) / (width * case.fwhm)), 1),
            numbasis=[ncomp] if ncomp else _ranks(case),
            highpass=highpass and len(case.cube[0]) / (highpass * case.fwhm),
            numthreads=1,
            verbose=False,
            **setting,
        )
    frames = np.nanmean(data.output[:, :, 0], axis=1)
    return {"": frames[0]} if ncomp else _by_rank(frames, case)


def trap(case, pixels, highpass, fraction, **setting):
    from trap.parameters import Instrument, TrapReductionConfig
    from trap.reduction_wrapper import run_complete_reduction

    case = _high_passed(case, highpass)
    # Only lambda / D in pixels matters, so the wavelength is chosen to give it.
    scale, diameter = 0.02 * units.arcsec, 8 * units.m
    wavelength = (case.fwhm / 1.03 * scale).to_value(units.rad) * diameter
    instrument = Instrument(
        "camera",
        units.pixel_scale(scale / units.pixel),
        diameter,
        wavelengths=wavelength.to(units.micron)[None],
    )
    wanted = np.zeros(case.cube.shape[1:], bool)
    wanted[pixels] = True
    with tempfile.TemporaryDirectory() as folder:
        config = TrapReductionConfig(
            search_region=wanted,
            search_region_outer_bound=len(wanted) // 2,
            data_auto_crop=False,
            right_handed=False,
            use_multiprocess=False,
            contrast_curve=False,
            result_folder=folder,
            **setting,
        )
        cube, psf = case.cube.astype(float), case.psf.astype(float)
        run_complete_reduction(cube, psf, case.angles, instrument, config, [fraction])
        (path,) = Path(folder).glob("detection_lam00_*_temporal.fits")
        flux, _, snr = np.nan_to_num(fits.getdata(path, memmap=False))
    return {"S/N": snr, "flux": flux}


def fours(case, _pixels, penalty):
    frame = four_s.solve(case.cube, case.angles, case.psf, case.fwhm, penalty)
    return _filtered({"": frame}, case.fwhm)


@dataclass(frozen=True)
class Method:
    """`choices` lists the values tried for each option, starting from the first."""

    call: Callable
    choices: dict[str, tuple] = field(default_factory=dict)
    has_ranks: bool = False
    takes_references: bool = False

    @property
    def start(self):
        return {name: values[0] for name, values in self.choices.items()}


METHODS = {
    "ConStruct, dense": Method(dense, takes_references=True),
    "Median": Method(median, {"collapse": ("mean", "median")}),
    "Full-frame PCA": Method(
        full_frame_pca,
        {"scaling": ("temp-mean", None, "temp-standard"), "collapse": ("mean", "median")},
        has_ranks=True,
        takes_references=True,
    ),
    "Annular PCA": Method(
        annular_pca,
        {
            "delta_rot": (0, 0.1, 0.3, (0.1, 1)),
            "width": (2, 1, 4),
            "scaling": ("temp-mean", None, "temp-standard"),
            "n_segments": (1, 3),
        },
        has_ranks=True,
        takes_references=True,
    ),
    "pyKLIP": Method(
        pyklip,
        {
            "movement": (0.5, 0, 1, 2, 4),
            "highpass": (False, 2, 4),
            "width": (2, 1, 4),
            "subsections": (1, 3),
        },
        has_ranks=True,
    ),
    "FastPACO": Method(
        fast_paco, {"highpass": (False, 3, 1.5, 0.75), "patch": (1, 0.4, 0.6, 1.4, 1.8)}
    ),
    "ANDROMEDA": Method(
        andromeda,
        {
            "min_sep": (0.25, 0.05, 0.1, 0.5, 1),
            "filtering_fraction": (0.25, 0.1, 0.5, 0.75),
            "opt_method": ("lsq", "no"),
            "homogeneous_variance": (True, False),
        },
    ),
    "TRAP": Method(
        trap,
        {
            "highpass": (False, 3, 1.5, 0.75),
            "fraction": (0.2, 0.1, 0.35, 0.5),
            "reduction_mask_size_in_lambda_over_d": (1.0, 0.3, 0.6, 1.5),
            "annulus_width": (5, 11, 21),
        },
    ),
    "4S": Method(fours, {"penalty": (1e4, 1e3, 1e5, 1e6, 1e7, 1e8)}),
    "ConStruct, sector": Method(sector),  # late, since pyKLIP cannot fork after TensorFlow loads
    "Sector, sector-tuned": Method(partial(sector, model="sector-tuned")),
    "Sector, no network": Method(partial(sector, model="none")),
    # Restoring raises the response to planets that are already clear, which flatters a limit.
    "Dense, restore=False": Method(partial(dense, restore=False), takes_references=True),
}
