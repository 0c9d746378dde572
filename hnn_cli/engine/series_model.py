"""Learns from samples what the tiles of a series must share: its frame, smoothing and overview."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from hnn_cli.cube import CubeInfo, Window
from hnn_cli.cube.windows import Tiling
from hnn_cli.engine import restore
from hnn_cli.engine.goal import Goal
from hnn_cli.engine.lattice import Lattice, Part
from hnn_cli.engine.restore import SceneModel
from hnn_cli.engine.survey import Survey
from hnn_cli.masking.feed import Feed
from hnn_cli.masking.shifting import MOST_SHIFT
from hnn_cli.sensors.quantities import Quantity, quantities
from hnn_cli.solvers.backend import one_blas_thread
from hnn_cli.solvers.temporal.overview import Overview
from hnn_cli.solvers.temporal.validation import fit_smoothing

_SAMPLE_SIDE, _SAMPLE_BANDS = 64, 4
_SAMPLE_ENTRIES, _FEWEST_SAMPLES, _MOST_SAMPLES = 2**23, 4, 36


def samples(info: CubeInfo) -> list[Window]:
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


def pattern_of(feed: Feed, window: Window) -> np.ndarray:
    """Returns the (rows, cols, bands, dates) fine pattern of a few good bands, spread over the spectrum."""
    from hnn_cli.solvers.temporal.registration import pattern

    good = [index for index, band in enumerate(feed.scene.info.bands) if not band.bad] or [0]
    chosen = [part[len(part) // 2] for part in np.array_split(good, min(len(good), _SAMPLE_BANDS))]
    return pattern(feed.levelled(feed.read(window))[:, :, chosen])


def registered(feed: Feed, patterns: Iterable[np.ndarray]) -> Feed:
    """Returns the feed that moves all dates onto one frame."""
    from hnn_cli.solvers.temporal.registration import find_shifts

    with one_blas_thread():
        return feed.with_shifts(find_shifts(list(patterns), MOST_SHIFT))


def with_series(
    model: SceneModel, parts: Sequence[Part], survey: Survey, goal: Goal, tiling: Tiling, info: CubeInfo
) -> SceneModel:
    """Returns the model with a smoothing and an overview, where the run needs them."""
    lattice, shares, in_time = Lattice(info), survey.clear_shares, goal.settings.traits.smooths_in_time
    if in_time and len(tiling.tiles) > 1 and (survey.to_fill.any() or survey.screened.any()):
        model = replace(model, overview=_overview(model, lattice, parts, goal, tiling))
    if goal.target or (in_time and not shares.all()):
        is_reflectance = set(quantities(info)) == {Quantity.REFLECTANCE}
        with one_blas_thread():
            sample, days = lattice.sample(parts), model.day_numbers
            model = replace(
                model, smoothing=fit_smoothing(sample, days, shares, goal.is_optical, is_reflectance)
            )
    return model


def _overview(
    model: SceneModel, lattice: Lattice, parts: Sequence[Part], goal: Goal, tiling: Tiling
) -> Overview:
    """Fills the lattice as one image. It is thinned to the size of a tile, so that it fits in memory too."""
    values, tile = lattice.grid(parts), tiling.tiles[0]
    thinning = math.ceil(math.sqrt(values.shape[0] * values.shape[1] / (tile.rows * tile.cols)))
    values = np.ascontiguousarray(values[::thinning, ::thinning])
    # A tile knows better what the lattice never saw.
    unseen = np.isnan(values).all((2, 3), keepdims=True) | np.isnan(values).all((0, 1), keepdims=True)
    filled = restore.fill("decloud", values, unseen, goal.settings, model).values
    rows, cols = (lattice.step * thinning * np.arange(length) for length in values.shape[:2])
    return Overview(rows, cols, filled)
