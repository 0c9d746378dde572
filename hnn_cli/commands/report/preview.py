"""The preview picture: before and after in false colour, with one contrast stretch for both and all dates."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hnn_cli.cube import CubeInfo, Window
from hnn_cli.cube.dates import date_label
from hnn_cli.cube.values import to_float
from hnn_cli.engine.assembly import Piece
from hnn_cli.engine.schedule import Schedule
from hnn_cli.engine.target import Target
from hnn_cli.errors import HnnError, InputError
from hnn_cli.messages import listing
from hnn_cli.sensors.bands import band_names, common_names, find_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GAP_COLOUR = (1.0, 0.85, 0.0)
SUSPECT_COLOUR = (0.0, 0.9, 1.0)
OUTSIDE_COLOUR = (0.82, 0.82, 0.82)

# Both keep detail in water and shadow, where a fault would otherwise hide in black.
_PERCENTILES, _GAMMA = (0.5, 98), 0.75
_MOST_DATES = 8
_MOST_SIDE = 900
_MOST_ENTRIES = 2**22
_DRAWING_BYTES, _BYTES_A_PIXEL, _MOST_PIXEL_BYTES = 60 * 10**6, 100, 100 * 10**6
"""Measured: what Matplotlib adds to a run's peak memory, in all and for each pixel shown."""
# Near-infrared, red and green.
_WAVELENGTHS_NM = (850, 660, 560)
_NAMES = (
    ("nir", "red", "green"),
    ("b8", "b4", "b3"),
    ("b8a", "b4", "b3"),
    ("nir", "b4", "b3"),
    ("b5", "b4", "b3"),
)


