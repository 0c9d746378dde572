"""The singular values and cumulative energy of a cube and of its four Haar subbands."""

import numpy as np

from hnn_cli.commands.report import Column, Table
from hnn_cli.experiments import plots
from hnn_cli.experiments.jobs import Job
from hnn_cli.experiments.sheets import Line, Metric, ResultSheet
from hnn_cli.experiments.spec import Experiment
from hnn_cli.experiments.study import Measurements, Study, StudyFindings
from hnn_cli.experiments.subjects import Inputs, load_subjects
from hnn_cli.solvers import haar

PARTS = ("cube", "approximation", "horizontal", "vertical", "diagonal")
ENERGY = Metric("cumulative energy", 4, best=1, tolerance=0.001)
_SHOWN = (1, 2, 3, 5, 10, 20, 50)
_NOTE = (
    "Bands are scaled to [0, 1]. The cumulative energy is the first k singular values' share of their sum."
)


class Subbands(Study):
    def __init__(self, experiment: Experiment, inputs: Inputs) -> None:
        super().__init__(experiment, inputs)
        self.subjects = load_subjects(experiment, inputs, series=False)

    def jobs(self) -> list[Job]:
        return []

    def present(self, measurements: Measurements) -> StudyFindings:
        findings = StudyFindings()
        for subject in self.subjects:
            values = singular_values(subject.clean)
            energy = {part: own.cumsum() / (own.sum() or 1) for part, own in values.items()}
            count = len(values["diagonal"])
            lines = [
                Line(f"k = {k}", ENERGY, {part: float(own[k - 1]) for part, own in energy.items()})
                for k in _SHOWN
                if k <= count
            ]
            title, name = f"{self.experiment.title}: {subject.name}", f"{subject.name}_singular_values"
            findings.sheets.append(
                ResultSheet(subject.name, title, lines, (*subject.notes, _NOTE), subject.stand_in)
            )
            findings.plots.append(plots.spectra(name, subject.caption, values, energy))
            rows = [
                {"k": k + 1, **{part: float(own[k]) for part, own in values.items()}} for k in range(count)
            ]
            findings.data[name] = Table([Column(key, key) for key in rows[0]], rows)
        return findings


def singular_values(clean: np.ndarray) -> dict[str, np.ndarray]:
    """Of each part's unfolding to pixels × channels. A missing entry takes its channel's mean."""
    cube = np.ma.masked_invalid(clean.reshape(*clean.shape[:2], -1).astype(np.float64))
    unit = (cube - cube.min((0, 1))) / np.ma.ptp(cube, (0, 1))
    filled = haar.pad_to_even(np.where(unit.mask, unit.mean((0, 1)).filled(0), unit.data))
    parts = zip(PARTS, (filled, *haar.analyse(filled)), strict=True)
    return {name: np.linalg.svdvals(part.reshape(-1, filled.shape[2])) for name, part in parts}
