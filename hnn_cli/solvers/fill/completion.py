"""Chooses the solvers that fill a cube, by the pattern of its gaps and by hold-out validation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np

from hnn_cli.options.settings import AREAS, SPARSE
from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.fill import admm, clouds, holdout, propagation, spline
from hnn_cli.solvers.interpolate import local_average, zero_missing
from hnn_cli.solvers.numerics import is_scattered
from hnn_cli.solvers.problem import Channels, Stage


@dataclass(frozen=True)
class Tuning:
    """The thresholds that choose a solver.

    The kriging's share was set on the fields of docs/methods/measurements.md, and on single bands and NDVI of
    three optical series. The others were developed with hnn-plus, on the data of that page.
    """

    few_channels: int = 10
    """So few channels hold no subspace worth finding."""
    joint_channels: int = 40
    """Up to so many channels, a joint spline after the low-rank fill gains more than it costs."""
    mostly_observed: float = 0.7
    """That spline is left out if the pixels have at least this share of their entries."""
    few_unseen: float = 0.005
    """Under clouds, a smaller share of pixels that no date observed is not worth a pass of its own."""
    least_kriging_share: float = 0.15
    """A smaller share of kriging in the blend gains too little to be worth its time."""


TUNING = Tuning()
SMALLEST_SIDE = 4
"""A narrower image is only interpolated."""
SMALLEST_KRIGED_SIDE = 12
"""A single variable is kriged if each side has so many pixels, which give three lags of a variogram."""

# Limits on cost
MOST_ENTRIES = 40
"""Expectation propagation costs the cube of the number of observed entries in a pixel."""
SPARSE_ENTRIES = 16
"""With so few it also takes a third less memory than the other solvers."""
TRIAL_DATES, TRIAL_ENTRIES = 12, 2**18
"""The blend with the kriging is fitted on a part of the cube that is no larger."""
MOST_DRAWS, ENTRIES_FOR_DRAWS = 3, 2**16
"""A small cube can hide only few entries, so it gets several trials."""


def plan(cube: np.ndarray, missing: np.ndarray, layout: Channels, backend: Backend) -> list[Stage]:
    """Returns the stages that fill the missing entries of a cube in place. They do no work until they run.

    The first row that fits the gaps chooses the solver:

        Only whole pixels                               spline.fill_pixels
        Areas that groups of channels share             clouds.fill
        Any, in a cube with few channels                spline.fill_entries
        Scattered, with few entries left in a pixel     propagation.fill
        Any other                                       admm.fill

    A spline then fills the pixels that no channel observed. The fill f of a single variable is finally
    blended with its kriging k:

        x = f + w · (k − f),    0 ≤ w ≤ 1.

    The weight w is fitted by least squares on hidden entries, as in stacked regression (Breiman 1996).
    Kriging wins on smooth variables such as temperature, and the others on land cover with sharp edges.
    Where Breiman cross-validates, we hide shifted copies of the real gaps.

    Args:
        cube: (rows, cols, channels) float32, standardised by band. Its gaps hold NaN or a first guess.
        missing: (rows, cols, channels) flags of the entries to fill.
        layout: The band and the date of each channel.
        backend: Where the arithmetic runs.
    """
    stages = _stages_for_gaps(cube, missing, layout, backend)
    if np.ptp(layout.band) == 0 and min(cube.shape[:2]) >= SMALLEST_KRIGED_SIDE and missing.any():
        stages.append(Stage(1, _blend_with_kriging(cube, missing, layout, backend)))
    return stages


def kind_of_gaps(missing: np.ndarray, layout: Channels) -> str:
    """Returns the key of the memory that `plan` needs for these (rows, cols, channels) gaps."""
    seen = ~np.asarray(missing.all(2))
    if not (missing[seen].any(0) & ~missing[seen].all(0)).any():
        return AREAS
    if not is_scattered(missing, seen):
        return AREAS if clouds.group_channels(missing, layout) else ""
    is_propagated_alone = missing.shape[2] > TUNING.joint_channels and np.ptp(layout.band) > 0
    return SPARSE if is_propagated_alone and (~missing[seen]).sum(1).mean() <= SPARSE_ENTRIES else ""


def _stages_for_gaps(
    cube: np.ndarray, missing: np.ndarray, layout: Channels, backend: Backend
) -> list[Stage]:
    start = Stage(0, _interpolate(cube, backend))
    unseen, channels = np.asarray(missing.all(2)), cube.shape[2]
    if min(unseen.shape) < SMALLEST_SIDE or unseen.all():
        return [start]
    pixels = [Stage(spline.ROUNDS, spline.fill_pixels(cube, unseen, backend))] if unseen.any() else []
    entries = np.count_nonzero(~missing) / np.count_nonzero(~unseen)
    if entries == channels:
        return [start, *pixels]
    joint = [Stage(spline.ROUNDS, spline.fill_entries(cube, missing, backend))]
    groups = clouds.group_channels(missing, layout)
    is_random = is_scattered(missing, ~unseen)
    if groups and not is_random:
        together = Stage(1, clouds.fill(cube, missing, groups, layout, backend))
        return [together, *pixels] if unseen.mean() > TUNING.few_unseen else [together]
    if channels <= TUNING.few_channels:
        return [start, *joint]
    solver = propagation if is_random and entries <= MOST_ENTRIES else admm
    first = Stage(solver.ROUNDS, solver.fill(cube, missing, backend))
    is_joint = channels <= TUNING.joint_channels and entries < TUNING.mostly_observed * channels
    return [start, first, *(joint if is_joint else pixels)]


def _interpolate(cube: np.ndarray, backend: Backend) -> Iterator[None]:
    cube[:] = local_average(cube, backend)
    yield from ()


def _blend_with_kriging(
    cube: np.ndarray, missing: np.ndarray, layout: Channels, backend: Backend
) -> Iterator[None]:
    """Moves the filled entries of one variable toward their kriging, by the share that a trial finds best."""
    from hnn_cli.solvers.fill.kriging import krige

    observed = np.where(missing, np.float32(np.nan), cube)
    box = _trial_box(np.isnan(observed))
    dates = np.flatnonzero(np.isfinite(observed[box]).any((0, 1))) + box[2].start
    truth, part = observed[box[:2]][..., dates], replace(layout.select(dates), screened=None)
    trials = min(1 + ENTRIES_FOR_DRAWS // truth.size, MOST_DRAWS) if truth.size else 0
    covariance, variance = 0.0, 1e-20
    for hidden in islice(holdout.draws(np.isfinite(truth), np.isnan(truth), seed=0), trials):
        filled = np.where(hidden, np.float32(np.nan), truth)
        kriged = krige(filled, part.day, backend.threads)
        for stage in _stages_for_gaps(filled, np.isnan(filled), part, backend):
            list(stage.run)
        difference = zero_missing((kriged - filled)[hidden])
        covariance += float(difference @ (truth - filled)[hidden])
        variance += float(difference @ difference)
    if (share := min(covariance / variance, 1)) >= TUNING.least_kriging_share:
        kriged = krige(observed, layout.day, backend.threads)
        np.add(cube, share * (kriged - cube), out=cube, where=missing & np.isfinite(kriged))
    yield


def _trial_box(missing: np.ndarray) -> tuple[slice, ...]:
    """Returns the slices of a box that holds many gaps and many observations."""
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
