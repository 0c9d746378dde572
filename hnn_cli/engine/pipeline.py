"""Leads a scene through the engine, for the commands, the Python API and the experiments alike.

`make_plan` learns the scene, `solve_tile` restores each tile, and `assemble` joins the tiles with the input.
A `Runner` decides where this work runs, and a `TileStore` where the tiles wait. Neither changes any value.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import islice
from operator import add
from typing import Any

import numpy as np
from isal.isal_zlib import crc32

from hnn_cli.cube import Block, CubeInfo, Window
from hnn_cli.cube.regridding import Regridding
from hnn_cli.cube.windows import Tiling, blocks, exact_floats, release_memory
from hnn_cli.engine import memory, reporting, series
from hnn_cli.engine.assembly import Piece, ReadLayer, assemble, blend, regridded
from hnn_cli.engine.reporting import Report
from hnn_cli.engine.solving import SceneModel, estimate_noise
from hnn_cli.engine.survey import Statistics, Survey, days_of, trusted_values
from hnn_cli.engine.target import Target
from hnn_cli.engine.tiles import TileJob, TileOutcome, TileResult, solve_tile
from hnn_cli.masking.diagnose import Diagnosis
from hnn_cli.masking.footprint import BitMask, NoData, Outline
from hnn_cli.masking.scene import Patch, Scene
from hnn_cli.messages import advance
from hnn_cli.options.config import Settings
from hnn_cli.solvers.backend import by_strips
from hnn_cli.solvers.problem import OnStep, Step, ignore_step

_NOISE_SAMPLES, _NOISE_SAMPLE_SIDE = 6, 128
_BLOCK_ENTRIES = 2**23
_FILE_BLOCK_PIXELS = 512**2
"""A smaller window would unpack each tile of a usual COG several times."""
_OFFSET_SAMPLE_MARGIN = 32
_FAR_FROM_ZERO = 256
"""At this many times its range from zero, float32 has only 16 bits left for a band's detail."""

Work = Callable[..., Any]


@dataclass(frozen=True)
class Plan:
    """Holds all that is known before the first tile is solved."""

    scene: Scene
    job: TileJob
    report: Report
    checksum: int
    """The CRC of all that the method is given, unless the scene is in memory."""
    values: np.ndarray | None
    """The `trusted_values` of a scene that is in memory, so that it is converted only once."""


@dataclass
class Runner:
    """Does each piece of work here and now. Subclasses send it to workers, or put it into a graph."""

    on_step: OnStep = ignore_step
    is_distributed = False
    """Whether each window is read apart from the others, so that the outline must be found first."""

    def call(self, work: Work, *arguments: Any) -> Any:
        """Returns `work(*arguments)`."""
        return work(*arguments)

    def prepare(self, scene: Scene, windows: Sequence[Window]) -> Scene:
        """Returns the scene for the passes that read all of it, the first of them in these windows."""
        return scene

    def map(
        self,
        stage: str,
        work: Work,
        scene: Scene,
        windows: Sequence[Window],
        *arguments: Any,
        margin: int = 0,
    ) -> Iterable[Any]:
        """Yields `work(scene, window, *arguments)` for each window, which may read a `margin` around it."""
        for done, window in enumerate(windows):
            advance(stage, done / len(windows))
            yield work(scene, window, *arguments)

    def solve(self, plan: Plan, waiting: list[Window], total: int) -> Iterator[tuple[Window, TileResult]]:
        """Yields each waiting tile with its result, in any order. `total` counts finished tiles too."""
        for done, tile in enumerate(waiting, total - len(waiting)):
            on_step = partial(self._report, done, total)
            yield tile, solve_tile(plan.scene, tile, plan.job, plan.values, on_step)

    def finish(self, work: Callable[[Window], Any], windows: Sequence[Window]) -> Iterator[Any]:
        """Yields `work(window)` for each window in order, once all tiles are in their store."""
        return map(work, windows)

    def _report(self, done: int, total: int, step: Step) -> None:
        stage = f"Tile {done + 1} of {total}" if total > 1 else "Restoring"
        advance(stage, (done + min(step.iteration / max(step.expected, 1), 1)) / total)
        self.on_step(step)


