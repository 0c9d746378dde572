"""The charts and false-colour panels of the experiments, as PNG bytes.

They do without pyplot, and so need no window system and no global state.
"""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.ndimage import uniform_filter

from hnn_cli.commands.report import printable
from hnn_cli.commands.report.preview import Stretch, false_colour_bands
from hnn_cli.cube import Window
from hnn_cli.experiments.datasets import PAPER_CUBES
from hnn_cli.experiments.jobs import Measurement
from hnn_cli.experiments.problems import Problem
from hnn_cli.experiments.tables import DEGRADED, MEASURED, Metric, ResultTable

Arrays = Mapping[str, np.ndarray]
History = Mapping[int, Mapping[str, float]]
"""The scores of a solver, by iteration."""

_COLOURS = {
    "hnn": "tab:red",
    "hnn-fast": "tab:orange",
    "hnn-plus": "black",
    "interpolate": "tab:gray",
    "nn": "tab:olive",
    "snn": "tab:brown",
    "tnn": "tab:green",
    "ctv": "tab:cyan",
    "tctv": "tab:blue",
    "snn-haar": "tab:pink",
    "tnn-haar": "tab:purple",
}
_PAPER_DATE = 4
_MOST_COLUMNS = 5
_INSET = 0.45
"""The share of a panel's side that the inset takes."""


@dataclass(frozen=True)
class Plot:
    """A finished picture."""

    name: str
    """The stem of its file."""
    caption: str
    png: bytes


def _literal(text: str) -> str:
    """Escapes dollar signs, between which Matplotlib would see a formula."""
    return printable(text).replace("$", r"\$")


def _finish(figure: Figure, name: str, caption: str) -> Plot:
    """Adds the caption to a figure, and renders it."""
    figure.suptitle(_literal(caption))
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110)
    return Plot(name, caption, png.getvalue())


def plot_scores(table: ResultTable, metric: Metric) -> Plot:
    """Plots one metric of a table, with a marker for each method in each row."""
    lines = [line for line in table.lines if line.metric == metric and line.source == MEASURED]
    methods = list(dict.fromkeys(name for line in lines for name in line.values if name != DEGRADED))
    figure = Figure((8, 4.2), layout="constrained")
    axes = figure.subplots()
    for at, method in enumerate(methods):
        places = np.arange(len(lines)) + 0.6 * (at + 0.5) / len(methods) - 0.3
        heights = [line.values.get(method, np.nan) for line in lines]
        marker = "o" if method in _COLOURS else "sD^vP"[at % 5]
        spreads = [line.spreads.get(method, np.nan) for line in lines]
        bars = spreads if np.isfinite(spreads).any() else None
        axes.errorbar(places, heights, bars, fmt=marker, label=_literal(method), color=_COLOURS.get(method))
    axes.set_xticks(range(len(lines)), [line.label for line in lines])
    axes.set_xticks(np.arange(len(lines) + 1) - 0.5, minor=True)
    axes.grid(axis="x", which="minor")
    axes.grid(axis="y", alpha=0.3)
    axes.set_ylabel(metric.name)
    figure.legend(loc="outside right center")
    return _finish(
        figure, f"{table.name}_{metric.name.lower()}", table.title + " (stand-in)" * table.stand_in
    )


def plot_times(name: str, caption: str, points: Mapping[str, tuple[float, float]]) -> Plot:
    """Plots each method's PSNR against its running time. `points` holds (seconds, PSNR)."""
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    for method, (seconds, psnr) in points.items():
        axes.scatter(seconds, psnr, 60, _COLOURS.get(method), label=method)
    axes.set(xscale="log", xlabel="seconds", ylabel="PSNR")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    return _finish(figure, name, f"PSNR against time: {caption}")


def plot_iterations(
    name: str, caption: str, histories: Mapping[str, History], metrics: Sequence[Metric]
) -> Plot:
    """Plots four metrics against the iteration, with a curve for each method."""
    figure = Figure((9, 6), layout="constrained")
    for axes, metric in zip(figure.subplots(2, 2).flat, metrics, strict=True):
        for method, history in histories.items():
            heights = [scores[metric.name] for scores in history.values()]
            axes.plot(list(history), heights, "-o", markevery=[-1], label=method, color=_COLOURS.get(method))
        axes.set(xlabel="iteration", ylabel=metric.name)
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    return _finish(figure, name, f"Scores by iteration: {caption}")


