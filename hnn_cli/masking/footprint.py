"""Tells the area outside a scene's footprint from the gaps that are to be filled.

A pixel is *empty* if it is missing in every band and date. Empty pixels are outside where they lie along the
border, and form a strip down a whole side or an area wider than WIDE pixels. Scan-line gaps, holes and
scattered pixels are not. A pixel is *unimaged* on one date if the quality band calls it fill, or if it is
nodata and not called cloud. The same rules then tell that date's swath from its gaps.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from isal import isal_zlib

from hnn_cli.cube import Window
from hnn_cli.cube.axes import cube_copy

WIDE = 21
_CORNER_LEGS = 15
"""The legs of the triangle that an empty corner must hold, besides being WIDE along both sides."""
_CHANCE = 1e-7
"""An area that scattered gaps would form with a higher probability says nothing about the footprint."""
_FEWEST_CUT_OFF = 6
"""The edge of a swath may cut off a corner of any size. Fewer pixels than this count as scattered."""
_LONGEST_CUT = 1024
_STRIP_PIXELS = 2**22
_MOST_CELLS = 2**22


@dataclass(frozen=True)
class BitMask:
    """Holds a flag for each pixel of a scene as compressed bits, small enough to send to every worker."""

    whole: Window
    parts: tuple[tuple[Window, bytes], ...] = ()
    """The windows in which any flag is set, each with its bits. They may overlap."""

    @classmethod
    def of(cls, window: Window, flags: np.ndarray) -> "BitMask":
        """Compresses the (rows, cols) flags of one window."""
        if not flags.any():
            return cls(window)
        return cls(window, ((window, isal_zlib.compress(np.packbits(flags, axis=1).tobytes(), 1)),))

    @classmethod
    def union(cls, whole: Window, masks: Iterable["BitMask"]) -> "BitMask":
        """Returns the mask of a scene that is set wherever any of `masks` is."""
        return cls(whole, tuple(part for mask in masks for part in mask.parts))

    @classmethod
    def build(cls, whole: Window, read: Callable[[Window], np.ndarray]) -> "BitMask":
        """Builds a mask strip by strip, from a function that gives a window's (rows, cols) flags."""
        return cls.union(whole, (cls.of(strip, read(strip)) for strip in whole.strips(_STRIP_PIXELS)))

    def read(self, window: Window) -> np.ndarray:
        """Returns the (rows, cols) flags of a window."""
        flags = np.zeros((window.rows, window.cols), bool)
        for part, packed in self.parts:
            shared = window.grown(0, part)
            if shared.rows > 0 and shared.cols > 0:
                rows, cols = shared.within(part).slices
                bits = np.frombuffer(isal_zlib.decompress(packed), np.uint8).reshape(part.rows, -1)
                first, skip = divmod(cols.start, 8)
                unpacked = np.unpackbits(bits[rows, first:], axis=1, count=skip + shared.cols)
                flags[shared.within(window).slices] |= unpacked[:, skip:].view(bool)
        return flags

    def strips(self) -> Iterator[tuple[Window, np.ndarray]]:
        """Yields each full-width strip with its (rows, cols) flags."""
        return ((strip, self.read(strip)) for strip in self.whole.strips(_STRIP_PIXELS))

    def without(self, other: "BitMask") -> "BitMask":
        """Returns the mask that is set where this one is and `other` is not."""
        return BitMask.build(self.whole, lambda strip: self.read(strip) & ~other.read(strip))

    def count(self) -> int:
        """Returns how many flags are set."""
        return sum(int(np.count_nonzero(flags)) for _, flags in self.strips())


def read_by_date(masks: Sequence[BitMask], window: Window) -> np.ndarray:
    """Returns the (rows, cols, 1, dates) flags of a window, from one mask for each date."""
    return cube_copy(np.stack([mask.read(window) for mask in masks]).transpose(1, 2, 0)[:, :, None])


