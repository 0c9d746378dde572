"""Joins a source with its masks, and says of each entry whether it is observed, to fill or outside."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from hnn_cli.cube import Block, CubeInfo, Source, Window
from hnn_cli.cube.values import as_stored, find_missing, to_float, to_stored
from hnn_cli.cube.windows import blocks
from hnn_cli.errors import InputError
from hnn_cli.masking.dates import (
    SHIFT_MARGIN,
    moved_dates,
    parse_hidden_dates,
    parse_offsets,
    shift_cubic,
    shift_whole_pixels,
)
from hnn_cli.masking.footprint import BitMask, NoData, Outline, read_by_date
from hnn_cli.messages import Message, Text
from hnn_cli.options.config import Settings
from hnn_cli.options.specs import SceneOptions
from hnn_cli.sensors.providers import QaRule
from hnn_cli.sensors.quality import Marks
from hnn_cli.sensors.quantities import OPTICAL, quantities

_SWATH_RIM = 3
"""A quality band is often coarser than the image, and overhangs the swath by up to this many pixels."""
_BLOCK_ENTRIES = 2**24


@dataclass(frozen=True)
class Patch:
    """Holds one window of a scene: its values and its masks.

    Each array broadcasts to (rows, cols, bands, dates). What is neither observed nor outside is to fill.
    """

    values: np.ndarray
    """In the type and units in which they are stored."""
    observed: np.ndarray
    outside: np.ndarray
    missing: np.ndarray
    """Where the input holds no value. Under a cloud it holds one, which is not observed."""
    excluded: np.ndarray
    """The part of `outside` that the user's area or footprint leaves out, or that no file covers."""
    snow: np.ndarray
    """By the quality band, as is `water`."""
    water: np.ndarray

    @property
    def seen(self) -> Block:
        """Returns the values, with every entry that is not observed marked as missing."""
        return Block(self.values, ~self.observed)

    def trusted(self, suspect: np.ndarray | None) -> np.ndarray:
        """Flags the entries that are observed, and not among the (rows, cols, 1, dates) suspect pixels."""
        return self.observed if suspect is None else self.observed & ~suspect

    def crop(self, part: slice | tuple[slice, slice]) -> "Patch":
        """Returns a view of some rows, or of some rows and columns."""
        return Patch(*(array[part] for array in vars(self).values()))

    def shift(self, shifts: np.ndarray, info: CubeInfo) -> "Patch":
        """Moves the observed values, snow and water by each date's shift. The footprint stays in place.

        `shifts` is (dates, 2). A pixel that would come from a cloud, from outside or from past the edge is no
        longer observed, so it is to fill.
        """
        values, observed = self.values.copy(), self.observed.copy()
        outside = np.broadcast_to(self.outside, values.shape)
        by_date = (*values.shape[:2], 1, len(shifts))
        snow, water = (np.broadcast_to(flags[:, :, :1], by_date).copy() for flags in (self.snow, self.water))
        for date in np.flatnonzero(moved_dates(shifts)):
            image = values[..., date].astype(np.result_type(values.dtype, np.float32))
            image[~observed[..., date]] = np.nan
            for axis, shift in enumerate(shifts[date].tolist()):
                image = shift_cubic(image, shift, axis)
                for flags in snow, water:
                    flags[..., date] = shift_whole_pixels(flags[..., date], round(shift), axis, False)
            observed[..., date] = seen = np.isfinite(image) & ~outside[..., date]
            stored = to_stored(image, values.dtype, info.nodata, info.reserved)
            np.copyto(values[..., date], stored, where=seen)
        missing = self.missing & ~observed
        return replace(self, values=values, observed=observed, missing=missing, snow=snow, water=water)


class Masks(Protocol):
    """Gives the cloud masks or the quality band of a scene, window by window."""

    @property
    def rule(self) -> QaRule | None:
        """Returns how the quality band is decoded, or None for plain masks."""

    def read(self, window: Window) -> Marks:
        """Returns what the masks say of a window."""


