"""The spectra that are searched for, and the prior on the spectrum of a point source.

A source's fluxes f (channels,) are a multiple of one colour t, and smooth departures from it:

    f = a t + D u,    u ~ Normal(0, v I).

The colour and the variance v are those with the most evidence. Every colour is a contrast, so it
is multiplied by the star's own spectrum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .channels import Channels
from .optimise import inverse, likeliest_scale

_EXPECTED_PRIOR = 0.5  # that a planet has the expected spectrum; the other colours share the rest
_BAND = 0.1  # of the range of wavelengths, as one sigma: a peak between methane's bands
_SMOOTH = 0.5  # of that range: the correlation length of the departures
_LEAST_EVIDENCE = 3.0  # log of the Bayes factor for a spectrum that is none of the colours


class Colour(NamedTuple):
    """The spectra (channels, n) that a source may mix, and the precision of their amounts."""

    name: str
    basis: np.ndarray
    precisions: np.ndarray


def _places(zooms: np.ndarray) -> np.ndarray:
    """From 0 at the bluest channel to 1 at the reddest; by their order if that is unknown."""
    place = zooms - zooms.min() if np.ptp(zooms) else np.arange(len(zooms), dtype=float)
    return np.asarray(place / place.max())


def searched_colours(zooms: np.ndarray, star: np.ndarray, used: slice) -> dict[str, np.ndarray]:
    """Spectra by name, for a search that assumes none. Each has a mean of 1 in the `used` ones."""
    place, count = _places(zooms), len(zooms)
    found = {"flat": np.ones(count), "red": place**2}
    found["methane" if count == 2 else "blue"] = (1 - place) ** 2
    for centre in np.arange(0.05, 1, 1.5 * _BAND) if count > 6 else ():
        name = f"methane-like peak at channel {np.abs(place - centre).argmin()}"
        found[name] = np.exp(-0.5 * ((place - centre) / _BAND) ** 2)
    if count > 2:
        found |= {f"line in channel {index}": row for index, row in enumerate(np.eye(count))}
    found = {name: s * star for name, s in found.items() if s[used].max() > 0.5}
    return {name: spectrum / spectrum[used].mean() for name, spectrum in found.items()}


def priors(count: int) -> np.ndarray:
    """The probability of each of so many colours."""
    others = np.full(count - 1, (1 - _EXPECTED_PRIOR) / max(count - 1, 1))
    return np.r_[1 - others.sum(), others]


def _departures(channels: Channels, spectrum: np.ndarray) -> np.ndarray:
    """The matrix D.

    Rough departures are measured far better than smooth ones, and would alone set too tight a prior
    on a spectrum's slope.
    """
    place, expected = _places(channels.zooms), np.abs(channels.spectrum)
    correlation = np.exp(-np.abs(place[:, None] - place) / _SMOOTH) + 1e-9 * np.eye(len(place))
    sizes = (expected + spectrum)[:, None] / 2
    return np.asarray(sizes * np.linalg.cholesky(correlation))


def likeliest_colour(
    channels: Channels, information: np.ndarray, slope: np.ndarray, slack: np.ndarray, least: float
) -> Colour:
    """The prior of one source, with its place free while the colours are compared.

    Shrinking turns a change of colour into a change of radius, so neither can be chosen first.

    Parameters
    ----------
    information, slope : ndarray, shapes (3 channels, 3 channels) and (3 channels,)
        On the source's flux in each channel, and then on those of its two derivatives in place.
    slack : ndarray, shape (2,)
        The prior's scatter in those two coordinates.
    least : float
        The least size of the departures, as a share of the flux.
    """
    best, most, count = 0, -np.inf, len(channels)
    fits = []
    for index, prior in enumerate(priors(len(channels.colours))):
        design = linalg.block_diag(*[channels.spectra[index][:, None]] * 3)
        matrix, vector = design.T @ information @ design, slope @ design
        flux = vector[0] / (matrix[0, 0] + 1e-200)
        covariance = inverse(matrix + np.diag(np.r_[0, 1 / ((flux * slack) ** 2 + 1e-200)]))
        fits.append((design, covariance, flux))
        if (evidence := (flux > 0) * vector @ covariance @ vector / 2 + np.log(prior)) > most:
            best, most = index, evidence
    (design, covariance, flux), spectrum = fits[best], channels.spectra[best]
    # What the flux and the place could explain is no evidence of a departure.
    shared = information[:count] @ design
    own = information[:count, :count] - shared @ covariance @ shared.T
    pull = slope[:count] - shared @ covariance @ (slope @ design)
    departures = _departures(channels, spectrum)
    strengths, modes = np.linalg.eigh(departures.T @ own @ departures)
    variance = likeliest_scale(strengths, pull @ departures @ modes, _LEAST_EVIDENCE)[0]
    name = list(channels.colours)[best]
    if not (variance := max(variance, (least * flux) ** 2)):
        return Colour(name, spectrum[:, None], np.zeros(1))
    return Colour(name, np.c_[spectrum, departures], np.r_[0, np.full(count, 1 / variance)])
