"""The search for sources that stand well above the speckles, in any number of channels.

A source spoils the model of the speckles that it is measured against. So each round learns the
speckles from what the last round's sources leave, and then takes these steps until one of them
changes much:

1. The points are fitted again, with a further one at each peak of any colour.
2. What they leave is fitted as resolved light.
3. The parts of that light which a point explains become points.

In one band, bright sources beside a gap start as points. Rings that lie far apart share no noise,
so the rounds keep to those in which anything stands out.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..inputs.job import CONTEXT
from .likelihood import ChannelLikelihood
from .point_model import fit_points, points_of
from .points import Points
from .polar import Polar
from .scene import Scene, Sources
from .seeds import colour_peaks, least_neighbour, split_points
from .sparse import PENALTY, highest_peak, in_sigmas, resolved_light, small_sample

AnyScene = TypeVar("AnyScene", bound=Scene)

_MOST_ROUNDS = 16  # of which the first half may look for new light, and the rest only settle it
_SETTLED = 8.0  # sigma left in the frames, which is too little to mislead the model of the speckles
_CONVERGED = 0.02  # a change of the sky's image, as a share of it, that is not worth another round
_LINEAR = 50.0  # sigma up to which a point may replace its nodes without being subtracted anew
# While the speckles are being learnt, spectra are nearly free. What a colour missed would be learnt
# as noise and stay so: the real binary 6-15-1 then keeps half its flux.
_FREE = 2.0
# How far a real spectrum is then taken to be from its nearest colour. Without this, a methane
# planet in two bands comes back at 0.85 +/- 0.02 of its flux.
_DEPARTURE = 0.3
_STANDS_OUT = 5.0  # sigma: noise stays under it even in a wide field
_WORTH_NARROWING = 0.6  # of the cells: with more, starting again on fewer rings would save nothing


def freedom_of(scene: Scene) -> float:
    """The least departure of a spectrum from its colour. The caller's own spectrum is trusted."""
    return _DEPARTURE if len(scene.channels.colours) > 1 else 0.0


class _Refit(NamedTuple):
    points: Points
    left: np.ndarray  # the matched filter of what they leave
    steady: bool  # whether they are much as they were


def _by_gaps(scene: Scene, likelihood: ChannelLikelihood) -> Points:
    """A first guess at the bright sources beside the gaps of one band.

    A point's fit knows how much of it was measured. Nodes would gather its light too slowly, and
    would grow in the gap to fit its cut wings.
    """
    if len(scene.channels) > 1 or scene.channels.coverage is None:
        return scene.nothing.points
    places = scene.polar.points[likelihood.peaks_by_gaps() > _SETTLED]
    return Points(places, np.zeros((len(places), 1)))


def _refitted(scene: Scene, likelihood: ChannelLikelihood, before: Points, seek: bool) -> _Refit:
    """The first step."""
    channels, points, left, sigmas = scene.channels, before, likelihood.vector, np.zeros(0)
    if not len(before.places) and len(channels) == 1:
        return _Refit(points, left, True)
    first = quadratic = likelihood.quadratic()

    def fit(guess: Points, freedom: float) -> None:
        nonlocal points, left, sigmas, quadratic
        groups, quadratic = fit_points(quadratic, guess, freedom, PENALTY)
        order = np.argsort(np.concatenate([group.members for group in groups]))
        points, left = points_of(groups), likelihood.left_by(quadratic)
        sigmas = np.concatenate([group.sigmas for group in groups])[order]

    if len(before.places):
        fit(before, _FREE)
    if seek and (seeds := colour_peaks(scene, likelihood.searched(left), points, sigmas)):
        fit(points.joined(Points(np.array(seeds), np.zeros((len(seeds), len(channels))))), _FREE)
    if not len(sigmas):
        return _Refit(points, left, True)
    allowed = np.linalg.norm(np.clip(_CONVERGED * sigmas, _SETTLED / 4, _SETTLED))
    steady = first.distance_to(quadratic, before, points) < allowed
    if steady and len(channels) > 1:
        # A bright source stands out further each round, and may now explain others.
        real = sigmas >= least_neighbour(points.places, points.places, sigmas, scene.polar.fwhm)
        quadratic = quadratic.after(-channels.cells_of(channels.as_seen(points.among(~real))))
        fit(points.among(real), freedom_of(scene))
    return _Refit(points, left, bool(steady))


