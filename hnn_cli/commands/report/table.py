"""One table, written four ways. In each of them, names that come from users' files stay plain text."""

import csv
import io
import json
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hnn_cli.errors import InputError


@dataclass(frozen=True)
class Column:
    key: str
    """Its name in CSV and JSON."""
    title: str | None
    """Its heading for people. None keeps the column to CSV and JSON."""
    format: str | None = None
    """For numbers, such as ".2f". None makes it a column of text."""

    def show(self, value: Any) -> str:
        if _undefined(value):
            return "-"
        return printable(str(value)) if isinstance(value, str) else format(value, self.format or "")


@dataclass(frozen=True)
class Table:
    columns: Sequence[Column]
    rows: Sequence[Mapping[str, Any]]
    """Each maps column keys to values. None, NaN and a key left out are empty cells."""
    title: str = ""
    notes: Sequence[str] = ()

    @property
    def shown(self) -> list[Column]:
        return [column for column in self.columns if column.title is not None]

    def to_text(self) -> str:
        """Drawn by rich at its natural width, so that no name or figure is ever cut or wrapped."""
        from rich import box, console, table, text

        drawn = table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for column in self.shown:
            drawn.add_column(
                text.Text(printable(column.title or "")), justify="right" if column.format else "left"
            )
        for row in self.rows:
            drawn.add_row(*(text.Text(column.show(row.get(column.key))) for column in self.shown))
        canvas = io.StringIO()
        console.Console(file=canvas, width=100_000, color_system=None, force_jupyter=False).print(drawn)
        lines = [printable(self.title)] if self.title else []
        lines += [*canvas.getvalue().splitlines(), *map(printable, self.notes)]
        return "".join(line.rstrip() + "\n" for line in lines)

    def to_csv(self) -> str:
        """A header and the rows, with every digit and nothing else."""
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(_csv_cell(column.key) for column in self.columns)
        writer.writerows([_csv_cell(row.get(column.key)) for column in self.columns] for row in self.rows)
        return out.getvalue()

    def to_markdown(self) -> str:
        grid = [
            [markdown_text(column.title or "") for column in self.shown],
            ["---:" if column.format else "---" for column in self.shown],
            *(
                [markdown_text(column.show(row.get(column.key))) for column in self.shown]
                for row in self.rows
            ),
        ]
        parts = [f"## {markdown_text(self.title)}"] if self.title else []
        parts += ["\n".join(f"| {' | '.join(cells)} |" for cells in grid), *map(markdown_text, self.notes)]
        return "\n\n".join(parts) + "\n"

    def to_dict(self) -> dict[str, Any]:
        results = [{column.key: row.get(column.key) for column in self.columns} for row in self.rows]
        return {"results": results, "notes": list(self.notes)}

    def to_json(self) -> str:
        return json_text(self.to_dict()) + "\n"


def renderer(path: str | Path) -> Callable[[Table], str]:
    """How to write a table to a file of this name. Ask before any long work."""
    by_suffix = {".csv": Table.to_csv, ".json": Table.to_json, ".md": Table.to_markdown}
    if (suffix := Path(path).suffix.lower()) not in by_suffix:
        raise InputError(f"cannot tell the table format of {path}: end its name with .csv, .json or .md")
    return by_suffix[suffix]


def json_text(value: Any) -> str:
    """Strict JSON: NaN and infinities become null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def printable(text: str) -> str:
    """Spells out control characters and undecodable bytes, which would act on a terminal or break a line."""
    return re.sub(
        r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]",
        lambda found: ascii(found[0])[1:-1],
        text,
    )


def markdown_text(text: str) -> str:
    """Escapes markup. An underscore inside a word is no markup, so most file names stay as they are."""
    escaped = re.sub(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _undefined(value: Any) -> bool:
    return value is None or value != value


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run text that starts like a formula; a leading apostrophe stops it.
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)
    return "" if _undefined(value) else value
