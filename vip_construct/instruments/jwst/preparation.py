"""From a folder of stage-2 files to a registered sequence and its references."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from tqdm import tqdm

from ...core.bad_pixels import hot_pixels
from ...core.calling import known_keywords_only
from ...core.checks import as_vector, check_count, warn
from ...core.geometry import unwrapped
from ...core.resources import check_memory
from ...core.sequence import ADISequence
from ...files.atomic import PathLike
from ...files.cards import LONGEST_EPOCH
from ..exposures import check_one_sequence, files_in, warn_left_out
from . import registration
from .background import backgrounds_for, master_background, shows_sky, still_holds
from .headers import Exposure
from .integrations import mean_frame, read_integrations
from .pixels import is_unblurred, repaired
from .registration import LEAST_ERROR, Point
from .sorting import Log, LogEntry, Selection, select

# What we allow for CRPIX, in pixels on each axis. NIRCam's stars are often a pixel from it. A
# measurement replaces it only if its error is under half of this.
_HEADER_ERROR = {"NIRCAM": 0.7, "MIRI": 0.3}
_OTHER_APERTURE = 10  # px; pointing repeats to about one, and the apertures lie tens apart
_PLAIN_BLUR = 1.3  # px; the noise does not show a smaller one
# Arcseconds on each axis, a few arcseconds from the star: what the apertures' quadratic terms
# leave, and what their unequal axes add when the header has no CD matrix to correct them with.
_CURVATURE_ERROR, _STRETCH_ERROR = 0.002, 0.012
# For each pixel: SCI, ERR, DQ and the copies that medians make; a mean, a background and a mask.
_BYTES_TO_READ, _BYTES_TO_KEEP = 32, 9


@dataclass(frozen=True, eq=False)
class PreparedJWST:
    """What `prepare_jwst` returns.

    Attributes
    ----------
    sequence : ADISequence
        In the files' unit, MJy/sr, with the reference stars' frames in `reference`. Its
        `distortion_error` includes the error of the star's position.
    log : list of LogEntry
        For each file: its kind and target, what it was used as or why not, how many integrations
        it gave, its background, how many pixels were repaired, its angle and the star's (x, y).
    instrument, band, mask : str
    centering : str
        Where the star's position came from: "center", "STARCEN", "symmetry" or "CRPIX".
    """

    sequence: ADISequence
    log: list[LogEntry] = field(repr=False)
    instrument: str
    band: str
    mask: str
    centering: str


@dataclass(eq=False)
class _Frame:
    """One file's mean image, cleaned, and what it took to make it."""

    exposure: Exposure
    entry: LogEntry
    image: np.ndarray
    background: np.ndarray | float
    hot: np.ndarray
    star: Point

    @property
    def matrix(self) -> np.ndarray:
        """To square pixels, with east counter-clockwise from north."""
        stretch = self.exposure.stretch
        return np.diag([-self.exposure.parity, 1]) @ (np.eye(2) if stretch is None else stretch)

    def centred(self, half: int, keep_integrations: bool) -> list[np.ndarray]:
        images = [self.image]
        if keep_integrations:
            stack = read_integrations(self.exposure) - self.background
            images = [repaired(np.where(self.hot, np.nan, i), self.exposure.fwhm) for i in stack]
        return [registration.resampled(image, self.star, self.matrix, half) for image in images]


def _read_means(exposures: list[Exposure], log: Log, verbose: bool) -> dict[Exposure, np.ndarray]:
    """The mean of each file's integrations, but for damaged files and copies."""
    pixels = np.prod([exposure.shape for exposure in exposures], axis=1, dtype=float)
    largest = np.max(pixels * [exposure.number("NAXIS3") or 1 for exposure in exposures])
    needed = max(_BYTES_TO_READ * largest, _BYTES_TO_KEEP * pixels.sum())
    check_memory(needed, f"Registering {len(exposures)} files")
    means, damaged, seen = {}, [], set()
    for exposure in tqdm(exposures, desc="Reading", disable=not verbose):
        entry = log[exposure.path]
        try:
            stack = read_integrations(exposure)
        except ValueError as error:
            entry.note = str(error)
            damaged.append(entry.file)
            continue
        identity = exposure.start, exposure.kind, exposure.target, exposure.header.get("ROLL_REF")
        if (content := (*identity, hash(stack.tobytes()))) in seen:
            entry.note = "a copy of an earlier file"
            continue
        seen.add(content)
        means[exposure], entry.integrations = mean_frame(stack), len(stack)
    warn_left_out(damaged, "file(s) are damaged or empty")
    return means


