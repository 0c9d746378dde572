"""Tables of results in the paper's style, and the record of their figures that `--verify` checks.

A table has a method in each column. The best figure of a line is bold, and the second is underlined. A record
is a CSV file with one figure and its tolerance in each row.
"""

import html
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from hnn_cli.commands.report import Column, Table, markdown_text, printable
from hnn_cli.errors import InputError
from hnn_cli.formats import spreadsheet
from hnn_cli.options import values

DEGRADED = "degraded"
"""The column of the degraded input. It takes no part in the ranking."""

MEASURED, PUBLISHED, DIFFERENCE = "measured", "published", "difference"
SPREAD = "standard deviation"
_LABELS = ("row", "metric", "source")
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "×": r"$\times$",
    "±": r"$\pm$",
}
_PLACE = ("table", "row", "metric", "column")
_RECORD_COLUMNS = (*_PLACE, "value", "tolerance")
Place = tuple[str, ...]
"""Where a figure stands: its table, row, metric and column."""


@dataclass(frozen=True)
class Metric:
    """A quantity that the tables show, with the way to print, rank and verify it."""

    name: str
    digits: int
    best: int = 0
    """1 if higher is better, −1 if lower is, 0 if the columns do not compete."""
    tolerance: float | None = None
    """How far `--verify` lets it move. None for figures that may differ between machines."""
    relative: bool = False
    """Whether the tolerance is a share of the value."""


@dataclass(frozen=True)
class Line:
    """One line of a table: the values of one metric, by column."""

    label: str
    metric: Metric
    values: Mapping[str, float]
    source: str = MEASURED
    spreads: Mapping[str, float] = field(default_factory=dict)
    """The standard deviation of each value that is a mean over repeats."""

    def text(self, column: str) -> str:
        """Returns a column's value as it is printed."""
        value, digits = self.values.get(column, math.nan), self.metric.digits
        sign = "+" if self.source == DIFFERENCE else ""
        spread = f" ± {self.spreads[column]:.{digits}f}" if column in self.spreads else ""
        return "-" if math.isnan(value) else f"{value:{sign}z.{digits}f}{spread}"

    def place(self, column: str) -> int | None:
        """Returns a column's rank, with 0 for the best, or None if it is not ranked.

        Equal printed figures tie.
        """
        results = {
            name: self.metric.best * round(value, self.metric.digits)
            for name, value in self.values.items()
            if name != DEGRADED and not math.isnan(value)
        }
        if not self.metric.best or self.source == DIFFERENCE or column not in results or len(results) < 2:
            return None
        return sorted(set(results.values()), reverse=True).index(results[column])


@dataclass(frozen=True)
class ResultTable:
    """A table of results, which can be written in five formats."""

    name: str
    """The stem of its files."""
    title: str
    lines: Sequence[Line]
    notes: Sequence[str] = ()
    stand_in: bool = False

    @property
    def columns(self) -> list[str]:
        """Returns the columns: the degraded input, the methods that ran, and then the published ones."""
        measured_first = sorted(self.lines, key=lambda line: line.source != MEASURED)
        names = dict.fromkeys(name for line in measured_first for name in line.values)
        return sorted(names, key=lambda name: name != DEGRADED)

    def to_table(self) -> Table:
        """Returns the figures with all their digits, for CSV and JSON."""
        keys = [*_LABELS, *self.columns, "stand_in"]
        rows = [
            dict(zip(_LABELS, (line.label, line.metric.name, source), strict=True))
            | {**figures, "stand_in": self.stand_in}
            for line in self.lines
            for source, figures in ((line.source, line.values), (SPREAD, line.spreads))
            if figures or source != SPREAD
        ]
        return replace(Table.plain(keys, rows), notes=self.notes)

    def to_text(self) -> str:
        """Returns the table for a terminal."""
        header, *body = self._grid(str, "{}", "{}")
        columns = [
            Column(str(at), title, "s" if at >= self._labels else None) for at, title in enumerate(header)
        ]
        rows = [{str(at): cell for at, cell in enumerate(cells)} for cells in body]
        return Table(columns, rows, self.title, self.notes).to_text()

    def to_markdown(self) -> str:
        """Returns the table as Markdown."""
        header, *body = self._grid(markdown_text, "**{}**", "<u>{}</u>")
        rule = ["---"] * self._labels + ["---:"] * len(self.columns)
        table = "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *body))
        return "\n\n".join([f"## {markdown_text(self.title)}", table, *map(markdown_text, self.notes)]) + "\n"

    def to_latex(self) -> str:
        """Returns the table as LaTeX that needs no package."""
        header, *body = self._grid(latex_text, r"\textbf{{{}}}", r"\underline{{{}}}")
        lines = [
            r"\begin{table*}",
            r"\centering",
            rf"\caption{{{latex_text(' '.join([self.title + '.', *self.notes]))}}}",
            rf"\begin{{tabular}}{{{'l' * self._labels}{'r' * len(self.columns)}}}",
        ]
        for cells in (header, *body):
            lines += [r"\hline"] * bool(cells[0]) + [" & ".join(cells) + r" \\"]
        return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table*}"]) + "\n"

    def to_html(self) -> str:
        """Returns the table as a part of an HTML page."""
        header, *body = self._grid(html_text, "<b>{}</b>", "<u>{}</u>")

        def row(cells: list[str], tag: str) -> str:
            labels = "".join(f'<{tag} class="label">{cell}</{tag}>' for cell in cells[: self._labels])
            figures = "".join(f"<{tag}>{cell}</{tag}>" for cell in cells[self._labels :])
            return ('<tr class="first">' if cells[0] else "<tr>") + labels + figures + "</tr>\n"

        table = row(header, "th") + "".join(row(cells, "td") for cells in body)
        notes = "".join(f'<p class="note">{html_text(note)}</p>\n' for note in self.notes)
        return f'<h3>{html_text(self.title)}</h3>\n{notes}<div class="wide"><table>\n{table}</table></div>\n'

    @property
    def _labels(self) -> int:
        """Returns how many columns name a line. The source is one of them if there are several."""
        return 2 + any(line.source != MEASURED for line in self.lines)

    def _grid(self, escape: Callable[[str], str], best: str, second: str) -> Iterator[list[str]]:
        """Yields the header and each line as cells. `best` and `second` are the formats that mark those."""
        columns, labels = self.columns, self._labels
        marks: dict[int | None, str] = {0: best, 1: second}
        yield [escape(title) for title in (*_LABELS[:labels], *columns)]
        above = None
        for line in self.lines:
            names = (line.label if line.label != above else "", line.metric.name, line.source)[:labels]
            cells = (marks.get(line.place(name), "{}").format(line.text(name)) for name in columns)
            yield [*map(escape, names), *cells]
            above = line.label


