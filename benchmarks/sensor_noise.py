"""Measures `denoise` on the noise of real sensors, beside PCA, MNF and BM4D, and prints Markdown tables.

    python benchmarks/sensor_noise.py table CUBES/reno.h5
    python benchmarks/sensor_noise.py absorption CUBES/reno.h5 CUBES/jasper_ridge.h5
    python benchmarks/sensor_noise.py few CUBES/reno.h5
    python benchmarks/sensor_noise.py picture docs/guide/residuals.png CUBES/{indian_pines,hydice_urban}.h5

Each file holds a rows × cols × bands dataset `cube`. The table has BM4D if the package `bm4d` is installed.
"""

import warnings
from importlib.util import find_spec
from pathlib import Path

import click
import numpy as np
from mosaics import load

import hnn_cli
from hnn_cli.commands.report import Column, Table
from hnn_cli.options.config import load_settings
from hnn_cli.scoring.noise import add_noise

SIDE = 100
RANDOM = "white", "photons", "shared-by-bands", "shared-by-pixels"
STRIPES = "offset-stripes", "gain-stripes", "slit-stripes", "partial-stripes", "slanted-stripes", "dead-block"
RANKS = *range(1, 13), 15, 20, 30
BM4D_COMPONENTS = 12
CUBE = click.Path(exists=True, dir_okay=False, path_type=Path)


def corner(path):
    return load(path)[:SIDE, :SIDE].astype(np.float32)


def psnr(clean, other):
    error = np.square(other - clean, dtype=float).mean((0, 1))
    return float(np.mean(10 * np.log10(np.ptp(clean, (0, 1)) ** 2 / error)))


def best_rank(clean, noisy, method):
    """The truth picks the rank, which no user can do."""
    return max(psnr(clean, hnn_cli.denoise(noisy, method=method, rank=rank)) for rank in RANKS)


def bm4d_on_components(clean, noisy):
    """BM4D on the leading principal components, each scaled by the noise that it truly holds."""
    from bm4d import bm4d

    mean, scale = noisy.mean((0, 1)), np.ptp(clean, (0, 1))
    centred = (noisy - mean) / scale
    axes = np.linalg.svd(centred.reshape(-1, len(scale)), full_matrices=False)[2][:BM4D_COMPONENTS]
    sigma = ((noisy - clean) / scale @ axes.T).std((0, 1))
    return bm4d(centred @ axes.T / sigma, 1.0) * sigma @ axes * scale + mean


def echo(rows):
    columns = [Column(key, key, "" if isinstance(value, str) else ".1f") for key, value in rows[0].items()]
    click.echo(Table(columns, rows).to_markdown())


@click.group(help=__doc__)
def main():
    warnings.simplefilter("ignore")


@main.command()
@click.argument("path", type=CUBE)
@click.option("--seed", default=0)
@click.option("--bm4d/--no-bm4d", default=find_spec("bm4d") is not None, help="It is slow.")
def table(path, seed, bm4d):
    """PSNR for each shipped kind of noise."""
    clean, rows = corner(path), []
    for name in *RANDOM, *STRIPES:
        noisy = add_noise(clean, load_settings(f"noise/{name}", {}, "denoise").noise, seed)
        row = {"Noise": name, "Noisy": psnr(clean, noisy)}
        row |= {method.upper(): best_rank(clean, noisy, method) for method in ("pca", "mnf")}
        if bm4d:
            row["BM4D"] = psnr(clean, bm4d_on_components(clean, noisy))
        rows.append(row | {"hnn-plus": psnr(clean, hnn_cli.denoise(noisy))})
    echo(rows)


@main.command()
@click.argument("paths", type=CUBE, nargs=-1, required=True)
def absorption(paths):
    """The percent of its depth that a 3 % absorption, 3.5 bands wide, keeps in a disc of 37 pixels."""
    rows = []
    for path in paths:
        cube = corner(path)
        y, x, band = np.ogrid[tuple(map(slice, cube.shape))]
        disc, without, row = (y - 60) ** 2 + (x - 30) ** 2 <= 10, hnn_cli.denoise(cube), {"Cube": path.stem}
        for place in 0.15, 0.4, 0.7:
            line = np.exp(-0.5 * ((band - int(place * band.size)) / 1.5) ** 2)
            change = (-0.03 * line * disc * cube).astype(np.float32)
            kept = hnn_cli.denoise(cube + change) - without
            row[f"At {place:.0%} of the bands"] = 100 * float(np.vdot(kept, change) / np.vdot(change, change))
        rows.append(row)
    echo(rows)


@main.command()
@click.argument("path", type=CUBE)
def few(path):
    """The gain in PSNR on a few evenly spaced bands, under each kind of random noise."""
    cube, rows = corner(path), []
    for count in 1, 4, 8, 16:
        clean, row = cube[..., np.linspace(5, cube.shape[2] - 6, count).astype(int)], {"Bands": str(count)}
        for name in "white", "shared-by-bands", "shared-by-pixels":
            noisy = add_noise(clean, load_settings(f"noise/{name}", {}, "denoise").noise, 0)
            row[name] = psnr(clean, hnn_cli.denoise(noisy)) - psnr(clean, noisy)
        rows.append(row)
    echo(rows)


@main.command()
@click.argument("output", type=click.Path(dir_okay=False, path_type=Path))
@click.argument("paths", type=CUBE, nargs=-1, required=True)
def picture(output, paths):
    """Of cubes as they are: the third noisiest band, the most striped of the rest, and what was removed."""
    from matplotlib.figure import Figure
    from PIL import Image

    figure = Figure(figsize=(11, 2.1 * len(paths)), layout="constrained")
    for path, panels in zip(paths, figure.subplots(len(paths), 6, squeeze=False), strict=True):
        cube = load(path).astype(np.float32)
        result = hnn_cli.denoise(cube)
        removed = (cube - result) / cube.std((0, 1))
        stripes = np.maximum(*(np.diff(removed.mean(axis), axis=0).std(0) for axis in (0, 1)))
        noisiest = np.argsort(-removed.std((0, 1)))
        stripes[noisiest[:3]] = 0
        for band, trio in zip((noisiest[2], stripes.argmax()), (panels[:3], panels[3:]), strict=True):
            stretch, limit = np.percentile(cube[..., band], [1, 99]), 3 * removed[..., band].std()
            views = (cube, stretch), (result, stretch), (removed, (-limit, limit))
            titles = f"{path.stem}, band {band + 1}", "denoised", "residual, ±3 deviations"
            for panel, (values, (low, high)), title in zip(trio, views, titles, strict=True):
                panel.imshow(values[..., band], "gray", vmin=low, vmax=high, interpolation="nearest")
                panel.set_title(title, fontsize=9)
                panel.set_axis_off()
    figure.savefig(output, dpi=96)
    Image.open(output).convert("L").save(output, optimize=True)


if __name__ == "__main__":
    main()
