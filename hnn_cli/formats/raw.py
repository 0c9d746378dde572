"""Windows of an uncompressed array in a file."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from hnn_cli.cube import Window
from hnn_cli.cube.axes import window_index
from hnn_cli.formats.guards import DamageError


@dataclass(frozen=True)
class RawArray:
    """Uses plain reads and writes: a memory map would count as memory, and crash on a full disk."""

    path: Path
    shape: tuple[int, ...]
    axes: str
    dtype: np.dtype
    offset: int = 0
    """Of the first entry."""
    padding: tuple[int, ...] = ()
    """For the first axes, the extra bytes from one step to the next."""

    @property
    def end(self) -> int:
        last = sum((length - 1) * stride for length, stride in zip(self.shape, self._strides, strict=True))
        return self.offset + last + self.dtype.itemsize

    def allocate(self) -> None:
        with self.path.open("ab") as file:
            file.truncate(self.end)

    def read(self, window: Window) -> np.ndarray:
        values = np.empty([len(span) for span in self._spans(window)], self.dtype)
        with self.path.open("rb") as file:
            for position, run in self._runs(window, values):
                file.seek(position)
                if file.readinto(run.data) < run.nbytes:
                    raise DamageError("the data ends early")
        return values

    def write(self, window: Window, values: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            for position, run in self._runs(window, np.ascontiguousarray(values, self.dtype)):
                file.seek(position)
                file.write(run.data)

    @property
    def _strides(self) -> list[int]:
        strides: list[int] = []
        size = self.dtype.itemsize
        for length, extra in reversed(list(zip_longest(self.shape, self.padding, fillvalue=0))):
            strides.insert(0, size + extra)
            size = length * strides[0]
        return strides

    def _spans(self, window: Window) -> list[range]:
        index = window_index(window, self.axes)
        return [range(length)[part] for length, part in zip(self.shape, index, strict=True)]

    def _runs(self, window: Window, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each stretch of `values` that is unbroken in the file, with its position there."""
        spans = self._spans(window)
        cuts = [axis for axis, span in enumerate(spans) if len(span) < self.shape[axis]]
        last_cut = max([0, *cuts, *(axis + 1 for axis, extra in enumerate(self.padding) if extra)])
        starts = np.ix_(*spans[:last_cut], *(span[:1] for span in spans[last_cut:]))
        positions = self.offset + np.ravel(sum(map(np.multiply, starts, self._strides)))
        return zip(positions.tolist(), values.reshape(len(positions), -1).view(np.uint8), strict=True)
