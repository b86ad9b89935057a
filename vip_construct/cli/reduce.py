"""``vip-construct reduce``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import vip_construct

from ..core.words import counted
from .shared import add_command, add_method, add_sequence

_MOST_PRINTED = 10


def add_data(parser: argparse.ArgumentParser) -> None:
    """Further files of a sequence, and its calibration."""
    add = parser.add_argument
    add(
        "--cube-ref",
        metavar="FILE",
        help="reference stars (RDI), centred and cropped like the cube",
    )
    add(
        "--wavelengths",
        metavar="FILE",
        help="of a 4-D cube's channels, in nm, microns or the file's own unit; turns on SDI",
    )
    add(
        "--spectrum",
        metavar="FILE",
        help="the flux in each channel of the planets that are sought, in the cube's units but at "
        "any scale; default: limits for the star's own, and a search for all colours",
    )
    add(
        "--scale-list",
        metavar="FILE",
        help="SDI by these scales instead: the longest wavelength over each channel's",
    )
    add(
        "--star-flux",
        type=float,
        metavar="F",
        help="in an aperture one FWHM across; default: the PSF's",
    )
    add(
        "--exposure-ratio",
        type=float,
        metavar="R",
        help="a science frame's exposure over the PSF's",
    )
    add("--plate-scale", type=float, metavar="ARCSEC", help="per pixel")
    add(
        "--transmission",
        metavar="FILE",
        help="the coronagraph's, as two columns in text, CSV, FITS, .npy, .npz, HDF5 or MATLAB: "
        "separation (px, unless named arcsec or mas) and a fraction",
    )
    add("--name", help="the report's title")


def add_host(parser: argparse.ArgumentParser) -> None:
    """What is known of the star."""
    add = parser.add_argument_group("au and Jupiter masses").add_argument
    add("--distance", type=float, metavar="PC", help="alone, it gives separations in au")
    add("--age", type=float, metavar="MYR", help="of the star")
    add("--star-mag", type=float, metavar="MAG", help="apparent, in the cube's filter")
    add(
        "--isochrones",
        metavar="FILE",
        help="a table of age_myr, mass_mjup and absolute magnitude; FILE[NAME] picks the last",
    )


def add_parser(commands: Any) -> None:
    """Declare the command and its flags."""
    parser = add_command(
        commands, "reduce", _run,
        "reduce a cube to maps, candidates, a contrast curve and a report",
        "cube.fits angles.fits --psf psf.fits --out result",
        "frames/ angles.csv --fwhm 4.8 --center 51 51 --out result",
        "cube.fits angles.fits --psf psf.fits --wavelengths wavelengths.fits --out ifs",
        "cube.fits angles.fits --cube-ref reference.fits --extended --out disk",
    )  # fmt: skip
    add_sequence(parser)
    add_method(parser)
    add_data(parser)
    add = parser.add_argument
    add(
        "--extended",
        action=argparse.BooleanOptionalAction,
        help="make frame.fits a reconstruction, disks included, and write image.fits to measure",
    )
    add("--date", metavar="ISO", help="of the observation, for orbitize.csv; default: DATE-OBS")
    add("--threshold", type=float, metavar="SNR", help="the least S/N of a candidate; default: 4")
    add("--no-pca", dest="pca", action="store_false", help="skip the comparison with PCA")
    add("--no-vetting", dest="vetting", action="store_false", help="skip the candidates' checks")
    add_host(parser)
    add = parser.add_argument_group("1-sigma errors, added to the candidates'").add_argument
    add("--center-error", type=float, metavar="PX", help="of the star's position, on each axis")
    add("--plate-scale-error", type=float, metavar="ARCSEC", help="per pixel")
    add("--north-error", type=float, metavar="DEG", help="of true north")
    add("--star-flux-error", type=float, metavar="FRACTION", help="of the star's flux")


def _describe(row: Any) -> str:
    text = f"  x {row['x'].value:7.2f}  y {row['y'].value:7.2f}  S/N {row['snr']:5.1f}"
    text += f"  flux {row['flux']:.4g}"
    if "delta_mag" in row.colnames:
        text += f"  {row['delta_mag'].value:.2f} mag"
    if "separation_arcsec" in row.colnames:
        text += f"  {row['separation_arcsec'].value:.3f} arcsec"
    if "spectrum" in row.colnames:
        text += f"  spectrum {row['spectrum']}"
    return text + (f"  PA {row['position_angle'].value:.1f} deg" if row["north_up"] else "")


def _run(out: str, **options: Any) -> None:
    options.setdefault("nproc", None)  # all the cores
    result = vip_construct.reduce_files(out=out, **options)
    significant = result.candidates["significant"]
    sources, noise = result.candidates[significant], result.candidates[~significant]
    print(counted(len(sources), "significant candidate"))
    for row in sources[:_MOST_PRINTED]:
        print(_describe(row))
    if len(noise):
        peaks = counted(len(noise), "peak")
        print(f"{peaks} of probable noise, up to S/N {noise['snr'].max():.1f}")
    for caveat in result.caveats:
        print(f"Note: {caveat}")
    print(f"See {Path(out) / 'report.html'}")
