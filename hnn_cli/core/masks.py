"""What kind of gaps a (rows, cols, channels) mask has."""

import numpy as np


def equal_masks(masks: np.ndarray) -> list[list[int]]:
    """The channels, grouped by their pattern."""
    groups: dict[bytes, list[int]] = {}
    for channel, packed in enumerate(np.moveaxis(np.packbits(masks, 1), 2, 0)):
        groups.setdefault(packed.tobytes(), []).append(channel)
    return list(groups.values())


def is_scattered(gaps: np.ndarray, among: np.ndarray) -> bool:
    """Whether a gap says little about its neighbours in both directions, among the given pixels."""
    rows = np.unique(np.linspace(0, len(gaps) - 1, 64).astype(int))
    beside = np.roll(gaps[rows], 1, 1), np.roll(among[rows], 1, 1)
    for other, valid in beside, (gaps[rows - 1], among[rows - 1]):
        pairs = valid & among[rows]
        share = gaps[rows][pairs].sum(0) / max(1, pairs.sum())
        if (gaps[rows] != other)[pairs].sum() <= 0.6 * pairs.sum() * (2 * share * (1 - share)).sum():
            return False
    return True


def sample(among: np.ndarray, count: int) -> np.ndarray:
    """The sorted indices of at most so many true entries, drawn with a fixed seed."""
    indices = np.flatnonzero(among)
    return np.sort(np.random.default_rng(0).choice(indices, min(count, len(indices)), replace=False))
