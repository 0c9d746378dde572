"""Calls a method by its name.

Each row of `options.settings.METHODS` names a function that turns a `SolveRequest` into a `SolveResult`.
"""

from dataclasses import replace
from pkgutil import resolve_name

import numpy as np

from hnn_cli.errors import InputError
from hnn_cli.messages import Message
from hnn_cli.options.settings import METHODS, SOLVERS, TASKS, SolverSettings, Task
from hnn_cli.solvers import interpolate
from hnn_cli.solvers.backend import Backend, load_torch, open_backend
from hnn_cli.solvers.hnn import fast, paper
from hnn_cli.solvers.numerics import is_scattered
from hnn_cli.solvers.problem import Channels, OnStep, SolveRequest, SolveResult, Stage, Step, ignore_step


def check_settings(settings: SolverSettings) -> None:
    """Refuses a method, solver or device that is not there, before any work."""
    if settings.method not in METHODS:
        raise InputError(f"unknown method {settings.method!r}: use one of {', '.join(METHODS)}")
    if settings.solver not in SOLVERS:
        raise InputError(f"unknown solver {settings.solver!r}: use one of {', '.join(SOLVERS)}")
    if settings.device != "cpu":
        if not settings.traits.on_devices:
            text = "{} runs on NumPy only: use {device}, or hnn or hnn-plus"
            raise InputError(Message(text, settings.method, device="cpu"))
        load_torch(settings.device)


def solve(
    task: Task,
    data: np.ndarray,
    settings: SolverSettings,
    layout: Channels | None = None,
    on_step: OnStep = ignore_step,
) -> SolveResult:
    """Restores a cube as it is, with no scaling, by the method that the settings name.

    Args:
        task: It decides between filling gaps and removing noise.
        data: The (rows, cols, channels) cube, with NaN where it is missing. It may be overwritten.
        settings: The method and its options.
        layout: The band and date of each channel. By default they are the bands of one date.
        on_step: It is called after each iteration.
    """
    check_settings(settings)
    channels = layout or Channels.of(data.shape[2], np.zeros(1))
    solver = resolve_name(f"hnn_cli.solvers.{settings.traits.solver}")
    return solver(SolveRequest(data, TASKS[task].denoises, channels, settings, on_step))


def solve_plus(problem: SolveRequest) -> SolveResult:
    """Runs hnn-plus. `fill.completion.plan` and `denoise.denoiser.Denoiser` state its two models."""
    data, settings = np.ascontiguousarray(problem.data, np.float32), problem.settings
    with open_backend(settings.device, settings.threads) as backend:
        if not problem.robust:
            return _run(_fill_stages(data, np.isnan(data), problem.channels, backend), data, problem)
        from hnn_cli.solvers.denoise.denoiser import Denoiser

        denoiser = Denoiser(data, problem.channels, backend, settings)
        # The fit closes scattered gaps well. Wider ones are filled from the denoised rest.
        gaps = np.isnan(data)
        if gaps.any() and is_scattered(gaps, denoiser.seen):
            gaps[:] = False
        gaps[~denoiser.seen & ~denoiser.defects.constant] = True
        filling = _fill_stages(denoiser.cube, gaps, problem.channels, backend) if gaps.any() else []
        result = _run([Stage(denoiser.rounds, denoiser.run()), *filling], denoiser.cube, problem)
    replaced = denoiser.restore_kept(result.estimate)
    return replace(
        result, noise=denoiser.noise, rank=denoiser.rank, findings=denoiser.findings, replaced=replaced
    )


def _fill_stages(cube: np.ndarray, gaps: np.ndarray, layout: Channels, backend: Backend) -> list[Stage]:
    """Plans the filling of the gaps. Its solvers are imported only now, since denoising rarely needs them."""
    from hnn_cli.solvers.fill.completion import plan

    return plan(cube, gaps, layout, backend)


def _run(stages: list[Stage], cube: np.ndarray, problem: SolveRequest) -> SolveResult:
    """Runs the stages on the cube. Their schedule is fixed, so they converge unless a limit cuts it short."""
    total, limit = sum(stage.rounds for stage in stages), problem.settings.max_iterations
    rounds = (estimate for stage in stages for estimate in stage.run)
    for iteration, estimate in enumerate(rounds, 1):
        problem.on_step(Step(iteration, min(total, limit or total), estimate or (lambda: cube)))
        if iteration == limit and iteration < total:
            return SolveResult(estimate() if estimate else cube, iteration, False)
    return SolveResult(cube, total, True)


def solve_hnn(problem: SolveRequest) -> SolveResult:
    """Solves the paper's model, which the package `hnn` states, with the solver that the settings name."""
    solver = paper.solve if problem.settings.solver == "paper" else fast.solve
    with open_backend(problem.settings.device, problem.settings.threads) as backend:
        return solver(problem, backend)


def solve_interpolate(problem: SolveRequest) -> SolveResult:
    """Runs the method `interpolate`: a 3×3×3 median against noise, or `across_channels` in gaps."""
    if not problem.robust:
        return SolveResult(interpolate.across_channels(problem.data, problem.channels), 0, True)
    from scipy import ndimage

    return SolveResult(ndimage.median_filter(interpolate.local_average(problem.data), 3), 0, True)