def plot_singular_values(name: str, caption: str, values: Arrays, energy: Arrays) -> Plot:
    """Plots the singular values and the cumulative energy of a cube and its subbands."""
    figure = Figure((10, 4), layout="constrained")
    decay, growth = figure.subplots(1, 2)
    for axes, curves, label in (decay, values, "singular value"), (growth, energy, "cumulative energy"):
        for part, curve in curves.items():
            axes.plot(np.arange(len(curve)) + 1, curve, "--" if part == "cube" else "-", label=part)
        axes.set(xlabel="k", ylabel=label)
        axes.grid(alpha=0.3)
    decay.set_yscale("log")
    decay.legend()
    return _finish(figure, name, f"Haar subbands: {caption}")


def plot_phase_maps(
    name: str, caption: str, success: Arrays, ranks: Sequence[int], shares: Sequence[float], share_label: str
) -> Plot:
    """Plots a map of success rates for each method. `success` holds percentages, as (ranks, shares)."""
    figure = Figure((1 + 2.9 * len(success), 3.6), layout="constrained")
    row = figure.subplots(1, len(success), sharey=True, squeeze=False)[0]
    for axes, (method, grid) in zip(row, success.items(), strict=True):
        image = axes.imshow(grid.T, origin="lower", aspect="auto", vmin=0, vmax=100)
        axes.set(title=f"{method}: {grid.mean():.1f}%", xlabel="rank")
        step = 1 + (len(ranks) - 1) // 10
        axes.set_xticks(range(0, len(ranks), step), [str(rank) for rank in ranks[::step]])
    step = 1 + (len(shares) - 1) // 12
    row[0].set_yticks(range(0, len(shares), step), [f"{share:g}" for share in shares[::step]])
    row[0].set_ylabel(share_label)
    figure.colorbar(image, ax=row, label="trials recovered (%)")
    return _finish(figure, name, caption)


def picture(problem: Problem, values: np.ndarray) -> np.ndarray:
    """Returns (rows, cols, bands, dates) values as (rows, cols, 3) bytes, with the clean cube's stretch."""
    bands, date = _bands_and_date(problem)
    stretch = Stretch.of(problem.clean[:, :, bands, date])
    return (255 * stretch.picture(values[:, :, bands, date])).astype(np.uint8)


def plot_panels(problem: Problem, columns: Mapping[str, Measurement]) -> Plot:
    """Draws the clean cube and each column's result in false colour, all with the same zoomed inset."""
    bands, date = _bands_and_date(problem)
    clean = picture(problem, problem.clean)
    images = {"clean": clean}
    for name, measurement in columns.items():
        figures = measurement.figures
        scores = figures["by_date"][date] if problem.task == "decloud" else figures["overall"]
        images[f"{_literal(name)}, {scores['PSNR']:.2f} dB"] = measurement.picture
    zoom = _zoom_window(clean, columns[DEGRADED].picture)

    rows = math.ceil(len(images) / _MOST_COLUMNS)
    cols = math.ceil(len(images) / rows)
    aspect = np.clip(clean.shape[0] / clean.shape[1], 0.3, 2)
    figure = Figure((max(2.5 * cols, 7.5), (2.5 * aspect + 0.3) * rows + 0.4), layout="constrained")
    for at, (title, image) in enumerate(images.items(), 1):
        _panel(figure.add_subplot(rows, cols, at), title, image, zoom)
    dated = f", date {date + 1}" if problem.clean.shape[3] > 1 else ""
    caption = f"{problem.caption}{dated}, bands {'-'.join(str(band + 1) for band in bands)}"
    return _finish(figure, f"{problem.name}_panels", caption)


def _bands_and_date(problem: Problem) -> tuple[list[int], int]:
    """Returns the three bands and the date to show: the paper's, where the cube has them."""
    bands, dates = problem.clean.shape[2:]
    paper = PAPER_CUBES.get(problem.dataset.name)
    if paper and max(paper.colours) <= bands:
        chosen = [band - 1 for band in paper.colours]
    else:
        chosen = false_colour_bands(problem.info)
    return chosen, min(_PAPER_DATE, dates - 1)


def _zoom_window(clean: np.ndarray, degraded: np.ndarray) -> Window:
    """Returns the window where the most detail was lost, away from the corner that the inset covers."""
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
    corner = zoom.left - 0.5, zoom.top - 0.5
    axes.add_patch(Rectangle(corner, zoom.cols, zoom.rows, fill=False, color="yellow"))
    inset = axes.inset_axes((1 - _INSET, 0, _INSET, _INSET), xticks=[], yticks=[], anchor="SE")
    inset.imshow(image[zoom.slices], interpolation="nearest")
    inset.spines[:].set(color="yellow", linewidth=1.5)
