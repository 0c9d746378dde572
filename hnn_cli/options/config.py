"""The settings of a run, and how a YAML file and flags make them. This module does not load NumPy."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal

from hnn_cli.errors import InputError, public_name
from hnn_cli.messages import Message, warn
from hnn_cli.options import values
from hnn_cli.options.resources import find_config
from hnn_cli.options.settings import TASKS, SolverSettings, Task, TaskTraits
from hnn_cli.options.specs import CASES, GapSpec, NoiseSpec, SceneOptions, SeriesOptions, as_ranges
from hnn_cli.options.table import KEYS, OPTIONS, options_of

_NOISE, _GAPS = {"case", "noise"}, {"sr", "gaps", "gap_size", "simulate"}
_REPLACED_BY_FLAG = {
    "every": {"at"},
    "at": {"every", "composite"},
    "composite": {"at"},
    "case": {"noise"},
    "sr": {"simulate"},
    "simulate": {"sr", "gaps", "gap_size"},
}
_BY_NAME = {name: option for option in OPTIONS for name in (option.key, option.name)}


@dataclass(frozen=True)
class Settings:
    """Holds all that a command or a Python call asks for, except the paths of its outputs.

    A field receives the option of the same name in `options.table`, whose help text explains it.
    """

    task: Task = "inpaint"
    """The commands that restore nothing, such as `info`, ignore it."""
    solver: SolverSettings = field(default_factory=SolverSettings)
    scene: SceneOptions = field(default_factory=SceneOptions)
    series: SeriesOptions = field(default_factory=SeriesOptions)
    fill: bool = False
    float32: bool = False
    screen: bool | None = None
    """None leaves the choice to the method and the input: see `may_screen`."""
    coregister: bool = False
    seed: int = 0

    # Simulations and scores
    noise: NoiseSpec | None = None
    gaps: GapSpec | None = None
    simulate: tuple[str, ...] = ()
    """The cloud masks to lay over the input: files, folders or globs."""
    reference: str | None = None
    convention: str = "standard"
    data_range: float | None = None
    by: Literal["band", "date"] | None = None

    # What is computed besides the values
    check: bool = False
    with_uncertainty: bool = False
    """Needs `check`, which calibrates the standard errors."""
    with_origins: bool = False
    with_distance: bool = False
    table: bool = False
    """Whether the result is a table of the features' means. The land around them then informs their fit."""
    preview_bands: str | None = None

    # How the run is carried out
    max_memory: str | None = None
    tile_size: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    resume: bool = False
    overwrite: bool = False
    shows_notes: bool = True
    """Python drops notes, so there a result that rests on an assumption gets a warning."""
    path: Path | None = None
    """The YAML file that the settings came from, if any."""

    def __post_init__(self) -> None:
        if self.solver.traits.only_denoises and not self.traits.denoises:
            raise InputError(
                Message("{method} only denoises: leave it out to fill gaps", method=self.solver.method)
            )
        if self.coregister and self.simulates:
            raise InputError(
                Message("{coregister} would move the dates off a simulation's truth: leave it out")
            )
        if self.scheduler and self.workers:
            raise InputError(
                Message("{scheduler} joins a cluster and {workers} starts one: give one of them")
            )

    @property
    def traits(self) -> TaskTraits:
        """Returns the task's row in the table of tasks."""
        return TASKS[self.task]

    @property
    def fills(self) -> bool:
        """Says whether missing entries are filled. Denoising does so only on request."""
        return self.fill or not self.traits.denoises

    @property
    def simulates(self) -> bool:
        """Says whether gaps, clouds or noise are added to the input first."""
        return bool(self.gaps or self.noise or self.simulate)

    @property
    def is_scored(self) -> bool:
        """Says whether there is a truth to score the result against."""
        return self.simulates or self.reference is not None

    @property
    def may_screen(self) -> bool:
        """Says whether a series is screened for clouds without being asked, provided that it is optical."""
        return self.screen is None and self.solver.traits.screens and not self.simulates

    def with_default_threads(self, threads: int) -> "Settings":
        """Returns the settings with this number of threads, unless the user chose one."""
        return replace(self, solver=replace(self.solver, threads=self.solver.threads or threads))

    def record(self, tile_size: int) -> dict[str, Any]:
        """Returns the settings that decide the result, for the tag `hnn_settings` and for the JSON.

        The keys and their order are public. Most are the field names of the nested dataclasses.
        """
        solver, defaults, nodata = asdict(self.solver), asdict(SceneOptions()), self.scene.nodata
        solver["lambda"] = solver.pop("sparse_weight")
        del solver["threads"]
        if "solver" not in self.solver.traits.options:
            del solver["solver"]
        scene = asdict(self.scene) | {"qa_classes": as_ranges(self.scene.qa_classes)}
        chosen = {
            "command": self.task,
            **solver,
            **{key: value for key, value in scene.items() if value != defaults[key]},
            "nodata": nodata[0] if len(nodata) == 1 else nodata or None,
            "fill": self.fill if self.traits.denoises else None,
            **{key: value for key, value in asdict(self.series).items() if value},
            "table": self.table or None,
            "screen": self.screen,
            "coregister": self.coregister or None,
            "seed": self.seed,
            "gaps": asdict(self.gaps) if self.gaps else None,
            "noise": asdict(self.noise) if self.noise else None,
            "simulate": self.simulate or None,
            "tile_size": tile_size,
        }
        return {key: _without_secrets(value) for key, value in chosen.items() if value is not None}


def _without_secrets(value: Any) -> Any:
    """Hides the token in the URL of a mask or an area."""
    if isinstance(value, tuple):
        return tuple(map(_without_secrets, value))
    return public_name(value) if isinstance(value, str) else value


