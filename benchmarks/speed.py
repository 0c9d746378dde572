"""Times the installed `hnn`, and prints Markdown tables. Needs Linux and a quiet machine.

    python benchmarks/speed.py paper CUBES
    python benchmarks/speed.py year sentinel2_cube_subset_romania_10m.nc

benchmarks/clouds.py says where that series comes from.
"""

import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import click
import h5py
import numpy as np
import rasterio
import xarray as xr
from clouds import BANDS, HIDDEN_CLASSES, a_file, a_folder, with_unet
from mosaics import KEPT_SHARE, load
from scenes import MEASURING
from scipy import ndimage
from threadpoolctl import threadpool_limits

from hnn_cli.commands.report import Column, Table
from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.fill import clouds, regression
from hnn_cli.solvers.fill.spline import Graph, Spline

SENTINEL2_YEAR = 10_980**2 * 4 * 73
"""The entries of a whole tile: its four bands at 10 m, every five days."""


def show(rows):
    click.echo(Table([Column(key, key) for key in rows[0]], rows).to_markdown())


def run(folder, *arguments, output="output.h5"):
    """The seconds and peak megabytes of a whole command."""
    command = "hnn", *map(str, arguments), "-o", str(folder / output), "--overwrite", "--quiet"
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", MEASURING, *command], capture_output=True, text=True)
    if done.returncode:
        raise click.ClickException(done.stderr)
    return time.perf_counter() - started, int(done.stdout.split()[-1]) * 1024 / 1e6


def mirrored(cube, *shape):
    """Cut or mirrored along its first axes to this size."""
    cube = cube[tuple(map(slice, shape))]
    return np.pad(
        cube,
        [(0, size - now) for size, now in zip((*shape, *cube.shape[len(shape) :]), cube.shape, strict=True)],
        "symmetric",
    )


def stored(folder, cube, kept=True):
    with h5py.File(folder / "input.h5", "w") as file:
        file["cube"] = np.where(kept, cube, np.nan).astype("f4")
    return folder / "input.h5"


def noisy(folder, cube):
    run(folder, "simulate-noise", stored(folder, cube), "--case", 6, output="noisy.h5")
    return folder / "noisy.h5"


def sampled(folder, cube):
    return stored(folder, cube, np.random.default_rng(0).random(cube.shape, "f4") < KEPT_SHARE)


def write_scenes(folder, scene, side, tiled=True):
    """One GeoTIFF of bands and one of classes for each date."""
    folder.mkdir()
    grid = {
        "crs": "EPSG:32634",
        "transform": rasterio.Affine(10, 0, 6e5, 0, -10, 52e5),
        "width": side,
        "height": side,
    }
    for index, day in enumerate(scene.time.dt.strftime("%Y%m%d").to_numpy()):
        for label, names in ("image", BANDS), ("SCL", ["SCL"]):
            layers = np.stack([mirrored(scene[name][index].to_numpy(), side, side) for name in names])
            layout = {
                "count": len(names),
                "dtype": layers.dtype,
                "tiled": tiled,
                "compress": "deflate",
                "zlevel": 1,
            }
            with rasterio.open(folder / f"{day}_{label}.tif", "w", **grid, **layout) as file:
                file.write(layers)
                file.descriptions = names
    return folder


def write_netcdf(path, scene, side):
    """One compressed variable for each band and for the classes, with a chunk for each date."""
    layers = {name: mirrored(scene[name].to_numpy(), scene.time.size, side, side) for name in (*BANDS, "SCL")}
    cube = xr.Dataset({name: (("time", "y", "x"), own) for name, own in layers.items()}, {"time": scene.time})
    layout = {"zlib": True, "complevel": 1, "chunksizes": (1, side, side)}
    cube.to_netcdf(path, encoding=dict.fromkeys(layers, layout))
    return path


def load_year(path):
    """The first 36 dates from 2019 on."""
    return xr.load_dataset(path, mask_and_scale=False).sel(time=slice("2019", None)).isel(time=slice(36))


