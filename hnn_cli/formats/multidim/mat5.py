"""Parses and writes MAT files before version 7.3 (MathWorks, "MAT-File Format"), which only load whole.

An output takes the bytes of all but the cube from the input. SciPy would have to decode and encode them,
and loses objects, function handles, empty structs and text beyond ASCII on the way.
"""

import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from hnn_cli.errors import InputError
from hnn_cli.formats.reading import DamageError

MAX_VARIABLE_BYTES = 2**31 - 1024

_HEADER = b"MATLAB 5.0 MAT-file, Created by: hnn".ljust(116) + bytes(8) + b"\0\1IM"
_SUBSYSTEM = slice(116, 124)
"""Where the header gives the position of the data of objects."""
_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED, _UTF8 = 1, 5, 6, 14, 15, 16
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CHARACTERS = {1: "u1", 2: "u1", 4: "u2", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _CHAR = 1, 2, 4
_CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800
_DEEPEST_STRUCT, _MOST_AXES = 32, 32


@dataclass(frozen=True)
class _Element:
    kind: int
    body: memoryview
    stored: memoryview
    """With its tag and padding."""
    order: str

    def values(self, dtype: str | None) -> np.ndarray:
        """Returns the body as numbers of a type."""
        if dtype is None or len(self.body) % np.dtype(dtype).itemsize:
            raise DamageError("a variable has data of no known type")
        return np.frombuffer(self.body, self.order + dtype)


class _Matrix:
    """The parts of a variable. Those of an object, or of an empty field, have a class that is not read."""

    def __init__(self, element: _Element) -> None:
        if element.kind == _COMPRESSED:
            element = _inflated(element)
        if element.kind != _MATRIX:
            raise DamageError(f"a variable is of the unknown type {element.kind}")
        self.parts = list(_elements(element.body, element.order))
        self.flags, self.shape, self.name = 0, [0, 0], ""
        if self.parts:
            if len(self.parts) < 3 or len(self.parts[0].body) != 8:
                raise DamageError("a variable has a broken header")
            self.flags = int(self.parts[0].values("u4")[0])
        self.kind = self.flags & 0xFF
        if 0 < self.kind <= max(_CLASSES):
            self.shape, self.name = self.parts[1].values("i4").tolist(), _decoded(self.parts[2].body)
        if not 2 <= len(self.shape) <= _MOST_AXES or min(self.shape) < 0:
            raise DamageError("a variable has a broken shape")

    @property
    def fields(self) -> dict[str, _Element]:
        """Returns the fields of a single struct."""
        if self.kind != _STRUCT or math.prod(self.shape) != 1 or len(self.parts) <= 5:
            return {}
        names, values = self.parts[4].body, self.parts[5:]
        width = len(names) // len(values)
        return {_decoded(names[at * width : (at + 1) * width]): value for at, value in enumerate(values)}

    def array(self) -> np.ndarray | None:
        """Returns numbers, rows of text, or a cell array of text, and None for all else."""
        if self.kind == _CELL:
            cells = [_Matrix(part) for part in self.parts[3:]]
            is_text = cells and all(cell.kind == _CHAR for cell in cells)
            return np.array(["".join(cell._rows()) for cell in cells]) if is_text else None
        if self.kind == _CHAR:
            return np.array(self._rows())
        if self.kind not in _CLASSES or not math.prod(self.shape):
            return None
        # MATLAB may store doubles as small integers.
        values = self._shaped(self._data.values(_STORED.get(self._data.kind)))
        if self.flags & _COMPLEX_FLAG:  # Only to be refused, so its real part will do.
            return values.astype(np.complex64)
        return values.astype(bool if self.flags & _LOGICAL_FLAG else _CLASSES[self.kind], copy=False)

    @property
    def _data(self) -> _Element:
        if len(self.parts) < 4:
            raise DamageError("a variable lacks its data")
        return self.parts[3]

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        if values.size != math.prod(self.shape):
            raise DamageError(f"a variable claims {math.prod(self.shape):,} entries and has {values.size:,}")
        return values.reshape(self.shape, order="F")

    def _rows(self) -> list[str]:
        if not math.prod(self.shape):
            return []
        if self._data.kind == _UTF8:
            letters = bytes(self._data.body).decode(errors="replace")
            units = np.frombuffer(letters.encode("utf-32-le"), "<u4")
        else:
            units = self._data.values(_CHARACTERS.get(self._data.kind))
        # Writers differ in how they count letters beyond ASCII, so only the number of rows is relied on.
        height = min(self.shape[0], units.size)
        return [
            units[row::height].astype("<u4").tobytes().decode("utf-32-le", "replace") for row in range(height)
        ]


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    """Returns every array, with struct fields under names such as `scene.cube`. They are cached."""
    status = path.stat()
    return _load_version(path, (status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size))


def save(path: Path, arrays: Mapping[str, np.ndarray | str], beside: Path | None) -> None:
    """Writes `arrays`, and around them everything else in the MAT file `beside`."""
    data = memoryview(beside.read_bytes() if beside else _HEADER)
    header, order = bytearray(data[: len(_HEADER)]), _byte_order(beside or path, data)
    subsystem_start, position = struct.unpack(f"{order}Q", header[_SUBSYSTEM])[0], len(header)
    new = {name: array for name, array in arrays.items() if "." not in name}
    variables: list[bytes | memoryview] = []
    subsystem: bytes | memoryview = b""
    for element in _elements(data[position:], order):
        if position == subsystem_start:
            subsystem = element.stored
        else:
            name = _Matrix(element).name
            variables.append(_renewed(element, name, arrays))
            new.pop(name, None)
        position += len(element.stored)
    variables += [_encoded(name, array, order) for name, array in new.items()]
    if subsystem:
        header[_SUBSYSTEM] = struct.pack(f"{order}Q", len(header) + sum(map(len, variables)))
    with path.open("wb") as file:
        file.writelines([header, *variables, subsystem])


@lru_cache(maxsize=2)  # A cube and its mask, which are read in turn window by window.
def _load_version(path: Path, version: tuple[int, ...]) -> dict[str, np.ndarray]:
    data = memoryview(path.read_bytes())
    matrices = map(_Matrix, _elements(data[len(_HEADER) :], _byte_order(path, data)))
    return dict(pair for matrix in matrices if matrix.name for pair in _flattened(matrix.name, matrix))


def _byte_order(path: Path, data: memoryview) -> str:
    order = {b"IM": "<", b"MI": ">"}.get(bytes(data[len(_HEADER) - 2 : len(_HEADER)]))
    if order is None:
        raise InputError(f"{path} is not a MAT file of version 5 or later. Save it again with -v7 or -v7.3.")
    return order


def _flattened(name: str, matrix: _Matrix) -> Iterator[tuple[str, np.ndarray]]:
    if (array := matrix.array()) is not None:
        yield name, array
    elif name.count(".") < _DEEPEST_STRUCT:
        for field, element in matrix.fields.items():
            yield from _flattened(f"{name}.{field}", _Matrix(element))


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    position = 0
    while position < len(data):
        if position + 8 > len(data):
            raise DamageError("a variable ends early")
        kind, size = struct.unpack_from(f"{order}II", data, position)
        start, step = position + 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # Up to four bytes share one word with their tag.
            kind, size, start, step = kind & 0xFFFF, kind >> 16, position + 4, 8
        if start + size > min(len(data), position + step):
            raise DamageError("a variable ends early")
        yield _Element(kind, data[start : start + size], data[position : position + step], order)
        position += step


def _inflated(element: _Element) -> _Element:
    try:
        data = zlib.decompressobj().decompress(element.body, 2**32)
    except zlib.error as error:
        raise DamageError(str(error)) from None
    return next(_elements(memoryview(data), element.order), element)


def _decoded(name: memoryview) -> str:
    return bytes(name).partition(b"\0")[0].decode("latin-1")


def _renewed(element: _Element, name: str, arrays: Mapping[str, np.ndarray | str]) -> bytes | memoryview:
    """Returns the element's bytes, encoded anew if it is or holds one of `arrays`."""
    if name in arrays:
        return _encoded("" if "." in name else name, arrays[name], element.order)
    if not any(other.startswith(f"{name}.") for other in arrays):
        return element.stored
    matrix = _Matrix(element)
    fields = (_renewed(inner, f"{name}.{field}", arrays) for field, inner in matrix.fields.items())
    return _tagged(_MATRIX, element.order, *(part.stored for part in matrix.parts[:5]), *fields)


def _encoded(name: str, array: np.ndarray | str, order: str) -> bytes:
    if isinstance(array, str):
        kind, shape, data = _CHAR, (1, len(array)), _tagged(_UTF8, order, array.encode())
    else:
        kind = next(code for code, dtype in _CLASSES.items() if dtype == array.dtype.str[1:])
        stored = next(code for code, dtype in _STORED.items() if dtype == array.dtype.str[1:])
        shape = array.shape
        data = _tagged(stored, order, array.astype(order + _STORED[stored], copy=False).tobytes("F"))
    flags = _tagged(_UINT32, order, struct.pack(f"{order}II", kind, 0))
    lengths = _tagged(_INT32, order, struct.pack(f"{order}{len(shape)}i", *shape))
    return _tagged(_MATRIX, order, flags, lengths, _tagged(_INT8, order, name.encode("latin-1")), data)


def _tagged(kind: int, order: str, *parts: bytes | memoryview) -> bytes:
    size = sum(map(len, parts))
    return b"".join([struct.pack(f"{order}II", kind, size), *parts, bytes(-size % 8)])
