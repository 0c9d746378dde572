"""Keeps a decoded copy of a tiled series on disk, so that its files are read once and not in every pass."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hnn_cli.cube import Window
from hnn_cli.cube.windows import WindowSet
from hnn_cli.engine.pipeline import Runner
from hnn_cli.formats.reading import on_threads
from hnn_cli.formats.scratch import ScratchFile, Stored, forget_blocks
from hnn_cli.masking.scene import Patch, Scene


class _Kept(NamedTuple):
    """Describes one (rows, cols, bands, dates) array in the copy. Flags are packed into bits, row by row."""

    shape: tuple[int, ...]
    dtype: np.dtype
    stored: Stored | None
    """None stands for flags of which none is set."""

    def read(self, file: ScratchFile, part: Window) -> np.ndarray:
        """Returns a part of an array that is stored."""
        found = file.view(self.stored) if self.stored else None
        assert found is not None
        if self.dtype != bool:
            return found[part.slices]
        rows, cols = part.slices
        flags = np.unpackbits(found[rows], 1, math.prod(self.shape[1:])).view(bool)
        return flags.reshape(-1, *self.shape[1:])[:, cols]


def _keep(patch: Patch, file: ScratchFile) -> list[_Kept]:
    """Appends the arrays of a patch to the file, and describes each."""
    arrays = vars(patch)
    packed = {
        name: np.packbits(array.reshape(len(array), -1), 1) if array.dtype == bool else array
        for name, array in arrays.items()
        if array.dtype != bool or array.any()
    }
    stored = dict(zip(packed, file.append(list(packed.values())), strict=True))
    return [_Kept(array.shape, array.dtype, stored.get(name)) for name, array in arrays.items()]


class _Copy:
    """Reads each block of a scene from its files when it is first needed, and from then on from the copy.

    Once the file is closed, all reads go to the scene.
    """

    def __init__(self, scene: Scene, blocks: Sequence[Window], file: ScratchFile) -> None:
        self._scene, self._blocks, self._places, self._file = scene, blocks, WindowSet(blocks), file
        self._kept: dict[Window, list[_Kept]] = {}

    def __call__(self, window: Window) -> Patch:
        """Returns a window as `Scene.read` does."""
        blocks = [self._blocks[index] for index in self._places.meeting(window)]
        for block in blocks:
            if block not in self._kept and not self._file.is_closed:
                patch = self._scene.read(block)
                self._kept[block] = _keep(patch, self._file)
                if len(self._kept) == len(self._blocks):
                    forget_blocks()
                if block == window:
                    return patch
        if not self._file.is_sound():
            return self._scene.read(window)
        by_array = zip(*(self._kept[block] for block in blocks), strict=True)
        return Patch(*(self._joined(window, dict(zip(blocks, parts, strict=True))) for parts in by_array))

    def _joined(self, window: Window, parts: Mapping[Window, _Kept]) -> np.ndarray:
        """Returns one array of a window. A mask that has one band or date in some blocks is broadcast."""
        written = [block for block, kept in parts.items() if kept.stored]
        if written == [window]:  # The last pass reads whole blocks, and a time series hardly looks at them.
            return parts[window].read(self._file, window.within(window))
        layers = np.broadcast_shapes(*(kept.shape[2:] for kept in parts.values()))
        allocate = np.empty if len(written) == len(parts) else np.zeros
        joined = allocate((window.rows, window.cols, *layers), next(iter(parts.values())).dtype)

        def put(block: Window) -> None:
            shared = block.grown(0, window)
            joined[shared.within(window).slices] = parts[block].read(self._file, shared.within(block))

        on_threads(put, written)
        return joined


class _CopyingRunner(Runner):
    """Does the work in this process, and reads the scene through a copy if the disk has room."""

    def __init__(self, file: ScratchFile) -> None:
        super().__init__()
        self._file = file

    def prepare(self, scene: Scene, windows: Sequence[Window]) -> Scene:
        """Returns the scene with its copy, which fills as the windows are read."""
        if math.prod(scene.info.shape) * scene.info.dtype.itemsize > self._file.room:
            return scene
        return replace(scene, read_copy=_Copy(scene, windows, self._file))

    def finish(self, work: Callable[[Window], Any], windows: Sequence[Window]) -> Iterator[Any]:
        """Yields `work(window)` for each window, and then leaves the copy's room to the output."""
        yield from super().finish(work, windows)
        self._file.close()


@contextmanager
def copying_runner(work_folder: Path) -> Iterator[Runner]:
    """Yields a runner whose copy lies on the work folder's disk."""
    with closing(ScratchFile(work_folder)) as file:
        yield _CopyingRunner(file)
