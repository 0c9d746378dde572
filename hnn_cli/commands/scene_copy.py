"""Keeps a decoded copy of a tiled series on disk, so that its files are read once and not in every pass."""

import math
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from hnn_cli.cube import Window
from hnn_cli.cube.windows import WindowSet
from hnn_cli.engine.pipeline import Runner
from hnn_cli.formats.reading import on_threads
from hnn_cli.masking.scene import Patch, Scene

_MOST_OF_FREE_DISK = 0.2
"""The tiles and the output take about four times as much as the copy, and a run can do without the copy."""


class _Stored(NamedTuple):
    """Says where one (rows, cols, bands, dates) array lies in the file."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int | None
    """None stands for flags of which none is set."""


@dataclass(frozen=True)
class _ArrayFile:
    """Holds arrays one after another. Flags are packed into bits, row by row."""

    file: IO[bytes]

    def append(self, array: np.ndarray) -> _Stored:
        """Writes an array, and returns where it lies."""
        if array.dtype == bool and not array.any():
            return _Stored(array.shape, array.dtype, None)
        stored = _Stored(array.shape, array.dtype, self.file.seek(0, os.SEEK_END))
        rows = np.ascontiguousarray(array).reshape(len(array), -1)
        (np.packbits(rows, 1) if array.dtype == bool else rows).tofile(self.file)
        return stored

    def read(self, stored: _Stored, part: Window) -> np.ndarray:
        """Returns a part of an array that was written."""
        assert stored.offset is not None
        if stored.dtype != bool:
            return np.memmap(self.file, stored.dtype, "r", stored.offset, stored.shape)[part.slices]
        (rows, cols), width = part.slices, math.prod(stored.shape[1:])
        bits = np.memmap(self.file, np.uint8, "r", stored.offset, (stored.shape[0], math.ceil(width / 8)))
        return np.unpackbits(bits[rows], 1, width).view(bool).reshape(-1, *stored.shape[1:])[:, cols]


class _Copy:
    """Reads each block of a scene from its files when it is first needed, and from then on from the copy.

    One block is written while the next is read. If a write fails, as under a quota, the copy is given up.
    """

    def __init__(self, scene: Scene, blocks: Sequence[Window], file: IO[bytes], writer: Executor) -> None:
        self._scene, self._blocks, self._places = scene, blocks, WindowSet(blocks)
        self._arrays, self._writer = _ArrayFile(file), writer
        self._stored: dict[Window, Future[list[_Stored]]] = {}

    def __call__(self, window: Window) -> Patch:
        """Returns a window as `Scene.read` does."""
        blocks = [self._blocks[index] for index in self._places.meeting(window)]
        for block in blocks:
            if block not in self._stored and not self._arrays.file.closed:
                patch = self._scene.read(block)
                if self._is_sound():
                    self._stored[block] = self._writer.submit(self._write, patch)
                if block == window:
                    return patch
        if not self._is_sound():
            return self._scene.read(window)
        by_array = zip(*(self._stored[block].result() for block in blocks), strict=True)
        return Patch(*(self._joined(window, dict(zip(blocks, parts, strict=True))) for parts in by_array))

    def _write(self, patch: Patch) -> list[_Stored]:
        try:
            return [self._arrays.append(array) for array in vars(patch).values()]
        except OSError:
            self._arrays.file.close()  # This frees its room on the disk.
            return []

    def _is_sound(self) -> bool:
        """Waits for the last write, and says whether all have succeeded."""
        return not self._stored or bool(next(reversed(self._stored.values())).result())

    def _joined(self, window: Window, parts: Mapping[Window, _Stored]) -> np.ndarray:
        """Returns one array of a window. A mask that has one band or date in some blocks is broadcast."""
        written = [block for block, stored in parts.items() if stored.offset is not None]
        if written == [window]:  # The last pass reads whole blocks, and a time series hardly looks at them.
            return np.asarray(self._arrays.read(parts[window], window.within(window)))
        layers = np.broadcast_shapes(*(stored.shape[2:] for stored in parts.values()))
        allocate = np.empty if len(written) == len(parts) else np.zeros
        joined = allocate((window.rows, window.cols, *layers), next(iter(parts.values())).dtype)

        def put(block: Window) -> None:
            shared = block.grown(0, window)
            joined[shared.within(window).slices] = self._arrays.read(parts[block], shared.within(block))

        on_threads(put, written)
        return joined


class _CopyingRunner(Runner):
    """Does the work in this process, and reads the scene through a copy if the disk has room."""

    def __init__(self, folder: Path, file: IO[bytes], writer: Executor) -> None:
        super().__init__()
        self._folder, self._file, self._writer = folder, file, writer

    def prepare(self, scene: Scene, windows: Sequence[Window]) -> Scene:
        """Returns the scene with its copy, which fills as the windows are read."""
        size = math.prod(scene.info.shape) * scene.info.dtype.itemsize
        if size > _MOST_OF_FREE_DISK * shutil.disk_usage(self._folder).free:
            return scene
        return replace(scene, read_copy=_Copy(scene, windows, self._file, self._writer))


@contextmanager
def copying_runner(work_folder: Path) -> Iterator[Runner]:
    """Yields a runner whose copy lies on the work folder's disk, in a file that even a kill removes."""
    folder = next(filter(Path.is_dir, (work_folder, *work_folder.absolute().parents)))
    with tempfile.TemporaryFile(buffering=0, dir=folder) as file, ThreadPoolExecutor(1) as writer:
        yield _CopyingRunner(folder, file, writer)