class TileStore:
    """Keeps finished tiles in memory until they are blended."""

    def __init__(self) -> None:
        self.results: dict[Window, TileResult] = {}

    def begin(self, plan: Plan) -> dict[Window, TileOutcome]:
        """Returns the tiles that need not be solved again, with their outcomes."""
        return {}

    def save(self, tile: Window, result: TileResult) -> None:
        """Keeps a finished tile."""
        self.results[tile] = result

    def reader(self) -> ReadLayer:
        """Returns a function that reads the layers of the tiles that are finished now."""
        return lambda name, tile: self.results[tile].layers.get(name)


@dataclass(frozen=True)
class Result:
    """Gives the report of a restored scene, and its output window by window."""

    report: Report
    windows: Sequence[Window]
    """The windows to write. They hold each pixel once."""
    piece: Callable[[Window], Piece]
    """Finishes a window. For a scene in one tile, it gives the whole scene whatever the window."""
    runner: Runner = field(default_factory=Runner)

    def map(self, function: Callable[[Piece], Any]) -> Iterator[Any]:
        """Yields `function` of each finished window. On a cluster, only its answer comes back."""
        piece = self.piece
        return self.runner.finish(lambda window: function(piece(window)), self.windows)

    def output(self, window: Window) -> Block:
        """Returns the output in any window, as it is stored."""
        piece = self.piece(window)
        part = window.within(piece.window).slices
        return Block(piece.output.values[part], piece.output.missing[part])


def target_of(info: CubeInfo, settings: Settings) -> Target | None:
    """Describes the output, unless it has the input's bands and dates.

    `Report.target` can also compute it.
    """
    return Target.of(info, settings) if settings.traits.resamples else None


def restore(
    scene: Scene, settings: Settings, tiling: Tiling, runner: Runner, store: TileStore | None = None
) -> Result:
    """Restores every tile of a scene. They are blended only when all are done, so their order is free."""
    whole, tiles, in_memory = scene.info.whole, tiling.tiles, TileStore()
    if len(tiles) == 1 and not runner.is_distributed:
        advance("Reading", 0)
        scene, store = replace(scene, in_memory=scene.read(whole)), None
    plan, store = make_plan(scene, settings, tiling, runner), store or in_memory
    outcomes = store.begin(plan)
    for tile, result in runner.solve(plan, [tile for tile in tiles if tile not in outcomes], len(tiles)):
        store.save(tile, result)
        outcomes[tile] = result.outcome
        del result  # or it would stay in memory while the next tile is solved
    report = replace(plan.report, outcomes=[outcomes[tile] for tile in tiles])
    reporting.warn_of_convergence(report.outcomes, settings)
    reporting.warn_of_result(report)
    scene, job = plan.scene, plan.job
    del plan
    if scene.in_memory:
        piece = assemble(scene, whole, job, in_memory.results[whole].layers)
        finished = Result(report, [whole], lambda window: piece)
    else:
        release_memory()
        blended = partial(blended_piece, scene, job, tiling, store.reader())
        finished = Result(report, windows_of(tiling, scene.info), blended, runner)
    return _regridded(finished, job.target.regridding) if job.target and job.target.regridding else finished


def _regridded(result: Result, regridding: Regridding) -> Result:
    """Returns the result on another grid, in windows that take no more memory than its own."""
    first = result.windows[0]
    windows = regridding.windows(first.rows * first.cols)
    return replace(result, windows=windows, piece=partial(regridded, result.piece, regridding))