def html_text(text: str) -> str:
    """Returns the text escaped for HTML."""
    return html.escape(printable(text))


def latex_text(text: str) -> str:
    """Returns the text escaped for LaTeX."""
    return re.sub(r"[\\~^<>|×±#$%&_{}]", lambda found: _LATEX.get(found[0], "\\" + found[0]), printable(text))


class Expected(NamedTuple):
    """A recorded figure, and how far a run may differ from it."""

    value: float
    tolerance: float


Record = dict[Place, Expected]


def _record_of(tables: Sequence[ResultTable]) -> Record:
    """Returns the measured figures that do not depend on the machine."""
    return {
        (table.name, line.label, line.metric.name, column): Expected(
            value, float(f"{tolerance * (abs(value) if line.metric.relative else 1):.2g}")
        )
        for table in tables
        for line in table.lines
        if line.source == MEASURED and (tolerance := line.metric.tolerance) is not None
        for column, value in line.values.items()
        if math.isfinite(value)
    }


def updated_record(path: Path, tables: Sequence[ResultTable]) -> str:
    """Returns the CSV text of a record, with the columns that ran replaced and the others kept."""
    earlier: Record = {}
    with suppress(InputError):
        earlier = read_record(path)
    measured, ran = _record_of(tables), {name for table in tables for name in table.columns}
    kept = {place: figure for place, figure in earlier.items() if place in measured or place[-1] not in ran}
    rows = [
        dict(zip(_RECORD_COLUMNS, (*place, float(f"{figure.value:.6g}"), figure.tolerance), strict=True))
        for place, figure in (kept | measured).items()
    ]
    return Table.plain(_RECORD_COLUMNS, rows).to_csv()


def read_record(path: Path) -> Record:
    """Reads the recorded figures from a CSV file."""
    if not path.is_file():
        raise InputError(f"there are no recorded figures at {path}: add --quick, or make them with --record")
    record = {}
    for number, row in _recorded_rows(path):
        where = f"line {number} of {path}"
        record[tuple(row[key].removeprefix("'") for key in _PLACE)] = Expected(
            values.parse(values.number, row["value"], f"the value on {where}"),
            values.parse(values.non_negative, row["tolerance"], f"the tolerance on {where}"),
        )
    if not record:
        raise InputError(f"{path} is not a table of recorded figures: make it again with --record")
    return record


def _recorded_rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Yields each row under the heading with its line number, however a spreadsheet saved the file."""
    for rows in spreadsheet.readings(path):
        heading = None
        for number, cells in rows:
            if set(_RECORD_COLUMNS) <= set(names := [cell.casefold() for cell in cells]):
                heading = names
            elif heading:
                yield number, dict(zip_longest(heading, cells, fillvalue=""))


def departures(record: Record, tables: Sequence[ResultTable]) -> Iterator[str]:
    """Yields a line for each figure that left its tolerance, is gone or was never recorded.

    A run may leave out whole columns.
    """
    measured, columns = _record_of(tables), {name for table in tables for name in table.columns}
    shared = {place: expected for place, expected in record.items() if place[-1] in columns}
    yield from (f"{', '.join(place)}: not recorded" for place in measured if place not in record)
    for place, expected in shared.items():
        recorded = f"recorded {expected.value:g} ± {expected.tolerance:g}"
        if place not in measured:
            yield f"{', '.join(place)}: not measured; {recorded}"
        elif not abs(measured[place].value - expected.value) <= expected.tolerance:
            yield f"{', '.join(place)}: {measured[place].value:.6g}; {recorded}"
