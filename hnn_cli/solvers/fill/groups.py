"""Channels that share their gaps, as the bands of one date share its clouds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hnn_cli.solvers.problem import Channels, equal_masks

ALIKE = 0.8
"""Masks of one date that overlap this much are taken as one."""


@dataclass(frozen=True)
class Group:
    channels: np.ndarray
    gap: np.ndarray
    """For each pixel, whether any of the channels is missing."""
    day: float

    @cached_property
    def clear_share(self) -> float:
        return 1 - np.count_nonzero(self.gap) / self.gap.size


def group_channels(missing: np.ndarray, layout: Channels, most_a_date: int) -> list[Group] | None:
    """The groups in order of time, or None if a date has more of them than allowed."""
    groups = []
    for date in np.unique(layout.date):
        own = np.flatnonzero(layout.date == date)
        found: list[Group] = []
        for members in equal_masks(missing[..., own]):
            new = Group(own[members], missing[..., own[members[0]]].ravel(), float(layout.day[own[0]]))
            for index, old in enumerate(found):
                either = old.gap | new.gap
                if (old.gap & new.gap).sum() >= ALIKE * either.sum() and _keeps_clear(old, new, either):
                    found[index] = Group(np.concatenate([old.channels, new.channels]), either, old.day)
                    break
            else:
                found.append(new)
            if len(found) > most_a_date:
                return None
        groups += found
    return sorted(groups, key=lambda group: group.day)


def _keeps_clear(first: Group, second: Group, either: np.ndarray) -> bool:
    return bool(1 - either.mean() >= ALIKE * max(first.clear_share, second.clear_share))
