"""The keyword arguments of the Python functions, which the table of options gives."""

import inspect
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np

from hnn_cli.options import values
from hnn_cli.options.table import Option, options_of

Function = TypeVar("Function", bound=Callable[..., Any])


def arguments_of(task: str) -> dict[str, Option]:
    return {option.name: option for option in options_of(task) if option.in_python}


def takes_options(function: Function) -> Function:
    """Spells out `**options` in the signature and the docstring of the function named after a task."""
    arguments, signature = arguments_of(function.__name__), inspect.signature(function)
    *own, _ = signature.parameters.values()
    added = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in arguments]
    function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
    lines = "".join(f"\n    {name}: {option.help}" for name, option in arguments.items())
    function.__doc__ = f"{inspect.getdoc(function)}\n\nKeyword Args:{lines}"
    return function


def checked(task: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """By their keys, and checked as the flags are. None leaves an option at its default."""
    arguments, settings = arguments_of(task), {}
    for name, value in given.items():
        if name not in arguments:
            nearest = values.nearest(name, arguments)
            raise TypeError(f"{task}() got an unexpected keyword argument {name!r}; is it {nearest!r}?")
        if value is not None:
            settings[arguments[name].key] = values.parse(arguments[name].parse, _as_written(value), name)
    return settings


def _as_written(value: Any) -> Any:
    """As a config would hold it: a mapping becomes KEY=VALUE texts, and any sequence a list."""
    if isinstance(value, timedelta):
        return f"{value / timedelta(days=1):g}d"
    if isinstance(value, Mapping):
        return [f"{key}={item}" for key, item in value.items()]
    if isinstance(value, list | tuple) or not np.ndim(value):
        return value
    return list(np.asarray(value))
