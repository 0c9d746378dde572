"""Finds the faults in an input that would spoil a result without making the run fail. It changes no value."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np

from hnn_cli.cube import CubeInfo, Window
from hnn_cli.cube.dates import date_label
from hnn_cli.masking.scene import Patch, Scene
from hnn_cli.messages import CommandHint, Message, Text, listing
from hnn_cli.options.config import Settings
from hnn_cli.sensors.bands import band_names, scaling_of
from hnn_cli.sensors.reflectance import SENTINEL_2, family_of, has_sentinel_2_offset, reflective_bands

_SAMPLE_ENTRIES, _FEWEST_SAMPLE_PIXELS = 2**18, 1000
_MARKERS = (-999, -9999, -10000, -32767, -32768, -99999, 32767, 65535)
"""Common nodata values that no measurement comes near. Anything past _HUGE is one too."""
_TYPE_LIMITS = (-32768, 32767, 65535)
_HUGE = 1e19
_FEWEST_LEFT = 0.02
"""A mask that leaves less than this share of the values, where more is missing, probably marks the data."""
_FEWEST_TO_RESTORE = 0.002
"""No one samples a cube more sparsely on purpose."""
_MOST_NEVER_SEEN = 0.9
_COMMON = 0.003
"""More of a date than hot pixels and glints take."""
_OFFSET, _REFLECTANCE_OFFSET = 1000.0, 0.1
"""Sentinel-2 has added 1000 since processing baseline 04.00, which is 0.1 in reflectance."""
_OFFSET_SINCE = datetime(2022, 1, 25)
_FEWEST_PIXELS = 20
_MOST_CUTS = 30
_LEAST_RAISED, _LEAST_JUMP = 0.8, 0.6
"""In units of the offset: the dark level of a date that carries it, and its rise from the date before."""


class Fault(NamedTuple):
    """Something that looks wrong in an input."""

    text: Text
    """The warning."""
    refusal: Text | None = None
    """Why the run cannot go on, if its result would surely be wrong."""


@dataclass(frozen=True)
class Diagnosis:
    """Holds the evidence from some windows of a scene. Those of all windows are added up."""

    samples: tuple[np.ndarray, ...]
    """Every n-th pixel of the scene, so that windows do not matter, as (pixels, bands, dates) arrays."""
    counts: np.ndarray
    """In the samples: the entries that are observed, that hold a value inside the footprint, and that are
    missing. Then the pixels that hold such a value, and those whose values are all, or partly, hidden."""
    seen: np.ndarray
    """Flags each (band, date) that has an observed entry."""
    nonzero: np.ndarray
    """Flags each band that has an observed entry other than 0."""
    markers: frozenset[float]
    """The observed extremes that are common nodata values."""
    outside_pixels: int

    @classmethod
    def of(cls, scene: Scene, window: Window, patch: Patch) -> "Diagnosis":
        """Examines one window."""
        rows, cols, bands, dates = scene.info.shape
        pixels = max(_FEWEST_SAMPLE_PIXELS, _SAMPLE_ENTRIES // (bands * dates))
        part = patch.crop(window.lattice(max(1, math.isqrt(rows * cols // pixels))))
        sample = np.where(part.observed, part.values, np.float64("nan")).reshape(-1, bands, dates)
        # The sample settles nearly every band and date. Only the rest is looked at in full.
        seen = np.asarray(part.observed.any(axis=(0, 1)))
        nonzero = np.asarray((part.observed & (part.values != 0)).any(axis=(0, 1, 3)))
        seen = seen if seen.all() else np.asarray(patch.observed.any(0).any(0))
        for band in np.flatnonzero(~nonzero):
            nonzero[band] = (patch.observed[:, :, band] & (patch.values[:, :, band] != 0)).any()
        outside_pixels = 0
        if not (scene.footprint or scene.has_quality_band):
            outside_pixels = int(np.count_nonzero((patch.outside & ~patch.excluded).all(axis=(2, 3))))
        return cls(
            (sample,), _counts(part), seen, nonzero, frozenset(_markers(patch, scene.info)), outside_pixels
        )

    def __add__(self, other: "Diagnosis") -> "Diagnosis":
        return Diagnosis(
            self.samples + other.samples,
            self.counts + other.counts,
            self.seen | other.seen,
            self.nonzero | other.nonzero,
            self.markers | other.markers,
            self.outside_pixels + other.outside_pixels,
        )

    def faults(self, scene: Scene, settings: Settings) -> Iterator[Fault]:
        """Yields the scene's own cautions, and then each fault that the evidence shows."""
        yield from map(Fault, scene.cautions)
        if scene.clouds and not scene.has_quality_band:
            yield from self._hiding_mask(scene, settings)
        sample = np.concatenate(self.samples)
        markers = [marker for marker in sorted(self.markers) if _stands_apart(sample, marker)]
        if self.nonzero.any() and _has_black_pixels(sample[:, self.nonzero]):
            markers.append(0)
        for marker in markers:
            found = f"The value {marker:.9g} looks like nodata but is not tagged so"
            text = Message(
                "{}, and counts as observed. If it means no data, add {nodata}.", found, nodata=marker
            )
            flags = markers if len(markers) > 1 else marker
            refusal = Message("{}, and would spoil the values around it. Add {nodata}.", found, nodata=flags)
            yield Fault(text, refusal if _spoils(marker, sample[:, self.nonzero], scene, settings) else None)
        yield from map(Fault, self._empty_parts(scene))
        # Nodata that is taken for a value would pass for a change of level.
        if not markers and len(scene.info.dates) > 1:
            yield from _level_faults(scene, settings, sample, self.nonzero)
        yield from map(Fault, _cloudy_ends(scene, np.flatnonzero(self.seen.any(axis=0))))

    def _hiding_mask(self, scene: Scene, settings: Settings) -> Iterator[Fault]:
        """Yields a fault if a plain mask seems to mark the data, and not its clouds."""
        observed, with_value, missing, pixels, never_seen, partly_seen = self.counts
        leaves_gaps = observed < min(_FEWEST_LEFT * with_value, missing)
        is_series = settings.traits.series and len(scene.info.dates) > 1
        is_a_map = is_series and not partly_seen and never_seen > _MOST_NEVER_SEEN * pixels
        if leaves_gaps or is_a_map:
            text = Message(
                "The mask hides nearly all the data{}. If it marks where the scene is, as a land or sea mask "
                "does, give it to {footprint}; if it marks good data, {} {invert_mask}.",
                ", the same on every date" if is_a_map else ", and leaves what is missing anyway",
                "leave out" if scene.options.invert_mask else "add",
                invert_mask=True,
            )
            is_sure = is_a_map or observed < _FEWEST_TO_RESTORE * with_value
            yield Fault(text, text if is_sure and not settings.simulates else None)

    def _empty_parts(self, scene: Scene) -> Iterator[Text]:
        names = band_names(scene.info)
        if zero := [names[band] for band in np.flatnonzero(self.seen.any(axis=1) & ~self.nonzero)]:
            which = f"Band {zero[0]} is" if len(zero) == 1 else f"Bands {listing(zero)} are"
            yield Message(
                "{} all zero, and left out of the fit. If 0 means no data, add {nodata}.", which, nodata=0
            )
        if self.outside_pixels:
            yield Message(
                "{:,} pixels along the border are NaN or nodata in every band and date. "
                "They count as outside the footprint and stay so; {fill_outside} fills them.",
                self.outside_pixels,
                fill_outside=True,
            )