@dataclass(frozen=True)
class Stretch:
    """A contrast stretch: the values that become black and white in red, green and blue."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, colours: np.ndarray) -> "Stretch":
        """Returns the percentile stretch of a (..., 3) array of red, green and blue."""
        finite = (band[np.isfinite(band)] for band in np.moveaxis(colours, -1, 0))
        low, high = np.transpose(
            [np.percentile(band, _PERCENTILES) if band.size else (0, 1) for band in finite]
        )
        return cls(low, np.where(high > low, high, low + np.maximum(1, np.abs(low))))

    def picture(self, colours: np.ndarray) -> np.ndarray:
        """Maps a (..., 3) array to RGB from 0 to 1.

        A missing value is dark, and an empty pixel is GAP_COLOUR.
        """
        shown = np.nan_to_num((colours - self.low) / (self.high - self.low)).clip(0, 1) ** _GAMMA
        shown[np.isnan(colours).all(axis=-1)] = GAP_COLOUR
        return shown


def false_colour_bands(info: CubeInfo, wanted: str | None = None) -> list[int]:
    """Returns the indices of the bands to show as red, green and blue.

    `wanted` is three names or numbers from 1, or one for grey. Without it they are near-infrared, red and
    green, where names or wavelengths identify those, or the true colours of a cube that has only them.
    """
    if wanted:
        parts = [part.strip() for part in wanted.split(",")]
        found = [band for part in parts if (band := find_band(info, part)) is not None]
        if len(found) != len(parts) or len(parts) not in (1, 3):
            raise InputError(
                f"--preview-bands {wanted} is not one or three bands of the input. "
                f"Give names or numbers from: {listing(band_names(info), 15)}."
            )
        return found * (3 // len(found))
    for names in _NAMES:
        found = [band for name in names if (band := find_band(info, name)) is not None]
        if len(found) == 3 and len(info.bands) <= 15:
            return found
    common = common_names(info)
    if len(common) == 3 and set(common) == {"red", "green", "blue"}:
        return [common.index(colour) for colour in ("red", "green", "blue")]
    good = [index for index, band in enumerate(info.bands) if not band.bad] or list(range(len(info.bands)))
    waves = np.array([info.bands[index].wavelength or np.nan for index in good])
    waves *= 1000 if waves.max() < 100 else 1
    if len(nearest := list(dict.fromkeys(good[np.abs(waves - nm).argmin()] for nm in _WAVELENGTHS_NM))) == 3:
        return nearest
    if len(good) > 15:
        return [good[int(share * len(good))] for share in (0.6, 0.3, 0.1)]
    return [good[place] for place in {1: (0, 0, 0), 2: (1, 0, 0), 3: (0, 1, 2)}.get(len(good), (3, 2, 1))]


def preview_bytes(info: CubeInfo) -> int:
    """Returns the memory that drawing a preview of this cube needs."""
    shown = info.rows * info.cols * min(len(info.dates), _MOST_DATES)
    return _DRAWING_BYTES + min(_BYTES_A_PIXEL * shown, _MOST_PIXEL_BYTES)


def save_figure(draw: Callable[[], "Figure"], path: Path) -> None:
    """Writes the figure that `draw` returns as a PNG file."""
    try:
        # A name may have letters that the font lacks.
        with warnings.catch_warnings(action="ignore"):
            draw().savefig(path, format="png", dpi=100)
    except OSError as error:
        raise HnnError(f"Cannot write the preview {path.name}: {error.strerror}.") from error


def over_time(schedule: Schedule, values: np.ndarray) -> tuple[Sequence[datetime], np.ndarray]:
    """Returns the points of a curve that has a value for each new date. A composite spans its step."""
    if schedule.spans is None:
        return schedule.dates, values
    steps = zip(schedule.dates, np.ptp(schedule.spans, 0), strict=True)
    return [start + timedelta(days) for start, length in steps for days in (0, length + 1)], values.repeat(2)


def date_axis(panel: "Axes") -> None:
    """Gives a plot of curves a few short dates along its x axis."""
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=6)
    panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


class Preview:
    """Collects every n-th pixel of a result, window by window in bounded memory, and draws the picture."""

    def __init__(self, info: CubeInfo, bands: str | None = None) -> None:
        self._info = info
        first = np.array(false_colour_bands(info, bands))
        # Among many bands some are often empty, so each colour has two spare bands.
        spares = (0,) if bands or len(info.bands) <= 15 else (0, len(info.bands) // 15, len(info.bands) // 7)
        self._bands = np.add.outer(spares, first) % len(info.bands)
        per_pixel = self._bands.size * len(info.dates)
        step_for_memory = math.sqrt(info.rows * info.cols * per_pixel / _MOST_ENTRIES)
        self._step = math.ceil(max(max(info.rows, info.cols) / _MOST_SIDE, step_for_memory))
        size = (-(-info.rows // self._step), -(-info.cols // self._step))
        shape = (*size, *self._bands.shape, len(info.dates))
        self._before, self._after = np.full((2, *shape), np.nan, np.float32)
        self._outside, self._suspect = np.zeros((2, *size, len(info.dates)), bool)

    def take(self, piece: Piece) -> None:
        """Adds one window of the engine's result."""
        self.add(
            piece.window,
            to_float(piece.patch.seen),
            to_float(piece.output),
            piece.patch.outside,
            piece.suspect,
        )

    def add(
        self,
        window: Window,
        before: np.ndarray,
        after: np.ndarray,
        outside: np.ndarray | None = None,
        suspect: np.ndarray | None = None,
    ) -> None:
        """Adds one window, given as arrays.

        `before` and `after` are floats of (rows, cols, bands, dates), with NaN for gaps. `outside` broadcasts
        to that shape, and flags what lies outside the footprint. `suspect` is (rows, cols, 1, dates), and
        flags what the screen replaced.
        """
        taken, placed = window.lattice(self._step), window.on_lattice(self._step)
        self._before[placed] = before[taken][:, :, self._bands]
        self._after[placed] = after[taken][:, :, self._bands]
        if outside is not None:
            by_colour = np.broadcast_to(outside, before.shape)[taken][:, :, self._bands[0]]
            self._outside[placed] = by_colour.all(axis=2)
        if suspect is not None:
            self._suspect[placed] = suspect[taken][:, :, 0]

    def save(self, path: Path) -> None:
        """Draws the preview and writes it as a PNG file."""
        save_figure(self._figure, path)

    def _canvas(self, width: float, height: float) -> tuple["Figure", Any]:
        """Returns the figure, and the part of it that holds the pictures."""
        from matplotlib.figure import Figure

        figure = Figure((width, height), layout="constrained")
        return figure, figure

    def _picture(self, stretch: Stretch, colours: np.ndarray) -> np.ndarray:
        return stretch.picture(colours)

    def _titles(self, step: int) -> tuple[str, str]:
        """Returns the titles of a date's pictures before and after."""
        return date_label(self._info.dates, step), ""

    def _figure(self) -> "Figure":
        from matplotlib.patches import Patch

        varied = np.fmax.reduce(self._after, (0, 1, 4)) > np.fmin.reduce(self._after, (0, 1, 4))
        choice = varied.argmax(axis=0), np.arange(3)
        before, after = (np.moveaxis(cube[:, :, *choice], 2, -1) for cube in (self._before, self._after))
        gaps = (np.isnan(before).mean(axis=-1) * ~self._outside).sum(axis=(0, 1))
        inside = np.maximum(1, (~self._outside).sum(axis=(0, 1)))
        shares, screened = gaps / inside, self._suspect.sum(axis=(0, 1)) / inside
        steps = _dates_to_show(shares + screened)
        stretch = Stretch.of(after[:, :, steps])

        is_series = len(self._info.dates) > 1
        down, across = (2, len(steps)) if is_series else (1, 2)
        aspect = float(np.clip(self._info.rows / self._info.cols, 0.3, 2))
        width = min(6.0, 20 / across) / max(1, aspect)
        whole, figure = self._canvas(max(7, width * across + 0.4), width * aspect * down + 1.1)
        panels = figure.subplots(down, across, squeeze=False).reshape(2, -1)
        for row, label, cube in zip(panels, ("Before", "After"), (before, after), strict=True):
            for panel, step in zip(row, steps, strict=True):
                picture = self._picture(stretch, cube[:, :, step])
                picture[self._outside[:, :, step]] = OUTSIDE_COLOUR
                panel.imshow((255 * picture).astype(np.uint8), interpolation="nearest")
                panel.set(xticks=[], yticks=[])
            row[0].set(**{"ylabel" if is_series else "title": label})
        for panel, below, step in zip(*panels, steps if is_series else (), strict=False):
            acquired, estimated = self._titles(step)
            below.set_title(estimated, fontsize=10)
            title = f"{acquired}, {shares[step]:.0%} hidden"
            panel.set_title(title + f"\n{screened[step]:.0%} screened" * bool(screened.any()), fontsize=10)
            if screened[step]:
                _outline(panel, self._suspect[:, :, step])
        figure.suptitle(self._title(self._bands[choice], len(steps)), fontsize=11, parse_math=False)
        keys = [
            Patch(color=GAP_COLOUR, label="no value"),
            Patch(color=OUTSIDE_COLOUR, label="outside the footprint"),
        ]
        if screened.any():
            keys.append(Patch(edgecolor=SUSPECT_COLOUR, fill=False, hatch="///", label="found by the screen"))
        figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
        return whole

    def _title(self, bands: np.ndarray, shown: int) -> str:
        names = [re.sub(r"\s", " ", band_names(self._info)[band])[:30] for band in bands]
        is_grey = len(set(bands)) == 1
        colours = f"Band {names[0]}" if is_grey else f"Red, green, blue: bands {', '.join(names)}"
        dates = len(self._info.dates)
        return colours + (f"; {shown} of {dates} dates" if shown < dates else "")


