"""Runs `hnn reproduce`: checks all inputs, runs the jobs, and writes the tables, plots and HTML report."""

import base64
import platform
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from hnn_cli.commands.report import Table
from hnn_cli.errors import InputError
from hnn_cli.experiments.comparisons import ByDate, Comparison, Convergence, Panels, RunningTime
from hnn_cli.experiments.datasets import Inputs
from hnn_cli.experiments.jobs import run_jobs
from hnn_cli.experiments.problems import find_external
from hnn_cli.experiments.spec import Experiment
from hnn_cli.experiments.studies import PhaseTransition, Study, Subbands
from hnn_cli.experiments.tables import departures, html_text, read_record, updated_record
from hnn_cli.formats import Outputs
from hnn_cli.messages import note
from hnn_cli.solvers.backend import available_cores
from hnn_cli.version import __version__

STUDIES: dict[str, type[Study]] = {
    "comparison": Comparison,
    "by-date": ByDate,
    "panels": Panels,
    "convergence": Convergence,
    "running-time": RunningTime,
    "subbands": Subbands,
    "phase-transition": PhaseTransition,
}
REPORT = "report.html"
TRIALS = ".trials"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; }
main { max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 3rem; border-bottom: 2px solid #222; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.1rem 0.7rem; text-align: right; }
.label { text-align: left; }
.first { border-top: 1px solid #999; }
.wide { overflow-x: auto; white-space: nowrap; }
.note { margin: 0.2rem 0; color: #555; }
.stand-in { padding: 0.5rem 1rem; background: #fff3cd; }
img { display: block; max-width: 100%; margin: 1rem 0; }
"""


def plan(experiments: Sequence[Experiment], inputs: Inputs) -> list[Study]:
    """Returns a study for each experiment, with its cubes and other programs' results read and checked."""
    names = [experiment.name for experiment in experiments]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two configs are called {twice[0]}, and so would their folders be: give one")
    studies = [STUDIES[experiment.kind](experiment, inputs) for experiment in experiments]
    used = {path.resolve() for study in studies for dataset in study.datasets for path in dataset.paths}
    if unused := [name for name in inputs.cubes if Path(name).resolve() not in used]:
        raise InputError(
            f"--cube {unused[0]} suits no experiment here: clouds need a series (see --axes), "
            "the rest prefer one date, and phase transitions take no cube"
        )
    if inputs.external:
        exported = list(dict.fromkeys(problem for study in studies for problem in study.exported))
        external = find_external(Path(inputs.external), exported, inputs.external_var)
        for study in studies:
            study.external = {problem: external[problem] for problem in study.exported if problem in external}
    elif inputs.external_var:
        raise InputError("--external-var names a variable in the files of --external: add --external FOLDER")
    return studies


def reproduce(
    studies: Sequence[Study], folder: Path, threads: int | None, overwrite: bool, verify: bool, record: bool
) -> None:
    """Runs the studies' jobs, and writes their tables, plots and reports under `folder`.

    With `verify`, each study's `departures` lists the figures that differ from the recorded ones. With
    `record`, the figures are recorded anew.
    """
    threads = threads or available_cores()
    for text in dict.fromkeys(text for study in studies for cube in study.datasets for text in cube.notes):
        note(text)
    records = {study: read_record(study.experiment.record_path) for study in studies if verify}
    with Outputs([path for study in studies for path in _files_read(study)], overwrite) as outputs:
        for study in studies:
            outputs.claim(folder / study.experiment.name / REPORT)
            if record:
                outputs.claim(study.experiment.record_path)
        if len(studies) > 1:
            outputs.claim(folder / REPORT)

        jobs = (job for study in studies for job in study.jobs())
        # Figures kept from an earlier run would say nothing about the present code.
        measurements = run_jobs(jobs, folder / TRIALS, threads, resume=not (verify or record))

        for study in studies:
            study.present(measurements)
            _write(outputs, study, folder / study.experiment.name, threads)
            if verify:
                study.departures = list(departures(records[study], study.tables))
            if record:
                path = study.experiment.record_path
                outputs.stage(path).write_bytes(updated_record(path, study.tables).encode())
        if len(studies) > 1:
            outputs.stage(folder / REPORT).write_bytes(_report_page(studies, threads).encode())


def _files_read(study: Study) -> Iterator[Path]:
    """Yields the files that a study reads, which no output may replace."""
    yield study.experiment.path
    yield from (path for dataset in study.datasets for path in dataset.paths)
    for by_method in study.external.values():
        yield from (path for result in by_method.values() for path in result.source.paths)


def _write(outputs: Outputs, study: Study, folder: Path, threads: int) -> None:
    """Writes one study's report, tables, plots and degraded inputs."""
    texts = {REPORT: _report_page([study], threads)}
    texts |= {f"{name}.csv": Table.plain(rows[0], rows).to_csv() for name, rows in study.data.items()}
    for table in study.tables:
        texts[f"{table.name}.csv"] = table.to_table().to_csv()
        texts[f"{table.name}.md"] = table.to_markdown()
        texts[f"{table.name}.tex"] = table.to_latex()
    for name, text in texts.items():
        outputs.stage(folder / name).write_bytes(text.encode())
    for plot in study.plots:
        outputs.stage(folder / f"{plot.name}.png").write_bytes(plot.png)
    for problem in study.exported:
        problem.export(outputs, folder / "degraded" / f"{problem.name}.mat")


def _report_page(studies: Sequence[Study], threads: int) -> str:
    """Returns one HTML page with the studies' tables and pictures, and what is needed to run them again."""
    titles = [html_text(study.experiment.title) for study in studies]
    title = titles[0] if len(studies) == 1 else "The experiments of the HNN paper"
    links = "".join(f'<li><a href="#part{at}">{text}</a></li>' for at, text in enumerate(titles))
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style></head>\n<body><main>\n<h1>{title}</h1>",
        "<p>In each row the best figure is <b>bold</b> and the second <u>underlined</u>.</p>",
        f"<ul>{links}</ul>" if len(studies) > 1 else "",
    ]
    for at, study in enumerate(studies):
        lines += [f'<h2 id="part{at}">{titles[at]}</h2>', *_section(study)]
    return "\n".join([*lines, "<h2>Versions</h2>", _facts(_versions(threads)), "</main></body>\n</html>\n"])


def _section(study: Study) -> Iterator[str]:
    """Yields the HTML of one study's tables, plots and settings."""
    if any(dataset.stand_in for dataset in study.datasets):
        yield '<p class="stand-in">This ran on a stand-in, not on the paper\'s data.</p>'
    yield from (table.to_html() for table in study.tables)
    for plot in study.plots:
        encoded = base64.b64encode(plot.png).decode()
        yield f'<img alt="{html_text(plot.caption)}" src="data:image/png;base64,{encoded}">'
    settings = asdict(study.experiment) | {"path": study.experiment.path.name}
    if study.datasets:
        settings = {key: value for key, value in settings.items() if key not in ("ranks", "size")}
        noise, cubes = study.experiment.noise, study.datasets
        settings["noise"] = tuple(f"{row.label} ({_plain(asdict(row.spec))})" for row in noise)
        settings["cubes"] = tuple(f"{cube.paths[0].name} (digest {cube.digest[:12]})" for cube in cubes)
    yield "<h3>Seed and settings</h3>" + _facts(settings)


def _versions(threads: int) -> dict[str, object]:
    return {
        "hnn": __version__,
        "Python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "scipy", "matplotlib")},
        "system": f"{platform.system()} {platform.machine()}, {threads} of {available_cores()} cores",
        "written": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    }


def _facts(facts: Mapping[str, object]) -> str:
    """Returns an HTML table of names and values, without the empty ones."""
    rows = (
        f'<tr><th class="label">{key}</th><td class="label">{html_text(_plain(value))}</td></tr>\n'
        for key, value in facts.items()
        if value not in (None, (), {})
    )
    return f"<table>\n{''.join(rows)}</table>"


def _plain(value: object) -> str:
    if isinstance(value, dict):
        value = tuple(f"{key} {own}" for key, own in value.items() if own is not None)
    return ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)
