"""Turns the reports of finished runs into tables, and into a record for JSON."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Literal

import numpy as np

from hnn_cli.commands.report import Column, Table
from hnn_cli.commands.report.scores import date_cell, label_columns, labels, score_table
from hnn_cli.engine.reporting import Report
from hnn_cli.sensors.bands import band_names
from hnn_cli.version import __version__

Row = dict[str, Any]
By = Literal["band", "date"] | None


def _overview(report: Report) -> Row:
    survey, ranks = report.survey, [outcome.rank for outcome in report.outcomes if outcome.rank is not None]
    return {
        "file": report.name,
        "output": report.output,
        "method": report.settings.solver.method,
        "observed": int(survey.observed.sum()),
        "to_fill": int(survey.to_fill.sum()),
        "outside": int(survey.outside.sum()),
        "filled": int(report.filled.sum()),
        "left_empty": int(report.left_empty.sum()),
        "screened": int(survey.screened.sum()),
        "replaced": int(survey.screened.sum()),
        "never_seen_pixels": survey.never_seen,
        "iterations": report.iterations,
        "converged": report.converged,
        "rank": max(ranks, default=None),
        "tiles": len(report.outcomes),
        "tile_size": report.tile_size,
        "seconds": report.seconds,
    }


def as_record(report: Report) -> Row:
    """Returns the fields of one run for `--json`."""
    record = _overview(report) | {
        "version": __version__,
        "settings": report.settings.record(report.tile_size),
        "axes": report.info.axes,
        **dict(zip(("rows", "cols", "bands", "dates"), report.info.shape, strict=True)),
        "by_date": dates_table(report).rows,
    }
    if target := report.target:
        record["output_dates"] = [date_cell(date, 0) for date in target.info.dates]
        record["output_bands"] = band_names(target.info)
    if report.noise is not None:
        record["noise"] = noise_table([report]).rows
    if findings := report.findings:
        record["findings"] = asdict(findings, dict_factory=_by_band)
    if report.check is not None:
        by_band, by_date = check_table([report], "band").rows, check_table([report], "date").rows
        record["check"] = {**check_table([report], None).rows[0], "by_band": by_band, "by_date": by_date}
    if scores := scores_table([report], None):
        record["scores"] = scores.rows[0]
    return record


def _by_band(fields: list[tuple[str, Any]]) -> Row:
    """Renames the fields of the findings, whose channels are band numbers by now."""
    return {name.replace("channel", "band"): value for name, value in fields}


def overview_table(reports: Sequence[Report]) -> Table:
    """Returns a table with one row of counts for each run."""
    counts = {"observed": "Observed", "filled": "Filled", "left_empty": "Left empty", "outside": "Outside"}
    columns = [
        Column("file", "File"),
        *(Column(key, title, "d") for key, title in counts.items()),
        Column("method", "Method"),
        Column("seconds", "Seconds", ".1f"),
        Column("output", "Output"),
    ]
    return Table(columns, [_overview(report) for report in reports])


def dates_table(report: Report) -> Table:
    """Returns a table of the shares of each date's entries. The screened ones are among the observed."""
    survey, flagged = report.survey, report.unseen_dates
    counts = {
        "observed": survey.observed,
        "cloudy": survey.to_fill,
        "screened": survey.screened,
        "filled": report.filled,
        "left_empty": report.left_empty,
        "outside": survey.outside,
    }
    shares = {key: count.mean(0) / survey.pixels for key, count in counts.items()}
    rows = [
        {
            "date": date_cell(date, index),
            **{key: share[index] for key, share in shares.items()},
            "flag": "no clear pixel: interpolated in time" if flagged[index] else "",
        }
        for index, date in enumerate(report.info.dates)
    ]
    titles: dict[str, str | None] = {key: key.replace("_", " ").capitalize() for key in shares}
    titles["screened"] = "Screened" if report.screens else None
    columns = [Column(key, title, ".1%") for key, title in titles.items()]
    if report.shifts is not None:
        for row, (down, right) in zip(rows, report.shifts.round(3).tolist(), strict=True):
            row |= {"shift_rows": down, "shift_cols": right}
        columns += [Column("shift_rows", "Shift down", "+.2f"), Column("shift_cols", "Shift right", "+.2f")]
    return Table([Column("date", "Date"), *columns, Column("flag", "Flag" if flagged.any() else None)], rows)


def scores_table(reports: Sequence[Report], by: By) -> Table | None:
    """Returns the scores of the runs that have any, or None. Bands and dates go by each file's names."""
    scored = [(report.name, report.scores, report.output_info) for report in reports if report.scores]
    if not scored:
        return None
    joint = score_table([(name, scores) for name, scores, _ in scored], scored[0][2])
    if by is None:
        return joint
    tables = [score_table([(name, scores)], info, by) for name, scores, info in scored]
    return Table(tables[0].columns, [row for table in tables for row in table.rows], notes=joint.notes)


def noise_table(reports: Sequence[Report]) -> Table:
    """Returns a table of the noise's deviation in each band and date."""
    rows = [
        {"file": report.name, **labels(report.info, band=band, date=date), "sigma": sigma}
        for report in reports
        if report.noise is not None
        for (band, date), sigma in np.ndenumerate(report.noise)
    ]
    series = any(len(report.info.dates) > 1 for report in reports)
    columns = [*_label_columns(reports, "band"), Column("date", "Date" if series else None)]
    return Table([*columns, Column("sigma", "Noise σ", ".4g")], rows, notes=["σ is in the data's units."])


def check_table(reports: Sequence[Report], by: By) -> Table:
    """Returns a table of the expected errors, for each run or for each of its bands or dates."""
    rows = []
    for report in reports:
        if (check := report.check) is not None:
            for index, figures in enumerate(zip(*map(np.ravel, check.pooled(by)), strict=True)):
                label = labels(report.output_info, **{by: index}) if by else {}
                named = dict(zip(("hidden", "rmse", "plain_rmse"), figures, strict=True))
                rows.append({"file": report.name, **label, **named})
    of_gaps = not reports or not reports[0].settings.traits.resamples
    columns = [
        *_label_columns(reports, by),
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


def _label_columns(reports: Sequence[Report], by: By) -> list[Column]:
    file = Column("file", "File" if by is None or len(reports) > 1 else None)
    return [file, *label_columns([report.info for report in reports], by)]
