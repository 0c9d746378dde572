"""Blends the finished tiles, and joins them with the input into windows as the output stores them."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from hnn_cli.cube import Block, Origin, Window
from hnn_cli.cube.regridding import Regridding, Warp
from hnn_cli.cube.values import copy_where, find_missing, to_stored
from hnn_cli.cube.windows import ReadTile, Tiling, exact_floats
from hnn_cli.engine.schedule import SAME_DAY
from hnn_cli.engine.steps import Observations
from hnn_cli.engine.survey import count_entries
from hnn_cli.engine.target import Target
from hnn_cli.engine.tiles import COUNT, DISTANCE, ESTIMATE, ORIGINS, UNCERTAINTY, Layers, TileJob
from hnn_cli.masking.scene import Patch, Scene
from hnn_cli.options.config import Settings
from hnn_cli.solvers.backend import available_cores, by_strips

ReadLayer = Callable[[str, Window], np.ndarray | None]
"""Returns the layer of this name of a finished tile, or None if it has none. It may be a memory map."""
_STRIP_ENTRIES = 2**20
_LABELS = {ORIGINS: Origin.OUTSIDE, COUNT: 0}
"""The layers that are never averaged, and what each holds beyond the scene."""


@dataclass(frozen=True)
class Piece:
    """Holds one finished window of the output, with the input that it was made from."""

    window: Window
    patch: Patch
    """The input. It is on the input's dates, like `suspect` and `unfilled`."""
    suspect: np.ndarray | None
    """The (rows, cols, 1, dates) pixels that screening took for cloud, haze or shadow, if any."""
    unfilled: np.ndarray
    """Flags the entries inside the footprint that could not be filled. It stays on the input's grid."""
    output: Block
    layers: Layers

    @property
    def left_empty(self) -> np.ndarray:
        """Counts the `unfilled` entries of each (band, date)."""
        return count_entries(self.unfilled, (*self.unfilled.shape[:2], *self.patch.observed.shape[2:]))

    @property
    def floats(self) -> np.ndarray:
        """Returns the (rows, cols, bands, dates) output, with NaN where it is missing."""
        return exact_floats(self.output)

    @property
    def uncertainty(self) -> np.ndarray:
        """Returns the standard errors in the output's shape, with NaN where there are none."""
        errors = self.layers.get(UNCERTAINTY)
        return np.full(self.output.values.shape, np.nan, np.float32) if errors is None else errors


def blend(
    tiling: Tiling, window: Window, read: ReadLayer, nodata: float | None, threads: int | None
) -> Layers:
    """Blends the finished tiles within a window. `nodata` is that of an estimate in integers."""

    def read_part(
        name: str, held: Mapping[Window, np.ndarray], tile: Window, part: Window
    ) -> np.ndarray | None:
        values = held[tile][part.slices] if tile in held else None
        if values is None or name in _LABELS or values.dtype.kind == "f":
            return values
        return exact_floats(Block(values, find_missing(values, nodata)))

    joins, layers = {ESTIMATE: tiling.blend, UNCERTAINTY: tiling.blend, ORIGINS: tiling.pick}, {}
    for name, join in joins.items():
        held = {tile: layer for tile, _ in tiling.parts(window) if (layer := read(name, tile)) is not None}
        if held:
            shape = (window.rows, window.cols, *next(iter(held.values())).shape[2:])
            layers[name] = np.empty(shape, np.uint8 if name in _LABELS else np.float32)
            _join(layers[name], tiling, join, window, partial(read_part, name, held), threads)
    return layers


