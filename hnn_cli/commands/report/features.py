"""Writes the table of a time series by feature as CSV, and draws the curves of a few features."""

import json
import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hnn_cli.commands.report import csv_cell, printable
from hnn_cli.commands.report.preview import date_axis, false_colour_bands, over_time, save_figure
from hnn_cli.commands.report.scores import date_cell
from hnn_cli.cube.values import to_float
from hnn_cli.cube.zones import Zones
from hnn_cli.engine.assembly import Piece
from hnn_cli.engine.target import Target
from hnn_cli.engine.zonal import DATE, FeatureTable, Means, strips_of
from hnn_cli.masking.scene import Scene

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_FEATURES, _MOST_ACROSS, _MOST_CURVES = 12, 4, 4
_LEAST_SHARE = 0.5
"""An acquisition is drawn if it shows this share of the pixels that the feature's best one shows."""


def write_csv(
    path: Path,
    attributes: Mapping[str, Sequence[Any]],
    dates: Sequence[datetime | None],
    columns: Mapping[str, np.ndarray],
) -> None:
    """Writes a row for each feature and date. `columns` are (features, dates) numbers, and NaN is empty."""
    days = [date_cell(date, index) for index, date in enumerate(dates)]
    numbers = ",".join("%d" if column.dtype.kind == "i" else "%.8g" for column in columns.values())
    with path.open("w", encoding="utf-8", newline="") as file:
        names = [*attributes, DATE, *columns]
        file.write(",".join(name if name.isidentifier() else _cell(name) for name in names) + "\n")
        for feature, own in enumerate(zip(*columns.values(), strict=True)):
            start = "".join(_cell(values[feature]) + "," for values in attributes.values())
            for day, *row in zip(days, *(column.tolist() for column in own), strict=True):
                file.write(f"{start}{day},{(numbers % tuple(row)).replace('nan', '')}\n")


def _cell(value: Any) -> str:
    """Returns an attribute as CSV. All text is quoted, by which a spreadsheet can tell "007" from 7."""
    if value is None or isinstance(value, int | float):
        return str(csv_cell(value))
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    return '"' + csv_cell(text).replace('"', '""') + '"'


class FeatureCurves:
    """Collects the observations of a few features, and draws them with the table's curves."""

    def __init__(self, scene: Scene, zones: Zones, target: Target, bands: str | None) -> None:
        self._acquired, self._offsets, self._target = scene.info.dates, scene.date_offsets, target
        self._bands = sorted(set(false_colour_bands(target.info, bands)))
        if not bands and len(target.info.bands) <= _MOST_CURVES:
            self._bands = list(range(len(target.info.bands)))
        self._sizes = zones.sizes
        present = np.flatnonzero(self._sizes)
        self._chosen = present[
            np.unique(np.linspace(0, len(present) - 1, _MOST_FEATURES).round().astype(int))
        ]
        self._zones = zones.only(self._chosen)
        self._kept, self._screened = (
            Means(self._zones, len(self._bands), len(self._acquired)) for _ in range(2)
        )

    def take(self, piece: Piece) -> None:
        """Adds one window of the engine's result."""
        indices = self._target.indices
        for strip, rows in strips_of(piece, self._zones):
            seen = to_float(piece.patch.crop(rows).seen) - (0 if self._offsets is None else self._offsets)
            seen = (indices.values(seen) if indices else seen)[:, :, self._bands]
            suspect = False if piece.suspect is None else piece.suspect[rows]
            self._kept.add(strip, np.where(suspect, np.nan, seen))
            self._screened.add(strip, np.where(suspect, seen, np.nan))

    def save(self, path: Path, table: FeatureTable, order: Sequence[int]) -> None:
        """Draws the preview and writes it as a PNG file.

        `order` holds the band of each of the table's means.
        """
        save_figure(lambda: self._figure(table, dict(zip(order, table.means, strict=True))), path)

    def _figure(self, table: FeatureTable, names: Mapping[int, str]) -> "Figure":
        from matplotlib.figure import Figure
        from matplotlib.lines import Line2D

        across = min(len(self._chosen), _MOST_ACROSS)
        down = math.ceil(len(self._chosen) / across)
        figure = Figure((max(8, 3.6 * across), 2.6 * down + 1), layout="constrained")
        panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
        for place, feature in enumerate(self._chosen):
            for layer, band in enumerate(self._bands):
                self._draw(panels[place], table, names[band], place, layer)
            title = f"{_label(table.attributes, feature)}, {self._sizes[feature]} px"
            panels[place].set_title(title, fontsize=10, parse_math=False)
            date_axis(panels[place])
        for panel in panels[len(self._chosen) :]:
            panel.set_visible(False)
        keys = [
            Line2D([], [], color=f"C{layer}", label=names[band][:30])
            for layer, band in enumerate(self._bands)
        ]
        keys += [
            Line2D([], [], color="k", marker=marker, linestyle="", label=f"observed, {label}")
            for marker, label in (("o", "kept"), ("x", "screened"))
        ]
        for text in figure.legend(handles=keys, loc="outside lower center", ncols=6, frameon=False).texts:
            text.set_parse_math(False)
        shown = f"{len(self._chosen)} of {len(self._sizes)} features" if len(self._sizes) > 1 else "The mean"
        figure.suptitle(shown + ", with two standard errors" * bool(table.errors), fontsize=11)
        return figure

    def _draw(self, panel: Any, table: FeatureTable, name: str, place: int, layer: int) -> None:
        schedule, feature, colour = self._target.schedule, self._chosen[place], f"C{layer}"
        dates, curve = over_time(schedule, table.means[name][feature])
        scale, offset = self._target.scalings[self._bands[layer]]
        panel.plot(dates, curve, ".-", color=colour, markersize=3)
        if table.errors:
            width = 2 * over_time(schedule, table.errors[name][feature])[1]
            panel.fill_between(dates, curve - width, curve + width, color=colour, alpha=0.2, linewidth=0)
        most = (self._kept.counts + self._screened.counts)[place, layer].max()
        for means, marker in (self._kept, "o"), (self._screened, "x"):
            shown = means.counts[place, layer] >= _LEAST_SHARE * most
            observed = means.values[place, layer, shown] * scale + offset
            panel.plot(np.array(self._acquired)[shown], observed, marker, color=colour, markersize=4.5)


def _label(attributes: Mapping[str, Sequence[Any]], feature: int) -> str:
    """Names a feature by its first two attributes."""
    own = [str(values[feature]) for values in attributes.values() if values[feature] is not None]
    return printable(" ".join(own[:2]))[:28] or "All pixels"