@click.group(help=__doc__)
@click.pass_context
def main(context):
    context.obj = Path(context.with_resource(tempfile.TemporaryDirectory()))


@main.command()
@a_folder
@click.pass_obj
def paper(folder, cubes):
    """The three tasks at the paper's sizes."""
    cube, series = (
        mirrored(load(cubes / "indian_pines.h5"), 256, 256, 193),
        mirrored(load(cubes / "s2_california.h5"), 512, 512),
    )
    series = np.concatenate([series, np.rot90(series[:, :, :3])], 2)
    clear = load(cubes / "cloud_masks.h5").reshape(512, 512, 1, -1) == 0
    inputs = {
        "inpaint": lambda: sampled(folder, cube),
        "denoise": lambda: noisy(folder, cube),
        "decloud": lambda: stored(folder, series, clear),
    }
    methods = {"hnn": ("--method", "hnn"), "hnn-plus": ()}
    rows = []
    for task, write in inputs.items():
        source = write()
        costs = {
            name: "{:.1f} s, {:.0f} MB".format(*run(folder, task, source, *flags))
            for name, flags in methods.items()
        }
        rows.append({"Task": task, **costs})
    show(rows)


@main.command()
@a_file
@click.option("--side", default=500, show_default=True)
@click.option("--max-memory", help="Also runs in tiles, and times only `decloud`.")
@click.pass_obj
def year(folder, path, side, max_memory):
    """Four bands on 36 dates with their real masks, from GeoTIFFs to GeoTIFFs."""
    scene = load_year(path)
    source, rows = write_scenes(folder / "scenes", scene, side), []
    lines = ["decloud --method interpolate", "decloud", "timeseries --every 10d"]
    for line in [f"decloud --max-memory {max_memory}"] if max_memory else lines:
        seconds, peak = run(folder, *line.split(), source, "--qa", "s2-scl", output="output/")
        hours = seconds / 3600 * SENTINEL2_YEAR / (side * side * len(BANDS) * scene.time.size)
        rows.append(
            {
                "Command": line,
                "Seconds": f"{seconds:.1f}",
                "MB": f"{peak:.0f}",
                "Hours a tile-year": f"{hours:.1f}",
            }
        )
    if find_spec("ukis_csmask") and not max_memory:
        series = mirrored(scene[BANDS].to_dataarray().transpose("y", "x", ...).to_numpy(), side, side)
        mask = mirrored(scene.SCL.isin(HIDDEN_CLASSES).transpose("y", "x", ...).to_numpy(), side, side)
        started = time.perf_counter()
        with_unet(series, mask)
        rows.append(
            dict.fromkeys(rows[0], "")
            | {"Command": "The U-Net's masks alone", "Seconds": f"{time.perf_counter() - started:.1f}"}
        )
    show(rows)


@main.command()
@a_file
@click.option("--side", default=1200, show_default=True)
@click.pass_obj
def layouts(folder, path, side):
    """That year in files of several layouts, in one piece and in tiles under 1 GB."""
    scene, rows = load_year(path), []
    sources = {
        "Tiled GeoTIFFs": write_scenes(folder / "tiled", scene, side),
        "Striped GeoTIFFs": write_scenes(folder / "striped", scene, side, tiled=False),
        "NetCDF with a chunk for each date": write_netcdf(folder / "series.nc", scene, side),
    }
    for name, source in sources.items():
        line = "decloud", source, "--qa", "s2-scl", "--max-memory"
        whole, tiled = (run(folder, *line, limit, output="output.nc")[0] for limit in ("16GB", "1GB"))
        rows.append(
            {"Input": name, "Seconds": f"{whole:.1f} to {tiled:.1f}", "Ratio": f"{tiled / whole:.2f}"}
        )
    show(rows)


