"""Blends the general fill of a single variable with its kriging, by how each does on hidden entries.

Kriging wins on smooth fields such as temperature, and the general fill where there are edges and land
cover. Their blend is fitted by least squares, as in stacked regression (Breiman 1996).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.fill import holdout
from hnn_cli.solvers.fill.kriging import krige
from hnn_cli.solvers.interpolate import zero_missing
from hnn_cli.solvers.problem import Channels

ROUNDS = 1

# Set on the fields of docs/methods/measurements.md, and on single bands and NDVI of three optical series.
TRIAL_DATES, TRIAL_ENTRIES = 12, 2**18
"""The blend is fitted on a part of the cube that is no larger."""
LEAST_SHARE = 0.15
"""A smaller share of kriging gains too little to be worth its time."""
MOST_DRAWS, ENTRIES_FOR_DRAWS = 3, 2**16
"""A small cube hides few entries, so it is tried more than once."""

Fill = Callable[[np.ndarray, Channels], None]
"""Fills the NaN of a (rows, cols, channels) cube in place."""


def _trial_part(missing: np.ndarray) -> tuple[slice, ...]:
    """Returns a box that is rich in both gaps and observations."""
    dates = min(missing.shape[2], TRIAL_DATES)
    pixels = TRIAL_ENTRIES // dates
    rows = min(len(missing), max(math.isqrt(pixels), pixels // missing.shape[1]))
    sizes = rows, min(missing.shape[1], pixels // rows), dates
    spans = (
        [slice(start, start + size) for start in np.unique(np.linspace(0, length - size, 4).astype(int))]
        for length, size in zip(missing.shape, sizes, strict=True)
    )

    def richness(box: tuple[slice, ...]) -> float:
        gaps = missing[box].mean((0, 1))
        return float((gaps * (1 - gaps) ** 2).sum())

    return max(product(*spans), key=richness)


def _kriging_share(observed: np.ndarray, layout: Channels, general: Fill, threads: int) -> float:
    """Returns the weight of kriging in the best blend. `observed` is (rows, cols, dates), NaN in gaps."""
    box = _trial_part(np.isnan(observed))
    seen = np.flatnonzero(np.isfinite(observed[box]).any((0, 1))) + box[2].start
    truth, layout = observed[box[:2]][..., seen], replace(layout.select(seen), screened=None)
    if not truth.size:
        return 0.0
    draws, gain, cost = holdout.draws(np.isfinite(truth), np.isnan(truth), seed=0), 0.0, 1e-20
    for hidden in islice(draws, min(1 + ENTRIES_FOR_DRAWS // truth.size, MOST_DRAWS)):
        filled = np.where(hidden, np.float32(np.nan), truth)
        kriged = krige(filled, layout.day, threads)
        general(filled, layout)
        difference = zero_missing((kriged - filled)[hidden])
        gain += float(difference @ (truth - filled)[hidden])
        cost += float(difference @ difference)
    return min(max(gain / cost, 0), 1)


def fill(
    cube: np.ndarray, missing: np.ndarray, layout: Channels, general: Fill, backend: Backend
) -> Iterator[None]:
    """Improves the `general` fill of one variable's (rows, cols, dates), in place."""
    observed = np.where(missing, np.float32(np.nan), cube)
    share = _kriging_share(observed, layout, general, backend.threads)
    if share >= LEAST_SHARE:
        kriged = krige(observed, layout.day, backend.threads)
        np.add(cube, share * (kriged - cube), out=cube, where=missing & np.isfinite(kriged))
    yield
