"""Cloud removal: all dates are filled together, then each is refilled from those nearest in time."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.fill import annealing, regression, steering
from hnn_cli.solvers.fill.doubt import pixel_belief
from hnn_cli.solvers.fill.field import Field
from hnn_cli.solvers.fill.graph import EDGE_POWER, Graph
from hnn_cli.solvers.fill.groups import Group
from hnn_cli.solvers.fill.plate import cascade
from hnn_cli.solvers.interpolate import local_average, time_weights
from hnn_cli.solvers.problem import Channels, put_rows

ROUNDS = 1
WINDOW_CHANNELS = 64
WINDOW_GROUPS = 9
"""A window in time holds about so many channels, but at least so many dates."""
LEAST_CLEAR = 0.1
"""A date with less clear ground is filled, but informs no other."""
LEAST_HELP = 0.05
"""A date predicts another if it sees this share of that one's gap."""
WAVE = 2
"""So many dates are refilled at once, clearest first. Later ones gain 0.1 dB from the earlier."""
EDGE_COMPONENTS = 32


class _Series:
    """A centred copy of the groups that inform others, side by side in order of time."""

    def __init__(self, cube: np.ndarray, groups: list[Group], layout: Channels, backend: Backend) -> None:
        least = min(LEAST_CLEAR, max(group.clear_share for group in groups) / 2)
        self.groups = [group for group in groups if group.clear_share >= least]
        self.layout, self.backend, self.shape = layout, backend, cube.shape[:2]
        self.channels = np.concatenate([group.channels for group in self.groups])
        self.widths = np.array([len(group.channels) for group in self.groups])
        self.bounds = np.cumsum([0, *self.widths])
        self.gaps = np.stack([group.gap for group in self.groups])
        self.source = cube.reshape(-1, cube.shape[2])
        self.mean = np.concatenate([self._mean(group) for group in self.groups])
        self.values = np.empty((len(self.source), len(self.channels)), np.float32)

        def gather(run: slice) -> None:
            np.subtract(self.source[run].take(self.channels, 1), self.mean, out=self.values[run])
            for gap, block in zip(self.gaps[:, run], pairwise(self.bounds), strict=True):
                rows, own = np.flatnonzero(gap), self.values[run, slice(*block)]
                put_rows(own, rows, np.zeros((len(rows), own.shape[1]), np.float32))

        backend.map(gather, backend.spans(*self.source.shape))

    def _mean(self, group: Group) -> np.ndarray:
        clear = np.flatnonzero(~group.gap)
        return self.source[clear[:: 1 + len(clear) // regression.FEW_PIXELS, None], group.channels].mean(0)

    def solve_field(self) -> Graph:
        """Gives every gap a first fill, window by window, and returns the edges that all dates show."""
        count = max(1, min(-(-len(self.channels) // WINDOW_CHANNELS), len(self.groups) // WINDOW_GROUPS))
        each = max(2, EDGE_COMPONENTS // count)
        whitening = np.zeros((len(self.channels), 0), np.float32)
        for first, last in pairwise(np.linspace(0, len(self.groups), count + 1).astype(int)):
            bounds = self.bounds[first : last + 1]
            window = self.values[:, bounds[0] : bounds[-1]]
            cube = np.ascontiguousarray(window).reshape(*self.shape, -1)
            gaps = np.ascontiguousarray(self.gaps[first:last].T).reshape(*self.shape, -1)
            field = Field(cube, gaps, [slice(*ends) for ends in pairwise(bounds - bounds[0])], self.backend)
            if annealing.fill_if_low_rank(cube, gaps, widths := self.widths[first:last], self.backend):
                list(steering.fill_entries(cube, gaps.repeat(widths, 2), self.backend))
            else:
                field.solve(cube, gaps)
            if count > 1:
                window[:] = cube.reshape(window.shape)
            padded = np.pad(field.whitening[:, :each], [(bounds[0], len(self.channels) - bounds[-1]), (0, 0)])
            whitening = np.hstack([whitening, padded])
        return Graph.along_edges(self.values.reshape(*self.shape, -1), whitening, EDGE_POWER, self.backend)

    def refill(self, group: Group, graphs: list[Graph]) -> np.ndarray | None:
        """None if no other date sees its gap."""
        gap = np.flatnonzero(group.gap)
        helps = self.gaps[:, gap[:: 1 + len(gap) // regression.FEW_PIXELS]].mean(1) < 1 - LEAST_HELP
        nearest = [
            i
            for i in np.argsort([abs(other.day - group.day) for other in self.groups], kind="stable")
            if helps[i]
        ]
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
        trust = 1 - self.gaps[nearest].sum(0, np.uint8) / np.float32(len(nearest))
        level = self.mean[span] @ in_time
        target = self.source.take(group.channels, 1) - level
        predictors = regression.Predictors(self.values[:, span], used, in_time, trust)
        belief = self._belief(group)
        return regression.refill(target, group.gap, belief, predictors, graphs, self.backend.alone()) + level

    def _belief(self, group: Group) -> np.ndarray:
        """Returns how far each pixel of a date is believed."""
        if self.layout.screened is not None:
            screened = self.layout.screened[..., self.layout.date[group.channels[0]]]
            if screened.any():
                return pixel_belief(screened, group.gap.reshape(self.shape))
        return np.ones(len(group.gap), np.float32)

    def keep(self, group: Group, filled: np.ndarray | None, missing: np.ndarray) -> None:
        for own, block in zip(self.groups, pairwise(self.bounds), strict=True):
            if own is group:
                if filled is not None:
                    put_rows(
                        self.values[:, slice(*block)],
                        np.flatnonzero(group.gap),
                        filled - self.mean[slice(*block)],
                    )
                return
        given, lacking = self.source.take(group.channels, 1), missing.take(group.channels, 1)
        if filled is None:
            given = local_average(np.where(lacking, np.float32(np.nan), given).reshape(*self.shape, -1))
        else:
            given[group.gap] = np.where(lacking[group.gap], filled, given[group.gap])
        self.source[:, group.channels] = given.reshape(lacking.shape)

    def write_back(self, missing: np.ndarray) -> None:
        place = np.zeros(self.source.shape[1], int)
        place[self.channels] = np.arange(len(self.channels))
        own = np.isin(np.arange(len(place)), self.channels)

        def write(run: slice) -> None:
            np.copyto(
                self.source[run], (self.values[run] + self.mean).take(place, 1), where=missing[run] & own
            )

        self.backend.map(write, self.backend.spans(*self.source.shape))


def fill(
    cube: np.ndarray, missing: np.ndarray, groups: list[Group], layout: Channels, backend: Backend
) -> Iterator[None]:
    """Fills the missing entries of a cube, in place."""
    series, missing = _Series(cube, groups, layout, backend), missing.reshape(-1, cube.shape[2])
    graphs = cascade(series.solve_field())
    gapped = sorted((group for group in groups if group.gap.any()), key=lambda group: -group.clear_share)
    for last in reversed(range(len(gapped), 0, -WAVE)):
        wave = gapped[max(0, last - WAVE) : last]
        for group, filled in zip(
            wave, backend.map(lambda group: series.refill(group, graphs), wave), strict=True
        ):
            series.keep(group, filled, missing)
    series.write_back(missing)
    yield