def _clean(
    guesses: dict[Exposure, Point],
    backgrounds: list[Exposure],
    means: dict[Exposure, np.ndarray],
    log: Log,
    fwhm: float,
) -> list[_Frame]:
    """The stars' images less their backgrounds and bad pixels, each with a guess of its place."""
    candidates = [exposure for exposure in backgrounds if exposure in means]
    for exposure in candidates:
        log[exposure.path].note = "no file needs it, or another background suits better"
    masters: dict[tuple[Exposure, ...], np.ndarray] = {}
    frames, glowing, misled = [], [], []
    for exposure in filter(means.__contains__, guesses):
        entry, chosen = log[exposure.path], tuple(backgrounds_for(exposure, candidates))
        image, done = means.pop(exposure), exposure.background_subtracted
        if chosen:
            if chosen not in masters:
                masters[chosen] = master_background({e: means[e] for e in chosen}, fwhm)
            done = not still_holds(image, masters[chosen], not done)
        if done != exposure.background_subtracted:
            misled.append(f"{entry.file} ({'subtracted already' if done else 'not yet'})")
        sky = masters[chosen] if chosen and not done else 0.0
        if done:
            entry.background = "subtracted by the pipeline"
        elif chosen:
            for background in chosen:
                log[background.path].used_as, log[background.path].note = "background", ""
            entry.background = "; ".join(log[background.path].file for background in chosen)
        elif exposure.instrument == "MIRI" and shows_sky(image):
            glowing.append(entry.file)
        image = image - sky
        hot = hot_pixels(image, lone=True)
        image[hot] = np.nan
        whole = repaired(image, fwhm)
        entry.repaired_pixels = int(np.isnan(image).sum() - np.isnan(whole).sum())
        frames.append(_Frame(exposure, entry, whole, sky, hot, guesses[exposure]))
    if misled:
        warn(
            f"In {len(misled)} file(s) the card S_BKDSUB is wrong about the background, so their "
            f"pixels decided whether to subtract it: {', '.join(misled[:5])}."
        )
    if glowing:
        warn(
            f"{len(glowing)} MIRI file(s) still hold the thermal background, whose glow along the "
            f"mask's edges can pass for a disk: {', '.join(glowing[:5])}. Put the programme's "
            "background exposures (BKGDTARG) in the folder."
        )
    return frames


def _find_star(frame: _Frame, fwhm: float) -> tuple[Point, str, float]:
    """The star's place in one frame, where that came from, and its error in pixels."""
    halo = registration.halo_center(frame.image, frame.star, fwhm)
    found = registration.pattern_center(frame.image, halo, fwhm)
    if frame.exposure.measured_star:
        seen, allowed = (found[0], 2 * np.sqrt(2) * found[1]) if found else (halo, fwhm)
        if (miss := math.dist(seen, frame.star)) <= allowed:
            return frame.star, "STARCEN", LEAST_ERROR
        warn(
            f"STARCENX and STARCENY of {frame.exposure.path.name} are {miss:.1f} px from the star "
            "that its pixels show, and are ignored. If they are right, give --center X Y."
        )
        frame.star = frame.exposure.aim
    header_error = _HEADER_ERROR[frame.exposure.instrument]
    if found and found[1] < header_error / 2:
        return found[0], "symmetry", found[1]
    if (gap := math.dist(halo, frame.star)) > _OTHER_APERTURE:
        raise ValueError(
            f"The light in {frame.exposure.path} is centred {gap:.0f} px from CRPIX, which may "
            "belong to another aperture, and its pattern does not give the star's place. Give "
            "--center X Y."
        )
    # MIRI's stars are put on CRPIX to a fraction of a pixel, and spaceKLIP too relies on that.
    if frame.exposure.instrument != "MIRI" or gap > fwhm:
        warn(
            "The star's pattern is not symmetric enough to give its centre, so it is taken to be "
            f"at CRPIX: x = {frame.star[0]:.2f}, y = {frame.star[1]:.2f}, which is {gap:.1f} px "
            f"from the middle of its light. If you know its place in {frame.exposure.path.name}, "
            "give --center X Y."
        )
    return frame.star, "CRPIX", max(header_error, gap / np.sqrt(2))


