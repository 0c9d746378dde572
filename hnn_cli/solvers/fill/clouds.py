"""Cloud filling: a Gaussian Markov random field fills all dates, and a regression then refines each one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.fill import regression
from hnn_cli.solvers.fill.spline import Graph, cascade, sparse_rows
from hnn_cli.solvers.interpolate import doubled_rows, halved, local_average, time_weights
from hnn_cli.solvers.numerics import diagonally_loaded, equal_masks, principal_axes, put_rows, sample_edges
from hnn_cli.solvers.problem import Channels


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers of cloud filling, apart from those of the regression.

    Those of the random field were set on three clear series under real cloud masks: Sentinel-2 farmland and
    forest, and a Landsat coast. For the first three, the data are not recorded.
    """

    same_mask: float = 0.8
    """Masks of one date that overlap by this share are treated as one."""
    least_clear: float = 0.1
    """A date with a smaller clear share is filled, but is not used to fill others."""
    least_help: float = 0.05
    """A date predicts another if it observes this share of the other's gap."""
    relaxation: float = 1.5
    """The successive over-relaxation of the Gauss–Seidel sweeps through the dates."""
    level_share: float = 0.1
    """The share of the pixels' covariance that joins the gradients'. It doubles on each coarser grid."""
    ridge: float = 0.002
    """How strongly a pixel is drawn toward the mean, which matters far from all data."""
    diagonal_loading: float = 3e-4
    """This share of the mean variance is added to a covariance before it is inverted."""
    edge_whitening: float = 0.35
    """To find contours, each component of the gradients is divided by its variance to this power."""
    edge_contrast: float = 0.2
    """A gradient with this share of the mean squared gradient halves the weight of an edge."""


TUNING = Tuning()

# Limits on cost
MOST_GROUPS = 16
"""The gaps of a date with more distinct masks are not treated as clouds."""
WINDOW_CHANNELS, WINDOW_GROUPS = 64, 9
"""A window in time holds about so many channels, but at least so many dates."""
DATES_AT_ONCE = 2
"""So many dates are refined in parallel, clearest first. Later ones gain 0.1 dB from the earlier."""
SERIES_COMPONENTS, WINDOW_COMPONENTS = 32, 16
"""Contours are found in so many components of the whole series, and of one window."""
SMOOTHING_PASSES = 1, 4, 12, 16
"""The passes over each grid of the pyramid, from the finest."""
SWEEPS, TOP_SWEEPS = 2, 20
"""The Gauss–Seidel sweeps that start the finest grid, and that solve the coarsest."""
EM_SAMPLES, EM_SWEEPS = 4000, 10


@dataclass(frozen=True)
class Group:
    """Holds channels that share their gaps, as the bands of one date share its clouds."""

    channels: np.ndarray
    gap: np.ndarray
    """The (pixels,) flags of where any of the channels is missing."""
    day: float

    @cached_property
    def clear_share(self) -> float:
        """Returns the share of the pixels that all channels observe."""
        return 1 - np.count_nonzero(self.gap) / self.gap.size


def group_channels(missing: np.ndarray, layout: Channels) -> list[Group] | None:
    """Groups the channels of each date by their (rows, cols, channels) `missing` flags.

    Returns the groups in order of time, or None if a date has more than `MOST_GROUPS`.
    """
    groups, layers = [], _channels_first(missing)
    for date in np.unique(layout.date):
        own = np.flatnonzero(layout.date == date)
        found: list[Group] = []
        for members in equal_masks(np.moveaxis(layers[own], 0, 2)):
            new = Group(own[members], layers[own[members[0]]].flatten(), float(layout.day[own[0]]))
            for index, old in enumerate(found):
                either = old.gap | new.gap
                overlaps = (old.gap & new.gap).sum() >= TUNING.same_mask * either.sum()
                if overlaps and 1 - either.mean() >= TUNING.same_mask * max(old.clear_share, new.clear_share):
                    found[index] = Group(np.concatenate([old.channels, new.channels]), either, old.day)
                    break
            else:
                found.append(new)
            if len(found) > MOST_GROUPS:
                return None
        groups += found
    return sorted(groups, key=lambda group: group.day)


