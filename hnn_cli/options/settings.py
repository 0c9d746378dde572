"""The tables of tasks and of methods, and the settings of a solver."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

Task = Literal["inpaint", "decloud", "timeseries", "denoise"]


@dataclass(frozen=True)
class TaskTraits:
    """A row of the table of tasks: what sets one restoring command apart from the others."""

    label: str
    """The word that the default name of the output gets."""
    simulation_flag: str = ""
    """The flag that starts the task's simulation, if it has one."""
    series: bool = False
    """Whether the inputs are the dates of one series, and not cubes of their own."""
    denoises: bool = False
    """Whether observed entries change, while gaps stay unless filling is asked for."""
    resamples: bool = False
    """Whether the output has new dates, so that every value in it is an estimate."""


TASKS: Mapping[str, TaskTraits] = {
    "inpaint": TaskTraits("inpainted", "--sr"),
    "decloud": TaskTraits("declouded", "--simulate", series=True),
    "timeseries": TaskTraits("timeseries", series=True, resamples=True),
    "denoise": TaskTraits("denoised", "--case", denoises=True),
}


@dataclass(frozen=True)
class Memory:
    """The floats that a solver holds for each pixel, with its input. They were fitted to measured peaks."""

    per_channel: float
    """For each band of each date."""
    per_component: int = 0
    """For each of the leading spectral components."""
    fixed: int = 30
    per_pair: int = 500
    """The bytes for each pair of channels, whatever the number of pixels."""


@dataclass(frozen=True)
class Method:
    """A row of the table of methods: the function that solves, and what the engine must know about it."""

    solver: str
    """The solving function as "module:function", counted from `hnn_cli.solvers`."""
    options: tuple[str, ...]
    """The options in `TUNING` that it uses."""
    memory: Mapping[str, Memory]
    """Its memory by solver, by task or by kind of gaps, where they differ. The key "" holds for the rest."""
    scaling: Literal["range", "deviation"] = "range"
    """"range" scales each channel to [0, 1]. "deviation" standardises each band over all its dates."""
    spatial: bool = False
    """Whether it can fill a pixel that is missing in every band and date."""
    on_devices: bool = False
    """Whether it runs on PyTorch too."""
    models_noise: bool = False
    """Whether it estimates the noise, which the tiles of a scene then share."""
    screens: bool = False
    """Whether a series is screened for missed clouds by default."""
    plausible: bool = False
    """Whether its fills are kept from going negative in a band that has no negative observation."""
    smooths_in_time: bool = False
    """Whether a date with no clear pixel is estimated from all others, not interpolated between two."""
    only_denoises: bool = False
    """Whether it is unable to fill gaps."""


AREAS = "areas"
"""The key in `Method.memory` for gaps that are whole pixels, or areas on a date as clouds are."""
SPARSE = "sparse"
"""The key for scattered gaps that leave only a few of a pixel's many channels."""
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
        {
            "denoise": Memory(9.3, 20, 45, 100),
            AREAS: Memory(3.1, 0, 115, 0),
            SPARSE: Memory(3.6, 0, 420, 180),
            "": Memory(3.6, 19, 90, 180),
        },
        scaling="deviation",
        spatial=True,
        on_devices=True,
        models_noise=True,
        screens=True,
        plausible=True,
        smooths_in_time=True,
    ),
    "hnn": Method("methods:solve_hnn", _OF_HNN, {"paper": Memory(13), "": Memory(8)}, on_devices=True),
    **dict.fromkeys(BASELINES, Method("baselines:solve", _OF_HNN[1:], {"": Memory(60)})),
    "interpolate": Method(
        "methods:solve_interpolate", ("scale",), {"": Memory(7)}, "deviation", spatial=True
    ),
    "pca": Method("projections:pca", ("scale", "rank"), {"": Memory(6)}, spatial=True, only_denoises=True),
    "mnf": Method("projections:mnf", ("rank",), {"": Memory(6)}, spatial=True, only_denoises=True),
}


@dataclass(frozen=True)
class SolverSettings:
    """The choice of method, and its tuning. None leaves a value for the method to choose from the input."""

    method: str = "hnn-plus"
    solver: str = "fast"
    sparse_weight: float | None = None
    """The λ of robust PCA."""
    tolerance: float | None = None
    max_iterations: int | None = None
    scale: bool = True
    device: str = "cpu"
    """Where to compute: "cpu" is NumPy, and "cuda", "cuda:N" and "torch-cpu" are PyTorch devices."""
    threads: int | None = None
    strength: float | None = None
    stripes_only: bool | None = None
    keep_stripes: bool | None = None
    keep_dead: bool | None = None
    keep_outliers: bool | None = None
    rank: int | None = None

    @property
    def traits(self) -> Method:
        """Returns the chosen method's row of `METHODS`."""
        return METHODS[self.method]

    def memory(self, task: str) -> Memory:
        """Returns the memory that the chosen method and solver need for a task."""
        by_case = self.traits.memory
        return by_case.get(self.solver) or by_case.get(task) or by_case[""]
