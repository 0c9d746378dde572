"""A mask of a whole scene that is small enough to keep, and to send to every worker."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hnn_cli.cube import Window


@dataclass(frozen=True)
class Flags:
    """A yes or no for each (row, col, layer), kept window by window as compressed bits."""

    parts: dict[Window, bytes]
    layers: int

    @classmethod
    def of(cls, window: Window, flags: np.ndarray) -> "Flags":
        planes = np.moveaxis(np.packbits(flags, axis=2), 2, 0)
        return cls({window: zlib.compress(planes.tobytes(), 1)}, flags.shape[2])

    @classmethod
    def joined(cls, several: Iterable["Flags"]) -> "Flags":
        first, *others = several
        return cls({key: bits for each in (first, *others) for key, bits in each.parts.items()}, first.layers)

    def read(self, window: Window) -> np.ndarray:
        packed = np.zeros((window.rows, window.cols, -(-self.layers // 8)), np.uint8)
        for part, bits in self.parts.items():
            shared = part.grown(0, window)
            if shared.rows > 0 and shared.cols > 0:
                planes = np.frombuffer(zlib.decompress(bits), np.uint8).reshape(-1, part.rows, part.cols)
                packed[shared.within(window).slices] = np.moveaxis(planes, 0, 2)[shared.within(part).slices]
        return np.unpackbits(packed, axis=2, count=self.layers).view(bool)
