"""The preview of `hnn timeseries`: pictures as for any series, and the time series of a few pixels."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hnn_cli.commands.report.preview import Preview, Stretch
from hnn_cli.cube import CubeInfo
from hnn_cli.cube.dates import date_label
from hnn_cli.cube.values import to_float
from hnn_cli.engine.assembly import Piece
from hnn_cli.engine.target import Target
from hnn_cli.sensors.bands import band_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
        self._nearest = np.abs(target.asked[:, None] - target.days).argmin(1)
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
        from matplotlib import dates

        acquired, suspect = np.array(self._acquired), pixel.suspect
        panel.plot(
            self._info.dates, pixel.estimated, ".-", color="tab:green", markersize=4, label="estimated"
        )
        panel.plot(acquired[~suspect], pixel.observed[~suspect], "ko", markersize=3.5, label="observed, kept")
        panel.plot(
            acquired[suspect], pixel.observed[suspect], "x", color="tab:red", label="observed, screened"
        )
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        panel.set_title(f"row {pixel.row}, col {pixel.col}", fontsize=10)
