"""Reads CSV as people and spreadsheets save it: any usual delimiter and encoding, blank lines, comments."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

from hnn_cli.errors import InputError
from hnn_cli.formats.reading import check_file
from hnn_cli.options.values import decoded

MOST_BYTES = 4 << 20
_DELIMITERS = ",;\t|"
Row = tuple[int, list[str]]
"""A line number and its cells."""


def readings(path: Path) -> list[list[Row]]:
    """Returns the rows under each delimiter. The caller knows its headings, and so which reading is right."""
    check_file(path)
    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path} is larger than {MOST_BYTES >> 20} MB, too large for a list or a table.")
    lines = re.sub("[\0\ufeff]", "", decoded(path.read_bytes())).splitlines()
    return [_rows(path, lines, delimiter) for delimiter in _DELIMITERS]


def _rows(path: Path, lines: Sequence[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} of {path} is not CSV ({error}). Check its quotes."
        ) from error
    return [(line, cells) for line, cells in rows if any(cells) and not cells[0].startswith("# ")]
