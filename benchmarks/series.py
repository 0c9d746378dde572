"""Measures time series and single variables on real data, and prints Markdown tables.

    python benchmarks/series.py withheld LANDSCAPES

docs/methods/measurements.md says what the folders hold. It needs the extra `dask`.
"""

import json
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import click
import numpy as np
import xarray as xr
from clouds import calibration, rms, show
from landscapes import BANDS, on
from scipy import ndimage
from shapely.geometry import Point, mapping

import hnn_cli

FIELDS = {
    "Sea temperature, Alboran": ("alboran_sst", "sst"),
    "Land temperature, a month": ("modis_lst", "lst"),
    "Land temperature, one day": ("heaton_lst", "lst"),
    "NDVI, Sinop": ("sinop_ndvi", "ndvi"),
    "NDVI, Alaska": ("alaska_ndvi", "ndvi"),
}
MOST_PLANTED = 2.0
"""The largest planted shift along each axis, in pixels."""
SEAM_TILE, FIELD_SIDE = 64, 10
a_folder = click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))


def every_series(folder: Path) -> Iterator[tuple[str, xr.DataArray, dict]]:
    """Yields each series' name, its bands with NaN under the provider's mask, and its labels."""
    for name, labels in json.loads((folder / "labels.json").read_text("utf-8")).items():
        series = xr.load_dataset(folder / f"{name}.nc")
        bands = series[[band for band in BANDS if band in series]].to_dataarray("band")
        yield name, bands.where(series.cloud == 0).transpose("y", "x", "band", "time"), labels


def honesty(found: hnn_cli.Details, truth: xr.DataArray) -> dict[str, float]:
    """Compares the standard errors and the check with the true errors, where the truth is known."""
    errors = found.uncertainty.where(truth.notnull())
    row = calibration(hnn_cli.Details(found.values, None, errors), truth)
    return {
        "RMSE": row["True RMSE"],
        "Expected over true RMSE": found.check["rmse"] / row["True RMSE"],
        "Within ±2 standard errors, %": 100 * row["Within ±2 of it"],
    }


