"""The tiles or rows of one pass as one date, in which clear pixels win, and back to a file for each."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hnn_cli import io
from hnn_cli.cube import Block, CubeInfo, Sink, Window
from hnn_cli.cube.mosaic import Mosaic
from hnn_cli.cube.values import find_missing
from hnn_cli.errors import InputError
from hnn_cli.io.catalog.masks import Clouds
from hnn_cli.io.catalog.places.grouping import find_passes
from hnn_cli.io.catalog.series import FileSeries, is_one_file
from hnn_cli.io.catalog.view import CubeFile, Sheet
from hnn_cli.options.providers import QaRule
from hnn_cli.scene.scene import Marks

# From the best pixel to the poorest. A blank under a cloud counts as cloud, since it lies in the swath.
CLEAR, SOME_BANDS, CLOUD, BLANK, OFF_SWATH, BEYOND = range(6)
# Tiles that touch span at most this many times their own area, even along a diagonal of twenty.
_MOST_SPREAD = 20


class _Ranking:
    """It keeps its last answer, since the values and the masks of a window are asked for in turn."""

    def __init__(self, series: FileSeries, clouds: Clouds | None, nodata: Sequence[float]) -> None:
        self._series, self._clouds, self._nodata = series, clouds, nodata
        self._last: tuple[Window, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": None}

    def __call__(self, window: Window, block: Block | None = None) -> np.ndarray:
        last = self._last
        if last is None or last[0] != window:
            self._last = last = window, self._ranks(window, block or self._series.read(window))
        return last[1]

    def missing(self, block: Block) -> np.ndarray:
        markers = (find_missing(block.values, marker) for marker in self._nodata)
        return np.logical_or.reduce([block.missing, *markers])

    def _ranks(self, window: Window, block: Block) -> np.ndarray:
        missing, beyond = self.missing(block), self._series.beyond(window)
        flags = {SOME_BANDS: missing.any(2), BLANK: missing.all(2)}
        if self._clouds:
            marks = self._clouds.read(window)
            flags |= {CLOUD: marks.cloud.any(2), OFF_SWATH: marks.outside.any(2)}
        if beyond is not None:
            flags[BEYOND] = beyond.all(2)
        ranks = np.full(flags[BLANK].shape, CLEAR, np.uint8)
        for rank, marked in flags.items():
            np.copyto(ranks, rank, where=marked)
        return ranks


@dataclass(frozen=True)
class Passes(Mosaic):
    """A series whose files are solved pass by pass."""

    source: FileSeries
    ranks: _Ranking

    def beyond(self, window: Window) -> np.ndarray | None:
        beyond = self.source.beyond(window)
        return None if beyond is None else self.of_winners(window, beyond)

    def of_winners(self, window: Window, layers: np.ndarray) -> np.ndarray:
        return self.joined(layers, self.winners(self.ranks(window)))

    def check_writable(self, outputs: io.Outputs, path: Path, info: CubeInfo) -> None:
        self.source.check_writable(outputs, path, info)

    @contextmanager
    def create(self, outputs: io.Outputs, path: Path, info: CubeInfo, layer: bool) -> Iterator[Sink]:
        """One file holds the joined grid, and a folder mirrors each input."""
        mirrors = not is_one_file(path)
        info = replace(info, dates=self.source.info.dates) if mirrors else info
        with self.source.create(outputs, path, info, layer) as sink:
            yield _PartsSink(self, sink, layer) if mirrors else sink


def join_passes(
    source: CubeFile | FileSeries,
    acquisitions: Sequence[Sequence[Sheet]],
    clouds: Clouds | None,
    nodata: Sequence[float],
    notes: list[str],
) -> CubeFile | FileSeries | Passes:
    """The source as it is, if no pass has several parts."""
    passes = find_passes(acquisitions)
    if isinstance(source, CubeFile) or not (split := [parts for parts in passes if len(parts) > 1]):
        return source
    info = source.info
    covered = sum(one.file.info.rows * one.file.info.cols for one in _finest_of_each(acquisitions))
    if info.rows * info.cols > _MOST_SPREAD * covered:
        raise InputError(
            f"The tiles lie far apart, on a grid of {info.rows} × {info.cols} pixels that is nearly empty. "
            "Run each place on its own, with --bbox or --exclude."
        )
    notes.append(
        f"On {len(split)} of {len(passes)} dates, up to {max(map(len, split))} tiles or rows of one pass are "
        "joined, and clear pixels win."
    )
    return Passes(source, passes, _Ranking(source, clouds, nodata))


def _finest_of_each(acquisitions: Sequence[Sequence[Sheet]]) -> list[Sheet]:
    """One file for each ground."""
    finest = (max(sheets, key=lambda sheet: sheet.file.info.rows) for sheets in acquisitions)
    return list({sheet.file.info.grid.transform: sheet for sheet in finest}.values())


@dataclass(frozen=True)
class PassMasks:
    """Of each pixel, the marks of the part that it comes from."""

    passes: Passes
    parts: Clouds

    @property
    def rule(self) -> QaRule | None:
        return self.parts.rule

    def read(self, window: Window) -> Marks:
        return Marks(*(self.passes.of_winners(window, layers) for layers in self.parts.read(window)))


@dataclass(frozen=True)
class _PartsSink:
    passes: Passes
    sink: Sink
    is_layer: bool

    def write(self, window: Window, block: Block) -> None:
        mosaic, ranking = self.passes, self.passes.ranks
        values, missing = mosaic.spread(block.values), mosaic.spread(block.missing)
        if not self.is_layer:
            own = mosaic.source.read(window)
            ranks = ranking(window, own)
            winners, ranks, lacking = mosaic.winners(ranks), ranks[:, :, None], ranking.missing(own)
            # Where two parts are clear, each keeps its own value, unless the pixel was replaced.
            is_unchanged = mosaic.spread(
                (mosaic.joined(own.values, winners) == block.values) & ~block.missing
            )
            np.copyto(values, own.values, where=is_unchanged & (ranks <= SOME_BANDS) & ~lacking)
            # Nor does a part grow past its swath by what another has there.
            missing |= lacking & (ranks >= BLANK) & (mosaic.spread(mosaic.joined(ranks, winners)) < BLANK)
        self.sink.write(window, Block(values, missing))