@dataclass(frozen=True)
class NoData:
    """Says where one window holds no data. `Outline.of` joins those of all windows."""

    empty: BitMask
    in_some_band: Sequence[BitMask]
    """For each date, the pixels that are unimaged in any band."""
    in_every_band: Sequence[BitMask]

    @classmethod
    def of(cls, window: Window, empty: np.ndarray, unimaged: np.ndarray | None) -> "NoData":
        """Compresses (rows, cols) `empty` flags and, given a quality band, four-axis `unimaged` ones."""
        some, every = [], []
        if unimaged is not None:
            for date, has_any in enumerate(np.any(np.any(unimaged, axis=0), axis=(0, 1))):
                bands = np.moveaxis(unimaged[..., date], 2, 0).copy() if has_any else np.zeros(1, bool)
                some.append(BitMask.of(window, np.logical_or.reduce(bands)))
                every.append(BitMask.of(window, np.logical_and.reduce(bands)))
        return cls(BitMask.of(window, empty), some, every)


@dataclass(frozen=True)
class Outline:
    """Holds the facts about the footprint that only the whole scene can tell."""

    outside: BitMask
    """The empty pixels that are outside."""
    gaps: Sequence[BitMask]
    """For each date, the unimaged pixels that are gaps within its swath."""

    @classmethod
    def of(cls, whole: Window, parts: Iterable[NoData]) -> "Outline":
        """Finds the outline from windows that hold each pixel once."""
        parts, gaps = list(parts), []
        for date in range(len(parts[0].in_some_band)):
            unimaged = BitMask.union(whole, (part.in_some_band[date] for part in parts))
            # A band that is missing altogether says nothing of the swath.
            if all(flags.all() for _, flags in unimaged.strips()):
                unimaged = BitMask.union(whole, (part.in_every_band[date] for part in parts))
            gaps.append(gaps_of(unimaged) if unimaged.parts else unimaged)
        return cls(outside_of(BitMask.union(whole, (part.empty for part in parts))), gaps)


def outside_of(empty: BitMask) -> BitMask:
    """Returns the empty pixels that are outside the footprint. Memory is bounded for any scene."""
    rows, cols = empty.whole.rows, empty.whole.cols
    sides = [empty.read(side).ravel() for side in _sides(empty.whole, 1)]
    if not any(side.all() or _runs(side, WIDE, 0).any() for side in sides):
        return BitMask(empty.whole)
    least_area = _significant_area(empty)
    depths = _strip_depths(empty, least_area)
    wide = _wide_areas(empty, least_area)

    def outside(window: Window) -> np.ndarray:
        y, x = np.ogrid[window.slices]
        top, bottom, left, right = depths
        strips = (y < top[x]) | (y >= rows - bottom[x]) | (x < left[y]) | (x >= cols - right[y])
        return strips if wide is None else strips | wide.read(window)

    return BitMask.build(empty.whole, outside)


def gaps_of(unimaged: BitMask) -> BitMask:
    """Returns the scan-line gaps, holes and scattered pixels among those that one date did not image.

    Here the provider has said that there is nothing, so small corners and a ragged edge are outside too.
    """
    whole, outside = unimaged.whole, outside_of(unimaged)
    gaps = unimaged.without(outside)
    if gaps.parts:
        corners = BitMask.union(whole, _cut_corners(unimaged))
        others = gaps.without(corners)
        # Unlike the end of a scan line, a corner that the swath cuts off holds most of what is left.
        if gaps.count() > 2 * others.count():
            outside, gaps = BitMask.union(whole, (outside, corners)), others
    if outside.parts and gaps.parts:
        return unimaged.without(BitMask.build(whole, partial(_with_inlets, unimaged, outside)))
    return gaps


def _cut_corners(unimaged: BitMask) -> Iterator[BitMask]:
    """Yields the staircase of unimaged pixels in each corner that has one."""
    whole = unimaged.whole
    rows, cols = min(whole.rows, _LONGEST_CUT), min(whole.cols, _LONGEST_CUT)
    for down, across in product((1, -1), repeat=2):
        corner = Window((whole.rows - rows) * (down < 0), (whole.cols - cols) * (across < 0), rows, cols)
        flags = unimaged.read(corner)[::down, ::across]
        if flags[0, 0]:
            stairs = np.minimum.accumulate(np.minimum.accumulate(flags, axis=0), axis=1)[::down, ::across]
            if np.count_nonzero(stairs) >= _FEWEST_CUT_OFF:
                yield BitMask.of(corner, stairs)


