"""Families of parallel lines across an image, and the search for the one along which stripes run."""

import math

import numpy as np

from hnn_cli.solvers.backend import Array, Backend

SHORTEST_LINE = 16
"""Along fewer pixels, a line cannot be told from the scene."""
SLANTED_PER_PIXEL = 8
"""Resampling hides a detector's width and place, so slanted lines are this much finer than pixels."""
RIDGE_LAGS = np.arange(3, 33)
"""Nearer pixels share resampled noise in every direction."""
LEAST_RIDGE = 0.02
"""The share of the residual's variance that stripes must have. Ground reached 0.01 on our four test cubes."""
SLANT_ADVANTAGE = 1.3
SEARCH_SIDE = 128


class Lines:
    """Columns at an angle of 0 degrees, rows at 90, and else lines that lean like a backslash if positive.

    Only the `seen` pixels count in sums.
    """

    def __init__(self, seen: np.ndarray, angle: float) -> None:
        self.angle, self.axis = angle, {0.0: 0, 90.0: 1}.get(angle)
        """The axis that the lines run along; None if they are slanted."""
        self.fineness = SLANTED_PER_PIXEL if self.axis is None else 1
        y, x = np.ogrid[: seen.shape[0], : seen.shape[1]]
        turn = math.radians(angle)
        along = x * math.sin(turn) + y * math.cos(turn)
        across = x * math.cos(turn) - y * math.sin(turn) if self.axis is None else (x, y)[self.axis]
        self._labels = np.broadcast_to((across - across.min()) * self.fineness, seen.shape).astype(np.intp)
        self.count, labels = int(self._labels.max()) + 1, self._labels[seen]
        middles = np.bincount(labels, along[seen], self.count) / np.bincount(labels, None, self.count).clip(1)
        is_second = along > middles[self._labels]
        halves = labels + self.count * is_second[seen]
        self.lengths = np.bincount(halves, None, 2 * self.count).reshape(2, -1, 1).astype(np.float32)
        """The (2, lines, 1) seen pixels in the halves of each line."""
        if self.axis is None:
            from scipy import sparse

            members = np.ones(len(halves), np.float32), halves, np.append(0, seen.cumsum())
            self._members = sparse.csc_array(members, (2 * self.count, seen.size))
        else:
            flags = np.array([seen & ~is_second, seen & is_second], np.float32)
            self._members = np.ascontiguousarray(np.moveaxis(flags, 2 - self.axis, 0))

    def halves(self, cube: np.ndarray) -> np.ndarray:
        """Returns the (2, lines, channels) sums of a cube over the first and the second half of each line."""
        if self.axis is None:
            return (self._members @ cube.reshape(-1, cube.shape[2])).reshape(2, self.count, -1)
        return (self._members @ cube.swapaxes(0, 1 - self.axis)).swapaxes(0, 1)

    def sums(self, cube: np.ndarray) -> np.ndarray:
        return self.halves(cube).sum(0)

    def smoothed(self, values: np.ndarray, pixels: int) -> np.ndarray:
        """Returns the running mean of (lines, channels) values over about so many pixels."""
        width = pixels * self.fineness | 1
        sums = np.pad(values, [(width // 2 + 1, width // 2), (0, 0)], "symmetric").cumsum(0)
        return (sums[width:] - sums[:-width]) / width

    def spread(self, values: Array, rows: slice, backend: Backend) -> Array:
        """Returns (lines, channels) values in a shape that broadcasts against these rows of the cube."""
        if self.axis is None:
            return backend.rows(values, backend.put(self._labels[rows]))
        return values if self.axis == 0 else values[rows, None]


def fullest_window(seen: np.ndarray, side: int) -> tuple[slice, slice]:
    """A square of at most this side around the middle of the seen pixels."""
    window = []
    for counts in seen.sum(1), seen.sum(0):
        middle = int(np.searchsorted(counts.cumsum(), counts.sum() / 2))
        start = max(0, min(middle - side // 2, len(counts) - side))
        window.append(slice(start, start + side))
    return window[0], window[1]


def _ridge(residual: np.ndarray) -> tuple[float, float]:
    """The angle and height of the highest thin ridge in the autocorrelation. Ground makes broad ones."""
    spectrum = np.fft.rfft2(np.moveaxis(residual, 2, 0))
    correlation = np.fft.irfft2((spectrum.real**2 + spectrum.imag**2).sum(0), residual.shape[:2])
    correlation /= correlation[0, 0] + 1e-20
    angles, lags = np.arange(-89.5, 90.5, 0.5), RIDGE_LAGS[min(residual.shape[:2]) > 2 * RIDGE_LAGS]
    down, right = np.cos(np.radians(angles))[:, None], np.sin(np.radians(angles))[:, None]

    def along(aside: float) -> np.ndarray:
        y, x = lags * down - aside * right, lags * right + aside * down
        top, left = np.floor(y).astype(int), np.floor(x).astype(int)
        corners = (
            correlation[row, col] * (1 - abs(y - row)) * (1 - abs(x - col))
            for row in (top, top + 1)
            for col in (left, left + 1)
        )
        return np.sum(list(corners), 0).mean(1)

    heights = along(0) - np.maximum(along(-2), along(2))
    return float(angles[heights.argmax()]), float(heights.max())


def _line_energy(residual: np.ndarray, seen: np.ndarray, angle: float) -> float:
    """Returns the energy of the means along the lines, less what white noise would put there."""
    lines = Lines(seen, angle)
    noise = np.square(residual[::4]).sum() / max(seen[::4].sum(), 1)
    counts = lines.lengths.sum(0)
    return float((lines.sums(residual) ** 2 / np.maximum(counts, 1)).sum() - noise * (counts > 0).sum())


def striped_lines(residual: np.ndarray, seen: np.ndarray) -> Lines | None:
    """Returns the lines along which stripes run, in channels that hold little ground and have variance 1."""
    window = fullest_window(seen, SEARCH_SIDE)
    angle, height = _ridge(residual[window])
    nearest_axis = abs(90.0 * round(angle / 90))
    if height < LEAST_RIDGE:
        return None
    if abs(angle) == nearest_axis and max(seen.shape) <= SEARCH_SIDE:
        return Lines(seen, nearest_axis)
    is_near_axis = abs(abs(angle) - nearest_axis) < 2
    # Steps across the lines weigh the finest stripes most, which tell the angle best.
    axis = int(abs(angle) < 45)
    seen_steps = seen & np.roll(seen, 1, axis)
    steps = (residual - np.roll(residual, 1, axis)) * seen_steps[..., None]
    # Each doubling of the window halves the error, so a few trials at each size suffice.
    side = SEARCH_SIDE // 2
    while True:
        window = fullest_window(seen, side)
        part, within = np.ascontiguousarray(steps[window]), seen_steps[window]
        for drift in 0.5, 0.1:
            step = math.degrees(drift / max(within.shape))
            trials = angle + step * np.arange(-4, 5)
            angle = float(max(trials, key=lambda trial: _line_energy(part, within, trial)))
        if side >= max(seen.shape):
            break
        side *= 2
    # Slanted lines are finer, and so gather more even of straight stripes; but so do their mirror images.
    slanted, *others = (_line_energy(residual, seen, trial) for trial in (angle, -angle, nearest_axis))
    if slanted < SLANT_ADVANTAGE * max(others):
        return Lines(seen, nearest_axis) if is_near_axis else None
    return Lines(seen, (angle + 90) % 180 - 90)
