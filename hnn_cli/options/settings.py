"""The tables of tasks and of methods, and how a method is solved. Free of NumPy, to keep `--help` quick."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

Task = Literal["inpaint", "decloud", "timeseries", "denoise"]


@dataclass(frozen=True)
class TaskTraits:
    label: str
    """Stands in the default name of the output."""
    simulation_flag: str = ""
    series: bool = False
    """Whether the inputs are the dates of one series, and not cubes of their own."""
    denoises: bool = False
    """Whether observed entries change, while gaps stay unless --fill is given."""
    resamples: bool = False
    """Whether the output has new dates, on which nothing returns as it came."""


TASKS: Mapping[str, TaskTraits] = {
    "inpaint": TaskTraits("inpainted", "--sr"),
    "decloud": TaskTraits("declouded", "--simulate", series=True),
    "timeseries": TaskTraits("timeseries", series=True, resamples=True),
    "denoise": TaskTraits("denoised", "--case", denoises=True),
}


@dataclass(frozen=True)
class Memory:
    """The floats that a solver holds for each pixel, fitted to measured peaks."""

    per_channel: int
    per_component: int = 0
    """For each of the leading spectral components."""
    fixed: int = 0


@dataclass(frozen=True)
class Method:
    solver: str
    """The function, counted from `hnn_cli.solvers`, that takes a `SolveRequest` and gives a `SolveResult`."""
    options: tuple[str, ...]
    """Those of `TUNING` that it uses."""
    memory: Mapping[str, Memory]
    """By solver or by task, where they differ; "" holds for the rest."""
    scaling: Literal["range", "deviation"] = "range"
    """Each channel to [0, 1], or each band to mean 0 and deviation 1 over all dates, which it compares."""
    spatial: bool = False
    """Whether it can fill a pixel that is missing in every band and date."""
    on_devices: bool = False
    """Whether it runs on PyTorch too."""
    models_noise: bool = False
    """Whether it estimates the noise, which the tiles of a scene then share."""
    screens: bool = False
    """Whether a series is screened for it without being asked."""
    plausible: bool = False
    """Whether its fills are kept from falling below a band that is never negative."""
    smooths_in_time: bool = False
    """Whether a date with no clear pixel is estimated from all others, not interpolated between two."""
    only_denoises: bool = False


_OF_HNN = ("solver", "lambda", "scale", "tolerance", "max_iterations")
_OF_PLUS = ("strength", "stripes_only", "keep_stripes", "keep_dead", "keep_outliers")
TUNING = (*_OF_HNN, *_OF_PLUS, "rank")
MOST_STRENGTH = 4
SOLVERS = ("fast", "paper")
BASELINES = ("nn", "snn", "tnn", "ctv", "tctv", "snn-haar", "tnn-haar")
METHODS: Mapping[str, Method] = {
    "hnn-plus": Method(
        "methods:solve_plus",
        ("max_iterations", *_OF_PLUS),
        {"denoise": Memory(14, 4, 130), "inpaint": Memory(8, 12, 130), "": Memory(9, 2, 130)},
        scaling="deviation",
        spatial=True,
        on_devices=True,
        models_noise=True,
        screens=True,
        plausible=True,
        smooths_in_time=True,
    ),
    "hnn": Method("methods:solve_hnn", _OF_HNN, {"paper": Memory(12), "": Memory(7)}, on_devices=True),
    **dict.fromkeys(BASELINES, Method("methods:solve_baseline", _OF_HNN[1:], {"": Memory(60)})),
    "interpolate": Method("methods:solve_plainly", ("scale",), {"": Memory(6)}, "deviation", spatial=True),
    "pca": Method("projections:pca", ("scale", "rank"), {"": Memory(5)}, spatial=True, only_denoises=True),
    "mnf": Method("projections:mnf", ("rank",), {"": Memory(5)}, spatial=True, only_denoises=True),
}


@dataclass(frozen=True)
class SolverSettings:
    """None leaves a value to the method, which takes it from the input."""

    method: str = "hnn-plus"
    solver: str = "fast"
    sparse_weight: float | None = None
    """The λ of robust PCA."""
    tolerance: float | None = None
    max_iterations: int | None = None
    scale: bool = True
    device: str = "cpu"
    """ "cpu" is NumPy; "cuda", "cuda:N" and "torch-cpu" are PyTorch devices."""
    threads: int | None = None
    strength: float | None = None
    stripes_only: bool | None = None
    keep_stripes: bool | None = None
    keep_dead: bool | None = None
    keep_outliers: bool | None = None
    rank: int | None = None

    @property
    def traits(self) -> Method:
        return METHODS[self.method]

    def memory(self, task: Task) -> Memory:
        by_case = self.traits.memory
        return by_case.get(self.solver) or by_case.get(task) or by_case[""]