def _channels_first(cube: np.ndarray) -> np.ndarray:
    """Returns a (channels, rows, cols) copy, made row by row to stay in the cache."""
    layers = np.empty((cube.shape[2], *cube.shape[:2]), cube.dtype)
    for row, line in enumerate(cube):
        layers[:, row] = line.T
    return layers


def fill(
    cube: np.ndarray, missing: np.ndarray, groups: list[Group], layout: Channels, backend: Backend
) -> Iterator[None]:
    """Fills the clouds of a series in place, in one round.

    1. A `MarkovField` fills all dates together, in windows of time.
    2. `regression.refill` predicts each date again from the dates nearest to it, clearest first:

        date = interpolation in time + regression on the other dates + spline of the residual.

    Those two state their models and sources. Their combination is our own.

    Args:
        cube: (rows, cols, channels) float32, standardised by band.
        missing: (rows, cols, channels) flags of the entries to fill.
        groups: The result of `group_channels`.
        layout: The band and the date of each channel, and what the screen found.
        backend: Where the arithmetic runs.
    """
    series, missing = _Series(cube, groups, layout, backend), missing.reshape(-1, cube.shape[2])
    graphs = cascade(series.first_fill())
    gapped = sorted((group for group in groups if group.gap.any()), key=lambda group: -group.clear_share)
    for last in reversed(range(len(gapped), 0, -DATES_AT_ONCE)):
        batch = gapped[max(0, last - DATES_AT_ONCE) : last]
        results = backend.map(lambda group: series.refill(group, graphs), batch)
        backend.map(lambda pair: series.store(*pair, missing), zip(batch, results, strict=True))
    series.write_back(missing)
    yield


