"""Reads and checks the YAML config of an experiment."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import Any

from hnn_cli.errors import InputError
from hnn_cli.formats import is_cube_file
from hnn_cli.messages import warn
from hnn_cli.options import values
from hnn_cli.options.config import noise_spec
from hnn_cli.options.resources import CONFIGS, find_config
from hnn_cli.options.settings import BASELINES, METHODS, SolverSettings, Task
from hnn_cli.options.specs import CASES, NoiseSpec
from hnn_cli.options.table import KEYS
from hnn_cli.options.yaml_file import load_yaml
from hnn_cli.solvers.baselines import build_penalty
from hnn_cli.solvers.hnn import default_sparse_weight

ALIASES: Mapping[str, tuple[str, str | None]] = {"hnn": ("hnn", None), "hnn-fast": ("hnn", "fast")}
"""The method and solver of each column that is not simply a `--method`. None is the config's solver."""
COLUMNS = tuple(dict.fromkeys((*METHODS, *ALIASES)))

_LONGEST_LIST = 200
_PHASE_REPEATS = 10
"""As in the paper."""
_DEGRADATIONS = ("cases", "noise", "rates", "dates")
_CUBE_KEYS = ("cubes", "crop")
_SOLVER_KEYS = ("solver", "seed", "scale", "tolerance", "max_iterations")
_RUN_KEYS = ("methods", "repeats", *_SOLVER_KEYS)
_COMPARING = (*_CUBE_KEYS, *_RUN_KEYS, "convention")
_KINDS = {
    "comparison": (_DEGRADATIONS, _COMPARING),
    "by-date": (("dates",), _COMPARING),
    "panels": (_DEGRADATIONS, _COMPARING),
    "convergence": (_DEGRADATIONS, _COMPARING),
    "running-time": (_DEGRADATIONS, _COMPARING),
    "subbands": ((), _CUBE_KEYS),
    "phase-transition": (("rates", "corrupted"), (*_RUN_KEYS, "ranks", "size")),
}
"""For each kind of experiment: the keys of its rows, of which it needs one, and the other keys it reads."""
_SERVED_ROWS = {
    "clouds": ("dates",),
    "clip": ("cases", "noise"),
    "lambdas": ("cases", "noise", "corrupted"),
    "lambda_factors": ("cases", "noise", "corrupted"),
}
"""The keys that are read only for certain rows."""


@dataclass(frozen=True)
class NamedNoise:
    """A kind of noise, with the label of its row in the tables."""

    label: str
    spec: NoiseSpec


def _crop(value: Any) -> tuple[int, ...]:
    """Parses ROWSxCOLS or ROWSxCOLSxBANDS."""
    sizes = values.list_of(values.integer(2))(re.split("[x×,]", value) if isinstance(value, str) else value)
    if len(sizes) not in (2, 3):
        raise ValueError("give ROWSxCOLS or ROWSxCOLSxBANDS, such as 64x64x40")
    return sizes


def _several(item: values.Parser) -> values.Parser:
    """Returns a parser of a list that is not empty, which drops repeated items."""

    def parser(value: Any) -> tuple[Any, ...]:
        if not 1 <= len(items := values.comma_separated(item)(value)) <= _LONGEST_LIST:
            raise ValueError(f"give from 1 to {_LONGEST_LIST} values")
        return tuple(dict.fromkeys(items))

    return parser


def _noise(value: Any) -> dict[str, Any] | tuple[str, ...]:
    """Parses the `noise` section of a noise config, or the names of such configs."""
    return KEYS["noise"](value) if isinstance(value, dict) else values.list_of(values.text)(value)


_LAMBDAS = values.section(dict.fromkeys((*BASELINES, *ALIASES), KEYS["lambda"]))
_SETTINGS: Mapping[str, values.Parser] = {
    "cubes": values.list_of(values.text),
    "clouds": values.list_of(values.text),
    "crop": _crop,
    "methods": _several(values.one_of(*COLUMNS)),
    "lambdas": _LAMBDAS,
    "lambda_factors": _LAMBDAS,
    "cases": _several(KEYS["case"]),
    "noise": _noise,
    "rates": _several(values.rate),
    "dates": _several(values.integer(2)),
    "corrupted": _several(values.rate),
    "ranks": _several(values.integer(1)),
    "repeats": values.integer(1, 1000),
    "size": values.integer(2, 200),
    **{key: KEYS[key] for key in ("clip", "convention", *_SOLVER_KEYS)},
}
_KEYS = {
    "experiment": values.one_of(*_KINDS),
    "title": values.text,
    "quick": values.section(_SETTINGS),
    **_SETTINGS,
}


