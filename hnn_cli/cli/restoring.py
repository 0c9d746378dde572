"""Turns the flags of a restoring command into settings, and prints its results."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from hnn_cli.cli import progress
from hnn_cli.cli.main import report_error
from hnn_cli.commands.products import EXTRAS, OutputPaths, is_table
from hnn_cli.commands.report import Table, json_text, summary
from hnn_cli.commands.run import Batch, run_all
from hnn_cli.options.config import Settings, load_settings
from hnn_cli.options.settings import Task

_FEW_BANDS = 16
"""Up to this many, a table by band is short enough to show unasked."""


def restore(task: Task, inputs: Sequence[str], flags: dict[str, Any]) -> None:
    """Runs inpaint, decloud, timeseries or denoise, prints the results, and exits with the worst code."""
    extras = {name: Path(flags[name]) for name in EXTRAS if flags.get(name)}
    settings = load_settings(flags["config"], flags, task)
    table = settings.traits.resamples and is_table(flags["output"])
    with_uncertainty = flags.get("uncertainty") is not None  # For a table it needs no file.
    settings = replace(
        settings,
        by=settings.by or ("date" if settings.traits.series else None),
        check=settings.check or with_uncertainty,
        with_uncertainty=with_uncertainty,
        with_origins="filled_mask" in extras,
        with_distance="distance" in extras or table,
        table=table,
    )
    with progress.shown(flags["quiet"]) as terminal:
        batch = run_all(inputs, settings, OutputPaths(flags["output"], extras), flags["metrics_file"])
    if flags["as_json"]:
        click.echo(json_text(_record(batch, settings) | {"warnings": terminal.warnings}))
    else:
        tables = _tables(batch, settings, flags["quiet"])
        click.echo("\n".join(table.to_text() for table in tables if table and table.rows), nl=False)
    click.get_current_context().exit(max((report_error(error) for _, error in batch.errors), default=0))


def _record(batch: Batch, settings: Settings) -> dict[str, Any]:
    """Returns the JSON fields. Those of one run stand at the top, and several runs stand in a list."""
    runs = [summary.as_record(report) for report in batch.reports]
    errors = [{"file": name, "error": str(error)} for name, error in batch.errors]
    record = runs[0] if batch.is_one_run else {"runs": runs, "errors": errors}
    if batch.finished:
        record["finished"] = [{"file": name, "output": output} for name, output in batch.finished]
    scores = summary.scores_table(batch.reports, settings.by)
    return record | (scores.to_dict() if scores else {})


def _tables(batch: Batch, settings: Settings, quiet: bool) -> Iterator[Table | None]:
    runs, by = batch.reports, settings.by
    alone = runs[0] if batch.is_one_run else None
    few_bands = alone is not None and len(alone.info.bands) <= _FEW_BANDS
    if alone is None:
        yield summary.overview_table(runs)
    elif not quiet and (settings.traits.series or (len(alone.info.dates) > 1 and settings.fills)):
        yield summary.dates_table(alone)
    if by == "band" or (few_bands and alone is not None and len(alone.info.dates) == 1):
        yield summary.noise_table(runs)
    if check_by := by or ("band" if few_bands else None):
        yield replace(summary.check_table(runs, check_by), notes=())
    yield summary.check_table(runs, None)
    if by and (scores := summary.scores_table(runs, by)):
        yield replace(scores, notes=())
    yield summary.scores_table(runs, None)
