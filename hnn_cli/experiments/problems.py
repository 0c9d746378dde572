"""The problems that the methods solve, and the results that other programs give for them.

Each problem's degraded input is exported as NAME.mat. Another program's result for it joins the tables if it
is saved as FOLDER/METHOD/NAME.SUFFIX.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hnn_cli import formats
from hnn_cli.cube import Block, CubeInfo, Source
from hnn_cli.cube.axes import size_text
from hnn_cli.cube.values import to_float
from hnn_cli.errors import InputError
from hnn_cli.experiments.datasets import Dataset, Inputs, load_datasets, synthetic_clouds
from hnn_cli.experiments.spec import COLUMNS, Experiment, NamedNoise
from hnn_cli.experiments.tables import DEGRADED
from hnn_cli.messages import warn
from hnn_cli.options.settings import Task
from hnn_cli.options.specs import GapSpec
from hnn_cli.scoring.gaps import draw_gaps
from hnn_cli.scoring.noise import add_noise

_TAKEN = {*COLUMNS, DEGRADED, "clean", "row", "metric", "source", "stand_in"}
"""The names that the tables use already, which no other program may have."""
_LEAST_ERROR = 0.25
"""A result whose error is below this share of a band's standard deviation is in the right units."""
_RESCALING_GAIN = 3
"""A result is in other units if a gain and an offset for each band would cut its error by this factor."""


@dataclass(frozen=True)
class Problem:
    """A clean cube and one way to degrade it. With its repeats, it is a row of a table."""

    dataset: Dataset
    task: Task
    amount: float
    """The share that is kept, or the number of dates."""
    seed: int
    noise: NamedNoise | None = None
    repeat: int = 0
    """Counted from 0. It is added to the seed."""

    @property
    def label(self) -> str:
        """Returns the name of its row, such as "case 3", "5%" or "9 dates"."""
        if self.noise:
            return self.noise.label
        return f"{self.amount * 100:g}%" if self.task == "inpaint" else f"{self.amount:g} dates"

    @property
    def name(self) -> str:
        """Returns the stem of its exported input, and of the results that other programs make from that."""
        row = f"sr{self.amount * 100:g}" if self.task == "inpaint" else f"dates{self.amount:g}"
        row = self.noise.label.replace(" ", "") if self.noise else row
        return f"{self.dataset.name}_{row}" + (f"_repeat{self.repeat + 1}" if self.repeat else "")

    @property
    def caption(self) -> str:
        """Returns the cube's name and the row's, for a plot."""
        return f"{self.dataset.caption}, {self.label}"

    @property
    def clean(self) -> np.ndarray:
        """Returns the truth, as (rows, cols, bands, dates)."""
        return self.dataset.clean[..., : int(self.amount) if self.task == "decloud" else None]

    @property
    def info(self) -> CubeInfo:
        """Returns the description of `clean`."""
        return replace(self.dataset.info, dates=self.dataset.info.dates[: self.clean.shape[3]])

    def degraded(self) -> np.ndarray:
        """Returns a degraded copy of `clean`, with NaN for the hidden entries."""
        clean, seed = self.clean, self.seed + self.repeat
        if self.noise:
            return add_noise(clean, self.noise.spec, seed)
        if self.task == "inpaint":
            return np.where(draw_gaps(clean, GapSpec(self.amount), seed), np.nan, clean)
        if (masks := self.dataset.masks) is None:
            masks = synthetic_clouds(self.dataset.clean, seed)
        elif self.repeat:
            masks = masks[..., np.random.default_rng(seed).permutation(masks.shape[3])]
        return np.where(masks[..., : clean.shape[3]], np.nan, clean)

    def export(self, outputs: formats.Outputs, path: Path) -> None:
        """Writes the degraded cube, for other programs to restore."""
        values = self.degraded()
        info = replace(self.info, dtype=values.dtype, nodata=None, variable="cube")
        with formats.create_cube(outputs, path, info) as sink:
            sink.write(info.whole, Block(values, np.isnan(values)))


def pose_problems(experiment: Experiment, inputs: Inputs) -> list[Problem]:
    """Returns the first repeat of each row of an experiment's tables."""
    problems, seed = [], experiment.seed
    if experiment.noise or experiment.rates:
        for cube in load_datasets(experiment, inputs, series=False):
            problems += [Problem(cube, "denoise", 1, seed, noise) for noise in experiment.noise]
            problems += [Problem(cube, "inpaint", rate, seed) for rate in experiment.rates]
    if experiment.dates:
        for series in load_datasets(experiment, inputs, series=True):
            counts = dict.fromkeys(min(count, series.clean.shape[3]) for count in experiment.dates)
            problems += [Problem(series, "decloud", count, seed) for count in counts]
    for problem in problems:
        if not problem.noise and np.isnan(problem.degraded()).all():
            raise InputError(f"nothing of {problem.dataset.name} is left at {problem.label}: hide less of it")
    return problems


@dataclass(frozen=True)
class ExternalResult:
    """Another program's result for one problem."""

    source: Source
    warning: str | None
    """Why its figures may mislead."""

    @property
    def stamp(self) -> str:
        """Returns a text that changes when the file or the chosen variable does."""
        files = [(path.resolve(), path.stat().st_ctime_ns) for path in self.source.paths]
        return repr((files, self.source.info.variable))


