"""Simulated gaps: random entries, whole pixels, stripes, blocks and clouds.

`plan_gaps` gives them window by window for a cube of any size, and `draw_gaps` for an array in memory.
Stripes and blocks are random cells of a grid, and clouds are thresholded fractal noise.
"""

from typing import Protocol

import numpy as np

from hnn_cli.cube import Window
from hnn_cli.cube.windows import Reader, Shape, array_reader, windows
from hnn_cli.options.specs import GapSpec
from hnn_cli.scoring.draws import RandomField, Stream, generator, uniform

_ALL_BITS = 2**64 - 1
_OCTAVES = 4
_SAMPLE_SIDE = 1024


class Gaps(Protocol):
    """The gaps of one simulation."""

    def hidden(self, window: Window) -> np.ndarray:
        """Flags the entries that the simulation removes. It broadcasts to (rows, cols, bands, dates)."""


def plan_gaps(spec: GapSpec, read: Reader, shape: Shape, seed: int) -> Gaps:
    """Returns the gaps for a cube of shape (rows, cols, bands, dates) and a seed.

    For random entries and pixels it reads the cube once, to count the valid ones.
    """
    shorter_side = min(shape[:2])
    if spec.kind == "clouds":
        return _Clouds(spec.kept, spec.size or min(max(shorter_side // 4, 4), 64), shape, seed)
    if spec.kind == "stripes":
        return _Cells(spec.kept, shape[0], spec.size or 1, shape, seed)
    if spec.kind == "blocks":
        side = spec.size or min(max(shorter_side // 8, 2), 16)
        return _Cells(spec.kept, side, side, shape, seed)
    return _Scattered(spec, read, shape, seed)


def draw_gaps(cube: np.ndarray, spec: GapSpec, seed: int = 0) -> np.ndarray:
    """Flags the entries of a (rows, cols[, bands[, dates]]) array that the simulation removes."""
    read, shape = array_reader(cube)
    hidden = plan_gaps(spec, read, shape, seed).hidden(Window(0, 0, *shape[:2]))
    return np.broadcast_to(hidden, shape).copy().reshape(cube.shape)


class _Scattered:
    """Gives each entry (or pixel of a date) a random key, and keeps the valid ones with the lowest keys."""

    def __init__(self, spec: GapSpec, read: Reader, shape: Shape, seed: int) -> None:
        self._layers = (shape[2] if spec.kind == "entries" else 1, shape[3])
        self._keys = RandomField((Stream.GAPS, seed), shape[1], self._layers[0] * self._layers[1])
        self._first_hidden = self._find_threshold(spec.kept, read, shape)

    def hidden(self, window: Window) -> np.ndarray:
        """Flags the entries whose keys are too high to be kept."""
        hidden = np.stack([keys >= self._first_hidden for keys in self._keys.rows(window)])
        return hidden.reshape(window.rows, window.cols, *self._layers)

    def _find_threshold(self, kept: float, read: Reader, shape: Shape) -> int:
        """Returns the exact quantile of the valid keys, in one pass that stores only the keys near it."""
        count, below, near = 0, 0, np.empty(0, np.uint64)
        for window in windows(shape):
            valid = ~np.isnan(read(window))
            if self._layers[0] == 1:
                valid = np.logical_or.reduce(valid, 2)
            count += int(np.count_nonzero(valid))
            margin = 5 / max(count, 1) ** 0.5  # ten standard deviations of the quantile, or more
            low, high = (min(max(int(edge * 2**64), 0), _ALL_BITS) for edge in (kept - margin, kept + margin))
            below += int(np.count_nonzero(near < low))
            found = [near[(near >= low) & (near <= high)]]
            valid = valid.reshape(window.rows, window.cols, -1)
            for keys, usable in zip(self._keys.rows(window), valid, strict=True):
                below += int(np.count_nonzero((keys < low) & usable))
                found.append(keys[(keys >= low) & (keys <= high) & usable])
            near = np.concatenate(found)
        rank = round(kept * count) - below
        return int(np.partition(near, rank)[rank]) if rank < len(near) else _ALL_BITS


class _Cells:
    """Hides a share of the cells of a grid in every band, and other cells on each date."""

    def __init__(self, kept: float, height: int, width: int, shape: Shape, seed: int) -> None:
        self._height, self._width = height, width
        grid = -(-shape[0] // height), -(-shape[1] // width)
        cells, rng = grid[0] * grid[1], generator(seed, Stream.GAPS)
        dates = [rng.permutation(cells) >= round(kept * cells) for _ in range(shape[3])]
        self._cells = np.stack(dates, -1).reshape(*grid, 1, shape[3])

    def hidden(self, window: Window) -> np.ndarray:
        """Flags the pixels of the hidden cells."""
        rows, cols = np.ogrid[window.slices]
        return self._cells[rows // self._height, cols // self._width]


class _Clouds:
    """Hides where fractal value noise is above the level that leaves the asked share of a date clear."""

    def __init__(self, kept: float, size: int, shape: Shape, seed: int) -> None:
        self._size, self._cols, self._seed = size, shape[1], seed
        # The noise is alike everywhere, so a corner of a large scene gives its level.
        sample = Window(0, 0, min(shape[0], _SAMPLE_SIDE), min(shape[1], _SAMPLE_SIDE))
        self._levels = [np.quantile(self._thickness(sample, date), kept) for date in range(shape[3])]

    def hidden(self, window: Window) -> np.ndarray:
        """Flags the cloudy pixels of each date."""
        dates = [self._thickness(window, date) > level for date, level in enumerate(self._levels)]
        return np.stack(dates, -1)[:, :, None]

    def _thickness(self, window: Window, date: int) -> np.ndarray:
        thickness = np.zeros((window.rows, window.cols))
        for octave in range(_OCTAVES):
            thickness += self._octave(window, date, octave) / 2**octave
        return thickness

    def _octave(self, window: Window, date: int, octave: int) -> np.ndarray:
        """Returns random values on a lattice, interpolated smoothly to the pixels."""
        spacing = max(1, self._size >> octave)
        rows, down = _lattice_steps(window.top, window.rows, spacing)
        cols, across = _lattice_steps(window.left, window.cols, spacing)
        nodes = Window(window.top // spacing, window.left // spacing, int(rows[-1]) + 2, int(cols[-1]) + 2)
        field = RandomField((Stream.CLOUDS, date, octave, self._seed), self._cols // spacing + 2, 1)
        lattice = uniform(np.stack(list(field.rows(nodes))))[..., 0]
        lines = lattice[:, cols] * (1 - across) + lattice[:, cols + 1] * across
        return lines[rows] * (1 - down[:, None]) + lines[rows + 1] * down[:, None]


def _lattice_steps(start: int, count: int, spacing: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns each pixel's lattice node, counted from the first, and the smoothstep weight of the next."""
    nodes, past = np.divmod(np.arange(start, start + count), spacing)
    fraction = past / spacing
    return nodes - nodes[0], fraction**2 * (3 - 2 * fraction)