@dataclass(frozen=True)
class Experiment:
    """The checked settings of one experiment. `docs/methods/reproduce.md` explains the keys."""

    path: Path
    kind: str
    title: str
    quick: bool
    cubes: tuple[str, ...] = ()
    """Names of the paper's cubes, or files."""
    clouds: tuple[str, ...] = ()
    crop: tuple[int, ...] = ()
    methods: tuple[str, ...] = ("hnn",)
    lambdas: Mapping[str, float] = field(default_factory=dict)
    """The λ of robust PCA, by method, in place of the method's default."""
    lambda_factors: Mapping[str, float] = field(default_factory=dict)
    """Factors on a method's λ, which suit cubes of any size."""
    noise: tuple[NamedNoise, ...] = ()
    """The paper's cases, and then the config's own."""
    rates: tuple[float, ...] = ()
    """Sampling rates: the shares of the entries that are kept."""
    dates: tuple[int, ...] = ()
    """The lengths of the series to remove clouds from."""
    corrupted: tuple[float, ...] = ()
    """The shares of the entries that are corrupted, in a phase transition of robust PCA."""
    ranks: tuple[int, ...] = (1, 2, 4, 8)
    repeats: int = 1
    size: int = 30
    """The side of a phase transition's random tensors."""
    solver: str = "paper"
    convention: str = "paper"
    seed: int = 0
    scale: bool = True
    tolerance: float | None = None
    max_iterations: int | None = None

    @property
    def name(self) -> str:
        """Returns the stem of the config's file, which also names the folder of the results."""
        return self.path.stem

    @property
    def record_path(self) -> Path:
        """Returns the file of the figures that `--verify` checks, which lies beside the config."""
        return self.path.parent / "recorded" / f"{self.name}{'-quick' * self.quick}.csv"

    def settings(self, column: str, task: Task, shape: tuple[int, ...]) -> SolverSettings:
        """Returns the solver settings of the method in a table's `column`, for a cube of this shape."""
        method, solver = ALIASES.get(column, (column, SolverSettings.solver))
        return SolverSettings(
            method=method,
            solver=solver or self.solver,
            sparse_weight=self._sparse_weight(column, shape) if task == "denoise" else None,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            scale=self.scale,
        )

    def _sparse_weight(self, method: str, shape: tuple[int, ...]) -> float | None:
        if method not in self.lambda_factors:
            return self.lambdas.get(method)
        return self.lambda_factors[method] * (self.lambdas.get(method) or usual_lambda(method, shape))


def usual_lambda(method: str, shape: tuple[int, ...]) -> float:
    """Returns the default λ of a baseline, or else of the paper's model, for a cube of this shape."""
    rows, cols = shape[:2]
    if method not in BASELINES:
        return default_sparse_weight(rows, cols)
    if method.endswith("-haar"):
        rows, cols = rows + rows % 2, cols + cols % 2
    return build_penalty(method, (rows, cols, prod(shape[2:]))).sparse_weight


def paper_configs() -> list[Path]:
    """Returns the paths of the shipped experiments."""
    return sorted((CONFIGS / "paper").glob("*.yaml"))


def load_experiments(names: Sequence[str], quick: bool, flags: Mapping[str, Any]) -> list[Experiment]:
    """Loads the named experiments, or all shipped ones, and warns of flags that none of them reads."""
    experiments = [load_experiment(str(name), quick, flags) for name in names or paper_configs()]
    read: set[str] = set()
    for each in experiments:
        read |= _keys_read(each.kind, [key for key, value in vars(each).items() if value])
        denoisers = [name for name in each.methods if name in METHODS and METHODS[name].only_denoises]
        if denoisers and (each.rates or each.dates):
            raise InputError(f"{denoisers[0]} only denoises, and {each.name} has gaps: leave that method out")
    for key, value in flags.items():
        if value is not None and key not in read:
            warn(f"{_flag(key)} changes nothing: no experiment here takes it")
    return experiments


