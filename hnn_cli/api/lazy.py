"""Puts the engine's work into a Dask graph, for a chunked array. Nothing is computed here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed
from dask.delayed import Delayed
from dask.graph_manipulation import bind, clone

from hnn_cli.api.arrays import Unwrapped
from hnn_cli.api.masks import sample_of, settled
from hnn_cli.cube import CubeInfo, Window
from hnn_cli.cube.windows import Tiling, largest_tiling, sized_tiling
from hnn_cli.engine import memory, pipeline, reporting
from hnn_cli.engine.assembly import Piece
from hnn_cli.engine.pipeline import Work
from hnn_cli.engine.reporting import Report
from hnn_cli.engine.target import Target
from hnn_cli.engine.tiles import TileJob, TileOutcome, TileResult, solve_tile
from hnn_cli.masking.dates import SHIFT_MARGIN
from hnn_cli.masking.scene import Scene
from hnn_cli.options.config import Settings

TILE_BYTES = 2**30
"""What the solver may take for one tile. Tiles do not follow the chunks, so neither does the result."""


class _Graph(pipeline.Runner):
    """Turns each piece of work into a task, which gets only its own part of the input."""

    is_distributed = True

    def __init__(self, given: Unwrapped, margin: int) -> None:
        super().__init__()
        self._whole, self._margin = given.info.whole, margin
        arrays = given.values, given.mask, given.footprint
        self._arrays = [da.asarray(array) for array in arrays if array is not None]

    def call(self, work: Work, *arguments: Any) -> Any:
        """Returns a delayed call. Among its arguments, only lists are searched for delayed results."""
        inner = (
            a if isinstance(a, Delayed | list | da.Array) else delayed(a, traverse=False) for a in arguments
        )
        return delayed(work)(*inner)

    def map(
        self,
        stage: str,
        work: Work,
        scene: Scene,
        windows: Sequence[Window],
        *arguments: Any,
        margin: int = 0,
    ) -> list[Any]:
        """Returns a delayed call for each window."""
        arrays = self.after(scene, *arguments)
        return [self.at(work, scene, window, arrays, *arguments, margin=margin) for window in windows]

    def after(self, *earlier: Any) -> list[Any]:
        """Returns the input, read afresh once `earlier` is done, so that no chunk waits in memory."""
        waited = [each for each in earlier if isinstance(each, Delayed)]
        return [_afresh(array, waited) for array in self._arrays] if waited else self._arrays

    def at(
        self, work: Work, scene: Any, window: Window, arrays: list[Any], *rest: Any, margin: int = 0
    ) -> Any:
        """Returns a delayed call for one window, which may read a `margin` around it."""
        part = window.grown(self._margin + margin, self._whole)
        return self.call(
            partial(_on_part, work, window, part), scene, [array[part.slices] for array in arrays], *rest
        )


def tiling_of(scene: Scene, settings: Settings, target: Target | None) -> Tiling:
    """Returns the tiles of a chunked input."""
    info, side = scene.info, settings.tile_size

    def fits(rows: int, cols: int) -> bool:
        return memory.tile_bytes(scene, settings, target, rows, cols) <= TILE_BYTES

    return sized_tiling(info.rows, info.cols, side) if side else largest_tiling(info.rows, info.cols, fits)


def restore_lazily(
    given: Unwrapped,
    settings: Settings,
    target: Target | None,
    infos: Mapping[str, CubeInfo],
    arrays_of: Callable[[Piece], Mapping[str, np.ndarray]],
) -> tuple[dict[str, Any], Any, Work]:
    """Returns a Dask array for each of `infos`, the delayed report, and a way to delay a call on it.

    `arrays_of` takes those arrays from a finished window.
    """
    info, scene = given.info, given.scene(empty=True)
    tiling = tiling_of(scene, settings, target)
    if len(tiling.tiles) > 1:  # Dask already keeps the cores busy.
        settings = settings.with_default_threads(1)
    graph = _Graph(given, scene.margin + SHIFT_MARGIN * settings.coregister)
    promised = None if given.mask is None else graph.call(settled, scene, given.clues, sample_of(given.mask))
    plan = pipeline.make_plan(scene, settings, tiling, graph, promised)
    planned, job = plan.scene, plan.job
    results = dict(zip(tiling.tiles, graph.map("", _solve, planned, tiling.tiles, job), strict=True))

    inputs, finish, pieces = graph.after(plan), partial(_finish, tiling, arrays_of), {}
    for window in pipeline.windows_of(tiling, info):
        tiles = [results[tile] for tile, _ in tiling.parts(window)]
        pieces[window] = graph.at(finish, planned, window, inputs, job, tiles)

    def joined(name: str) -> Any:
        def block(window: Window) -> Any:
            shape = (window.rows, window.cols, *infos[name].shape[2:])
            return da.from_delayed(delayed(getitem)(pieces[window], name), shape, infos[name].dtype)

        rows = groupby(pieces, lambda window: window.top)
        whole = da.concatenate([da.concatenate(list(map(block, row)), axis=1) for _, row in rows])
        sizes = zip(given.values.chunks, whole.shape, strict=True)
        return whole.rechunk(tuple(chunks if sum(chunks) == size else -1 for chunks, size in sizes))

    report = graph.call(_with_outcomes, plan.report, [result.outcome for result in results.values()])
    return {name: joined(name) for name in infos}, report, graph.call


def _afresh(array: Any, waited: list[Any]) -> Any:
    """Binds a copy of an array to `waited`. If Dask cannot copy its graph, the passes share its chunks."""
    try:
        clone(array).__dask_graph__().validate()
    except (ValueError, KeyError):
        return array
    return bind(array, waited)


def _on_part(work: Work, window: Window, part: Window, scene: Scene, arrays: list[Any], *rest: Any) -> Any:
    """Does the work of one window, on a scene that holds only the `part` that it needs."""
    readers: dict[str, Any] = {"source": scene.source, "clouds": scene.clouds, "footprint": scene.footprint}
    for name, array in zip([name for name, reader in readers.items() if reader], arrays, strict=True):
        readers[name] = replace(readers[name], values=np.asarray(array), part=part)
    return work(replace(scene, **readers), window, *rest)


def _solve(scene: Scene, tile: Window, job: TileJob) -> TileResult:
    result = solve_tile(scene, tile, job)
    reporting.warn_of_convergence([result.outcome], job.settings)
    return result


def _finish(
    tiling: Tiling,
    arrays_of: Callable[[Piece], Mapping[str, np.ndarray]],
    scene: Scene,
    window: Window,
    job: TileJob,
    results: list[TileResult],
) -> Mapping[str, np.ndarray]:
    store = pipeline.TileStore()
    for (tile, _), result in zip(tiling.parts(window), results, strict=True):
        store.save(tile, result)
    return arrays_of(pipeline.blended_piece(scene, job, tiling, store.reader(), window))


def _with_outcomes(report: Report, outcomes: list[TileOutcome]) -> Report:
    report = replace(report, outcomes=outcomes)
    reporting.warn_of_result(report)
    return report