def _counts(patch: Patch) -> np.ndarray:
    """Returns the `Diagnosis.counts` of a patch."""
    with_value = ~(patch.missing | patch.outside)
    seen, hidden = (flags.any(axis=(2, 3)) for flags in (patch.observed, with_value & ~patch.observed))
    kinds = patch.observed, with_value, patch.missing, seen | hidden, hidden & ~seen, hidden & seen
    return np.array([np.count_nonzero(flags) for flags in kinds])


def _markers(patch: Patch, info: CubeInfo) -> Iterator[float]:
    """Yields the lowest and the highest value, if they are observed and are common nodata values."""
    for extreme in np.fmin.reduce(patch.values, None), np.fmax.reduce(patch.values, None):
        is_marker = float(extreme) in _MARKERS or _HUGE < abs(float(extreme)) < math.inf
        if is_marker and extreme != info.nodata and patch.observed[patch.values == extreme].any():
            yield float(str(extreme))  # Through text, for the fewest digits that will do.


def _spoils(marker: float, sample: np.ndarray, scene: Scene, settings: Settings) -> bool:
    """Says whether a value is surely nodata, and the result wrong if it counts as observed."""
    # A file that makes the value nodata in other bands has said what it is in this one.
    if settings.scene.nodata or settings.simulates or marker in scene.info.reserved:
        return False
    if marker == 0:  # Only new dates mix it with values, and only where other dates have any.
        black, lit = np.fmax.reduce(np.abs(sample), axis=1) == 0, (np.abs(sample) > 0).any(axis=(1, 2))
        is_reflectance = sample.shape[1] > 1 and reflective_bands(scene.info).all()
        return bool(settings.traits.resamples and is_reflectance and black[lit].mean(axis=0).max() > _COMMON)
    if not _other_values(sample, marker).size:
        return False
    is_common = _is_marker(sample, marker).mean(axis=(0, 1)).max() > _COMMON
    # A sensor saturates at the limit of its type, and denoising removes single wild values.
    if settings.traits.denoises:
        return is_common and marker not in _TYPE_LIMITS
    return is_common or marker not in _TYPE_LIMITS


