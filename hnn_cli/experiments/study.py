"""What every kind of experiment is given, and what it hands back."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hnn_cli.commands.report import Table
from hnn_cli.experiments.external import External
from hnn_cli.experiments.jobs import Job, Measurement
from hnn_cli.experiments.plots import Plot
from hnn_cli.experiments.problems import Problem
from hnn_cli.experiments.sheets import ResultSheet
from hnn_cli.experiments.spec import Experiment
from hnn_cli.experiments.subjects import Inputs, Subject

Measurements = Mapping[Job, Measurement]


@dataclass(frozen=True)
class StudyFindings:
    sheets: list[ResultSheet] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    data: dict[str, Table] = field(default_factory=dict)
    """The numbers behind the plots, by the stem of their CSV file."""


class Study(ABC):
    """Building one reads and checks its inputs, so that bad ones are refused before any job runs."""

    subjects: Sequence[Subject] = ()
    exported: Sequence[Problem] = ()
    """The problems that other programs can join."""

    def __init__(self, experiment: Experiment, inputs: Inputs) -> None:
        self.experiment = experiment
        self.external: External = {}

    @abstractmethod
    def jobs(self) -> list[Job]: ...

    @abstractmethod
    def present(self, measurements: Measurements) -> StudyFindings: ...

    @property
    def methods_note(self) -> str:
        run = self.experiment
        note = f"hnn is the paper's model on the {run.solver} solver."
        for verb, given in ("is", run.lambdas), ("is multiplied by", run.lambda_factors):
            if chosen := ", ".join(f"{given[name]:g} for {name}" for name in run.methods if name in given):
                note += f" The lambda of robust PCA {verb} {chosen}."
        return note
