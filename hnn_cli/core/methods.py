"""From a method's name to its solver."""

from dataclasses import dataclass
from pkgutil import resolve_name

import numpy as np

from hnn_cli.core import hnn_fast, hnn_paper, interpolate, plus
from hnn_cli.core.backend import load_torch, open_backend
from hnn_cli.core.channels import Channels
from hnn_cli.core.noise_model import Controls
from hnn_cli.core.result import OnStep, SolveResult, ignore_step
from hnn_cli.errors import InputError
from hnn_cli.options.settings import METHODS, SOLVERS, TASKS, SolverSettings, Task

_HNN_SOLVERS = {"fast": hnn_fast.solve, "paper": hnn_paper.solve}


@dataclass(frozen=True)
class SolveRequest:
    """What every method is given."""

    data: np.ndarray
    """(rows, cols, channels), NaN where missing. A method may overwrite it."""
    robust: bool
    """Robust PCA, or else completion."""
    channels: Channels
    settings: SolverSettings
    on_step: OnStep


def check_settings(settings: SolverSettings) -> None:
    """Refuses a method, solver or device that is not there, before any work."""
    if settings.method not in METHODS:
        raise InputError(f"unknown method {settings.method!r}: use one of {', '.join(METHODS)}")
    if settings.solver not in SOLVERS:
        raise InputError(f"unknown solver {settings.solver!r}: use one of {', '.join(SOLVERS)}")
    if settings.device != "cpu":
        if not settings.traits.on_devices:
            raise InputError(f"{settings.method} runs on NumPy only: use --device cpu, or hnn or hnn-plus")
        load_torch(settings.device)


def solve(
    task: Task,
    data: np.ndarray,
    settings: SolverSettings,
    layout: Channels | None = None,
    on_step: OnStep = ignore_step,
) -> SolveResult:
    """Restores a (rows, cols, channels) cube as it is, with no scaling. It may be overwritten."""
    check_settings(settings)
    channels = layout or Channels.of(data.shape[2], np.zeros(1))
    solver = resolve_name(f"hnn_cli.core.{settings.traits.solver}")
    return solver(SolveRequest(data, TASKS[task].denoises, channels, settings, on_step))


def solve_plus(problem: SolveRequest) -> SolveResult:
    data, settings = np.ascontiguousarray(problem.data, np.float32), problem.settings
    with open_backend(settings.device, settings.threads) as backend:
        common = data, problem.channels, settings.max_iterations, backend, problem.on_step
        if not problem.robust:
            return plus.complete(*common)
        strength = 1.0 if settings.strength is None else settings.strength
        kept = map(bool, (settings.keep_stripes, settings.keep_dead, settings.keep_outliers))
        return plus.remove_noise(*common, Controls(0.0 if settings.stripes_only else strength, *kept))


def solve_hnn(problem: SolveRequest) -> SolveResult:
    settings = problem.settings
    with open_backend(settings.device, settings.threads) as backend:
        return _HNN_SOLVERS[settings.solver](problem.data, problem.robust, settings, backend, problem.on_step)


def solve_baseline(problem: SolveRequest) -> SolveResult:
    from hnn_cli.core import baselines

    restore = baselines.separate if problem.robust else baselines.complete
    return restore(problem.settings.method, problem.data, problem.settings, problem.on_step)


def solve_plainly(problem: SolveRequest) -> SolveResult:
    if problem.robust:
        return SolveResult(interpolate.median_filtered(problem.data), 0, True)
    return SolveResult(interpolate.across_channels(problem.data, problem.channels), 0, True)
