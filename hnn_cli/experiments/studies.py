"""`Study`, the base of every kind of experiment, and the two studies that compare no restored cubes.

Those are the singular values of the Haar subbands, and the phase transitions. Each kind of study has a row in
`run.STUDIES`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hnn_cli.experiments.datasets import Dataset, Inputs, load_datasets
from hnn_cli.experiments.jobs import Job, Measurement
from hnn_cli.experiments.plots import Plot, plot_phase_maps, plot_singular_values
from hnn_cli.experiments.problems import External, Problem
from hnn_cli.experiments.spec import Experiment
from hnn_cli.experiments.tables import Line, Metric, ResultTable
from hnn_cli.experiments.trials import solve
from hnn_cli.options.settings import SolverSettings, Task
from hnn_cli.solvers import haar

Measurements = Mapping[Job, Measurement]

ENERGY = Metric("cumulative energy", 4, best=1, tolerance=0.001)
_SUBBANDS = ("approximation", "horizontal", "vertical", "diagonal")
_RANKS_SHOWN = (1, 2, 3, 5, 10, 20, 50)
_NOTE = (
    "Bands are scaled to [0, 1]. The cumulative energy is the first k singular values' share of their sum."
)


class Study(ABC):
    """One experiment: it lists its jobs, and then turns their measurements into tables and plots.

    Building a study reads and checks its inputs, so that bad ones are refused before any job runs.
    """

    datasets: Sequence[Dataset] = ()
    exported: Sequence[Problem] = ()
    """The problems whose degraded input is written out, for other programs to solve."""
    departures: Sequence[str] = ()
    """The figures that failed verification."""

    def __init__(self, experiment: Experiment, inputs: Inputs) -> None:
        self.experiment = experiment
        self.external: External = {}
        self.tables: list[ResultTable] = []
        self.plots: list[Plot] = []
        self.data: dict[str, Sequence[Mapping[str, object]]] = {}
        """The rows of numbers behind the plots, by the stem of their CSV file."""

    def jobs(self) -> list[Job]:
        """Returns the jobs whose measurements `present` needs."""
        return []

    @abstractmethod
    def present(self, measurements: Measurements) -> None:
        """Fills `tables`, `plots` and `data`."""

    @property
    def methods_note(self) -> str:
        """Returns the note that names the solver, and any λ that the config sets."""
        run = self.experiment
        note = f"hnn is the paper's model on the {run.solver} solver."
        for verb, given in ("is", run.lambdas), ("is multiplied by", run.lambda_factors):
            if chosen := ", ".join(f"{given[name]:g} for {name}" for name in run.methods if name in given):
                note += f" The lambda of robust PCA {verb} {chosen}."
        return note


class Subbands(Study):
    """The singular values and cumulative energy of a cube and of its four Haar subbands."""

    def __init__(self, experiment: Experiment, inputs: Inputs) -> None:
        super().__init__(experiment, inputs)
        self.datasets = load_datasets(experiment, inputs, series=False)

    def present(self, measurements: Measurements) -> None:
        """Adds a table and a plot for each cube."""
        for dataset in self.datasets:
            values = _singular_values(dataset.clean)
            energy = {part: own.cumsum() / (own.sum() or 1) for part, own in values.items()}
            count = len(values["diagonal"])
            lines = [Line(f"k = {k}", ENERGY, _at(energy, k)) for k in _RANKS_SHOWN if k <= count]
            title, name = f"{self.experiment.title}: {dataset.name}", f"{dataset.name}_singular_values"
            notes = (*dataset.notes, _NOTE)
            self.tables.append(ResultTable(dataset.name, title, lines, notes, dataset.stand_in))
            self.plots.append(plot_singular_values(name, dataset.caption, values, energy))
            self.data[name] = [{"k": k, **_at(values, k)} for k in range(1, count + 1)]


def _at(curves: Mapping[str, np.ndarray], k: int) -> dict[str, float]:
    """Returns the k-th value of each curve, counted from 1."""
    return {name: float(curve[k - 1]) for name, curve in curves.items()}


def _singular_values(clean: np.ndarray) -> dict[str, np.ndarray]:
    """Returns those of the cube and of each subband, as pixels × channels. A gap takes its channel's mean."""
    cube = np.ma.masked_invalid(clean.reshape(*clean.shape[:2], -1).astype(np.float64))
    unit = (cube - cube.min((0, 1))) / np.ma.ptp(cube, (0, 1))
    filled = haar.pad_to_even(np.where(unit.mask, unit.mean((0, 1)).filled(0), unit.data))
    parts = {"cube": filled, **dict(zip(_SUBBANDS, haar.analyse(filled), strict=True))}
    return {name: np.linalg.svdvals(part.reshape(-1, filled.shape[2])) for name, part in parts.items()}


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
