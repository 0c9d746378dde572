"""Joins the tiles or rows of one satellite pass into one date, in which clear pixels win."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hnn_cli.cube import Block, Window
from hnn_cli.cube.values import find_missing
from hnn_cli.errors import InputError
from hnn_cli.inputs.stack import Stack
from hnn_cli.masking.scene import Masks
from hnn_cli.messages import note
from hnn_cli.sensors.providers import QaRule
from hnn_cli.sensors.quality import Marks

CLEAR, SOME_BANDS, CLOUD, NO_VALUE, OFF_SWATH, NO_COVERAGE = range(6)
"""The ranks of a pixel, from the best. Nodata under a cloud counts as cloud, since it lies in the swath."""
_MOST_SPREAD = 20
"""The largest ratio of the joined grid's area to the tiles' own. A diagonal of twenty tiles reaches it."""


class Mosaic:
    """A stack with one date for each pass. A pixel takes all its bands from its best acquisition."""

    def __init__(
        self, stack: Stack, passes: Sequence[Sequence[int]], clouds: Masks | None, nodata: Sequence[float]
    ) -> None:
        """`passes` lists the stack's time indices in each pass. `nodata` are further missing values."""
        self._stack, self._passes, self._clouds, self._nodata = stack, passes, clouds, nodata
        self.info = replace(stack.info, dates=tuple(stack.info.dates[first] for first, *_ in passes))
        self._last: tuple[Window, np.ndarray] | None = None
        sizes = [len(parts) for parts in passes if len(parts) > 1]
        note(
            f"On {len(sizes)} of {len(passes)} dates, up to {max(sizes)} tiles or rows of one pass are "
            "joined, and clear pixels win."
        )

    def require_compact(self) -> None:
        """Refuses tiles that lie so far apart that their grid is nearly empty."""
        finest = {}
        for row in sorted(
            (row for part in self._stack.parts for row in part.rows), key=lambda row: row.info.rows
        ):
            finest[row.index] = row.info
        covered = sum({info.grid.transform: info.rows * info.cols for info in finest.values()}.values())
        if self.info.rows * self.info.cols > _MOST_SPREAD * covered:
            raise InputError(
                f"The tiles lie far apart, on a grid of {self.info.rows} × {self.info.cols} pixels that is "
                "nearly empty. Run each place on its own, with --bbox or --exclude."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": None}

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that it reads."""
        return self._stack.paths

    def read(self, window: Window) -> Block:
        """Reads a window of all passes."""
        block = self._stack.read(window)
        winners = self._winners(self._ranks(window, block))
        return Block(_taken(block.values, winners), _taken(block.missing, winners))

    def uncovered(self, window: Window) -> np.ndarray | None:
        """Flags the entries that no file holds."""
        flags = self._stack.uncovered(window)
        return None if flags is None else self.of_winners(window, flags)

    def masks(self, masks: Masks) -> Masks:
        """Returns the stack's masks with one date for each pass."""
        return _JoinedMasks(self, masks)

    def of_winners(self, window: Window, layers: np.ndarray) -> np.ndarray:
        """Takes from a window of (rows, cols, bands, acquisitions) layers the pixels that win each pass."""
        return _taken(layers, self._winners(self._ranks(window)))

    def split(self, window: Window, block: Block, is_image: bool) -> Block:
        """Gives each acquisition its pass's result. In an image, clear pixels keep their own values."""
        values, missing = self._spread(block.values), self._spread(block.missing)
        if is_image:
            own = self._stack.read(window)
            ranks = self._ranks(window, own)
            winners, ranks, lacking = self._winners(ranks), ranks[:, :, None], self._missing(own)
            is_unchanged = self._spread((_taken(own.values, winners) == block.values) & ~block.missing)
            np.copyto(values, own.values, where=is_unchanged & (ranks <= SOME_BANDS) & ~lacking)
            # No acquisition grows past its swath by what another has there.
            missing |= lacking & (ranks >= NO_VALUE) & (self._spread(_taken(ranks, winners)) < NO_VALUE)
        return Block(values, missing)

    def _missing(self, block: Block) -> np.ndarray:
        return np.logical_or.reduce([block.missing, *(find_missing(block.values, v) for v in self._nodata)])

    def _ranks(self, window: Window, block: Block | None = None) -> np.ndarray:
        """Returns (rows, cols, acquisitions) ranks.

        The last are kept, as values and masks are read in turn.
        """
        if (last := self._last) and last[0] == window:
            return last[1]
        missing, uncovered = self._missing(block or self._stack.read(window)), self._stack.uncovered(window)
        flags = {SOME_BANDS: missing.any(2), NO_VALUE: missing.all(2)}
        if self._clouds:
            marks = self._clouds.read(window)
            flags |= {CLOUD: marks.cloud.any(2), OFF_SWATH: marks.outside.any(2)}
        if uncovered is not None:
            flags[NO_COVERAGE] = uncovered.all(2)
        ranks = np.full(flags[NO_VALUE].shape, CLEAR, np.uint8)
        for rank, marked in flags.items():
            np.copyto(ranks, rank, where=marked)
        self._last = window, ranks
        return ranks

    def _winners(self, ranks: np.ndarray) -> np.ndarray:
        """Returns the acquisition that each (row, col, 1, pass) comes from: the first of the best."""
        best = [np.array(parts, np.int32)[ranks[:, :, list(parts)].argmin(2)] for parts in self._passes]
        return np.stack(best, -1)[:, :, None]

    def _spread(self, layers: np.ndarray) -> np.ndarray:
        owners = {part: index for index, parts in enumerate(self._passes) for part in parts}
        return layers.take([owners[part] for part in sorted(owners)], 3)


@dataclass(frozen=True)
class _JoinedMasks:
    mosaic: Mosaic
    masks: Masks

    @property
    def rule(self) -> QaRule | None:
        """That of the masks."""
        return self.masks.rule

    def read(self, window: Window) -> Marks:
        """Returns for each pixel the marks of the acquisition that it comes from."""
        return Marks(*(self.mosaic.of_winners(window, layers) for layers in self.masks.read(window)))


def _taken(layers: np.ndarray, winners: np.ndarray) -> np.ndarray:
    return layers if layers.shape[3] == 1 else np.take_along_axis(layers, winners, 3)
