"""Measures both sides of the screen on labelled series: the real things erased, and the cloud left.

    python benchmarks/landscapes.py LANDSCAPES

The folder holds a NetCDF file for each series, and `labels.json`, which lists its cloudless and its partly
cloudy dates. docs/methods/measurements.md names the sources. It needs the extra `dask`.
"""

import json
import warnings
from pathlib import Path

import click
import numpy as np
import xarray as xr

import hnn_cli
from hnn_cli.commands.report import Column, Table

BANDS = "blue", "green", "red", "nir", "swir16", "swir22"
NETWORKS = "unet", "dlmask"
"""Masks that two networks made, with 1 for cloud and 2 for shadow. A series has both, one or none."""
BRIGHT_CLOUD = 1000
"""A pixel this much bluer than on its median cloudless date is plainly cloud, in reflectance × 10,000."""
SCL_SNOW = 11
SNOWY = ["2017-12-08", "2018-01-07", "2018-02-06", "2018-02-16", "2018-03-28"]
SNOWY += ["2019-02-16", "2020-02-01", "2020-02-16"]
EVENTS = {
    "Wet soil": ("s2_pannonia_crops", ["2021-05-21"], None),
    "Harvest": ("s2_pannonia_crops", ["2021-07-10", "2021-07-15", "2021-07-30"], None),
    "Snow that lies for weeks": ("s2_romania_winters", SNOWY, SCL_SNOW),
    "Snow on one date": ("s2_romania_winters", ["2020-03-27", "2020-11-22"], SCL_SNOW),
}
"""The series, the dates, and the scene class that shows the event if it covers only a part."""


def declouded(path: Path) -> xr.Dataset:
    """Adds to a series the flags `unmasked` and `replaced`, from a run with the default settings."""
    series = xr.load_dataset(path)
    bands = series[[band for band in BANDS if band in series]].to_dataarray("band")
    mask, qa = (series.SCL, "s2-scl") if "SCL" in series else (series.cloud, None)
    unmasked = bands.notnull().all("band") & (series.cloud == 0)
    changed = (hnn_cli.decloud(bands, mask, qa=qa) != bands).any("band")
    return series.assign(unmasked=unmasked, replaced=changed & unmasked)


def on(series: xr.Dataset, days: list[str]) -> xr.Dataset:
    return series.isel(time=series.time.isin(np.array(days, "datetime64[ns]")))


def percent(flags: xr.DataArray, among: xr.DataArray) -> float | None:
    return 100 * float(flags.where(among).mean()) if among.any() else None


def both_sides(series: xr.Dataset, labels: dict[str, list[str]]) -> dict[str, float | None]:
    """Returns the shares of cloudless land that were replaced, and of unmasked cloud that were left."""
    clear, cloudy = on(series, labels["clear"]), on(series, labels["partly_cloudy"])
    by_date = clear.replaced.where(clear.unmasked).mean(("y", "x"))
    is_bright = cloudy.blue - clear.blue.median("time") > BRIGHT_CLOUD
    votes = [cloudy[name].isin([1, 2]) for name in NETWORKS if name in cloudy]
    agreed = xr.concat(votes, "network").all("network") if votes else False
    return {
        "Cloudless dates, erased": percent(clear.replaced, clear.unmasked),
        "The worst of them": 100 * float(by_date.max()),
        "Bright cloud, left": percent(~cloudy.replaced, cloudy.unmasked & is_bright),
        "The networks' cloud and shadow, left": percent(~cloudy.replaced, cloudy.unmasked & agreed),
    }


def show(rows: list[dict]) -> None:
    label, *keys = rows[0]
    click.echo(Table([Column(label, label), *(Column(key, key, ".1f") for key in keys)], rows).to_markdown())


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(folder: Path) -> None:
    warnings.simplefilter("ignore")
    labels = json.loads((folder / "labels.json").read_text("utf-8"))
    results = {name: declouded(folder / f"{name}.nc") for name in labels}
    show([{"Series, in percent": name, **both_sides(results[name], labels[name])} for name in labels])
    rows = []
    for event, (name, days, scene_class) in EVENTS.items():
        dates = on(results[name], days)
        shown = dates.unmasked & (scene_class is None or scene_class == dates.SCL)
        rows.append({"Event, in percent": event, "Erased": percent(dates.replaced, shown)})
    show(rows)


if __name__ == "__main__":
    main()
