"""The jobs that fill a table: a method's result, another program's, or the degraded input, each scored."""

import math
import time
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from hnn_cli.cube import Band, CubeInfo, Source
from hnn_cli.cube.values import to_float
from hnn_cli.cube.views import ArraySource
from hnn_cli.cube.windows import Tiling
from hnn_cli.engine import memory, pipeline
from hnn_cli.experiments.jobs import Job, Measurement
from hnn_cli.experiments.plots import picture
from hnn_cli.experiments.problems import Problem
from hnn_cli.masking.scene import Scene
from hnn_cli.messages import Held, listening
from hnn_cli.options.config import Settings
from hnn_cli.options.settings import SolverSettings, Task
from hnn_cli.scoring.metrics import score
from hnn_cli.solvers.problem import OnStep, Step, ignore_step


class Solved(NamedTuple):
    """Holds a restored cube, and whether its solver converged."""

    values: np.ndarray
    converged: bool


def solve(
    task: Task,
    degraded: np.ndarray,
    settings: SolverSettings,
    info: CubeInfo | None = None,
    on_step: OnStep = ignore_step,
) -> Solved:
    """Restores a (rows, cols, bands, dates) cube with NaN for its gaps, by the engine of the commands."""
    rows, cols, bands, dates = degraded.shape
    bare = CubeInfo(rows, cols, (Band(),) * bands, (None,) * dates, degraded.dtype)
    source = ArraySource(
        replace(info or bare, rows=rows, cols=cols, dtype=bare.dtype, nodata=np.nan), degraded
    )
    asked = Settings(task, settings, fill=True)
    kept = ~np.isnan(degraded) & (not asked.traits.denoises)

    def report(step: Step) -> None:
        on_step(replace(step, estimate=lambda: np.where(kept, degraded, step.estimate())))

    scene, tiling = Scene(source, asked.scene), Tiling(rows, cols, max(rows, cols))
    with listening(Held()):  # A trial is not to warn.
        result = pipeline.restore(scene, asked, tiling, pipeline.Runner(report))
    return Solved(result.piece(source.info.whole).floats, result.report.converged)


@dataclass(frozen=True)
class Trial(Job):
    """Runs one method on one problem, and scores the result."""

    problem: Problem
    convention: str
    settings: SolverSettings
    traced: bool = False
    """Whether it also scores the first ten iterations and every fifth."""
    timed: bool = False

    @property
    def working_bytes(self) -> int:
        """Returns the most memory that the trial takes."""
        rows, cols, bands, dates = self.problem.clean.shape
        floats = self.settings.memory(self.problem.task)
        return memory.solver_bytes(floats, rows * cols, bands * dates) + 3 * self.problem.clean.nbytes

    def run(self, threads: int) -> Measurement:
        """Degrades the problem's cube, restores it and scores it."""
        problem, settings = self.problem, replace(self.settings, threads=threads)
        degraded, history, iterations = problem.degraded(), [], count(1)

        def trace(step: Step) -> None:
            iteration = next(iterations)
            if self.traced and (iteration <= 10 or iteration % 5 == 0):
                history.append((iteration, _scores(problem.clean, step.estimate(), self.convention)))

        if self.timed:
            # A method imports its libraries on first use, which must not count against it.
            solve(problem.task, degraded[:16, :16], replace(settings, max_iterations=1), problem.info)
        start = time.perf_counter()
        restored = solve(problem.task, degraded, settings, problem.info, trace)
        seconds = time.perf_counter() - start
        return _assess(
            problem,
            restored.values,
            self.convention,
            seconds=seconds,
            iterations=next(iterations) - 1,
            converged=bool(restored.converged),
            history=history,
        )


@dataclass(frozen=True)
class Given(Job):
    """Scores the file of another program or, without one, the degraded input."""

    problem: Problem
    convention: str
    source: Source | None = field(default=None, compare=False, repr=False)
    stamp: str = ""
    """Stands for the file, and changes when it does."""

    def run(self, threads: int) -> Measurement:
        """Reads the cube and scores it."""
        source = self.source
        values = to_float(source.read(source.info.whole)) if source else self.problem.degraded()
        never_seen = _empty_share(self.problem.clean, values)
        return _assess(self.problem, values, self.convention, never_seen=never_seen)


def _assess(problem: Problem, values: np.ndarray, convention: str, **facts: Any) -> Measurement:
    clean = problem.clean
    dates = range(clean.shape[3]) if problem.task == "decloud" else ()
    figures = {
        "overall": _scores(clean, values, convention),
        "by_date": [_scores(clean[..., date], values[..., date], convention) for date in dates],
    }
    return Measurement(figures | facts, picture(problem, _gaps_as_zero(clean, values)))


def _gaps_as_zero(clean: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sets what is left missing to 0 on its band's scale from 0 to 1, as the paper does."""
    return np.where(np.isnan(values), np.fmin.reduce(clean, (0, 1)), values)


def _scores(clean: np.ndarray, values: np.ndarray, convention: str) -> dict[str, float]:
    """Returns the four metrics. Dates are folded into bands, since the paper's SAM spans both."""
    clean, values = (cube.reshape(*cube.shape[:2], -1) for cube in (clean, values))
    if np.isnan(clean).all():
        return dict.fromkeys(("PSNR", "SSIM", "ERGAS", "SAM"), math.nan)
    scored = score(clean, _gaps_as_zero(clean, values), convention=convention).overall
    angle = scored.sam
    if convention == "paper" and (empty := _empty_share(clean, values)):
        # A spectrum of zeros has no angle, but the paper's tables count it as a right one.
        angle = (1 - empty) * float(np.nan_to_num(angle)) + empty * math.pi / 2
    return {"PSNR": scored.psnr, "SSIM": scored.ssim, "ERGAS": scored.ergas, "SAM": angle}


def _empty_share(clean: np.ndarray, values: np.ndarray) -> float:
    """Returns the share of the clean cube's pixels that have no value in any band or date."""
    had, has = (~np.isnan(cube).reshape(*cube.shape[:2], -1).all(2) for cube in (clean, values))
    return float((had & ~has).sum() / max(had.sum(), 1))
