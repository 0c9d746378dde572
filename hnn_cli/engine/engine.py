"""The one way through a scene, for the commands, the Python API and the experiments.

`make_plan` learns the scene, `solve_tile` restores each tile, and `assemble` joins tiles and input.
A `Runner` and a `TileStore` hold no rule about values: they decide where a step runs and its result waits.
"""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import islice
from operator import add
from typing import Any

import numpy as np

from hnn_cli.cube import Block, CubeInfo, Window
from hnn_cli.cube.windows import Tiling, blocks, release_memory
from hnn_cli.engine import remarks, resampling, screening, series_model
from hnn_cli.engine.account import Account
from hnn_cli.engine.assembly import Piece, assemble
from hnn_cli.engine.goal import Goal
from hnn_cli.engine.lattice import Lattice, Part
from hnn_cli.engine.prepare import Statistics
from hnn_cli.engine.restore import SceneModel, estimate_noise, working_bytes
from hnn_cli.engine.survey import Survey, days_of, noise_windows
from hnn_cli.engine.tiles import Layers, TileJob, TileOutcome, TileResult, join
from hnn_cli.masking import precision
from hnn_cli.masking.diagnose import Diagnosis
from hnn_cli.masking.feed import Feed
from hnn_cli.masking.flags import Flags
from hnn_cli.masking.outline import Outline
from hnn_cli.messages import advance, warn
from hnn_cli.solvers.problem import OnStep, Step, ignore_step

_NOISE_SAMPLES = 6
_BLOCK_ENTRIES = 2**23
_FILE_BLOCK_PIXELS = 512**2
"""A smaller window would unpack each tile of a usual COG several times."""

Work = Callable[..., Any]


@dataclass(frozen=True)
class Plan:
    """All that is known before the first tile is solved."""

    feed: Feed
    job: TileJob
    survey: Survey
    checksum: int
    """Of all that the method is given, unless the scene is held in memory."""
    values: np.ndarray | None
    """What the method sees of a scene that is held in memory, so that it is converted only once."""


@dataclass
class Runner:
    """Takes each step here and now. Others send the steps to workers, or only put them into a graph."""

    on_step: OnStep = ignore_step
    apart = False
    """Whether windows are read where nothing else is known of the scene."""

    def call(self, step: Work, *arguments: Any) -> Any:
        return step(*arguments)

    def map(
        self, stage: str, step: Work, feed: Feed, windows: Sequence[Window], *arguments: Any, margin: int = 0
    ) -> Iterable[Any]:
        """`step(feed, window, *arguments)` for each window in turn. It may read a `margin` around it."""
        for done, window in enumerate(windows):
            advance(stage, done / len(windows))
            yield step(feed, window, *arguments)

    def solve(self, plan: Plan, waiting: list[Window], total: int) -> Iterator[tuple[Window, TileResult]]:
        """In any order."""
        for done, tile in enumerate(waiting, total - len(waiting)):
            on_step = partial(self._report, done, total)
            yield tile, solve_tile(plan.feed, tile, plan.job, plan.values, on_step)

    def _report(self, done: int, total: int, step: Step) -> None:
        stage = f"Tile {done + 1} of {total}" if total > 1 else "Restoring"
        advance(stage, (done + min(step.iteration / max(step.expected, 1), 1)) / total)
        self.on_step(step)


class TileStore:
    """Keeps finished tiles in memory until they are joined."""

    def __init__(self) -> None:
        self.results: dict[Window, TileResult] = {}

    def begin(self, plan: Plan) -> dict[Window, TileOutcome]:
        """The tiles that need not be solved again."""
        return {}

    def save(self, tile: Window, result: TileResult) -> None:
        self.results[tile] = result

    def read(self, name: str, tile: Window, part: Window) -> np.ndarray | None:
        layer = self.results[tile].layers.get(name)
        return None if layer is None else layer[part.slices]


@dataclass(frozen=True)
class Result:
    account: Account
    windows: Sequence[Window]
    """They hold each pixel once."""
    piece: Callable[[Window], Piece]
    """Of a scene in one tile, it gives all whatever the window."""

    def output(self, window: Window) -> Block:
        piece = self.piece(window)
        part = window.within(piece.window).slices
        return Block(piece.output.values[part], piece.output.missing[part])