@dataclass(eq=False)
class Scene:
    """Reads a source through its masks. It can be pickled, so that workers read their own windows.

    As the engine learns about a scene, it makes copies with the last group of fields filled in.
    """

    source: Source
    options: SceneOptions
    clouds: Masks | None = None
    _: KW_ONLY
    footprint: Masks | None = None
    """Marks as outside what the user says is not the scene."""
    uncovered: Callable[[Window], np.ndarray | None] | None = None
    """Flags the entries that no file covers or that lie off the area, which no option fills. None is none."""
    simulation: Callable[[Window, Patch], Patch] | None = None
    """A view that adds simulated gaps or noise to each window as it is read."""

    name: str = "the cube"
    """What messages call the input."""
    notes: tuple[Text, ...] = ()
    """How the input was understood."""
    cautions: tuple[Text, ...] = ()
    """What looks wrong in the headers and masks."""
    can_exclude: bool = False
    """Whether advice may name --exclude."""

    outline: Outline | None = None
    """Found on first need, unless it is given."""
    band_offsets: np.ndarray | None = None
    """The (bands, 1) values that bring bands near zero, where float32 holds their detail."""
    shifts: np.ndarray | None = None
    """The (dates, 2) rows and columns by which each date lies off the common frame; NaN where unsure."""
    suspects: Sequence[BitMask] = ()
    """For each date of a screened scene, the pixels that are marked clear but look like cloud or shadow."""
    in_memory: Patch | None = None
    """The whole scene, if it fits."""
    read_copy: Callable[[Window], Patch] | None = None
    """Reads a window from a copy of the scene, which is faster than its files."""

    def __post_init__(self) -> None:
        options = self.options
        self.info = info = _with_nodata(self.source.info, options.nodata)
        self.date_offsets = parse_offsets(options.offsets, info.dates) if options.offsets else None
        self._hidden_dates = (
            parse_hidden_dates(options.hide_dates, info.dates) if options.hide_dates else None
        )

    @property
    def offsets(self) -> np.ndarray | None:
        """Returns what is subtracted before the fit and added back after. It broadcasts to (bands, dates)."""
        return self.band_offsets if self.date_offsets is None else self.date_offsets

    @cached_property
    def is_optical(self) -> bool:
        """Says whether the values are known to be reflectance or a vegetation index."""
        return not OPTICAL.isdisjoint(quantities(self.info, self.source.paths))

    def is_screened(self, settings: Settings) -> bool:
        """Says whether the cloud, haze and shadow that the masks missed are found and replaced."""
        return settings.traits.series and (self.is_optical if settings.may_screen else bool(settings.screen))

    @property
    def has_quality_band(self) -> bool:
        """Says whether the masks are a quality band, which also marks the swath."""
        return bool(self.clouds and self.clouds.rule)

    @property
    def margin(self) -> int:
        """Returns how many pixels around a window the masks depend on, once the outline is known."""
        return self.options.dilate + 2 * _SWATH_RIM * self.has_quality_band

    def read(self, window: Window) -> Patch:
        """Returns a window with its masks, after any co-registration or simulation."""
        if self.in_memory:
            return self.in_memory.crop(window.slices)
        if self.read_copy:
            return self.read_copy(window)
        if self.shifts is not None:
            around = window.grown(SHIFT_MARGIN, self.info.whole)
            return self._read_masked(around).shift(self.shifts, self.info).crop(window.within(around).slices)
        patch = self._read_masked(window)
        return self.simulation(window, patch) if self.simulation else patch

    def read_suspects(self, window: Window) -> np.ndarray | None:
        """Returns the (rows, cols, 1, dates) `suspects` of a window, or None if it has none."""
        flags = read_by_date(self.suspects, window) if self.suspects else None
        return flags if flags is not None and flags.any() else None

    def read_hidden(self, window: Window) -> np.ndarray:
        """Flags the entries of a window that are missing or masked. Unlike `read`, it needs no outline."""
        missing = self._read_block(window).missing
        return missing | self.clouds.read(window).cloud if self.clouds else missing

    def read_no_data(self, window: Window) -> NoData:
        """Returns what the outline needs to know of a window."""
        missing = self._read_block(window).missing
        marks = self.clouds.read(window) if self.clouds and self.has_quality_band else None
        return NoData.of(window, empty_pixels(missing), _unimaged(missing, marks) if marks else None)

    def solver_input(self, patch: Patch) -> np.ndarray:
        """Returns the (rows, cols, bands, dates) float32 values less the offsets; NaN where not observed."""
        values = patch.values if self.offsets is None else patch.values - self.offsets
        return to_float(Block(values, ~patch.observed))

    def _read_masked(self, window: Window) -> Patch:
        around = window.grown(self.margin, self.info.whole)
        marks = self.clouds.read(around) if self.clouds else None
        if marks and not _may_overhang(marks):
            # Even a thin margin would have the neighbouring blocks of every image decompressed.
            wide, around = around, window.grown(self.options.dilate, self.info.whole)
            marks = Marks(*(flags[around.within(wide).slices] for flags in marks))
        block = self._read_block(around)
        outside = self._outside(around, block.missing, marks)
        hidden = block.missing | (marks.cloud | marks.outside) if marks else block.missing
        nowhere = excluded = np.zeros((around.rows, around.cols, 1, 1), bool)
        if self.footprint:
            excluded = self.footprint.read(around).outside
            outside, hidden = outside | excluded, hidden | excluded
        if self.options.dilate:
            gaps = marks.cloud if marks else block.missing
            hidden = hidden | dilated(gaps & ~outside, self.options.dilate)
        if self._hidden_dates is not None:
            hidden = hidden | self._hidden_dates
        if self.options.fill_outside:
            outside = excluded = nowhere
        if self.uncovered and (uncovered := self.uncovered(around)) is not None:
            outside, hidden, excluded = outside | uncovered, hidden | uncovered, excluded | uncovered
        inner = window.within(around).slices
        snow, water = (marks.snow, marks.water) if marks else (nowhere, nowhere)
        layers = outside, block.missing, excluded, snow, water
        return Patch(block.values[inner], ~hidden[inner], *(layer[inner] for layer in layers))

    def _read_block(self, window: Window) -> Block:
        block = self.source.read(window)
        for nodata in self.options.nodata:
            block = Block(block.values, block.missing | find_missing(block.values, nodata))
        return block

    def _outside(self, window: Window, missing: np.ndarray, marks: Marks | None) -> np.ndarray:
        """Flags what lies off the footprint. It reads the whole scene only if some pixel here could."""
        outside = np.zeros((window.rows, window.cols, 1, 1), bool)
        if self.options.fill_outside and (self.clouds or not self.options.dilate):
            return outside
        if not (missing.any() or (marks and marks.outside.any())):
            return outside
        unimaged = _unimaged(missing, marks) if marks and self.has_quality_band else None
        has_unimaged = unimaged is not None and unimaged.any()
        # A footprint that the user gives replaces the one that the empty pixels show.
        has_empty = not self.footprint and empty_pixels(missing).any()
        if not (has_unimaged or has_empty):
            return outside
        if window == self.info.whole:
            outline = Outline.of(window, [NoData.of(window, empty_pixels(missing), unimaged)])
        else:
            outline = self.outline = self.outline or self._find_outline()
        if has_empty:
            outside = outline.outside.read(window)[:, :, None, None]
        if marks and unimaged is not None and has_unimaged:
            off_swath = ~read_by_date(outline.gaps, window)
            outside = outside | _with_overhang(
                unimaged & off_swath, missing & marks.cloud, marks.outside & off_swath
            )
        return outside

    def _find_outline(self) -> Outline:
        rows, cols, bands, dates = self.info.shape
        parts = blocks(rows, cols, max(_BLOCK_ENTRIES // (bands * dates), 1))
        return Outline.of(self.info.whole, map(self.read_no_data, parts))


def empty_pixels(missing: np.ndarray) -> np.ndarray:
    """Flags the (rows, cols) pixels that are `missing` in every band and date."""
    first = missing[:, :, 0, 0]
    return np.asarray(missing.all(axis=(2, 3))) if first.any() else np.zeros_like(first)


def dilated(flags: np.ndarray, radius: int) -> np.ndarray:
    """Returns flags that are dilated by a disc in their first two axes."""
    grown, widened, width = flags.copy(), flags.copy(), 0
    for rise in range(radius, -1, -1):
        while width < math.isqrt(radius**2 - rise**2):
            width += 1
            widened[:, width:] |= flags[:, :-width]
            widened[:, :-width] |= flags[:, width:]
        grown[rise:] |= widened[: -rise or None]
        grown[: -rise or None] |= widened[rise:]
    return grown


def _unimaged(missing: np.ndarray, marks: Marks) -> np.ndarray:
    """Flags what a quality band calls fill, and nodata that it does not call cloud."""
    return marks.outside | (missing & ~marks.cloud)


def _may_overhang(marks: Marks) -> bool:
    """Says whether any date has both cloud and fill, without which `_with_overhang` changes nothing."""
    return bool(marks.outside.any() and (marks.outside.any(0).any(0) & marks.cloud.any(0).any(0)).any())


def _with_overhang(outside: np.ndarray, missing_cloud: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Adds to `outside` a thin rim of cloud with no data along the `marked` edge, but no wide cloud."""
    if not (missing_cloud.any() and marked.any()):
        return outside
    near_edge = dilated(marked, _SWATH_RIM)
    return outside | (missing_cloud & near_edge & ~dilated(missing_cloud & ~near_edge, _SWATH_RIM))


def _with_nodata(info: CubeInfo, markers: Sequence[float]) -> CubeInfo:
    """Reserves the user's nodata values, so that no fill takes one.

    A source with no nodata value of its own takes the first that its type can hold.
    """
    for nodata in markers:
        if as_stored(nodata, info.dtype) is not None:
            info = info if info.nodata is not None else replace(info, nodata=nodata)
        elif math.isfinite(nodata):
            raise InputError(
                Message(
                    "{nodata} is not a value that {} can hold. Give one that the input has.",
                    info.dtype,
                    nodata=nodata,
                )
            )
    return replace(info, reserved=(*info.reserved, *(marker for marker in markers if marker != info.nodata)))
