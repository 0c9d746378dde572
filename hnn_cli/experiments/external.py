"""Results of other programs, which join the tables as FOLDER/METHOD/NAME.SUFFIX."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from hnn_cli import io
from hnn_cli.cube import Source
from hnn_cli.errors import HnnWarning, InputError
from hnn_cli.experiments.problems import Problem
from hnn_cli.experiments.sheets import DEGRADED
from hnn_cli.experiments.spec import COLUMNS
from hnn_cli.experiments.subjects import size_text

External = dict[Problem, dict[str, Source]]
"""For each problem, the file of each method that has one."""

_TAKEN = {*COLUMNS, DEGRADED, "clean", "row", "metric", "source", "stand_in"}


def find_external(folder: Path, problems: Sequence[Problem]) -> External:
    if not folder.is_dir():
        raise InputError(f"--external {folder} is not a folder: give one that has a folder for each method")
    files = [path for path in sorted(folder.glob("*/*")) if path.name[0] != "." and io.is_cube_file(path)]
    found: External = {}
    for path in files:
        matches = [problem for problem in problems if problem.name.casefold() == path.stem.casefold()]
        for problem in dict.fromkeys(matches):
            methods = found.setdefault(problem, {})
            if path.parent.name in methods:
                raise InputError(f"{path.parent} has two results for {problem.name}: keep one")
            methods[path.parent.name] = _open(path, problem)
    if not found:
        example = folder / "METHOD" / f"{problems[0].name if problems else 'NAME'}.mat"
        raise InputError(f"--external {folder} has no result for this run: name them like {example}")
    used = {method for methods in found.values() for method in methods}
    for method in sorted({path.parent.name for path in files} - used):
        warnings.warn(f"no file in {folder / method} is named after an input of this run", HnnWarning, 2)
    return found


def _open(path: Path, problem: Problem) -> Source:
    if path.parent.name.casefold() in _TAKEN:
        raise InputError(f"the name of {path.parent} is taken by one of hnn's own columns: rename the folder")
    source = io.open_cube(path, "cube" if "cube" in io.list_variables(path) else None)
    if source.info.shape != problem.clean.shape:
        found, wanted = size_text(source.info.shape), size_text(problem.clean.shape)
        raise InputError(f"{path} is {found}, but its input is {wanted}: save it in the input's shape")
    return source
