"""Joins a window of the input with its estimate, as the output stores it."""

from dataclasses import dataclass

import numpy as np

from hnn_cli.cube import Block, Window
from hnn_cli.cube.values import to_stored
from hnn_cli.cube.windows import exact_floats
from hnn_cli.engine.survey import count_entries
from hnn_cli.engine.tiles import ESTIMATE, ORIGINS, UNCERTAINTY, Layers, TileJob
from hnn_cli.masking.feed import Feed, cropped
from hnn_cli.masking.scene import Patch
from hnn_cli.solvers.backend import by_strips


@dataclass(frozen=True)
class Piece:
    """A finished window."""

    window: Window
    patch: Patch
    output: Block
    layers: Layers
    suspect: np.ndarray | None
    """What the screen found, as (rows, cols, 1, dates)."""

    @property
    def floats(self) -> np.ndarray:
        """The output, NaN where it is missing."""
        return exact_floats(self.output)

    @property
    def origins(self) -> np.ndarray:
        return self.layers[ORIGINS]

    @property
    def uncertainty(self) -> np.ndarray:
        errors = self.layers.get(UNCERTAINTY)
        return np.full(self.output.values.shape, np.nan, np.float32) if errors is None else errors

    @property
    def left_empty(self) -> np.ndarray:
        """How many entries of each (band, date) are inside the footprint and still missing."""
        missing = self.output.missing
        return count_entries(missing & ~self.patch.outside if missing.any() else missing, missing.shape)


def assemble(feed: Feed, window: Window, job: TileJob, layers: Layers) -> Piece:
    """The estimate may be overwritten."""
    patch, info = feed.read(window), job.goal.stored(feed.scene.info)
    suspect, estimate = feed.suspect(window), layers.get(ESTIMATE)
    unchanged = np.broadcast_to(job.unchanged(patch.observed), patch.observed.shape)

    def store(values: np.ndarray) -> np.ndarray:
        return to_stored(values, info.dtype, info.nodata, info.reserved)

    def finished(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        part, kept = cropped(patch, rows), unchanged[rows]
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
        values = store(found if feed.offsets is None else found + feed.offsets)
        if kept.any():
            # Simulated noise is float32 whatever the input's type.
            np.copyto(
                values, part.values if part.values.dtype == info.dtype else store(part.values), where=kept
            )
        return values, missing

    output = Block(*by_strips(finished, patch.values.shape, job.goal.settings.threads))
    return Piece(window, patch, output, layers, suspect)
