"""Simulated noise: column gains, shot noise, Gaussian noise, impulses, stripes and dead lines.

They are added in that order, and the result may then be clipped to each band's range.
"""

import math
from collections.abc import Iterator

import numpy as np

from hnn_cli.cube import Window
from hnn_cli.cube.windows import Reader, Shape, array_reader, find_ranges
from hnn_cli.errors import InputError
from hnn_cli.options.specs import Interval, NoiseSpec
from hnn_cli.scoring.draws import RandomField, Stream, blurred_normal, generator, normal, uniform


class Noise:
    """The noise of one cube and seed. Building it reads the cube once, for the range of each band."""

    def __init__(self, spec: NoiseSpec, read: Reader, shape: Shape, seed: int) -> None:
        low, high = find_ranges(read, shape)
        if np.isnan(low).all():
            raise InputError("the cube has no valid entry to add noise to: check its nodata value")
        self._spec, self._seed, self._shape = spec, seed, shape
        self._cols, self._bands = shape[1], shape[2] * shape[3]
        self._hit_count = max(1, int(self._bands * spec.band_share + 1e-9))
        angle = math.radians(spec.stripe_angle or 0)
        self._cos, self._sin = math.cos(angle), math.sin(angle)
        corners = self._sensor_position(np.array([[0], [shape[0] - 1]]), np.array([0, shape[1] - 1]))
        self._start = corners.min((1, 2))
        self._lines, self._length = (int(np.ptp(corner)) + 1 for corner in corners)
        self._low, self._high = (bound.ravel().astype(np.float32) for bound in (low, high))
        span = self._high - self._low
        least, most = spec.sigma or (0.0, 0.0)
        sigma = generator(seed, Stream.SIGMA).uniform(least, most, self._bands)
        self._sigma = (sigma / 255 * span).astype(np.float32)
        self._impulse_share = self._draw_impulse_shares()
        self._gains = self._draw_gains()
        self._offsets = self._draw_stripes() * span
        self._ends = self._draw_stripe_ends(spec.stripe_length) if spec.stripe_length else None
        self._dead = self._draw_dead_lines()

    def add(self, window: Window, values: np.ndarray) -> np.ndarray:
        """Returns a noisy float32 copy of a window's (rows, cols, bands, dates) values. NaN stays NaN."""
        noisy, spec = np.array(values, np.float32, order="C"), self._spec
        blurs = spec.pixel_blur or 0, spec.band_blur or 0
        gaussian = blurred_normal((Stream.GAUSSIAN, self._seed), self._shape, window, *blurs)
        impulses = RandomField((Stream.IMPULSES, self._seed), self._cols, self._bands).rows(window)
        photons = RandomField((Stream.PHOTONS, self._seed), self._cols, self._bands).rows(window)
        columns = np.arange(window.left, window.left + window.cols)
        for y, row in enumerate(noisy.reshape(window.rows, window.cols, self._bands), window.top):
            missing = np.isnan(row)
            line, along = self._sensor_position(y, columns) - self._start[:, None]
            if self._gains is not None:
                row *= self._gains[line]
            if spec.photons:
                # The normal approximation of Poisson's law takes a fixed number of random bits.
                variance = row.clip(0) * (self._high.clip(0) / spec.photons) * (self._high > self._low)
                row += np.sqrt(variance) * normal(next(photons))
            row += self._sigma * next(gaussian)
            if spec.impulse:
                draw = uniform(next(impulses))
                np.copyto(row, self._high, where=draw < self._impulse_share)
                np.copyto(row, self._low, where=draw < self._impulse_share / 2)
            if spec.stripes:
                first, last = (0, self._length) if self._ends is None else self._ends[:, line]
                row += self._offsets[line] * ((first <= along[:, None]) & (along[:, None] < last))
            if spec.dead_lines or spec.dead_block:
                np.copyto(row, self._low, where=self._dead[line])
            if spec.clip:
                np.clip(row, self._low, self._high, out=row)
            np.copyto(row, np.nan, where=missing)
        return noisy

    def _sensor_position(self, y: np.ndarray | int, x: np.ndarray) -> np.ndarray:
        """Returns the sensor's column and row at these pixels, which differ if the stripes are slanted."""
        return np.rint([x * self._cos - y * self._sin, x * self._sin + y * self._cos]).astype(np.intp)

    def _hit_bands(self, rng: np.random.Generator, shares: Interval | None) -> Iterator[tuple[int, float]]:
        """Yields the bands that one kind of noise hits, at least one, each with its share."""
        if shares:
            for band in rng.permutation(self._bands)[: self._hit_count]:
                yield band, rng.uniform(*shares)

    def _hit_columns(self, rng: np.random.Generator, share: float) -> np.ndarray:
        return rng.permutation(self._lines)[: max(1, round(share * self._lines)) if share else 0]

    def _draw_impulse_shares(self) -> np.ndarray:
        shares = np.zeros(self._bands, np.float32)
        for band, share in self._hit_bands(generator(self._seed, Stream.IMPULSE_BANDS), self._spec.impulse):
            shares[band] = share
        return shares

    def _draw_stripes(self) -> np.ndarray:
        rng, limit = generator(self._seed, Stream.STRIPES), self._spec.stripe_offset
        offsets = np.zeros((self._lines, self._bands), np.float32)
        for band, share in self._hit_bands(rng, self._spec.stripes):
            columns = self._hit_columns(rng, share)
            offsets[columns, band] = rng.uniform(-limit, limit, len(columns))
        return offsets

    def _draw_stripe_ends(self, lengths: Interval) -> np.ndarray:
        rng = generator(self._seed, Stream.STRIPE_PARTS)
        length = rng.uniform(lengths[0], lengths[1], (self._lines, self._bands))
        first = rng.uniform(0, 1 - length)
        return np.array([first, first + length], np.float32) * self._length

    def _draw_gains(self) -> np.ndarray | None:
        spec = self._spec
        if not (spec.gains or spec.slit):
            return None
        gains = generator(self._seed, Stream.GAINS).normal(1, spec.gains or 0, (self._lines, self._bands))
        rng = generator(self._seed, Stream.SLIT)
        dusty = self._hit_columns(rng, spec.slit or 0)
        gains[dusty] *= 1 + rng.uniform(-spec.slit_gain, spec.slit_gain, (len(dusty), 1))
        return np.where(self._high > self._low, gains, 1).astype(np.float32)

    def _draw_dead_lines(self) -> np.ndarray:
        rng = generator(self._seed, Stream.DEAD_LINES)
        dead = np.zeros((self._lines, self._bands), bool)
        for band, share in self._hit_bands(rng, self._spec.dead_lines):
            dead[self._hit_columns(rng, share), band] = True
        if width := min(self._spec.dead_block or 0, self._lines):
            rng, count = generator(self._seed, Stream.DEAD_BLOCK), self._hit_count
            left, first = rng.integers(self._lines - width + 1), rng.integers(self._bands - count + 1)
            dead[left : left + width, first : first + count] = True
        return dead


def add_noise(cube: np.ndarray, spec: NoiseSpec, seed: int = 0) -> np.ndarray:
    """Returns a noisy float32 copy of a (rows, cols[, bands[, dates]]) array."""
    read, shape = array_reader(cube)
    whole = Window(0, 0, *shape[:2])
    return Noise(spec, read, shape, seed).add(whole, read(whole)).reshape(cube.shape)
