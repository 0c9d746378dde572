"""How arrays in HDF5 and NetCDF-4 are cut into chunks, and into the slabs in which they are read."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hnn_cli.formats.spool import PIECE_BYTES

# HDF5 holds several kilobytes for each chunk that one call touches, however small the chunk is.
MOST_CHUNKS = 1024

Index = tuple[slice, ...]


def chunk_shape(shape: Sequence[int], axes: str, side: int) -> tuple[int, ...]:
    """Square chunks. Bands and dates share a chunk only where they are stored after the pixels."""
    first = min(axes.index("y"), axes.index("x"))
    return tuple(
        1 if place < first else min(side, length) if axis in "yx" else length
        for place, (axis, length) in enumerate(zip(axes, shape, strict=True))
    )


def read_slabs(array: Any, index: Index, chunks: Sequence[int] | None) -> np.ndarray:
    """`array[index]`, in as many calls as its chunks ask for."""
    spans = [range(length)[part] for length, part in zip(array.shape, index, strict=True)]
    slabs = list(_slabs(spans, chunks, MOST_CHUNKS)) if chunks else []
    if len(slabs) < 2:
        return array[index]
    values = np.empty([len(span) for span in spans], array.dtype)
    for slab in slabs:
        pairs = zip(slab, spans, strict=True)
        values[tuple(slice(part.start - span.start, part.stop - span.start) for part, span in pairs)] = array[
            slab
        ]
    return values


def modest_slabs(shape: Sequence[int], chunks: Sequence[int] | None) -> Iterator[Index]:
    """Slabs of whole chunks that cover an array, each small enough for memory."""
    steps = chunks or [1] * len(shape)
    count = max(1, PIECE_BYTES // np.dtype(float).itemsize // math.prod(steps))
    return _slabs(list(map(range, shape)), steps, min(count, MOST_CHUNKS) if chunks else count)


def _slabs(spans: Sequence[range], chunks: Sequence[int], most: int) -> Iterator[Index]:
    parts: list[list[slice]] = []
    for span, chunk in zip(spans[::-1], chunks[::-1], strict=True):
        starts = range(span.start - span.start % chunk, span.stop, chunk)
        count = max(1, min(len(starts), most))
        most //= count
        parts.insert(
            0, [slice(max(at, span.start), min(at + count * chunk, span.stop)) for at in starts[::count]]
        )
    return itertools.product(*parts)
