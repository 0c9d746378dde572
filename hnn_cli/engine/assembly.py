"""Blends the finished tiles, and joins them with the input into windows as the output stores them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hnn_cli.cube import Block, Origin, Window
from hnn_cli.cube.values import to_stored
from hnn_cli.cube.windows import Tiling, exact_floats
from hnn_cli.engine.survey import count_entries
from hnn_cli.engine.target import SAME_DAY, Target
from hnn_cli.engine.tiles import DISTANCE, ESTIMATE, ORIGINS, UNCERTAINTY, Layers, TileJob
from hnn_cli.masking.scene import Patch, Scene
from hnn_cli.solvers.backend import by_strips


@dataclass(frozen=True)
class Piece:
    """Holds one finished window of the output, with the input that it was made from."""

    window: Window
    patch: Patch
    """The input. It is on the input's dates, like `suspect` and `left_empty`."""
    suspect: np.ndarray | None
    """The (rows, cols, 1, dates) pixels that screening took for cloud, haze or shadow, if any."""
    left_empty: np.ndarray
    """How many entries of each (band, date) are inside the footprint and still missing."""
    output: Block
    layers: Layers

    @property
    def floats(self) -> np.ndarray:
        """Returns the (rows, cols, bands, dates) output, with NaN where it is missing."""
        return exact_floats(self.output)

    @property
    def uncertainty(self) -> np.ndarray:
        """Returns the standard errors in the output's shape, with NaN where there are none."""
        errors = self.layers.get(UNCERTAINTY)
        return np.full(self.output.values.shape, np.nan, np.float32) if errors is None else errors


def blend(tiling: Tiling, window: Window, read: Callable[[str, Window, Window], np.ndarray | None]) -> Layers:
    """Blends the finished tiles within a window. `read` takes a layer's name, a tile and a part of it."""
    joins = {ESTIMATE: tiling.blend, UNCERTAINTY: tiling.blend, ORIGINS: tiling.pick}
    joined = {name: combine(window, partial(read, name)) for name, combine in joins.items()}
    return {name: layer for name, layer in joined.items() if layer is not None}


def assemble(scene: Scene, window: Window, job: TileJob, layers: Layers) -> Piece:
    """Returns a finished window, given its blended layers. The estimate may be overwritten."""
    patch, suspect, estimate = scene.read(window), scene.read_suspects(window), layers.get(ESTIMATE)
    if target := job.target:
        if estimate is None:
            estimate = np.full((*patch.values.shape[:3], len(target.asked)), np.nan, np.float32)
        output = _after_steps(estimate, target, job)
        empty = np.isnan(estimate[..., :1])
        empty = empty & ~(patch.observed | patch.outside) if empty.any() else empty
        if job.settings.with_distance or job.settings.with_origins:
            distance = target.distance(patch.observed if suspect is None else patch.observed & ~suspect)
            layers = layers | {DISTANCE: distance, ORIGINS: _new_origins(patch, output, distance)}
    else:
        output = _merged_with_input(estimate, patch, suspect, scene, job)
        empty = output.missing & ~patch.outside if output.missing.any() else output.missing
    return Piece(window, patch, suspect, count_entries(empty, patch.observed.shape), output, layers)


def _merged_with_input(
    estimate: np.ndarray | None, patch: Patch, suspect: np.ndarray | None, scene: Scene, job: TileJob
) -> Block:
    """Returns the estimate as stored, with the input's own bits wherever the input is kept."""
    info = scene.info.in_float32 if job.settings.float32 else scene.info
    unchanged = patch.observed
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
            np.copyto(values, original, where=kept)
        return values, missing

    return Block(*by_strips(finish, patch.values.shape, job.settings.solver.threads))


def _after_steps(estimate: np.ndarray, target: Target, job: TileJob) -> Block:
    """Returns the estimate as stored, after the steps that work on blended windows."""
    info, offsets = target.info, job.model.band_offsets

    def finish(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        values = estimate[rows] if offsets is None else estimate[rows] + offsets
        for step in target.steps:
            values = step.on_window(values)
        return to_stored(values, info.dtype, info.nodata, info.reserved), np.isnan(values)

    return Block(*by_strips(finish, estimate.shape, job.settings.solver.threads))


def _new_origins(patch: Patch, output: Block, distance: np.ndarray) -> np.ndarray:
    """Returns the `Origin` of every entry on the new dates. A pixel is outside only if it always is."""
    cases = {
        Origin.OUTSIDE: patch.outside.all((2, 3), keepdims=True),
        Origin.EMPTY: output.missing,
        Origin.FROM_SURROUNDINGS: np.isnan(distance),
        Origin.OBSERVED: distance < SAME_DAY,
    }
    return np.select([*cases.values()], [*map(np.uint8, cases)], np.uint8(Origin.FROM_OTHER_DATES))