class _Series:
    """Holds a centred (pixels, channels) copy of the groups that are clear enough to fill others."""

    def __init__(self, cube: np.ndarray, groups: list[Group], layout: Channels, backend: Backend) -> None:
        least = min(TUNING.least_clear, max(group.clear_share for group in groups) / 2)
        self.groups = [group for group in groups if group.clear_share >= least]
        self.layout, self.backend, self.shape = layout, backend, cube.shape[:2]
        self.channels = np.concatenate([group.channels for group in self.groups])
        self.widths = np.array([len(group.channels) for group in self.groups])
        self.bounds = np.cumsum([0, *self.widths])
        self.gaps = np.stack([group.gap for group in self.groups])
        self.source = cube.reshape(-1, cube.shape[2])
        self.blocks = [slice(*ends) for ends in pairwise(self.bounds)]
        self.mean = np.concatenate([self._mean(group) for group in self.groups])
        self.values = np.empty((len(self.source), len(self.channels)), np.float32)

        def gather(run: slice) -> None:
            np.subtract(self.source[run].take(self.channels, 1), self.mean, out=self.values[run])
            for gap, block in zip(self.gaps[:, run], self.blocks, strict=True):
                rows, own = np.flatnonzero(gap), self.values[run, block]
                put_rows(own, rows, np.zeros((len(rows), own.shape[1]), np.float32))

        backend.map(gather, backend.spans(*self.source.shape))

    def _mean(self, group: Group) -> np.ndarray:
        return self.source[regression.thinned(np.flatnonzero(~group.gap))[:, None], group.channels].mean(0)

    def first_fill(self) -> Graph:
        """Fills every gap by the random field, and returns the graph of the contours that all dates show."""
        count = max(1, min(-(-len(self.channels) // WINDOW_CHANNELS), len(self.groups) // WINDOW_GROUPS))
        each = max(2, SERIES_COMPONENTS // count)
        whitening = np.zeros((len(self.channels), 0), np.float32)
        for first, last in pairwise(np.linspace(0, len(self.groups), count + 1).astype(int)):
            bounds = self.bounds[first : last + 1]
            window = self.values[:, bounds[0] : bounds[-1]]
            cube = np.ascontiguousarray(window).reshape(*self.shape, -1)
            gaps = np.ascontiguousarray(self.gaps[first:last].T).reshape(*self.shape, -1)
            blocks = [slice(*ends) for ends in pairwise(bounds - bounds[0])]
            field = MarkovField(cube, gaps, blocks, self.backend)
            field.solve(cube, gaps)
            if count > 1:
                window[:] = cube.reshape(window.shape)
            padded = np.pad(field.whitening[:, :each], [(bounds[0], len(self.channels) - bounds[-1]), (0, 0)])
            whitening = np.hstack([whitening, padded])
        image = self.values.reshape(*self.shape, -1)
        return _contour_graph(image, whitening, regression.TUNING.edge_power, self.backend)

    def refill(self, group: Group, graphs: list[Graph]) -> np.ndarray | None:
        """Returns the regression's estimate of a group's gap, or None if it has nothing to fit."""
        helps = self.gaps[:, regression.thinned(np.flatnonzero(group.gap))].mean(1) < 1 - TUNING.least_help
        by_distance = np.argsort([abs(other.day - group.day) for other in self.groups], kind="stable")
        nearest = [index for index in by_distance if helps[index]]
        if not nearest or not group.clear_share:
            return None
        nearest = nearest[: max(WINDOW_GROUPS, (np.cumsum(self.widths[nearest]) <= WINDOW_CHANNELS).sum())]
        span = slice(self.bounds[min(nearest)], self.bounds[max(nearest) + 1])
        used = np.isin(np.arange(len(self.groups)), nearest).repeat(self.widths)[span]
        in_time = np.zeros((len(used), len(group.channels)), np.float32)
        sources = self.channels[span]
        for column, band in enumerate(self.layout.band[group.channels]):
            if len(same := np.flatnonzero(used & (self.layout.band[sources] == band))):
                in_time[same, column] = time_weights(self.layout.day[sources[same]], group.day)
        observed = 1 - self.gaps[nearest].sum(0, np.uint8) / np.float32(len(nearest))
        level = self.mean[span] @ in_time

        def target(pixels: np.ndarray) -> np.ndarray:
            return self.source[pixels[:, None], group.channels] - level

        predictors = regression.Predictors(self.values[:, span], used, in_time, observed)
        weights, backend = self._reliability(group), self.backend.alone()
        return regression.refill(target, group.gap, weights, predictors, graphs, backend) + level

    def _reliability(self, group: Group) -> np.ndarray:
        """Returns the weight of each of the group's pixels in the regression."""
        if self.layout.screened is not None:
            screened = self.layout.screened[..., self.layout.date[group.channels[0]]]
            if screened.any():
                return regression.pixel_reliability(screened, group.gap.reshape(self.shape))
        return np.ones(len(group.gap), np.float32)

    def store(self, group: Group, filled: np.ndarray | None, missing: np.ndarray) -> None:
        """Stores the result of `refill`: in the copy if the group is part of it, or else in the cube."""
        for own, block in zip(self.groups, self.blocks, strict=True):
            if own is group:
                if filled is not None:
                    put_rows(self.values[:, block], np.flatnonzero(group.gap), filled - self.mean[block])
                return
        if filled is None:
            given, lacking = self.source.take(group.channels, 1), missing.take(group.channels, 1)
            given = local_average(np.where(lacking, np.float32(np.nan), given).reshape(*self.shape, -1))
            filled = given.reshape(lacking.shape).compress(group.gap, 0)
        pixels = np.flatnonzero(group.gap)
        for run in Backend().spans(len(pixels), self.source.shape[1]):
            entries = pixels[run], group.channels[:, None]
            self.source[entries] = np.where(missing[entries], filled[run].T, self.source[entries])

    def write_back(self, missing: np.ndarray) -> None:
        """Writes the filled entries of the copy to the cube."""
        place = np.zeros(self.source.shape[1], int)
        place[self.channels] = np.arange(len(self.channels))
        own = np.isin(np.arange(len(place)), self.channels)

        def write(run: slice) -> None:
            filled = (self.values[run] + self.mean).take(place, 1)
            np.copyto(self.source[run], filled, where=missing[run] & own)

        self.backend.map(write, self.backend.spans(*self.source.shape))


def _covariance(samples: np.ndarray, gaps: np.ndarray, blocks: list[slice]) -> np.ndarray:
    """Estimates the covariance of (samples, channels) values with gaps, by stochastic EM.

    Missing blocks are drawn from their conditional distribution. Their conditional means alone would vary
    too little, and follow the other dates too closely.
    """
    rng, history = np.random.default_rng(0), []
    lacking = [(np.flatnonzero(gap), block) for gap, block in zip(gaps.T, blocks, strict=True) if gap.any()]
    for rows, block in lacking:
        samples[rows, block] = 0
    for _ in range(EM_SWEEPS):
        history.append((samples.T @ samples).astype(np.float64) / max(1, len(samples)))
        precision = np.linalg.inv(diagonally_loaded(history[-1], TUNING.diagonal_loading))
        for rows, block in lacking:
            root = np.linalg.cholesky(np.linalg.inv(precision[block, block]))
            own = samples.take(rows, 0)
            force = own @ (precision[:, block] @ root).astype(np.float32)
            draw = (rng.standard_normal(force.shape, np.float32) - force) @ root.T.astype(np.float32)
            put_rows(samples[:, block], rows, own[:, block] + draw)
    return np.mean(history[-3:], 0)


@dataclass(frozen=True)
class _Conditionals:
    """Holds the regression of each block of channels on all the others, under one Gaussian."""

    blocks: list[slice]
    gains: list[np.ndarray]

    @classmethod
    def of(cls, covariance: np.ndarray, blocks: list[slice]) -> "_Conditionals":
        """Derives the over-relaxed regressions from a (channels, channels) covariance."""
        precision = np.linalg.inv(diagonally_loaded(covariance, TUNING.diagonal_loading))
        identity, gains = np.eye(len(precision)), []
        for block in blocks:
            step = TUNING.relaxation * precision[:, block] @ np.linalg.inv(precision[block, block])
            gains.append((identity[:, block] - step).astype(np.float32))
        return cls(blocks, gains)

    def impute(
        self, values: np.ndarray, mean: np.ndarray, gaps: np.ndarray, sweeps: int, restart: bool = False
    ) -> None:
        """Moves the missing blocks of (pixels, channels) values toward their conditional means, in place.

        `mean` is the prior mean of each pixel. With `restart`, the missing blocks start from it.
        """
        found = zip(map(np.flatnonzero, gaps.T.copy()), self.blocks, self.gains, strict=True)
        lacking = sorted((each for each in found if len(each[0])), key=lambda each: len(each[0]))
        departure = values - mean
        for rows, block, gain in lacking * restart:
            put_rows(departure[:, block], rows, np.zeros((len(rows), gain.shape[1]), np.float32))
        for rows, block, gain in lacking * sweeps:
            put_rows(departure[:, block], rows, departure.take(rows, 0) @ gain)
        np.add(mean, departure, out=values)


class MarkovField:
    """Fills all dates at once with nearly the MAP estimate of a Gaussian Markov random field.

    The difference between neighbouring pixels i and j is Gaussian across bands and dates (Rue and Held
    2005). So the fill minimises

        Σ w[i, j] · (x[i] − x[j])ᵀ C⁻¹ (x[i] − x[j]),

    and a contour seen on a clear date continues under the clouds of another. C is estimated by stochastic
    EM. Ours differs in that the weights w are small across contours (Perona and Malik 1990), and in that
    block Gauss–Seidel makes only a few passes over each grid of a pyramid, from coarse to fine.

    Args:
        cube: (rows, cols, channels) float32, centred, with 0 in its gaps.
        gaps: (rows, cols, blocks) flags of where each block of channels is missing.
        blocks: The slice of the channels that each block holds.
        backend: Provides the threads.
    """

    def __init__(self, cube: np.ndarray, gaps: np.ndarray, blocks: list[slice], backend: Backend) -> None:
        self._blocks, self._backend = blocks, Backend(pool=backend.pool)
        self._widths = np.array([block.stop - block.start for block in blocks])
        values, missing = cube.reshape(-1, cube.shape[2]), gaps.reshape(-1, len(blocks))
        start, end = sample_edges(~np.asarray(gaps.all(2)), EM_SAMPLES)
        gradients = values[start] - values[end], missing[start] | missing[end]
        samples = gradients, (values[start], missing[start])
        self._of_gradients, self._of_pixels = backend.map(lambda pair: _covariance(*pair, blocks), samples)
        variances, axes = principal_axes(diagonally_loaded(self._of_gradients, TUNING.diagonal_loading))
        self.whitening = (axes / variances**TUNING.edge_whitening)[:, :WINDOW_COMPONENTS].astype(np.float32)

    def solve(self, cube: np.ndarray, gaps: np.ndarray, level: int = 0) -> None:
        """Fills in place the cube that the field was fitted to, or its copy on a coarser `level`."""
        backend, (rows, cols, channels) = self._backend, cube.shape
        values, missing = cube.reshape(-1, channels), gaps.reshape(rows * cols, -1)
        if level == len(SMOOTHING_PASSES) or min(rows, cols) < 4:
            _Conditionals.of(self._of_pixels, self._blocks).impute(values, 0 * values, missing, TOP_SWEEPS)
            return
        count = halved((~gaps).view(np.uint8))
        coarse = np.empty((*count.shape[:2], channels), np.float32)

        def average(strip: slice, coarse: np.ndarray) -> None:
            sums = halved(cube[2 * strip.start : 2 * strip.stop])
            np.divide(sums, np.maximum(count[strip], 1).repeat(self._widths, 2), out=coarse[strip])

        backend.map(partial(average, coarse=coarse), backend.spans(len(coarse), cube[0].size))
        self.solve(coarse, count == 0, level + 1)
        share = TUNING.level_share * 2**level * self._of_gradients.trace() / (self._of_pixels.trace() + 1e-20)
        conditionals = _Conditionals.of(self._of_gradients + share * self._of_pixels, self._blocks)

        def start(run: slice, coarse: np.ndarray) -> None:
            mean = doubled_rows(coarse, cube.shape, slice(run.start // cols, run.stop // cols))
            conditionals.impute(
                values[run], mean.reshape(-1, channels), missing[run], SWEEPS + level, restart=True
            )

        backend.map(partial(start, coarse=coarse), self._runs(cube))
        del coarse
        self._smooth(cube, gaps, level, conditionals)

    def _runs(self, cube: np.ndarray) -> list[slice]:
        """Splits the flattened pixels into runs of whole rows."""
        strips, cols = self._backend.spans(len(cube), cube[0].size // 4), cube.shape[1]
        return [slice(strip.start * cols, strip.stop * cols) for strip in strips]

    def _smooth(self, cube: np.ndarray, gaps: np.ndarray, level: int, conditionals: _Conditionals) -> None:
        """Moves the missing entries toward the weighted mean of their neighbours."""
        backend = self._backend
        values, missing = (array.reshape(-1, array.shape[2]) for array in (cube, gaps))
        graph = _contour_graph(cube, self.whitening, 1.0, backend)

        def with_average(run: slice) -> tuple[slice, Any]:
            pixels = np.arange(run.start, run.stop, dtype=np.int32)
            weights = graph.weights(pixels)
            weights /= weights @ np.ones((4, 1), np.float32) + np.float32(TUNING.ridge * 4**level)
            # With half of the weight on the pixel itself, no checkerboard can grow.
            weights = np.hstack([np.ones_like(weights[:, :1]), weights]) / 2
            columns = np.hstack([pixels[:, None], graph.neighbours(pixels)])
            return run, sparse_rows(weights, columns, len(values))

        def smooth(job: tuple[slice, Any]) -> None:
            run, average = job
            conditionals.impute(values[run], average @ values, missing[run], 1)

        jobs = backend.map(with_average, self._runs(cube))
        for _ in range(SMOOTHING_PASSES[level]):
            # Neighbouring strips never move at once, so threads cannot change the result.
            backend.map(smooth, jobs[::2])
            backend.map(smooth, jobs[1::2])


def _contour_graph(image: np.ndarray, whitening: np.ndarray, power: float, backend: Backend) -> Graph:
    """Returns a graph whose edges are weak across the contours of a (rows, cols, channels) image."""
    squares = np.zeros((2, *image.shape[:2]), np.float32)

    def measure(rows: slice) -> None:
        strip = image[rows.start : rows.stop + 1] @ whitening
        across, down = np.diff(strip[: rows.stop - rows.start], axis=1), np.diff(strip, axis=0)
        squares[0, rows, :-1] = np.einsum("ijk,ijk->ij", across, across)
        squares[1, rows][: len(down)] = np.einsum("ijk,ijk->ij", down, down)

    backend.map(measure, backend.spans(len(image), image[0].size // 4))
    weights = (TUNING.edge_contrast + squares / (squares.mean() + np.float32(1e-20))) ** -power
    weights /= weights.mean()
    return Graph.of(image.shape, [weights[0, :, :-1], weights[1, :-1]])
