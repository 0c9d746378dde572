"""Checks the header of a classic NetCDF file (NetCDF User Guide, "File Format Specifications").

The library trusts each count in it, and may crash on a wrong one. Where a file is short, it reads zeros.
"""

import math
from pathlib import Path
from typing import BinaryIO

from hnn_cli.formats.guards import DamageError, check_length

_WIDTHS = {b"CDF\1": (4, 4), b"CDF\2": (4, 8), b"CDF\5": (8, 8)}
"""The bytes of a count and of an offset."""
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))
_LONGEST_NAME, _MOST_AXES = 256, 1024


def check_classic(path: Path) -> None:
    """Passes over files of other kinds."""
    with path.open("rb") as file:
        if widths := _WIDTHS.get(file.read(4)):
            check_length(path, _Header(file, path.stat().st_size, *widths).data_end())


class _Header:
    def __init__(self, file: BinaryIO, size: int, count_bytes: int, offset_bytes: int) -> None:
        self._file, self._size = file, size
        self._count_bytes, self._offset_bytes = count_bytes, offset_bytes

    def data_end(self) -> int:
        records = self._number(self._count_bytes)
        if records == 256**self._count_bytes - 1:  # A streamed file leaves their number open.
            records = 0
        lengths = [self._dimension() for _ in self._list()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._list()]
        slabs = [size for _, size, in_records in variables if in_records]
        # The slabs of a record are padded, unless there is only one.
        record = sum(size + -size % 4 for size in slabs) if len(slabs) > 1 else sum(slabs)
        ends = [
            start + size + (records - 1) * record * in_records
            for start, size, in_records in variables
            if records or not in_records
        ]
        return max(ends, default=0)

    def _dimension(self) -> int:
        self._skip(self._count(_LONGEST_NAME))
        return self._number(self._count_bytes)

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Where it starts, its bytes, and whether those are of each record."""
        self._skip(self._count(_LONGEST_NAME))
        shape = [lengths[self._count(len(lengths) - 1)] for _ in range(self._count(_MOST_AXES))]
        self._skip_attributes()
        size = self._type_bytes() * math.prod(filter(None, shape))
        self._skip(self._count_bytes)
        return self._number(self._offset_bytes), size, shape[:1] == [0]

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count(_LONGEST_NAME))
            entry_bytes = self._type_bytes()
            self._skip(entry_bytes * self._count(self._size // entry_bytes))

    def _list(self) -> range:
        self._skip(4)
        return range(self._count(self._size))

    def _type_bytes(self) -> int:
        if (code := self._number(4)) not in _TYPE_BYTES:
            raise DamageError(f"its header has the unknown type {code}")
        return _TYPE_BYTES[code]

    def _count(self, most: int) -> int:
        if (count := self._number(self._count_bytes)) > most:
            raise DamageError(f"its header has a count of {count:,}")
        return count

    def _number(self, width: int) -> int:
        if len(data := self._file.read(width)) < width:
            raise DamageError("its header ends early")
        return int.from_bytes(data)

    def _skip(self, size: int) -> None:
        self._file.seek(size + -size % 4, 1)
