"""The checked settings of a run, from a YAML file and from flags, which win. Free of NumPy."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from hnn_cli.errors import InputError
from hnn_cli.messages import Message, warn
from hnn_cli.options import values
from hnn_cli.options.resources import find_config
from hnn_cli.options.scene import SceneOptions
from hnn_cli.options.settings import TASKS, SolverSettings
from hnn_cli.options.simulations import CASES, GapSpec, NoiseSpec
from hnn_cli.options.table import KEYS, OPTIONS, options_of
from hnn_cli.options.timeseries import SeriesOptions

_NOISE, _GAPS = {"case", "noise"}, {"sr", "gaps", "gap_size", "simulate"}
_REPLACED_BY_FLAG = {
    "every": {"at"},
    "at": {"every"},
    "case": {"noise"},
    "sr": {"simulate"},
    "simulate": {"sr", "gaps", "gap_size"},
}
_BY_NAME = {name: option for option in OPTIONS for name in (option.key, option.name)}


@dataclass(frozen=True)
class Config:
    solver: SolverSettings = field(default_factory=SolverSettings)
    scene: SceneOptions = field(default_factory=SceneOptions)
    series: SeriesOptions = field(default_factory=SeriesOptions)
    seed: int = 0
    noise: NoiseSpec | None = None
    gaps: GapSpec | None = None
    simulate: tuple[str, ...] = ()
    """Cloud masks to lay over the input: files, folders or globs."""
    convention: str = "standard"
    data_range: float | None = None
    max_memory: str | None = None
    fill: bool = False
    float32: bool = False
    screen: bool | None = None
    """None leaves it to the method and the input: see `Goal.screens`."""
    coregister: bool = False
    path: Path | None = None
    """The YAML file, if there was one."""


def load_config(name: str | None, flags: Mapping[str, Any], command: str) -> Config:
    """The settings of `command`, from the config `name` and the flags.

    Flags go by config key or by field name. One that is None or an empty tuple was not given.
    """
    given = {
        option.key: values.parse(option.parse, value, option.flag)
        for name, value in flags.items()
        if (option := _BY_NAME.get(name)) and option.in_config and value is not None and value != ()
    }
    path = None if name is None else find_config(name)
    stored = _read(path, command) if path else {}
    replaced = set().union(*(_REPLACED_BY_FLAG.get(key, ()) for key in given))
    settings = {key: value for key, value in stored.items() if key not in replaced} | given
    if unread := [key for key in stored if key in settings and not _is_read(key, command, settings)]:
        warn(f"{path}: {', '.join(unread)} changes nothing in this hnn {command}")
        settings = {key: value for key, value in settings.items() if key not in unread}
    return replace(config_of(settings), path=path)


def config_of(settings: Mapping[str, Any]) -> Config:
    """From checked keys."""
    built: dict[str, Any] = {
        "solver": solver_settings(settings),
        "scene": SceneOptions(**_fields_of(SceneOptions, settings)),
        "series": SeriesOptions(**_fields_of(SeriesOptions, settings)),
        "noise": noise_spec(settings),
        "gaps": gap_spec(settings),
    }
    return Config(**_fields_of(Config, settings) | built)


def solver_settings(settings: Mapping[str, Any]) -> SolverSettings:
    """From checked keys. Only the paper's model has two solvers, so naming one chooses that method."""
    chosen = _fields_of(SolverSettings, settings)
    if chosen.get("stripes_only") and chosen.get("strength"):
        raise InputError(Message("{stripes_only} is a strength of 0: give it or {strength}, not both"))
    if chosen.get("stripes_only") and chosen.get("keep_stripes"):
        raise InputError(
            Message("{stripes_only} removes the stripes and {keep_stripes} keeps them: give one of the two")
        )
    if "solver" in chosen:
        chosen.setdefault("method", "hnn")
    return SolverSettings(**chosen)


def noise_spec(settings: Mapping[str, Any]) -> NoiseSpec | None:
    """From checked keys: the case, changed by the `noise` section."""
    if not _NOISE & settings.keys():
        return None
    base = CASES[settings["case"]] if "case" in settings else NoiseSpec()
    return replace(base, **settings.get("noise", {}), **_pick(settings, "clip"))


def gap_spec(settings: Mapping[str, Any]) -> GapSpec | None:
    """From checked keys."""
    if "sr" in settings and "simulate" in settings:
        raise InputError("sr and simulate both say which entries to hide: give one of them")
    if "sr" in settings:
        return GapSpec(settings["sr"], settings.get("gaps", "entries"), settings.get("gap_size"))
    if {"gaps", "gap_size"} & settings.keys():
        raise InputError("simulated gaps need the share to keep: add `sr: 80%` to the config")
    return None


def _read(path: Path, command: str) -> dict[str, Any]:
    """The file's checked keys. A simulation that only other commands can run is refused."""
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
    """One config may serve several commands, so a key that is not read is no error."""
    option, simulated = _BY_NAME[key], _simulation_keys(command)
    if key == "clip":
        return bool(simulated & _NOISE & settings.keys())
    # Any command may be given a series, though only some have the flags that describe one.
    of_series = not set(option.commands) & {name for name, task in TASKS.items() if not task.series}
    of_scene = any(each.name == option.name for each in fields(SceneOptions))
    return command in option.commands or key in simulated or (of_scene and of_series)


def _beside(config: Path, name: str) -> str:
    """A path in a config counts from the config's folder, or from the working one if it is only there."""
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
