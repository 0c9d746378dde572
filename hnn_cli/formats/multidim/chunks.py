"""Writes the compressed variables of a NetCDF-4 file chunk by chunk, past the library's own filters.

The chunks are the same DEFLATE streams to a reader. ISA-L made them seven times as fast as zlib at level 1,
and 4 % larger, on a Sentinel-2 series.
"""

import posixpath
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import h5py
import numpy as np
from isal import isal_zlib

from hnn_cli.cube.axes import Index, spans_of
from hnn_cli.formats.multidim import Variable
from hnn_cli.formats.multidim.hdf5 import open_for_writing
from hnn_cli.formats.reading import on_threads

_NOT_A_COORDINATE = "_nc4_non_coord_"
"""NetCDF-4 stores a variable under this prefix if a dimension has its name."""


@dataclass(frozen=True)
class ChunkWriter:
    """Takes whole chunks for a dataset whose filters are shuffle and DEFLATE."""

    dataset: h5py.Dataset

    @property
    def dtype(self) -> np.dtype:
        """Returns the type in which the values are stored."""
        return np.dtype(self.dataset.dtype)

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        shape, fill = self.dataset.chunks, self.dataset.fillvalue
        spans = spans_of(index, self.dataset.shape)
        corner = np.array([span.start for span in spans])

        def compressed(start: tuple[int, ...]) -> bytes:
            chunk = values[tuple(map(slice, start - corner, start - corner + shape))]
            if chunk.shape != shape:  # HDF5 stores the chunks on the border whole.
                padding = [(0, lacking) for lacking in np.subtract(shape, chunk.shape)]
                chunk = np.pad(chunk, padding, constant_values=fill)
            shuffled = np.ascontiguousarray(chunk.ravel().view(np.uint8).reshape(chunk.size, -1).T)
            return bytes(isal_zlib.compress(shuffled.data, 1))

        starts = list(product(*(span[::step] for span, step in zip(spans, shape, strict=True))))
        for start, chunk in zip(starts, on_threads(compressed, starts), strict=True):
            self.dataset.id.write_direct_chunk(start, chunk)


@contextmanager
def chunk_writers(path: Path, variables: Sequence[Variable]) -> Iterator[list[ChunkWriter]]:
    """Opens a NetCDF-4 file in which these variables are declared, and gives a writer for each."""
    with open_for_writing(path) as file:
        datasets = []
        for variable in variables:
            renamed = posixpath.join(posixpath.dirname(variable.name), _NOT_A_COORDINATE + variable.base_name)
            datasets.append(dataset := file[renamed if renamed in file else variable.name])
            dataset.resize(variable.shape)  # An unlimited dimension starts empty.
        yield list(map(ChunkWriter, datasets))