def _level_faults(scene: Scene, settings: Settings, sample: np.ndarray, bands: np.ndarray) -> Iterator[Fault]:
    """Yields an offset on some dates, or else overcast dates, unless screening deals with those."""
    info, dates = scene.info, scene.info.dates
    sample = sample - (0 if scene.date_offsets is None else scene.date_offsets)
    may_carry = family_of(info, scene.clouds.rule if scene.clouds else None) in (None, SENTINEL_2)
    can_tell_overcast = (len(info.bands) > 1 or scene.clouds) and not scene.suspects
    if may_carry and (step := Levels(sample[:, bands & reflective_bands(info)]).step(dates)):
        runs = np.split(step.dates, np.flatnonzero(np.diff(step.dates) > 1) + 1)
        spans = ["..".join(_flag_name(dates, end) for end in sorted({run[0], run[-1]})) for run in runs]
        text = Message(
            "There is a step in level: values are about {:g} higher on {}, as when Sentinel-2 adds its "
            "offset. If so, add {offsets}",
            step.size,
            _listed(dates, step.dates),
            offsets=[f"{span}={step.size:g}" for span in spans],
        )
        # The user's offsets replace a stated one, so that has to be named again.
        on_all = step.size * any(has_sentinel_2_offset(scaling_of(band)) for band in info.bands)
        refusal = Message("{}; if the land itself changed, add {offsets}", text, offsets=f"1..={on_all:g}")
        is_unstated = not (settings.series.reflectance or any(map(scaling_of, info.bands)))
        spoils_index = settings.series.index and is_unstated and len(step.dates) > 1
        is_fatal = (step.is_sure or spoils_index) and settings.traits.resamples and not scene.options.offsets
        yield Fault(text, refusal if is_fatal else None)
    elif can_tell_overcast and len(bright := Levels(sample[:, bands]).overcast()):
        text = Message(
            "Marked clear, but far brighter than the other dates: {}. If that is overcast and not snow, "
            "fill it with {hide_dates}{}.",
            _listed(dates, bright),
            CommandHint(", or leave it out with {exclude}") if scene.can_exclude else "",
            hide_dates=",".join(_flag_name(dates, index) for index in bright),
        )
        yield Fault(text)


def _cloudy_ends(scene: Scene, seen: np.ndarray) -> Iterator[Text]:
    """Warns of dates before the first and after the last of the `seen` ones."""
    if not len(seen):
        return
    ends = {"first": np.arange(seen[0]), "last": np.arange(seen[-1] + 1, len(scene.info.dates))}
    for end, indices in ends.items():
        if len(indices):
            yield Message(
                "{} wholly cloudy ({}), with clear dates on one side only to go by. "
                "{filled_mask} marks what is guessed{}.",
                f"The {end} {'date is' if len(indices) == 1 else 'dates are'}",
                _listed(scene.info.dates, indices),
                CommandHint(", and {exclude} leaves a date out") if scene.can_exclude else "",
            )


def _listed(dates: Sequence[datetime | None], indices: np.ndarray) -> str:
    return listing([date_label(dates, index) for index in indices], 4)


def _flag_name(dates: Sequence[datetime | None], step: int) -> str:
    """Returns how a flag names this date alone: by its day, or else by its number."""
    labels = [date_label(dates, other) for other in range(len(dates))]
    return labels[step] if all(dates) and labels.count(labels[step]) == 1 else str(step + 1)


def _is_marker(sample: np.ndarray, marker: float) -> np.ndarray:
    return np.isclose(sample, marker, rtol=1e-6)


