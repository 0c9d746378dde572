"""The figures that `--verify` holds a run to. They lie beside the config, in recorded/NAME[-quick].csv."""

import csv
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hnn_cli.config import values
from hnn_cli.errors import InputError
from hnn_cli.experiments.sheets import MEASURED, Sheet
from hnn_cli.experiments.spec import Experiment
from hnn_cli.report import Column, Table

_PLACE = ("table", "row", "metric", "column")
Place = tuple[str, ...]


@dataclass(frozen=True)
class Expected:
    value: float
    tolerance: float


Record = dict[Place, Expected]


def record_path(experiment: Experiment) -> Path:
    return experiment.path.parent / "recorded" / f"{experiment.name}{'-quick' * experiment.quick}.csv"


def record_of(sheets: Sequence[Sheet]) -> Record:
    """The measured figures that do not depend on the machine."""
    return {
        (sheet.name, line.label, line.metric.name, column): Expected(
            value, tolerance * (abs(value) if line.metric.relative else 1)
        )
        for sheet in sheets
        for line in sheet.lines
        if line.source == MEASURED and (tolerance := line.metric.tolerance) is not None
        for column, value in line.values.items()
        if math.isfinite(value)
    }


def record_text(record: Record) -> str:
    rows = [
        {
            **dict(zip(_PLACE, place, strict=True)),
            "value": float(f"{figure.value:.6g}"),
            "tolerance": float(f"{figure.tolerance:.2g}"),
        }
        for place, figure in record.items()
    ]
    return Table([Column(key, key) for key in (*_PLACE, "value", "tolerance")], rows).to_csv()


def read_record(path: Path) -> Record:
    if not path.is_file():
        raise InputError(f"there are no recorded figures at {path}: add --quick, or make them with --record")
    record = {}
    try:
        header, *lines = path.read_text("utf-8-sig").strip().splitlines()
        delimiter = ";" if ";" in header else ","
        keys = next(csv.reader([header.casefold()], delimiter=delimiter))
        for row in csv.DictReader(lines, keys, delimiter=delimiter, restval=""):
            if any(row.values()):
                expected = Expected(values.number(row["value"]), values.non_negative(row["tolerance"]))
                record[tuple(row[key].removeprefix("'") for key in _PLACE)] = expected
    except (ValueError, KeyError, csv.Error):
        record = {}
    if not record:
        raise InputError(f"{path} is not a table of recorded figures: make it again with --record")
    return record


def departures(record: Record, sheets: Sequence[Sheet]) -> Iterator[str]:
    """What left its tolerance or is gone. Only columns that both have are compared, but there must be one."""
    measured = record_of(sheets)
    columns = {column for sheet in sheets for column in sheet.columns}
    shared = {place: expected for place, expected in record.items() if place[-1] in columns}
    if not shared:
        yield "no column of this run has a recorded figure"
    for place, expected in shared.items():
        recorded = f"recorded {expected.value:g} ± {expected.tolerance:g}"
        if place not in measured:
            yield f"{', '.join(place)}: not measured; {recorded}"
        elif not abs(measured[place].value - expected.value) <= expected.tolerance:
            yield f"{', '.join(place)}: {measured[place].value:.6g}; {recorded}"
