"""Chooses where the arithmetic runs: in NumPy on a pool of threads, or on a PyTorch device.

The solvers use only the functions and methods that both libraries spell alike, through `Backend.xp`.
Matrices of channels by channels stay in NumPy, in float64, on either path.
"""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from threading import current_thread, main_thread
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from hnn_cli.errors import HnnError, InputError
from hnn_cli.messages import CommandHint, Message

Array = Any
"""A NumPy array or a PyTorch tensor."""

Item = TypeVar("Item")
Answer = TypeVar("Answer")

CACHE_ENTRIES, DEVICE_ENTRIES = 1 << 18, 1 << 24
"""Work is cut into pieces of about this many entries, on a CPU and on a GPU."""


@dataclass(frozen=True)
class Backend:
    """Holds an array library `xp`, its device, and our threads. `Backend()` is NumPy on one thread."""

    xp: Any = np
    device: str = "cpu"
    pool: ThreadPoolExecutor | None = None
    threads: int = 1

    def put(self, array: np.ndarray, dtype: Any = None) -> Array:
        """Returns the array on the device. On a CPU the result may share its memory."""
        return self.xp.asarray(np.require(array, dtype, ("C", "W")), device=self.device)

    def get(self, array: Array) -> np.ndarray:
        """Returns the array in NumPy. On a CPU the result shares its memory."""
        return np.asarray(array if self.xp is np else array.cpu())

    def zeros(self, *shape: int) -> Array:
        """Returns float32 zeros on the device."""
        return self.xp.zeros(shape, dtype=self.xp.float32, device=self.device)

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        """Returns the answers for all items, in order, from the threads. `function` must not call `map`."""
        return list(self.pool.map(function, items) if self.pool else map(function, items))

    def spans(self, length: int, entries_each: int) -> list[slice]:
        """Cuts an axis of this length, with this many entries at each index, into slices that stay in cache.

        The cuts do not depend on the number of threads, so neither does any result.
        """
        budget = CACHE_ENTRIES if self.device == "cpu" else DEVICE_ENTRIES
        step = max(1, budget // max(1, entries_each))
        return [slice(start, min(start + step, length)) for start in range(0, length, step)]

    def total(self, function: Callable[[Item], Array], items: list[Item]) -> np.ndarray:
        """Returns the float64 sum of `function` over the items, in a fixed order and with little memory."""
        lanes = min(len(items), 8)
        partial = self.map(lambda lane: sum(map(function, items[lane::lanes])), range(lanes))
        return sum((self.get(part).astype(np.float64) for part in partial), np.zeros(()))

    def product(self, array: Array, matrix: np.ndarray) -> Array:
        """Returns the float32 product of a (..., n) array and a small (n, m) NumPy matrix."""
        flat, factor = array.reshape(-1, array.shape[-1]), self.put(matrix, np.float32)
        out = self.xp.empty((len(flat), matrix.shape[1]), dtype=self.xp.float32, device=self.device)
        self.map(lambda run: self.xp.matmul(flat[run], factor, out=out[run]), self.spans(*flat.shape))
        return out.reshape(*array.shape[:-1], matrix.shape[1])

    def moments(self, array: Array) -> np.ndarray:
        """Returns the (n, n) mean outer product of the vectors in a (..., n) array, in NumPy."""
        flat = array.reshape(-1, array.shape[-1])
        return self.total(lambda run: flat[run].T @ flat[run], self.spans(*flat.shape)) / len(flat)

    def rows(self, array: Array, indices: Array) -> Array:
        """Returns `array[indices]`, by a call that is several times faster in NumPy."""
        return array.take(indices, 0) if self.xp is np else array[indices]

    def sums(self, bins: Array, weights: Array, count: int) -> Array:
        """Returns the sum of the weights in each of `count` bins, as `bincount` does."""
        if self.device == "cpu":
            return self.xp.bincount(bins, weights, count)
        # On a GPU, `bincount` adds in another order on each run. This sorts first.
        totals = self.xp.zeros(count, dtype=self.xp.float64, device=self.device)
        return totals.index_put_((bins,), weights.double(), accumulate=True)

    def sparse(self, matrix: Any) -> Array:
        """Moves a SciPy sparse matrix to the device, where `@` multiplies dense arrays by it."""
        if self.xp is np:
            return matrix.tocsr()
        entries = matrix.tocoo()
        indices, values = self.put(np.array(entries.coords), np.int64), self.put(entries.data)
        with self.xp.sparse.check_sparse_tensor_invariants(False):
            return self.xp.sparse_coo_tensor(indices, values, matrix.shape).coalesce()

    def alone(self) -> "Backend":
        """Returns the same device without the threads, for work that runs inside `map`."""
        return Backend(self.xp, self.device)


def available_cores() -> int:
    """Returns the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_strips(work: Callable[[slice], object], shape: Sequence[int], threads: int | None) -> None:
    """Calls `work` on threads, for strips of the rows of a cube with this shape that stay in cache."""
    with ThreadPoolExecutor(threads or available_cores()) as pool:
        list(pool.map(work, Backend().spans(shape[0], math.prod(shape[1:]))))


def by_strips(
    work: Callable[[slice], Sequence[np.ndarray]], shape: Sequence[int], threads: int | None
) -> list[np.ndarray]:
    """Calls `work` on strips of the rows of a cube with this shape, and joins the arrays that it returns.

    Each has the strip's rows as its first axis. Working in strips keeps the temporary arrays in cache.
    """
    first = Backend().spans(shape[0], math.prod(shape[1:]))[0]
    parts = work(first)
    joined = [np.empty((shape[0], *part.shape[1:]), part.dtype) for part in parts]

    def put(rows: slice) -> None:
        for whole, part in zip(joined, parts if rows == first else work(rows), strict=True):
            whole[rows] = part

    in_strips(put, shape, threads)
    return joined


def load_torch(device: str) -> Any:
    """Returns the module `torch`, or refuses a device that is unknown or not there."""
    kind, _, index = device.partition(":")
    if device != "torch-cpu" and (kind != "cuda" or not (index.isdecimal() or device == kind)):
        raise InputError(f"unknown device {device!r}: use cpu, cuda, cuda:N or torch-cpu")
    try:
        import torch
    except ImportError:
        raise InputError(
            Message("{device} needs PyTorch: pip install torch, or use the device cpu", device=device)
        ) from None
    found = torch.cuda.device_count()
    if kind == "cuda" and int(index or 0) >= found:
        text = "{device} is not there: PyTorch sees {} CUDA devices; use the device cpu"
        raise InputError(Message(text, found, device=device))
    return torch


class _SharedLimit:
    """Keeps BLAS on one thread until the last of several concurrent runs ends, as under Dask.

    OpenBLAS has one limit for the whole process, which only the thread that set it may lift.
    """

    def __init__(self) -> None:
        self._keeper, self._runs, self._limit = ThreadPoolExecutor(1), 0, ExitStack()

    def __enter__(self) -> None:
        self._keeper.submit(self._count, 1).result()

    def __exit__(self, *error: object) -> None:
        self._keeper.submit(self._count, -1).result()

    def _count(self, change: int) -> None:
        if not self._runs:
            self._limit.enter_context(threadpool_limits(1, "blas"))
        self._runs += change
        if not self._runs:
            self._limit.close()


_shared_limit = _SharedLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limits BLAS to one thread within the block, since it rounds differently on more."""
    with nullcontext() if current_thread() is main_thread() else _shared_limit, threadpool_limits(1, "blas"):
        yield


@contextmanager
def open_backend(device: str = "cpu", threads: int | None = None) -> Iterator[Backend]:
    """Yields the backend for a device, with this many threads or else one for each core."""
    threads = threads or available_cores()
    if device == "cpu":
        # Our threads each keep a chunk in cache; BLAS's own would only compete with them.
        with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
            yield Backend(pool=pool if threads > 1 else None, threads=threads)
        return
    torch = load_torch(device)
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with one_blas_thread():
            yield Backend(torch, device.removeprefix("torch-"))
    except torch.cuda.OutOfMemoryError:
        raise HnnError(
            Message("{} ran out of memory: lower {}{tile_size}", device, CommandHint("{max_memory} or "))
        ) from None
    finally:
        torch.set_num_threads(before)
