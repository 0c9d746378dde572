"""Tells the area outside a scene's footprint from gaps that are to be filled.

A pixel is void when it is missing in every band and date. Void is outside when it lies along the border and
is a strip down a whole side or wider than WIDE pixels. Scan-line gaps, holes and scattered pixels are not.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from hnn_cli.cube import Window

WIDE = 21
# The legs of the triangle that a corner area must hold, besides being WIDE along both sides.
_CORNER_LEGS = 15
# An area that scattered gaps would form with more than this chance says nothing about the footprint.
_CHANCE = 1e-7
# The edge of a swath may cut off a corner of any size. Fewer pixels than this are scattered ones.
_FEWEST_CUT_OFF = 6
_LONGEST_CUT = 1024
_STRIP_PIXELS = 2**22
_MOST_CELLS = 2**22


@dataclass(frozen=True)
class PixelMap:
    """A yes or no for each pixel, kept at one bit a pixel."""

    bits: np.ndarray
    cols: int

    @classmethod
    def of(cls, flags: np.ndarray) -> "PixelMap":
        return cls(np.packbits(flags, axis=1), flags.shape[1])

    @classmethod
    def gathered(cls, whole: Window, read: Callable[[Window], np.ndarray], most_pixels: int) -> "PixelMap":
        strips = [np.packbits(read(strip), axis=1) for strip in whole.strips(most_pixels)]
        return cls(np.concatenate(strips), whole.cols)

    @property
    def whole(self) -> Window:
        return Window(0, 0, len(self.bits), self.cols)

    def read(self, window: Window) -> np.ndarray:
        first, skip = divmod(window.left, 8)
        packed = self.bits[window.slices[0], first : (window.left + window.cols + 7) // 8]
        return np.unpackbits(packed, axis=1)[:, skip : skip + window.cols].view(bool)

    def strips(self) -> Iterator[tuple[Window, np.ndarray]]:
        return ((strip, self.read(strip)) for strip in self.whole.strips(_STRIP_PIXELS))


def void_pixels(missing: np.ndarray) -> np.ndarray:
    """The (rows, cols) pixels that are missing in every band and date."""
    first = missing[:, :, 0, 0]
    return np.asarray(missing.all(axis=(2, 3))) if first.any() else np.zeros_like(first)


def outside_of(void: PixelMap) -> PixelMap:
    """The void pixels that are outside the footprint. Memory is bounded, whatever the scene's size."""
    rows, cols = void.whole.rows, void.cols
    sides = [void.read(side).ravel() for side in _sides(void.whole, 1)]
    if not any(side.all() or _runs(side, WIDE, 0).any() for side in sides):
        return PixelMap(np.zeros_like(void.bits), cols)
    telling = _telling_area(void)
    depths = _strip_depths(void, telling)
    wide = _wide_areas(void, telling)

    def outside(window: Window) -> np.ndarray:
        y, x = np.ogrid[window.slices]
        top, bottom, left, right = depths
        strips = (y < top[x]) | (y >= rows - bottom[x]) | (x < left[y]) | (x >= cols - right[y])
        return strips if wide is None else strips | wide.read(window)

    return PixelMap.gathered(void.whole, outside, _STRIP_PIXELS)


def gaps_of(blank: PixelMap) -> PixelMap:
    """The scan-line gaps, holes and scattered pixels among those that one date's swath did not image.

    Here the provider has said that there is nothing, so small corners and a ragged edge are outside too.
    """
    whole, outside = blank.whole, outside_of(blank)
    rest = PixelMap(blank.bits & ~outside.bits, blank.cols)
    if rest.bits.any():
        outside = PixelMap(outside.bits | _cut_corners(blank, rest).bits, blank.cols)
    if outside.bits.any() and (blank.bits & ~outside.bits).any():
        cores = outside
        outside = PixelMap.gathered(whole, lambda strip: _with_inlets(blank, cores, strip), _STRIP_PIXELS)
    return PixelMap(blank.bits & ~outside.bits, blank.cols)


