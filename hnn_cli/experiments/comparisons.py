"""The experiments that degrade a cube, restore it with each method, and score the results."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from hnn_cli.experiments import panels, plots
from hnn_cli.experiments.jobs import Job, Outcome
from hnn_cli.experiments.problems import Problem, pose_problems
from hnn_cli.experiments.published import published_figures
from hnn_cli.experiments.sheets import DEGRADED, DIFFERENCE, PUBLISHED, Line, Metric, Sheet
from hnn_cli.experiments.spec import Experiment
from hnn_cli.experiments.study import Findings, Outcomes, Study
from hnn_cli.experiments.subjects import Inputs, Subject
from hnn_cli.experiments.trials import Given, Trial
from hnn_cli.report import Column, Table

PSNR = Metric("PSNR", 2, best=1, tolerance=0.1)
SCORES = (
    PSNR,
    Metric("SSIM", 4, best=1, tolerance=0.005),
    Metric("ERGAS", 2, best=-1, tolerance=0.02, relative=True),
    Metric("SAM", 4, best=-1, tolerance=0.02, relative=True),
)
SECONDS, ITERATIONS = Metric("seconds", 2, best=-1), Metric("iterations", 0)
_DOUBTS = {
    "denoise": "The published SAM of denoising seems to be in radians divided by pi.",
    "inpaint": "The published PSNR of inpainting may be 1.09 dB too high: its demo scales by 225, not 255.",
}

Results = dict[Problem, dict[str, Outcome]]
"""For each problem of one cube, the outcome of each column."""
Figures = Mapping[str, Mapping[str, float]]
"""For each column, its figures by the name of the metric."""


class Comparison(Study):
    """One table for each cube, with a row for each way to degrade it."""

    takes_external = True

    def __init__(self, experiment: Experiment, inputs: Inputs) -> None:
        super().__init__(experiment, inputs)
        self.problems = pose_problems(experiment, inputs)
        self.subjects = list(dict.fromkeys(problem.subject for problem in self.problems))
        self.exported = self.problems if self.takes_external else ()

    def jobs(self) -> list[Job]:
        return [job for problem in self.problems for job in self.columns(problem).values()]

    def columns(self, problem: Problem) -> dict[str, Job]:
        convention = self.experiment.convention
        columns: dict[str, Job] = {DEGRADED: Given(problem, convention)}
        for method, source in self.external.get(problem, {}).items():
            stamp = repr([(path.resolve(), path.stat().st_ctime_ns) for path in source.paths])
            columns[method] = Given(problem, convention, source, stamp)
        return columns | {method: self.trial(problem, method) for method in self.experiment.methods}

    def trial(self, problem: Problem, method: str) -> Trial:
        settings = self.experiment.settings(method, problem.task, problem.clean.shape)
        return Trial(problem, self.experiment.convention, settings)

    def present(self, outcomes: Outcomes) -> Findings:
        findings = Findings()
        for subject in self.subjects:
            results = {
                problem: {name: outcomes[job] for name, job in self.columns(problem).items()}
                for problem in self.problems
                if problem.subject == subject
            }
            title = f"{self.experiment.title}: {subject.name}"
            lines, notes = list(self.lines(results)), [*subject.notes, *self.notes(results)]
            findings.sheets.append(Sheet(subject.name, title, lines, notes, subject.stand_in))
            findings.plots.extend(self.draw(results, findings.sheets[-1]))
            findings.data.update(self.data(results))
        return findings

    def lines(self, results: Results) -> Iterator[Line]:
        for problem, columns in results.items():
            yield from self.scored(problem.subject, problem.label, _overall(columns))

    def draw(self, results: Results, sheet: Sheet) -> Iterator[plots.Plot]:
        yield plots.by_row(sheet, PSNR)
        problem, columns = list(results.items())[-1]
        yield panels.draw(problem, columns)

    def data(self, results: Results) -> dict[str, Table]:
        return {}

    def notes(self, results: Results) -> Iterator[str]:
        convention = self.experiment.convention
        unit = "radians" if convention == "paper" else "degrees"
        yield f"Convention: {convention}. PSNR is in dB and SAM in {unit}. {self.methods_note}"
        if self.experiment.quick:
            yield "This is the quick version, whose crop is too small to rank the methods."
        tasks = {problem.task for problem in results if not problem.subject.stand_in}
        yield from (doubt for task, doubt in _DOUBTS.items() if task in tasks)
        stopped = (
            name
            for columns in results.values()
            for name, outcome in columns.items()
            if not outcome.figures.get("converged", True)
        )
        if names := ", ".join(dict.fromkeys(stopped)):
            yield f"Stopped at the iteration limit in at least one row: {names}."
        unseen = {
            problem.label: columns[DEGRADED].figures["never_seen"] for problem, columns in results.items()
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
            measured = {name: own[metric.name] for name, own in figures.items() if metric.name in own}
            yield Line(label, metric, measured)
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
                figures = {name: outcome.figures["by_date"][date] for name, outcome in columns.items()}
                within = f" of {problem.label}" if len(results) > 1 else ""
                yield from self.scored(problem.subject, f"date {date + 1}{within}", figures)
            yield from self.scored(problem.subject, problem.label, _overall(columns))


class Panels(Comparison):
    """False-colour pictures of every row."""

    def draw(self, results: Results, sheet: Sheet) -> Iterator[plots.Plot]:
        return (panels.draw(problem, columns) for problem, columns in results.items())


class RunningTime(Comparison):
    """Each method has the machine to itself, and is timed without reading, degrading or scoring."""

    takes_external = False

    def trial(self, problem: Problem, method: str) -> Trial:
        return replace(super().trial(problem, method), timed=True)

    def lines(self, results: Results) -> Iterator[Line]:
        for problem, columns in results.items():
            figures = _overall(columns)
            yield from self.scored(problem.subject, problem.label, figures, (PSNR, SECONDS, ITERATIONS))

    def draw(self, results: Results, sheet: Sheet) -> Iterator[plots.Plot]:
        for problem, columns in results.items():
            points = {
                method: (columns[method].figures["seconds"], columns[method].figures["overall"]["PSNR"])
                for method in self.experiment.methods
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
                reached = {name: steps.get(shown, steps[max(steps)]) for name, steps in histories.items()}
                yield from self.scored(problem.subject, f"{row}, iteration {shown}", reached, [PSNR])
            figures = _overall(columns)
            yield from self.scored(problem.subject, f"{row}, at the end", figures, (*SCORES, ITERATIONS))

    def draw(self, results: Results, sheet: Sheet) -> Iterator[plots.Plot]:
        for problem, columns in results.items():
            name = f"{problem.name}_iterations"
            yield plots.by_iteration(name, problem.caption, self._histories(columns), SCORES)

    def data(self, results: Results) -> dict[str, Table]:
        keys = [Column(key, key) for key in ("method", "iteration", *(metric.name for metric in SCORES))]
        return {
            f"{problem.name}_iterations": Table(keys, _flat(self._histories(columns)))
            for problem, columns in results.items()
        }

    def _histories(self, columns: Mapping[str, Outcome]) -> dict[str, plots.History]:
        figures = {method: columns[method].figures for method in self.experiment.methods}
        return {
            name: dict(own["history"]) | {own["iterations"]: own["overall"]} for name, own in figures.items()
        }


def _overall(columns: Mapping[str, Outcome]) -> Figures:
    return {name: outcome.figures | outcome.figures["overall"] for name, outcome in columns.items()}


def _flat(histories: Mapping[str, plots.History]) -> Sequence[dict[str, object]]:
    return [
        {"method": method, "iteration": iteration, **scores}
        for method, history in histories.items()
        for iteration, scores in history.items()
    ]
