"""Chooses observed entries to hide for hold-out validation, by shifting the real gaps elsewhere."""

from collections.abc import Iterator

import numpy as np

from hnn_cli.solvers.numerics import equal_masks, is_scattered

HIDDEN_SHARE = 0.1
"""The share of the observed entries that is hidden. More would make the trial harder than the real fill."""
MOST_COPIES = 32
MOST_DRAWS = 12
ENTRIES_FOR_DRAWS = 7_000_000


def _thinned(hidden: np.ndarray, wanted: int, cell: int, rng: np.random.Generator) -> np.ndarray:
    """Keeps whole square cells, drawn at random, until they hold the wanted number of entries."""
    y, x = np.ogrid[: hidden.shape[0], : hidden.shape[1]]
    cells = y // cell * (hidden.shape[1] // cell + 1) + x // cell
    turn = rng.permutation(cells.max() + 1)[cells]
    return hidden & (turn <= np.partition(turn[hidden], wanted - 1)[wanted - 1])


def _choose(observed: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Flags the entries to hide. All channels get the same shifts, so that shared gaps stay shared."""
    rows, cols = observed.shape[:2]
    shifts = (rng.uniform(0.1, 0.9, (MOST_COPIES, 2)) * (rows, cols)).astype(int)
    hidden, cell = np.zeros_like(observed), int(np.clip(min(rows, cols) // 6, 1, 48))
    for group in equal_masks(np.concatenate([observed, gaps])):
        seen, real = observed[..., group[0]], gaps[..., group[0]]
        wanted = int(np.ceil(HIDDEN_SHARE * seen.sum()))
        if seen.sum() < 2 or not real.any():
            continue
        moved = np.zeros_like(seen)
        for shift in shifts:
            moved |= np.roll(real, shift, (0, 1)) & seen
            if moved.sum() >= wanted / 2:
                break
        if moved.sum() > wanted:
            moved = _thinned(moved, wanted, 1 if is_scattered(real[..., None], real | seen) else cell, rng)
        if moved.sum() < seen.sum():
            hidden[..., group] = moved[..., None]
    return hidden


def draws(observed: np.ndarray, gaps: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    """Yields the (rows, cols, channels) flags of the entries to hide in each trial.

    `observed` and `gaps` are flags of that shape too. A small scene has room for few clouds, so it gets
    more trials.
    """
    rng, inside = np.random.default_rng(seed), np.asarray((observed | gaps).any(2))
    repeats = 1 if is_scattered(gaps, inside) else ENTRIES_FOR_DRAWS // gaps.size
    for _ in range(min(max(repeats, 1), MOST_DRAWS)):
        if (hidden := _choose(observed, gaps, rng)).any():
            yield hidden
