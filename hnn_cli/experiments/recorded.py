"""The figures that `--verify` holds a run to. They lie beside the config, in recorded/NAME[-quick].csv."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from hnn_cli.commands.report import Column, Table
from hnn_cli.errors import InputError
from hnn_cli.experiments.sheets import MEASURED, ResultSheet
from hnn_cli.experiments.spec import Experiment
from hnn_cli.formats import spreadsheet
from hnn_cli.options import values

_PLACE = ("table", "row", "metric", "column")
_COLUMNS = (*_PLACE, "value", "tolerance")
Place = tuple[str, ...]


@dataclass(frozen=True)
class Expected:
    value: float
    tolerance: float


Record = dict[Place, Expected]


def record_path(experiment: Experiment) -> Path:
    return experiment.path.parent / "recorded" / f"{experiment.name}{'-quick' * experiment.quick}.csv"


def record_of(sheets: Sequence[ResultSheet]) -> Record:
    """The measured figures that do not depend on the machine."""
    return {
        (sheet.name, line.label, line.metric.name, column): Expected(
            value, float(f"{tolerance * (abs(value) if line.metric.relative else 1):.2g}")
        )
        for sheet in sheets
        for line in sheet.lines
        if line.source == MEASURED and (tolerance := line.metric.tolerance) is not None
        for column, value in line.values.items()
        if math.isfinite(value)
    }


def updated_record(path: Path, sheets: Sequence[ResultSheet]) -> str:
    """The text of the record, with the columns that ran replaced and the others kept."""
    earlier: Record = {}
    with suppress(InputError):
        earlier = read_record(path)
    measured, ran = record_of(sheets), _columns(sheets)
    kept = {place: figure for place, figure in earlier.items() if place in measured or place[-1] not in ran}
    rows = [
        dict(zip(_COLUMNS, (*place, float(f"{figure.value:.6g}"), figure.tolerance), strict=True))
        for place, figure in (kept | measured).items()
    ]
    return Table([Column(key, key) for key in _COLUMNS], rows).to_csv()


def read_record(path: Path) -> Record:
    if not path.is_file():
        raise InputError(f"there are no recorded figures at {path}: add --quick, or make them with --record")
    record = {}
    for number, row in _rows(path):
        where = f"line {number} of {path}"
        record[tuple(row[key].removeprefix("'") for key in _PLACE)] = Expected(
            values.parse(values.number, row["value"], f"the value on {where}"),
            values.parse(values.non_negative, row["tolerance"], f"the tolerance on {where}"),
        )
    if not record:
        raise InputError(f"{path} is not a table of recorded figures: make it again with --record")
    return record


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """The rows under the heading, however the spreadsheet that edited a tolerance has saved them."""
    for rows in spreadsheet.readings(path):
        heading = None
        for number, cells in rows:
            if set(_COLUMNS) <= set(names := [cell.casefold() for cell in cells]):
                heading = names
            elif heading:
                yield number, dict(zip_longest(heading, cells, fillvalue=""))


def _columns(sheets: Sequence[ResultSheet]) -> set[str]:
    return {column for sheet in sheets for column in sheet.columns}


def departures(record: Record, sheets: Sequence[ResultSheet]) -> Iterator[str]:
    """What left its tolerance, is gone or was never recorded. A run may leave out whole columns."""
    measured, columns = record_of(sheets), _columns(sheets)
    shared = {place: expected for place, expected in record.items() if place[-1] in columns}
    yield from (f"{', '.join(place)}: not recorded" for place in measured if place not in record)
    for place, expected in shared.items():
        recorded = f"recorded {expected.value:g} ± {expected.tolerance:g}"
        if place not in measured:
            yield f"{', '.join(place)}: not measured; {recorded}"
        elif not abs(measured[place].value - expected.value) <= expected.tolerance:
            yield f"{', '.join(place)}: {measured[place].value:.6g}; {recorded}"
