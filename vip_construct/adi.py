"""The two public reductions: their arguments, which `pipeline` then acts on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from .core.calling import like_pca, taken_by, with_defaults
from .core.checks import POSITIONAL_ORDER, check_flag
from .inputs.job import Job, check_job
from .inputs.settings import Settings
from .maps.maps import Maps
from .pipeline import method_for, reduce_to_frame, reduce_to_maps
from .usage import warn_of_unused


@like_pca
def construct_adi(
    cube: ArrayLike,
    angle_list: ArrayLike,
    cube_ref: ArrayLike | Sequence[ArrayLike] | None = None,
    scale_list: ArrayLike | None = None,
    fwhm: ArrayLike | None = None,
    verbose: bool = True,
    *,
    method: str = "dense",
    model: Any = None,
    psf: ArrayLike | None = None,
    radius_int: float = 0,
    radius_out: float | None = None,
    alpha: float | None = None,
    mask_radius: float | None = None,
    sector_size: float | None = None,
    stride: int | None = None,
    resolution: float = 1,
    restore: bool | None = None,
    extended: bool = False,
    cube_sig: ArrayLike | None = None,
    mask_center_px: float | None = None,
    transmission: ArrayLike | None = None,
    collapse: str = "mean",
    collapse_ifs: str | None = "mean",
    ifs_collapse_range: str | Sequence[int] = "all",
    weights: ArrayLike | None = None,
    imlib: str = "opencv",
    interpolation: str = "lanczos4",
    nproc: int | None = 1,
    full_output: bool = False,
    spectrum: ArrayLike | None = None,
) -> Any:
    """Subtract the star's speckles with ConStruct, in place of VIP's ``pca_annular``.

    Parameters
    ----------
    cube : array, shape (frames, y, x) or (channels, frames, y, x)
        Any flux unit, with the star at ``(ny // 2, nx // 2)``. NaN, infinite and masked pixels
        carry no weight. It is not changed.
    angle_list : array, shape (frames,)
        Derotation angles in degrees with VIP's sign, or an astropy Quantity.
    cube_ref : array, optional
        Frames of reference stars (RDI), shaped like `cube` but for their number; for a 4-D cube,
        also a list with each channel's. With them one frame is enough, at any rotation.
    scale_list : array, shape (channels,), optional
        The longest wavelength over each channel's. Turns on spectral differencing (SDI), with
        which one frame is enough, at any rotation.
    fwhm : float or array, shape (channels,), optional
        Width of a point source in pixels. By default it is measured from `psf`, or else from the
        speckles. With `scale_list`, one value is the median channel's.
    verbose : bool
        Show a progress bar for work that lasts over two seconds.
    method : {"dense", "sector"}
        "sector" is the recipe of Wolf, Jones & Bowler. The default is whichever method is most
        sensitive, so name the one that a study depends on.
    model : str, path or keras.Model, optional
        A weight file, ``URL#sha256=...``, a network, or a name of `load_model`. By default, the
        one named as `method`. For "sector", "sector-tuned" finds the faintest planets, and "none"
        is the control with no network.
    psf : array, shape (k, l) or (channels, k, l), optional
        An unsaturated, background-free image of a point source, at any scale. Without it the
        star itself serves, if it is neither masked nor saturated. Otherwise an Airy pattern does,
        and fluxes within about 3 FWHM of the star can be wrong by a fifth.
    radius_int, radius_out : float
        The radii to reduce, in pixels. By default, the largest circle in the frame.
    alpha : float, optional
        The ridge's penalty: 0.1 for "sector", in units where a sector spans 0 to 1; 0.2 for
        "dense", in units of the geometric mean of the Gram matrix's eigenvalues.
    mask_radius, sector_size : float, optional
        For "sector", in pixels. By default the paper's 5 and 24, times ``fwhm / 5``.
    stride : int, optional
        For "sector": pixels between patches. 1 is the paper; the default is about `fwhm`.
    resolution : float
        The step in pixels of the maps of `construct_maps`. It does not change the frame.
    restore : bool, optional
        Take detected sources (all that stands above about 4 sigma) out of the frames while the
        speckles are modelled, and put them back, so that they suffer no self-subtraction.
        On by default. With "sector", False is the paper's exact recipe.
    extended : bool
        Return the best estimate of all the light, disks included, as the telescope sees it. Its
        empty parts are held near zero, so it is an image to look at, not one to measure noise in.
    cube_sig : array, shaped like `cube`, optional
        A signal that you know already, in each frame. It is taken out and put back likewise.
    mask_center_px : float, optional
        VIP's other name for `radius_int`. The larger of the two holds.
    transmission : array, shape (2, n) or (1 + channels, n), optional
        The coronagraph's, as in VIP: separations in pixels, then fractions. It corrects the
        fluxes of `construct_maps`. The frame stays as the telescope sees it.
    collapse : {"mean", "median", "wmean", "trimmean", "sum", "max", "absmean"}
        How VIP combines the derotated frames.
    collapse_ifs : str or None
        How it combines the channels. None keeps one image for each. With `scale_list` or
        `spectrum`, a mean or a "sum" weights them by their noise. VIP's NEGFC needs "absmean".
    ifs_collapse_range : "all" or (first, end)
        Combine only the channels ``first:end``.
    weights : array, shape (frames,), optional
        For a weighted mean. They are scaled to sum to 1; a frame of weight 0 is left out.
    imlib : {"opencv", "skimage", "vip-fft"}
    interpolation : str
        As in VIP's ``cube_derotate``.
    nproc : int or None
        Threads; None for one per core. The result does not depend on it.
    full_output : bool
        Return the residual cubes too.
    spectrum : array, shape (channels,), optional
        The flux in each channel of the planets that are sought, in the cube's units but at any
        scale. By default it is the star's own, and bright sources of any other colour are found
        too. Fluxes are means over the channels.

    Returns
    -------
    residuals, derotated : ndarray
        Only with `full_output`. Shaped like `cube`, or (frames, y, x) with `scale_list`.
    frame : ndarray, shape (y, x)
        In the cube's flux units, so that a planet's flux in an aperture one FWHM across is about
        its own. Finite, and 0 outside the reduced area.

    Notes
    -----
    PCA's own keywords (``ncomp``, ``asize``, ``delta_rot``, ...) are ignored with one warning, so
    a call written for ``pca_annular`` or ``pca`` runs as it is.

    See Also
    --------
    construct_maps : The same reduction, with detection, flux and S/N maps.
    """
    verbose = check_flag("verbose", verbose, f" {POSITIONAL_ORDER}")
    settings = Settings(
        method=method, model=model, radius_int=radius_int, radius_out=radius_out, alpha=alpha,
        mask_radius=mask_radius, sector_size=sector_size, stride=stride, resolution=resolution,
        restore=restore, collapse=collapse, collapse_ifs=collapse_ifs, imlib=imlib, nproc=nproc,
        interpolation=interpolation, extended=extended, mask_center_px=mask_center_px,
        ifs_collapse_range=ifs_collapse_range,
    )  # fmt: skip
    data = cube, angle_list, cube_ref, scale_list, fwhm, psf, weights, cube_sig, transmission
    job = check_job(*data, spectrum, settings)
    warn_of_unused(job, _defaults(), maps=False, residuals=bool(full_output or not extended))
    return reduce_to_frame(job, verbose, full_output)


@like_pca
def construct_maps(
    cube: ArrayLike,
    angle_list: ArrayLike,
    cube_ref: ArrayLike | Sequence[ArrayLike] | None = None,
    scale_list: ArrayLike | None = None,
    fwhm: ArrayLike | None = None,
    verbose: bool = True,
    *,
    method: str = "dense",
    model: Any = None,
    psf: ArrayLike | None = None,
    radius_int: float = 0,
    radius_out: float | None = None,
    alpha: float | None = None,
    mask_radius: float | None = None,
    sector_size: float | None = None,
    stride: int | None = None,
    resolution: float = 1,
    restore: bool | None = None,
    extended: bool = False,
    cube_sig: ArrayLike | None = None,
    mask_center_px: float | None = None,
    transmission: ArrayLike | None = None,
    collapse: str = "mean",
    collapse_ifs: str | None = "mean",
    ifs_collapse_range: str | Sequence[int] = "all",
    weights: ArrayLike | None = None,
    imlib: str = "opencv",
    interpolation: str = "lanczos4",
    nproc: int | None = 1,
    full_output: bool = False,
    spectrum: ArrayLike | None = None,
) -> Maps:
    """Reduce a sequence to maps of detection, flux and signal to noise.

    The arguments are those of `construct_adi`. `collapse` and `collapse_ifs` must be averages,
    since a sum or a maximum is not a flux. With `full_output` the result also has
    ``.residuals`` and ``.derotated``.

    Returns
    -------
    Maps
        ``.frame``, ``.detection``, ``.flux``, ``.flux_error``, ``.snr``, ``.sky`` and more.
    """
    verbose = check_flag("verbose", verbose, f" {POSITIONAL_ORDER}")
    settings = Settings(
        method=method, model=model, radius_int=radius_int, radius_out=radius_out, alpha=alpha,
        mask_radius=mask_radius, sector_size=sector_size, stride=stride, resolution=resolution,
        restore=restore, collapse=collapse, collapse_ifs=collapse_ifs, imlib=imlib, nproc=nproc,
        interpolation=interpolation, extended=extended, mask_center_px=mask_center_px,
        ifs_collapse_range=ifs_collapse_range,
    )  # fmt: skip
    data = cube, angle_list, cube_ref, scale_list, fwhm, psf, weights, cube_sig, transmission
    job = check_job(*data, spectrum, settings)
    warn_of_unused(job, _defaults(), maps=True, residuals=True)
    return reduce_to_maps(job, verbose, full_output)


def _defaults() -> dict[str, Any]:
    return with_defaults(construct_adi, {})


def checked_job(cube: Any, angle_list: Any, maps: Any = True, /, **options: Any) -> Job:
    """Check the arguments of `construct_maps`, or else `construct_adi`, without reducing."""
    arguments = with_defaults(construct_adi, options) | {"cube": cube, "angle_list": angle_list}
    settings = Settings(**taken_by(Settings, arguments))
    job = check_job(settings=settings, **taken_by(check_job, arguments))
    warn_of_unused(job, _defaults(), maps, residuals=maps or not settings.extended)
    method_for(job)
    return job
