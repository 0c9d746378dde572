"""Reads a CSV list of a series' files, as people and spreadsheets save it."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from hnn_cli.cube.dates import AmbiguousDateError, parse_dates
from hnn_cli.errors import InputError
from hnn_cli.formats.spreadsheet import Row, readings
from hnn_cli.formats.table import names_a_format
from hnn_cli.inputs.assets import Asset, Basis
from hnn_cli.inputs.names import read_names
from hnn_cli.locations import Location
from hnn_cli.locations.urls import Url, is_url
from hnn_cli.sensors.names import Role, role_of_layer

LIST_SUFFIXES = (".csv", ".tsv", ".txt")

_HEADINGS = {
    "mask": r"(cloud|qa)?(mask|qa)s?(file|path)?(name)?",
    "file": r"(image|input|scene)?(file|path|image)s?(name|path)?",
    "date": r"(acquisition)?(date|datetime|timestamp)s?|acquired",
    "band": r"bands?(name)?",
}


def read_list(path: Path) -> list[Asset]:
    """Returns the assets of a list with the column file, and optionally date, mask and band.

    Paths count from the list's folder. What a line leaves out is guessed from its file's name.
    """
    columns, rows = _table(path)

    def column(heading: str) -> list[str]:
        index = columns.get(heading)
        return [cells[index] if index is not None and index < len(cells) else "" for _, cells in rows]

    places = [f"Line {line} of {path}" for line, _ in rows]
    named = read_names(
        [_listed_file(text, place, path) for text, place in zip(column("file"), places, strict=True)]
    )
    times, listed = _dates(column("date"), places, [row.time for row in named]), []
    for row, time, band, mask, place in zip(
        named, times, column("band"), column("mask"), places, strict=True
    ):
        listed.append(replace(row, time=time, found_by=Basis.LIST))
        if band:
            role, qa = role_of_layer(band)
            listed[-1] = listed[-1].based_on(Basis.LIST, *["qa"] * bool(qa), layer=band, role=role, qa=qa)
        if mask:
            [found] = read_names([_listed_file(mask, place, path)])
            listed.append(replace(found, role=Role.MASK, time=time, partner=row.path, found_by=Basis.LIST))
    return listed


def _table(path: Path) -> tuple[dict[str, int], list[Row]]:
    """Takes the delimiter under which a heading row, or else the first file, stands out best."""
    tables = readings(path)
    for find_columns in _by_headings, _by_content:
        columns, rows = max(map(find_columns, tables), key=lambda table: len(table[0]))
        if columns and rows:
            return columns, rows
    raise InputError(f'{path} lists no files. Give it the heading "file,date" and a line for each file.')


def _headings(cells: Sequence[str]) -> dict[str, int]:
    plain = [re.sub(r"\(.*\)|[^a-z]", "", cell.lower()) for cell in cells]
    found = {
        heading: [index for index, cell in enumerate(plain) if re.fullmatch(pattern, cell)]
        for heading, pattern in _HEADINGS.items()
    }
    return {heading: indices[0] for heading, indices in found.items() if indices}


def _by_headings(rows: list[Row]) -> tuple[dict[str, int], list[Row]]:
    """Skips titles above the heading row, and its repeats in lists that were joined."""
    for index, (_, cells) in enumerate(rows[:20]):
        columns, body = _headings(cells), [row for row in rows[index + 1 :] if row[1] != cells]
        if "file" in columns:
            # A column of dates under a heading that is not known is still better than no dates.
            return {
                key: index for key, index in _by_content(body)[0].items() if key == "date"
            } | columns, body
    return {}, []


def _by_content(rows: list[Row]) -> tuple[dict[str, int], list[Row]]:
    for index, (_, cells) in enumerate(rows[:20]):
        files = [place for place, cell in enumerate(cells) if names_a_format(Path(cell))]
        if files:
            dates = [place for place, cell in enumerate(cells) if place not in files and _is_date(cell)]
            return dict(
                [*zip(("file", "mask"), files, strict=False), *zip(("date",), dates, strict=False)]
            ), rows[index:]
    return {}, []


def _is_date(text: str) -> bool:
    try:
        return not re.fullmatch(r"\d{1,6}([.,]\d+)?", text) and parse_dates([text])[0] is not None
    except AmbiguousDateError:
        return True


def _listed_file(text: str, place: str, listing: Path) -> Location:
    if not text:
        raise InputError(f"{place} names no file. Add one, or remove the line.")
    if is_url(text):
        return Url.of(text)
    spellings = [Path(spelling) for spelling in (text, text.replace("\\", "/"))]
    for path in (*(listing.parent / spelling for spelling in spellings), *spellings):
        if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises for an overlong name)
            return path
    raise InputError(f"{place} names {text}, which does not exist. Paths count from the list's folder.")


def _dates(
    texts: Sequence[str], places: Sequence[str], by_name: Sequence[datetime | None]
) -> list[datetime | None]:
    try:
        dates = parse_dates(texts, by_name)
    except AmbiguousDateError as error:
        raise InputError(
            f"{places[texts.index(str(error))]} has the date {error}, which can be read day first or "
            "month first. Write the dates as YYYY-MM-DD."
        ) from None
    for text, date, place in zip(texts, dates, places, strict=True):
        if text and date is None:
            raise InputError(
                f"{place} has {text}, which is not a date like the others. Write it as YYYY-MM-DD."
            )
    return [date or other for date, other in zip(dates, by_name, strict=True)]
