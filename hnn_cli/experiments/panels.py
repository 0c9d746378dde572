"""False-colour panels of every method's result, with one stretch and one zoomed place for all."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.ndimage import uniform_filter

from hnn_cli.commands.report.preview import Stretch, false_colour_bands
from hnn_cli.cube import Window
from hnn_cli.experiments.jobs import Measurement
from hnn_cli.experiments.plots import Plot, finish, literal
from hnn_cli.experiments.problems import Problem
from hnn_cli.experiments.published import PAPER_CUBES
from hnn_cli.experiments.sheets import DEGRADED

_PAPER_DATE = 4
_MOST_COLUMNS = 5
_INSET = 0.45
"""The share of a panel's side that the inset takes."""


def picture(problem: Problem, values: np.ndarray) -> np.ndarray:
    """RGB bytes, stretched as the clean cube is."""
    bands, date = _shown(problem)
    stretch = Stretch.of(problem.clean[:, :, bands, date])
    return (255 * stretch.picture(values[:, :, bands, date])).astype(np.uint8)


def draw(problem: Problem, columns: Mapping[str, Measurement]) -> Plot:
    bands, date = _shown(problem)
    clean = picture(problem, problem.clean)
    images = {"clean": clean}
    for name, measurement in columns.items():
        scores = (
            measurement.figures["by_date"][date]
            if problem.task == "decloud"
            else measurement.figures["overall"]
        )
        images[f"{literal(name)}, {scores['PSNR']:.2f} dB"] = measurement.picture
    zoom = _telling_place(clean, columns[DEGRADED].picture)

    rows = math.ceil(len(images) / _MOST_COLUMNS)
    cols = math.ceil(len(images) / rows)
    aspect = np.clip(clean.shape[0] / clean.shape[1], 0.3, 2)
    figure = Figure((max(2.5 * cols, 7.5), (2.5 * aspect + 0.3) * rows + 0.4), layout="constrained")
    for at, (title, image) in enumerate(images.items(), 1):
        _panel(figure.add_subplot(rows, cols, at), title, image, zoom)
    dated = f", date {date + 1}" if problem.clean.shape[3] > 1 else ""
    caption = f"{problem.caption}{dated}, bands {'-'.join(str(band + 1) for band in bands)}"
    return finish(figure, f"{problem.name}_panels", caption)


def _shown(problem: Problem) -> tuple[list[int], int]:
    """The three bands and the date: the paper's, where the cube has them."""
    bands, dates = problem.clean.shape[2:]
    paper = PAPER_CUBES.get(problem.subject.name)
    if paper and max(paper.colours) <= bands:
        chosen = [band - 1 for band in paper.colours]
    else:
        chosen = false_colour_bands(problem.info)
    return chosen, min(_PAPER_DATE, dates - 1)


def _telling_place(clean: np.ndarray, degraded: np.ndarray) -> Window:
    """Where the most detail was lost, away from the corner that the inset covers."""
    rows, cols = clean.shape[:2]
    grey, side = clean.mean(2), max(1, min(rows, cols) // 5)
    lost = abs(grey - uniform_filter(grey, 3)) * (clean != degraded).any(2)
    worth = uniform_filter(lost, side, origin=-(side // 2))[: rows - side + 1, : cols - side + 1]
    worth[max(1, int(rows * (1 - _INSET)) - side) :, max(1, int(cols * (1 - _INSET)) - side) :] = -1
    top, left = np.unravel_index(worth.argmax(), worth.shape)
    return Window(int(top), int(left), side, side)


def _panel(axes: Axes, title: str, image: np.ndarray, zoom: Window) -> None:
    axes.imshow(image, interpolation="nearest")
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
    axes.add_patch(
        Rectangle((zoom.left - 0.5, zoom.top - 0.5), zoom.cols, zoom.rows, fill=False, color="yellow")
    )
    inset = axes.inset_axes((1 - _INSET, 0, _INSET, _INSET), xticks=[], yticks=[], anchor="SE")
    inset.imshow(image[zoom.slices], interpolation="nearest")
    inset.spines[:].set(color="yellow", linewidth=1.5)
