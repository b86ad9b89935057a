"""A spectral sequence as a fit sees it, and the sources of any colour that stand out in it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..sky.detection import Detection, sparse_sky, worst
from ..sky.likelihood import Likelihood
from ..sky.optimise import Quadratic, maximise
from ..sky.points import NO_POINTS, Points, near
from ..sky.polar import Projection
from ..sky.scene import Scene
from ..sky.unresolved import least_neighbour
from .colours import ColouredPoints, stack_of
from .data import SpectralData, shrunk
from .likelihood import SpectralLikelihood

# Sigma, in any of the spectra that are searched for. Anything fainter does not mislead the noise
# model, and is left to the maps.
_THRESHOLD = 6.0
_RESOLVED = 8.0  # sigma of what points do not explain, from which it is modelled too
# While the speckles are being learnt, spectra are nearly free. What a template missed would be
# learnt as noise and stay so: the real binary 6-15-1 then keeps half its flux.
_FREE = 2.0
# How far a real spectrum is then taken to be from its nearest template. Without this, a methane
# planet in two bands comes back at 0.85 +/- 0.02 of its flux.
_DEPARTURE = 0.3
_STEADY, _NOISE = 0.02, 1.5  # by which a last round may move the points: a share, or sigmas
_MOST_ROUNDS, _MOST_POINTS = 10, 12


def _in_channels(
    projection: Projection, shrinking: np.ndarray, spectrum: np.ndarray, image: np.ndarray
) -> np.ndarray:
    return shrunk(projection.polar, shrinking, projection(image), spectrum).ravel()


@dataclass(frozen=True, eq=False)
class Spectral(Scene):
    """The background's points have a flux in each channel, and all else the first template's."""

    data: SpectralData
    templates: dict[str, np.ndarray]
    averaging: np.ndarray  # each channel's weight in a mean flux

    @property
    def spectrum(self) -> np.ndarray:
        """The expected one."""
        return next(iter(self.templates.values()))

    @property
    def spectra(self) -> np.ndarray:
        """The templates, shape (templates, channels)."""
        return np.array(list(self.templates.values()))

    @property
    def freedom(self) -> float:
        """Of a source's spectrum: see `ColouredPoints.shrunk`. The caller's own is trusted."""
        return _DEPARTURE if len(self.templates) > 1 else 0.0

    def plain(self, points: Points) -> Points:
        return Points(points.places, points.fluxes @ self.averaging)

    def coloured(self, points: Points) -> Points:
        """With a flux in each channel."""
        if points.fluxes.ndim == 2:
            return points
        return Points(points.places, np.outer(points.fluxes, self.spectrum))

    def learn(
        self, model: Points, diffuse: np.ndarray | None = None, keep: bool = False
    ) -> SpectralLikelihood:
        """From what the background, a model and a `diffuse` sky leave."""
        points = self.coloured(model)
        if (found := self.background) is not None:
            points = points.joined(found.points).joined(
                self.coloured(self.polar.as_points(found.resolved))
            )
        left = self.data.less(points, diffuse, self.spectrum)
        return SpectralLikelihood.learn(self.data, self.spectrum, left, keep=keep)

    def projection(self, side: int) -> Callable[[np.ndarray], np.ndarray]:
        return partial(
            _in_channels, Projection(self.polar, side), self.data.shrinking, self.spectrum
        )

    def detected(self) -> Detection:
        return self.background or detect_in_channels(self)[0]

    def left_by(self, model: Points) -> Likelihood:
        return self.learn(model).for_sky()

    def relearnt(self, model: Points, cells: Any) -> tuple[Quadratic, Self]:
        return self.learn(model).quadratic(cells), self

    def likelihood(self, sky: np.ndarray) -> tuple[Likelihood, Self]:
        scene = replace(self, background=(found := self.detected()))
        compact = self.polar.nodes_of(self.plain(found.points)) + found.resolved
        return scene.learn(NO_POINTS, sky - compact).for_sky().given(-sky), scene

    def colour_sigmas(self) -> tuple[np.ndarray, np.ndarray]:
        """Each template's S/N: in what the background leaves, on the nodes, and of its points."""
        points, likelihood = self.detected().points, self.learn(NO_POINTS)
        filters, scatter = likelihood.searched(self.spectra, likelihood.stack)
        spectra, polar = self.spectra, self.polar
        heights = np.zeros((len(spectra), len(points.places)))
        for index, (place, fluxes) in enumerate(zip(*points, strict=True)):
            units = self.data.point_stacks(np.array([place]))[..., 0]
            pulls = likelihood.noise @ (units * fluxes[:, None])
            node = np.abs(polar.points - place).argmin()
            by_channel = [polar.inner(*pair) for pair in zip(units, pulls, strict=True)]
            heights[:, index] = spectra @ by_channel / scatter.reshape(len(spectra), -1)[:, node]
        return filters / scatter, heights


