"""What a run is asked to do, beyond the goal of the engine: its files, and where it runs."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from hnn_cli.engine.goal import Goal
from hnn_cli.errors import InputError, public_name
from hnn_cli.options.config import Config
from hnn_cli.options.scene import SceneOptions
from hnn_cli.options.settings import Task


@dataclass(frozen=True)
class Extras:
    """The files that a run writes on request, besides its output."""

    filled_mask: Path | None = None
    uncertainty: Path | None = None
    distance: Path | None = None
    residual: Path | None = None
    save_degraded: Path | None = None
    save_mask: Path | None = None
    preview: Path | None = None
    noise_covariance: Path | None = None

    @property
    def paths(self) -> dict[str, Path]:
        return {name: path for name, path in asdict(self).items() if path is not None}


@dataclass(frozen=True)
class Request:
    task: Task
    config: Config
    output: str | None = None
    """As typed, since a closing slash makes it a folder."""
    extras: Extras = field(default_factory=Extras)
    preview_bands: str | None = None
    reference: str | None = None
    check: bool = False
    overwrite: bool = False
    tile_size: int | None = None
    resume: bool = False
    scheduler: str | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if (self.extras.save_degraded or self.extras.save_mask) and not self.goal.simulates:
            flag = "--save-degraded" if self.extras.save_degraded else "--save-mask"
            raise InputError(f"{flag} writes what a simulation built: add {self.goal.traits.simulation_flag}")
        if self.preview_bands and not self.extras.preview:
            raise InputError("--preview-bands chooses the bands of a preview: add --preview FILE.png")
        if self.extras.noise_covariance and not self.config.solver.traits.models_noise:
            raise InputError("only hnn-plus measures the noise: drop --noise-covariance, or --method")
        if self.scheduler and self.workers:
            raise InputError("--scheduler joins a cluster and --workers starts one: give one of them")

    @property
    def goal(self) -> Goal:
        uncertainty, origins = self.extras.uncertainty is not None, self.extras.filled_mask is not None
        return Goal(
            self.task,
            self.config,
            check=self.check or uncertainty,
            uncertainty=uncertainty,
            origins=origins,
            tile_size=self.tile_size,
        )

    @property
    def scores(self) -> bool:
        return self.goal.simulates or self.reference is not None

    def settings(self, tile_size: int) -> dict[str, Any]:
        """All that decides the result, given the input. Threads, workers and memory do not."""
        config, plain = self.config, asdict(SceneOptions())
        solver = asdict(config.solver)
        solver["lambda"] = solver.pop("sparse_weight")
        del solver["threads"]
        if "solver" not in config.solver.traits.options:
            del solver["solver"]
        chosen = {
            "command": self.task,
            **solver,
            **{key: value for key, value in asdict(config.scene).items() if value != plain[key]},
            "nodata": nodata[0] if len(nodata := config.scene.nodata) == 1 else nodata or None,
            "fill": config.fill if self.goal.traits.denoises else None,
            **{key: value for key, value in asdict(config.series).items() if value},
            "screen": config.screen,
            "coregister": config.coregister or None,
            "seed": config.seed,
            "gaps": asdict(config.gaps) if config.gaps else None,
            "noise": asdict(config.noise) if config.noise else None,
            "simulate": config.simulate or None,
            "tile_size": tile_size,
        }
        return {key: _public(value) for key, value in chosen.items() if value is not None}


def _public(value: Any) -> Any:
    """A mask or an area may be a URL with a token in it."""
    if isinstance(value, tuple):
        return tuple(map(_public, value))
    return public_name(value) if isinstance(value, str) else value
