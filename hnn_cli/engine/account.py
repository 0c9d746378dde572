"""What a finished restoration did, in numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add

import numpy as np

from hnn_cli.engine.check import Check
from hnn_cli.engine.goal import Goal
from hnn_cli.engine.survey import Survey
from hnn_cli.engine.tiles import TileOutcome
from hnn_cli.solvers.noise_model import Findings


@dataclass(frozen=True)
class Account:
    goal: Goal
    survey: Survey
    outcomes: Sequence[TileOutcome]
    """One for each tile."""
    shifts: np.ndarray | None = field(default=None, kw_only=True)
    """The (dates, 2) rows and columns by which each date lay off the common frame; NaN where unsure."""

    @property
    def solved(self) -> bool:
        return any(outcome.solved for outcome in self.outcomes)

    @property
    def converged(self) -> bool:
        return all(outcome.converged for outcome in self.outcomes)

    @property
    def iterations(self) -> int:
        return max(outcome.iterations for outcome in self.outcomes)

    @property
    def noise(self) -> np.ndarray | None:
        """The deviation in each (band, date), as the median over the tiles."""
        found = [outcome.noise for outcome in self.outcomes if outcome.noise is not None]
        if not found or not self.goal.traits.denoises:
            return None
        return found[0] if len(found) == 1 else np.ma.median(np.ma.masked_invalid(found), 0).filled(np.nan)

    @property
    def noise_covariance(self) -> np.ndarray | None:
        """Between all channels, with the dates of a band side by side. It is 0 where no noise was fitted."""
        if (noise := self.noise) is None:
            return None
        sigma = np.nan_to_num(noise.ravel())
        solved = [each for each in self.outcomes if each.noise is not None]
        shared = [each.noise_correlation for each in solved if each.noise_correlation is not None]
        correlation = (sum(shared) + (len(solved) - len(shared)) * np.eye(len(sigma))) / len(solved)
        return np.asarray(correlation * np.outer(sigma, sigma))

    @property
    def findings(self) -> Findings | None:
        found = [outcome.findings for outcome in self.outcomes if outcome.findings]
        return Findings.pooled(found) if found else None

    @property
    def check(self) -> Check | None:
        checks = [outcome.check for outcome in self.outcomes if outcome.check is not None]
        return reduce(add, checks) if checks else None
