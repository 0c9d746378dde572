"""`Study`, the base of every kind of experiment, and the two studies that compare no restored cubes.

Those are the singular values of the Haar subbands, and the phase transitions. Each kind of study has a row in
`run.STUDIES`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from hnn_cli.experiments.jobs import Job, Measurement
from hnn_cli.experiments.panels import Plot, plot_singular_values
from hnn_cli.experiments.problems import External, Problem
from hnn_cli.experiments.spec import Experiment
from hnn_cli.experiments.subjects import Dataset, Inputs, load_datasets
from hnn_cli.experiments.tables import Line, Metric, ResultTable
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
