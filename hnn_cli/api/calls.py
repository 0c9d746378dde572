"""Carries out a call of the API: checks its keywords, has the engine restore its arrays, and wraps them."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

import numpy as np

from hnn_cli.api.arrays import Arguments, Unwrapped, is_chunked, is_labelled, unwrap_array
from hnn_cli.api.masks import sample_of, settled
from hnn_cli.api.times import dates_of
from hnn_cli.cube import CubeInfo
from hnn_cli.cube.windows import sized_tiling
from hnn_cli.engine import pipeline, reporting
from hnn_cli.engine.assembly import Piece
from hnn_cli.engine.pipeline import Runner
from hnn_cli.engine.reporting import Report
from hnn_cli.engine.target import Target
from hnn_cli.engine.tiles import COUNT, DISTANCE, ORIGINS
from hnn_cli.errors import InputError
from hnn_cli.options import values
from hnn_cli.options.config import Settings, settings_of
from hnn_cli.options.settings import Task
from hnn_cli.options.table import Option, options_of

Function = TypeVar("Function", bound=Callable[..., Any])
_OBJECTS = {
    "footprint": "An array, or a variable's name, that is nonzero where the scene is. The rest stays empty.",
    "aoi": "Keep only these polygons and points: a GeoJSON file or mapping, or anything with "
    "`__geo_interface__`.",
}
"""The help on the arguments that take Python's objects, where their flags take files."""


@dataclass(frozen=True)
class Details:
    """Holds what a function returns with `details=True`. Its arrays are of the kind and shape of `values`."""

    values: Any
    """The restored cube."""
    filled_mask: Any
    """Where each entry came from, in the codes of `--filled-mask`."""
    uncertainty: Any = None
    """With `check=True`: a standard error for each filled entry, and NaN elsewhere."""
    check: Any = None
    """With `check=True`: a dict of the entries `hidden`, the expected `rmse`, and interpolation's
    `plain_rmse`. It is a Dask Delayed for a chunked input, and so are the noise and `shifts`."""
    noise: Any = None
    """From `denoise` with hnn-plus: σ as a (bands, dates) array, in the data's units."""
    distance: Any = None
    """From `timeseries`: the days from each value to its pixel's nearest clear observation, as one band."""
    dates: Any = None
    """From `timeseries`: the new dates, as datetime64."""
    shifts: Any = None
    """With `coregister=True`: the (dates, 2) rows and columns by which each date lay off the common frame,
    and NaN where that is unsure."""
    noise_covariance: Any = None
    """From `denoise` with hnn-plus: the noise's covariance between bands, in the data's units."""
    count: Any = None
    """From `timeseries` with `composite`: the clear observations of each pixel in each step, as one band."""


def takes_options(function: Function) -> Function:
    """Spells out `**options` in the signature and the docstring of the function named after a task."""
    helps = {name: option.help for name, option in _keywords_of(function.__name__).items()} | _OBJECTS
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    added = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in helps]
    function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
    lines = "".join(f"\n    {name}: {text}" for name, text in helps.items())
    function.__doc__ = f"{inspect.getdoc(function)}\n\nKeyword Args:{lines}"
    return function


def _keywords_of(task: str) -> dict[str, Option]:
    return {option.name: option for option in options_of(task) if option.in_python}