def restore(feed: Feed, goal: Goal, tiling: Tiling, runner: Runner, store: TileStore | None = None) -> Result:
    """Tiles are joined only when all are done, so their order plays no part."""
    info, tiles, in_memory = feed.scene.info, tiling.tiles, TileStore()
    goal = goal.aimed_at(info, feed.scene.source.paths)
    if len(tiles) == 1 and not runner.apart:
        advance("Reading", 0)
        feed, store = replace(feed, held=feed.read(info.whole)), None
    plan, store = make_plan(feed, goal, tiling, runner), store or in_memory
    outcomes = store.begin(plan)
    for tile, result in runner.solve(plan, [tile for tile in tiles if tile not in outcomes], len(tiles)):
        store.save(tile, result)
        outcomes[tile] = result.outcome
        del result  # or it would stay in memory while the next tile is solved
    account = Account(goal, plan.survey, [outcomes[tile] for tile in tiles], shifts=plan.feed.shifts)
    remarks.on_convergence(account.outcomes, goal)
    remarks.on_check(account)
    feed, job = plan.feed, plan.job
    del plan
    if feed.held:
        whole = _assemble(feed, info.whole, job, in_memory.results[info.whole].layers)
        return Result(account, [info.whole], lambda window: whole)
    return Result(account, windows_of(tiling, info), partial(joined_piece, feed, job, tiling, store))


def make_plan(feed: Feed, goal: Goal, tiling: Tiling, runner: Runner) -> Plan:
    """No branch here looks at what a step gives, since a graph has only promises of that."""
    scene, call = feed.scene, runner.call
    windows, feed = windows_of(tiling, scene.info), replace(feed, offsets=scene.offsets)
    if runner.apart:
        feed = call(_with_footprint, feed, runner.map("Finding the footprint", _blanks, feed, windows))
    if scene.offsets is None and goal.settings.scale and not np.can_cast(scene.info.dtype, np.float32):
        middle = [precision.middle(scene.info.whole)]
        feed = call(_with_offsets, feed, runner.map("Reading", _far_levels, feed, middle))
    if goal.config.coregister:
        patterns = runner.map("Registering", series_model.pattern_of, feed, series_model.samples(scene.info))
        feed = call(series_model.registered, feed, patterns)
    calibration, stage, margin = None, "Surveying", 0
    if goal.screens:
        calibration = call(
            screening.calibrate, feed, runner.map("Sampling", screening.on_lattice, feed, windows)
        )
        # Each window is screened with its margin, so large square ones waste the least.
        stage, margin, windows = "Screening", screening.margin(), tiling.cells
    findings = runner.map(stage, _look, feed, windows, goal, calibration, margin=margin)
    plan = call(_conclude, feed, goal, tiling, findings)
    if goal.traits.denoises and goal.settings.traits.models_noise and len(tiling.tiles) > 1:
        samples = runner.map("Estimating the noise", _levelled, plan.feed, noise_windows(tiling))
        plan = call(_with_noise, plan, samples)
    return plan


def solve_tile(
    feed: Feed, tile: Window, job: TileJob, values: np.ndarray | None = None, on_step: OnStep = ignore_step
) -> TileResult:
    release_memory()
    patch, suspect = feed.read(tile), feed.suspect(tile)
    if values is None:
        values = screening.trusted_values(feed, patch, suspect, job.goal.settings.threads)
    observed, outside = patch.observed, patch.outside
    del patch
    return job.at(tile).run(values, observed, outside, suspect, on_step)


def joined_piece(feed: Feed, job: TileJob, tiling: Tiling, store: TileStore, window: Window) -> Piece:
    release_memory()
    return _assemble(feed, window, job, join(tiling, window, store.read))


def tile_bytes(goal: Goal, info: CubeInfo, rows: int, cols: int) -> int:
    """The most memory that any step takes with tiles of this size."""
    shape, layers = (rows, cols, *info.shape[2:]), math.prod(info.shape[2:])
    # While the solver runs we hold the values as read and three masks; a check adds two float cubes.
    held = (max(info.dtype.itemsize, 4) + 3 + 8 * goal.check) * rows * cols * layers
    rim = 2 * screening.margin() if goal.screens else 0
    around = min(rows + rim, info.rows) * min(cols + rim, info.cols)
    screen = screening.bytes_a_pixel(info) * around * goal.screens
    new_entries = rows * cols * len(info.bands) * len(goal.target.asked) if goal.target else 0
    resample = held + 8 * rows * cols * layers + resampling.BYTES_AN_ENTRY * new_entries * (1 + goal.check)
    return max(screen, resample, held + working_bytes(goal.task, goal.settings, shape))


