"""Cloud removal, and any gap that a few groups of channels share."""

import numpy as np

from hnn_cli.core.backend import Backend
from hnn_cli.core.channels import Channels
from hnn_cli.core.interpolate import local_average, time_weights
from hnn_cli.core.plus import field, regression
from hnn_cli.core.plus.graph import Graph
from hnn_cli.core.plus.groups import Group

WINDOW_CHANNELS = 128
WINDOW_GROUPS = 8
LEAST_CLEAR = 0.1
LEAST_HELP = 0.05
PASSES = 1
BASE = 1.0


def _nearest(groups: list[Group], day: float) -> list[Group]:
    """As many groups as one window holds."""
    groups = sorted(groups, key=lambda group: abs(group.day - day))
    fitting = (np.cumsum([len(group.channels) for group in groups]) <= WINDOW_CHANNELS).sum()
    return groups[: max(fitting, WINDOW_GROUPS)]


def _windows(groups: list[Group]) -> list[list[Group]]:
    channels = sum(len(group.channels) for group in groups)
    count = max(1, min(-(-channels // WINDOW_CHANNELS), len(groups) // WINDOW_GROUPS))
    return [[groups[index] for index in run] for run in np.array_split(np.arange(len(groups)), count)]


def _channels(groups: list[Group]) -> np.ndarray:
    return np.concatenate([group.channels for group in groups])


def _in_time(values: np.ndarray, group: Group, sources: np.ndarray, layout: Channels) -> np.ndarray:
    """The group's bands, interpolated between the other dates; 0 for a band that they lack."""
    mixing = np.zeros((len(sources), len(group.channels)), np.float32)
    for column, band in enumerate(layout.band[group.channels]):
        if len(same := np.flatnonzero(layout.band[sources] == band)):
            mixing[same, column] = time_weights(layout.day[sources[same]], group.day)
    return values @ mixing * BASE


def complete(data, groups, layout, backend):
    missing = np.isnan(data).reshape(-1, data.shape[2])
    cube = local_average(data, backend)
    values, graph = cube.reshape(missing.shape), Graph(*data.shape[:2])
    least = min(LEAST_CLEAR, max(group.clear_share for group in groups) / 2)
    usable = [group for group in groups if group.clear_share >= least]
    windows, weights = _windows(usable), np.zeros(len(graph.start), np.float32)
    for window in windows:
        channels = _channels(window)
        blocks = np.split(np.arange(len(channels)), np.cumsum([len(group.channels) for group in window])[:-1])
        part = values.take(channels, 1)
        for found in field.settle(part, missing.take(channels, 1), blocks, graph, backend):  # noqa: B007
            values[:, channels] = part
            yield lambda: cube
        weights += found / len(windows)
    laplacian = graph.laplacian(weights**regression.KP)

    def refill(group: Group) -> np.ndarray | None:
        helpful = [other for other in usable if other.gap[group.gap].mean() < 1 - LEAST_HELP]
        if not helpful:
            return None
        others = _nearest(helpful, group.day)
        predictors = values.take(_channels(others), 1)
        baseline = _in_time(predictors, group, _channels(others), layout)
        seen = np.mean([~other.gap for other in others], 0, np.float32)
        trust = (seen + 0.05) ** regression.LK
        change = regression.refill(
            values.take(group.channels, 1) - baseline, group.gap, predictors, trust, graph, weights, laplacian, backend.alone()
        )
        return baseline[group.gap] + change

    gapped = [group for group in groups if group.gap.any()]
    for _ in range(PASSES):
        for group, filled in zip(gapped, backend.map(refill, gapped), strict=True):
            if filled is not None:
                where = np.ix_(group.gap, group.channels)
                values[where] = np.where(missing[where], filled, values[where])
        yield lambda: cube
