"""Warns of faults in an input that would spoil a result without making the run fail. It changes no value."""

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
from hnn_cli.sensors.bands import band_names

_SAMPLE_ENTRIES, _FEWEST_SAMPLE_PIXELS = 2**18, 1000
_MARKERS = (-999, -9999, -10000, -32767, -32768, -99999, 32767, 65535)
"""Common nodata values that no measurement comes near. Anything past _HUGE is one too."""
_HUGE = 1e19
_FEWEST_LEFT = 0.02
"""A mask that leaves less than this share of the values, where more is missing, probably marks the data."""
_OFFSET, _REFLECTANCE_OFFSET = 1000.0, 0.1
"""Sentinel-2 has added 1000 since processing baseline 04.00, which is 0.1 in reflectance."""
_FEWEST_PIXELS = 20
_MOST_CUTS = 30


@dataclass(frozen=True)
class Diagnosis:
    """Holds the evidence from some windows of a scene. Those of all windows are added up."""

    samples: tuple[np.ndarray, ...]
    """Every n-th pixel of the scene, so that windows do not matter, as (pixels, bands, dates) arrays."""
    entries: np.ndarray
    """How many entries of the samples are observed, how many hold a value, and how many there are."""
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
        entries = np.array([np.count_nonzero(part.observed), np.count_nonzero(~part.missing), sample.size])
        # The sample settles nearly every band and date. Only the rest is looked at in full.
        seen = np.asarray(part.observed.any(axis=(0, 1)))
        nonzero = np.asarray((part.observed & (part.values != 0)).any(axis=(0, 1, 3)))
        for band, date in np.argwhere(~seen):
            seen[band, date] = patch.observed[:, :, band, date].any()
        for band in np.flatnonzero(~nonzero):
            nonzero[band] = (patch.observed[:, :, band] & (patch.values[:, :, band] != 0)).any()
        outside_pixels = 0
        if not (scene.footprint or scene.has_quality_band):
            outside_pixels = int(np.count_nonzero((patch.outside & ~patch.excluded).all(axis=(2, 3))))
        return cls((sample,), entries, seen, nonzero, frozenset(_markers(patch, scene.info)), outside_pixels)

    def __add__(self, other: "Diagnosis") -> "Diagnosis":
        return Diagnosis(
            self.samples + other.samples,
            self.entries + other.entries,
            self.seen | other.seen,
            self.nonzero | other.nonzero,
            self.markers | other.markers,
            self.outside_pixels + other.outside_pixels,
        )

    def warnings(self, scene: Scene) -> Iterator[Text]:
        """Yields the scene's own cautions, and then a warning for each fault that the evidence shows."""
        yield from scene.cautions
        observed, with_value, entries = self.entries
        is_plain_mask = scene.clouds and not scene.has_quality_band
        if is_plain_mask and observed < min(_FEWEST_LEFT * with_value, entries - with_value):
            yield Message(
                "The mask hides nearly all the data, and leaves what is missing anyway. If it marks {}"
                "good data, {} {invert_mask}.",
                CommandHint("where the scene is, as a sea mask does, give it to {footprint}; if it marks "),
                "leave out" if scene.options.invert_mask else "add",
                invert_mask=True,
            )
        sample = np.concatenate(self.samples)
        markers = [marker for marker in sorted(self.markers) if _stands_apart(sample, marker)]
        if self.nonzero.any() and _has_black_pixels(sample[:, self.nonzero]):
            markers.append(0)
        for marker in markers:
            yield Message(
                "The value {:.9g} looks like nodata but is not tagged so, and counts as observed. "
                "If it means no data, add {nodata}.",
                marker,
                nodata=marker,
            )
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
        # Nodata that is taken for a value would pass for a change of level.
        if not markers and len(scene.info.dates) > 1:
            yield from _level_warnings(scene, sample[:, self.nonzero])
        yield from _cloudy_ends(scene, np.flatnonzero(self.seen.any(axis=0)))


