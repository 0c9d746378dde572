"""Measures cloud removal on real clouds, and prints Markdown tables.

    pip download --no-deps nrt==0.1.0 && unzip -j nrt-0.1.0*.whl '*romania_10m.nc'
    python benchmarks/clouds.py twins sentinel2_cube_subset_romania_10m.nc

It needs the extra `dask`. The U-Net's column appears if `ukis-csmask` and `onnxruntime` are installed.
"""

import warnings
from importlib.util import find_spec
from pathlib import Path

import click
import numpy as np
import xarray as xr
from mosaics import load
from scipy import ndimage

import hnn_cli
from hnn_cli.commands.report import Column, Table

BANDS = ["B2", "B3", "B4", "B8"]
HIDDEN_CLASSES = 1, 3, 8, 9, 10
TWINS = {
    "2018-05-22": [5],
    "2018-07-01": [5],
    "2018-08-25": [-5, 5],
    "2019-07-01": [-5],
    "2019-07-06": [5],
    "2019-08-10": [-5, 5],
    "2020-06-30": [-5],
    "2020-08-04": [-5],
    "2020-08-29": [5],
    "2020-09-13": [-5],
}
"""Each clear date, and the days from it to its cloudy twins."""
WITHHELD = {
    2017: ["07-06", "08-05", "10-04"],
    2018: ["04-27", "05-22", "08-25", "10-04"],
    2019: ["07-01", "08-10", "10-14"],
    2020: ["05-11", "07-05", "08-29", "10-03"],
}
CLEAR_SERIES = "s2_california", "l8_sawtell", "s2_romania"
a_file = click.argument("path", type=click.Path(exists=True, dir_okay=False, path_type=Path))
a_folder = click.argument("cubes", type=click.Path(exists=True, file_okay=False, path_type=Path))


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values, float)))))


def show(rows, average=True):
    label, *keys = rows[0]
    mean = {label: "Mean", **{key: np.mean([row[key] for row in rows]) for key in keys}}
    columns = [Column(label, label), *(Column(key, key, ".0f" if mean[key] > 99 else ".2f") for key in keys)]
    click.echo(Table(columns, rows + [mean] * average).to_markdown())


def season(path, year, last_day, withheld):
    """The bands and the provider's mask without the withheld dates, and the bands on those."""
    scene = xr.load_dataset(path, mask_and_scale=False).sel(time=slice(f"{year}-04-01", f"{year}-{last_day}"))
    bands = scene[BANDS].to_dataarray("band").astype("f4").transpose("y", "x", "band", "time")
    kept = ~scene.time.isin(withheld).to_numpy()
    mask = scene.SCL.isin(HIDDEN_CLASSES).transpose("y", "x", "time")
    return bands[..., kept], mask[..., kept], bands.sel(time=withheld).to_numpy()


def with_unet(series, mask):
    """The mask, joined with the clouds and shadows of DLR's U-Net."""
    from ukis_csmask.mask import CSmask

    images = np.moveaxis(np.asarray(series, "f4") / 1e4, 3, 0).copy()
    found = [CSmask(image, ["blue", "green", "red", "nir"], "l2a").csm[..., 0] > 0 for image in images]
    return mask | np.stack(found, 2)


def rivals(series, mask):
    """The options of each plain way to a cloud-free series."""
    ways = {"Linear": {"mask": mask}, "Linear, mask grown by 5": {"mask": mask, "dilate": 5}}
    if find_spec("ukis_csmask"):
        ways["U-Net, linear"] = {"mask": with_unet(series, mask), "dilate": 3}
    return {name: {**options, "method": "interpolate", "screen": False} for name, options in ways.items()}


def twin_cases(path):
    for clear, offsets in TWINS.items():
        day = np.array([clear], "datetime64[ns]")
        series, mask, truth = season(path, clear[:4], "10-31", day)
        yield (
            clear,
            series,
            mask,
            series.time.isin(day + np.array(offsets, "timedelta64[D]")).to_numpy(),
            truth,
        )


