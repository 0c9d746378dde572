"""Runs tiles on Dask. Scheduling, and redoing the work of a lost worker, are Dask's own."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from hnn_cli.cube import Window
from hnn_cli.errors import HnnError, InputError

Answer = TypeVar("Answer")

_CONNECT_SECONDS = 10
_LOOPBACK = "127.0.0.1"


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client

    def map(
        self, work: Callable[[Window], Answer], tiles: Sequence[Window]
    ) -> Iterator[tuple[Window, Answer]]:
        """Each tile with its answer, as they finish."""
        from distributed import KilledWorker, as_completed

        # A task, unlike scattered data, is sent once and still comes back after a worker's death.
        shared = self._client.submit(lambda: work, pure=False)
        finished = as_completed(self._client.map(_call, tiles, work=shared, pure=False), self._client.loop)
        for future in finished:
            try:
                yield future.result()
            except KilledWorker as error:
                raise HnnError("workers keep dying on one tile: lower --max-memory") from error
            future.release()


def _call(tile: Window, work: Callable[[Window], Answer]) -> tuple[Window, Answer]:
    return tile, work(tile)


@contextmanager
def open_cluster(scheduler: str | None, workers: int | None) -> Iterator[Cluster | None]:
    """Joins the scheduler at an address, or else starts that many worker processes, or else none."""
    if not (scheduler or workers):
        yield None
        return
    try:
        import dask
        from distributed import Client, LocalCluster
    except ImportError:
        flag = "--scheduler" if scheduler else "--workers"
        raise InputError(f"{flag} needs Dask: install the extra hnn-cli[dask]") from None

    with ExitStack() as stack:
        # Dask logs pages about a lost worker, which it then deals with. What it cannot deal with, it raises.
        stack.callback(logging.disable, logging.NOTSET)
        logging.disable(logging.CRITICAL)
        address = scheduler
        if scheduler is None:
            stack.enter_context(dask.config.set({"logging.distributed": "critical"}))
            address = stack.enter_context(
                LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    memory_limit=0,
                    host=_LOOPBACK,
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler}: check --scheduler") from error
        yield Cluster(client)
