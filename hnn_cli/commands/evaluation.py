"""Simulates gaps and noise, and scores results against a truth, window by window."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine

from hnn_cli.commands.outputs import Destination, output_path
from hnn_cli.commands.products import provenance
from hnn_cli.commands.report import Table, renderer
from hnn_cli.commands.report.scores import score_table
from hnn_cli.cube import Block, CubeInfo, Window
from hnn_cli.cube.axes import size_text
from hnn_cli.cube.values import to_float
from hnn_cli.cube.windows import Reader, Shape, exact_floats, windows
from hnn_cli.engine.pipeline import Result
from hnn_cli.errors import HnnError, InputError, blamed_on, public_name
from hnn_cli.formats import Outputs, is_cube_file, list_variables
from hnn_cli.inputs import Input, open_input
from hnn_cli.locations import name_of
from hnn_cli.locations.urls import locate
from hnn_cli.masking.scene import Masks, Patch, Scene
from hnn_cli.messages import advance, warn
from hnn_cli.options.config import Settings
from hnn_cli.options.specs import NO_QA, SceneOptions
from hnn_cli.scoring.gaps import plan_gaps
from hnn_cli.scoring.metrics import Scorer, Scores
from hnn_cli.scoring.noise import Noise


def simulated(scene: Scene, settings: Settings, clouds: Masks | None) -> Scene:
    """Returns the scene with simulated clouds, gaps or noise. Planning those may read it once."""
    read, shape = partial(_read_observed, scene), scene.info.shape
    if clouds is not None:
        return replace(scene, simulation=partial(_with_gaps, partial(_cloud_flags, clouds)))
    if settings.gaps:
        gaps = plan_gaps(settings.gaps, read, shape, settings.seed)
        return replace(scene, simulation=partial(_with_gaps, gaps.hidden))
    assert settings.noise
    noise = Noise(settings.noise, read, shape, settings.seed)
    return replace(scene, simulation=partial(_with_noise, noise))


def _read_observed(scene: Scene, window: Window) -> np.ndarray:
    return to_float(scene.read(window).seen)


def _cloud_flags(clouds: Masks, window: Window) -> np.ndarray:
    return clouds.read(window).cloud


def _with_gaps(hidden: Callable[[Window], np.ndarray], window: Window, patch: Patch) -> Patch:
    return replace(patch, observed=patch.observed & ~hidden(window))


def _with_noise(noise: Noise, window: Window, patch: Patch) -> Patch:
    return replace(patch, values=noise.add(window, to_float(patch.seen)))


def simulate_noise(source: str, output: str | None, settings: Settings) -> dict[str, Any]:
    """Writes a noisy copy of a file, and returns the fields of `hnn simulate-noise --json`."""
    if settings.noise is None:
        raise InputError("say which noise to add: give --case 1..6, or a --config such as case3")
    opened = open_input([source], settings.scene, series=False)
    path, record = (
        output_path(opened, output, "noisy"),
        {"seed": settings.seed, "noise": asdict(settings.noise)},
    )
    info = replace(opened.info.in_float32, tags={**opened.info.tags, **provenance("simulate-noise", record)})
    with Outputs([*opened.paths, *filter(None, [settings.path])], settings.overwrite) as outputs:
        destination = Destination(opened, path, info)
        destination.claim(outputs)
        noisy = simulated(opened.scene, settings, None)
        with destination.writer(outputs) as write:
            for window in windows(info.shape):
                advance("Adding noise", window.top / info.rows)
                values = noisy.read(window).values
                write(window, Block(values, np.isnan(values)))
    return {
        "input": public_name(source),
        "output": str(path),
        **record,
        "notes": [*map(str, opened.scene.notes)],
    }


def scorer_of(opened: Input, reference: Input | None, output: CubeInfo, settings: Settings) -> Scorer:
    """Returns the scorer of a run: against the reference, or else against the scene before its simulation."""

    def observed(window: Window) -> np.ndarray:
        return exact_floats(opened.scene.read(window).seen)

    truth = _stored_reader(reference, output.shape, opened.band_order) if reference else observed
    return Scorer(truth, output.shape, settings.data_range, settings.convention)


def score_result(scorer: Scorer, result: Result) -> Scores:
    """Scores a run's output as it is stored."""

    def restored(window: Window) -> np.ndarray:
        advance("Scoring", window.top / result.report.output_info.rows)
        return exact_floats(result.output(window))

    return scorer.score(restored)