def _refuse_apart(frame: _Frame, first: _Frame) -> None:
    """Rolls put the star on one pixel. Cropping a file moves it, but moves CRPIX with it."""
    shift, crop = np.subtract([frame.star, frame.exposure.aim], [first.star, first.exposure.aim])
    if min(np.hypot(*shift), np.hypot(*(shift - crop))) > _OTHER_APERTURE:
        raise ValueError(
            f"The star's pattern lies {np.hypot(*shift):.0f} px apart in {first.exposure.path} and "
            f"{frame.exposure.path}, so one is behind another part of the mask or was matched "
            "wrongly. Keep the files of one aperture, or give the star's place with --center X Y."
        )


def _blur(exposure: Exposure, image: np.ndarray) -> float:
    """The header's, unless the pixels disprove it."""
    if exposure.blur < _PLAIN_BLUR or not is_unblurred(image):
        return exposure.blur
    warn(f"BLURFWHM is ignored, since the pixels of {exposure.path.name} are not blurred.")
    return 0.0


def _register(
    frames: list[_Frame], science: list[Exposure], center: Point | None, log: Log, fwhm: float
) -> tuple[list[_Frame], str, float]:
    """The frames that show the star as the first science frame does, each with its place.

    Where the first one's came from, and its error in pixels, follow.
    """
    if center is not None and frames and frames[0].exposure is science[0]:
        frames[0].star = center
    lit = [frame for frame in frames if registration.shows_star(frame.image, frame.star, fwhm)]
    dark = [frame.entry for frame in frames if frame not in lit]
    for entry in dark:
        entry.note = "no star was found"
    if not lit or lit[0].exposure not in (science if center is None else science[:1]):
        raise ValueError(
            f"The science file {log[science[0].path].file} cannot be used: "
            f"{log[science[0].path].note}. Check it, and its CRPIX or --center."
        )
    warn_left_out([entry.file for entry in dark], "file(s) show no star")
    first, alike, unlike = lit[0], lit[:1], []
    first.star, centering, error = (
        _find_star(first, fwhm) if center is None else (center, "center", LEAST_ERROR)
    )
    for frame in lit[1:]:
        if frame.exposure.parity != first.exposure.parity:
            raise ValueError(
                f"{frame.exposure.path} and {first.exposure.path} differ in VPARITY, so one is a "
                "mirror image. Use both as the archive gives them."
            )
        if found := registration.match(frame.image, frame.star, first.image, first.star, fwhm):
            frame.star = found
            if frame.exposure in science:
                _refuse_apart(frame, first)
            alike.append(frame)
        else:
            frame.entry.note = "its pattern is unlike the first science file's"
            unlike.append(frame.entry.file)
    warn_left_out(unlike, f"file(s) do not show the star as {first.entry.file} does")
    return alike, centering, error