def _other_values(sample: np.ndarray, marker: float) -> np.ndarray:
    return np.asarray(sample[np.isfinite(sample) & ~_is_marker(sample, marker)])


def _stands_apart(sample: np.ndarray, marker: float) -> bool:
    """Says whether no other value comes near the marker, as some would where a sensor saturates."""
    others = _other_values(sample, marker)
    return not others.size or np.abs(others - marker).min() > 0.1 * abs(marker)


def _has_black_pixels(sample: np.ndarray) -> bool:
    """Says whether pixels that are 0 in every band far outnumber those that are merely dark."""
    counts = np.count_nonzero(np.isfinite(sample), axis=1)
    zeros = np.count_nonzero(sample == 0, axis=1)
    brightest = np.fmax.reduce(np.abs(sample), axis=1)
    black, lit = (zeros == counts) & (2 * counts > sample.shape[1]), brightest > 0
    if not lit.any():
        return False
    # np.median would import numpy.ma, which costs a small run 2 % of its time.
    typical = np.sort(brightest[lit])[np.count_nonzero(lit) // 2]
    nearly = lit & ((2 * zeros > counts) | (brightest < 0.05 * typical))
    return bool(black.mean(axis=0).max() > _COMMON and np.count_nonzero(black) > 3 * np.count_nonzero(nearly))


class LevelStep(NamedTuple):
    """Says on which dates the values are higher, and by how much."""

    dates: np.ndarray
    size: float
    is_sure: bool
    """Whether it is too even, over bands and land covers, for a change of the land. One date alone is
    never sure, since a thin veil of cloud raises it as evenly."""


class Levels:
    """Compares the brightness of the dates of a series, to find an added offset or an unmasked cloud."""

    def __init__(self, sample: np.ndarray) -> None:
        """Takes (pixels, bands, dates) values, NaN where not observed. Mostly hidden dates are skipped."""
        counts = np.count_nonzero(np.isfinite(sample), axis=0).min(axis=0, initial=len(sample))
        self._all_dates = sample.shape[2]
        self._clear = counts / max(1, counts.max())
        self._dates = np.flatnonzero((self._clear > 0.2) & (counts >= _FEWEST_PIXELS) & bool(sample.shape[1]))
        ordered = np.sort(sample[:, :, self._dates], axis=0)
        finite = np.count_nonzero(np.isfinite(ordered), axis=0)
        self._dark, self._middle, self._bright = (
            np.take_along_axis(ordered, (share * finite).astype(int)[None], 0)[0]
            for share in (0.02, 0.5, 0.9)
        )

    def step(self, times: Sequence[datetime | None] = ()) -> LevelStep | None:
        """Returns the dates that seem to carry Sentinel-2's offset, or None. Their `times` help, if known."""
        if len(self._dates) < 2:
            return None
        typical = np.median(self._middle)
        if not (0 < typical < 1.5 or 100 < typical < 20_000):
            return None
        size = _OFFSET if typical > 100 else _REFLECTANCE_OFFSET
        # The darkest land cover in the darkest band hardly follows the seasons.
        floor = self._dark.min(axis=0)
        can_carry = floor > _LEAST_RAISED * size
        dates = self._step_of_baseline(floor, size, times)
        if dates is None:
            dates = self._lasting_step(floor, size)
        if dates is None:
            raised = can_carry & (floor - np.percentile(floor, 10, method="lower") > 0.7 * size)
            shifted = [i for i in np.flatnonzero(raised).tolist() if self._is_shifted(i, raised, size)]
            is_sudden = _jumps(floor, np.isin(np.arange(len(floor)), shifted)) > _LEAST_JUMP * size
            dates = self._dates[shifted if 2 * is_sudden.sum() >= len(is_sudden) else []]
        if not len(dates):
            return None
        upper = np.isin(self._dates, dates)
        return LevelStep(dates, size, int(upper.sum()) > 1 and self._is_even(upper, size))

    def overcast(self) -> np.ndarray:
        """Returns the dates that are nearly all marked clear, yet far brighter than the others."""
        if len(self._dates) < 3:
            return self._dates[:0]
        usual = np.percentile(self._middle, 50, axis=1, method="lower", keepdims=True)
        scatter = np.median(np.abs(self._middle - usual), axis=1, keepdims=True)
        excess, darkest = self._middle - usual, usual.argmin()
        return self._dates[
            (self._clear[self._dates] > 0.9)
            & (excess > 0).all(axis=0)
            & (excess[darkest] > np.maximum(np.abs(usual[darkest]), 6 * scatter[darkest]))
            & (excess.mean(axis=0) > 0.6 * np.abs(usual).mean())
        ]

    def _step_of_baseline(
        self, floor: np.ndarray, size: float, times: Sequence[datetime | None]
    ) -> np.ndarray | None:
        """Returns the dates since the offset came in, if only earlier ones are too dark to carry it.

        That was in a northern winter, when snow may hide the jump.
        """
        later = np.flatnonzero([time is not None and time >= _OFFSET_SINCE for time in times])
        upper = np.isin(self._dates, later)
        if upper.all() or upper.sum() < 2:
            return None
        before, since = (floor[side].min() / size for side in (~upper, upper))
        is_sudden = np.abs(_jumps(floor, upper)).max() > _LEAST_JUMP * size
        return later if is_sudden and before < _LEAST_RAISED < since and 0.8 < since - before < 1.5 else None

    def _lasting_step(self, floor: np.ndarray, size: float) -> np.ndarray | None:
        """Returns all dates after, or before, a moment at which the level changes for good."""
        upper, jumps = self._likeliest_step(floor, size)
        higher, lower = (np.median(self._middle[:, side], axis=1) for side in (upper, ~upper))
        base = np.median(floor[~upper])
        lasts = upper.sum() > 1 and np.mean(floor[upper] > max(base + size / 2, _LEAST_RAISED * size)) > 0.9
        is_sudden = _jumps(floor, upper).sum() > _LEAST_JUMP * size
        is_sharp = _is_near(jumps, size, 0.3)
        is_even = _is_near(np.median(floor[upper]) - base, size, 0.35) and _is_near(
            np.median(higher - lower), size, 0.5
        )
        if not (lasts and is_sudden and (is_sharp or is_even)):
            return None
        inner = self._dates[upper]
        return np.arange(inner[0], self._all_dates) if upper[-1] else np.arange(inner[-1] + 1)

    def _likeliest_step(self, floor: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
        """Returns the higher dates and each band's jump, for the step that explains the most."""
        jumps = np.diff(self._dark + self._middle) / 2
        found = []
        for sign in 1, -1:
            roughening = (np.abs(sign * jumps - size) - np.abs(jumps)).mean(axis=0)
            for cut in np.argsort(roughening, kind="stable")[:_MOST_CUTS]:
                upper = (np.arange(len(floor)) > cut) == (sign == 1)
                left = floor - size * upper
                unevenness = np.abs(left - np.median(left)).clip(max=0.6 * size).sum()
                found.append((unevenness + roughening[cut], upper, sign * jumps[:, cut]))
        return min(found, key=lambda step: step[0])[1:]

    def _is_even(self, raised: np.ndarray, size: float) -> bool:
        """Says whether the raised dates lie higher by the offset in every band, on dark and bright land."""
        levels = np.array([self._dark, self._middle, self._bright])
        jumps = np.median(_jumps(levels, raised), axis=2)
        lows = np.percentile(levels[..., raised], 25, axis=2) - np.percentile(
            levels[..., ~raised], 25, axis=2
        )
        return jumps.shape[1] > 1 and any(np.mean(np.abs(r / size - 1) < 0.25) >= 0.8 for r in (jumps, lows))

    def _is_shifted(self, index: int, raised: np.ndarray, size: float) -> bool:
        """Says whether a date is a neighbour plus the offset, on dark and bright pixels alike."""
        others = np.flatnonzero(~raised)
        for other in others[np.argsort(np.abs(others - index), kind="stable")[:2]]:
            rises = np.array(
                [level[:, index] - level[:, other] for level in (self._dark, self._middle, self._bright)]
            )
            if np.mean(np.abs(rises / size - 1) < 0.2) >= 0.7:
                return True
        return False


def _jumps(levels: np.ndarray, raised: np.ndarray) -> np.ndarray:
    """Returns how far the `raised` dates lie above their other neighbours. A season makes no such jumps."""
    edges = np.diff(raised.astype(int))
    return np.asarray((np.diff(levels) * edges)[..., edges != 0])


def _is_near(values: np.ndarray, size: float, share: float) -> bool:
    return bool(np.abs(values / size - 1).max() < share)
