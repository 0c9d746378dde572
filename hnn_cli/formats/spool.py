"""Collects the windows of an output, so that each format can write it in the order that suits it.

Windows come in any size and order. Compressed blocks want to be written once and whole, and whether a mask
or a nodata value is needed is known only at the end.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hnn_cli.cube import Block, CubeInfo, Window
from hnn_cli.cube.axes import CUBE_AXES
from hnn_cli.cube.values import as_stored, find_missing
from hnn_cli.cube.windows import Reader
from hnn_cli.formats.raw import RawArray

PIECE_BYTES = 16 << 20


@dataclass(frozen=True)
class Content:
    """A finished cube, ready for a writer."""

    info: CubeInfo
    values: Reader
    hidden: Reader | None = None
    """Missing entries that the values cannot show, as in integers without nodata. None if there are none."""

    def pieces(self, block_rows: int = 1, block_cols: int | None = None) -> Iterator[Window]:
        """Windows of modest size that cover the cube and cut through no block of the given size."""
        block_cols = block_cols or self.info.cols
        blocks = max(1, PIECE_BYTES // (block_rows * block_cols * _pixel_bytes(self.info)))
        across = math.ceil(self.info.cols / block_cols)
        return self.info.whole.cut(block_rows * max(1, blocks // across), block_cols * min(blocks, across))

    def block_side(self) -> int:
        """The side of a square block, all bands and dates deep, that fits in a piece."""
        fitting = (side for side in (256, 128, 64, 32) if side**2 * _pixel_bytes(self.info) <= PIECE_BYTES)
        return next(fitting, 16)

    def widened(self, wider: dict[str, str]) -> "Content":
        """In a type that the format has; `wider` maps the names of those that it lacks."""
        dtype = np.dtype(wider.get(self.info.dtype.name, self.info.dtype))
        return Content(
            replace(self.info, dtype=dtype),
            lambda window: self.values(window).astype(dtype, copy=False),
            self.hidden,
        )

    def with_nodata(self) -> "Content":
        """For formats without masks: hidden entries get a nodata value that no other entry has."""
        hidden = self.hidden
        if hidden is None:
            return self
        nodata = self._unused_value(hidden)
        if nodata is None:
            dtype = self.info.dtype
            return self.widened({dtype.name: f"int{16 * dtype.itemsize}"}).with_nodata()
        return Content(
            replace(self.info, nodata=nodata),
            lambda window: np.where(hidden(window), nodata, self.values(window)),
        )

    def _unused_value(self, hidden: Reader) -> int | None:
        limits = np.iinfo(self.info.dtype)
        # Nodata travels as a float64, which holds integers of up to 53 bits.
        low, high = max(limits.min, -(2**53)), min(limits.max, 2**53)
        ends = range(low, low + 256) if low else range(high, high - 256, -1)
        unused = np.array(ends, self.info.dtype)
        for window in self.pieces():
            unused = unused[~np.isin(unused, self.values(window)[~hidden(window)])]
        return int(unused[0]) if unused.size else None


class Spool:
    """Keeps windows in scratch files, which it opens only while it writes to them."""

    def __init__(self, folder: Path, info: CubeInfo) -> None:
        self._info = info
        self._values = RawArray(folder / "values.part", info.shape, CUBE_AXES, info.dtype)
        self._hidden = RawArray(folder / "hidden.part", info.shape, CUBE_AXES, np.dtype(bool))

    def add(self, window: Window, block: Block) -> None:
        for array, part in zip((self._values, self._hidden), _mark(block, self._info), strict=True):
            if part is not None:
                array.allocate()
                array.write(window, part)

    def content(self) -> Content:
        return Content(
            self._info, self._values.read, self._hidden.read if self._hidden.path.exists() else None
        )


def content_of(block: Block, info: CubeInfo) -> Content:
    """A cube that came in one block needs no scratch file."""
    values, hidden = _mark(block, info)
    return Content(
        info,
        lambda window: values[window.slices],
        None if hidden is None else lambda window: hidden[window.slices],
    )


def _pixel_bytes(info: CubeInfo) -> int:
    return len(info.bands) * len(info.dates) * info.dtype.itemsize


def _mark(block: Block, info: CubeInfo) -> tuple[np.ndarray, np.ndarray | None]:
    """The values with their missing entries marked, or else with those entries as a mask."""
    values = block.values.astype(info.dtype, copy=False)
    if not block.missing.any():
        return values, None
    unmarked = block.missing & ~find_missing(values, info.nodata)
    if not unmarked.any():
        return values, None
    marker = as_stored(info.nodata, info.dtype)
    if marker is None and info.dtype.kind != "f":
        return values, unmarked
    return np.where(unmarked, np.nan if marker is None else marker, values), None
