"""ConStruct against PCA, or any VIP algorithm, in one call."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from astropy.table import QTable
from matplotlib.figure import Figure

from ..adi import construct_adi
from ..core.calling import with_defaults
from ..studies.curves.comparison import compare_algorithms
from ..studies.curves.contrast import measure_contrast
from ..studies.injections.algorithm import Rival
from .curves import plot_contrast


def compare_contrast(
    cube: Any,
    angle_list: Any,
    fwhm: Any,
    *,
    rivals: Mapping[str, Rival | None] | None = None,
    construct_options: Mapping[str, Any] | None = None,
    **settings: Any,
) -> tuple[QTable, Figure]:
    """Contrast curves of `construct_adi` and of its rivals, from the same fake planets.

    Parameters
    ----------
    cube : array, shape (frames, y, x) or (channels, frames, y, x)
    angle_list : array, shape (frames,)
        Degrees.
    fwhm : float or array, shape (channels,)
        Pixels.
    rivals : dict, optional
        From a label to (function, options). By default VIP's ``pca_annular``, tuned and filtered
        at each separation, under that label. None in place of a pair stands for that too.
    construct_options : dict, optional
        For `construct_adi`.
    **settings
        Of `measure_contrast`: ``psf``, ``star_flux``, ``cube_ref``, ``scale_list``, ...

    Returns
    -------
    table : astropy.table.QTable
        As from `measure_contrast`, with ``algorithm``; ``gain``, which is that row's limit over
        ConStruct's, so above 1 where ConStruct sees fainter; and its 1-sigma ``gain_error``.
        ``meta["algorithms"]`` has each label's ``mean_gain`` (geometric, over the separations),
        ``mean_gain_error``, ``settings``, and ConStruct's ``weights_sha256`` or PCA's ``tuning``.
    figure : matplotlib.figure.Figure
    """
    if misplaced := {"algo", "algo_options"} & set(settings):
        raise TypeError(
            f"compare_contrast() has no argument {min(misplaced)!r}. Use rivals, or "
            "construct_options."
        )
    compared: Mapping[str, Rival | None] = {"pca_annular": None} if rivals is None else rivals
    if "ConStruct" in compared:
        raise ValueError("rivals may not use the label 'ConStruct'.")
    settings = with_defaults(measure_contrast, settings)
    del settings["algo"], settings["algo_options"]
    algorithms = {"ConStruct": (construct_adi, construct_options), **compared}
    table = compare_algorithms(cube, angle_list, fwhm, algorithms, **settings)
    return table, plot_contrast(table)