def _outline(panel: "Axes", flags: np.ndarray) -> None:
    """Hatches the flagged pixels, so that the picture under them stays visible."""
    rows, cols = (np.arange(-1, length + 1) for length in flags.shape)
    limits = {"xlim": panel.get_xlim(), "ylim": panel.get_ylim()}
    area = panel.contourf(cols, rows, np.pad(flags, 1), [0.5, 1.5], colors="none", hatches=["//"])
    area.set(edgecolor=SUSPECT_COLOUR, linewidth=0.8)
    panel.set(**limits)


def _dates_to_show(shares: np.ndarray) -> list[int]:
    """Picks from each part of the series the date nearest to half hidden, where seams would show best."""
    if len(shares) <= _MOST_DATES:
        return list(range(len(shares)))
    distance = np.where(shares > 0, np.abs(shares - 0.5), 1)
    parts = np.array_split(np.arange(len(shares)), _MOST_DATES)
    return [int(part[distance[part].argmin()]) for part in parts]


_CANDIDATES = 7
"""The curves are chosen from a grid of pixels, with this many along each side of the scene."""
_CURVES = 4
_HEIGHT = 2.6


class _Pixel(NamedTuple):
    """One pixel's observations, their flags from the screen, and its estimates on the new dates."""

    row: int
    col: int
    observed: np.ndarray
    suspect: np.ndarray
    estimated: np.ndarray