def _join(
    layer: np.ndarray,
    tiling: Tiling,
    join: Callable[[Window, ReadTile], np.ndarray | None],
    window: Window,
    read: ReadTile,
    threads: int | None,
) -> None:
    """Copies each tile's part of a window into a layer, and then applies `join` where they overlap."""
    pixels = _STRIP_ENTRIES // math.prod(layer.shape[2:])

    def put(strip: Window, found: np.ndarray | None) -> None:
        layer[strip.within(window).slices] = np.nan if found is None else found

    def copy(tile: Window, strip: Window) -> None:
        put(strip, read(tile, strip.within(tile)))

    own = [(tile, strip) for tile, part in tiling.parts(window) for strip in part.strips(pixels)]
    shared = [strip for seam in tiling.seams(window) for strip in seam.strips(pixels // 4)]
    with ThreadPoolExecutor(threads or available_cores()) as pool:
        list(pool.map(copy, *zip(*own, strict=True)))
        list(pool.map(lambda strip: put(strip, join(strip, read)), shared))


def assemble(scene: Scene, window: Window, job: TileJob, layers: Layers) -> Piece:
    """Returns a finished window, given its blended layers. The estimate may be overwritten."""
    patch, suspect, estimate = scene.read(window), scene.read_suspects(window), layers.get(ESTIMATE)
    if target := job.target:
        if estimate is None:
            estimate = np.full((*patch.values.shape[:3], len(target.info.dates)), np.nan, np.float32)
        seen = Observations(patch, suspect, scene.date_offsets)
        output = _after_steps(estimate, seen, target, job)
        empty = np.isnan(estimate[..., :1])
        empty = empty & ~(patch.observed | patch.outside) if empty.any() else empty
        layers = layers | _layers_on_new_dates(layers, patch, seen, output, target, job.settings)
    else:
        output = _merged_with_input(estimate, patch, suspect, scene, job)
        empty = output.missing & ~patch.outside if output.missing.any() else output.missing
    return Piece(window, patch, suspect, empty, output, layers)


def regridded(finish: Callable[[Window], Piece], regridding: Regridding, window: Window) -> Piece:
    """Returns a window of the target grid. `finish` gives a piece that holds a window of the source grid."""
    info, warp = regridding.target, Warp(regridding, window)
    piece = finish(warp.part)
    part = warp.part.within(piece.window).slices
    output, blended = Block(piece.output.values[part], piece.output.missing[part]), piece.layers

    def labels(own: np.ndarray, beyond: int) -> np.ndarray:
        """Takes the commonest label among the pixels that have a value."""
        lacking = (
            output.missing if own.shape == output.missing.shape else output.missing.all(2, keepdims=True)
        )
        found = warp.values(np.where(lacking, np.float32(np.nan), own), are_labels=True)
        return np.where(np.isnan(found), warp.nearest(own, beyond), found).astype(own.dtype)

    layers = {name: warp.values(blended[name][part]) for name in (UNCERTAINTY, DISTANCE) if name in blended}
    layers |= {
        name: labels(blended[name][part], beyond) for name, beyond in _LABELS.items() if name in blended
    }
    patch = Patch(
        *(warp.nearest(array[part], name == "outside") for name, array in vars(piece.patch).items())
    )
    suspect = None if piece.suspect is None else warp.nearest(piece.suspect[part], False)
    unfilled, values = piece.unfilled[part], warp.values(exact_floats(output))
    if unfilled.any():  # The parts overlap, and each entry is to be counted once.
        unfilled = unfilled & warp.owns()[:, :, None, None]
    stored = Block(to_stored(values, info.dtype, info.nodata, info.reserved), np.isnan(values))
    return Piece(window, patch, suspect, unfilled, stored, layers)


def _merged_with_input(
    estimate: np.ndarray | None, patch: Patch, suspect: np.ndarray | None, scene: Scene, job: TileJob
) -> Block:
    """Returns the estimate as stored, with the input's own bits wherever the input is kept."""
    info, unchanged = job.output_info(scene), patch.observed
    if job.settings.traits.denoises:  # Only the channels that stayed out of the fit are kept.
        unfitted = ~job.model.informative.reshape(unchanged.shape[2:])
        unchanged = unchanged & unfitted if unfitted.any() else np.broadcast_to(unfitted, unchanged.shape)

    def store(values: np.ndarray) -> np.ndarray:
        return to_stored(values, info.dtype, info.nodata, info.reserved)

    def finish(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        part, kept = patch.crop(rows), unchanged[rows]
        found = np.full(part.values.shape, np.nan, np.float32) if estimate is None else estimate[rows]
        missing = np.isnan(found)
        if suspect is not None:
            kept = kept & ~suspect[rows]
        if missing.any():
            kept = kept | (missing & (part.observed | part.missing))
            missing &= ~part.observed
        if info.nodata is None and part.outside.any():
            # The file has no value that says "outside", so the provider's fill stays as it came.
            unmarked = part.outside & ~part.excluded
            kept = kept | unmarked
            missing &= part.missing | ~unmarked
        values = store(found if scene.offsets is None else found + scene.offsets)
        if kept.any():
            # Simulated noise is float32 whatever the input's type.
            original = part.values if part.values.dtype == info.dtype else store(part.values)
            copy_where(values, original, kept)
        return values, missing

    return Block(*by_strips(finish, patch.values.shape, job.settings.solver.threads))


def _after_steps(estimate: np.ndarray, seen: Observations, target: Target, job: TileJob) -> Block:
    """Returns the estimate as stored, after the steps that work on blended windows."""
    info, offsets = target.info, job.model.band_offsets

    def finish(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        values = estimate[rows] if offsets is None else estimate[rows] + offsets
        own = seen.crop(rows)
        for step in target.steps:
            values = step.on_window(values, own)
        return to_stored(values, info.dtype, info.nodata, info.reserved), np.isnan(values)

    with_more_dates = max(estimate.shape, seen.patch.values.shape)
    return Block(*by_strips(finish, with_more_dates, job.settings.solver.threads))


def _layers_on_new_dates(
    blended: Layers, patch: Patch, seen: Observations, output: Block, target: Target, settings: Settings
) -> Layers:
    """Returns the layers of a time series that are asked for."""
    layers = {}
    if settings.with_distance or settings.with_origins:
        layers[DISTANCE] = target.schedule.distance(seen.clear)
    if settings.with_origins:
        layers[ORIGINS] = _new_origins(patch, output, layers[DISTANCE])
    if settings.series.composite:
        layers[COUNT] = target.schedule.count(seen.clear)
    if UNCERTAINTY in blended and output.missing.any():
        layers[UNCERTAINTY] = np.where(output.missing, np.nan, blended[UNCERTAINTY])
    return layers


def _new_origins(patch: Patch, output: Block, distance: np.ndarray) -> np.ndarray:
    """Returns the `Origin` of every entry on the new dates. A pixel is outside only if it always is."""
    cases = {
        Origin.OUTSIDE: patch.outside.all((2, 3), keepdims=True),
        Origin.EMPTY: output.missing,
        Origin.FROM_SURROUNDINGS: np.isnan(distance),
        Origin.OBSERVED: distance < SAME_DAY,
    }
    return np.select([*cases.values()], [*map(np.uint8, cases)], np.uint8(Origin.FROM_OTHER_DATES))
