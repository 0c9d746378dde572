"""Tables in the paper's style: a method in each column, the best of a row bold and the second underlined."""

import html
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from hnn_cli.commands.report import Column, Table, printable
from hnn_cli.commands.report.table import markdown_text

DEGRADED = "degraded"
"""The column of the degraded input. It takes no part in the ranking."""

MEASURED, PUBLISHED, DIFFERENCE = "measured", "published", "difference"
SPREAD = "standard deviation"
_LABELS = ("row", "metric", "source")


@dataclass(frozen=True)
class Metric:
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
    label: str
    metric: Metric
    values: Mapping[str, float]
    source: str = MEASURED
    spreads: Mapping[str, float] = field(default_factory=dict)
    """The standard deviation of each value that is a mean over repeats."""

    def text(self, column: str) -> str:
        value, digits = self.values.get(column, math.nan), self.metric.digits
        sign = "+" if self.source == DIFFERENCE else ""
        spread = f" ± {self.spreads[column]:.{digits}f}" if column in self.spreads else ""
        return "-" if math.isnan(value) else f"{value:{sign}z.{digits}f}{spread}"

    def place(self, column: str) -> int | None:
        """0 for the best column, 1 for the second. Figures that print alike share their place."""
        rivals = {
            name: self.metric.best * round(value, self.metric.digits)
            for name, value in self.values.items()
            if name != DEGRADED and not math.isnan(value)
        }
        if not self.metric.best or self.source == DIFFERENCE or column not in rivals or len(rivals) < 2:
            return None
        return sorted(set(rivals.values()), reverse=True).index(rivals[column])


@dataclass(frozen=True)
class ResultSheet:
    name: str
    """The stem of its files."""
    title: str
    lines: Sequence[Line]
    notes: Sequence[str] = ()
    stand_in: bool = False

    @property
    def columns(self) -> list[str]:
        measured_first = sorted(self.lines, key=lambda line: line.source != MEASURED)
        names = dict.fromkeys(name for line in measured_first for name in line.values)
        return sorted(names, key=lambda name: name != DEGRADED)

    def to_table(self) -> Table:
        """With every digit, for CSV and JSON."""
        keys = [*_LABELS, *self.columns, "stand_in"]
        rows = [
            dict(zip(_LABELS, (line.label, line.metric.name, source), strict=True))
            | {**figures, "stand_in": self.stand_in}
            for line in self.lines
            for source, figures in ((line.source, line.values), (SPREAD, line.spreads))
            if figures or source != SPREAD
        ]
        return Table([Column(key, key) for key in keys], rows, self.title, self.notes)

    def to_text(self) -> str:
        header, *body = self._grid(str, "{}", "{}")
        columns = [
            Column(str(at), title, "s" if at >= self._labels else None) for at, title in enumerate(header)
        ]
        rows = [{str(at): cell for at, cell in enumerate(cells)} for cells in body]
        return Table(columns, rows, self.title, self.notes).to_text()

    def to_markdown(self) -> str:
        header, *body = self._grid(markdown_text, "**{}**", "<u>{}</u>")
        rule = ["---"] * self._labels + ["---:"] * len(self.columns)
        table = "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *body))
        return "\n\n".join([f"## {markdown_text(self.title)}", table, *map(markdown_text, self.notes)]) + "\n"

    def to_latex(self) -> str:
        """It needs no package."""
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
        """How many columns name the row. The source is one of them where there are several."""
        return 2 + any(line.source != MEASURED for line in self.lines)

    def _grid(self, escape: Callable[[str], str], best: str, second: str) -> Iterator[list[str]]:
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
    return html.escape(printable(text))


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


def latex_text(text: str) -> str:
    return re.sub(r"[\\~^<>|×±#$%&_{}]", lambda found: _LATEX.get(found[0], "\\" + found[0]), printable(text))
