"""Estimates the memory that each pass over a scene takes. The numbers were fitted to measured peaks."""

import math
from itertools import pairwise, product

import numpy as np

from hnn_cli.cube import CubeInfo, Window
from hnn_cli.cube.windows import Tiling
from hnn_cli.engine import series
from hnn_cli.engine.target import Target
from hnn_cli.masking.scene import Scene
from hnn_cli.options.config import Settings
from hnn_cli.options.settings import AREAS, Memory, SolverSettings
from hnn_cli.solvers.backend import available_cores
from hnn_cli.solvers.problem import Channels

_SMALL_ARRAYS = 32 << 20
_MOST_COMPONENTS = 40
_BYTES_A_NEW_ENTRY, _MORE_IN_ONE_PIECE, _MORE_WITH_CHECK = 8, 12, 32
"""The estimate on the new dates, its copies on the way to the file, and its errors."""
_WEIGHT_BYTES = 8
"""For each pixel and date, the weights of the smoother in time."""
_REFERENCE_BYTES, _LAYER_BYTES = 28, 100
"""For each pixel, the screen's references on each date, and the network's layers on each thread."""
_MARK_BYTES = 8
"""For each pixel and date, what a quality band says of the swath, snow and water."""
_FEWEST_SCREEN_THREADS, _MOST_SCREEN_THREADS = 2, 8
_SMALLEST_CELL = 128
"""The screen has room for a window of this side, or of a smaller tile's, with a margin all around."""
_PROBES, _PROBE_SIDE = 3, 96


def tile_bytes(
    scene: Scene, settings: Settings, target: Target | None, rows: int, cols: int, gaps: str = ""
) -> int:
    """Returns the most memory that any part of a run takes with tiles of this size.

    Filling takes less for the kinds of `gaps` that `probe_gaps` names.
    """
    info, pixels = scene.info, rows * cols
    bands, dates = info.shape[2:]
    entries, is_whole = pixels * bands * dates, (rows, cols) == info.shape[:2]
    # A scene in one piece stays as it was read. A check adds two float cubes.
    held = entries * (1 + (info.dtype.itemsize + 2) * is_whole + 8 * settings.check)
    new_entries = pixels * bands * len(target.info.dates) if target else 0
    each_new = _BYTES_A_NEW_ENTRY + _MORE_IN_ONE_PIECE * is_whole + _MORE_WITH_CHECK * settings.check
    resampling = 4 * entries + _WEIGHT_BYTES * pixels * dates + each_new * new_entries
    solving = solver_bytes(settings.solver.memory(gaps or settings.task), pixels, bands * dates)
    screening = _least_screen_room(scene, rows, cols) if scene.is_screened(settings) else 0
    return _SMALL_ARRAYS + max(entries * _reading_bytes(info), screening, held + max(resampling, solving))


def screen_windows(scene: Scene, solver: SolverSettings, tiling: Tiling) -> tuple[list[Window], int]:
    """Returns the windows to screen and the threads to use, within the memory that a tile has anyway.

    Each window is read with a margin, so large ones waste the least. They do not depend on the threads.
    """
    info = scene.info
    rows, cols = min(tiling.size, info.rows), min(tiling.size, info.cols)
    of_solver = solver_bytes(solver.memory(AREAS), rows * cols, math.prod(info.shape[2:]))
    room = max(of_solver, _least_screen_room(scene, rows, cols))
    down = across = 1
    while True:
        (tall, tops), (wide, lefts) = _cuts(info.rows, down), _cuts(info.cols, across)
        spare = room - _screen_bytes(scene, tall * wide, _FEWEST_SCREEN_THREADS)
        if spare >= 0:
            break
        down, across = (down + 1, across) if tall > wide else (down, across + 1)
    fitting = min(_FEWEST_SCREEN_THREADS + spare // (_LAYER_BYTES * tall * wide), _MOST_SCREEN_THREADS)
    corners = product(pairwise(tops), pairwise(lefts))
    windows = [Window(top, left, bottom - top, right - left) for (top, bottom), (left, right) in corners]
    return windows, min(solver.threads or available_cores(), fitting)


def probe_gaps(scene: Scene) -> str:
    """Returns the kind of gaps that a few windows of a scene all show, or else no kind."""
    from hnn_cli.solvers.fill.completion import kind_of_gaps

    info, kinds = scene.info, set()
    layout = Channels.of(len(info.bands), np.arange(len(info.dates), dtype=float))
    for share in (np.arange(_PROBES) + 0.5) / _PROBES:
        centre = Window(int(share * info.rows), int(share * info.cols), 0, 0)
        window = centre.grown(_PROBE_SIDE // 2, info.whole)
        kinds.add(kind_of_gaps(scene.read_hidden(window).reshape(window.rows, window.cols, -1), layout))
        if "" in kinds or len(kinds) > 1:
            return ""
    return kinds.pop()


def solver_bytes(memory: Memory, pixels: int, channels: int) -> int:
    """Returns what a solver with this `memory` takes for a cube."""
    floats = (
        memory.per_channel * channels + memory.per_component * min(channels, _MOST_COMPONENTS) + memory.fixed
    )
    return int(4 * pixels * floats) + memory.per_pair * channels**2


def _reading_bytes(info: CubeInfo) -> int:
    """Returns the bytes of an entry while it is read and converted: up to three copies, and its masks."""
    return max(3 * info.dtype.itemsize, info.dtype.itemsize + 4) + 4


def _screen_bytes(scene: Scene, pixels: int, threads: int) -> int:
    info = scene.info
    (bands, dates), a_date = info.shape[2:], _REFERENCE_BYTES + _MARK_BYTES * scene.has_quality_band
    screening = ((info.dtype.itemsize + 2) * bands + a_date) * dates + _LAYER_BYTES * threads
    return pixels * max(screening, _reading_bytes(info) * bands * dates)


def _least_screen_room(scene: Scene, rows: int, cols: int) -> int:
    """Returns the least memory that the screen gets for a window and its margin, with tiles of this size."""
    info, margin = scene.info, series.screen_margin()
    tall, wide = (max(side + margin, min(side, _SMALLEST_CELL) + 2 * margin) for side in (rows, cols))
    return _screen_bytes(scene, min(tall, info.rows) * min(wide, info.cols), _FEWEST_SCREEN_THREADS)


def _cuts(length: int, count: int) -> tuple[int, list[int]]:
    """Cuts an axis into at most so many of the screen's windows, which are equally long with their margins.

    Returns that length, and where the windows start and end. They start on the screen's grid.
    """
    from hnn_cli.solvers.screen import GRID, MARGIN

    inner = GRID * max(math.ceil((length - 2 * MARGIN) / (count * GRID)), 1)
    return min(inner + 2 * MARGIN, length), [0, *range(MARGIN + inner, length - MARGIN, inner), length]
