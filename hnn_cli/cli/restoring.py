"""What inpaint, decloud and denoise share: from flags to a request, and from the results to the terminal."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import click

from hnn_cli.cli import progress
from hnn_cli.cli.main import report_error
from hnn_cli.commands.batch import Batch, run_all
from hnn_cli.commands.report import Table, json_text, summary
from hnn_cli.commands.request import Extras, Request
from hnn_cli.options.config import load_config
from hnn_cli.options.settings import TASKS, Task

_FEW_BANDS = 16
"""Up to this many, a table by band is short enough to show unasked."""


def restore(task: Task, inputs: Sequence[str], flags: dict[str, Any]) -> None:
    request, quiet = _request(task, flags), flags["quiet"]
    by: summary.By = flags["by"] or ("date" if TASKS[task].series else None)
    with progress.shown(quiet) as terminal:
        batch = run_all(inputs, request, flags["metrics_file"], by)
    if flags["as_json"]:
        click.echo(json_text(_record(batch, terminal.warnings)))
    else:
        click.echo("\n".join(table.to_text() for table in _tables(batch, request) if table.rows), nl=False)
    click.get_current_context().exit(max((report_error(error) for _, error in batch.errors), default=0))


def _request(task: Task, flags: dict[str, Any]) -> Request:
    extras = {each.name: Path(flags[each.name]) for each in fields(Extras) if flags.get(each.name)}
    plain = {each.name: flags[each.name] for each in fields(Request) if each.name in flags}
    config = load_config(plain.pop("config"), flags, task)
    return Request(task, config, extras=Extras(**extras), **plain)


def _record(batch: Batch, warnings: list[str]) -> dict[str, Any]:
    """One run's fields stand at the top; several runs stand in a list."""
    runs = [each.record() for each in batch.summaries]
    errors = [{"file": name, "error": str(error)} for name, error in batch.errors]
    record = runs[0] if batch.is_one_run else {"runs": runs, "errors": errors}
    if batch.finished:
        record["finished"] = [{"file": name, "output": output} for name, output in batch.finished]
    return record | (batch.scores.to_dict() if batch.scores else {}) | {"warnings": warnings}


def _tables(batch: Batch, request: Request) -> Iterator[Table]:
    runs, by = batch.summaries, batch.by
    alone = runs[0] if batch.is_one_run else None
    few_bands = alone is not None and len(alone.info.bands) <= _FEW_BANDS
    if alone is None:
        yield summary.overview_table(runs)
    elif request.goal.traits.series or (len(alone.info.dates) > 1 and request.goal.fills):
        yield summary.dates_table(alone)
    if by == "band" or (few_bands and alone is not None and len(alone.info.dates) == 1):
        yield summary.noise_table(runs)
    if check_by := by or ("band" if few_bands else None):
        yield replace(summary.check_table(runs, check_by), notes=())
    yield summary.check_table(runs, None)
    if batch.scores:
        if by:
            yield replace(batch.scores, notes=())
        yield summary.scores_table(runs, None)
