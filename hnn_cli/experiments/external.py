"""Results of other programs, which join the tables as FOLDER/METHOD/NAME.SUFFIX."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hnn_cli import formats
from hnn_cli.cube import Source
from hnn_cli.cube.axes import size_text
from hnn_cli.cube.values import to_float
from hnn_cli.errors import InputError
from hnn_cli.experiments.problems import Problem
from hnn_cli.experiments.sheets import DEGRADED
from hnn_cli.experiments.spec import COLUMNS
from hnn_cli.messages import warn

_TAKEN = {*COLUMNS, DEGRADED, "clean", "row", "metric", "source", "stand_in"}
_LEAST_ERROR = 0.25
"""Chosen: a result whose error is below this share of a band's standard deviation is in the right units."""
_RESCALING_GAIN = 3
"""Chosen: a gain and an offset for each band do not cut the error of a mere weak result by this factor."""


@dataclass(frozen=True)
class Rival:
    source: Source
    doubt: str | None
    """Why its figures may mislead."""

    @property
    def stamp(self) -> str:
        """Changes when the file or the chosen variable does."""
        files = [(path.resolve(), path.stat().st_ctime_ns) for path in self.source.paths]
        return repr((files, self.source.info.variable))


External = dict[Problem, dict[str, Rival]]
"""For each problem, the result of each method that has one."""


def find_external(folder: Path, problems: Sequence[Problem], variables: Sequence[str]) -> External:
    """Each of `variables` is METHOD=NAME, or a NAME for all other methods."""
    if not folder.is_dir():
        raise InputError(f"--external {folder} is not a folder: give one that has a folder for each method")
    files = [
        path for path in sorted(folder.glob("*/*")) if path.name[0] != "." and formats.is_cube_file(path)
    ]
    named = _by_method(variables, {path.parent.name for path in files})
    found: External = {}
    for path in files:
        method = path.parent.name
        for problem in dict.fromkeys(
            each for each in problems if each.name.casefold() == path.stem.casefold()
        ):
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
    for doubt in dict.fromkeys(rival.doubt for rivals in found.values() for rival in rivals.values()):
        if doubt:
            warn(doubt)
    return found


def _by_method(variables: Sequence[str], methods: set[str]) -> Mapping[str, str]:
    named = {method: name for method, _, name in (text.rpartition("=") for text in variables)}
    if len(named) < len(variables):
        raise InputError("--external-var is given twice for one method: write each as METHOD=NAME")
    if unknown := named.keys() - methods - {""}:
        raise InputError(f"--external-var names {min(unknown)}, which has no results: give its folder's name")
    return named


def _require_every_repeat(folder: Path, problems: Sequence[Problem], found: External) -> None:
    """A mean over other inputs than its neighbours' could not be compared with them."""
    joined = {(replace(problem, repeat=0), method) for problem, rivals in found.items() for method in rivals}
    for problem in problems:
        first = replace(problem, repeat=0)
        if lacking := {method for row, method in joined if row == first} - found.get(problem, {}).keys():
            raise InputError(
                f"{folder / min(lacking)} has no result for {problem.name}: add it, or lower the repeats"
            )


def _open(path: Path, problem: Problem, variable: str | None) -> Rival:
    method = path.parent.name
    if method.casefold() in _TAKEN:
        raise InputError(f"the name of {path.parent} is taken by one of hnn's own columns: rename the folder")
    stored = formats.list_variables(path)
    try:
        source = formats.open_cube(
            path, (variable or ("cube" if "cube" in stored else None)) if stored else None
        )
    except InputError as error:
        raise InputError(str(error).replace("--var", "--external-var")) from None
    if source.info.shape != problem.clean.shape:
        found, wanted = size_text(source.info.shape), size_text(problem.clean.shape)
        raise InputError(f"{path} is {found}, but its input is {wanted}: save it in the input's shape")

    result, degraded = to_float(source.read(source.info.whole)), problem.degraded()
    if np.array_equal(result, degraded, equal_nan=True):
        return Rival(
            source, f"{path} gives the degraded input unchanged: name the result with --external-var."
        )
    # Under the gaps even a result in the right units may be far off.
    known = np.where(np.isnan(degraded), np.nan, problem.clean)
    if not _in_other_units(result, known):
        return Rival(source, None)
    doubt = (
        f"{method} seems to be in other units, which spoils its scores: {path.name} runs from "
        f"{_span(result)}, and the cube from {_span(known)}. Save it in the units of its input."
    )
    return Rival(source, doubt)


def _in_other_units(result: np.ndarray, truth: np.ndarray) -> bool:
    """Whether most channels are far from the truth, yet a gain and an offset would bring them close."""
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
