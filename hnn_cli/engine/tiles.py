"""Restores one tile. The same code serves a whole small cube, a worker of a cluster and the Python API."""

from dataclasses import dataclass, field, replace

import numpy as np

from hnn_cli.cube import CubeInfo, Origin, Window
from hnn_cli.cube.values import as_stored, to_stored
from hnn_cli.cube.windows import release_memory
from hnn_cli.engine import solving
from hnn_cli.engine.solving import SceneModel
from hnn_cli.engine.steps import Tile
from hnn_cli.engine.survey import trusted_values
from hnn_cli.engine.target import Target
from hnn_cli.engine.uncertainty import Check, estimate_errors
from hnn_cli.masking.scene import Scene
from hnn_cli.options.config import Settings
from hnn_cli.solvers.backend import by_strips
from hnn_cli.solvers.problem import Findings, OnStep, Replaced, ignore_step

ESTIMATE, UNCERTAINTY, ORIGINS, DISTANCE, COUNT = "estimate", "uncertainty", "origins", "distance", "count"
Layers = dict[str, np.ndarray]
"""Four-axis arrays of a tile or window, by those names. A float layer is NaN where it has no value.

The estimate of a tile may be in the output's integers, with its nodata for NaN.
"""


@dataclass(frozen=True)
class TileOutcome:
    """Says how the work on a tile went. A tile that needed none has the defaults."""

    solved: bool = False
    iterations: int = 0
    converged: bool = True
    rank: int | None = None
    noise: np.ndarray | None = None
    check: Check | None = None
    findings: Findings | None = None
    noise_correlation: np.ndarray | None = None
    """The noise's correlation between all channels; None if they share no noise."""


@dataclass(frozen=True)
class TileResult:
    """Holds the arrays of a finished tile, and its outcome."""

    layers: Layers = field(default_factory=dict)
    outcome: TileOutcome = TileOutcome()


@dataclass(frozen=True)
class TileJob:
    """Holds what is done to every tile of a scene."""

    settings: Settings
    model: SceneModel
    target: Target | None = None

    def output_info(self, scene: Scene) -> CubeInfo:
        """Describes the cube that the tiles of a scene are joined into."""
        if self.target:
            return self.target.info
        return scene.info.in_float32 if self.settings.float32 else scene.info

    def run(self, tile: Tile, on_step: OnStep) -> TileResult:
        """Fills a tile, and then takes it through the steps of the target, if there is one."""
        if not self.target:
            return self._fill(tile, on_step)
        if tile.outside.all():
            return TileResult()
        # The steps need only the seen dates, and estimate their own errors.
        values_only = replace(self.settings, check=False, with_origins=False)
        filled = TileJob(values_only, replace(self.model, fills_unseen_dates=False))._fill(tile, on_step)
        tile = replace(tile, values=filled.layers.get(ESTIMATE, tile.values))
        for step in self.target.steps:
            tile = step.on_tile(tile, self.model, self.settings)
        layers = {ESTIMATE: tile.values}
        if tile.errors is not None and self.settings.with_uncertainty:
            layers[UNCERTAINTY] = tile.errors
        check = None if tile.errors is None else Check.of(tile.errors)
        return TileResult(layers, replace(filled.outcome, solved=True, check=check))

    def _has_work(self, tile: Tile) -> bool:
        if self.settings.traits.denoises and tile.trusted.any():
            return True
        settled = tile.trusted | tile.outside if tile.outside.any() else tile.trusted
        complete = np.asarray(settled.all(0).all(0))
        return self.settings.fills and not complete[self.model.statistics.count.any(1)].all()

    def _fill(self, tile: Tile, on_step: OnStep) -> TileResult:
        """Returns the layers that are asked for. There is no estimate if there is nothing to do."""
        settings, model, check, layers = self.settings, self.model, None, {}
        if not self._has_work(tile):
            return TileResult({ORIGINS: _origins(tile, tile.values)} if settings.with_origins else {})
        problem = settings.task, tile.values, tile.outside, settings.solver, model
        if settings.check:
            check, layers[UNCERTAINTY] = estimate_errors(*problem, settings.seed, on_step)
            if not settings.with_uncertainty:
                del layers[UNCERTAINTY]
        restored = solving.fill(*problem, on_step)
        estimate = layers[ESTIMATE] = restored.values
        if model.floor is not None and settings.fills:
            np.maximum(
                estimate, model.floor, out=estimate, where=not settings.traits.denoises or ~tile.trusted
            )
        if not settings.fills and not tile.trusted.all():
            np.copyto(estimate, np.nan, where=~tile.trusted)
        if settings.with_origins:
            layers[ORIGINS] = _origins(tile, estimate, restored.replaced)
        outcome = TileOutcome(
            solved=True,
            iterations=restored.iterations,
            converged=restored.converged,
            rank=restored.rank,
            noise=restored.noise,
            check=check,
            findings=restored.findings,
            noise_correlation=restored.noise_model.channels if restored.noise_model else None,
        )
        return TileResult(layers, outcome)