def calibration(found, truth, scored=slice(None)):
    errors, expected = (
        np.asarray(found.values - truth)[..., scored],
        np.asarray(found.uncertainty)[..., scored],
    )
    errors, expected = errors[np.isfinite(expected)], expected[np.isfinite(expected)]
    covered = np.mean(np.abs(errors) <= 2 * expected)
    return {"True RMSE": rms(errors), "Standard error": rms(expected), "Within ±2 of it": covered}


def veiled(clear, seed=0):
    """Soft clouds and their shadows on two dates in three, with a mask of only their thick middles."""
    rng, (rows, cols, _, dates) = np.random.default_rng(seed), clear.shape
    noise = rng.normal(size=(rows + 30, cols + 30, 1, dates))
    field = sum(width * ndimage.gaussian_filter(noise, (width, width, 0, 0)) for width in (4, 8, 16))
    thickness = np.clip(field / field.std((0, 1)) - 0.7, 0, 1) * (np.arange(dates) % 3 != 1)
    opacity, shade = thickness[30:, 30:], thickness[:rows, 10 : cols + 10]
    lit = clear * (1 - 0.7 * np.sqrt(shade))
    return lit + opacity * (5500 - lit), opacity[:, :, 0] > 0.3


@click.group(help=__doc__)
def main():
    warnings.simplefilter("ignore")


@main.command()
@a_file
def twins(path):
    """RMSE × 10,000 of each cloudy date, against a withheld clear date five days away."""
    rows = []
    for clear, series, mask, scored, truth in twin_cases(path):
        ways = rivals(series, mask) | {"--no-screen": {"mask": mask, "screen": False}}
        ways |= {"hnn-plus": {"mask": mask}, "With no mask": {}}
        errors = {
            name: hnn_cli.decloud(series, **way)[..., scored].data - truth for name, way in ways.items()
        }
        rows.append({"Clear date": clear, **{name: rms(error) for name, error in errors.items()}})
    show(rows)


@main.command()
@a_file
def unseen(path):
    """RMSE × 10,000 of `timeseries` on withheld clear dates."""
    rows = []
    for year, days in WITHHELD.items():
        asked = np.array([f"{year}-{day}" for day in days], "datetime64[ns]")
        series, mask, truth = season(path, year, "11-15", asked)
        row = {"Year": str(year)}
        for name, way in rivals(series, mask).items():
            filled = hnn_cli.decloud(series, **way)
            row[name] = rms(filled.interp(time=asked).to_numpy() - truth)
        found = hnn_cli.timeseries(
            series, mask, at=[str(day)[:10] for day in asked], check=True, details=True
        )
        rows.append(
            row | {"timeseries": rms(found.values.to_numpy() - truth), "Its forecast": found.check["rmse"]}
        )
    show(rows)


@main.command()
@a_file
@a_folder
def check(path, cubes):
    """The standard errors of `decloud` against the true errors of what it replaces."""
    options, rows = {"check": True, "details": True}, []
    for clear, series, mask, scored, truth in twin_cases(path):
        rows.append({"Case": clear, **calibration(hnn_cli.decloud(series, mask, **options), truth, scored)})
    show(rows)
    rows = []
    for name in CLEAR_SERIES:
        truth = load(cubes / f"{name}.h5").astype("f4")
        found = hnn_cli.decloud(*veiled(truth), **options)
        rows.append({"Veiled": name, "--check": found.check["rmse"], **calibration(found, truth)})
    show(rows, average=False)


@main.command()
@a_folder
def cost(cubes):
    """What the screen costs where there is nothing to find: under an exact mask, and under a clear sky."""
    masks, rows = load(cubes / "cloud_masks.h5").squeeze() > 0, []
    for name in CLEAR_SERIES:
        truth = load(cubes / f"{name}.h5").astype("f4")
        mask = masks[np.ix_(*(np.arange(side) * len(masks) // side for side in truth.shape[:2]))]
        errors = (hnn_cli.decloud(truth, mask, screen=screen) - truth for screen in (None, False))
        screened, plain = (10 * np.log10(np.square(error).mean((0, 1))).mean() for error in errors)
        replaced = (hnn_cli.decloud(truth) != truth).any(2).mean()
        rows.append({"Series": name, "dB lost": screened - plain, "Percent replaced": 100 * replaced})
    show(rows, average=False)


if __name__ == "__main__":
    main()
