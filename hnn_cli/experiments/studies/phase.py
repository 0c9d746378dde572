"""Phase transitions: how often each model recovers a random Tucker tensor, by rank and by damage."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hnn_cli.commands.report import Column, Table
from hnn_cli.experiments import plots
from hnn_cli.experiments.jobs import Job, Measurement
from hnn_cli.experiments.sheets import Line, Metric, ResultSheet
from hnn_cli.experiments.study import Measurements, Study, StudyFindings
from hnn_cli.experiments.trials import solve
from hnn_cli.options.settings import SolverSettings, Task

LARGEST_ERROR = 0.1
"""A trial succeeds below this relative error."""
SUCCESS = Metric("success (%)", 1, best=1)
"""It is not recorded, since rounding may tip a trial over the limit. The error moves smoothly."""
ERROR = Metric("mean error", 4, best=-1, tolerance=0.01)
_AXIS = {"inpaint": "sampling rate", "denoise": "corrupted share"}


@dataclass(frozen=True)
class Recovery(Job):
    """One cell of the grid. Every method meets the same tensors and the same damage."""

    task: Task
    share: float
    rank: int
    size: int
    repeats: int
    seed: int
    settings: SolverSettings

    def run(self, threads: int) -> Measurement:
        settings = replace(self.settings, threads=threads)
        return Measurement({"errors": [self._error(repeat, settings) for repeat in range(self.repeats)]})

    def _error(self, repeat: int, settings: SolverSettings) -> float:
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
    def jobs(self) -> list[Job]:
        return [
            self._cell(task, share, rank, method)
            for task, shares in self._shares.items()
            for rank, share, method in product(self.experiment.ranks, shares, self.experiment.methods)
        ]

    def present(self, measurements: Measurements) -> StudyFindings:
        findings, ranks = StudyFindings(), self.experiment.ranks
        for task, shares in self._shares.items():
            name, errors = (
                "completion" if task == "inpaint" else "robust_pca",
                self._errors(task, measurements),
            )
            success = {method: 100 * (own < LARGEST_ERROR).mean(2) for method, own in errors.items()}
            findings.sheets.append(self._sheet(name, task, errors, success))
            findings.plots.append(
                plots.phase_maps(name, self.experiment.title, success, ranks, shares, _AXIS[task])
            )
            rows = [
                {
                    "rank": ranks[i],
                    "share": shares[j],
                    **{method: own[i, j] for method, own in success.items()},
                }
                for i, j in np.ndindex(len(ranks), len(shares))
            ]
            findings.data[f"{name}_grid"] = Table([Column(key, key) for key in rows[0]], rows)
        return findings

    @property
    def _shares(self) -> dict[Task, tuple[float, ...]]:
        both: dict[Task, tuple[float, ...]] = {
            "inpaint": self.experiment.rates,
            "denoise": self.experiment.corrupted,
        }
        return {task: shares for task, shares in both.items() if shares}

    def _cell(self, task: Task, share: float, rank: int, method: str) -> Recovery:
        run = self.experiment
        settings = run.settings(method, task, (run.size,) * 3)
        return Recovery(task, share, rank, run.size, run.repeats, run.seed, settings)

    def _errors(self, task: Task, measurements: Measurements) -> dict[str, np.ndarray]:
        """For each method, an array of (ranks, shares, repeats)."""
        run = self.experiment
        cells = list(product(run.ranks, self._shares[task]))
        return {
            method: np.reshape(
                [
                    measurements[self._cell(task, share, rank, method)].figures["errors"]
                    for rank, share in cells
                ],
                (len(run.ranks), -1, run.repeats),
            )
            for method in run.methods
        }

    def _sheet(
        self, name: str, task: Task, errors: dict[str, np.ndarray], success: dict[str, np.ndarray]
    ) -> ResultSheet:
        run = self.experiment
        rows = {f"rank {rank}": slice(at, at + 1) for at, rank in enumerate(run.ranks)} | {"all": slice(None)}
        lines = [
            Line(label, metric, {method: float(own[ranks].mean()) for method, own in figures.items()})
            for label, ranks in rows.items()
            for metric, figures in ((SUCCESS, success), (ERROR, errors))
        ]
        shares = ", ".join(f"{share * 100:g}%" for share in self._shares[task])
        notes = (
            f"Tucker tensors of side {run.size} with a Gaussian core and factors; {_AXIS[task]} {shares}; "
            f"trials in each cell: {run.repeats}.",
            f"A trial succeeds below a relative error of {LARGEST_ERROR}. {self.methods_note}",
        )
        return ResultSheet(name, run.title, lines, notes)
