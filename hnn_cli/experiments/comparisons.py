"""The experiments that degrade a cube, restore it with each method, and score the results."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from statistics import fmean, stdev

from hnn_cli.experiments.datasets import Inputs, published_figures
from hnn_cli.experiments.jobs import Job, Measurement
from hnn_cli.experiments.plots import History, plot_iterations, plot_panels, plot_scores, plot_times
from hnn_cli.experiments.problems import Problem, pose_problems, warnings_of
from hnn_cli.experiments.spec import Experiment
from hnn_cli.experiments.studies import Measurements, Study
from hnn_cli.experiments.tables import DEGRADED, DIFFERENCE, PUBLISHED, Line, Metric, ResultTable
from hnn_cli.experiments.trials import Given, Trial

PSNR = Metric("PSNR", 2, best=1, tolerance=0.1)
SCORES = (
    PSNR,
    Metric("SSIM", 4, best=1, tolerance=0.005),
    Metric("ERGAS", 2, best=-1, tolerance=0.02, relative=True),
    Metric("SAM", 4, best=-1, tolerance=0.02, relative=True),
)
SECONDS, ITERATIONS = Metric("seconds", 2, best=-1), Metric("iterations", 0)
_ITERATIONS_SHOWN = (5, 10, 20, 40, 80, 160)
_PSNR_NOTE = (
    "The authors' demos scale by 225 for 255, which adds 1.09 dB. Whether their tables do is not known."
)
_SAM_NOTE = "The published SAM of denoising seems to be in radians divided by pi."

Columns = dict[str, list[Measurement]]
"""For each column, the measurement of each repeat."""
Results = dict[Problem, Columns]
"""The rows of one cube."""
Figures = Mapping[str, Sequence[Mapping[str, float]]]
"""For each column and repeat, the figures by the name of the metric."""


class Comparison(Study):
    """A study with a table for each cube, whose rows are degradations and whose columns are methods."""

    timed = False
    """Whether each trial runs alone, and is timed."""
    traced = False
    """Whether each trial is also scored while it iterates."""

    def __init__(self, experiment: Experiment, inputs: Inputs) -> None:
        super().__init__(experiment, inputs)
        self.rows = {
            row: [replace(row, repeat=repeat) for repeat in range(experiment.repeats)]
            for row in pose_problems(experiment, inputs)
        }
        """The repeats of each row, by the first of them."""
        self.datasets = list(dict.fromkeys(row.dataset for row in self.rows))
        if not (self.timed or self.traced):
            self.exported = list(chain(*self.rows.values()))

    def jobs(self) -> list[Job]:
        """Returns a job for each column of each repeat of each row."""
        return [job for problem in chain(*self.rows.values()) for job in self._columns(problem).values()]

    def _columns(self, problem: Problem) -> dict[str, Job]:
        """Returns the jobs that score the degraded input, other programs' results and each method."""
        convention = self.experiment.convention
        columns: dict[str, Job] = {DEGRADED: Given(problem, convention)}
        for method, result in self.external.get(problem, {}).items():
            columns[method] = Given(problem, convention, result.source, result.stamp)
        for method in self.experiment.methods:
            settings = self.experiment.settings(method, problem.task, problem.clean.shape)
            columns[method] = Trial(problem, convention, settings, self.traced, self.timed)
        return columns

    def _row(self, row: Problem, measurements: Measurements) -> Columns:
        repeats = [self._columns(problem) for problem in self.rows[row]]
        return {name: [measurements[jobs[name]] for jobs in repeats] for name in repeats[0]}

    def present(self, measurements: Measurements) -> None:
        """Adds a table and its plots for each cube."""
        for dataset in self.datasets:
            results = {row: self._row(row, measurements) for row in self.rows if row.dataset == dataset}
            title = f"{self.experiment.title}: {dataset.name}"
            lines = [line for row in results for line in self.lines(row, results)]
            notes = [*dataset.notes, *self.notes(results)]
            self.tables.append(ResultTable(dataset.name, title, lines, notes, dataset.stand_in))
            self.draw(results)

    def lines(self, row: Problem, results: Results) -> Iterator[Line]:
        """Yields the table's lines for one row of the results."""
        yield from self._scored(row, row.label, _overall(results[row]))

    def draw(self, results: Results) -> None:
        """Adds the plots of one cube: PSNR by row, and the pictures of the last row."""
        row, columns = list(results.items())[-1]
        self.plots += [plot_scores(self.tables[-1], PSNR), plot_panels(row, _first(columns))]

    def notes(self, results: Results) -> Iterator[str]:
        """Yields the notes under one cube's table."""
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
        published = [row for row in results if published_figures(row.dataset.name, row.label, PSNR.name)]
        if published:
            yield _PSNR_NOTE
        if any(row.noise for row in published):
            yield _SAM_NOTE
        yield from warnings_of(
            self.external.get(problem, {}) for row in results for problem in self.rows[row]
        )
        stopped = (
            name
            for columns in results.values()
            for name, measurements in columns.items()
            if not all(measurement.figures.get("converged", True) for measurement in measurements)
        )
        if names := ", ".join(dict.fromkeys(stopped)):
            yield f"Stopped at the iteration limit in at least one row: {names}."
        unseen = {row.label: columns[DEGRADED][0].figures["never_seen"] for row, columns in results.items()}
        if (share := max(unseen.values())) >= 0.005:
            worst = max(unseen, key=unseen.__getitem__)
            yield f"At {worst}, {share:.1%} of the pixels are never seen, which hnn cannot fill."

    def _scored(
        self, row: Problem, label: str, figures: Figures, metrics: Iterable[Metric] = SCORES
    ) -> Iterator[Line]:
        """Yields a line for each metric, with the published figures and the difference, if any."""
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
            paper = published_figures(row.dataset.name, label, metric.name)
            if paper and (self.experiment.convention == "paper" or metric.name not in ("ERGAS", "SAM")):
                paper = {spelling.get(name.casefold(), name): value for name, value in paper.items()}
                yield Line(label, metric, paper, PUBLISHED)
                gaps = {name: value - paper[name] for name, value in measured.items() if name in paper}
                yield Line(label, metric, gaps, DIFFERENCE)


