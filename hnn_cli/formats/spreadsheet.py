"""Reads CSV as people and spreadsheets save it: any usual delimiter and encoding, blank lines, comments."""

import codecs
import csv
from collections.abc import Sequence
from pathlib import Path

from hnn_cli.errors import InputError
from hnn_cli.formats.guards import check_file

MOST_BYTES = 4 << 20
_DELIMITERS = ",;\t|"

Row = tuple[int, list[str]]
"""A line number and its cells."""


def readings(path: Path) -> list[list[Row]]:
    """The rows under each delimiter. Only the caller knows its headings, and so which reading is right."""
    lines = _text(path).replace("\0", "").splitlines()
    return [_rows(path, lines, delimiter) for delimiter in _DELIMITERS]


def _text(path: Path) -> str:
    check_file(path)
    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path} is larger than {MOST_BYTES >> 20} MB, too large for a list or a table.")
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    try:
        return data.decode().replace("\ufeff", "")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _rows(path: Path, lines: Sequence[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} of {path} is not CSV ({error}). Check its quotes."
        ) from error
    return [(line, cells) for line, cells in rows if any(cells) and not cells[0].startswith("# ")]
