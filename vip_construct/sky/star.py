"""The starlight in the mean frame, as a regression on the frames of reference stars.

The amounts a of the basis images B (n, side, side) minimise

    |smooth((mean - sky - sum over j of a[j] B[j]) / noise)|^2 + sum over j of penalty[j] a[j]^2.

The basis holds a background, the references' mean with its shifts, swelling and blur, and the ways
in which the references differ. The noise is the scatter that the last fit left.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..core.geometry import offsets, radii
from ..core.psf import blurred
from ..core.variance import lobes_of, mean_frame, mean_square, noise_map
from ..inputs.observation import Observation
from .polar import polar_for

_MOST_MODES = 100  # of the references; further ones are mostly their own noise
_PENALTY = 0.3  # on their weights, in units where 1 expects them to add up to about one frame
# The leading modes get further weights near the star. Far out, the references' noise holds the
# weights down, and would otherwise leave the bright speckles half subtracted: PHARO loses 6%.
_LEADING = 4
_MAIN = 10  # modes that the methods may predict with: more overfit the inner rings
_FIRST_ZONE = 4.0  # FWHM; each further zone reaches twice as far
_SMOOTHING = 0.4  # FWHM: finer detail than the telescope passes is noise
_OUTLIER = 6.0  # times the typical variance: a place that fits worse, such as a planet, counts less
_NOISE_SAMPLES = 12  # frames that stand for how the references differ
_CORNERS = 0.85  # the quantile of the distance from the star, beyond which they lie
# For images, the fit weighs all that lies beyond the first radius alike, and ignores light that is
# broader than the second width, both in FWHM.
_EVEN, _BROAD = 2.0, 1.7
_FRAMES_AT_ONCE = 32
_DERIVATIVE = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60  # of sixth order, for 2.5 px per FWHM


def variations(star: np.ndarray) -> np.ndarray:
    """A star's image, and how it shifts, swells and blurs: shape (5, y, x)."""

    def slope(image: np.ndarray, axis: int) -> np.ndarray:
        return np.asarray(ndimage.correlate1d(image, _DERIVATIVE, axis, mode="nearest"))

    (dy, dx), down, across = offsets(star.shape), slope(star, 0), slope(star, 1)
    blur = slope(down, 0) + slope(across, 1)
    return np.array([star, down, across, down * dy + across * dx, blur], np.float32)


def _planes(shape: tuple[int, ...]) -> np.ndarray:
    """A background, and its two slopes."""
    return np.array(np.broadcast_arrays(1, *offsets(shape)), np.float32)


