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
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import chain
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hnn_cli.commands.memory import total_memory
from hnn_cli.errors import HnnError, InputError
from hnn_cli.formats import Outputs
from hnn_cli.messages import advance, note
from hnn_cli.version import __version__


@dataclass(frozen=True)
class Measurement:
    """The result of a job."""

    figures: dict[str, Any]
    """Plain values, which JSON can hold."""
    picture: np.ndarray = field(default_factory=lambda: np.empty(0))
    """The restored cube in false colour, as (rows, cols, 3) bytes. It is empty if the job makes none."""


class Job(ABC):
    """A unit of work. A subclass is a frozen dataclass whose repr names all that its result depends on."""

    timed = False
    """Whether its running time is measured, so that no other job may run beside it."""

    @property
    def working_bytes(self) -> int:
        """Returns the memory that the job needs, which limits how many run at once."""
        return 0

    @abstractmethod
    def run(self, threads: int) -> Measurement:
        """Does the work on this many threads, and returns the result."""


def run_jobs(jobs: Iterable[Job], folder: Path, threads: int, resume: bool) -> dict[Job, Measurement]:
    """Returns each job's measurement, and saves it in `folder`. With `resume`, saved ones are reused."""
    distinct = list(dict.fromkeys(jobs))
    done = {job: kept for job in distinct if resume and (kept := _load(_file(folder, job, threads)))}
    pending = [job for job in distinct if job not in done]
    workers = min(threads, len(pending), _jobs_in_memory(pending))
    pooled = [job for job in pending if workers > 1 and not job.timed]
    alone = ((job, _run(job, threads)) for job in pending if workers <= 1 or job.timed)
    stage = f"{{}} of {len(distinct)} trials done"
    if done:
        note(f"Resuming: {stage.format(len(done))}. To start afresh, delete .trials in the output folder.")
    with closing(_in_workers(pooled, workers)) as in_pool:
        for job, measurement in chain(in_pool, alone):
            _save(_file(folder, job, threads), measurement)
            done[job] = measurement
            advance(stage.format(len(done)), len(done) / len(distinct))
    return done


def _jobs_in_memory(jobs: Sequence[Job]) -> int:
    """Returns how many of the largest job fit into memory at once."""
    largest = max((job.working_bytes for job in jobs), default=0)
    if largest > total_memory():
        raise InputError(
            f"a method needs about {largest / 1e9:.1f} GB, more than the machine has: add --crop"
        )
    return total_memory() // max(largest, 1)


def _run(job: Job, threads: int) -> Measurement:
    with threadpool_limits(threads), warnings.catch_warnings(action="ignore"):
        return job.run(threads)


def _in_workers(jobs: Sequence[Job], workers: int) -> Generator[tuple[Job, Measurement], None, None]:
    """Runs jobs in worker processes, and yields each with its result as it ends."""
    if not jobs:
        return
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    # `held` closes first, which ends the workers, so that leaving the pool never waits for a long job.
    with ProcessPoolExecutor(workers, context, _start_worker, (lifeline,)) as pool, held:
        # Workers that start now inherit the ignored signal, so that Ctrl-C reaches the parent alone.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            try:
                futures = {pool.submit(_run, job, 1): job for job in jobs}
            finally:
                signal.signal(signal.SIGINT, handler)
            yield from ((futures[future], future.result()) for future in as_completed(futures))
        except BrokenProcessPool:
            raise HnnError("a worker died, perhaps for lack of memory: resume with --threads 1") from None


def _start_worker(lifeline: Connection) -> None:
    """Makes the worker exit once its parent's end of the pipe closes, even if the parent is killed."""

    def watch() -> None:
        with suppress(OSError):
            lifeline.poll(None)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def _file(folder: Path, job: Job, threads: int) -> Path:
    """Returns where a job's result is saved. The name changes with the job and with hnn's version."""
    identity = ascii((__version__, job, threads if job.timed else None))
    return folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:24]}.npz"


def _save(path: Path, measurement: Measurement) -> None:
    with Outputs((), overwrite=True) as outputs:
        figures = json.dumps(measurement.figures)
        np.savez_compressed(outputs.stage(path), figures=figures, picture=measurement.picture)


def _load(path: Path) -> Measurement | None:
    """Returns a saved result, or None if its file is absent or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as stored:
            return Measurement(json.loads(str(stored["figures"])), stored["picture"])
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile, zlib.error):
        return None
