"""What the commands report: tables, which this module writes as text, CSV, JSON or Markdown, and previews.

In every format, a name that comes from a user's file is escaped, so that it stays plain text.
"""

import csv
import io
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hnn_cli.errors import InputError


@dataclass(frozen=True)
class Column:
    """A column of a table, with the way in which its cells are shown."""

    key: str
    """Its name in CSV and JSON."""
    title: str | None
    """Its heading for people. None keeps the column to CSV and JSON."""
    format: str | None = None
    """For numbers, such as ".2f". None makes it a column of text."""

    def show(self, value: Any) -> str:
        """Returns the text of one cell, or a dash for an empty one."""
        if _undefined(value):
            return "-"
        return printable(str(value)) if isinstance(value, str) else format(value, self.format or "")


@dataclass(frozen=True)
class Table:
    """Rows of results, with a title and notes."""

    columns: Sequence[Column]
    rows: Sequence[Mapping[str, Any]]
    """Each maps column keys to values. None, NaN and a key left out are empty cells."""
    title: str = ""
    notes: Sequence[str] = ()

    @classmethod
    def plain(cls, keys: Iterable[str], rows: Sequence[Mapping[str, Any]]) -> "Table":
        """Returns a table whose columns have their keys as titles, and no format."""
        return cls([Column(key, key) for key in keys], rows)

    @property
    def shown(self) -> list[Column]:
        """Returns the columns that text and Markdown show."""
        return [column for column in self.columns if column.title is not None]

    def to_text(self) -> str:
        """Returns the table for a terminal, at its natural width, so that no cell is cut or wrapped."""
        from rich import box, console, table, text

        drawn = table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for column in self.shown:
            title = text.Text(printable(column.title or ""))
            drawn.add_column(title, justify="right" if column.format else "left")
        for row in self.rows:
            drawn.add_row(*map(text.Text, self._cells(row)))
        canvas = io.StringIO()
        console.Console(file=canvas, width=100_000, color_system=None, force_jupyter=False).print(drawn)
        lines = [printable(self.title)] if self.title else []
        lines += [*canvas.getvalue().splitlines(), *map(printable, self.notes)]
        return "".join(line.rstrip() + "\n" for line in lines)

    def to_csv(self) -> str:
        """Returns the header and the rows as CSV, with all digits and without title or notes."""
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(csv_cell(column.key) for column in self.columns)
        writer.writerows([csv_cell(row.get(column.key)) for column in self.columns] for row in self.rows)
        return out.getvalue()

    def to_markdown(self) -> str:
        """Returns the title, the table and the notes as Markdown."""
        header = [markdown_text(column.title or "") for column in self.shown]
        rule = ["---:" if column.format else "---" for column in self.shown]
        grid = [header, rule, *(map(markdown_text, self._cells(row)) for row in self.rows)]
        parts = [f"## {markdown_text(self.title)}"] if self.title else []
        parts += ["\n".join(f"| {' | '.join(cells)} |" for cells in grid), *map(markdown_text, self.notes)]
        return "\n\n".join(parts) + "\n"

    def to_dict(self) -> dict[str, Any]:
        """Returns the rows under "results" and the notes under "notes"."""
        results = [{column.key: row.get(column.key) for column in self.columns} for row in self.rows]
        return {"results": results, "notes": list(self.notes)}

    def to_json(self) -> str:
        """Returns `to_dict` as JSON text."""
        return json_text(self.to_dict()) + "\n"

    def _cells(self, row: Mapping[str, Any]) -> list[str]:
        return [column.show(row.get(column.key)) for column in self.shown]


def renderer(path: str | Path) -> Callable[[Table], str]:
    """Returns the function that formats a table for a file of this name. An unknown suffix is refused."""
    by_suffix = {".csv": Table.to_csv, ".json": Table.to_json, ".md": Table.to_markdown}
    if (suffix := Path(path).suffix.lower()) not in by_suffix:
        raise InputError(f"cannot tell the table format of {path}: end its name with .csv, .json or .md")
    return by_suffix[suffix]


def json_text(value: Any) -> str:
    """Returns strict JSON, in which NaN and infinities are null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def printable(text: str) -> str:
    """Returns the text with control characters and undecodable bytes escaped, so that it is safe to print."""
    unsafe = r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
    return re.sub(unsafe, lambda found: ascii(found[0])[1:-1], text)


def markdown_text(text: str) -> str:
    """Returns the text with Markdown escaped. An underscore inside a word is no markup, and stays."""
    escaped = re.sub(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _plain(value: Any) -> Any:
    """Converts NumPy values and tuples to what JSON can hold."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _undefined(value: Any) -> bool:
    return value is None or value != value


def csv_cell(value: Any) -> Any:
    """Returns what a CSV file holds for a value."""
    if isinstance(value, str):
        # A spreadsheet would run text that starts like a formula; a leading apostrophe stops it.
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)
    return "" if _undefined(value) else value
