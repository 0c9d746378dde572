"""A problem is a clean cube and one way to degrade it. With its repeats, it is a row of a table."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hnn_cli import formats
from hnn_cli.cube import Block, CubeInfo
from hnn_cli.errors import InputError
from hnn_cli.experiments.spec import Experiment, NamedNoise
from hnn_cli.experiments.subjects import Inputs, Subject, load_subjects, synthetic_clouds
from hnn_cli.options.settings import Task
from hnn_cli.options.simulations import GapSpec
from hnn_cli.scoring.gaps import draw_gaps
from hnn_cli.scoring.noise import add_noise


@dataclass(frozen=True)
class Problem:
    subject: Subject
    task: Task
    amount: float
    """The share that is kept, or the number of dates."""
    seed: int
    noise: NamedNoise | None = None
    repeat: int = 0
    """Counted from 0. It is added to the seed."""

    @property
    def label(self) -> str:
        return self.noise.label if self.noise else self._spelt(inpaint="{:g}%", decloud="{:g} dates")

    @property
    def name(self) -> str:
        """The stem of its exported input, and of the results that other programs make from that."""
        row = (
            self.label.replace(" ", "") if self.noise else self._spelt(inpaint="sr{:g}", decloud="dates{:g}")
        )
        return f"{self.subject.name}_{row}" + (f"_repeat{self.repeat + 1}" if self.repeat else "")

    @property
    def caption(self) -> str:
        return f"{self.subject.caption}, {self.label}"

    @property
    def clean(self) -> np.ndarray:
        return self.subject.clean[..., : int(self.amount) if self.task == "decloud" else None]

    @property
    def info(self) -> CubeInfo:
        return replace(self.subject.info, dates=self.subject.info.dates[: self.clean.shape[3]])

    def degraded(self) -> np.ndarray:
        """A new array, with NaN for the hidden entries."""
        clean, seed = self.clean, self.seed + self.repeat
        if self.noise:
            return add_noise(clean, self.noise.spec, seed)
        if self.task == "inpaint":
            return np.where(draw_gaps(clean, GapSpec(self.amount), seed), np.nan, clean)
        if (masks := self.subject.masks) is None:
            masks = synthetic_clouds(self.subject.clean, seed)
        elif self.repeat:
            masks = masks[..., np.random.default_rng(seed).permutation(masks.shape[3])]
        return np.where(masks[..., : clean.shape[3]], np.nan, clean)

    def export(self, outputs: formats.Outputs, path: Path) -> None:
        values = self.degraded()
        info = replace(self.info, dtype=values.dtype, nodata=None, variable="cube")
        with formats.create_cube(outputs, path, info) as sink:
            sink.write(info.whole, Block(values, np.isnan(values)))

    def _spelt(self, **patterns: str) -> str:
        return patterns[self.task].format(self.amount * 100 if self.task == "inpaint" else self.amount)


def pose_problems(experiment: Experiment, inputs: Inputs) -> list[Problem]:
    """The first repeat of each row."""
    problems, seed = [], experiment.seed
    if experiment.noise or experiment.rates:
        for cube in load_subjects(experiment, inputs, series=False):
            problems += [Problem(cube, "denoise", 1, seed, noise) for noise in experiment.noise]
            problems += [Problem(cube, "inpaint", rate, seed) for rate in experiment.rates]
    if experiment.dates:
        for series in load_subjects(experiment, inputs, series=True):
            counts = dict.fromkeys(min(count, series.clean.shape[3]) for count in experiment.dates)
            problems += [Problem(series, "decloud", count, seed) for count in counts]
    for problem in problems:
        if not problem.noise and np.isnan(problem.degraded()).all():
            raise InputError(f"nothing of {problem.subject.name} is left at {problem.label}: hide less of it")
    return problems
