"""Puts the engine's steps into a Dask graph, for a chunked array. Nothing is computed here."""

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
from hnn_cli.cube import CubeInfo, Window
from hnn_cli.cube.windows import Tiling, largest_tiling, sized_tiling
from hnn_cli.engine import engine, remarks
from hnn_cli.engine.account import Account
from hnn_cli.engine.assembly import Piece
from hnn_cli.engine.engine import Work
from hnn_cli.engine.goal import Goal
from hnn_cli.engine.survey import Survey
from hnn_cli.engine.tiles import TileJob, TileOutcome, TileResult
from hnn_cli.masking import shifting
from hnn_cli.masking.feed import Feed

TILE_BYTES = 2**30
"""What the solver may take for one tile. Tiles do not follow the chunks, so neither does the result."""


class _Graph(engine.Runner):
    apart = True

    def __init__(self, given: Unwrapped, margin: int) -> None:
        super().__init__()
        self._whole, self._margin = given.info.whole, margin
        self._arrays = [da.asarray(array) for array in (given.values, given.mask) if array is not None]

    def call(self, step: Work, *arguments: Any) -> Any:
        """Only lists are searched for the results of other steps."""
        inner = (
            a if isinstance(a, Delayed | list | da.Array) else delayed(a, traverse=False) for a in arguments
        )
        return delayed(step)(*inner)

    def map(
        self, stage: str, step: Work, feed: Feed, windows: Sequence[Window], *arguments: Any, margin: int = 0
    ) -> list[Any]:
        arrays = self.after(feed, *arguments)
        return [self.at(step, feed, window, arrays, *arguments, margin=margin) for window in windows]

    def after(self, *steps: Any) -> list[Any]:
        """The input, read afresh once these are done. Or every chunk would wait in memory until then."""
        waited = [step for step in steps if isinstance(step, Delayed)]
        return [_afresh(array, waited) for array in self._arrays] if waited else self._arrays

    def at(
        self, step: Work, feed: Any, window: Window, arrays: list[Any], *rest: Any, margin: int = 0
    ) -> Any:
        part = window.grown(self._margin + margin, self._whole)
        return self.call(
            partial(_at, step, window, part), feed, [array[part.slices] for array in arrays], *rest
        )


def restore_later(
    given: Unwrapped,
    goal: Goal,
    layers_of: Callable[[Piece], Mapping[str, np.ndarray]],
    infos: Mapping[str, CubeInfo],
) -> tuple[dict[str, Any], Callable[[Callable[[Account], Any]], Any]]:
    """A Dask array for each of the layers, whose `infos` are given, and a way to ask the account."""
    info, scene = given.info, given.scene(empty=True)
    tiling = _tiling(info, goal)
    if len(tiling.tiles) > 1 and goal.settings.threads is None:  # Dask already keeps the cores busy
        goal = replace(goal, config=replace(goal.config, solver=replace(goal.settings, threads=1)))
    graph = _Graph(given, scene.margin + shifting.MARGIN * goal.config.coregister)
    plan = engine.make_plan(Feed(scene), goal, tiling, graph)
    feed, job = plan.feed, plan.job
    results = dict(zip(tiling.tiles, graph.map("", _solve, feed, tiling.tiles, job), strict=True))

    arrays, finish, pieces = graph.after(plan), partial(_finish, tiling, layers_of), {}
    for window in engine.windows_of(tiling, info):
        pieces[window] = graph.at(
            finish, feed, window, arrays, job, [results[t] for t, _ in tiling.parts(window)]
        )

    def layer(name: str) -> Any:
        def block(window: Window) -> Any:
            shape = (window.rows, window.cols, *infos[name].shape[2:])
            return da.from_delayed(delayed(getitem)(pieces[window], name), shape, infos[name].dtype)

        rows = groupby(pieces, lambda window: window.top)
        whole = da.concatenate([da.concatenate(list(map(block, row)), axis=1) for _, row in rows])
        sizes = zip(given.values.chunks, whole.shape, strict=True)
        return whole.rechunk(tuple(chunks if sum(chunks) == size else -1 for chunks, size in sizes))

    outcomes = [each.outcome for each in results.values()]
    account = graph.call(_account, goal, plan.survey, outcomes, feed.shifts)
    return {name: layer(name) for name in infos}, lambda figure: graph.call(figure, account)


def _afresh(array: Any, waited: list[Any]) -> Any:
    """Dask cannot copy every kind of graph. Then the chunks are shared between the passes."""
    try:
        clone(array).__dask_graph__().validate()
    except (ValueError, KeyError):
        return array
    return bind(array, waited)


def _tiling(info: CubeInfo, goal: Goal) -> Tiling:
    if goal.tile_size:
        return sized_tiling(info.rows, info.cols, goal.tile_size)
    return largest_tiling(
        info.rows, info.cols, lambda *sides: engine.tile_bytes(goal, info, *sides) <= TILE_BYTES
    )


def _at(step: Work, window: Window, part: Window, feed: Feed, arrays: list[Any], *rest: Any) -> Any:
    """Takes a step with a scene that holds only the `part` that it needs."""
    scene = feed.scene
    held: list[Any] = [scene.source, scene.clouds]
    for index, array in enumerate(arrays):
        held[index] = replace(held[index], values=np.asarray(array), part=part)
    return step(feed.with_scene(source=held[0], clouds=held[1]), window, *rest)


def _solve(feed: Feed, tile: Window, job: TileJob) -> TileResult:
    result = engine.solve_tile(feed, tile, job)
    remarks.on_convergence([result.outcome], job.goal)
    return result


def _finish(
    tiling: Tiling,
    layers_of: Callable[[Piece], Mapping[str, np.ndarray]],
    feed: Feed,
    window: Window,
    job: TileJob,
    results: list[TileResult],
) -> Mapping[str, np.ndarray]:
    store = engine.TileStore()
    for (tile, _), result in zip(tiling.parts(window), results, strict=True):
        store.save(tile, result)
    return layers_of(engine.joined_piece(feed, job, tiling, store, window))


def _account(goal: Goal, survey: Survey, outcomes: list[TileOutcome], shifts: np.ndarray | None) -> Account:
    account = Account(goal, survey, outcomes, shifts=shifts)
    remarks.on_check(account)
    return account