def _parse_keywords(task: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Parses keywords as the flags are parsed, into values by config key. None leaves a default."""
    arguments, settings = _keywords_of(task), {}
    for name, value in given.items():
        if name in _OBJECTS:
            continue
        if name not in arguments:
            nearest = values.nearest(name, [*arguments, *_OBJECTS])
            raise TypeError(f"{task}() got an unexpected keyword argument {name!r}; is it {nearest!r}?")
        if value is not None:
            settings[arguments[name].key] = values.parse(arguments[name].parse, _as_written(value), name)
    return settings


def _as_written(value: Any) -> Any:
    """Returns a value as a config would hold it: a mapping as KEY=VALUE texts, a sequence as a list."""
    if isinstance(value, timedelta):
        return f"{value / timedelta(days=1):g}d"
    if isinstance(value, Mapping):
        return [f"{key}={item}" for key, item in value.items()]
    if isinstance(value, list | tuple) or not np.ndim(value):
        return value
    return list(np.asarray(value))


def restore(
    task: Task, cube: Any, mask: Any, dates: Sequence[Any] | None, details: bool, options: Mapping[str, Any]
) -> Any:
    """Returns the restored cube as the kind of array that came in, or with `details` its `Details`."""
    settings = _settings(task, options)
    if settings.check and not details:
        raise InputError("the check is returned with the details: add details=True")
    settings = replace(settings, with_uncertainty=settings.check, with_origins=details, with_distance=details)
    given = _unwrap(cube, Arguments(mask, dates, options.get("footprint"), options.get("aoi")), settings)
    target = pipeline.target_of(given.info, settings)
    infos = _infos(given.info, settings, target)
    if is_chunked(given.values):
        from hnn_cli.api.lazy import restore_lazily

        arrays, report, call = restore_lazily(given, settings, target, infos, partial(_arrays, tuple(infos)))
    else:
        (arrays, report), call = _restore_now(given, settings, infos), Runner().call
    wrapped = {name: given.wrap(array, infos[name], name != "values") for name, array in arrays.items()}
    if not details:
        return wrapped["values"]
    denoises = settings.traits.denoises
    return Details(
        **wrapped,
        check=call(_check, report) if settings.check else None,
        noise=report.noise if denoises else None,
        noise_covariance=report.noise_covariance if denoises else None,
        shifts=report.shifts if settings.coregister else None,
        dates=np.array(target.info.dates, "datetime64[s]") if target else None,
    )


def tabulate(
    series: Any, mask: Any, dates: Sequence[Any] | None, options: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """Returns the table of a time series by feature, as its columns by name."""
    from hnn_cli.cube.zones import Zones
    from hnn_cli.engine.zonal import DATE, TableMaker

    settings = _settings("timeseries", options)
    settings = replace(settings, table=True, with_distance=True, with_uncertainty=settings.check)
    given = _unwrap(series, Arguments(mask, dates, options.get("footprint"), options.get("aoi")), settings)
    result = _result(given, settings)
    target = result.report.target
    assert target
    maker = TableMaker(
        given.atlas.zones if given.atlas else Zones.whole(target.info.whole), target, settings.check
    )
    for window in result.windows:
        maker.take(result.piece(window))
    table = maker.table(given.attributes, range(len(target.info.bands)))
    columns = {name: np.fromiter(values, object)[:, None] for name, values in table.attributes.items()}
    columns |= {DATE: np.array(target.info.dates, "datetime64[s]")} | table.columns
    return dict(zip(columns, map(np.ravel, np.broadcast_arrays(*columns.values())), strict=True))


def _settings(task: Task, options: Mapping[str, Any]) -> Settings:
    if (at := np.ravel(options.get("at", ""))).dtype.kind in "iufM":
        options = {**options, "at": dates_of(list(at), len(at), exact=True)[0]}
    if isinstance(period := options.get("period"), slice | tuple | list):
        ends = (period.start, period.stop) if isinstance(period, slice) else period
        options = {**options, "period": "..".join("" if end is None else str(end)[:10] for end in ends)}
    settings = replace(settings_of(task, _parse_keywords(task, options)), shows_notes=False)
    reporting.vet_solver(settings.solver)
    return settings


def _unwrap(cube: Any, given: Arguments, settings: Settings) -> Unwrapped:
    if hasattr(cube, "data_vars"):
        from hnn_cli.api.datasets import unwrap_dataset

        return unwrap_dataset(cube, given, settings)
    if given.mask is None and is_labelled(cube):
        from hnn_cli.api.datasets import unwrap_stack

        if stack := unwrap_stack(cube, given, settings):
            return stack
    return unwrap_array(cube, given, settings)


def _result(given: Unwrapped, settings: Settings) -> pipeline.Result:
    """Restores a cube here and now: in one piece, unless it is chunked or a tile size is given."""
    scene = given.scene()
    if given.mask is not None:
        scene = settled(scene, given.clues, np.asarray(sample_of(given.mask)))
    scene = given.atlas.applied_to(scene) if given.atlas else scene
    # Planning the target refuses bad settings before any long work.
    info, target = scene.info, pipeline.target_of(scene.info, settings)
    tiling = sized_tiling(info.rows, info.cols, settings.tile_size or max(info.rows, info.cols))
    if is_chunked(given.values):
        from hnn_cli.api.lazy import tiling_of

        tiling = tiling_of(scene, settings, target)
    return pipeline.restore(scene, settings, tiling, Runner())


def _restore_now(
    given: Unwrapped, settings: Settings, names: Collection[str]
) -> tuple[dict[str, Any], Report]:
    info, result = given.info, _result(given, settings)
    arrays: dict[str, np.ndarray] = {}
    for window in result.windows:
        for name, part in _arrays(names, result.piece(window)).items():
            if window == info.whole and not np.may_share_memory(part, given.values):
                arrays[name] = part
                continue
            if name not in arrays:
                arrays[name] = np.empty((info.rows, info.cols, *part.shape[2:]), part.dtype)
            arrays[name][window.slices] = part
    return arrays, result.report


def _infos(given: CubeInfo, settings: Settings, target: Target | None) -> dict[str, CubeInfo]:
    """Describes each array that is returned, by its name in `Details`."""
    infos = {"values": (info := target.info if target else given)}
    if settings.with_origins:
        infos["filled_mask"] = replace(info, dtype=np.dtype(np.uint8))
    if settings.with_uncertainty:
        infos["uncertainty"] = replace(info, dtype=np.dtype(np.float32))
    if settings.with_distance and target:
        infos["distance"] = target.distance_info
        if settings.series.composite:
            infos["count"] = target.count_info
    return infos


def _arrays(names: Collection[str], piece: Piece) -> dict[str, np.ndarray]:
    """Returns one window of the arrays that have these names in `Details`."""
    readers = {
        "values": lambda: piece.floats,
        "filled_mask": lambda: piece.layers[ORIGINS],
        "uncertainty": lambda: piece.uncertainty,
        "distance": lambda: piece.layers[DISTANCE],
        "count": lambda: piece.layers[COUNT],
    }
    return {name: readers[name]() for name in names}


def _check(report: Report) -> dict[str, float] | None:
    if report.check is None:
        return None
    figures = (figure.item() for figure in report.check.pooled())
    return dict(zip(("hidden", "rmse", "plain_rmse"), figures, strict=True))