def _cut_corners(blank: PixelMap, rest: PixelMap) -> PixelMap:
    """The staircases in the corners. Unlike the end of a scan line, they hold most of the `rest`."""
    whole = blank.whole
    rows, cols = min(whole.rows, _LONGEST_CUT), min(whole.cols, _LONGEST_CUT)
    bits = np.zeros_like(blank.bits)
    for down, across in product((1, -1), repeat=2):
        corner = Window((whole.rows - rows) * (down < 0), (whole.cols - cols) * (across < 0), rows, cols)
        flags = blank.read(corner)[::down, ::across]
        if flags[0, 0]:
            stairs = np.minimum.accumulate(np.minimum.accumulate(flags, axis=0), axis=1)[::down, ::across]
            if np.count_nonzero(stairs) >= _FEWEST_CUT_OFF:
                sides = (corner.left, whole.cols - cols - corner.left)
                bits[corner.slices[0]] |= np.packbits(np.pad(stairs, ((0, 0), sides)), axis=1)
    cut, others = (
        np.count_nonzero(np.unpackbits(part[part > 0])) for part in (rest.bits & bits, rest.bits & ~bits)
    )
    return PixelMap(bits * (cut > others), blank.cols)


def _sides(whole: Window, depth: int) -> tuple[Window, ...]:
    """The top, bottom, left and right margins."""
    rows, cols = min(depth, whole.rows), min(depth, whole.cols)
    return (
        Window(0, 0, rows, whole.cols),
        Window(whole.rows - rows, 0, rows, whole.cols),
        Window(0, 0, whole.rows, cols),
        Window(0, whole.cols - cols, whole.rows, cols),
    )


def _runs(values: np.ndarray, length: int, axis: int, join: np.ufunc = np.minimum) -> np.ndarray:
    """`join` over every `length` neighbours along an axis, which gets shorter by `length` − 1."""
    values, reach = np.moveaxis(values, axis, 0), 1
    while reach < length:
        step = min(reach, length - reach)
        values, reach = join(values[:-step], values[step:]), reach + step
    return np.moveaxis(values, 0, axis)


def _squares(flags: np.ndarray, size: int, join: np.ufunc = np.minimum) -> np.ndarray:
    return _runs(_runs(flags, size, 0, join), size, 1, join)


def _telling_area(void: PixelMap) -> float:
    """How many void pixels rule out chance, going by how often a valid pixel's neighbour is void."""
    lonely = pairs = 0
    for _, flags in void.strips():
        for near, far in (flags[:, :-1], flags[:, 1:]), (flags[:-1], flags[1:]):
            lonely += int(np.count_nonzero(~near & far))
            pairs += near.size - int(np.count_nonzero(near))
    return math.log(_CHANCE) / math.log(lonely / (pairs + 1)) if lonely else 0.0


def _strip_depths(void: PixelMap, telling: float) -> list[np.ndarray]:
    """How far a strip reaches in from the top, bottom, left and right, at each place along that side."""
    rows, cols = void.whole.rows, void.cols
    top, bottom = np.full(cols, rows), np.full(cols, rows)
    left, right = np.full(rows, cols), np.full(rows, cols)
    for strip, flags in void.strips():
        seen = ~flags.all(axis=0)
        top[seen] = np.minimum(top, strip.top + flags.argmin(axis=0))[seen]
        bottom[seen] = (rows - strip.top - strip.rows + flags[::-1].argmin(axis=0))[seen]
        seen = ~flags.all(axis=1)
        left[strip.slices[0]][seen] = flags.argmin(axis=1)[seen]
        right[strip.slices[0]][seen] = flags[:, ::-1].argmin(axis=1)[seen]
    depths = [top, bottom, left, right]
    framed = all(depth.min() for depth in depths)
    void_lines = [left == cols] * 2 + [top == rows] * 2
    return [
        _evened(depth)
        if depth.min() * len(depth) > telling and (framed or not _is_scan_line(lines, depth.min()))
        else np.zeros_like(depth)
        for depth, lines in zip(depths, void_lines, strict=True)
    ]


