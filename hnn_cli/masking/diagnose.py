"""Warns of faults in an input that would spoil a result without making the run fail. It changes no value."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from hnn_cli.cube import Window
from hnn_cli.cube.dates import date_label
from hnn_cli.masking import levels
from hnn_cli.masking.scene import Patch, Scene
from hnn_cli.messages import CommandHint, Message, Text, listing
from hnn_cli.sensors.bands import band_names

_SAMPLE_ENTRIES = 2**18
_FEWEST_PIXELS = 1000
# Common nodata values that no measurement comes near. Anything past _HUGE is one too.
_MARKERS = (-999, -9999, -10000, -32767, -32768, -99999, 32767, 65535)
_HUGE = 1e19
# A mask that leaves less than this share of the values, where more is missing, traces the data itself.
_FEWEST_LEFT = 0.02


class Diagnosis:
    """Is given each pixel once. It keeps a fixed lattice of them, so the windows do not matter."""

    def __init__(self, scene: Scene, screened: bool = False) -> None:
        """A `screened` run deals with overcast dates itself."""
        self._scene, self._screened = scene, screened
        rows, cols, bands, dates = scene.info.shape
        pixels = max(_FEWEST_PIXELS, _SAMPLE_ENTRIES // (bands * dates))
        self._step = max(1, math.isqrt(rows * cols // pixels))
        self._samples: list[np.ndarray] = []
        self._seen = np.zeros((bands, dates), bool)
        self._nonzero = np.zeros(bands, bool)
        self._extremes: set[float] = set()
        self._outside_pixels = 0
        self._entries = np.zeros(3, int)
        """On the lattice: those that are observed, that hold a value, and all."""

    def add(self, window: Window, patch: Patch) -> None:
        lattice = window.lattice(self._step)
        values, observed = patch.values[lattice], patch.observed[lattice]
        self._samples.append(np.where(observed, values, np.float64("nan")).reshape(-1, *self._seen.shape))
        self._entries += np.count_nonzero(observed), np.count_nonzero(~patch.missing[lattice]), observed.size
        # The lattice settles nearly every band and date; only the rest is looked at in full.
        self._seen |= observed.any(axis=(0, 1))
        self._nonzero |= (observed & (values != 0)).any(axis=(0, 1, 3))
        for band, step in np.argwhere(~self._seen):
            self._seen[band, step] = patch.observed[:, :, band, step].any()
        for band in np.flatnonzero(~self._nonzero):
            self._nonzero[band] = (patch.observed[:, :, band] & (patch.values[:, :, band] != 0)).any()
        for extreme in np.fmin.reduce(patch.values, None), np.fmax.reduce(patch.values, None):
            is_marker = float(extreme) in _MARKERS or _HUGE < abs(float(extreme)) < math.inf
            is_untagged = is_marker and extreme != self._scene.info.nodata
            if is_untagged and patch.observed[patch.values == extreme].any():
                self._extremes.add(float(str(extreme)))  # Through text, for the fewest digits that will do.
        if not (self._scene.footprint or (self._scene.clouds and self._scene.clouds.rule)):
            self._outside_pixels += int(np.count_nonzero((patch.outside & ~patch.excluded).all(axis=(2, 3))))

    def __getstate__(self) -> dict[str, object]:
        """A worker hands back what it found, but not its part of the scene."""
        return {**vars(self), "_scene": None}

    def merge(self, other: "Diagnosis") -> None:
        """Takes in what another has found in other windows."""
        self._samples += other._samples
        self._seen |= other._seen
        self._nonzero |= other._nonzero
        self._extremes |= other._extremes
        self._outside_pixels += other._outside_pixels
        self._entries += other._entries

    def warnings(self) -> list[Text]:
        sample = np.concatenate(self._samples)
        untagged = list(self._untagged_nodata(sample))
        return [
            *self._scene.cautions,
            *self._mask_on_the_data(),
            *untagged,
            *self._zero_bands(),
            *self._border(),
            # Nodata that is taken for a value would pass for a change of level.
            *(() if untagged else self._levels(sample)),
            *self._cloudy_ends(),
        ]

    def _dates(self, steps: np.ndarray) -> str:
        return listing([date_label(self._scene.info.dates, step) for step in steps], 4)

    def _untagged_nodata(self, sample: np.ndarray) -> Iterator[Text]:
        markers = [marker for marker in sorted(self._extremes) if _stands_apart(sample, marker)]
        if self._nonzero.any() and _has_black_pixels(sample[:, self._nonzero]):
            markers.append(0)
        for marker in markers:
            yield Message(
                "The value {:.9g} looks like nodata but is not tagged so, and counts as observed. "
                "If it means no data, add {nodata}.",
                marker,
                nodata=marker,
            )

    def _mask_on_the_data(self) -> Iterator[Text]:
        clouds, (observed, valued, entries) = self._scene.clouds, self._entries
        if clouds and not clouds.rule and observed < min(_FEWEST_LEFT * valued, entries - valued):
            flip = "leave out" if self._scene.options.invert_mask else "add"
            yield Message(
                "The mask hides nearly all the data, and leaves what is missing anyway. If it marks {}"
                "good data, {} {invert_mask}.",
                CommandHint("where the scene is, as a sea mask does, give it to {footprint}; if it marks "),
                flip,
                invert_mask=True,
            )

    def _zero_bands(self) -> Iterator[Text]:
        names = band_names(self._scene.info)
        zero = [names[band] for band in np.flatnonzero(self._seen.any(axis=1) & ~self._nonzero)]
        if zero:
            which = f"Band {zero[0]} is" if len(zero) == 1 else f"Bands {listing(zero)} are"
            yield Message(
                "{} all zero, and left out of the fit. If 0 means no data, add {nodata}.", which, nodata=0
            )

    def _border(self) -> Iterator[Text]:
        if self._outside_pixels:
            yield Message(
                "{:,} pixels along the border are NaN or nodata in every band and date. "
                "They count as outside the footprint and stay so; {fill_outside} fills them.",
                self._outside_pixels,
                fill_outside=True,
            )

    def _levels(self, sample: np.ndarray) -> Iterator[Text]:
        scene, dates = self._scene, self._scene.info.dates
        if len(dates) < 2:
            return
        sample = sample[:, self._nonzero] - (0 if scene.offsets is None else scene.offsets)
        found = levels.Levels(sample)
        if step := found.step():
            names = [_date_span(dates, index) for index in step.dates]
            yield Message(
                "There is a step in level: values are about {:g} higher on {}, as when Sentinel-2 adds its "
                "offset. If so, add {offsets}",
                step.size,
                self._dates(step.dates),
                offsets=[f"{span}={step.size:g}" for span in step.spans(names)],
            )
            return
        can_tell = len(scene.info.bands) > 1 or scene.clouds
        if can_tell and not self._screened and len(bright := found.overcast()):
            spans = ",".join(_date_span(dates, index) for index in bright)
            way_out = CommandHint(", or leave it out with {exclude}") if scene.can_exclude else ""
            yield Message(
                "Marked clear, but far brighter than the other dates: {}. If that is overcast and not snow, "
                "fill it with {hide_dates}{}.",
                self._dates(bright),
                way_out,
                hide_dates=spans,
            )

    def _cloudy_ends(self) -> Iterator[Text]:
        seen = np.flatnonzero(self._seen.any(axis=0))
        if not len(seen):
            return
        ends = {"first": np.arange(seen[0]), "last": np.arange(seen[-1] + 1, self._seen.shape[1])}
        way_out = CommandHint(", and {exclude} leaves a date out") if self._scene.can_exclude else ""
        for end, steps in ends.items():
            if len(steps):
                which = f"The {end} {'date is' if len(steps) == 1 else 'dates are'}"
                yield Message(
                    "{} wholly cloudy ({}), with clear dates on one side only to go by. "
                    "{filled_mask} marks what is guessed{}.",
                    which,
                    self._dates(steps),
                    way_out,
                )


def _date_span(dates: Sequence[datetime | None], step: int) -> str:
    """How a flag names this date alone: by its day, or by its number if it has none or shares it."""
    labels = [date_label(dates, other) for other in range(len(dates))]
    return labels[step] if all(dates) and labels.count(labels[step]) == 1 else str(step + 1)


def _stands_apart(sample: np.ndarray, marker: float) -> bool:
    """Whether no other value comes near, as it would where a sensor saturates."""
    others = sample[np.isfinite(sample) & ~np.isclose(sample, marker, rtol=1e-6)]
    return not others.size or np.abs(others - marker).min() > 0.1 * abs(marker)


def _has_black_pixels(sample: np.ndarray) -> bool:
    """Whether pixels that are 0 in every band far outnumber the nearly black ones of dark ground."""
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
