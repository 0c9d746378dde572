"""Chooses how to fill a cube from the kind of its gaps."""

from collections.abc import Iterator

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.fill import annealing, clouds, scattered, steering
from hnn_cli.solvers.fill.groups import group_channels
from hnn_cli.solvers.interpolate import local_average
from hnn_cli.solvers.problem import Channels, Stage, is_scattered

FEW_CHANNELS = 10
"""So few hold no subspace worth finding."""
COUPLED_CHANNELS = 40
"""Up to so many, bending them together gains more than it costs."""
MOST_ENTRIES = 40
"""Solving each pixel exactly costs the cube of its number of observed entries."""
MOST_GROUPS = 16
SMALLEST_SIDE = 4
SMALLEST_FIELD = 12
"""A single variable is kriged if each side has so many pixels, which give three lags of a variogram."""
FEW_UNSEEN = 0.005
"""Under clouds, so small a share of pixels that no date saw is not worth a pass of its own."""
MOSTLY_SEEN = 0.7


def _start(cube: np.ndarray, backend: Backend) -> Iterator[None]:
    cube[:] = local_average(cube, backend)
    yield from ()


def plan(cube: np.ndarray, missing: np.ndarray, layout: Channels, backend: Backend) -> list[Stage]:
    """The stages that fill the missing entries in place. They do no work until they run."""
    stages = _by_gaps(cube, missing, layout, backend)
    if np.ptp(layout.band) == 0 and min(cube.shape[:2]) >= SMALLEST_FIELD and missing.any():
        from hnn_cli.solvers.fill import stacking

        def general(part: np.ndarray, channels: Channels) -> None:
            for stage in _by_gaps(part, np.isnan(part), channels, backend):
                list(stage.run)

        stages.append(Stage(stacking.ROUNDS, stacking.fill(cube, missing, layout, general, backend)))
    return stages


def _by_gaps(cube: np.ndarray, missing: np.ndarray, layout: Channels, backend: Backend) -> list[Stage]:
    start = Stage(0, _start(cube, backend))
    unseen, channels = np.asarray(missing.all(2)), cube.shape[2]
    if min(unseen.shape) < SMALLEST_SIDE or unseen.all():
        return [start]
    pixels = [Stage(steering.ROUNDS, steering.fill_pixels(cube, unseen, backend))] if unseen.any() else []
    entries = np.count_nonzero(~missing) / np.count_nonzero(~unseen)
    if entries == channels:
        return [start, *pixels]
    coupled = [Stage(steering.ROUNDS, steering.fill_entries(cube, missing, backend))]
    groups = group_channels(missing, layout, MOST_GROUPS)
    is_random = is_scattered(missing, ~unseen)
    if groups and not is_random:
        together = Stage(clouds.ROUNDS, clouds.fill(cube, missing, groups, layout, backend))
        return [together, *pixels] if unseen.mean() > FEW_UNSEEN else [together]
    if channels <= FEW_CHANNELS:
        return [start, *coupled]
    solver = scattered if is_random and entries <= MOST_ENTRIES else annealing
    first = Stage(solver.ROUNDS, solver.fill(cube, missing, backend))
    return [
        start,
        first,
        *(coupled if channels <= COUPLED_CHANNELS and entries < MOSTLY_SEEN * channels else pixels),
    ]
