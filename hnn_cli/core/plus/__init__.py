"""hnn-plus. Its input has each band scaled to mean 0 and deviation 1, and NaN where entries are missing."""

from dataclasses import replace

import numpy as np

from hnn_cli.core.backend import Backend
from hnn_cli.core.channels import Channels
from hnn_cli.core.masks import is_scattered
from hnn_cli.core.noise_model import Controls
from hnn_cli.core.result import OnStep, SolveResult, Stage, Step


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
    from hnn_cli.core.plus.fill.completion import plan

    return _run(plan(data, np.isnan(data), layout, backend), data, limit, on_step)


def remove_noise(
    data: np.ndarray,
    layout: Channels,
    limit: int | None,
    backend: Backend,
    on_step: OnStep,
    controls: Controls,
) -> SolveResult:
    from hnn_cli.core.plus.denoise.denoising import Denoiser

    denoiser = Denoiser(data, layout, backend, controls)
    stages = [Stage(denoiser.rounds, denoiser.run())]
    # The fit closes scattered entries well. Wider gaps are filled from the denoised rest.
    gaps, constant = np.isnan(data), denoiser.defects.constant
    if gaps.any() and is_scattered(gaps, denoiser.seen):
        gaps[:] = False
    gaps[~denoiser.seen & ~constant] = True
    if gaps.any():
        from hnn_cli.core.plus.fill.completion import plan

        stages += plan(denoiser.cube, gaps, layout, backend)
    result = _run(stages, denoiser.cube, limit, on_step)
    replaced = denoiser.give_back(result.estimate)
    return replace(
        result, noise=denoiser.noise, rank=denoiser.rank, findings=denoiser.findings, replaced=replaced
    )
