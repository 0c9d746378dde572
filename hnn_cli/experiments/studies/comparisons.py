"""The experiments that degrade a cube, restore it with each method, and score the results."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import fmean, stdev
from typing import TypeVar

from hnn_cli.commands.report import Column, Table
from hnn_cli.experiments import panels, plots
from hnn_cli.experiments.jobs import Job, Measurement
from hnn_cli.experiments.problems import Problem, pose_problems
from hnn_cli.experiments.published import published_figures
from hnn_cli.experiments.sheets import DEGRADED, DIFFERENCE, PUBLISHED, Line, Metric, ResultSheet
from hnn_cli.experiments.spec import Experiment
from hnn_cli.experiments.study import Measurements, Study, StudyFindings
from hnn_cli.experiments.subjects import Inputs, Subject
from hnn_cli.experiments.trials import Given, Trial

PSNR = Metric("PSNR", 2, best=1, tolerance=0.1)
SCORES = (
    PSNR,
    Metric("SSIM", 4, best=1, tolerance=0.005),
    Metric("ERGAS", 2, best=-1, tolerance=0.02, relative=True),
    Metric("SAM", 4, best=-1, tolerance=0.02, relative=True),
)
SECONDS, ITERATIONS = Metric("seconds", 2, best=-1), Metric("iterations", 0)
_DOUBT = "The authors' demos scale by 225 for 255, which adds 1.09 dB. Whether their tables do is not known."
_SAM_DOUBT = "The published SAM of denoising seems to be in radians divided by pi."

Repeat = TypeVar("Repeat")
Columns = dict[str, list[Measurement]]
"""For each column, the measurement of each repeat."""
Results = dict[Problem, Columns]
"""The rows of one cube."""
Figures = Mapping[str, Sequence[Mapping[str, float]]]
"""For each column and repeat, the figures by the name of the metric."""


class Comparison(Study):
    """One table for each cube, with a row for each way to degrade it."""

    takes_external = True

    def __init__(self, experiment: Experiment, inputs: Inputs) -> None:
        super().__init__(experiment, inputs)
        self.problems = pose_problems(experiment, inputs)
        self.subjects = list(dict.fromkeys(problem.subject for problem in self.problems))
        self.exported = self._all_repeats() if self.takes_external else ()

    def jobs(self) -> list[Job]:
        return [job for problem in self._all_repeats() for job in self.columns(problem).values()]

    def _repeats(self, row: Problem) -> list[Problem]:
        return [replace(row, repeat=repeat) for repeat in range(self.experiment.repeats)]

    def _all_repeats(self) -> list[Problem]:
        return [problem for row in self.problems for problem in self._repeats(row)]

    def _row(self, row: Problem, measurements: Measurements) -> Columns:
        columns: Columns = {}
        for problem in self._repeats(row):
            for name, job in self.columns(problem).items():
                columns.setdefault(name, []).append(measurements[job])
        return columns

    def columns(self, problem: Problem) -> dict[str, Job]:
        convention = self.experiment.convention
        columns: dict[str, Job] = {DEGRADED: Given(problem, convention)}
        for method, rival in self.external.get(problem, {}).items():
            columns[method] = Given(problem, convention, rival.source, rival.stamp)
        return columns | {method: self.trial(problem, method) for method in self.experiment.methods}

    def trial(self, problem: Problem, method: str) -> Trial:
        settings = self.experiment.settings(method, problem.task, problem.clean.shape)
        return Trial(problem, self.experiment.convention, settings)

    def present(self, measurements: Measurements) -> StudyFindings:
        findings = StudyFindings()
        for subject in self.subjects:
            results = {row: self._row(row, measurements) for row in self.problems if row.subject == subject}
            title = f"{self.experiment.title}: {subject.name}"
            lines, notes = list(self.lines(results)), [*subject.notes, *self.notes(results)]
            findings.sheets.append(ResultSheet(subject.name, title, lines, notes, subject.stand_in))
            findings.plots.extend(self.draw(results, findings.sheets[-1]))
            findings.data.update(self.data(results))
        return findings

    def lines(self, results: Results) -> Iterator[Line]:
        for problem, columns in results.items():
            yield from self.scored(problem.subject, problem.label, _overall(columns))

    def draw(self, results: Results, sheet: ResultSheet) -> Iterator[plots.Plot]:
        yield plots.by_row(sheet, PSNR)
        problem, columns = list(results.items())[-1]
        yield panels.draw(problem, _first(columns))

    def data(self, results: Results) -> dict[str, Table]:
        return {}

    def notes(self, results: Results) -> Iterator[str]:
        convention = self.experiment.convention
        unit = "radians" if convention == "paper" else "degrees"
        yield f"Convention: {convention}. PSNR is in dB and SAM in {unit}. {self.methods_note}"
        if self.experiment.quick:
            yield "This is the quick version, whose crop is too small to rank the methods."
        if (repeats := self.experiment.repeats) > 1:
            yield (
                f"Each figure is the mean ± the standard deviation of {repeats} repeats, with the seeds from "
                f"{self.experiment.seed} up. Panels and curves show the first."
            )
        published = [row for row in results if published_figures(row.subject.name, row.label, PSNR.name)]
        if published:
            yield _DOUBT
        if any(row.noise for row in published):
            yield _SAM_DOUBT
        rivals = (self.external.get(problem, {}) for row in results for problem in self._repeats(row))
        yield from dict.fromkeys(rival.doubt for each in rivals for rival in each.values() if rival.doubt)
        stopped = (
            name
            for columns in results.values()
            for name, measurements in columns.items()
            if not all(measurement.figures.get("converged", True) for measurement in measurements)
        )
        if names := ", ".join(dict.fromkeys(stopped)):
            yield f"Stopped at the iteration limit in at least one row: {names}."
        unseen = {
            problem.label: columns[DEGRADED][0].figures["never_seen"] for problem, columns in results.items()
        }
        if (share := max(unseen.values())) >= 0.005:
            worst = max(unseen, key=unseen.__getitem__)
            yield f"At {worst}, {share:.1%} of the pixels are never seen, which hnn cannot fill."

    def scored(
        self, subject: Subject, label: str, figures: Figures, metrics: Iterable[Metric] = SCORES
    ) -> Iterator[Line]:
        """A line for each metric, with the published one and the difference where the paper has them."""
        spelling = {column.casefold(): column for column in figures}
        for metric in metrics:
            samples = {
                name: [own[metric.name] for own in repeats]
                for name, repeats in figures.items()
                if metric.name in repeats[0]
            }
            measured = {name: fmean(own) for name, own in samples.items()}
            spreads = {
                name: stdev(own)
                for name, own in samples.items()
                if len(own) > 1 and math.isfinite(measured[name])
            }
            yield Line(label, metric, measured, spreads=spreads)
            paper = published_figures(subject.name, label, metric.name)
            if paper and (self.experiment.convention == "paper" or metric.name not in ("ERGAS", "SAM")):
                paper = {spelling.get(name.casefold(), name): value for name, value in paper.items()}
                yield Line(label, metric, paper, PUBLISHED)
                gaps = {name: value - paper[name] for name, value in measured.items() if name in paper}
                yield Line(label, metric, gaps, DIFFERENCE)


class ByDate(Comparison):
    """Cloud removal, with a row for each date and one for the whole series."""

    def lines(self, results: Results) -> Iterator[Line]:
        for problem, columns in results.items():
            for date in range(problem.clean.shape[3]):
                figures = {
                    name: [measurement.figures["by_date"][date] for measurement in repeats]
                    for name, repeats in columns.items()
                }
                within = f" of {problem.label}" if len(results) > 1 else ""
                yield from self.scored(problem.subject, f"date {date + 1}{within}", figures)
            yield from self.scored(problem.subject, problem.label, _overall(columns))


class Panels(Comparison):
    """False-colour pictures of every row."""

    def draw(self, results: Results, sheet: ResultSheet) -> Iterator[plots.Plot]:
        return (panels.draw(problem, _first(columns)) for problem, columns in results.items())


class RunningTime(Comparison):
    """Each method has the machine to itself, and is timed without reading, degrading or scoring."""

    takes_external = False

    def trial(self, problem: Problem, method: str) -> Trial:
        return replace(super().trial(problem, method), timed=True)

    def lines(self, results: Results) -> Iterator[Line]:
        for problem, columns in results.items():
            figures = _overall(columns)
            yield from self.scored(problem.subject, problem.label, figures, (PSNR, SECONDS, ITERATIONS))

    def draw(self, results: Results, sheet: ResultSheet) -> Iterator[plots.Plot]:
        for problem, columns in results.items():
            figures = _overall(columns)
            points = {
                method: (fmean(own["seconds"] for own in repeats), fmean(own["PSNR"] for own in repeats))
                for method, repeats in figures.items()
                if method != DEGRADED
            }
            yield plots.against_time(f"{problem.name}_time", problem.caption, points)

    def notes(self, results: Results) -> Iterator[str]:
        yield from super().notes(results)
        if not next(iter(results)).subject.stand_in:
            yield "The published times are from an 8-core desktop, at an unstated rate or noise case."


class Convergence(Comparison):
    """The scores while each solver runs."""

    _SHOWN = (5, 10, 20, 40, 80, 160)
    takes_external = False

    def trial(self, problem: Problem, method: str) -> Trial:
        return replace(super().trial(problem, method), traced=True)

    def lines(self, results: Results) -> Iterator[Line]:
        for problem, columns in results.items():
            histories, row = self._histories(columns), problem.label
            for shown in self._SHOWN:
                # A solver that has stopped keeps its last estimate.
                reached = {
                    name: [steps.get(shown, steps[max(steps)]) for steps in repeats]
                    for name, repeats in histories.items()
                }
                yield from self.scored(problem.subject, f"{row}, iteration {shown}", reached, [PSNR])
            figures = _overall(columns)
            yield from self.scored(problem.subject, f"{row}, at the end", figures, (*SCORES, ITERATIONS))

    def draw(self, results: Results, sheet: ResultSheet) -> Iterator[plots.Plot]:
        for problem, columns in results.items():
            name = f"{problem.name}_iterations"
            yield plots.by_iteration(name, problem.caption, _first(self._histories(columns)), SCORES)

    def data(self, results: Results) -> dict[str, Table]:
        keys = [Column(key, key) for key in ("method", "iteration", *(metric.name for metric in SCORES))]
        return {
            f"{problem.name}_iterations": Table(keys, _flat(_first(self._histories(columns))))
            for problem, columns in results.items()
        }

    def _histories(self, columns: Columns) -> dict[str, list[plots.History]]:
        return {
            method: [_history(measurement) for measurement in columns[method]]
            for method in self.experiment.methods
        }


def _history(measurement: Measurement) -> plots.History:
    return dict(measurement.figures["history"]) | {
        measurement.figures["iterations"]: measurement.figures["overall"]
    }


def _first(columns: Mapping[str, Sequence[Repeat]]) -> dict[str, Repeat]:
    return {name: repeats[0] for name, repeats in columns.items()}


def _overall(columns: Columns) -> Figures:
    return {
        name: [measurement.figures | measurement.figures["overall"] for measurement in repeats]
        for name, repeats in columns.items()
    }


def _flat(histories: Mapping[str, plots.History]) -> Sequence[dict[str, object]]:
    return [
        {"method": method, "iteration": iteration, **scores}
        for method, history in histories.items()
        for iteration, scores in history.items()
    ]