def _refitted(
    scene: Spectral, likelihood: SpectralLikelihood, before: Points, guess: Points, freedom: float
) -> Points:
    """The likeliest points near a guess, where the likelihood is of what those `before` left."""
    quadratic = likelihood.quadratic(stack_of(scene.data, before))
    model = ColouredPoints.shrunk(scene.data, quadratic, guess, scene.templates, freedom)
    return model.points(maximise(quadratic, model, model.start(quadratic), 3)[0])


def _sigmas(likelihood: SpectralLikelihood, points: Points) -> np.ndarray:
    """The S/N of each point, in its own spectrum."""
    spectra, count = list(points.fluxes[..., None]), len(points.places)
    each = ColouredPoints(likelihood.data, points.places, spectra, np.zeros(count))
    information = likelihood.quadratic(np.zeros(1)).fisher(each.units(points.places))
    return np.asarray(np.abs(np.diag(information)) ** 0.5)


def _with_peaks(scene: Spectral, likelihood: SpectralLikelihood, before: Points) -> Points:
    """The points refitted, with a further one at each highest peak that they leave, in turn."""
    data, polar, points, left = scene.data, scene.polar, before, likelihood.stack
    bar = _THRESHOLD * (1 + (polar.fwhm / polar.radii[:, None]) ** 2)
    if len(before.places):  # a bright one stands out further each round, and may now explain others
        sigmas = _sigmas(likelihood, before)
        real = sigmas >= least_neighbour(before.places, Points(before.places, sigmas), polar.fwhm)
        guess = Points(before.places[real], before.fluxes[real])
        points = _refitted(scene, likelihood, before, guess, _FREE)
    tried = points.places
    while len(tried) < _MOST_POINTS:
        least = bar
        if len(tried):
            step = (stack_of(data, points) - stack_of(data, before)).reshape(left.shape)
            left = likelihood.stack - likelihood.noise @ step
            sigmas = _sigmas(likelihood, points)
            least = bar + least_neighbour(polar.points, Points(points.places, sigmas), polar.fwhm)
        excess = np.max(np.divide(*likelihood.searched(scene.spectra, left)), axis=0) / least
        excess *= ~near(polar.points, tried, polar.fwhm)
        if excess.max() < 1:
            break
        new = scene.coloured(Points(polar.points.ravel()[[excess.argmax()]], np.zeros(1)))
        points = _refitted(scene, likelihood, before, points.joined(new), _FREE)
        tried = np.r_[tried, new.places]
    return points


def detect_in_channels(scene: Spectral) -> tuple[Detection, SpectralLikelihood]:
    """Points of any colour and a sparse sky of the expected one, and the likelihood of the rest."""
    polar, data = scene.polar, scene.data
    empty = np.zeros(polar.shape, np.float32)
    found = Detection(scene.coloured(NO_POINTS), empty, empty, empty, empty, None)
    likelihood = replace(scene, background=found).learn(NO_POINTS)
    for remaining in reversed(range(_MOST_ROUNDS)):
        points, resolved = _with_peaks(scene, likelihood, found.points), found.resolved
        if not len(points.places) and worst(likelihood.for_points, empty) < _RESOLVED:
            break
        whole = stack_of(data, points)
        step = whole - stack_of(data, found.points)
        squares = [abs(likelihood.quadratic(step).fisher(each)) for each in (step, whole)]
        settled = squares[0] < np.clip(_STEADY**2 * squares[1], _NOISE**2, _RESOLVED**2)
        left = likelihood.stack - likelihood.noise @ step.reshape(likelihood.stack.shape)
        if resolved.any() or worst(likelihood.on_nodes(left), empty) > _RESOLVED:
            sky = likelihood.for_sky(left).given(-resolved)
            resolved = sparse_sky(scene.optics, sky, resolved)
            change = sky.gradient(found.resolved) - sky.gradient(resolved)
            settled &= np.abs(change / sky.noise).max() < _RESOLVED
        if len(points.places) and (settled or not remaining):
            points = _refitted(scene, likelihood, found.points, points, scene.freedom)
        found = replace(found, points=points, resolved=resolved)
        likelihood = replace(scene, background=found).learn(NO_POINTS)
        if settled:
            break
    return found, likelihood