class CurvePreview(Preview):
    """A preview that shows each new date under its nearest acquisition, and adds a few pixels' curves."""

    def __init__(
        self, given: CubeInfo, offsets: np.ndarray | None, target: Target, bands: str | None
    ) -> None:
        super().__init__(target.info, bands or ("1" if target.indices else None))
        self._acquired, self._offsets, self._target = given.dates, offsets, target
        self._nearest = np.abs(target.schedule.asked[:, None] - target.schedule.days).argmin(1)
        self._pixels: list[_Pixel] = []

    def take(self, piece: Piece) -> None:
        """Adds one window of the engine's result, and keeps the curves of the grid's pixels in it."""
        window, indices, patch, nearest = piece.window, self._target.indices, piece.patch, self._nearest
        before, after = to_float(patch.seen), to_float(piece.output)
        before -= 0 if self._offsets is None else self._offsets
        before = indices.values(before) if indices else before
        suspect = np.zeros(1, bool) if piece.suspect is None else piece.suspect
        suspect = np.broadcast_to(suspect, (*before.shape[:2], 1, before.shape[3]))
        outside = np.asarray(patch.outside.all((2, 3), keepdims=True))
        self.add(window, before[..., nearest], after, outside, suspect[..., nearest])
        band, places = self._bands[0, 0], (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES
        for row in np.unique((places * self._info.rows).astype(int)) - window.top:
            for col in np.unique((places * self._info.cols).astype(int)) - window.left:
                if (
                    0 <= row < window.rows
                    and 0 <= col < window.cols
                    and np.isfinite(after[row, col, band]).any()
                ):
                    curves = (
                        array.copy()
                        for array in (before[row, col, band], suspect[row, col, 0], after[row, col, band])
                    )
                    self._pixels.append(_Pixel(row + window.top, col + window.left, *curves))

    def _picture(self, stretch: Stretch, colours: np.ndarray) -> np.ndarray:
        from matplotlib import colormaps

        picture, known = stretch.picture(colours), np.isfinite(colours[..., 0])
        if self._target.indices and len(set(self._bands[0])) == 1:
            picture[known] = colormaps["BrBG"](picture[known][:, 0])[:, :3]
        return picture

    def _titles(self, step: int) -> tuple[str, str]:
        return date_label(self._acquired, self._nearest[step]), date_label(self._info.dates, step)

    def _canvas(self, width: float, height: float) -> tuple["Figure", Any]:
        figure, _ = super()._canvas(max(width, 14), height + _HEIGHT)
        pictures, below = figure.subfigures(2, 1, False, height_ratios=(height, _HEIGHT))[:, 0]
        # From the steadiest pixel to the one that changes most.
        pixels = sorted(self._pixels, key=lambda pixel: (np.nanstd(pixel.estimated), pixel.row, pixel.col))
        places = np.unique(np.linspace(0, len(pixels) - 1, min(_CURVES, len(pixels))).round().astype(int))
        if pixels:
            panels = below.subplots(1, len(places), sharey=True, squeeze=False)[0]
            for panel, place in zip(panels, places, strict=True):
                self._draw(panel, pixels[place])
            panels[0].set_ylabel(band_names(self._info)[self._bands[0, 0]][:30], parse_math=False)
            below.legend(handles=panels[0].lines, loc="outside lower center", ncols=3, frameon=False)
        return figure, pictures

    def _draw(self, panel: Any, pixel: _Pixel) -> None:
        acquired, suspect = np.array(self._acquired), pixel.suspect
        curve = over_time(self._target.schedule, pixel.estimated)
        panel.plot(*curve, ".-", color="tab:green", markersize=4, label="estimated")
        panel.plot(acquired[~suspect], pixel.observed[~suspect], "ko", markersize=3.5, label="observed, kept")
        panel.plot(
            acquired[suspect], pixel.observed[suspect], "x", color="tab:red", label="observed, screened"
        )
        date_axis(panel)
        panel.set_title(f"row {pixel.row}, col {pixel.col}", fontsize=10)
