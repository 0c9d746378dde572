"""One call of `hnn reproduce`: checks everything, runs the jobs, and writes all files together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hnn_cli.errors import InputError
from hnn_cli.experiments import recorded
from hnn_cli.experiments.external import find_external
from hnn_cli.experiments.jobs import OnProgress, run_jobs
from hnn_cli.experiments.page import report_page
from hnn_cli.experiments.spec import Experiment
from hnn_cli.experiments.studies.comparisons import ByDate, Comparison, Convergence, Panels, RunningTime
from hnn_cli.experiments.studies.phase import PhaseTransition
from hnn_cli.experiments.studies.subbands import Subbands
from hnn_cli.experiments.study import Study, StudyFindings
from hnn_cli.experiments.subjects import Inputs
from hnn_cli.formats import Outputs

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


@dataclass(frozen=True)
class Call:
    folder: Path
    threads: int
    overwrite: bool = False
    verify: bool = False
    record: bool = False


@dataclass(frozen=True)
class Reproduction:
    experiment: Experiment
    findings: StudyFindings
    departures: list[str]
    """The figures that failed verification."""


def plan(experiments: Sequence[Experiment], inputs: Inputs) -> list[Study]:
    names = [experiment.name for experiment in experiments]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two configs are called {twice[0]}, and so would their folders be: give one")
    studies = [STUDIES[experiment.kind](experiment, inputs) for experiment in experiments]
    used = {path.resolve() for study in studies for subject in study.subjects for path in subject.paths}
    if unused := [name for name in inputs.cubes if Path(name).resolve() not in used]:
        raise InputError(
            f"--cube {unused[0]} suits no experiment here: clouds need a series (see --axes), "
            "the rest prefer one date, and phase transitions take no cube"
        )
    if inputs.external:
        exported = [problem for study in studies for problem in study.exported]
        external = find_external(Path(inputs.external), exported, inputs.external_variables)
        for study in studies:
            study.external = {problem: external[problem] for problem in study.exported if problem in external}
    elif inputs.external_variables:
        raise InputError("--external-var names a variable in the files of --external: add --external FOLDER")
    return studies


def reproduce(studies: Sequence[Study], call: Call, on_progress: OnProgress) -> list[Reproduction]:
    records = [
        recorded.read_record(recorded.record_path(s.experiment)) if call.verify else {} for s in studies
    ]
    read = [path for study in studies for path in _inputs(study)]
    with Outputs(read, call.overwrite) as outputs:
        for study in studies:
            outputs.claim(call.folder / study.experiment.name / REPORT)
            if call.record:
                outputs.claim(recorded.record_path(study.experiment))
        if len(studies) > 1:
            outputs.claim(call.folder / REPORT)

        # Figures kept from an earlier run would say nothing about the present code.
        resume = not (call.verify or call.record)
        jobs = (job for study in studies for job in study.jobs())
        measurements = run_jobs(jobs, call.folder / TRIALS, call.threads, resume, on_progress)

        parts = [(study, study.present(measurements)) for study in studies]
        for study, findings in parts:
            _write(outputs, study, findings, call)
            if call.record:
                path = recorded.record_path(study.experiment)
                outputs.stage(path).write_bytes(recorded.updated_record(path, findings.sheets).encode())
        if len(studies) > 1:
            outputs.stage(call.folder / REPORT).write_bytes(report_page(parts, call.threads).encode())
    return [
        Reproduction(
            study.experiment, findings, list(recorded.departures(record, findings.sheets)) if record else []
        )
        for (study, findings), record in zip(parts, records, strict=True)
    ]


def _inputs(study: Study) -> Iterator[Path]:
    yield study.experiment.path
    yield from (path for subject in study.subjects for path in subject.paths)
    yield from (
        path for rivals in study.external.values() for rival in rivals.values() for path in rival.source.paths
    )


def _write(outputs: Outputs, study: Study, findings: StudyFindings, call: Call) -> None:
    folder = call.folder / study.experiment.name
    texts = {REPORT: report_page([(study, findings)], call.threads)}
    texts |= {f"{name}.csv": table.to_csv() for name, table in findings.data.items()}
    for sheet in findings.sheets:
        texts[f"{sheet.name}.csv"] = sheet.to_table().to_csv()
        texts[f"{sheet.name}.md"] = sheet.to_markdown()
        texts[f"{sheet.name}.tex"] = sheet.to_latex()
    for name, text in texts.items():
        outputs.stage(folder / name).write_bytes(text.encode())
    for plot in findings.plots:
        outputs.stage(folder / f"{plot.name}.png").write_bytes(plot.png)
    for problem in study.exported:
        problem.export(outputs, folder / "degraded" / f"{problem.name}.mat")
