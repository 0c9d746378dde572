"""Restores an array in memory, in steps that the lazy path takes tile by tile."""

import warnings
from dataclasses import dataclass

import numpy as np

from hnn_cli.cube import Block
from hnn_cli.errors import ConvergenceWarning, InputError
from hnn_cli.footprint import find_outside
from hnn_cli.io import to_float
from hnn_cli.pipeline.tiles import ESTIMATE, TileJob
from hnn_cli.prepare import Statistics
from hnn_cli.restore import SceneModel
from hnn_cli.settings import SolverSettings, Task

_CALLER = 5
"""How many frames lie between a warning and the line that called the API."""


@dataclass(frozen=True)
class Plan:
    task: Task
    settings: SolverSettings
    fill_outside: bool
    fills: bool = True

    def job(self, statistics: Statistics, days: np.ndarray | None) -> TileJob:
        if not statistics.count.any():
            raise InputError("the cube has no valid entry to restore from: check its NaNs and the mask")
        return TileJob(self.task, self.settings, SceneModel(statistics, days), self.fills)


def restore_now(values: np.ndarray, hidden: np.ndarray, days: np.ndarray | None, plan: Plan) -> np.ndarray:
    work = observed_floats(values, hidden)
    job = plan.job(Statistics.of(work), days)
    outside = np.zeros((1, 1, 1, 1), bool) if plan.fill_outside else find_outside(~np.isfinite(values))
    return paste(job, values, hidden, estimate(job, work, outside))


def observed_floats(values: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    return to_float(Block(values, ~np.isfinite(values) | hidden))


def estimate(job: TileJob, work: np.ndarray, outside: np.ndarray) -> np.ndarray | None:
    """None if there is nothing to do. `work` may be overwritten."""
    result = job.run(work, ~np.isnan(work), outside)
    if not result.outcome.converged:
        advice = "raise max_iterations or tolerance"
        message = (
            f"{job.settings.method} did not converge within {result.outcome.iterations} iterations: {advice}"
        )
        warnings.warn(message, ConvergenceWarning, _CALLER)
    return result.layers.get(ESTIMATE)


def paste(job: TileJob, values: np.ndarray, hidden: np.ndarray, found: np.ndarray | None) -> np.ndarray:
    """The estimate in the values' type, with the entries that are not to change put back."""
    observed = np.isfinite(values) & ~hidden
    if found is None:
        return np.where(observed, values, np.nan)
    result = found.astype(values.dtype, copy=False)
    np.copyto(result, values, where=job.unchanged(observed))
    return result