def _sides(whole: Window, depth: int) -> tuple[Window, ...]:
    """Returns the top, bottom, left and right margins."""
    rows, cols = min(depth, whole.rows), min(depth, whole.cols)
    return (
        Window(0, 0, rows, whole.cols),
        Window(whole.rows - rows, 0, rows, whole.cols),
        Window(0, 0, whole.rows, cols),
        Window(0, whole.cols - cols, whole.rows, cols),
    )


def _runs(values: np.ndarray, length: int, axis: int, join: np.ufunc = np.minimum) -> np.ndarray:
    """Applies `join` to every `length` neighbours along an axis, which gets shorter by `length` − 1."""
    values, reach = np.moveaxis(values, axis, 0), 1
    while reach < length:
        step = min(reach, length - reach)
        values, reach = join(values[:-step], values[step:]), reach + step
    return np.moveaxis(values, 0, axis)


def _squares(flags: np.ndarray, size: int, join: np.ufunc = np.minimum) -> np.ndarray:
    """Erodes flags by a square, or with `np.maximum` dilates them. The border is cut off."""
    return _runs(_runs(flags, size, 0, join), size, 1, join)


def _significant_area(empty: BitMask) -> float:
    """Returns how many empty pixels rule out chance, by how often a valid pixel has one beside it."""
    edges = pairs = 0
    for _, flags in empty.strips():
        for near, far in (flags[:, :-1], flags[:, 1:]), (flags[:-1], flags[1:]):
            edges += int(np.count_nonzero(~near & far))
            pairs += near.size - int(np.count_nonzero(near))
    return math.log(_CHANCE) / math.log(edges / (pairs + 1)) if edges else 0.0


def _strip_depths(empty: BitMask, least_area: float) -> list[np.ndarray]:
    """Returns how far a strip reaches in from the top, bottom, left and right, along each side."""
    rows, cols = empty.whole.rows, empty.whole.cols
    top, bottom = np.full(cols, rows), np.full(cols, rows)
    left, right = np.full(rows, cols), np.full(rows, cols)
    for strip, flags in empty.strips():
        seen = ~flags.all(axis=0)
        top[seen] = np.minimum(top, strip.top + flags.argmin(axis=0))[seen]
        bottom[seen] = (rows - strip.top - strip.rows + flags[::-1].argmin(axis=0))[seen]
        seen = ~flags.all(axis=1)
        left[strip.slices[0]][seen] = flags.argmin(axis=1)[seen]
        right[strip.slices[0]][seen] = flags[:, ::-1].argmin(axis=1)[seen]
    depths = [top, bottom, left, right]
    framed = all(depth.min() for depth in depths)
    empty_lines = [left == cols] * 2 + [top == rows] * 2
    return [
        _without_bumps(depth)
        if depth.min() * len(depth) > least_area and (framed or not _is_scan_line(lines, depth.min()))
        else np.zeros_like(depth)
        for depth, lines in zip(depths, empty_lines, strict=True)
    ]


def _is_scan_line(empty_lines: np.ndarray, thickness: int) -> bool:
    """Says whether gaps as thick as a strip run parallel to it in the scene, so that it is one too."""
    edges = np.flatnonzero(np.diff(empty_lines))[int(empty_lines[0]) :]
    return int(np.count_nonzero(np.diff(edges)[::2] >= thickness)) >= 2


