"""Fetches the needed windows of remote files once, many at a time, since a run reads them more than once."""

import math
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hnn_cli import messages
from hnn_cli.cube import Block, CubeInfo, Source, Window
from hnn_cli.cube.axes import CUBE_AXES
from hnn_cli.cube.views import Cropped, View
from hnn_cli.cube.windows import WindowSet
from hnn_cli.errors import HnnError
from hnn_cli.formats.reading import RawArray, Transfer
from hnn_cli.locations import copies, outermost
from hnn_cli.messages import counted

T = TypeVar("T")
R = TypeVar("R")

CONNECTIONS = 8
_PIECE_ENTRIES = 2**20
_ALWAYS_CHECKED_BYTES = 16 << 20


def in_parallel(work: Callable[[T], R], jobs: Sequence[T], stage: str) -> list[R]:
    """Returns `work(job)` for each job in order, using threads. A failure cancels those not begun."""
    pool, context, results = ThreadPoolExecutor(CONNECTIONS), copy_context(), []
    try:
        # The readers change the warning filters, which threads would leave in a muddle.
        with warnings.catch_warnings():
            for result in pool.map(lambda job: context.copy().run(work, job), jobs):
                results.append(result)
                messages.advance(stage, len(results) / len(jobs))
    finally:
        pool.shutdown(cancel_futures=True)
    return results


class Download:
    """The windows to fetch from remote files.

    Fetching begins with the first read, once the outputs are checked. A copy that was pickled before then
    reads the remote files themselves.
    """

    def __init__(self, scenes: int) -> None:
        self._scenes, self._lock = scenes, threading.Lock()
        self._parts: list[tuple[Cropped, Transfer]] = []
        self._pieces: list[list[Window]] = []
        self._folder: Path | None = None
        self._is_fetched = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _finished, (self._folder,)

    def add(self, crop: Cropped, transfer: Transfer, needed: WindowSet | None) -> Source:
        """Registers a window of a remote file, and returns a source that reads it from the download.

        If only some parts of the window are `needed`, the rest is not fetched.
        """
        pieces = (needed.bounds_within(piece) if needed else piece for piece in _pieces(crop, transfer))
        self._parts.append((crop, transfer))
        self._pieces.append([piece for piece in pieces if piece])
        return _Fetched(crop, self, len(self._parts) - 1, transfer, needed)

    def folder(self) -> Path | None:
        """Fetches all windows once, and returns their folder, or None if there is no room for them."""
        with self._lock:
            if not self._is_fetched:
                self._folder, self._is_fetched = self._fetch(), True
        return self._folder

    def _fetch(self) -> Path | None:
        pieces = [(index, piece) for index, own in enumerate(self._pieces) for piece in own]
        size = messages.describe_bytes(
            sum(_bytes_to_read(*self._parts[index], piece) for index, piece in pieces)
        )
        scenes = counted(self._scenes, "scene")
        files = counted(len({crop.paths for crop, _ in self._parts}), "remote file")
        messages.note(f"Reading {scenes} in {files}: about {size}.")
        # A checksum takes the whole file, which is too much to fetch for a small part of a large one.
        checked = {
            file: None
            for crop, transfer in self._parts
            for file in transfer.files
            if file.holder and (file.size <= _ALWAYS_CHECKED_BYTES or _is_most_of_file(crop))
        }
        in_parallel(lambda file: file.require_undamaged(), list(checked), "Checking")
        room = sum(_bytes_to_keep(self._parts[index][0].info, piece) for index, piece in pieces)
        if room > copies.free_bytes() / 2:
            messages.note(
                f"TMPDIR has too little room to keep their {messages.describe_bytes(room)} of pixels, "
                "so they are downloaded anew for each pass. --bbox, --period and --bands read less."
            )
            return None
        folder = copies.scratch_folder()

        def fetch(job: tuple[int, Window]) -> None:
            index, piece = job
            crop = self._parts[index][0]
            block = crop.read(piece)
            arrays = _arrays(folder, index, crop.info)
            try:
                for array, values in zip(arrays, (block.values, block.missing), strict=True):
                    array.allocate()
                    array.write(piece, values)
            except OSError as error:
                raise HnnError(
                    f"Cannot keep the download in {folder}: {error.strerror}. Set TMPDIR."
                ) from None

        in_parallel(fetch, pieces, "Downloading")
        read = {outermost(file) or file: file for _, transfer in self._parts for file in transfer.files}
        in_parallel(lambda file: file.require_unchanged(), list(read.values()), "Checking")
        return folder


def _finished(folder: Path | None) -> Download:
    download = Download(0)
    download._folder, download._is_fetched = folder if folder and folder.is_dir() else None, True
    return download


@dataclass(frozen=True)
class _Fetched(View):
    """A window of a remote file, read from the download."""

    download: Download
    index: int
    transfer: Transfer
    needed: WindowSet | None

    @property
    def info(self) -> CubeInfo:
        """Returns the description of the window."""
        return self.source.info

    def read(self, window: Window) -> Block:
        """Reads from the download, or from the remote file what that does not hold."""
        is_fetched = not self.needed or self.needed.holds(window)
        if not is_fetched or (folder := self.download.folder()) is None:
            block = self.source.read(window)
            for file in self.transfer.files:
                file.require_unchanged()
            return block
        return Block(*(array.read(window) for array in _arrays(folder, self.index, self.info)))


def _arrays(folder: Path, index: int, info: CubeInfo) -> list[RawArray]:
    kinds = (("values", info.dtype), ("missing", np.dtype(bool)))
    return [RawArray(folder / f"{index}.{name}", info.shape, CUBE_AXES, dtype) for name, dtype in kinds]


def _is_most_of_file(crop: Cropped) -> bool:
    return 2 * crop.window.rows * crop.window.cols >= crop.source.info.rows * crop.source.info.cols


def _bytes_to_keep(info: CubeInfo, piece: Window) -> int:
    return piece.rows * piece.cols * math.prod(info.shape[2:]) * (info.dtype.itemsize + 1)


def _bytes_to_read(crop: Cropped, transfer: Transfer, piece: Window) -> float:
    """Estimates the traffic for a piece. Whole blocks come, also where only a corner of them is needed."""
    pixels, window = 1, piece.placed_in(crop.window)
    for part, side, length in zip(window.slices, transfer.block, crop.source.info.shape, strict=False):
        pixels *= min(math.ceil(part.stop / side) * side, length) - part.start // side * side
    span = crop.steps[-1] + 1 - crop.steps[0]
    share = span / len(crop.source.info.dates) if transfer.by_date and crop.read_dates else 1
    return pixels * transfer.pixel_bytes * share


def _pieces(crop: Cropped, transfer: Transfer) -> Iterator[Window]:
    """Yields windows of the crop that share no block of the file."""
    rows, cols = transfer.block
    blocks = max(1, _PIECE_ENTRIES // (rows * cols * math.prod(crop.source.info.shape[2:])))
    across = min(blocks, math.ceil(crop.window.cols / cols) + 1)
    sides = rows * (blocks // across), cols * across
    down, along = (
        [0, *range(side - part.start % block, part.stop - part.start, side), part.stop - part.start]
        for part, side, block in zip(crop.window.slices, sides, transfer.block, strict=True)
    )
    for top, bottom in pairwise(down):
        for left, right in pairwise(along):
            yield Window(top, left, bottom - top, right - left)