def _markers(patch: Patch, info: CubeInfo) -> Iterator[float]:
    """Yields the lowest and the highest value, if they are observed and are common nodata values."""
    for extreme in np.fmin.reduce(patch.values, None), np.fmax.reduce(patch.values, None):
        is_marker = float(extreme) in _MARKERS or _HUGE < abs(float(extreme)) < math.inf
        if is_marker and extreme != info.nodata and patch.observed[patch.values == extreme].any():
            yield float(str(extreme))  # Through text, for the fewest digits that will do.


def _level_warnings(scene: Scene, sample: np.ndarray) -> Iterator[Text]:
    """Warns of an offset on some dates, or else of overcast dates, unless screening deals with those."""
    dates = scene.info.dates
    levels = Levels(sample - (0 if scene.date_offsets is None else scene.date_offsets))
    can_tell_overcast = len(scene.info.bands) > 1 or scene.clouds
    if step := levels.step():
        runs = np.split(step.dates, np.flatnonzero(np.diff(step.dates) > 1) + 1)
        spans = ["..".join(_flag_name(dates, end) for end in sorted({run[0], run[-1]})) for run in runs]
        yield Message(
            "There is a step in level: values are about {:g} higher on {}, as when Sentinel-2 adds its "
            "offset. If so, add {offsets}",
            step.size,
            _listed(dates, step.dates),
            offsets=[f"{span}={step.size:g}" for span in spans],
        )
    elif can_tell_overcast and not scene.suspects and len(bright := levels.overcast()):
        yield Message(
            "Marked clear, but far brighter than the other dates: {}. If that is overcast and not snow, "
            "fill it with {hide_dates}{}.",
            _listed(dates, bright),
            CommandHint(", or leave it out with {exclude}") if scene.can_exclude else "",
            hide_dates=",".join(_flag_name(dates, index) for index in bright),
        )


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


def _stands_apart(sample: np.ndarray, marker: float) -> bool:
    """Says whether no other value comes near the marker, as some would where a sensor saturates."""
    others = sample[np.isfinite(sample) & ~np.isclose(sample, marker, rtol=1e-6)]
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
    return bool(black.mean(axis=0).max() > 0.003 and np.count_nonzero(black) > 3 * np.count_nonzero(nearly))


class LevelStep(NamedTuple):
    """Says on which dates the values are higher, and by how much."""

    dates: np.ndarray
    size: float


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

    def step(self) -> LevelStep | None:
        """Returns the dates that seem to carry Sentinel-2's offset, or None."""
        if len(self._dates) < 2:
            return None
        typical = np.median(self._middle)
        if not (0 < typical < 1.5 or 100 < typical < 20_000):
            return None
        size = _OFFSET if typical > 100 else _REFLECTANCE_OFFSET
        # The darkest land cover in the darkest band hardly follows the seasons.
        floor = self._dark.min(axis=0)
        dates = self._lasting_step(floor, size)
        if dates is None:
            raised = floor - np.percentile(floor, 10, method="lower") > 0.7 * size
            shifted = [i for i in np.flatnonzero(raised).tolist() if self._is_shifted(i, raised, size)]
            dates = self._dates[shifted]
        return LevelStep(dates, size) if len(dates) else None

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

    def _lasting_step(self, floor: np.ndarray, size: float) -> np.ndarray | None:
        """Returns all dates after, or before, a moment at which the level changes for good."""
        upper, jumps = self._likeliest_step(floor, size)
        higher, lower = (np.median(self._middle[:, side], axis=1) for side in (upper, ~upper))
        base = np.median(floor[~upper])
        lasts = upper.sum() > 1 and np.mean(floor[upper] > base + size / 2) > 0.9
        is_sharp = _is_near(jumps, size, 0.3)
        is_even = _is_near(np.median(floor[upper]) - base, size, 0.35) and _is_near(
            np.median(higher - lower), size, 0.5
        )
        if not (lasts and (is_sharp or is_even)):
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


def _is_near(values: np.ndarray, size: float, share: float) -> bool:
    return bool(np.abs(values / size - 1).max() < share)
