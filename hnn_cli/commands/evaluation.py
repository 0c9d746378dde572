"""Scores files against a reference file, window by window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from affine import Affine

from hnn_cli.commands.report import Table, renderer
from hnn_cli.commands.report.scores import score_table
from hnn_cli.cube import Block, CubeInfo, Window
from hnn_cli.cube.axes import size_text
from hnn_cli.cube.windows import Reader, Shape, exact_floats
from hnn_cli.errors import HnnError, InputError, blamed_on, public_name
from hnn_cli.formats import Outputs, is_cube_file, list_variables
from hnn_cli.inputs import Input, open_input
from hnn_cli.locations import name_of
from hnn_cli.locations.urls import locate
from hnn_cli.messages import advance, warn
from hnn_cli.options.scene import NO_QA, SceneOptions
from hnn_cli.scoring.metrics import Scorer


@dataclass(frozen=True)
class Evaluation:
    table: Table | None
    """None if no file could be scored."""
    errors: tuple[tuple[str, HnnError], ...]


def evaluate(
    reference: str,
    restored: Sequence[str],
    options: SceneOptions,
    *,
    data_range: float | None,
    convention: str,
    by: str | None,
    metrics_file: str | None,
    overwrite: bool,
) -> Evaluation:
    """Scores each file. One that fails is listed with its error, and the others go on."""
    truth = _open_reference(reference, restored, options)
    opened, errors = {}, {}
    for name in restored:
        try:
            opened[name] = open_matching(name, truth.info, options)
        except Exception as error:
            errors[name] = blamed_on(name, error)

    inputs = [*truth.paths, *map(Path, restored), *(path for each in opened.values() for path in each.paths)]
    with Outputs(inputs, overwrite) as outputs:
        if metrics_file:
            claim_table(outputs, metrics_file)
        shape, results = truth.info.shape, []
        scorer = Scorer(stored_reader(truth, shape), shape, data_range, convention)
        for done, (name, each) in enumerate(opened.items()):
            advance(public_name(name), done / len(opened))
            try:
                results.append((public_name(name), scorer.score(stored_reader(each, shape))))
            except Exception as error:
                errors[name] = blamed_on(name, error)
        table = score_table(results, truth.info, by) if results else None
        if table and metrics_file:
            write_table(outputs, metrics_file, table)
    return Evaluation(table, tuple((public_name(name), error) for name, error in errors.items()))


def open_matching(name: str, like: CubeInfo, options: SceneOptions) -> Input:
    """Opens a cube to compare with `like`. The --var and --axes of `like` apply only where they can.

    So does its crop, which a cube of the same shape has had already.
    """
    crop = {key: value for key in ("period", "bbox", "aoi") if (value := getattr(options, key))}
    options = SceneOptions(options.variable, options.axes, options.nodata, bands=options.bands, qa=NO_QA)
    if not _has_variable(name, options.variable):
        options = replace(options, variable=None)
    opened = _open_in_same_axes(name, like, options)
    if crop and opened.info.shape != like.shape:
        opened = _open_in_same_axes(name, like, replace(options, **crop))
    shown = public_name(name)
    if not _same_shape(opened.info.shape, like.shape):
        raise InputError(
            f"{shown} is {size_text(opened.info.shape)}, but the cube to compare it with is "
            f"{size_text(like.shape)}: give cubes of one size, or check --var and --axes"
        )
    if _other_grid(opened.info.grid.transform, like.grid.transform):
        warn(f"{shown} lies on another grid; pixels are compared by row and col")
    return opened


def stored_reader(opened: Input, shape: Shape) -> Reader:
    """Gives the values as stored, whatever the masks say, in a float type that holds them exactly."""

    def read(window: Window) -> np.ndarray:
        patch = opened.scene.read(window)
        block = Block(patch.values, patch.missing | patch.excluded)
        return exact_floats(block).reshape(window.rows, window.cols, *shape[2:])

    return read


def claim_table(outputs: Outputs, path: str) -> None:
    """Refuses a table that could not be written, before any long work."""
    renderer(path)
    outputs.claim(Path(path))


def write_table(outputs: Outputs, path: str, table: Table) -> None:
    try:
        outputs.stage(Path(path)).write_text(renderer(path)(table), encoding="utf-8")
    except OSError as error:
        raise HnnError(f"cannot write {path}: {error.strerror}") from error


def _open_reference(name: str, others: Sequence[str], options: SceneOptions) -> Input:
    """A variable that no file has stays with the reference, whose error then lists the ones it has."""
    variable = options.variable
    if not _has_variable(name, variable) and any(_has_variable(other, variable) for other in others):
        variable = None
    return open_input([name], replace(options, variable=variable, qa=NO_QA), series=False)


def _has_variable(name: str, variable: str | None) -> bool:
    if variable is None or not is_cube_file(name_of(locate(name))):
        return True
    wanted = variable.split(",")[0].strip("/")
    try:
        return any(
            wanted in (found, found.replace(".", "/").split("/")[-1])
            for found in list_variables(locate(name))
        )
    except InputError:
        return False


def _open_in_same_axes(name: str, like: CubeInfo, options: SceneOptions) -> Input:
    """A cube that was written to another format has that format's usual order, so it is tried first."""
    if options.axes:
        try:
            plain = open_input([name], replace(options, axes=None), series=False)
            if plain.info.format != like.format and _same_shape(plain.info.shape, like.shape):
                return plain
        except InputError:
            pass
    return open_input([name], options, series=False)


def _same_shape(one: Shape, other: Shape) -> bool:
    """Some formats cannot say whether their layers are bands or dates, so a single stack fits either."""
    stacked = 1 in one[2:] or 1 in other[2:]
    return one == other or (stacked and one[:2] == other[:2] and sorted(one[2:]) == sorted(other[2:]))


def _other_grid(one: Affine | None, other: Affine | None) -> bool:
    if one is None or other is None:
        return False
    return not one.almost_equals(other, np.hypot(other.a, other.b) / 1000)
