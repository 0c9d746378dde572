"""Learns what the tiles of a series must share: its shifts, its unmasked clouds, and its temporal model.

Each is fitted once on a sample of the scene. The screen and the registration load SciPy, so they are
imported late.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from hnn_cli.cube import CubeInfo, Window
from hnn_cli.cube.windows import Tiling
from hnn_cli.engine import solving
from hnn_cli.engine.solving import SceneModel
from hnn_cli.engine.survey import Survey, days_of, trusted_values
from hnn_cli.masking.dates import MOST_SHIFT
from hnn_cli.masking.scene import Patch, Scene
from hnn_cli.options.config import Settings
from hnn_cli.options.settings import SolverSettings
from hnn_cli.sensors.bands import wavelengths_nm
from hnn_cli.sensors.quantities import Quantity, quantities
from hnn_cli.solvers.backend import one_blas_thread, open_backend
from hnn_cli.solvers.temporal.overview import Overview
from hnn_cli.solvers.temporal.smoother import fit_smoothing

if TYPE_CHECKING:
    from hnn_cli.solvers.screen import Calibration

TOO_FEW_DATES = "Screening: too few dates to judge, so the mask is trusted."
_USUAL_REVISIT_DAYS = 10
"""Dates that are not known are taken to lie so far apart. The screen expects less change over fewer days."""
_MOST_LATTICE_PIXELS, _FEWEST_LATTICE_PIXELS, _MOST_LATTICE_ENTRIES = 20_000, 2_000, 2**22
_SAMPLE_SIDE, _SAMPLE_BANDS = 64, 4
_SAMPLE_ENTRIES, _FEWEST_SAMPLES, _MOST_SAMPLES = 2**23, 4, 36

LatticePart = tuple[tuple[slice, ...], np.ndarray]
"""The place of one window in the lattice, and its values there."""


def lattice_step(info: CubeInfo) -> int:
    """Returns the n of a scene's lattice: every n-th row and column, whatever windows it is read in."""
    rows, cols, bands, dates = info.shape
    pixels = min(max(_MOST_LATTICE_ENTRIES // (bands * dates), _FEWEST_LATTICE_PIXELS), _MOST_LATTICE_PIXELS)
    return math.ceil(math.sqrt(rows * cols / pixels))


def read_lattice(scene: Scene, window: Window) -> LatticePart:
    """Reads the pixels of the lattice that lie in a window."""
    step = lattice_step(scene.info)
    return window.on_lattice(step), scene.solver_input(scene.read(window).crop(window.lattice(step)))


def _join_lattice(info: CubeInfo, parts: Iterable[LatticePart]) -> np.ndarray:
    """Returns the (rows, cols, bands, dates) values of the whole lattice."""
    rows, cols = info.whole.on_lattice(lattice_step(info))
    lattice = np.empty((rows.stop, cols.stop, *info.shape[2:]), np.float32)
    for place, values in parts:
        lattice[place] = values
    return lattice


def _observed_pixels(lattice: np.ndarray) -> np.ndarray:
    """Returns the (pixels, bands, dates) values of the pixels that were ever observed."""
    return lattice[np.isfinite(lattice).any((2, 3))]


def registration_windows(info: CubeInfo) -> list[Window]:
    """Returns windows of one shape, spread evenly over the scene, in which the shifts are measured."""
    entries = _SAMPLE_SIDE**2 * (min(len(info.bands), _SAMPLE_BANDS) + 2) * len(info.dates)
    count = min(max(_SAMPLE_ENTRIES // entries, _FEWEST_SAMPLES), _MOST_SAMPLES)
    most_down, most_across = (-(-length // _SAMPLE_SIDE) for length in (info.rows, info.cols))
    down = min(most_down, max(math.isqrt(count), count // most_across))
    across = min(most_across, count // down)
    rows, cols = min(info.rows // down, _SAMPLE_SIDE), min(info.cols // across, _SAMPLE_SIDE)
    tops, lefts = (
        [((2 * index + 1) * length // cells - side) // 2 for index in range(cells)]
        for length, cells, side in ((info.rows, down, rows), (info.cols, across, cols))
    )
    return [Window(top, left, rows, cols) for top, left in product(tops, lefts)]


def read_pattern(scene: Scene, window: Window) -> np.ndarray:
    """Returns the (rows, cols, bands, dates) high-pass image of a few good bands, for co-registration."""
    from hnn_cli.solvers.temporal.registration import pattern

    good = [index for index, band in enumerate(scene.info.bands) if not band.bad] or [0]
    chosen = [part[len(part) // 2] for part in np.array_split(good, min(len(good), _SAMPLE_BANDS))]
    return pattern(scene.solver_input(scene.read(window))[:, :, chosen])


def coregister(scene: Scene, patterns: Iterable[np.ndarray]) -> Scene:
    """Returns the scene with all dates moved onto one frame, given what `read_pattern` found."""
    from hnn_cli.solvers.temporal.registration import find_shifts

    with one_blas_thread():
        shifts = find_shifts(list(patterns), MOST_SHIFT)
    in_memory = scene.in_memory and scene.in_memory.shift(shifts, scene.info)
    return replace(scene, shifts=shifts, in_memory=in_memory)


def screen_margin() -> int:
    """Returns how many pixels around a window the screen looks, if the window starts on its grid."""
    from hnn_cli.solvers import screen

    return screen.MARGIN


def calibrate_screen(scene: Scene, parts: Iterable[LatticePart]) -> "Calibration | None":
    """Fits the screen to a scene's lattice. Returns None if there are too few dates to judge."""
    from hnn_cli.solvers import screen

    info = scene.info
    sample = _observed_pixels(_join_lattice(info, parts))
    if not len(sample):
        return None
    found = quantities(info, scene.source.paths)
    best = next(quantity for quantity in (*Quantity, None) if quantity in found)
    sample[:, [band.bad or own is not best for band, own in zip(info.bands, found, strict=True)]] = np.nan
    if (days := days_of(info.dates, info.calendar)) is None:
        days = _USUAL_REVISIT_DAYS * np.arange(len(info.dates), dtype=float)
    falls = None if best is None else best is not Quantity.REFLECTANCE
    return screen.calibrate(sample, days, wavelengths_nm(info), falls)


def read_screened(
    scene: Scene, window: Window, calibration: "Calibration", threads: int | None
) -> tuple[Patch, np.ndarray, np.ndarray]:
    """Returns a window as read, its `trusted_values`, and its (rows, cols, 1, dates) suspect pixels.

    A pixel is suspect if the masks call it clear, but it looks like cloud, haze or shadow.
    """
    from hnn_cli.solvers import screen

    around = window.grown(screen.MARGIN, scene.info.whole)
    up, left = around.top % screen.GRID, around.left % screen.GRID
    around = Window(around.top - up, around.left - left, around.rows + up, around.cols + left)
    patch, inner = scene.read(around), window.within(around).slices
    masked = np.asarray(~(patch.observed[:, :, calibration.bands[0]] | patch.outside.all(2)))
    snow, water = (np.broadcast_to(marks[:, :, 0], masked.shape) for marks in (patch.snow, patch.water))
    with open_backend("cpu", threads) as backend:
        found = screen.find_clouds(_Floats(scene, patch), masked, (snow, water), calibration, backend)
    patch, suspect = patch.crop(inner), found[inner][:, :, None]
    return patch, trusted_values(scene, patch, suspect, threads), suspect


@dataclass(frozen=True)
class _Floats:
    """Converts a patch to floats only a few rows at a time, which leaves the memory to the screen."""

    scene: Scene
    patch: Patch

    @property
    def shape(self) -> tuple[int, ...]:
        return self.patch.values.shape

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        return self.scene.solver_input(self.patch.crop(rows))


def fit_temporal_model(
    model: SceneModel,
    parts: Sequence[LatticePart],
    scene: Scene,
    settings: Settings,
    survey: Survey,
    tiling: Tiling,
) -> SceneModel:
    """Returns the model with an overview and a smoothing, where the run needs them."""
    info, shares, in_time = scene.info, survey.clear_shares, settings.solver.traits.smooths_in_time
    if in_time and len(tiling.tiles) > 1 and (survey.to_fill.any() or survey.screened.any()):
        model = replace(model, overview=_overview(model, parts, info, settings.solver, tiling.tiles[0]))
    if settings.traits.resamples or (in_time and not shares.all()):
        sample = _observed_pixels(_join_lattice(info, parts))
        is_optical = settings.traits.series and scene.is_optical
        is_reflectance = set(quantities(info)) == {Quantity.REFLECTANCE}
        with one_blas_thread():
            smoothing = fit_smoothing(sample, model.day_numbers, shares, is_optical, is_reflectance)
        model = replace(model, smoothing=smoothing)
    return model


def _overview(
    model: SceneModel, parts: Sequence[LatticePart], info: CubeInfo, solver: SolverSettings, tile: Window
) -> Overview:
    """Fills the lattice as one image. It is thinned to the size of a tile, so that it fits in memory too."""
    values = _join_lattice(info, parts)
    thinning = math.ceil(math.sqrt(values.shape[0] * values.shape[1] / (tile.rows * tile.cols)))
    values = np.ascontiguousarray(values[::thinning, ::thinning])
    # A tile knows better what the lattice never saw.
    unseen = np.isnan(values).all((2, 3), keepdims=True) | np.isnan(values).all((0, 1), keepdims=True)
    filled = solving.fill("decloud", values, unseen, solver, model).values
    rows, cols = (lattice_step(info) * thinning * np.arange(length) for length in values.shape[:2])
    return Overview(rows, cols, filled)
