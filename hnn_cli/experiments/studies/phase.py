"""The study of phase transitions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hnn_cli.experiments.jobs import Job, Measurement
from hnn_cli.experiments.panels import plot_phase_maps
from hnn_cli.experiments.spec import Experiment
from hnn_cli.experiments.studies import Measurements, Study
from hnn_cli.experiments.subjects import Inputs
from hnn_cli.experiments.tables import Line, Metric, ResultTable
from hnn_cli.experiments.trials import solve
from hnn_cli.options.settings import SolverSettings, Task

LARGEST_ERROR = 0.1
"""A trial succeeds below this relative error."""
SUCCESS = Metric("success (%)", 1, best=1)
"""The success rate is not recorded, since rounding may tip a trial over the limit."""
ERROR = Metric("mean error", 4, best=-1, tolerance=0.01)
_NAME_AND_AXIS = {"inpaint": ("completion", "sampling rate"), "denoise": ("robust_pca", "corrupted share")}


@dataclass(frozen=True)
class Recovery(Job):
    """One cell of a phase transition's grid. Every method gets the same tensors and the same damage."""

    task: Task
    share: float
    rank: int
    size: int
    repeats: int
    seed: int
    settings: SolverSettings

    def run(self, threads: int) -> Measurement:
        """Returns the relative error of each repeat."""
        settings = replace(self.settings, threads=threads)
        return Measurement({"errors": [self._error(repeat, settings) for repeat in range(self.repeats)]})

    def _error(self, repeat: int, settings: SolverSettings) -> float:
        """Draws and damages one tensor, restores it, and returns ‖estimate − truth‖ / ‖truth‖."""
        rng = np.random.default_rng([self.seed, self.rank, round(self.share * 1e6), repeat])
        core, factors = rng.normal(size=(self.rank,) * 3), rng.normal(size=(3, self.size, self.rank))
        truth = np.einsum("abc,ia,jb,kc->ijk", core, *factors, optimize=True)[..., None]
        truth /= np.abs(truth).max()
        drawn = rng.random(truth.shape) < self.share
        if self.task == "denoise":
            damaged = truth + drawn * rng.choice([-1, 1], truth.shape)
        else:
            damaged = np.where(drawn, truth, np.nan)
        estimate = np.nan_to_num(solve(self.task, damaged.astype(np.float32), settings).values)
        return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


class PhaseTransition(Study):
    """How often each method recovers a random Tucker tensor, by its rank and by the share that is damaged."""

    def __init__(self, experiment: Experiment, inputs: Inputs) -> None:
        super().__init__(experiment, inputs)
        self._shares: dict[Task, Sequence[float]]
        self._shares = {"inpaint": experiment.rates, "denoise": experiment.corrupted}

    def jobs(self) -> list[Job]:
        """Returns a job for each cell of each method's grid."""
        grids = product(self._shares, self.experiment.methods)
        return [cell for task, method in grids for cell in self._cells(task, method)]

    def present(self, measurements: Measurements) -> None:
        """Adds a table and a map of the success rates for completion, for robust PCA, or for both."""
        for task, shares in self._shares.items():
            if shares:
                self._present(task, shares, measurements)

    def _cells(self, task: Task, method: str) -> list[Recovery]:
        run = self.experiment
        settings = run.settings(method, task, (run.size,) * 3)
        cells = product(run.ranks, self._shares[task])
        return [
            Recovery(task, share, rank, run.size, run.repeats, run.seed, settings) for rank, share in cells
        ]

    def _present(self, task: Task, shares: Sequence[float], measurements: Measurements) -> None:
        run, (name, axis) = self.experiment, _NAME_AND_AXIS[task]
        errors = {}  # by method, as (ranks, shares, repeats)
        for method in run.methods:
            cells = [measurements[cell].figures["errors"] for cell in self._cells(task, method)]
            errors[method] = np.reshape(cells, (len(run.ranks), -1, run.repeats))
        success = {method: 100 * (own < LARGEST_ERROR).mean(2) for method, own in errors.items()}

        rows = {f"rank {rank}": slice(at, at + 1) for at, rank in enumerate(run.ranks)} | {"all": slice(None)}
        lines = [
            Line(label, metric, {method: float(own[ranks].mean()) for method, own in figures.items()})
            for label, ranks in rows.items()
            for metric, figures in ((SUCCESS, success), (ERROR, errors))
        ]
        percentages = ", ".join(f"{share * 100:g}%" for share in shares)
        notes = (
            f"Tucker tensors of side {run.size} with a Gaussian core and factors; {axis} {percentages}; "
            f"trials in each cell: {run.repeats}.",
            f"A trial succeeds below a relative error of {LARGEST_ERROR}. {self.methods_note}",
        )
        self.tables.append(ResultTable(name, run.title, lines, notes))
        self.plots.append(plot_phase_maps(name, run.title, success, run.ranks, shares, axis))
        self.data[f"{name}_grid"] = [
            {"rank": rank, "share": share, **{method: own[i, j] for method, own in success.items()}}
            for (i, rank), (j, share) in product(enumerate(run.ranks), enumerate(shares))
        ]