def _lit_rings(scene: Scene, likelihood: ChannelLikelihood) -> Polar | None:
    """The rings that show whatever stands out, with their context; None to keep them all."""
    polar, sky = scene.polar, likelihood.for_sky()
    maps = [np.abs(sky.vector) / sky.noise, *likelihood.searched(likelihood.vector)]
    peaks = np.max([each.max(axis=1) for each in maps], axis=0) / small_sample(polar)[:, 0]
    lit, context = polar.radii[peaks > max(scene.threshold, _STANDS_OUT)], CONTEXT * polar.fwhm
    if not len(lit) or scene.star is not None:  # a source misleads the star's fit in every ring
        return None
    part = polar.between((lit[0] - context) / scene.channels.zooms.max(), lit[-1] + context)
    return part if len(part.ring) < _WORTH_NARROWING * len(polar.ring) else None


def detect_sources(scene: AnyScene, refit_star: bool = False) -> tuple[AnyScene, ChannelLikelihood]:
    """The scene with its sources as the background, and the last likelihood of all its rings."""
    first = [scene.first_look().learn(scene.nothing)[0]]  # in a list, so that rounds can free it
    if (part := _lit_rings(scene, first[0])) is None:
        return _in_rounds(scene, first.pop(), refit_star)
    narrow, whole = scene.on(part), scene.nothing.resolved
    found = _in_rounds(narrow, first[0].within(narrow.channels), False)[0].sources
    resolved, diffuse = np.array([whole, whole])
    resolved[scene.polar.rings_of(part)], diffuse[scene.polar.rings_of(part)] = found[1:]
    return replace(scene, background=Sources(found.points, resolved, diffuse)), first[0]


def _in_rounds(
    scene: AnyScene, learnt: ChannelLikelihood | None, refit_star: bool
) -> tuple[AnyScene, ChannelLikelihood]:
    """The module's rounds. What was `learnt` with no sources may be given."""
    optics, polar, averaging = scene.optics, scene.polar, scene.channels.averaging
    points, resolved, diffuse = scene.nothing
    image = resolved
    for remaining in reversed(range(_MOST_ROUNDS)):
        sources, seeking = Sources(points, resolved, diffuse), remaining > _MOST_ROUNDS // 2
        if sources:
            del learnt
            learnt, scene = scene.learn(sources, refit_star)
        elif learnt is None or remaining < _MOST_ROUNDS - 1:
            learnt = scene.first_look().learn(sources)[0]
        if remaining == _MOST_ROUNDS - 1 and not refit_star:  # the star needs only a rough sky
            points = _by_gaps(scene, learnt)
        points, left, steady = _refitted(scene, learnt, points, seeking)
        if remaining and not steady:
            continue

        rest = learnt.for_sky(left)
        if (highest := highest_peak(rest)) < scene.threshold and not resolved.any():
            break
        likelihood = rest.given(-(resolved + diffuse))
        known = Points(points.places, points.fluxes @ averaging[:, None])
        nodes = polar.nodes_of(known)
        last = not seeking or highest < _SETTLED
        early = not last and not len(points.places)
        resolved, diffuse = resolved_light(optics, likelihood, nodes, resolved, diffuse, early)
        before, image = image, in_sigmas(optics, likelihood, nodes + resolved) * polar.area**0.5
        if not last and np.linalg.norm(image - before) < _CONVERGED * np.linalg.norm(image):
            last = True
            resolved, diffuse = resolved_light(optics, likelihood, nodes, resolved, diffuse)
        if not last and remaining != _MOST_ROUNDS - 3:
            continue  # before then any blob passes for a point, and after it a crowd is overfitted

        only_dark = refit_star and last  # the star's fit keeps only the references' sources
        new, resolved = split_points(likelihood.given(diffuse), resolved, known, only_dark)
        points, nodes = points.joined(scene.channels.expected(new)), polar.nodes_of(new)
        if last and not len(new.places):
            break
        # The equations' round PSF is good enough only for a faint point.
        faint = last and np.abs(in_sigmas(optics, likelihood, nodes)).max() < _LINEAR
        if faint and highest_peak(likelihood.given(nodes + resolved + diffuse)) < _SETTLED:
            break
    assert learnt is not None
    return replace(scene, background=Sources(points, resolved, diffuse)), learnt


def with_sources(scene: AnyScene) -> AnyScene:
    """The scene with its background, which is sought if need be."""
    return detect_sources(scene)[0] if scene.background is None else scene
