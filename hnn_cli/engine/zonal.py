"""Averages a finished time series over each feature, window by window."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hnn_cli.cube import Block, Window
from hnn_cli.cube.windows import exact_floats
from hnn_cli.cube.zones import Zones
from hnn_cli.engine.assembly import Piece
from hnn_cli.engine.target import DISTANCE_BAND, Target
from hnn_cli.engine.tiles import DISTANCE
from hnn_cli.sensors.bands import own_names

DATE, PIXELS, ERROR_SUFFIX = "date", "pixels", "_se"
_STRIP_ENTRIES = 2**19


class Means:
    """Collects each feature's mean of a cube's (layers, dates). NaN counts in none."""

    def __init__(self, zones: Zones, layers: int, dates: int) -> None:
        self._zones = zones
        self.totals = np.zeros((zones.count, layers, dates))
        self.counts = np.zeros(self.totals.shape, np.int64)

    def add(self, window: Window, values: np.ndarray) -> None:
        """Adds the (rows, cols, layers, dates) floats of a window."""
        part, known = self._zones.within(window), np.isfinite(values)
        part.add_up(np.where(known, values, 0), self.totals)
        part.add_up(known, self.counts)

    @property
    def values(self) -> np.ndarray:
        """Returns the (features, layers, dates) means, which are NaN without a value."""
        return self.totals / np.where(self.counts, self.counts, np.nan)


def strips_of(piece: Piece, zones: Zones) -> Iterator[tuple[Window, slice]]:
    """Yields the strips of a piece that hold a feature, each with its rows in the piece.

    They stay in cache.
    """
    deepest = max(piece.output.values[0, 0].size, piece.patch.values[0, 0].size)
    for strip in piece.window.strips(_STRIP_ENTRIES // deepest):
        if len(zones.within(strip).row):
            yield strip, strip.within(piece.window).slices[0]


@dataclass(frozen=True)
class FeatureTable:
    """Holds a table with one row for each feature and date."""

    attributes: dict[str, Sequence[Any]]
    """Each has one value for each feature."""
    means: dict[str, np.ndarray]
    """For each band, the (features, dates) means in physical units."""
    errors: dict[str, np.ndarray]
    """The standard errors of those means, if they are asked for."""
    support: dict[str, np.ndarray]
    """The pixels in each mean, and their mean distance in days from a clear observation."""

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """Returns the columns that follow the attributes and the date."""
        return (
            self.means | {name + ERROR_SUFFIX: errors for name, errors in self.errors.items()} | self.support
        )


class TableMaker:
    """Makes the `FeatureTable` of a result."""

    def __init__(self, zones: Zones, target: Target, with_errors: bool) -> None:
        self._zones, self._target = zones, target
        bands, dates = target.info.shape[2:]
        self._values, self._distance = Means(zones, bands, dates), Means(zones, 2, dates)
        self._errors = Means(zones, bands, dates) if with_errors else None

    def take(self, piece: Piece) -> None:
        """Adds one window of the result, which must have the layer of distances."""
        errors = piece.uncertainty if self._errors else None
        for strip, rows in strips_of(piece, self._zones):
            output = Block(piece.output.values[rows], piece.output.missing[rows])
            self._values.add(strip, exact_floats(output))
            distance, is_empty = piece.layers[DISTANCE][rows], output.missing.all(2, keepdims=True)
            self._distance.add(strip, np.concatenate([np.where(is_empty, np.nan, distance), distance], 2))
            if self._errors and errors is not None:
                self._errors.add(strip, errors[rows])

    def table(self, attributes: Mapping[str, Sequence[Any]], order: Iterable[int]) -> FeatureTable:
        """Returns the table with these attributes of the features, and with the bands in this order.

        A mean's standard error is the mean of its pixels' errors. That takes them to err alike, as they do
        when a whole field greens up or is mown between two clear dates.
        """
        scales, offsets = np.transpose(self._target.scalings)[:, :, None]
        pixels, (of_values, of_all) = self._values.counts.max(1), self._distance.values.swapaxes(0, 1)
        support = {PIXELS: pixels, DISTANCE_BAND: np.where(pixels, of_values, of_all)}
        taken = {DATE, *support}
        bands = own_names(self._target.info)
        names = {_unused(bands[band], "band_", taken): band for band in order}
        taken |= {name + ERROR_SUFFIX for name in names}

        def by_name(cube: np.ndarray) -> dict[str, np.ndarray]:
            return {name: cube[:, band] for name, band in names.items()}

        errors = by_name(self._errors.values * abs(scales)) if self._errors else {}
        own = {_unused(name, "feature_", taken): values for name, values in attributes.items()}
        if self._zones.count > max(len(set(map(repr, zip(*own.values(), strict=True)))), 1):
            own = {_unused("feature", "feature_", taken): range(1, self._zones.count + 1), **own}
        return FeatureTable(own, by_name(self._values.values * scales + offsets), errors, support)


def _unused(name: str, prefix: str, taken: set[str]) -> str:
    """Returns a column's name, with the prefix if another column has it, and adds it to those `taken`."""
    while name in taken:
        name = prefix + name
    taken.add(name)
    return name
