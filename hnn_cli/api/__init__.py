"""The Python API: arrays in, arrays out, through the engine of the commands.

Each function takes a NumPy array, a masked array, a Dask array, or an xarray DataArray or Dataset, leaves it
unchanged, and returns a new one of the same kind and shape. A chunked input gives a lazy result.
"""

from collections.abc import Sequence
from typing import Any

from hnn_cli.api.calls import Details, restore, tabulate, takes_options
from hnn_cli.errors import InputError

__all__ = ["Details", "decloud", "denoise", "inpaint", "timeseries"]


@takes_options
def inpaint(cube: Any, mask: Any = None, *, details: bool = False, **options: Any) -> Any:
    """Fills the missing entries of a (rows, cols[, bands[, dates]]) cube. Observed ones return bit for bit.

    Args:
        cube: NaN, ±inf and masked entries are missing.
        mask: Nonzero where further entries are missing, or with `qa` a quality band. It is (rows, cols), one
            for each date, or full size. For a Dataset it may be a variable's name.
        details: Returns `Details`, which also has the filled mask, the uncertainty and the check.

    Returns:
        float32 if that holds the input's values exactly, and otherwise float64.

    Raises:
        InputError: For a bad argument, or a cube with no valid entry.

    Warns:
        HnnWarning: Where the command warns; a ConvergenceWarning if the solver stops at its limit.
    """
    return restore("inpaint", cube, mask, None, details, options)


@takes_options
def decloud(
    series: Any,
    mask: Any = None,
    *,
    dates: Sequence[Any] | None = None,
    details: bool = False,
    **options: Any,
) -> Any:
    """Fills the cloudy pixels of a (rows, cols, bands, dates) or (rows, cols, dates) series.

    `dates` holds a date, an ISO text or a day number for each date. Without it they come from xarray's time
    coordinate, or are evenly spaced. All else is as for `inpaint`.
    """
    return restore("decloud", series, mask, dates, details, options)


@takes_options
def timeseries(
    series: Any,
    mask: Any = None,
    *,
    dates: Sequence[Any] | None = None,
    details: bool = False,
    table: bool = False,
    **options: Any,
) -> Any:
    """Screens a series, and estimates it on the dates that `every` or `at` gives, or makes a `composite`.

    The arguments are those of `decloud`, but the dates must be known. The result has the new dates along its
    time axis, and with `index` those indices in place of the bands. `Details.dates` lists the new dates.

    With `table`, the result is a dict of columns, which `pandas.DataFrame` takes. It has a row for each
    feature of `aoi` and each date, and with `check` standard errors. It is computed at once.
    """
    if table and details:
        raise InputError("a table has no details: give table=True or details=True")
    if table:
        return tabulate(series, mask, dates, options)
    return restore("timeseries", series, mask, dates, details, options)


@takes_options
def denoise(cube: Any, mask: Any = None, *, details: bool = False, **options: Any) -> Any:
    """Removes Gaussian, impulse, stripe and dead-line noise from a (rows, cols[, bands[, dates]]) cube.

    Missing entries stay out of the fit, and are NaN in the result unless `fill` is set. All else is as for
    `inpaint`.
    """
    return restore("denoise", cube, mask, None, details, options)