def evaluate(
    reference: str, restored: Sequence[str], settings: Settings, metrics_file: str | None
) -> tuple[Table | None, list[tuple[str, HnnError]]]:
    """Scores files against a reference. Returns the table, if any was scored, and those that failed."""
    truth = _open_reference(reference, restored, settings.scene)
    opened, errors = {}, {}
    for name in restored:
        try:
            opened[name] = open_matching(name, truth.info, settings.scene)
        except Exception as error:
            errors[name] = blamed_on(name, error)

    inputs = [*truth.paths, *map(Path, restored), *(path for each in opened.values() for path in each.paths)]
    with Outputs(inputs, settings.overwrite) as outputs:
        if metrics_file:
            claim_table(outputs, metrics_file)
        scorer, results = scorer_of(truth, truth, truth.info, settings), []
        for done, (name, each) in enumerate(opened.items()):
            advance(public_name(name), done / len(opened))
            try:
                read = _stored_reader(each, truth.info.shape, truth.band_order)
                results.append((public_name(name), scorer.score(read)))
            except Exception as error:
                errors[name] = blamed_on(name, error)
        table = score_table(results, truth.info, settings.by) if results else None
        if table and metrics_file:
            write_table(outputs, metrics_file, table)
    return table, [(public_name(name), error) for name, error in errors.items()]


def open_matching(name: str, like: CubeInfo, options: SceneOptions) -> Input:
    """Opens a cube to compare with `like`, and refuses one of another size.

    The --var and --axes of `like` apply only where they can, and its crop only if the shapes differ.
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


def _stored_reader(opened: Input, shape: Shape, band_order: Sequence[int]) -> Reader:
    """Returns a reader of the stored values, whatever the masks say, as exact floats.

    The bands that --bands names are matched to those of a cube with this shape and `Input.band_order`.
    """
    own = list(opened.band_order)
    is_reordered = len(own) == len(band_order) and own != list(band_order)
    bands = np.take(own, np.argsort(band_order)) if is_reordered else slice(None)

    def read(window: Window) -> np.ndarray:
        patch = opened.scene.read(window)
        block = Block(patch.values, patch.missing | patch.excluded)
        return exact_floats(block)[:, :, bands].reshape(window.rows, window.cols, *shape[2:])

    return read


def claim_table(outputs: Outputs, path: str) -> None:
    """Refuses a table that could not be written, before any long work."""
    renderer(path)
    outputs.claim(Path(path))


def write_table(outputs: Outputs, path: str, table: Table) -> None:
    """Writes a claimed table in the format that its suffix names."""
    try:
        outputs.stage(Path(path)).write_text(renderer(path)(table), encoding="utf-8")
    except OSError as error:
        raise HnnError(f"cannot write {path}: {error.strerror}") from error


def _open_reference(name: str, others: Sequence[str], options: SceneOptions) -> Input:
    """Opens the reference. If no file has --var, it stays, so that the error lists the variables."""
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
    """Opens a cube with --axes, unless it is in another format and fits in that format's order."""
    if options.axes:
        try:
            plain = open_input([name], replace(options, axes=None), series=False)
            if plain.info.format != like.format and _same_shape(plain.info.shape, like.shape):
                return plain
        except InputError:
            pass
    return open_input([name], options, series=False)


def _same_shape(one: Shape, other: Shape) -> bool:
    """Says whether shapes match. Some formats cannot tell bands from dates, so one stack fits either."""
    stacked = 1 in one[2:] or 1 in other[2:]
    return one == other or (stacked and one[:2] == other[:2] and sorted(one[2:]) == sorted(other[2:]))


def _other_grid(one: Affine | None, other: Affine | None) -> bool:
    if one is None or other is None:
        return False
    return not one.almost_equals(other, np.hypot(other.a, other.b) / 1000)
