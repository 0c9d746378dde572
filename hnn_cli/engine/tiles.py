"""Restores one tile. The same code serves a whole small cube, a worker of a cluster and the Python API."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hnn_cli.cube import Origin, Window
from hnn_cli.cube.windows import Tiling
from hnn_cli.engine import check as trust
from hnn_cli.engine import restore
from hnn_cli.engine.goal import Goal
from hnn_cli.engine.restore import SceneModel
from hnn_cli.solvers.noise_model import Findings
from hnn_cli.solvers.problem import OnStep, ignore_step

ESTIMATE, UNCERTAINTY, ORIGINS = "estimate", "uncertainty", "origins"
Layers = dict[str, np.ndarray]
"""Arrays of a tile's shape, by those names. Estimate and uncertainty are NaN where there is none."""


@dataclass(frozen=True)
class TileOutcome:
    """How a tile went. A tile that needed no work has the defaults."""

    solved: bool = False
    iterations: int = 0
    converged: bool = True
    rank: int | None = None
    noise: np.ndarray | None = None
    check: trust.Check | None = None
    findings: Findings | None = None
    noise_correlation: np.ndarray | None = None
    """Between all channels; None if they share no noise."""


@dataclass(frozen=True)
class TileResult:
    layers: Layers = field(default_factory=dict)
    outcome: TileOutcome = TileOutcome()


@dataclass(frozen=True)
class TileJob:
    """What is done to every tile of a scene."""

    goal: Goal
    model: SceneModel
    floor: np.ndarray | None = None
    """The least value that a fill of each (band, date) may take."""

    def at(self, tile: Window) -> "TileJob":
        """Returns the job of one tile, which holds only that tile's part of the overview."""
        overview = self.model.overview and self.model.overview.within(*tile.slices)
        return replace(self, model=replace(self.model, overview=overview))

    def run(
        self,
        values: np.ndarray,
        observed: np.ndarray,
        outside: np.ndarray,
        suspect: np.ndarray | None = None,
        on_step: OnStep = ignore_step,
    ) -> TileResult:
        """`values` are float32, NaN where not observed or suspect, and may be overwritten."""
        trusted = observed if suspect is None else observed & ~suspect
        model, result = (
            replace(self.model, screened=None if suspect is None else suspect[:, :, 0]),
            TileResult(),
        )
        if self._has_work(trusted, outside):
            result = self._solve(values, trusted, outside, model, on_step)
        if self.goal.origins:
            origins = result.layers[ORIGINS] if result.layers else restore.origins(trusted, outside, values)
            if suspect is not None:
                replaced = origins != Origin.EMPTY
                np.copyto(origins, replaced * np.uint8(Origin.SCREENED), where=observed & suspect)
            result.layers[ORIGINS] = origins
        return result

    def unchanged(self, observed: np.ndarray) -> np.ndarray:
        """The entries that return bit for bit: the observed ones; in denoising, only of unfitted bands."""
        if not self.goal.traits.denoises:
            return observed
        unfitted = ~self.model.informative.reshape(observed.shape[2:])
        return observed & unfitted if unfitted.any() else unfitted

    def _has_work(self, observed: np.ndarray, outside: np.ndarray) -> bool:
        if self.goal.traits.denoises and observed.any():
            return True
        complete = np.asarray((observed | outside if outside.any() else observed).all(0).all(0))
        return self.goal.fills and not complete[self.model.statistics.count.any(1)].all()

    def _solve(
        self,
        values: np.ndarray,
        observed: np.ndarray,
        outside: np.ndarray,
        model: SceneModel,
        on_step: OnStep,
    ) -> TileResult:
        goal, check, layers = self.goal, None, {}
        if goal.check:
            check, layers[UNCERTAINTY] = trust.check(
                goal.task, values, outside, goal.settings, model, goal.config.seed, on_step
            )
            if not goal.uncertainty:
                del layers[UNCERTAINTY]
        restored = restore.fill(goal.task, values, outside, goal.settings, model, on_step)
        if self.floor is not None and goal.fills:
            np.maximum(
                restored.values, self.floor, out=restored.values, where=not goal.traits.denoises or ~observed
            )
        if not self.goal.fills and not observed.all():
            np.copyto(restored.values, np.nan, where=~observed)
        outcome = TileOutcome(
            True,
            restored.iterations,
            restored.converged,
            restored.rank,
            restored.noise,
            check,
            restored.findings,
            restored.noise_model.channels if restored.noise_model else None,
        )
        if goal.origins:
            layers[ORIGINS] = restore.origins(observed, outside, restored.values, restored.replaced)
        return TileResult({ESTIMATE: restored.values, **layers}, outcome)


def join(tiling: Tiling, window: Window, read: Callable[[str, Window, Window], np.ndarray | None]) -> Layers:
    """The finished tiles within a window. `read` takes a layer's name, a tile and a part of it."""
    joins = {ESTIMATE: tiling.blend, UNCERTAINTY: tiling.blend, ORIGINS: tiling.pick}
    joined = {name: combine(window, partial(read, name)) for name, combine in joins.items()}
    return {name: layer for name, layer in joined.items() if layer is not None}
