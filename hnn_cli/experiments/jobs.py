"""Runs jobs on all cores and keeps each measurement in a file, so that an interrupted run resumes."""

import hashlib
import json
import multiprocessing
import os
import signal
import threading
import warnings
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hnn_cli.commands.memory import total_memory
from hnn_cli.errors import HnnError, InputError
from hnn_cli.formats import Outputs
from hnn_cli.version import __version__


@dataclass(frozen=True)
class Measurement:
    figures: dict[str, Any]
    """Plain values, which JSON can hold."""
    picture: np.ndarray = field(default_factory=lambda: np.empty(0))


class Job(ABC):
    """A frozen dataclass whose repr names everything that its measurement depends on."""

    timed = False
    """A timed job has the machine to itself."""

    @property
    def working_bytes(self) -> int:
        return 0

    @abstractmethod
    def run(self, threads: int) -> Measurement: ...


OnProgress = Callable[[int, int], None]
"""Takes the number of jobs done, and of all. The first call counts those that an earlier run left."""


def run_jobs(
    jobs: Iterable[Job], folder: Path, threads: int, resume: bool, on_progress: OnProgress
) -> dict[Job, Measurement]:
    distinct = list(dict.fromkeys(jobs))
    measurements = {job: kept for job in distinct if resume and (kept := _load(_file(folder, job, threads)))}
    pending = [job for job in distinct if job not in measurements]
    workers = min(threads, len(pending), _jobs_in_memory(pending))
    pooled = [job for job in pending if workers > 1 and not job.timed]
    single = [job for job in pending if workers <= 1 or job.timed]
    on_progress(len(measurements), len(distinct))
    for batch in _in_workers(pooled, workers), _in_turn(single, threads):
        with closing(batch):
            for job, measurement in batch:
                _save(_file(folder, job, threads), measurement)
                measurements[job] = measurement
                on_progress(len(measurements), len(distinct))
    return measurements


def _jobs_in_memory(jobs: Sequence[Job]) -> int:
    largest = max((job.working_bytes for job in jobs), default=0)
    if largest > total_memory():
        raise InputError(
            f"a method needs about {largest / 1e9:.1f} GB, more than the machine has: add --crop"
        )
    return total_memory() // max(largest, 1)


def _run(job: Job, threads: int) -> Measurement:
    with threadpool_limits(threads), warnings.catch_warnings(action="ignore"):
        return job.run(threads)


def _in_turn(jobs: Sequence[Job], threads: int) -> Generator[tuple[Job, Measurement], None, None]:
    yield from ((job, _run(job, threads)) for job in jobs)


def _in_workers(jobs: Sequence[Job], workers: int) -> Generator[tuple[Job, Measurement], None, None]:
    if not jobs:
        return
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    # `held` closes first, which ends the workers, so that leaving the pool never waits for a long job.
    with ProcessPoolExecutor(workers, context, _start_worker, (lifeline,)) as pool, held:
        try:
            with _deaf_to_interrupts():
                futures = {pool.submit(_run, job, 1): job for job in jobs}
            yield from ((futures[future], future.result()) for future in as_completed(futures))
        except BrokenProcessPool:
            raise HnnError("a worker died, perhaps for lack of memory: resume with --threads 1") from None


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Workers that start meanwhile inherit this, so that Ctrl-C reaches the parent alone."""
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _start_worker(lifeline: Connection) -> None:
    """A worker lives as long as its parent holds the other end of the pipe, so even a kill leaves none."""

    def watch() -> None:
        with suppress(OSError):
            lifeline.poll(None)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def _file(folder: Path, job: Job, threads: int) -> Path:
    identity = ascii((__version__, job, threads if job.timed else None))
    return folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:24]}.npz"


def _save(path: Path, measurement: Measurement) -> None:
    with Outputs((), overwrite=True) as outputs:
        np.savez_compressed(
            outputs.stage(path), figures=json.dumps(measurement.figures), picture=measurement.picture
        )


def _load(path: Path) -> Measurement | None:
    """None for a file that is absent or damaged, so that its job runs again."""
    try:
        with path.open("rb") as file, np.load(file) as stored:
            return Measurement(json.loads(str(stored["figures"])), stored["picture"])
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile, zlib.error):
        return None