def make_plan(scene: Scene, settings: Settings, tiling: Tiling, runner: Runner, promised: Any = None) -> Plan:
    """Takes the passes over a scene that come before its tiles.

    No branch here may depend on what the runner returns, since in a Dask graph that is only a promise.
    There, the `promised` scene is the same one once its masks are understood.
    """
    info, solver, call = scene.info, settings.solver, runner.call
    windows, screens = list(windows_of(tiling, info)), scene.is_screened(settings)
    may_lose_detail = scene.offsets is None and solver.scale and not np.can_cast(info.dtype, np.float32)
    unsettled, scene = scene, scene if promised is None else promised
    if runner.is_distributed:
        parts = runner.map("Finding the footprint", Scene.read_no_data, scene, windows)
        scene = call(_with_outline, scene, parts)
    if may_lose_detail:
        middle = Window(info.rows // 2, info.cols // 2, 0, 0).grown(_OFFSET_SAMPLE_MARGIN, info.whole)
        scene = call(_with_band_offsets, scene, runner.map("Reading", Scene.read, scene, [middle]))
    if settings.coregister:
        patterns = runner.map("Registering", series.read_pattern, scene, series.registration_windows(info))
        scene = call(series.coregister, scene, patterns)
    scene = runner.prepare(scene, windows)
    calibration, stage, margin, threads = None, "Surveying", 0, solver.threads
    if screens:
        lattice = runner.map("Sampling", series.read_lattice, scene, windows)
        calibration = call(series.calibrate_screen, scene, lattice)
        stage, margin = "Screening", series.screen_margin()
        windows, threads = memory.screen_windows(unsettled, solver, tiling)
    parts = runner.map(stage, _survey_window, scene, windows, settings, calibration, threads, margin=margin)
    plan = call(_plan_from_survey, scene, settings, tiling, parts)
    if settings.traits.denoises and solver.traits.models_noise and len(tiling.tiles) > 1:
        samples = runner.map("Estimating the noise", _read_values, plan.scene, _noise_windows(tiling))
        plan = call(_with_noise, plan, samples)
    return plan


def blended_piece(scene: Scene, job: TileJob, tiling: Tiling, read: ReadLayer, window: Window) -> Piece:
    """Returns a finished window, from the solved tiles that `read` gives."""
    layers = blend(tiling, window, read, job.output_info(scene).nodata, job.settings.solver.threads)
    return assemble(scene, window, job, layers)


def windows_of(tiling: Tiling, info: CubeInfo) -> tuple[Window, ...]:
    """Returns the windows of the passes before and after the tiles. They take less memory than a tile."""
    first, *others = tiling.tiles
    if not others:
        return (first,)
    wanted = max(_BLOCK_ENTRIES // math.prod(info.shape[2:]), _FILE_BLOCK_PIXELS)
    return tuple(blocks(info.rows, info.cols, max(min(first.rows * first.cols // 2, wanted), 1)))


def _with_outline(scene: Scene, parts: Iterable[NoData]) -> Scene:
    return replace(scene, outline=Outline.of(scene.info.whole, parts))


def _with_band_offsets(scene: Scene, samples: Iterable[Patch]) -> Scene:
    """Subtracts the minimum from bands whose values dwarf their range, since the methods work in float32."""
    [sample] = samples
    values = exact_floats(Block(sample.values, sample.missing))
    low, high = (pick.reduce(values, (0, 1, 3)) for pick in (np.fmin, np.fmax))
    far = (high > low) & (high - low < abs(low) / _FAR_FROM_ZERO)
    return replace(scene, band_offsets=np.where(far, low, 0)[:, None]) if far.any() else scene


@dataclass(frozen=True)
class _Surveyed:
    """Holds what the survey found in one window."""

    survey: Survey
    diagnosis: Diagnosis | None
    suspects: Sequence[BitMask]
    lattice: series.LatticePart | None
    checksum: int
    values: np.ndarray | None


def _survey_window(
    scene: Scene, window: Window, settings: Settings, calibration: Any, threads: int | None
) -> _Surveyed:
    release_memory()
    suspect, suspects, lattice, checksum = None, [], None, 0
    if calibration is None:
        patch = scene.read(window)
        values = trusted_values(scene, patch, None, threads)
    else:
        patch, values, suspect = series.read_screened(scene, window, calibration, threads)
        suspects = [BitMask.of(window, flags) for flags in np.moveaxis(suspect[:, :, 0], 2, 0)]
    # Simulated noise is clipped, which would look like untagged nodata.
    diagnosis = None if settings.noise else Diagnosis.of(scene, window, patch)
    if not scene.in_memory:
        checksum = _checksum(values, patch.outside, threads)
    if settings.fills and values.shape[3] > 1:
        step = series.lattice_step(scene.info)
        lattice = window.on_lattice(step), values[window.lattice(step)].copy()
    survey = Survey.of(values, patch, suspect, threads)
    return _Surveyed(survey, diagnosis, suspects, lattice, checksum, values if scene.in_memory else None)


def _checksum(values: np.ndarray, outside: np.ndarray, threads: int | None) -> int:
    def by_row(rows: slice) -> list[np.ndarray]:
        pairs = zip(np.ascontiguousarray(values[rows]), np.ascontiguousarray(outside[rows]), strict=True)
        return [np.array([crc32(own.data, crc32(flags.data)) for own, flags in pairs])]

    return crc32(by_strips(by_row, values.shape, threads)[0].data)


def _plan_from_survey(
    scene: Scene, settings: Settings, tiling: Tiling, surveyed: Iterable[_Surveyed]
) -> Plan:
    info, parts = scene.info, list(surveyed)
    by_date = zip(*(part.suspects for part in parts), strict=True)
    scene = replace(scene, suspects=[BitMask.union(info.whole, masks) for masks in by_date])
    survey, diagnoses = (
        reduce(add, (part.survey for part in parts)),
        [p.diagnosis for p in parts if p.diagnosis],
    )
    diagnosis, target = reduce(add, diagnoses) if diagnoses else None, None
    faults = list(diagnosis.faults(scene, settings)) if diagnosis else []
    reporting.vet_input(survey, settings, scene, faults)
    if diagnosis and settings.traits.resamples:
        sample = _clear_sample(scene, diagnosis, survey.statistics)
        target = Target.of(info, settings, sample, scene.clouds.rule if scene.clouds else None)
    screens = scene.is_screened(settings)
    report = Report(scene.name, info, settings, target, tiling.size, survey, screens, scene.shifts)
    # Nothing is said before this point, so that a refusal is the only line.
    reporting.tell_plan(report, scene, tiling, faults)

    model = SceneModel(
        survey.statistics,
        days_of(info.dates, info.calendar),
        bad_bands=tuple(index for index, band in enumerate(info.bands) if band.bad),
        floor=_floor(survey.statistics, scene.offsets) if settings.solver.traits.plausible else None,
        band_offsets=scene.band_offsets,
    )
    if lattice := [part.lattice for part in parts if part.lattice]:
        model = series.fit_temporal_model(model, lattice, scene, settings, survey, tiling)
    checksum = crc32(np.array([part.checksum for part in parts]).data)
    return Plan(scene, TileJob(settings, model, target), report, checksum, parts[0].values)


def _clear_sample(scene: Scene, diagnosis: Diagnosis, statistics: Statistics) -> np.ndarray:
    """Returns (pixels, bands, dates) clear values less the user's offsets, and NaN where there is none."""
    sample = np.concatenate(diagnosis.samples) - (0 if scene.date_offsets is None else scene.date_offsets)
    if np.isfinite(sample).any((0, 2))[statistics.count.any(1)].all():
        return sample
    # The sample can miss a few small fields in a large scene.
    levels = np.where(statistics.count, [statistics.low, statistics.mean], np.nan)
    return levels + (0 if scene.band_offsets is None else scene.band_offsets)


def _floor(statistics: Statistics, offsets: np.ndarray | None) -> np.ndarray:
    """Returns the least value of a fill: the lowest observed one, in a band that is never negative."""
    zero = np.zeros(statistics.low.shape) - (0 if offsets is None else offsets)
    never_negative = ((statistics.low >= zero) | (statistics.count == 0)).all(1, keepdims=True)
    return np.where(never_negative, np.maximum(statistics.over_dates().low, zero), -np.inf).astype(np.float32)


def _noise_windows(tiling: Tiling) -> list[Window]:
    """Returns a window in the middle of each tile, in an order that spreads the first few over the scene."""
    windows = []
    for index in np.random.default_rng(0).permutation(len(tiling.tiles)):
        tile = tiling.tiles[index]
        rows, cols = min(tile.rows, _NOISE_SAMPLE_SIDE), min(tile.cols, _NOISE_SAMPLE_SIDE)
        top, left = tile.top + (tile.rows - rows) // 2, tile.left + (tile.cols - cols) // 2
        windows.append(Window(top, left, rows, cols))
    return windows


def _read_values(scene: Scene, window: Window) -> np.ndarray:
    return scene.solver_input(scene.read(window))


def _with_noise(plan: Plan, samples: Iterable[np.ndarray]) -> Plan:
    """Adds one estimate of the noise for all tiles, from the first samples that have data."""
    with_data = islice((values.copy() for values in samples if np.isfinite(values).any()), _NOISE_SAMPLES)
    model = replace(plan.job.model, noise=estimate_noise(with_data, plan.job.model))
    return replace(plan, job=replace(plan.job, model=model))
