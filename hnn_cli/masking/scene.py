"""Which entries of a source are observed, to be filled, or outside. A scene knows no files."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from hnn_cli.cube import Block, CubeInfo, Source, Window
from hnn_cli.cube.values import as_stored, find_missing
from hnn_cli.cube.windows import blocks
from hnn_cli.errors import InputError
from hnn_cli.masking.date_spans import parse_hidden_dates, parse_offsets
from hnn_cli.masking.footprint import void_pixels
from hnn_cli.masking.outline import Blanks, Outline
from hnn_cli.messages import Message, Text
from hnn_cli.options.scene import SceneOptions
from hnn_cli.sensors.providers import QaRule
from hnn_cli.sensors.quality import Marks

# A quality band is often coarser than the image, and overhangs the swath by up to this many pixels.
_SWATH_RIM = 3
_BLOCK_ENTRIES = 2**24


@dataclass(frozen=True)
class Patch:
    """A window of a scene. What is neither observed nor outside is to be filled."""

    values: np.ndarray
    """As stored."""
    observed: np.ndarray
    outside: np.ndarray
    """Broadcasts to the values."""
    missing: np.ndarray
    """Where the input holds no value. Under a cloud it holds one, which is not observed."""
    excluded: np.ndarray
    """The part of `outside` that the user's area or footprint leaves out, or that no file covers."""
    snow: np.ndarray
    """As the quality band has it, like `water`. Both broadcast to the values."""
    water: np.ndarray

    @property
    def seen(self) -> Block:
        """With all that is not observed as missing."""
        return Block(self.values, ~self.observed)


class Masks(Protocol):
    @property
    def rule(self) -> QaRule | None:
        """None for plain masks."""

    def read(self, window: Window) -> Marks: ...


class Scene:
    """A source with its masks. It can be pickled, so that workers read their own windows."""

    def __init__(
        self,
        source: Source,
        options: SceneOptions,
        clouds: Masks | None = None,
        *,
        footprint: Masks | None = None,
        beyond: Callable[[Window], np.ndarray | None] | None = None,
        notes: Sequence[Text] = (),
        cautions: Sequence[Text] = (),
        can_exclude: bool = False,
    ) -> None:
        """`beyond` gives entries that are outside whatever the options say, or None if there are none."""
        self.source, self.options, self.clouds, self._beyond = source, options, clouds, beyond
        self.footprint = footprint
        """Marks as outside what the user says is not the scene."""
        self.notes = tuple(notes)
        """How the input was understood."""
        self.cautions = tuple(cautions)
        """What looks wrong in the headers and masks."""
        self.can_exclude = can_exclude
        """Whether advice may name --exclude."""
        self.info = _with_nodata(source.info, options.nodata)
        self.offsets = parse_offsets(options.offsets, self.info.dates)
        """For each date, what to subtract before fitting and add back after."""
        self._hidden_dates = parse_hidden_dates(options.hide_dates, self.info.dates)

    @property
    def margin(self) -> int:
        """How far around a window `read` looks, once the `outside_map` is known."""
        return self.options.dilate + 2 * _SWATH_RIM * bool(self.clouds and self.clouds.rule)

    def read(self, window: Window) -> Patch:
        around = window.grown(self.margin, self.info.whole)
        block = self._block(around)
        marks = self.clouds.read(around) if self.clouds else None
        outside = self._outside(around, block.missing, marks)
        hidden = block.missing | marks.cloud | marks.outside if marks else block.missing
        nowhere = excluded = np.zeros((around.rows, around.cols, 1, 1), bool)
        if self.footprint:
            excluded = self.footprint.read(around).outside
            outside, hidden = outside | excluded, hidden | excluded
        if self.options.dilate:
            gaps = marks.cloud if marks else block.missing
            hidden = hidden | dilated(gaps & ~outside, self.options.dilate)
        if self._hidden_dates.any():
            hidden = hidden | self._hidden_dates
        if self.options.fill_outside:
            outside = excluded = nowhere
        if self._beyond and (beyond := self._beyond(around)) is not None:
            outside, hidden, excluded = outside | beyond, hidden | beyond, excluded | beyond
        inner, surface = window.within(around).slices, (marks.snow, marks.water) if marks else (nowhere,) * 2
        layers = outside, block.missing, excluded, *surface
        return Patch(block.values[inner], ~hidden[inner], *(layer[inner] for layer in layers))

    def blanks(self, window: Window) -> Blanks:
        """What the `outside_map` needs to know of a window."""
        missing = self._block(window).missing
        marks = self.clouds.read(window) if self.clouds and self.clouds.rule else None
        return Blanks.of(window, missing, _blank(missing, marks) if marks else None)

    def _block(self, window: Window) -> Block:
        block = self.source.read(window)
        for nodata in self.options.nodata:
            block = Block(block.values, block.missing | find_missing(block.values, nodata))
        return block

    def _outside(self, window: Window, missing: np.ndarray, marks: Marks | None) -> np.ndarray:
        """Looks at the whole scene only once a window has a pixel that could be outside."""
        outside = np.zeros((window.rows, window.cols, 1, 1), bool)
        if self.options.fill_outside and (self.clouds or not self.options.dilate):
            return outside
        blank = _blank(missing, marks) if marks and self.clouds and self.clouds.rule else None
        has_blank = blank is not None and blank.any()
        # A footprint that is stated stands in for the one that is told from the void.
        has_void = not self.footprint and void_pixels(missing).any()
        if not (has_blank or has_void):
            return outside
        is_whole = window == self.info.whole
        outline = Outline.of(window, [Blanks.of(window, missing, blank)]) if is_whole else self.outside_map
        if has_void:
            outside = outline.border(window)
        if marks and blank is not None and has_blank:
            off_swath = ~outline.gaps_in(window, missing.shape[3])
            outside = outside | _with_overhang(
                blank & off_swath, missing & marks.cloud, marks.outside & off_swath
            )
        return outside

    @cached_property
    def outside_map(self) -> Outline:
        """The one fact that takes the whole scene. Whoever has the `blanks` of all windows may set it."""
        rows, cols, bands, dates = self.info.shape
        parts = blocks(rows, cols, max(_BLOCK_ENTRIES // (bands * dates), 1))
        return Outline.of(self.info.whole, map(self.blanks, parts))


def dilated(flags: np.ndarray, radius: int) -> np.ndarray:
    """Grown by a disc in the first two axes."""
    grown, widened, width = flags.copy(), flags.copy(), 0
    for rise in range(radius, -1, -1):
        while width < math.isqrt(radius**2 - rise**2):
            width += 1
            widened[:, width:] |= flags[:, :-width]
            widened[:, :-width] |= flags[:, width:]
        grown[rise:] |= widened[: -rise or None]
        grown[: -rise or None] |= widened[rise:]
    return grown


def _blank(missing: np.ndarray, marks: Marks) -> np.ndarray:
    """What a quality band calls fill, and nodata that it does not call cloud."""
    return marks.outside | (missing & ~marks.cloud)


def _with_overhang(outside: np.ndarray, blank_cloud: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """A thin rim of blank cloud along the `marked` edge is outside, unlike a cloud that was set to nodata."""
    if not (blank_cloud.any() and marked.any()):
        return outside
    near_edge = dilated(marked, _SWATH_RIM)
    return outside | (blank_cloud & near_edge & ~dilated(blank_cloud & ~near_edge, _SWATH_RIM))


def _with_nodata(info: CubeInfo, markers: Sequence[float]) -> CubeInfo:
    """A source with no nodata value of its own takes the first that its type can hold. No fill takes any."""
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
