"""Runs the engine's work on Dask. Scheduling, and redoing the work of a lost worker, are Dask's own."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from hnn_cli.commands.checkpoints import Checkpoints
from hnn_cli.cube import Window
from hnn_cli.engine.pipeline import Plan, Runner, Work
from hnn_cli.engine.tiles import TileResult, solve_tile
from hnn_cli.errors import HnnError, InputError
from hnn_cli.masking.scene import Scene
from hnn_cli.messages import advance, note
from hnn_cli.options.config import Settings

_CONNECT_SECONDS = 10
_WINDOWS_AHEAD = 2
"""So many finished windows may wait for each worker, until this process has written them."""
_LOOPBACK = "127.0.0.1"
_ALLOCATOR = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}
"""The limits that glibc reaches by itself. Under Dask's own, every temporary array costs fresh pages."""


class ClusterRunner(Runner):
    """Sends each window and tile to a Dask worker."""

    is_distributed = True

    def __init__(self, client: Any, store: Checkpoints) -> None:
        super().__init__()
        self._client, self._store = client, store

    def map(
        self,
        stage: str,
        work: Work,
        scene: Scene,
        windows: Sequence[Window],
        *arguments: Any,
        margin: int = 0,
    ) -> Iterator[Any]:
        """Yields what `work` gives for each window, in their order."""
        for done, future in enumerate(self._submit(work, scene, windows, arguments)):
            advance(stage, done / len(windows))
            yield _answer(future)[1]

    def solve(self, plan: Plan, waiting: list[Window], total: int) -> Iterator[tuple[Window, TileResult]]:
        """Yields each waiting tile with its result, as soon as a worker has it."""
        from distributed import as_completed

        if total == 1:
            note("The scene fits in one tile, so one worker gets it; --tile-size spreads it.")
        finished = as_completed(self._submit(solve_tile, plan.scene, waiting, (plan.job,)), self._client.loop)
        for done in range(total - len(waiting), total):
            advance(f"{done} of {total} tiles done", done / total)
            yield _answer(next(finished))

    def finish(self, work: Callable[[Window], Any], windows: Sequence[Window]) -> Iterator[Any]:
        """Yields what `work` gives for each window, in their order. The workers stay only a little ahead.

        If one of them cannot see the work folder, this process does the work.
        """
        sees = self._client.run(self._store.is_seen(), on_error="return")
        if not sees or any(answer is not True for answer in sees.values()):
            note("Not all workers see the work folder, so this process blends the tiles.")
            yield from super().finish(work, windows)
            return
        shared = self._client.submit(lambda: work, pure=False)
        futures = (self._client.submit(_call, window, shared, pure=False) for window in windows)
        pending = deque(islice(futures, _WINDOWS_AHEAD * len(sees)))
        while pending:
            pending.extend(islice(futures, 1))
            yield _answer(pending.popleft())[1]

    def _submit(self, work: Work, scene: Scene, windows: Sequence[Window], arguments: Any) -> Any:
        # A task, unlike scattered data, is sent once and still comes back after a worker's death.
        shared = self._client.submit(lambda: lambda window: work(scene, window, *arguments), pure=False)
        return self._client.map(_call, windows, bound=shared, pure=False)


def _call(window: Window, bound: Callable[[Window], Any]) -> tuple[Window, Any]:
    return window, bound(window)


def _answer(future: Any) -> tuple[Window, Any]:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        raise HnnError("workers keep dying on one tile: lower --max-memory") from error
    finally:
        future.release()


@contextmanager
def open_runner(settings: Settings, store: Checkpoints) -> Iterator[Runner]:
    """Joins the settings' scheduler, or else starts their number of local workers."""
    scheduler = settings.scheduler
    try:
        import dask
        from distributed import Client, LocalCluster
    except ImportError:
        flag = "--scheduler" if scheduler else "--workers"
        raise InputError(f"{flag} needs Dask: pip install 'dask[array,distributed]'") from None

    with ExitStack() as stack:
        # Dask logs pages about a lost worker, which it then deals with. What it cannot deal with, it raises.
        stack.callback(logging.disable, logging.NOTSET)
        logging.disable(logging.CRITICAL)
        address = scheduler
        if scheduler is None:
            stack.enter_context(dask.config.set({"logging.distributed": "critical", **_ALLOCATOR}))
            address = stack.enter_context(
                LocalCluster(
                    n_workers=settings.workers,
                    threads_per_worker=1,
                    memory_limit=0,
                    host=_LOOPBACK,
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                    # Without it, the workers of Dask 2024.8 serve HTTP on every interface.
                    worker_dashboard_address=f"{_LOOPBACK}:0",
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler}: check --scheduler") from error
        yield ClusterRunner(client, store)