def prepare_selection(
    selection: Selection,
    center: Point | None,
    size: int | None,
    keep_integrations: bool,
    verbose: bool,
) -> PreparedJWST:
    """`prepare_jwst` for files that are chosen already."""
    half = None if size is None else check_count("size", size, 11, 8191) // 2
    science, log = selection.science, selection.log
    # A missing card is refused here, before the long work.
    fwhm = science[0].fwhm
    angles = {exposure: exposure.angle for exposure in science}
    guesses = {e: e.measured_star or e.aim for e in [*science, *selection.references]}

    means = _read_means([*science, *selection.references, *selection.backgrounds], log, verbose)
    for stars, longest in ((science, LONGEST_EPOCH), (selection.references, np.inf)):
        # Dithers differ in their start. Detectors, which do not, are chosen already.
        kept = filter(means.__contains__, stars)
        check_one_sequence(((e.path, e.start, e.number("ROLL_REF")) for e in kept), longest)
    if sound := next(filter(means.__contains__, science), None):
        fwhm = math.hypot(fwhm, _blur(sound, means[sound]))
    cleaned = _clean(guesses, selection.backgrounds, means, log, fwhm)
    frames, centering, star_error = _register(cleaned, science, center, log, fwhm)
    for frame in frames:
        frame.entry.used_as = "science" if frame.exposure in science else "reference"
        frame.entry.angle, (frame.entry.x, frame.entry.y) = angles.get(frame.exposure), frame.star
    own = [frame for frame in frames if frame.exposure in science]
    others = frames[len(own) :]
    if not others:
        warn(
            f"No reference star (IS_PSF) in {science[0].band} with {science[0].mask} could be "
            "used. Add its files to the folder, or name another target with --reference."
        )

    counts = [(f.entry.integrations or 1) if keep_integrations else 1 for f in frames]
    half = half or max(registration.field_reach(f.image, f.star, f.matrix) for f in own)
    check_memory((8.0 * sum(counts) + 40) * (2 * half + 1) ** 2, f"Stacking {sum(counts)} frames")
    cube, reference = (
        np.array([image for frame in part for image in frame.centred(half, keep_integrations)])
        for part in (own, others)
    )
    first = own[0].exposure
    optics_error = _STRETCH_ERROR if first.stretch is None else _CURVATURE_ERROR
    sequence = ADISequence(
        cube=cube,
        angles=unwrapped(np.repeat([angles[f.exposure] for f in own], counts[: len(own)])),
        fwhm=fwhm,
        plate_scale=first.plate_scale,
        name=first.name,
        reference=reference if others else None,
        flux_unit=first.unit,
        coordinates=first.coordinates(own[0].star),
        date=first.date,
        north_up=True,
        distortion_error=float(np.hypot(star_error * first.plate_scale, optics_error)),
        transmission=first.transmission,
    )
    return PreparedJWST(
        sequence, list(log.values()), first.instrument, first.band, first.mask, centering
    )


@known_keywords_only
def prepare_jwst(
    folder: PathLike,
    *,
    target: str | None = None,
    band: str | None = None,
    mask: str | None = None,
    references: str | Sequence[str] | None = None,
    center: tuple[float, float] | None = None,
    size: int | None = None,
    keep_integrations: bool = False,
    verbose: bool = True,
) -> PreparedJWST:
    """Sort, clean and register stage-2 files of NIRCam or MIRI coronagraphy. They are only read.

    Parameters
    ----------
    folder : str or path
        ``calints`` files of the target, its reference stars and their backgrounds, in any
        subfolders. Headers tell them apart, and other files are passed over.
    target, band, mask : str, optional
        Which star, filter and coronagraph to take, when the folder holds several. The target may
        be a star that was observed as a reference.
    references : str or sequence of str, optional
        The reference stars by name. By default, all that have IS_PSF set.
    center : (x, y), optional
        The star's pixel in the earliest science file, counted from 0. By default it is measured.
    size : int, optional
        Side of the frames in pixels, made odd. By default the least that holds the whole field,
        with NaN beyond it.
    keep_integrations : bool
        Make a frame of each integration. By default each file gives one, their mean.
    verbose : bool

    Returns
    -------
    PreparedJWST
        Its `sequence` has ``cube`` and ``reference`` of shape (frames, size, size), with the star
        on the middle pixel, and ``angles`` in degrees that turn north up and east to the left.
    """
    names = [references] if isinstance(references, str) else references
    for option, value in [("target", target), ("band", band), ("mask", mask)]:
        if not isinstance(value, str | None):
            raise TypeError(f"{option} must be a name, got {value!r}.")
    if names is not None and not (
        isinstance(names, Sequence) and all(isinstance(name, str) for name in names)
    ):
        raise TypeError(f"references must be the names of stars, got {references!r}.")
    if center is not None:
        if np.shape(center) != (2,):
            raise ValueError(f"center must be the star's (x, y) in pixels, got {center!r}.")
        x, y = as_vector("center", center, 2, "axis")
        center = float(x), float(y)
    selection = select(files_in(folder, "calints files"), target, band, mask, names)
    return prepare_selection(selection, center, size, keep_integrations, verbose)