@main.command()
@a_folder
@a_file
@click.option("--only", default="", help="Runs only the trials whose name has this text.")
@click.pass_obj
def growth(folder, cubes, path, only):
    """How many times as long ten times the data takes."""
    cube, scene = load(cubes / "reno.h5").astype("f4"), xr.load_dataset(path, mask_and_scale=False)

    def spectra(bands):
        return mirrored(ndimage.zoom(cube, (1, 1, bands / cube.shape[2]), order=1), 128, 128)

    def dates(count):
        scenes = write_scenes(folder / f"{count}", scene.isel(time=slice(-count, None)), 300)
        return "decloud", scenes, "--qa", "s2-scl"

    trials = {
        "inpaint, 100 to 1000 bands": (100, lambda bands: ("inpaint", sampled(folder, spectra(bands)))),
        "denoise, 100 to 1000 bands": (100, lambda bands: ("denoise", noisy(folder, spectra(bands)))),
        "decloud, 14 to 140 dates": (14, dates),
    }
    rows = []
    for name, (size, arguments) in trials.items():
        if only not in name:
            continue
        small, large = (run(folder, *arguments(each))[0] for each in (size, 10 * size))
        rows.append(
            {"Trial": name, "Seconds": f"{small:.1f} to {large:.1f}", "Ratio": f"{large / small:.1f}"}
        )
        click.echo(rows[-1], err=True)
    show(rows)


def best_seconds(work):
    moments = [time.perf_counter()]
    for _ in range(7):
        work()
        moments.append(time.perf_counter())
    return np.diff(moments).min()


@main.command()
@threadpool_limits.wrap(1)
def loops():
    """The hot loops of `decloud` on one core, against a matrix product and a sum of large arrays."""
    rng, side, bands, dates = np.random.default_rng(0), 512, 7, 9
    square, large = rng.random((1024, 1024), "f4"), rng.random((2, 2**24), "f4")
    flops = 2 * 1024**3 / best_seconds(lambda: square @ square)
    traffic = 3 * large[0].nbytes / best_seconds(lambda: np.add(*large, out=large[0]))
    values, gaps = (
        rng.random((side**2, bands * dates), "f4"),
        ndimage.gaussian_filter(rng.random((side, side, dates)), (6, 6, 0)) > 0.51,
    )
    gaps, channels, backend = gaps.reshape(-1, dates), bands * dates, Backend()

    conditionals = clouds._Conditionals.of(
        np.eye(channels) + 1, [slice(b, b + bands) for b in range(0, channels, bands)]
    )
    run_of = np.s_[: 2**14]
    mean, part = np.zeros_like(values[run_of]), values[run_of].copy()
    predictors = regression.Predictors(
        values, np.ones(channels, bool), values[:channels, :bands], values[:, 0]
    )
    features, pixels = regression._Features(predictors, (side, side), backend), np.flatnonzero(gaps[:, 0])
    samples = rng.random((regression.MOST_EDGES, len(features.scales)), "f4")
    spline, misfit = Spline(Graph.of((side, side), [1, 1]), 4, gaps[:, 0]), values[:, :bands].copy()
    # What each must at least compute or move: a step of the plate passes 15 times over its unknowns.
    trials = {
        "A sweep of the field": (
            lambda: conditionals.impute(part, mean, gaps[run_of], 1),
            0,
            3 * part.nbytes + 4 * channels * gaps[run_of].sum(),
        ),
        "The regression's features": (
            lambda: features.at(pixels[:4096]),
            0,
            4096 * 4 * 2 * len(features.scales),
        ),
        "The regression's moments": (lambda: samples.T @ samples, samples.size * samples.shape[1], 0),
        "Steps of the plate": (
            lambda: spline.relax(misfit, 8, backend),
            0,
            9 * 4 * len(pixels) * (15 * bands + 20),
        ),
    }
    click.echo(f"Limits: {flops / 1e9:.0f} GFLOP/s and {traffic / 1e9:.0f} GB/s\n")
    show(
        [
            {
                "Loop": name,
                "Limit": "arithmetic" if needed else "memory",
                "Share reached": f"{(needed / flops + moved / traffic) / best_seconds(work):.0%}",
            }
            for name, (work, needed, moved) in trials.items()
        ]
    )


if __name__ == "__main__":
    main()