def windows_of(tiling: Tiling, info: CubeInfo) -> tuple[Window, ...]:
    """Those of the passes before and after the tiles. They take less memory than a tile does."""
    first, *others = tiling.tiles
    if not others:
        return (first,)
    wanted = max(_BLOCK_ENTRIES // math.prod(info.shape[2:]), _FILE_BLOCK_PIXELS)
    return tuple(blocks(info.rows, info.cols, max(min(first.rows * first.cols // 2, wanted), 1)))


def _assemble(feed: Feed, window: Window, job: TileJob, layers: Layers) -> Piece:
    if isinstance(job, resampling.SeriesJob):
        return resampling.assemble(feed, window, job, layers)
    return assemble(feed, window, job, layers)


def _blanks(feed: Feed, window: Window) -> Any:
    return feed.scene.blanks(window)


def _with_footprint(feed: Feed, parts: Iterable[Any]) -> Feed:
    return feed.with_scene(outside_map=Outline.of(feed.scene.info.whole, parts))


def _far_levels(feed: Feed, window: Window) -> np.ndarray | None:
    patch = feed.read(window)
    return precision.far_levels(Block(patch.values, patch.missing))


def _with_offsets(feed: Feed, found: Iterable[np.ndarray | None]) -> Feed:
    [offsets] = found
    return replace(feed, offsets=offsets)


@dataclass(frozen=True)
class _WindowFindings:
    """In one window."""

    survey: Survey
    diagnosis: Diagnosis
    suspects: Flags | None
    sample: Part | None
    """Of the screened values."""
    checksum: int
    values: np.ndarray | None


def _look(feed: Feed, window: Window, goal: Goal, calibration: Any) -> _WindowFindings:
    release_memory()
    threads, diagnosis, checksum = goal.settings.threads, Diagnosis(feed.scene), 0
    patch, values, suspect = screening.read_screened(feed, window, calibration, threads)
    if not feed.noise:  # clipped noise would look like untagged nodata
        diagnosis.add(window, patch)
    for array in () if feed.held else (values, patch.outside):
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    suspects = None if suspect is None else Flags.of(window, suspect)
    is_series = goal.fills and values.shape[3] > 1
    sample = Lattice(feed.scene.info).part(window, values) if is_series else None
    survey = Survey.of(values, patch, suspect, threads)
    # A copy lets go of the scene, which in a graph holds this window's values.
    return _WindowFindings(survey, copy(diagnosis), suspects, sample, checksum, values if feed.held else None)


def _conclude(feed: Feed, goal: Goal, tiling: Tiling, findings: Iterable[_WindowFindings]) -> Plan:
    scene, info, parts = feed.scene, feed.scene.info, list(findings)
    if suspects := [part.suspects for part in parts if part.suspects]:
        feed = replace(feed, suspects=Flags.joined(suspects))
    survey, diagnosis = reduce(add, (part.survey for part in parts)), Diagnosis(scene, bool(suspects))
    for part in parts:
        diagnosis.merge(part.diagnosis)
    # Nothing is said before this point, so that a refusal is the only line.
    remarks.require_data(survey, goal, scene)
    remarks.on_reading(scene, goal, tiling)
    if feed.shifts is not None:
        remarks.on_shifts(feed.shifts, survey, info)
    remarks.on_survey(survey, goal)
    for suspicion in () if feed.noise else diagnosis.warnings():
        warn(suspicion)
    if goal.traits.series:
        remarks.on_screening(survey, info, goal, bool(suspects))
    remarks.on_dates(survey, info, goal)

    bad_bands = tuple(index for index, band in enumerate(info.bands) if band.bad)
    model = SceneModel(survey.statistics, days_of(info.dates, info.calendar), bad_bands)
    if samples := [part.sample for part in parts if part.sample]:
        model = series_model.with_series(model, samples, survey, goal, tiling, info)
    floor = _floor(survey.statistics, feed.offsets) if goal.settings.traits.plausible else None
    checksum = zlib.crc32(np.array([part.checksum for part in parts]).data)
    job = TileJob(goal, model, floor)
    if target := goal.target:
        levels = feed.offsets if scene.offsets is None else None
        job = resampling.SeriesJob(goal, model, floor, target=target, levels=levels)
    return Plan(feed, job, survey, checksum, parts[0].values)


def _floor(statistics: Statistics, offsets: np.ndarray | None) -> np.ndarray:
    """In a band that is never negative as stored, no fill goes below the lowest value that was observed."""
    zero = np.zeros(statistics.low.shape) - (0 if offsets is None else offsets)
    never_negative = ((statistics.low >= zero) | (statistics.count == 0)).all(1, keepdims=True)
    return np.where(never_negative, np.maximum(statistics.over_dates().low, zero), -np.inf).astype(np.float32)


def _levelled(feed: Feed, window: Window) -> np.ndarray:
    return feed.levelled(feed.read(window))


def _with_noise(plan: Plan, samples: Iterable[np.ndarray]) -> Plan:
    """One estimate for all tiles, from the first samples that have data."""
    with_data = islice((values.copy() for values in samples if np.isfinite(values).any()), _NOISE_SAMPLES)
    model = replace(plan.job.model, noise=estimate_noise(with_data, plan.job.model))
    return replace(plan, job=replace(plan.job, model=model))
