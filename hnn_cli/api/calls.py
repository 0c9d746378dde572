"""One call of the API: wraps the arrays as a scene, has the engine restore it, and wraps the result."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from hnn_cli.api.arguments import checked
from hnn_cli.api.arrays import Unwrapped, is_chunked, moments_of, unwrap
from hnn_cli.cube import CubeInfo
from hnn_cli.cube.windows import sized_tiling
from hnn_cli.engine import engine, remarks
from hnn_cli.engine.account import Account
from hnn_cli.engine.assembly import Piece
from hnn_cli.engine.goal import Goal
from hnn_cli.errors import InputError
from hnn_cli.masking.feed import Feed
from hnn_cli.options.config import config_of
from hnn_cli.options.settings import Task


@dataclass(frozen=True)
class Details:
    """What a function returns with `details=True`. The arrays are of the same kind and shape as `values`."""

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


def restore(
    task: Task, cube: Any, mask: Any, dates: Sequence[Any] | None, details: bool, options: Mapping[str, Any]
) -> Any:
    if (at := np.ravel(options.get("at", ""))).dtype.kind in "iuf":
        options = {**options, "at": moments_of(at.tolist(), len(at))}
    settings = checked(task, options)
    check, config = settings.get("check", False), config_of(settings)
    if check and not details:
        raise InputError("the check is returned with the details: add details=True")
    goal = Goal(task, config, "the cube", check, check, details, settings.get("tile_size"))
    remarks.on_settings(goal.settings)
    given = unwrap(cube, mask, dates, goal)
    goal = goal.aimed_at(given.info)
    layers, about = (_later if is_chunked(given.values) else _now)(given, goal)
    infos = _infos(goal, given.info)
    wrapped = {name: given.wrap(layer, infos[name], name != "values") for name, layer in layers.items()}
    if not details:
        return wrapped["values"]
    figures = {
        "check": about(_check) if check else None,
        "noise": about(attrgetter("noise")) if goal.traits.denoises else None,
        "noise_covariance": about(attrgetter("noise_covariance")) if goal.traits.denoises else None,
        "shifts": about(attrgetter("shifts")) if config.coregister else None,
    }
    new_dates = np.array(goal.target.info.dates, "datetime64[s]") if goal.target else None
    return Details(**wrapped, **figures, dates=new_dates)


About = Callable[[Callable[[Account], Any]], Any]
"""Applies a function to the account of the run, now or when it is computed."""


def _now(given: Unwrapped, goal: Goal) -> tuple[dict[str, Any], About]:
    info = given.info
    tiling = sized_tiling(info.rows, info.cols, goal.tile_size or max(info.rows, info.cols))
    result = engine.restore(Feed(given.scene()), goal, tiling, engine.Runner())
    layers: dict[str, np.ndarray] = {}
    for window in result.windows:
        for name, part in _layers(_infos(goal, info), result.piece(window)).items():
            if window == info.whole and not np.may_share_memory(part, given.values):
                layers[name] = part
                continue
            if name not in layers:
                layers[name] = np.empty((info.rows, info.cols, *part.shape[2:]), part.dtype)
            layers[name][window.slices] = part
    return layers, lambda figure: figure(result.account)


def _later(given: Unwrapped, goal: Goal) -> tuple[dict[str, Any], About]:
    from hnn_cli.api.lazy import restore_later

    infos = _infos(goal, given.info)
    return restore_later(given, goal, partial(_layers, tuple(infos)), infos)


def _infos(goal: Goal, given: CubeInfo) -> dict[str, CubeInfo]:
    """Of each array that is returned, by its name in `Details`."""
    infos = {"values": (info := goal.target.info if goal.target else given)}
    if goal.origins:
        infos["filled_mask"] = replace(info, dtype=np.dtype(np.uint8))
    if goal.uncertainty:
        infos["uncertainty"] = replace(info, dtype=np.dtype(np.float32))
    return infos | ({"distance": goal.target.distance_info} if goal.target and goal.origins else {})


def _layers(names: Iterable[str], piece: Piece) -> dict[str, np.ndarray]:
    attributes = {"values": "floats", "filled_mask": "origins"}
    return {name: getattr(piece, attributes.get(name, name)) for name in names}


def _check(account: Account) -> dict[str, float] | None:
    if account.check is None:
        return None
    figures = (figure.item() for figure in account.check.pooled())
    return dict(zip(("hidden", "rmse", "plain_rmse"), figures, strict=True))
