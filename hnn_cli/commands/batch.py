"""All the runs of one command, and their joint table. One that fails does not stop the others."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hnn_cli.commands.evaluation import claim_table, write_table
from hnn_cli.commands.report import Table
from hnn_cli.commands.report.summary import By, Summary, check_table, scores_table
from hnn_cli.commands.request import Request
from hnn_cli.commands.run import Run
from hnn_cli.engine import remarks
from hnn_cli.errors import InputError, blamed_on, public_name
from hnn_cli.formats import Outputs, is_cube_file
from hnn_cli.inputs.files import is_folder
from hnn_cli.locations import name_of
from hnn_cli.locations.urls import locate


@dataclass(frozen=True)
class Batch:
    summaries: list[Summary]
    errors: list[tuple[str, Exception]]
    finished: list[tuple[str, str]]
    """The inputs, with their outputs, that --resume found nothing left to do for."""
    by: By

    @property
    def is_one_run(self) -> bool:
        return len(self.summaries) == 1 and not (self.errors or self.finished)

    def add(self, run: Run) -> None:
        if summary := run.execute():
            self.summaries.append(summary)
        else:
            self.finished.append((run.name, str(run.output)))

    @property
    def scores(self) -> Table | None:
        scored = any(summary.scores for summary in self.summaries)
        return scores_table(self.summaries, self.by) if scored else None


def run_all(inputs: Sequence[str], request: Request, metrics_file: str | None, by: By) -> Batch:
    """The inputs are one series, or each is a cube of its own, as the task has it."""
    if metrics_file and not (request.scores or request.goal.check):
        simulation = request.goal.traits.simulation_flag or "--check"
        raise InputError(f"--metrics has nothing to score against: add --reference or {simulation}")
    several = not request.goal.traits.series and len(inputs) > 1
    if several and request.resume and not request.overwrite:
        inputs = _without_own_outputs(inputs, request.goal.traits.label)
    named = *inputs, request.config.path, request.config.scene.aoi, request.reference
    spared = [Path(name) for name in named if name]
    batch = Batch([], [], [], by)
    with Outputs(spared, request.overwrite) as outputs:
        if metrics_file:
            claim_table(outputs, metrics_file)
        remarks.on_settings(request.config.solver)
        if several:
            _run_each(inputs, request, spared, batch)
        else:
            batch.add(Run(inputs, request, spared))
        if metrics_file and batch.summaries:
            write_table(outputs, metrics_file, batch.scores or check_table(batch.summaries, by))
    return batch


def _run_each(inputs: Sequence[str], request: Request, spared: Sequence[Path], batch: Batch) -> None:
    _refuse_shared_names(inputs, request)
    for name in inputs:
        output = request.output
        if output is not None:
            output = str(Path(output, _name(name).name)) if is_folder(Path(name)) else output + os.sep
        try:
            batch.add(Run([name], replace(request, output=output), spared, in_batch=True))
        except Exception as error:
            batch.errors.append((public_name(name), blamed_on(name, error)))


def _name(text: str) -> Path:
    return name_of(locate(text))


def _without_own_outputs(inputs: Sequence[str], label: str) -> list[str]:
    """When the command is repeated, a pattern such as *.tif also finds what the first run wrote."""
    outputs = {path.parent / f"{path.stem}.{label}{path.suffix}" for path in map(Path, inputs)}
    return [name for name in inputs if Path(name) not in outputs]


def _refuse_shared_names(inputs: Sequence[str], request: Request) -> None:
    """Several runs must not write to one file."""
    folders = {"-o": Path(request.output)} if request.output is not None else {}
    folders |= {f"--{flag.replace('_', '-')}": path for flag, path in request.extras.paths.items()}
    for flag, path in folders.items():
        if not is_folder(path) and (is_cube_file(path) or path.suffix.lower() == ".png"):
            raise InputError(f"with several inputs, {flag} is a folder, which {path} is not: drop its suffix")
        names = Counter(_name(text).stem if flag == "--preview" else _name(text).name for text in inputs)
        [(name, count)] = names.most_common(1)
        if count > 1:
            raise InputError(f"{count} inputs are called {name}, and {flag} is one folder: leave {flag} out")
