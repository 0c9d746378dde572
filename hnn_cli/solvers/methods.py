"""From a method's name to its solver."""

from dataclasses import dataclass, replace
from pkgutil import resolve_name

import numpy as np

from hnn_cli.errors import InputError
from hnn_cli.messages import Message
from hnn_cli.options.settings import METHODS, SOLVERS, TASKS, SolverSettings, Task
from hnn_cli.solvers import interpolate
from hnn_cli.solvers.backend import Backend, load_torch, open_backend
from hnn_cli.solvers.hnn import fast
from hnn_cli.solvers.hnn import paper as hnn_paper
from hnn_cli.solvers.noise_model import Controls
from hnn_cli.solvers.problem import Channels, OnStep, SolveResult, Stage, Step, ignore_step, is_scattered

_HNN_SOLVERS = {"fast": fast.solve, "paper": hnn_paper.solve}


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
            raise InputError(
                Message(
                    "{} runs on NumPy only: use {device}, or hnn or hnn-plus", settings.method, device="cpu"
                )
            )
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
    solver = resolve_name(f"hnn_cli.solvers.{settings.traits.solver}")
    return solver(SolveRequest(data, TASKS[task].denoises, channels, settings, on_step))


def solve_plus(problem: SolveRequest) -> SolveResult:
    data, settings = np.ascontiguousarray(problem.data, np.float32), problem.settings
    with open_backend(settings.device, settings.threads) as backend:
        common = data, problem.channels, settings.max_iterations, backend, problem.on_step
        if not problem.robust:
            return complete(*common)
        strength = 1.0 if settings.strength is None else settings.strength
        kept = map(bool, (settings.keep_stripes, settings.keep_dead, settings.keep_outliers))
        return remove_noise(*common, Controls(0.0 if settings.stripes_only else strength, *kept))


def solve_hnn(problem: SolveRequest) -> SolveResult:
    settings = problem.settings
    with open_backend(settings.device, settings.threads) as backend:
        return _HNN_SOLVERS[settings.solver](problem.data, problem.robust, settings, backend, problem.on_step)


def solve_baseline(problem: SolveRequest) -> SolveResult:
    from hnn_cli.solvers import baselines

    restore = baselines.separate if problem.robust else baselines.complete
    return restore(problem.settings.method, problem.data, problem.settings, problem.on_step)


def solve_plainly(problem: SolveRequest) -> SolveResult:
    if problem.robust:
        return SolveResult(interpolate.median_filtered(problem.data), 0, True)
    return SolveResult(interpolate.across_channels(problem.data, problem.channels), 0, True)


def _run(stages: list[Stage], cube: np.ndarray, limit: int | None, on_step: OnStep) -> SolveResult:
    """The schedule is fixed, so a run has converged unless the limit cuts it short."""
    total = sum(stage.rounds for stage in stages)
    rounds = (estimate for stage in stages for estimate in stage.run)
    for iteration, estimate in enumerate(rounds, 1):
        on_step(Step(iteration, min(total, limit or total), estimate or (lambda: cube)))
        if iteration == limit and iteration < total:
            return SolveResult(estimate() if estimate else cube, iteration, False)
    return SolveResult(cube, total, True)


def complete(
    data: np.ndarray, layout: Channels, limit: int | None, backend: Backend, on_step: OnStep
) -> SolveResult:
    """Fills `data` in place."""
    from hnn_cli.solvers.fill.completion import plan

    return _run(plan(data, np.isnan(data), layout, backend), data, limit, on_step)


def remove_noise(
    data: np.ndarray,
    layout: Channels,
    limit: int | None,
    backend: Backend,
    on_step: OnStep,
    controls: Controls,
) -> SolveResult:
    from hnn_cli.solvers.denoise.denoising import Denoiser

    denoiser = Denoiser(data, layout, backend, controls)
    stages = [Stage(denoiser.rounds, denoiser.run())]
    # The fit closes scattered entries well. Wider gaps are filled from the denoised rest.
    gaps, constant = np.isnan(data), denoiser.defects.constant
    if gaps.any() and is_scattered(gaps, denoiser.seen):
        gaps[:] = False
    gaps[~denoiser.seen & ~constant] = True
    if gaps.any():
        from hnn_cli.solvers.fill.completion import plan

        stages += plan(denoiser.cube, gaps, layout, backend)
    result = _run(stages, denoiser.cube, limit, on_step)
    replaced = denoiser.give_back(result.estimate)
    return replace(
        result, noise=denoiser.noise, rank=denoiser.rank, findings=denoiser.findings, replaced=replaced
    )