def load_experiment(name: str, quick: bool, flags: Mapping[str, Any]) -> Experiment:
    """Loads one config, changed by its `quick` section if asked, and then by the flags that are not None."""
    path = find_config(name)
    if is_cube_file(path):
        raise InputError(f"{name} is a cube, not a config: give it as --cube {name}")
    if path.parent.parent == CONFIGS and path.parent.name != "paper":
        names = ", ".join(config.stem for config in paper_configs())
        raise InputError(f"{name} is not an experiment: give a YAML file or one of {names}")
    stored = values.check_keys(load_yaml(path), _KEYS, str(path))
    title, small = stored.pop("title", path.stem), stored.pop("quick", {})
    if (kind := stored.pop("experiment", None)) is None:
        raise InputError(f"{path} has no key 'experiment': add it, as one of {', '.join(_KINDS)}")
    _refuse_unread(path, kind, [*stored, *small])
    stored |= small if quick else {}
    if (rows := _KINDS[kind][0]) and not any(stored.get(key) for key in rows):
        raise InputError(f"{path}: a {kind} experiment needs the key {' or '.join(map(repr, rows))}")

    stored["clouds"] = tuple(str(path.parent / name) for name in stored.get("clouds", ()))
    cases, clip = stored.pop("cases", ()), stored.pop("clip", None)
    stored["noise"] = _noise_rows(path, cases, stored.get("noise", ()), clip)
    stored |= {key: values.parse(_SETTINGS[key], v, _flag(key)) for key, v in flags.items() if v is not None}
    stored.setdefault("repeats", _PHASE_REPEATS if kind == "phase-transition" else 1)
    experiment = Experiment(path, kind, title, quick, **stored)
    if max(experiment.ranks) > experiment.size:
        raise InputError(f"{path}: no rank can be above the size, {experiment.size}")
    return experiment


def _flag(key: str) -> str:
    return "--method" if key == "methods" else f"--{key}"


def _keys_read(kind: str, given: Sequence[str]) -> set[str]:
    """Returns the keys that this kind of experiment reads, given the keys that are set."""
    rows, others = _KINDS[kind]
    return {*rows, *others, *(key for key, served in _SERVED_ROWS.items() if {*served} & {*rows} & {*given})}


def _refuse_unread(path: Path, kind: str, given: Sequence[str]) -> None:
    read = _keys_read(kind, given)
    for key in (key for key in given if key not in read):
        needed = " or ".join(repr(row) for row in _SERVED_ROWS.get(key, ()) if row in read)
        unless = f" without {needed}" if needed else ""
        raise InputError(f"{path}: a {kind} experiment takes no {key!r}{unless}; remove that key")


def _noise_rows(
    path: Path, cases: Sequence[int], own: dict[str, Any] | Sequence[str], clip: bool | None
) -> tuple[NamedNoise, ...]:
    """Returns the paper's noise cases, followed by the config's own noise."""
    # The published figures are of clipped noise, so other rows must not take their labels.
    rows = [NamedNoise(f"case {case}{' unclipped' * (clip is False)}", CASES[case]) for case in cases]
    if isinstance(own, dict):
        rows.append(NamedNoise("noise", replace(NoiseSpec(), **own)))
    else:
        rows += [_noise_config(name, path.parent) for name in own]
    spellings = [row.label.replace(" ", "").casefold() for row in rows]
    if twice := [row.label for row, spelt in zip(rows, spellings, strict=True) if spellings.count(spelt) > 1]:
        raise InputError(f"{path}: two kinds of noise are called {twice[0]}; rename one of their configs")
    return tuple(row if clip is None else replace(row, spec=replace(row.spec, clip=clip)) for row in rows)


def _noise_config(name: str, folder: Path) -> NamedNoise:
    """Loads the noise of a config in `folder`, or of a shipped one."""
    path = folder / name if (folder / name).is_file() else find_config(name)
    stored = values.check_keys(load_yaml(path), KEYS, str(path))
    if (spec := noise_spec(stored)) is None:
        raise InputError(f"{path} simulates no noise: give a config with the key 'noise' or 'case'")
    if unread := stored.keys() - {"case", "noise", "clip"}:
        raise InputError(f"{path}: an experiment reads only the noise of this config; remove {min(unread)!r}")
    return NamedNoise(path.stem, spec)
