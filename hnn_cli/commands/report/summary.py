"""What a finished run did, as tables and as a record for JSON."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from hnn_cli.commands.report import Column, Table
from hnn_cli.commands.report.scores import date_cell, label_columns, labels, score_table
from hnn_cli.cube import CubeInfo
from hnn_cli.engine.account import Account
from hnn_cli.scoring.metrics import Scores
from hnn_cli.sensors.bands import band_names
from hnn_cli.version import __version__

Row = dict[str, Any]
By = Literal["band", "date"] | None


@dataclass(frozen=True)
class Summary(Account):
    output: str
    info: CubeInfo
    settings: dict[str, Any]
    left_empty: np.ndarray
    """Entries of each (band, date)."""
    scores: Scores | None
    seconds: float

    @property
    def name(self) -> str:
        return self.goal.name

    @property
    def output_info(self) -> CubeInfo:
        return self.goal.target.info if self.goal.target else self.info

    @property
    def filled(self) -> np.ndarray:
        return self.survey.to_fill - self.left_empty

    def overview(self) -> Row:
        survey, ranks = self.survey, [outcome.rank for outcome in self.outcomes if outcome.rank is not None]
        return {
            "file": self.name,
            "output": self.output,
            "method": self.settings["method"],
            "observed": int(survey.observed.sum()),
            "to_fill": int(survey.to_fill.sum()),
            "outside": int(survey.outside.sum()),
            "filled": int(self.filled.sum()),
            "left_empty": int(self.left_empty.sum()),
            "screened": int(survey.screened.sum()),
            "replaced": int(survey.screened.sum()),
            "never_seen_pixels": survey.never_seen,
            "iterations": self.iterations,
            "converged": self.converged,
            "rank": max(ranks, default=None),
            "tiles": len(self.outcomes),
            "tile_size": self.settings["tile_size"],
            "seconds": self.seconds,
        }

    def record(self) -> Row:
        record = self.overview() | {
            "version": __version__,
            "settings": self.settings,
            "axes": self.info.axes,
            **dict(zip(("rows", "cols", "bands", "dates"), self.info.shape, strict=True)),
            "by_date": dates_table(self).rows,
        }
        if target := self.goal.target:
            record["output_dates"] = [date_cell(date, 0) for date in target.info.dates]
            record["output_bands"] = band_names(target.info)
        if self.noise is not None:
            record["noise"] = noise_table([self]).rows
        if findings := self.findings:
            record["findings"] = asdict(findings, dict_factory=_by_band)
        if self.check is not None:
            by_band, by_date = check_table([self], "band").rows, check_table([self], "date").rows
            record["check"] = {**check_table([self], None).rows[0], "by_band": by_band, "by_date": by_date}
        if self.scores is not None:
            record["scores"] = scores_table([self], None).rows[0]
        return record


def _by_band(fields: list[tuple[str, Any]]) -> Row:
    """The channels of findings are band numbers by now."""
    return {name.replace("channel", "band"): value for name, value in fields}


def overview_table(summaries: Sequence[Summary]) -> Table:
    counts = {"observed": "Observed", "filled": "Filled", "left_empty": "Left empty", "outside": "Outside"}
    columns = [
        Column("file", "File"),
        *(Column(key, title, "d") for key, title in counts.items()),
        Column("method", "Method"),
        Column("seconds", "Seconds", ".1f"),
        Column("output", "Output"),
    ]
    return Table(columns, [summary.overview() for summary in summaries])


def dates_table(summary: Summary) -> Table:
    """Shares of each date's entries. The screened ones are among the observed."""
    survey, flagged = summary.survey, summary.survey.unseen_dates(summary.goal)
    counts = {
        "observed": survey.observed,
        "cloudy": survey.to_fill,
        "screened": survey.screened,
        "filled": summary.filled,
        "left_empty": summary.left_empty,
        "outside": survey.outside,
    }
    shares = {key: count.mean(0) / survey.pixels for key, count in counts.items()}
    rows = [
        {
            "date": date_cell(date, index),
            **{key: share[index] for key, share in shares.items()},
            "flag": "no clear pixel: interpolated in time" if index in flagged else "",
        }
        for index, date in enumerate(summary.info.dates)
    ]
    titles: dict[str, str | None] = {key: key.replace("_", " ").capitalize() for key in shares}
    titles["screened"] = "Screened" if summary.goal.screens else None
    columns = [Column(key, title, ".1%") for key, title in titles.items()]
    if summary.shifts is not None:
        for row, (down, right) in zip(rows, summary.shifts.round(3).tolist(), strict=True):
            row |= {"shift_rows": down, "shift_cols": right}
        columns += [Column("shift_rows", "Shift down", "+.2f"), Column("shift_cols", "Shift right", "+.2f")]
    return Table([Column("date", "Date"), *columns, Column("flag", "Flag" if flagged else None)], rows)


def scores_table(summaries: Sequence[Summary], by: By) -> Table:
    """Each file's bands and dates go by its own names."""
    scored = [(summary.name, summary.scores, summary.output_info) for summary in summaries if summary.scores]
    joint = score_table([(name, scores) for name, scores, _ in scored], scored[0][2])
    if by is None:
        return joint
    tables = [score_table([(name, scores)], info, by) for name, scores, info in scored]
    return Table(tables[0].columns, [row for table in tables for row in table.rows], notes=joint.notes)


def noise_table(summaries: Sequence[Summary]) -> Table:
    rows = [
        {"file": summary.name, **labels(summary.info, band=band, date=date), "sigma": sigma}
        for summary in summaries
        if summary.noise is not None
        for (band, date), sigma in np.ndenumerate(summary.noise)
    ]
    series = any(len(summary.info.dates) > 1 for summary in summaries)
    columns = [*_label_columns(summaries, "band"), Column("date", "Date" if series else None)]
    return Table([*columns, Column("sigma", "Noise σ", ".4g")], rows, notes=["σ is in the data's units."])


def check_table(summaries: Sequence[Summary], by: By) -> Table:
    rows = []
    for summary in summaries:
        if (check := summary.check) is not None:
            for index, figures in enumerate(zip(*map(np.ravel, check.pooled(by)), strict=True)):
                label = labels(summary.output_info, **{by: index}) if by else {}
                named = dict(zip(("hidden", "rmse", "plain_rmse"), figures, strict=True))
                rows.append({"file": summary.name, **label, **named})
    of_gaps = not summaries or not summaries[0].goal.traits.resamples
    columns = [
        *_label_columns(summaries, by),
        Column("hidden", "Hidden" if of_gaps else None, ".0f"),
        Column("rmse", "Expected RMSE", ".4g"),
        Column("plain_rmse", "Plain interpolation" if of_gaps else None, ".4g"),
    ]
    tried = (
        "entries that were hidden in the shapes of the gaps"
        if of_gaps
        else "dates that were left out in turn"
    )
    notes = [
        f"Errors are in the data's units, from observed {tried}.",
        "--by band or --by date breaks them down.",
    ]
    return Table(columns, rows, notes=notes)


def _label_columns(summaries: Sequence[Summary], by: By) -> list[Column]:
    file = Column("file", "File" if by is None or len(summaries) > 1 else None)
    return [file, *label_columns([summary.info for summary in summaries], by)]