def _is_scan_line(void_lines: np.ndarray, thickness: int) -> bool:
    """Whether gaps as thick as a strip run parallel to it inside the scene, which makes it one of them."""
    edges = np.flatnonzero(np.diff(void_lines))[int(void_lines[0]) :]
    return int(np.count_nonzero(np.diff(edges)[::2] >= thickness)) >= 2


def _evened(depth: np.ndarray) -> np.ndarray:
    """A strip's depth with its slope kept, but without the bumps where gaps run into it."""
    if np.median(depth) == depth.min():
        return np.full_like(depth, depth.min())
    length = max(1, len(depth) // 2)
    padded = np.pad(depth, length - 1, constant_values=depth.max())
    return _runs(_runs(padded, length, 0), length, 0, np.maximum)


def _wide_areas(void: PixelMap, telling: float) -> PixelMap | None:
    size = max(WIDE, math.ceil(math.sqrt(telling)))
    seeds = np.array([*_wide_squares(void, size), *_wide_corners(void, telling)])
    if not len(seeds):
        return None
    from scipy import ndimage

    whole = void.whole
    broad = PixelMap.gathered(whole, lambda strip: _opened(void, strip, size), _STRIP_PIXELS)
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

    cores = PixelMap.gathered(whole, core, _STRIP_PIXELS)
    return PixelMap.gathered(whole, lambda strip: _with_inlets(void, cores, strip), _STRIP_PIXELS)


def _wide_squares(void: PixelMap, size: int) -> Iterator[np.ndarray]:
    """A (row, col) in each void square that touches the border."""
    if min(void.whole.rows, void.cols) >= size:
        for side in _sides(void.whole, size):
            yield from np.argwhere(_squares(void.read(side), size)) + np.array([side.top, side.left])


def _wide_corners(void: PixelMap, telling: float) -> Iterator[tuple[int, int]]:
    """The (row, col) of each corner that is cut off, as in a tilted or clipped scene."""
    rows, cols = void.whole.rows, void.cols
    legs = max(_CORNER_LEGS, math.ceil(math.sqrt(2 * telling)))
    size = max(WIDE, legs)
    if min(rows, cols) < size:
        return
    y, x = np.ogrid[:size, :size]
    shape = (x + y < legs) | (x == 0) | (y == 0)
    for row, col in (0, 0), (0, cols - 1), (rows - 1, 0), (rows - 1, cols - 1):
        corner = void.read(Window(min(row, rows - size), min(col, cols - size), size, size))
        if corner[:: -1 if row else 1, :: -1 if col else 1][shape].all():
            yield row, col


def _opened(void: PixelMap, strip: Window, size: int) -> np.ndarray:
    """What void squares cover. They may reach past the border, so that a wedge keeps its thin tips."""
    around = strip.grown(size - 1, void.whole)
    padded = np.pad(void.read(around), size - 1, constant_values=True)
    return _squares(_squares(padded, size), size, np.maximum)[strip.within(around).slices]


def _with_inlets(void: PixelMap, cores: PixelMap, strip: Window) -> np.ndarray:
    """Adds the wide areas' ragged edge, such as a coast's inlets, but not the gaps that run into them."""
    from scipy import ndimage

    around = strip.grown(2 * WIDE, void.whole)
    core = cores.read(around)
    labels, count = ndimage.label(void.read(around) & ~core)

    def pieces_in(area: np.ndarray) -> np.ndarray:
        return np.bincount(labels[area], minlength=count + 1)[1:]

    def near(reach: int) -> np.ndarray:
        return _squares(np.pad(core, reach), 2 * reach + 1, np.maximum)

    sizes = pieces_in(labels > 0)
    inlets = (pieces_in(near(1)) > 0) & (pieces_in(near(WIDE)) == sizes)
    if np.count_nonzero(inlets) < np.count_nonzero(~inlets):
        # Among many gaps some touch the edge by chance, so only larger pieces belong to it.
        inlets &= sizes > sizes[~inlets].max()
    return (core | np.append(False, inlets)[labels])[strip.within(around).slices]
