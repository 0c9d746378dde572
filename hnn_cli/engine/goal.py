"""What the engine is asked to do, and how it speaks to its caller."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hnn_cli.cube import CubeInfo
from hnn_cli.engine.target import Target
from hnn_cli.errors import InputError
from hnn_cli.messages import Message
from hnn_cli.options.config import Config
from hnn_cli.options.settings import TASKS, SolverSettings, Task, TaskTraits
from hnn_cli.sensors.quantities import OPTICAL, quantities


@dataclass(frozen=True)
class Goal:
    task: Task
    config: Config
    name: str = "the cube"
    """What messages call the input."""
    check: bool = False
    uncertainty: bool = False
    """It needs the check, which calibrates the standard errors."""
    origins: bool = False
    tile_size: int | None = None
    """If the user chose it."""
    target: Target | None = None
    """The new dates of a task that resamples, once the input is known."""
    is_optical: bool = False
    """Whether the input is known to hold reflectance or a vegetation index."""

    def __post_init__(self) -> None:
        if self.settings.traits.only_denoises and not self.traits.denoises:
            raise InputError(
                Message("{method} only denoises: leave it out to fill gaps", method=self.settings.method)
            )
        if self.config.coregister and self.simulates:
            raise InputError(
                Message("{coregister} would move the dates off a simulation's truth: leave it out")
            )

    def stored(self, info: CubeInfo) -> CubeInfo:
        """How the output of such an input is stored."""
        return info.in_float32 if self.config.float32 else info

    def aimed_at(self, info: CubeInfo, files: Sequence[Path] = ()) -> "Goal":
        """Completes the goal with what follows from the input."""
        if not self.traits.series:
            return self
        target = Target.of(info, self.config) if self.traits.resamples else None
        return replace(self, target=target, is_optical=not OPTICAL.isdisjoint(quantities(info, files)))

    @property
    def traits(self) -> TaskTraits:
        return TASKS[self.task]

    @property
    def settings(self) -> SolverSettings:
        return self.config.solver

    @property
    def fills(self) -> bool:
        return self.config.fill or not self.traits.denoises

    @property
    def screens(self) -> bool:
        """Whether the cloud, haze and shadow that the masks missed are found and replaced."""
        return self.traits.series and (self.is_optical if self.may_screen else bool(self.config.screen))

    @property
    def may_screen(self) -> bool:
        """Whether it is left to the input if the screen runs."""
        return self.config.screen is None and self.settings.traits.screens and not self.simulates

    @property
    def simulates(self) -> bool:
        return bool(self.config.gaps or self.config.noise or self.config.simulate)
