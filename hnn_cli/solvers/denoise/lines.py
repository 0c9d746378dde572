"""Families of parallel lines across an image, and the search for the direction in which stripes run."""

import math
from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.denoise import CAUTIOUS_RANK, FEW_CHANNELS, SAMPLED_PIXELS, SHORTEST_LINE, WINDOW_SIDE
from hnn_cli.solvers.numerics import principal_axes, regression_variances, sample

PROBED_CHANNELS, SEARCHED_CHANNELS = 96, 24
"""Limits on cost: the search models this many channels, and looks at the residuals of this many."""


@dataclass(frozen=True)
class Tuning:
    """Numbers that were set by hand on the benchmark cubes."""

    slanted_per_pixel: int = 8
    """Resampling hides a detector's width and place, so this many slanted lines share a pixel's width."""
    ridge_lags: range = range(3, 33)
    """The lags at which a ridge is measured. Nearer pixels share resampled noise in every direction."""
    least_ridge: float = 0.02
    """Stripes have at least this share of the residual's variance. Four cubes without any reached 0.01."""
    slant_advantage: float = 1.3
    """Slanted lines must gather this many times the energy of their mirror image and of the nearest axis."""


TUNING = Tuning()


class Lines:
    """Parallel lines that cover an image. Only its `seen` pixels count in sums.

    The `angle` is 0 degrees for columns and 90 for rows. Between those, the lines lean like a backslash.
    """

    def __init__(self, seen: np.ndarray, angle: float) -> None:
        self.angle, self.axis = angle, {0.0: 0, 90.0: 1}.get(angle)
        """The axis that the lines run along; None if they are slanted."""
        self.per_pixel = TUNING.slanted_per_pixel if self.axis is None else 1
        y, x = np.ogrid[: seen.shape[0], : seen.shape[1]]
        turn = math.radians(angle)
        along = x * math.sin(turn) + y * math.cos(turn)
        across = x * math.cos(turn) - y * math.sin(turn) if self.axis is None else (x, y)[self.axis]
        self._labels = np.broadcast_to((across - across.min()) * self.per_pixel, seen.shape).astype(np.intp)
        self.count, labels = int(self._labels.max()) + 1, self._labels[seen]
        middles = np.bincount(labels, along[seen], self.count) / np.bincount(labels, None, self.count).clip(1)
        is_second = along > middles[self._labels]
        halves = labels + self.count * is_second[seen]
        self.lengths = np.bincount(halves, None, 2 * self.count).reshape(2, -1, 1).astype(np.float32)
        """The (2, lines, 1) numbers of seen pixels in the two halves of each line."""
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
        """Returns the (lines, channels) sums of a cube along each line."""
        return self.halves(cube).sum(0)

    def smoothed(self, values: np.ndarray, pixels: int) -> np.ndarray:
        """Returns the running mean of (lines, channels) values across the lines, over about `pixels`."""
        width = pixels * self.per_pixel | 1
        sums = np.pad(values, [(width // 2 + 1, width // 2), (0, 0)], "symmetric").cumsum(0)
        return (sums[width:] - sums[:-width]) / width

    def spread(self, values: Array, rows: slice, backend: Backend) -> Array:
        """Returns (lines, channels) values in a shape that broadcasts against these rows of the cube."""
        if self.axis is None:
            return backend.rows(values, backend.put(self._labels[rows]))
        return values if self.axis == 0 else values[rows, None]


def central_window(seen: np.ndarray, side: int = WINDOW_SIDE) -> tuple[slice, slice]:
    """Returns a square of at most this side around the median of the seen pixels."""
    window = []
    for counts in seen.sum(1), seen.sum(0):
        middle = int(np.searchsorted(counts.cumsum(), counts.sum() / 2))
        start = max(0, min(middle - side // 2, len(counts) - side))
        window.append(slice(start, start + side))
    return window[0], window[1]


def stripe_angle(cube: np.ndarray, seen: np.ndarray, backend: Backend) -> float | None:
    """Returns the angle of the stripes in a filled cube, as `Lines` takes it; None if there are none.

    The angle comes from the 2-D autocorrelation of a residual that holds little signal, in which stripes make
    a thin ridge. We try the residual after removing eight principal components, and then that of a
    regression of each channel on the others.
    """
    if cube.shape[2] <= FEW_CHANNELS or min(seen.shape) < SHORTEST_LINE or seen.sum() < SHORTEST_LINE**2:
        return None
    probed = _evenly_spaced(cube.shape[2], PROBED_CHANNELS)
    pixels = cube.reshape(seen.size, -1)[sample(seen.ravel(), SAMPLED_PIXELS)].take(probed, 1)
    mean = pixels.mean(0)
    covariance = backend.moments(pixels - mean)
    sigma = np.sqrt(regression_variances(covariance, len(pixels)))
    variances, axes = principal_axes(covariance / np.outer(sigma, sigma))
    is_minor = np.arange(len(probed)) >= min(CAUTIOUS_RANK, len(probed) // 3)
    for gains in is_minor, 1 / variances:
        remainder = (axes * gains) @ axes[_evenly_spaced(len(probed), SEARCHED_CHANNELS)].T / sigma[:, None]
        remainder /= np.sqrt(np.maximum((remainder * (covariance @ remainder)).sum(0), 1e-6))
        matrix = np.zeros((cube.shape[2], remainder.shape[1]))
        matrix[probed] = remainder
        residual = backend.product(cube, matrix) - (mean @ remainder).astype(np.float32)
        # Clipping keeps impulses from drowning the stripes.
        if (angle := _angle_in_residual(residual.clip(-4, 4) * seen[..., None], seen)) is not None:
            return angle
    return None


def _evenly_spaced(length: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, length - 1, most).astype(int))


def _angle_in_residual(residual: np.ndarray, seen: np.ndarray) -> float | None:
    """Finds the ridge in channels of variance 1, and refines its angle in ever larger windows."""
    angle, height = _highest_ridge(residual[central_window(seen)])
    nearest_axis = abs(90.0 * round(angle / 90))
    if height < TUNING.least_ridge:
        return None
    if abs(angle) == nearest_axis and max(seen.shape) <= WINDOW_SIDE:
        return nearest_axis
    is_near_axis = abs(abs(angle) - nearest_axis) < 2
    # Differences across the lines weigh the finest stripes most, which tell the angle best.
    axis = int(abs(angle) < 45)
    seen_pairs = seen & np.roll(seen, 1, axis)
    differences = (residual - np.roll(residual, 1, axis)) * seen_pairs[..., None]
    # Each doubling of the window halves the error, so a few trials at each size suffice.
    side = WINDOW_SIDE // 2
    while True:
        window = central_window(seen, side)
        part, within = np.ascontiguousarray(differences[window]), seen_pairs[window]
        for drift in 0.5, 0.1:
            trials = angle + math.degrees(drift / max(within.shape)) * np.arange(-4, 5)
            angle = float(max(trials, key=lambda trial: _line_energy(part, within, trial)))
        if side >= max(seen.shape):
            break
        side *= 2
    # Slanted lines are finer, and so gather more even of straight stripes; but so do their mirror images.
    slanted, *others = (_line_energy(residual, seen, trial) for trial in (angle, -angle, nearest_axis))
    if slanted < TUNING.slant_advantage * max(others):
        return nearest_axis if is_near_axis else None
    return (angle + 90) % 180 - 90


def _highest_ridge(residual: np.ndarray) -> tuple[float, float]:
    """Returns the angle and height of the highest thin ridge in the autocorrelation."""
    spectrum = np.fft.rfft2(np.moveaxis(residual, 2, 0))
    correlation = np.fft.irfft2((spectrum.real**2 + spectrum.imag**2).sum(0), residual.shape[:2])
    correlation /= correlation[0, 0] + 1e-20
    angles = np.arange(-89.5, 90.5, 0.5)
    lags = np.array([lag for lag in TUNING.ridge_lags if 2 * lag < min(residual.shape[:2])])
    down, right = np.cos(np.radians(angles))[:, None], np.sin(np.radians(angles))[:, None]

    def along(aside: float) -> np.ndarray:
        y, x = lags * down - aside * right, lags * right + aside * down
        top, left = np.floor(y).astype(int), np.floor(x).astype(int)
        corners = [(top, left), (top, left + 1), (top + 1, left), (top + 1, left + 1)]
        bilinear = [correlation[row, col] * (1 - abs(y - row)) * (1 - abs(x - col)) for row, col in corners]
        return np.sum(bilinear, 0).mean(1)

    # The scene makes broad ridges, which are as high two pixels aside.
    heights = along(0) - np.maximum(along(-2), along(2))
    return float(angles[heights.argmax()]), float(heights.max())


def _line_energy(residual: np.ndarray, seen: np.ndarray, angle: float) -> float:
    """Returns the energy of the means along the lines, less what white noise would put there."""
    lines = Lines(seen, angle)
    noise = np.square(residual[::4]).sum() / max(seen[::4].sum(), 1)
    counts = lines.lengths.sum(0)
    return float((lines.sums(residual) ** 2 / np.maximum(counts, 1)).sum() - noise * (counts > 0).sum())