class ByDate(Comparison):
    """A comparison of cloud removal, with a row for each date and one for the whole series."""

    def lines(self, row: Problem, results: Results) -> Iterator[Line]:
        """Yields the lines of each date, and then those of the series."""
        within = f" of {row.label}" if len(results) > 1 else ""
        for date in range(row.clean.shape[3]):
            figures = {
                name: [measurement.figures["by_date"][date] for measurement in repeats]
                for name, repeats in results[row].items()
            }
            yield from self._scored(row, f"date {date + 1}{within}", figures)
        yield from super().lines(row, results)


class Panels(Comparison):
    """A comparison with false-colour pictures of every row."""

    def draw(self, results: Results) -> None:
        """Adds the pictures of each row."""
        self.plots += [plot_panels(row, _first(columns)) for row, columns in results.items()]


class RunningTime(Comparison):
    """A comparison of the time that each method takes, without reading, degrading or scoring."""

    timed = True

    def lines(self, row: Problem, results: Results) -> Iterator[Line]:
        """Yields the lines of PSNR, seconds and iterations."""
        yield from self._scored(row, row.label, _overall(results[row]), (PSNR, SECONDS, ITERATIONS))

    def draw(self, results: Results) -> None:
        """Adds a plot of PSNR against time for each row."""
        for row, columns in results.items():
            points = {
                method: (fmean(own["seconds"] for own in repeats), fmean(own["PSNR"] for own in repeats))
                for method, repeats in _overall(columns).items()
                if method != DEGRADED
            }
            self.plots.append(plot_times(f"{row.name}_time", row.caption, points))

    def notes(self, results: Results) -> Iterator[str]:
        """Yields the usual notes, and one on the published times."""
        yield from super().notes(results)
        if not next(iter(results)).dataset.stand_in:
            yield "The published times are from an 8-core desktop, at an unstated rate or noise case."


class Convergence(Comparison):
    """A comparison of the scores while each solver iterates."""

    traced = True

    def lines(self, row: Problem, results: Results) -> Iterator[Line]:
        """Yields the PSNR at chosen iterations, and all scores at the end."""
        columns = results[row]
        for shown in _ITERATIONS_SHOWN:
            # A solver that has stopped keeps its last estimate.
            reached = {
                name: [steps.get(shown, steps[max(steps)]) for steps in map(_history, columns[name])]
                for name in self.experiment.methods
            }
            yield from self._scored(row, f"{row.label}, iteration {shown}", reached, [PSNR])
        yield from self._scored(row, f"{row.label}, at the end", _overall(columns), (*SCORES, ITERATIONS))

    def draw(self, results: Results) -> None:
        """Adds a plot of the scores by iteration for each row, and the numbers behind it."""
        for row, columns in results.items():
            name = f"{row.name}_iterations"
            histories = {method: _history(columns[method][0]) for method in self.experiment.methods}
            self.plots.append(plot_iterations(name, row.caption, histories, SCORES))
            self.data[name] = [
                {"method": method, "iteration": iteration, **scores}
                for method, history in histories.items()
                for iteration, scores in history.items()
            ]


def _history(measurement: Measurement) -> History:
    """Returns a traced trial's scores by iteration, the last one included."""
    figures = measurement.figures
    return dict(figures["history"]) | {figures["iterations"]: figures["overall"]}


def _first(columns: Columns) -> dict[str, Measurement]:
    """Returns the first repeat of each column."""
    return {name: repeats[0] for name, repeats in columns.items()}


def _overall(columns: Columns) -> Figures:
    """Returns the scores of the whole cube, together with the seconds and iterations."""
    return {
        name: [measurement.figures | measurement.figures["overall"] for measurement in repeats]
        for name, repeats in columns.items()
    }