def hidden_in(field: xr.Dataset, variable: str, folder: Path) -> xr.DataArray:
    """Returns the publishers' test set, or else real gaps that are laid over every third date."""
    if "hidden" in field:
        return field.hidden > 0
    gaps = field[variable].isnull()
    if not gaps.any():
        donor = xr.load_dataset(folder / "modis_lst.nc").hidden[: len(gaps)] > 0
        return gaps.copy(data=donor.to_numpy())
    return gaps.roll(time=len(gaps) // 2) & (np.arange(len(gaps)) % 3 == 0)[:, None, None]


def planted(bands: xr.DataArray, shifts: np.ndarray) -> xr.DataArray:
    """Moves each date's land and gaps down and right by its shift, with splines of order 5."""
    values = bands.to_numpy().copy()
    for (band, date), _ in np.ndenumerate(values[0, 0]):
        image = values[:, :, band, date]
        if not (gap := np.isnan(image)).all():
            nearest = ndimage.distance_transform_edt(gap, return_distances=False, return_indices=True)
            image[:] = ndimage.shift(image[tuple(nearest)], shifts[date], order=5, mode="nearest")
            image[ndimage.shift(gap, shifts[date], order=0, cval=True)] = np.nan
    return bands.copy(data=values)


@click.group(help=__doc__)
def main() -> None:
    warnings.simplefilter("ignore")


@main.command()
@a_folder
def withheld(folder: Path) -> None:
    """Asks `timeseries` for clear dates that it was not given."""
    rows = []
    for name, bands, labels in every_series(folder):
        truth = on(bands, labels["withhold"])
        rest = bands.drop_sel(time=truth.time)
        found, registered = (
            hnn_cli.timeseries(rest, at=labels["withhold"], check=True, details=True, coregister=coregister)
            for coregister in (False, True)
        )
        linear = bands.where(bands.time.isin(rest.time)).interpolate_na("time")
        rivals = {"Linear": rms(linear - truth), "Co-registered": rms(registered.values - truth)}
        rows.append({"Series": name, **rivals, **honesty(found, truth)})
    show(rows)


@main.command()
@a_folder
def tables(folder: Path) -> None:
    """Holds the standard errors of square fields against their mean on dates that were withheld."""
    rows = []
    for name, bands, labels in every_series(folder):
        bands = bands.assign_coords({axis: (np.arange(bands.sizes[axis]) + 0.5) / 1e4 for axis in "yx"})
        truth = on(bands, labels["withhold"])
        means = truth.coarsen(y=FIELD_SIDE, x=FIELD_SIDE, boundary="trim").reduce(np.mean)
        squares = [Point(x, y).buffer(FIELD_SIDE / 2e4, cap_style="square") for y in means.y for x in means.x]
        aoi = {"features": [{"geometry": mapping(square)} for square in squares]}
        rest = bands.drop_sel(time=truth.time)
        table = hnn_cli.timeseries(rest, at=labels["withhold"], aoi=aoi, table=True, check=True)
        found, errors = (np.array([table[band + end] for band in bands.band.values]) for end in ("", "_se"))
        missed = found - means.transpose("band", "y", "x", "time").to_numpy().reshape(len(found), -1)
        missed, errors = missed[np.isfinite(missed)], errors[np.isfinite(missed)]
        rows.append(
            {
                "Series": name,
                "Expected over true RMSE": rms(errors) / rms(missed),
                "Within ±2 standard errors, %": 100 * np.mean(abs(missed) < 2 * errors),
                "The same for independent pixels": 100 * np.mean(abs(missed) < 2 * errors / FIELD_SIDE),
            }
        )
    show(rows)


@main.command()
@a_folder
def fields(folder: Path) -> None:
    """Fills single variables under real gaps."""
    rows = []
    for title, (name, variable) in FIELDS.items():
        field = xr.load_dataset(folder / f"{name}.nc")
        hidden = hidden_in(field, variable, folder)
        given, truth = field[variable].where(~hidden), field[variable].where(hidden)
        restore = hnn_cli.decloud if len(given) > 1 else hnn_cli.inpaint
        fill = partial(restore, given, fill_outside="footprint" not in field)
        found, plain = fill(check=True, details=True), fill(method="interpolate")
        row = honesty(found, truth)
        rows.append({"Field": title, "Over interpolation's": row["RMSE"] / rms(plain - truth), **row})
    show(rows)


@main.command()
@a_folder
def shifts(folder: Path) -> None:
    """Plants shifts in cloudy series. Those found without any are taken off those found with them."""
    rows = []
    for name, bands, _ in every_series(folder):
        added = np.random.default_rng(0).uniform(-MOST_PLANTED, MOST_PLANTED, (len(bands.time), 2))
        own, moved = (
            hnn_cli.decloud(each, coregister=True, method="interpolate", tile_size=64, details=True).shifts
            for each in (bands, planted(bands, added))
        )
        errors = (moved - own - added)[np.isfinite(moved + own).all(1)]
        errors = np.hypot(*(errors - np.median(errors, 0)).T) if len(errors) else np.array([np.nan])
        seen = int(bands.notnull().any(("y", "x", "band")).sum())
        counts = {"Dates seen": seen, "Sure": np.isfinite(moved[:, 0]).sum()}
        rows.append({"Series": name, **counts, "RMS error": rms(errors), "Largest": errors.max()})
    show(rows, average=False)


@main.command()
@a_folder
def seams(folder: Path) -> None:
    """Hides the left 60 % of each withheld date in turn, and fills it whole and in small tiles."""
    rows = []
    for name, bands, labels in every_series(folder):
        if len(bands.x) < 2 * SEAM_TILE:
            continue
        figures = []
        for day in labels["withhold"]:
            truth = on(bands, [day])[:, : int(0.6 * len(bands.x))]
            given = bands.copy()
            given[:, : len(truth.x), :, bands.time == truth.time[0]] = np.nan
            whole, tiled = (
                on(hnn_cli.decloud(given, tile_size=size), [day])[:, : len(truth.x)]
                for size in (None, SEAM_TILE)
            )
            step = float(abs(tiled.mean(("y", "x")) / whole.mean(("y", "x")) - 1).mean())
            figures.append([rms(whole - truth), rms(tiled - truth), 100 * step])
        keys = "RMSE, whole", "In tiles", "Their difference in level, %"
        rows.append({"Series": name, **dict(zip(keys, np.mean(figures, 0), strict=True))})
    show(rows)


if __name__ == "__main__":
    main()