def solve_tile(
    scene: Scene,
    window: Window,
    job: TileJob,
    values: np.ndarray | None = None,
    on_step: OnStep = ignore_step,
) -> TileResult:
    """Reads a tile and restores it. `values` are its `trusted_values`, if those are at hand."""
    release_memory()
    patch, suspect = scene.read(window), scene.read_suspects(window)
    threads = job.settings.solver.threads
    if values is None:
        values = trusted_values(scene, patch, suspect, threads)
    trusted = patch.observed
    if suspect is not None:  # This equals `patch.trusted`, and is faster.
        [trusted] = by_strips(lambda rows: [np.isfinite(values[rows])], values.shape, threads)
    tile = Tile(values, trusted, patch.outside)
    screened = patch.observed & suspect if suspect is not None and job.settings.with_origins else None
    del patch
    overview = job.model.overview and job.model.overview.within(*window.slices)
    model = replace(job.model, overview=overview, screened=None if suspect is None else suspect[:, :, 0])
    result = replace(job, model=model).run(tile, on_step)
    if screened is not None and (origins := result.layers.get(ORIGINS)) is not None:
        np.copyto(origins, (origins != Origin.EMPTY) * np.uint8(Origin.SCREENED), where=screened)
    if ESTIMATE in result.layers and window != scene.info.whole and scene.offsets is None:
        result.layers[ESTIMATE] = _compacted(result.layers[ESTIMATE], job.output_info(scene), threads)
    return result


def _compacted(estimate: np.ndarray, info: CubeInfo, threads: int | None) -> np.ndarray:
    """Returns an estimate in the output's type, if that is a short integer which can hold all of it.

    It would be rounded anyway, and the tiles then take half of the disk, or of the network.
    """
    if info.dtype.kind not in "iu" or info.dtype.itemsize >= estimate.itemsize:
        return estimate

    def store(rows: slice) -> list[np.ndarray]:
        part = estimate[rows]
        return [to_stored(part, info.dtype, info.nodata, info.reserved), np.isnan(part).any((1, 2, 3))]

    stored, has_gaps = by_strips(store, estimate.shape, threads)
    return estimate if has_gaps.any() and as_stored(info.nodata, info.dtype) is None else stored


def _origins(tile: Tile, estimate: np.ndarray, replaced: Replaced | None = None) -> np.ndarray:
    """Returns the `Origin` of every entry."""
    origin = np.full(estimate.shape, Origin.FILLED, np.uint8)
    origin[:, :, ~tile.trusted.any(0).any(0)] = Origin.FROM_OTHER_DATES
    origin[~tile.trusted.any((2, 3))] = Origin.FROM_SURROUNDINGS
    np.copyto(origin, np.uint8(Origin.EMPTY), where=np.isnan(estimate))
    np.copyto(origin, np.uint8(Origin.OUTSIDE), where=tile.outside)
    np.copyto(origin, np.uint8(Origin.OBSERVED), where=tile.trusted)
    if replaced:
        origin[replaced.outliers], origin[replaced.dead] = Origin.OUTLIER, Origin.DEAD
    return origin