def load_settings(name: str | None, flags: Mapping[str, Any], command: str) -> Settings:
    """Returns the settings of a command, from the config `name` and from the flags, which win.

    Flags go by config key or by field name. One that is None or an empty tuple was not given.
    """
    given = {
        option.key: values.parse(option.parse, value, option.flag) if option.in_config else value
        for name, value in flags.items()
        if (option := _BY_NAME.get(name)) and value is not None and value != ()
    }
    path = None if name is None else find_config(name)
    stored = _read(path, command) if path else {}
    replaced = set().union(*(_REPLACED_BY_FLAG.get(key, ()) for key in given))
    settings = {key: value for key, value in stored.items() if key not in replaced} | given
    if unread := [key for key in stored if key in settings and not _is_read(key, command, settings)]:
        warn(f"{path}: {', '.join(unread)} changes nothing in this hnn {command}")
        settings = {key: value for key, value in settings.items() if key not in unread}
    return replace(settings_of(command, settings), path=path)


def settings_of(command: str, settings: Mapping[str, Any]) -> Settings:
    """Builds the settings of a command from parsed values, which go by config key."""
    built: dict[str, Any] = {
        "task": command if command in TASKS else Settings.task,
        "solver": _solver_settings(settings),
        "scene": SceneOptions(**_fields_of(SceneOptions, settings)),
        "series": SeriesOptions(**_fields_of(SeriesOptions, settings)),
        "noise": noise_spec(settings),
        "gaps": _gap_spec(settings),
    }
    return Settings(**_fields_of(Settings, settings) | built)


def _solver_settings(settings: Mapping[str, Any]) -> SolverSettings:
    chosen = _fields_of(SolverSettings, settings)
    if chosen.get("stripes_only") and chosen.get("strength"):
        raise InputError(Message("{stripes_only} is a strength of 0: give it or {strength}, not both"))
    if chosen.get("stripes_only") and chosen.get("keep_stripes"):
        raise InputError(
            Message("{stripes_only} removes the stripes and {keep_stripes} keeps them: give one of the two")
        )
    if "solver" in chosen:  # Only the paper's model has two solvers, so naming one chooses that method.
        chosen.setdefault("method", "hnn")
    return SolverSettings(**chosen)


def noise_spec(settings: Mapping[str, Any]) -> NoiseSpec | None:
    """Returns the noise to simulate, if any: that of `case`, changed by the `noise` section."""
    if not _NOISE & settings.keys():
        return None
    base = CASES[settings["case"]] if "case" in settings else NoiseSpec()
    return replace(base, **settings.get("noise", {}), **_pick(settings, "clip"))


def _gap_spec(settings: Mapping[str, Any]) -> GapSpec | None:
    if "sr" in settings and "simulate" in settings:
        raise InputError("sr and simulate both say which entries to hide: give one of them")
    if "sr" in settings:
        return GapSpec(settings["sr"], settings.get("gaps", "entries"), settings.get("gap_size"))
    if {"gaps", "gap_size"} & settings.keys():
        raise InputError("simulated gaps need the share to keep: add `sr: 80%` to the config")
    return None


def _read(path: Path, command: str) -> dict[str, Any]:
    """Returns a file's parsed keys, and refuses a simulation that only other commands can run."""
    from hnn_cli.options.yaml_file import load_yaml

    written = load_yaml(path)
    for key in written:
        if (option := _BY_NAME.get(str(key).lower().replace("-", "_"))) and not option.in_config:
            raise InputError(f"{path}: {key} is no key of a config: give {option.flag} on the command line")
    stored = values.check_keys(written, KEYS, str(path))
    for key in {"mask", "simulate"} & stored.keys():
        stored[key] = tuple(_beside(path, name) for name in stored[key])
    if "aoi" in stored:
        stored["aoi"] = _beside(path, stored["aoi"])
    if "footprint" in stored and Path(beside := _beside(path, stored["footprint"])).is_file():
        stored["footprint"] = beside  # Otherwise it may name a variable.
    own = _simulation_keys(command)
    if own and not own & stored.keys() and (_NOISE | _GAPS) & stored.keys():
        what, takers = "noise", "hnn denoise or simulate-noise"
        if own == _NOISE:
            what, takers = "gaps", "hnn inpaint or decloud"
        raise InputError(f"{path} simulates {what}, which hnn {command} does not: use it with {takers}")
    return stored


def _simulation_keys(command: str) -> set[str]:
    flags = {option.key for option in options_of(command)}
    return next((keys for keys in (_NOISE, _GAPS) if flags & keys), set())


def _is_read(key: str, command: str, settings: Mapping[str, Any]) -> bool:
    """Says whether a command uses a key. One config may serve several, so an unused key is no error."""
    option, simulated = _BY_NAME[key], _simulation_keys(command)
    if key == "clip":
        return bool(simulated & _NOISE & settings.keys())
    # Any command may be given a series, though only some have the flags that describe one.
    of_series = not set(option.commands) & {name for name, task in TASKS.items() if not task.series}
    of_scene = any(each.name == option.name for each in fields(SceneOptions))
    return command in option.commands or key in simulated or (of_scene and of_series)


def _beside(config: Path, name: str) -> str:
    """Resolves a path from the config's folder, or from the working one if it exists only there."""
    if "://" in name:
        return name
    path = Path(name).expanduser() if name.startswith("~/") else Path(name)
    beside = config.parent / path
    return str(path if path.exists() and not beside.exists() else beside)


def _fields_of(kind: type, settings: Mapping[str, Any]) -> dict[str, Any]:
    by_field = {_BY_NAME[key].name: value for key, value in settings.items()}
    return _pick(by_field, *(each.name for each in fields(kind)))


def _pick(settings: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    return {key: settings[key] for key in keys if key in settings}