def _without_bumps(depth: np.ndarray) -> np.ndarray:
    """Returns a strip's depth with its slope, but without the bumps where gaps run into it."""
    if np.median(depth) == depth.min():
        return np.full_like(depth, depth.min())
    length = max(1, len(depth) // 2)
    padded = np.pad(depth, length - 1, constant_values=depth.max())
    return _runs(_runs(padded, length, 0), length, 0, np.maximum)


def _wide_areas(empty: BitMask, least_area: float) -> BitMask | None:
    """Returns the wide empty areas that reach the border, with their ragged edges."""
    size = max(WIDE, math.ceil(math.sqrt(least_area)))
    seeds = np.array([*_wide_squares(empty, size), *_wide_corners(empty, least_area)])
    if not len(seeds):
        return None
    from scipy import ndimage

    whole = empty.whole
    broad = BitMask.build(whole, lambda strip: _opened(empty, strip, size))
    # Large scenes are linked up in cells of several pixels, since labels take four bytes each.
    step = math.ceil(math.sqrt(whole.rows * whole.cols / _MOST_CELLS))
    cells = np.zeros((-(-whole.rows // step), -(-whole.cols // step)), bool)
    for strip, flags in broad.strips():
        across = np.logical_or.reduceat(flags, np.arange(0, whole.cols, step), axis=1)
        for row, line in enumerate(across, strip.top):
            cells[row // step] |= line
    labels, _ = ndimage.label(cells)
    linked = np.isin(labels, labels[tuple((seeds // step).T)])

    def core(strip: Window) -> np.ndarray:
        y, x = np.ogrid[strip.slices]
        return broad.read(strip) & linked[y // step, x // step]

    cores = BitMask.build(whole, core)
    return BitMask.build(whole, lambda strip: _with_inlets(empty, cores, strip))


def _wide_squares(empty: BitMask, size: int) -> Iterator[np.ndarray]:
    """Yields a (row, col) in each empty square that touches the border."""
    if min(empty.whole.rows, empty.whole.cols) >= size:
        for side in _sides(empty.whole, size):
            yield from np.argwhere(_squares(empty.read(side), size)) + np.array([side.top, side.left])


def _wide_corners(empty: BitMask, least_area: float) -> Iterator[tuple[int, int]]:
    """Yields the (row, col) of each corner that is cut off, as in a tilted or clipped scene."""
    rows, cols = empty.whole.rows, empty.whole.cols
    legs = max(_CORNER_LEGS, math.ceil(math.sqrt(2 * least_area)))
    size = max(WIDE, legs)
    if min(rows, cols) < size:
        return
    y, x = np.ogrid[:size, :size]
    shape = (x + y < legs) | (x == 0) | (y == 0)
    for row, col in (0, 0), (0, cols - 1), (rows - 1, 0), (rows - 1, cols - 1):
        corner = empty.read(Window(min(row, rows - size), min(col, cols - size), size, size))
        if corner[:: -1 if row else 1, :: -1 if col else 1][shape].all():
            yield row, col


def _opened(empty: BitMask, strip: Window, size: int) -> np.ndarray:
    """Flags what empty squares cover. They may reach past the border, so that a wedge keeps its tips."""
    around = strip.grown(size - 1, empty.whole)
    padded = np.pad(empty.read(around), size - 1, constant_values=True)
    return _squares(_squares(padded, size), size, np.maximum)[strip.within(around).slices]


def _with_inlets(empty: BitMask, cores: BitMask, strip: Window) -> np.ndarray:
    """Adds the wide areas' ragged edge, such as a coast's inlets, but not the gaps that run into them."""
    from scipy import ndimage

    around = strip.grown(2 * WIDE, empty.whole)
    core = cores.read(around)
    labels, count = ndimage.label(empty.read(around) & ~core)

    def pixels_in(area: np.ndarray) -> np.ndarray:
        return np.bincount(labels[area], minlength=count + 1)[1:]

    def near(reach: int) -> np.ndarray:
        return _squares(np.pad(core, reach), 2 * reach + 1, np.maximum)

    sizes = pixels_in(labels > 0)
    inlets = (pixels_in(near(1)) > 0) & (pixels_in(near(WIDE)) == sizes)
    if np.count_nonzero(inlets) < np.count_nonzero(~inlets):
        # Among many gaps some touch the edge by chance, so only larger pieces belong to it.
        inlets &= sizes > sizes[~inlets].max()
    return (core | np.append(False, inlets)[labels])[strip.within(around).slices]