def _background(image: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The plane through the medians of an image's four corners, where least starlight falls."""
    planes, distance = _planes(image.shape), radii(image.shape)
    far = usable & (distance >= np.quantile(distance[usable], _CORNERS))
    quadrant = 2 * (planes[1] > 0) + (planes[2] > 0)
    corners = [
        corner for corner in (far & (quadrant == index) for index in range(4)) if corner.any()
    ]
    planes = planes if len(corners) == 4 else planes[:1]
    design, medians = (
        [planes[:, c].mean(axis=1) for c in corners],
        [np.median(image[c]) for c in corners],
    )
    return np.asarray(
        np.tensordot(np.linalg.lstsq(design, medians, None)[0], planes, 1), np.float32
    )


def _modes(deviations: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """At most `_MOST_MODES` mixtures of frames that span the most of them, in linear time."""
    if len(deviations) <= _MOST_MODES:
        return deviations
    flat, weights = deviations.reshape(len(deviations), -1), scatter.ravel() ** -2
    # Subspace iteration, from runs of neighbouring frames. One run is left out: all of them sum to
    # zero, and rounding would then choose the last mode.
    runs = np.arange(len(flat)) * (_MOST_MODES + 1) // len(flat)
    mixtures = np.eye(_MOST_MODES + 1, _MOST_MODES, dtype=np.float32)[runs]
    for _ in range(2):
        mixtures = np.linalg.qr(flat @ (mixtures.T @ flat * weights).T)[0]
    return np.asarray(mixtures.T @ flat).reshape(-1, *scatter.shape)


def _leading(modes: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """The mixtures of `modes` that vary most, each about as large as one frame's deviation."""
    flat = (modes / scatter).reshape(len(modes), -1)
    mixtures = np.linalg.eigh(flat @ flat.T)[1][:, ::-1][:, : min(_MAIN, len(modes) - 1)]
    return np.asarray(np.tensordot(mixtures.T, modes, 1) / np.float32(np.sqrt(len(modes))))


def _zones(observation: Observation) -> np.ndarray:
    """Weights (zones, y, x) that fall from 1 near the star to 0, each further out than the last."""
    distance = radii(observation.shape) / observation.fwhm
    edges = _FIRST_ZONE * 2.0 ** np.arange(8)
    edges = edges[edges < distance[0, len(distance) // 2], None, None]
    return np.asarray(np.clip(np.log2(2 * edges / (distance + 1e-3)), 0, 1), np.float32)


class _Regression:
    """Least squares on a set of images, weighted by the scatter that `misfit` shows."""

    def __init__(
        self,
        basis: np.ndarray,
        penalties: np.ndarray,
        misfit: np.ndarray,
        lobes: np.ndarray,
        observation: Observation,
    ) -> None:
        fwhm, usable = observation.fwhm, observation.coverage > 0.5
        self._basis, self._width = basis, _SMOOTHING * fwhm
        self._gain = usable / noise_map(mean_square(misfit), usable, fwhm, lobes).scatter
        variance = blurred(np.mean(self._weighted(misfit) ** 2, axis=0).reshape(lobes.shape), fwhm)
        typical = np.median(variance[usable]) + 1e-30
        self._gain = self._gain / np.sqrt(np.maximum(variance / typical / _OUTLIER, 1))
        self._design = self._weighted(basis)
        gram = np.asarray(self._design @ self._design.T, float)
        self._gram = gram + np.diag(penalties * typical * fwhm**2 + 1e-5 * np.diag(gram) + 1e-30)

    def _weighted(self, images: np.ndarray) -> np.ndarray:
        found = np.empty((len(images), self._gain.size), np.float32)
        for row, image in zip(found, images, strict=True):
            row[:] = blurred(image * self._gain, self._width).ravel()
        return found

    def fitted(self, images: np.ndarray) -> np.ndarray:
        """The best mixture of the basis for each of `images`."""
        amounts = np.linalg.solve(self._gram, self._design @ self._weighted(images).T)
        return np.asarray(np.tensordot(amounts.T.astype(np.float32), self._basis, 1))


def _unexplained(
    changes: np.ndarray, star: np.ndarray, observation: Observation
) -> tuple[np.ndarray, _Regression]:
    """Changes of a star's image less its `variations`, and the regression that finds those."""
    basis = np.concatenate([_planes(star.shape), variations(star)])
    lobes = lobes_of(star, observation.coverage > 0.5, observation.fwhm)
    for _ in range(2):
        regression = _Regression(basis, np.zeros(len(basis)), changes, lobes, observation)
        changes = changes - regression.fitted(changes)
    return changes, regression


@dataclass(frozen=True, eq=False)
class Star:
    """The mean science frame as a mixture of the references, a background, shifts and blur."""

    observation: Observation  # without its frames
    mean: np.ndarray  # of those frames
    starlight: np.ndarray  # the lesser of that and the references' mean, with no background
    lobes: np.ndarray  # `lobes_of` that
    basis: np.ndarray
    penalties: np.ndarray
    modes: np.ndarray  # the main ways (n, side, side) in which the references differ
    noise_spectra: list[np.ndarray]  # on all rings: of images like the misfit, but with no sky
    mixture: np.ndarray  # of the basis
    slopes: np.ndarray  # of the background, which the corners alone set, so that no disk does
    reference_sources: np.ndarray | float = 0.0  # negative: it takes them out of the mixture

    @classmethod
    def of(cls, observation: Observation) -> Star:
        """A first fit, which knows of no sources."""
        mean, pattern = mean_frame(observation.frames), mean_frame(observation.references)
        modes, usable = observation.references - pattern, observation.coverage > 0.5
        theirs, excess = (_background(image, usable) for image in (pattern, mean - pattern))
        slopes = excess - excess.mean()  # the levels were matched as the references were loaded
        starlight, pattern = np.minimum(pattern, mean - slopes) - theirs, pattern - theirs
        some = modes[:: 1 + len(modes) // _NOISE_SAMPLES]
        fwhm, polar = observation.fwhm, polar_for(len(mean), observation.fwhm, 0.0)
        scatter = noise_map(
            mean_square(some), usable, fwhm, lobes_of(pattern, usable, fwhm)
        ).scatter
        modes, free = _modes(modes, scatter), variations(pattern)
        leading = _leading(modes, scatter)
        zoned = _zones(observation)[:, None] * np.concatenate([free[:1], leading[:_LEADING]])
        groups = (
            np.concatenate([_planes(mean.shape)[:1], free]),
            zoned.reshape(-1, *mean.shape),
            modes,
        )
        penalties = _PENALTY * np.array([0, 1, len(observation.references)])
        samples = [starlight[None] - np.quantile(starlight, 0.05).astype("f")]
        if len(modes) > 1:
            samples.append(_unexplained(some, pattern, observation)[0])
        first = cls(
            observation=observation.without_frames(),
            mean=mean,
            starlight=starlight,
            lobes=lobes_of(starlight, usable, fwhm),
            basis=np.concatenate(groups),
            penalties=np.repeat(penalties, [len(group) for group in groups]),
            modes=leading,
            noise_spectra=[polar.spectra_of(images) for images in samples],
            mixture=pattern + theirs + excess,
            slopes=slopes + theirs - theirs.mean(),
        )
        return first.refitted().refitted()

    @property
    def image(self) -> np.ndarray:
        """The starlight in the mean frame."""
        return np.asarray(self.mixture + self.reference_sources)

    def _regression(self, misfit: np.ndarray) -> _Regression:
        return _Regression(self.basis, self.penalties, misfit, self.lobes, self.observation)

    def refitted(self, sky: np.ndarray | float = 0.0) -> Star:
        """Fitted to the mean frame less the `sky` in it, weighted by what this fit leaves."""
        target = (self.mean - sky - self.reference_sources).astype(np.float32)[None]
        regression = self._regression(target - self.mixture)
        return replace(self, mixture=regression.fitted(target - self.slopes)[0] + self.slopes)

    def taken(self, skies: np.ndarray) -> np.ndarray:
        """What the fit takes for starlight of faint `skies` (n, side, side) in the mean frame."""
        return self._regression((self.mean - self.image)[None]).fitted(skies)

    def for_imaging(self, sources: np.ndarray | float) -> Star:
        """Fitted so that it takes almost nothing of a disk, however faint, at some cost in noise.

        It is fitted to the mean frame less its compact `sources`, on fine detail alone, with the
        bright inner speckles weighing most. The background is that of the corners.
        """
        fwhm, usable = self.observation.fwhm, self.observation.coverage > 0.5
        target, distance = self.mean - sources - self.reference_sources, radii(usable.shape)
        variance = (target - self.mixture) ** 2
        scatter = noise_map(variance, usable, fwhm, self.lobes).scatter
        gain = usable / np.hypot(scatter, np.median(scatter[np.abs(distance / fwhm - _EVEN) < 0.5]))

        def detail(image: np.ndarray) -> np.ndarray:
            return np.asarray(
                (blurred(image, _SMOOTHING * fwhm) - blurred(image, _BROAD * fwhm)) * gain
            )

        basis, penalties = self.basis[1:], self.penalties[1:]  # all but the constant
        design = np.array([detail(image).ravel() for image in basis], float)
        gram, typical = design @ design.T, np.mean(detail(target - self.mixture) ** 2)
        gram += np.diag(penalties * typical * fwhm**2 + 1e-5 * np.diag(gram) + 1e-30)
        mixture = np.tensordot(np.linalg.solve(gram, design @ detail(target).ravel()), basis, 1)
        mixture += _background(target - mixture, usable)
        return replace(self, mixture=mixture.astype(np.float32))

    def steadied(self, frames: np.ndarray) -> np.ndarray:
        """The science frames without the star's flicker, jitter and blur about their mean."""
        if len(frames) == 1:
            return frames
        mean = mean_frame(frames)
        sample = frames[:: 1 + len(frames) // 8] - mean
        _, regression = _unexplained(sample, self.image, self.observation)
        steady = frames.copy()
        for start in range(0, len(frames), _FRAMES_AT_ONCE):
            some = steady[start : start + _FRAMES_AT_ONCE]
            some -= regression.fitted(some - mean)
        return steady
