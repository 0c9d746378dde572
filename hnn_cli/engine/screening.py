"""Runs the screen on a scene: calibrated once on a lattice of pixels, then applied window by window."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hnn_cli.cube import CubeInfo, Window
from hnn_cli.engine.lattice import Lattice, Part
from hnn_cli.engine.survey import days_of
from hnn_cli.masking.feed import Feed, cropped
from hnn_cli.masking.scene import Patch
from hnn_cli.sensors.bands import wavelengths_nm
from hnn_cli.sensors.quantities import Quantity, quantities
from hnn_cli.solvers.backend import available_cores, by_strips, open_backend

# The screen loads SciPy, which would be a good part of a short run that needs neither.
if TYPE_CHECKING:
    from hnn_cli.solvers.screen import Calibration

TOO_FEW_DATES = "Screening: too few dates to judge, so the mask is trusted."
_USUAL_REVISIT_DAYS = 10
"""Dates that are not known are taken to lie so far apart. The screen expects less change over fewer days."""
_MOST_THREADS = 8
"""Each judges a date of its own, and holds the network's layers for it."""
_BYTES_AN_ENTRY, _BYTES_A_DATE, _BYTES_A_PIXEL = 16, 24, 700
"""For each pixel: the window as read with its masks and floats, the references, and all threads' layers.

With 8 threads on 36 dates, the last two were measured at 1450 together.
"""


def margin() -> int:
    """How far around a window the screen looks."""
    from hnn_cli.solvers import screen

    return screen.MARGIN + screen.GRID


def bytes_a_pixel(info: CubeInfo) -> int:
    """Returns the most memory that screening takes for each pixel of a window and its margin."""
    return (_BYTES_AN_ENTRY * len(info.bands) + _BYTES_A_DATE) * len(info.dates) + _BYTES_A_PIXEL


def on_lattice(feed: Feed, window: Window) -> Part:
    step = Lattice(feed.scene.info).step
    return window.on_lattice(step), feed.levelled(cropped(feed.read(window), window.lattice(step)))


def calibrate(feed: Feed, parts: Iterable[Part]) -> "Calibration | None":
    """None if there are too few dates to judge."""
    from hnn_cli.solvers import screen

    info = feed.scene.info
    sample = Lattice(info).sample(parts)
    if not len(sample):
        return None
    found = quantities(info, feed.scene.source.paths)
    best = next(quantity for quantity in (*Quantity, None) if quantity in found)
    sample[:, [band.bad or own is not best for band, own in zip(info.bands, found, strict=True)]] = np.nan
    if (days := days_of(info.dates, info.calendar)) is None:
        days = _USUAL_REVISIT_DAYS * np.arange(len(info.dates), dtype=float)
    falls = None if best is None else best is not Quantity.REFLECTANCE
    return screen.calibrate(sample, days, wavelengths_nm(info), falls)


def trusted_values(feed: Feed, patch: Patch, suspect: np.ndarray | None, threads: int | None) -> np.ndarray:
    """What a method sees of a patch, less its (rows, cols, 1, dates) suspects."""

    def levelled(rows: slice) -> list[np.ndarray]:
        part = cropped(patch, rows)
        return [
            feed.levelled(part if suspect is None else replace(part, observed=part.observed & ~suspect[rows]))
        ]

    return by_strips(levelled, patch.values.shape, threads)[0]


def read_screened(
    feed: Feed, window: Window, calibration: "Calibration | None", threads: int | None
) -> tuple[Patch, np.ndarray, np.ndarray | None]:
    """The window as read, as a method sees it, and its (rows, cols, dates) suspects if it is screened."""
    if calibration is None:
        patch = feed.read(window)
        return patch, trusted_values(feed, patch, None, threads), None
    from hnn_cli.solvers import screen

    around = window.grown(screen.MARGIN, feed.scene.info.whole)
    up, left = around.top % screen.GRID, around.left % screen.GRID
    around = Window(around.top - up, around.left - left, around.rows + up, around.cols + left)
    patch, inner = feed.read(around), window.within(around)
    values = trusted_values(feed, patch, None, threads)
    masked = np.asarray(~(patch.observed[:, :, calibration.bands[0]] | patch.outside.all(2)))
    snow, water = (np.broadcast_to(marks[:, :, 0], masked.shape) for marks in (patch.snow, patch.water))
    with open_backend("cpu", min(threads or available_cores(), _MOST_THREADS)) as backend:
        suspect = screen.find_clouds(values, masked, (snow, water), calibration, backend)[inner.slices]
    values = values[inner.slices]
    np.copyto(values, np.nan, where=suspect[:, :, None])
    return cropped(patch, inner.slices), values, suspect
