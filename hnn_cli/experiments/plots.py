"""The charts, as PNG bytes. No pyplot, so no window system and no global state."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from hnn_cli.commands.report import printable
from hnn_cli.experiments.sheets import DEGRADED, MEASURED, Metric, ResultSheet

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


@dataclass(frozen=True)
class Plot:
    name: str
    """The stem of its file."""
    caption: str
    png: bytes


def literal(text: str) -> str:
    """Matplotlib would read what stands between dollar signs as a formula."""
    return printable(text).replace("$", r"\$")


def finish(figure: Figure, name: str, caption: str) -> Plot:
    figure.suptitle(literal(caption))
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110)
    return Plot(name, caption, png.getvalue())


def by_row(sheet: ResultSheet, metric: Metric) -> Plot:
    lines = [line for line in sheet.lines if line.metric == metric and line.source == MEASURED]
    methods = [
        name for name in dict.fromkeys(name for line in lines for name in line.values) if name != DEGRADED
    ]
    figure = Figure((8, 4.2), layout="constrained")
    axes = figure.subplots()
    for at, method in enumerate(methods):
        places = np.arange(len(lines)) + 0.6 * (at + 0.5) / len(methods) - 0.3
        heights = [line.values.get(method, np.nan) for line in lines]
        marker = "o" if method in _COLOURS else "sD^vP"[at % 5]
        spreads = [line.spreads.get(method, np.nan) for line in lines]
        bars = spreads if np.isfinite(spreads).any() else None
        axes.errorbar(places, heights, bars, fmt=marker, label=literal(method), color=_COLOURS.get(method))
    axes.set_xticks(range(len(lines)), [line.label for line in lines])
    axes.set_xticks(np.arange(len(lines) + 1) - 0.5, minor=True)
    axes.grid(axis="x", which="minor")
    axes.grid(axis="y", alpha=0.3)
    axes.set_ylabel(metric.name)
    figure.legend(loc="outside right center")
    return finish(figure, f"{sheet.name}_{metric.name.lower()}", sheet.title + " (stand-in)" * sheet.stand_in)


def against_time(name: str, caption: str, points: Mapping[str, tuple[float, float]]) -> Plot:
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    for method, (seconds, psnr) in points.items():
        axes.scatter(seconds, psnr, 60, _COLOURS.get(method), label=method)
    axes.set(xscale="log", xlabel="seconds", ylabel="PSNR")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    return finish(figure, name, f"PSNR against time: {caption}")


def by_iteration(
    name: str, caption: str, histories: Mapping[str, History], metrics: Sequence[Metric]
) -> Plot:
    figure = Figure((9, 6), layout="constrained")
    for axes, metric in zip(figure.subplots(2, 2).flat, metrics, strict=True):
        for method, history in histories.items():
            heights = [scores[metric.name] for scores in history.values()]
            axes.plot(list(history), heights, "-o", markevery=[-1], label=method, color=_COLOURS.get(method))
        axes.set(xlabel="iteration", ylabel=metric.name)
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    return finish(figure, name, f"Scores by iteration: {caption}")


def spectra(
    name: str, caption: str, values: Mapping[str, np.ndarray], energy: Mapping[str, np.ndarray]
) -> Plot:
    figure = Figure((10, 4), layout="constrained")
    decay, growth = figure.subplots(1, 2)
    for axes, curves, label in (decay, values, "singular value"), (growth, energy, "cumulative energy"):
        for part, curve in curves.items():
            axes.plot(np.arange(len(curve)) + 1, curve, "--" if part == "cube" else "-", label=part)
        axes.set(xlabel="k", ylabel=label)
        axes.grid(alpha=0.3)
    decay.set_yscale("log")
    decay.legend()
    return finish(figure, name, f"Haar subbands: {caption}")


def phase_maps(
    name: str,
    caption: str,
    success: Mapping[str, np.ndarray],
    ranks: Sequence[int],
    shares: Sequence[float],
    share_label: str,
) -> Plot:
    """`success` holds percentages, as (ranks, shares) for each method."""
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
    return finish(figure, name, caption)