External = dict[Problem, dict[str, ExternalResult]]
"""For each problem, the result of each method that has one."""


def find_external(folder: Path, problems: Sequence[Problem], variables: Sequence[str]) -> External:
    """Finds, opens and checks other programs' results for the problems.

    Each of `variables` names the result in the files, as METHOD=NAME, or as a NAME for all other methods.
    """
    if not folder.is_dir():
        raise InputError(f"--external {folder} is not a folder: give one that has a folder for each method")
    files = list(filter(formats.is_cube_file, sorted(folder.glob("*/[!.]*"))))
    named = _by_method(variables, {path.parent.name for path in files})
    found: External = {}
    for path in files:
        method = path.parent.name
        for problem in (each for each in problems if each.name.casefold() == path.stem.casefold()):
            if method in found.setdefault(problem, {}):
                raise InputError(f"{path.parent} has two results for {problem.name}: keep one")
            found[problem][method] = _open(path, problem, named.get(method, named.get("")))
    if not found:
        example = folder / "METHOD" / f"{problems[0].name if problems else 'NAME'}.mat"
        raise InputError(f"--external {folder} has no result for this run: name them like {example}")
    _require_every_repeat(folder, problems, found)
    used = {method for methods in found.values() for method in methods}
    for method in sorted({path.parent.name for path in files} - used):
        warn(f"no file in {folder / method} is named after an input of this run")
    for warning in warnings_of(found.values()):
        warn(warning)
    return found


def warnings_of(external: Iterable[Mapping[str, ExternalResult]]) -> list[str]:
    """Returns the distinct warnings about other programs' results."""
    results = (result for by_method in external for result in by_method.values())
    return list(dict.fromkeys(result.warning for result in results if result.warning))


def _by_method(variables: Sequence[str], methods: set[str]) -> Mapping[str, str]:
    """Returns the variable of each method. The key "" holds for the rest."""
    named = {method: name for method, _, name in (text.rpartition("=") for text in variables)}
    if len(named) < len(variables):
        raise InputError("--external-var is given twice for one method: write each as METHOD=NAME")
    if unknown := named.keys() - methods - {""}:
        raise InputError(f"--external-var names {min(unknown)}, which has no results: give its folder's name")
    return named


def _require_every_repeat(folder: Path, problems: Sequence[Problem], found: External) -> None:
    """Refuses a method that lacks some repeats of a row, since its mean would not be comparable."""
    joined = {(replace(problem, repeat=0), method) for problem in found for method in found[problem]}
    for problem in problems:
        first = replace(problem, repeat=0)
        if lacking := {method for row, method in joined if row == first} - found.get(problem, {}).keys():
            raise InputError(
                f"{folder / min(lacking)} has no result for {problem.name}: add it, or lower the repeats"
            )


def _open(path: Path, problem: Problem, variable: str | None) -> ExternalResult:
    """Opens one result, checks its shape, and adds a warning if its values look wrong."""
    method = path.parent.name
    if method.casefold() in _TAKEN:
        raise InputError(f"the name of {path.parent} is taken by one of hnn's own columns: rename the folder")
    stored = formats.list_variables(path)
    variable = variable or ("cube" if "cube" in stored else None)
    try:
        source = formats.open_cube(path, variable if stored else None)
    except InputError as error:
        hint = " For another program's result, use --external-var in place of --var." * bool(stored)
        raise InputError(f"{error}{hint}") from None
    if source.info.shape != problem.clean.shape:
        found, wanted = size_text(source.info.shape), size_text(problem.clean.shape)
        raise InputError(f"{path} is {found}, but its input is {wanted}: save it in the input's shape")

    result, degraded = to_float(source.read(source.info.whole)), problem.degraded()
    if np.array_equal(result, degraded, equal_nan=True):
        warning = f"{path} gives the degraded input unchanged: name the result with --external-var."
        return ExternalResult(source, warning)
    # Under the gaps even a result in the right units may be far off.
    known = np.where(np.isnan(degraded), np.nan, problem.clean)
    if not _in_other_units(result, known):
        return ExternalResult(source, None)
    warning = (
        f"{method} seems to be in other units, which spoils its scores: {path.name} runs from "
        f"{_span(result)}, and the cube from {_span(known)}. Save it in the units of its input."
    )
    return ExternalResult(source, warning)


def _in_other_units(result: np.ndarray, truth: np.ndarray) -> bool:
    """Returns whether most channels are far from the truth, yet a gain and an offset would fit them to it."""
    verdicts = []
    for channel in np.ndindex(truth.shape[2:]):
        pair = np.stack([cube[:, :, *channel].ravel() for cube in (result, truth)]).astype(np.float64)
        theirs, ours = pair[:, np.isfinite(pair).all(0)]
        if len(ours) > 2 and theirs.std() and ours.std():
            error = np.sqrt(np.mean((theirs - ours) ** 2)) / ours.std()
            error_rescaled = np.sqrt(max(0, 1 - np.corrcoef(theirs, ours)[0, 1] ** 2))
            verdicts.append(error > max(_LEAST_ERROR, _RESCALING_GAIN * error_rescaled))
    return 2 * sum(verdicts) > len(verdicts)


def _span(values: np.ndarray) -> str:
    return f"{np.nanmin(values):.4g} to {np.nanmax(values):.4g}"
