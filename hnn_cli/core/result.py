"""What every solver reports, while it runs and when it ends."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hnn_cli.core.noise_model import Findings, NoiseModel, Replaced


@dataclass(frozen=True)
class Step:
    iteration: int
    """Counts from 1."""
    expected: int
    """The solver's present guess of how many iterations it will take."""
    estimate: Callable[[], np.ndarray]
    """Builds the current estimate. It costs a copy, and is valid only during the callback."""


@dataclass(frozen=True)
class Stage:
    """A part of a fixed schedule."""

    rounds: int
    run: Iterator[Callable[[], np.ndarray] | None]
    """Works on a cube in place. A round that does not yields the function that builds its estimate."""


OnStep = Callable[[Step], None]


def ignore_step(step: Step) -> None:
    """The callback of a caller that wants no progress."""


@dataclass(frozen=True)
class SolveResult:
    estimate: np.ndarray
    iterations: int
    converged: bool
    residuals: tuple[float, ...] = ()
    noise: NoiseModel | None = None
    """From a method that estimates it, as are the findings and what was replaced."""
    rank: int | None = None
    findings: Findings | None = None
    replaced: Replaced | None = None
