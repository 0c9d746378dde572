"""What kind of gaps a (rows, cols, channels) mask has."""

import numpy as np


def equal_masks(masks: np.ndarray) -> list[list[int]]:
    """The channels, grouped by their pattern."""
    groups: dict[bytes, list[int]] = {}
    for channel, packed in enumerate(np.moveaxis(np.packbits(masks, 1), 2, 0)):
        groups.setdefault(packed.tobytes(), []).append(channel)
    return list(groups.values())


def is_scattered(gaps: np.ndarray) -> bool:
    """Whether a gap says little about its neighbours, in both directions."""
    share = np.count_nonzero(gaps) / gaps.size
    changes = (np.count_nonzero(gaps != np.roll(gaps, 1, axis)) / gaps.size for axis in (0, 1))
    return all(change > 0.6 * 2 * share * (1 - share) for change in changes)
