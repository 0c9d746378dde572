"""Checks that the baselines are tuned fairly, and prints the tables of docs/methods/baselines.md.

`times` prints the CPU times of docs/methods/paper-claims.md.

python benchmarks/claims.py lambdas reno.h5 --crop 48 48 40
python benchmarks/claims.py growth reno.h5 --crop 32 32 40
python benchmarks/claims.py phase-lambdas
python benchmarks/claims.py times reno.h5 --crop 64 64 40 --series l8_sawtell.h5 --clouds cloud_masks.h5
"""

import argparse
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from hnn_cli.experiments.datasets import Inputs
from hnn_cli.experiments.problems import Problem, pose_problems
from hnn_cli.experiments.spec import Experiment, load_experiment, usual_lambda
from hnn_cli.experiments.studies import LARGEST_ERROR, Recovery
from hnn_cli.experiments.trials import Trial, solve
from hnn_cli.options.settings import BASELINES, SolverSettings
from hnn_cli.solvers import baselines

Rows = Iterator[Sequence[object]]

NOISE_FACTORS = (0.35, 0.5, 0.7, 1, 1.4, 4)
PHASE_LAMBDAS = {
    "ctv": (0.19125, 0.225, 0.25875, 0.2925),
    "tctv": (0.051, 0.06, 0.069, 0.078),
    "hnn": (0.085, 0.1, 0.115, 0.13),
}
PHASE_CELLS = ((1, 0.2), (2, 0.15), (3, 0.1), (5, 0.15), (7, 0.05), (10, 0.1), (14, 0.02))
"""Rank and corrupted share, along the edge of what can be recovered."""
TIMED, TIMED_ROUNDS = ("nn", "tnn", "ctv", "tctv", "hnn", "hnn-fast"), 3
PHASE_SEED = 1
"""Not the experiment's, so that λ is not fitted to the tensors that judge it."""


def psnr_and_rounds(problem: Problem, settings: SolverSettings) -> tuple[str, int]:
    figures = Trial(problem, "paper", settings).run(threads=1).figures
    return f"{figures['overall']['PSNR']:.2f}", figures["iterations"]


def lambdas(problem: Problem, methods: Iterable[str]) -> Rows:
    """PSNR at multiples of each method's own λ."""
    yield ["Method", *(f"{factor:g} λ" for factor in NOISE_FACTORS)]
    for method in methods:
        usual = usual_lambda(method, problem.clean.shape)
        tried = (SolverSettings(method, sparse_weight=factor * usual) for factor in NOISE_FACTORS)
        yield [method, *(psnr_and_rounds(problem, settings)[0] for settings in tried)]


def growth(problem: Problem, methods: Iterable[str]) -> Rows:
    """Whether a baseline loses anything by the speed at which its penalty grows."""
    yield ["Method", "PSNR", "Rounds", "PSNR at ρ = 1.01", "Rounds"]
    for method in methods:
        with patch.object(baselines, "TUNING", baselines.Tuning(growth=1.01, slow_growth=())):
            patient = psnr_and_rounds(problem, SolverSettings(method, max_iterations=3000))
        yield [method, *psnr_and_rounds(problem, SolverSettings(method)), *patient]


def phase_lambdas() -> Rows:
    """The search behind the λ of the phase-rpca config."""
    run = load_experiment("phase-rpca", False, {})
    shape = (run.size,) * 3
    yield ["Method", "λ", f"Recovered, of {len(PHASE_CELLS)}", "Mean error"]
    for method, tried in PHASE_LAMBDAS.items():
        for weight in usual_lambda(method, shape), *tried:
            settings = replace(run.settings(method, "denoise", shape), sparse_weight=weight)
            cells = (Recovery("denoise", s, r, run.size, 1, PHASE_SEED, settings) for r, s in PHASE_CELLS)
            errors = np.ravel([cell.run(threads=1).figures["errors"] for cell in cells])
            yield [method, f"{weight:.3f}", (errors < LARGEST_ERROR).sum(), f"{errors.mean():.2f}"]


def times(problems: Iterable[Problem], run: Experiment) -> Rows:
    """CPU time on one thread, as a multiple of `hnn`'s. Other load on the machine hardly moves a ratio."""

    def seconds(problem: Problem, method: str) -> float:
        settings = replace(run.settings(method, problem.task, problem.clean.shape), threads=1)
        degraded, start = problem.degraded(), time.process_time()
        solve(problem.task, degraded, settings, problem.info)
        return time.process_time() - start

    yield ["Problem", *TIMED]
    for problem in problems:
        rounds = [{method: seconds(problem, method) for method in TIMED} for _ in range(TIMED_ROUNDS)]
        least = {method: min(each[method] for each in rounds) for method in TIMED}
        yield [problem.name, *(f"{least[method] / least['hnn']:.2g}" for method in TIMED)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=("lambdas", "growth", "phase-lambdas", "times"))
    parser.add_argument("cube", nargs="?", help="a clean cube; by default the shipped sample")
    parser.add_argument("--crop", type=int, nargs=3, metavar=("ROWS", "COLS", "BANDS"))
    parser.add_argument("--method", nargs="+", choices=(*BASELINES, "hnn"))
    parser.add_argument("--series", help="for times: a clear series")
    parser.add_argument("--clouds", help="for times: masks to lay over it")
    args = parser.parse_args()

    def problem(config: str, **row: object) -> Problem:
        experiment = load_experiment(config, False, {"crop": args.crop, **row})
        return pose_problems(experiment, Inputs((args.cube,) if args.cube else ()))[-1]

    if args.table == "lambdas":
        rows = lambdas(problem("denoising"), args.method or (*BASELINES, "hnn"))
    elif args.table == "growth":
        rows = growth(problem("inpainting", rates="10%"), args.method or BASELINES)
    elif args.table == "times":
        run = load_experiment("running-time", False, {"crop": args.crop, "clouds": args.clouds})
        rows = times(pose_problems(run, Inputs(tuple(filter(None, (args.cube, args.series))))), run)
    else:
        rows = phase_lambdas()
    with threadpool_limits(1):
        for at, row in enumerate(rows):
            print("|", " | ".join(map(str, row)), "|", flush=True)
            if not at:
                print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
