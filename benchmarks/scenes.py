"""Measures the installed `hnn` on large mosaics, and prints Markdown tables. Needs Linux.

    python benchmarks/scenes.py CUBES large

CUBES is a folder with reno.h5, s2_california.h5 and cloud_masks.h5.
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np
import psutil
import shapely
from mosaics import GRID, Mosaic, read
from pyogrio import raw

from hnn_cli.commands.report import Column, Table
from hnn_cli.cube.windows import Tiling

TASKS = ("inpaint", "decloud", "denoise")
LARGE_SIDES = {"inpaint": 1536, "decloud": 3072, "denoise": 1536}
# A child's peak memory starts at its parent's, so a small process stands between this one and hnn.
MEASURING = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


@dataclass(frozen=True)
class Finished:
    output: Path
    record: dict
    seconds: float
    peak_mb: float


class Trial:
    """One degraded mosaic on disk, and runs of hnn on it."""

    def __init__(self, mosaic, folder, flags):
        self.mosaic, self._folder, self._flags = mosaic, folder, flags
        self._input = mosaic.write_degraded(folder / "input")

    def start(self, name, *flags, launcher=(), task=None):
        command = [
            "hnn",
            task or self.mosaic.task,
            self._input,
            "-o",
            self._output(name),
            *self._flags,
            *flags,
        ]
        return subprocess.Popen([*launcher, *map(str, command), "--json", "--quiet"], stdout=subprocess.PIPE)

    def run(self, name, *flags, meanwhile=lambda process: None, task=None):
        started = time.perf_counter()
        with self.start(name, *flags, launcher=(sys.executable, "-c", MEASURING), task=task) as process:
            meanwhile(process)
            printed = process.stdout.read()
        if process.returncode:
            raise click.ClickException(f"hnn failed on the run called {name}")
        seconds = time.perf_counter() - started
        record, kibibytes = printed.rsplit(maxsplit=1)
        return Finished(self._output(name), json.loads(record), seconds, int(kibibytes) * 1024 / 1e6)

    def tabulate(self, shapes):
        """Makes the table of polygons that are given in cols and rows."""
        placed = shapely.transform(shapes, lambda xy: np.column_stack(GRID["transform"] @ tuple(xy.T)))
        path, columns = self._folder / "fields.gpkg", [np.arange(len(shapes))]
        raw.write(path, shapely.to_wkb(placed), columns, ["field"], crs=GRID["crs"], geometry_type="Polygon")
        return self.run("table.csv", "--aoi", path, "--every", "10d", "--overwrite", task="timeseries")

    def wait_for_tiles(self, name, process, count):
        """Returns how many tiles are finished, once they are that many."""
        while (finished := len(list(self._folder.glob(f"{name}*.hnn-work/*.npz")))) < count:
            if process.poll() is not None:
                raise click.ClickException("the run ended before it could be disturbed: raise --scale")
            time.sleep(0.01)
        return finished

    def _output(self, name):
        return self._folder / (name if "." in name else name + self._input.suffix)


@dataclass(frozen=True)
class Bench:
    cubes: Path
    tasks: tuple
    scale: float
    method: str
    max_memory: str
    work: Path | None

    @contextmanager
    def trial(self, task, side):
        name = "s2_california" if task == "decloud" else "reno"
        mosaic = Mosaic.of(self.cubes, name, task, round(side * self.scale))
        with tempfile.TemporaryDirectory(dir=self.work) as folder:
            yield Trial(mosaic, Path(folder), ("--method", self.method, "--max-memory", self.max_memory))

    def table(self, measure, sides):
        """A row for each task. `measure` takes its trial and gives the cells."""
        rows = []
        for task in self.tasks:
            with self.trial(task, sides[task]) as trial:
                rows.append({"Task": task, "Scene": trial.mosaic.label, **measure(trial)})
            click.echo(rows[-1], err=True)
        click.echo(Table([Column(key, key) for key in rows[0]], rows).to_markdown())


def squared_errors(trial, finished):
    """By pixel and by channel. Each channel counts in units of its range, as in PSNR."""
    clean, restored = trial.mosaic.clean(), read(finished.output)
    by_pixel, by_channel = np.zeros(clean.shape[:2]), []
    for band, date in np.ndindex(clean.shape[2:]):
        truth = clean[:, :, band, date].astype(float)
        squares = ((restored[:, :, band, date] - truth) / np.ptp(truth)) ** 2
        by_pixel += squares
        by_channel.append(squares.mean())
    return by_pixel, np.array(by_channel)


def psnr(by_channel):
    return np.mean(-10 * np.log10(by_channel[by_channel > 0]))


def cost(finished):
    return {
        "Tiles": f"{finished.record['tiles']} of {finished.record['tile_size']}",
        "Seconds": f"{finished.seconds:.1f}",
        "Peak MB": f"{finished.peak_mb:.0f}",
    }


def in_tiles(trial):
    """The flags that cut a scene into about sixteen tiles."""
    return "--tile-size", max(trial.mosaic.side * 3 // 10, 32)


def is_equal(one, other):
    return "yes" if np.array_equal(read(one.output), read(other.output)) else "NO"


@click.group(help=__doc__)
@click.argument("cubes", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--task", "tasks", type=click.Choice(TASKS), multiple=True, default=TASKS)
@click.option("--scale", default=1.0, help="Multiplies the side of every scene.")
@click.option("--method", default="hnn-plus", show_default=True)
@click.option("--max-memory", default="1GB", show_default=True)
@click.option("--work", type=click.Path(path_type=Path), help="Scratch folder; `large` needs 5 GB.")
@click.pass_context
def main(context, **options):
    context.obj = Bench(**options)


@main.command()
@click.pass_obj
def large(bench):
    """Time and peak memory of each command on a large scene, against a tenth of its pixels."""
    commands = [(task, task, ()) for task in bench.tasks]
    commands += [("decloud", "timeseries", ("--every", "month"))] * ("decloud" in bench.tasks)
    rows = []
    for task, command, flags in commands:
        runs = []
        for side in LARGE_SIDES[task] / 10**0.5, LARGE_SIDES[task]:
            with bench.trial(task, side) as trial:
                runs.append(trial.run("output", *flags, task=command))
        tenth, whole = runs
        rows.append(
            {"Command": command, "Scene": trial.mosaic.label, **cost(whole)}
            | {f"{key}, a tenth": value for key, value in cost(tenth).items()}
            | {"Time ratio": f"{whole.seconds / tenth.seconds:.1f}"}
        )
        click.echo(rows[-1], err=True)
    click.echo(Table.plain(rows[0], rows).to_markdown())


@main.command()
@click.pass_obj
def seams(bench):
    """Tiled against untiled, and the RMSE where tiles overlap over the RMSE elsewhere."""

    def measure(trial):
        side = trial.mosaic.side
        tiled, untiled = trial.run("tiled"), trial.run("untiled", "--max-memory", "1TB")
        if tiled.record["tiles"] == 1:
            raise click.ClickException("the scene fits in one tile: lower --max-memory")
        cover = np.zeros((side, side), int)
        for tile in Tiling(side, side, tiled.record["tile_size"]).tiles:
            cover[tile.slices] += 1
        row = {key: cost(tiled)[key] for key in ("Tiles", "Peak MB")}
        # The ground along the borders may be harder or easier, which the untiled run's ratio shows.
        for name, finished in ("tiled", tiled), ("untiled", untiled):
            by_pixel, by_channel = squared_errors(trial, finished)
            ratio = np.sqrt(by_pixel[cover > 1].mean() / by_pixel[cover == 1].mean())
            row |= {f"dB, {name}": f"{psnr(by_channel):.2f}", f"Border ratio, {name}": f"{ratio:.3f}"}
        return row

    bench.table(measure, dict.fromkeys(TASKS, 1024))


@main.command()
@click.pass_obj
def resume(bench):
    """A run that is killed half-way and resumed, against an unbroken one."""

    def measure(trial):
        unbroken = trial.run("unbroken", *in_tiles(trial))
        tiles = unbroken.record["tiles"]
        with trial.start("broken", *in_tiles(trial)) as process:
            finished = trial.wait_for_tiles("broken", process, tiles // 2)
            process.kill()
        resumed = trial.run("broken", *in_tiles(trial), "--resume")
        return {
            "Killed after": f"{finished} of {tiles} tiles",
            "Seconds, unbroken": f"{unbroken.seconds:.1f}",
            "Seconds, resumed": f"{resumed.seconds:.1f}",
            "Equal": is_equal(resumed, unbroken),
        }

    bench.table(measure, dict.fromkeys(TASKS, 512))


@main.command()
@click.pass_obj
def dask(bench):
    """Two worker processes, also with one of them killed, against one process."""

    def measure(trial):
        def kill_a_worker(process):
            trial.wait_for_tiles("killed", process, 2)
            children = psutil.Process(process.pid).children(recursive=True)
            next(child for child in children if "spawn_main" in str(child.cmdline())).kill()

        alone = trial.run("alone", *in_tiles(trial))
        shared = trial.run("shared", *in_tiles(trial), "--workers", 2)
        killed = trial.run("killed", *in_tiles(trial), "--workers", 2, meanwhile=kill_a_worker)
        return {
            "Seconds, one process": f"{alone.seconds:.1f}",
            "Seconds, two workers": f"{shared.seconds:.1f}",
            "Equal": is_equal(shared, alone),
            "Equal with one killed": is_equal(killed, alone),
        }

    bench.table(measure, dict.fromkeys(TASKS, 512))


@main.command()
@click.pass_obj
def tables(bench):
    """Tables of one polygon over a series, of 10,000 fields in it, and of a field in each of two corners."""
    with bench.trial("decloud", 1500) as trial:
        side, rows = trial.mosaic.side, []
        step = side / 100
        centres = step * (np.mgrid[:100, :100].reshape(2, -1).T + 0.5)
        fields = shapely.buffer(shapely.points(centres), 0.55 * step, quad_segs=4)
        layouts = {
            "One polygon": [shapely.box(0, 0, side, side)],
            "10,000 fields": fields,
            "Two corners": fields[[0, -1]],
        }
        for name, shapes in layouts.items():
            runs = [trial.tabulate(shapes) for _ in range(3)]
            seconds, peak = np.median([run.seconds for run in runs]), max(run.peak_mb for run in runs)
            rows.append({"Features": name, "Seconds": f"{seconds:.1f}", "Peak MB": f"{peak:.0f}"})
    click.echo(Table.plain(rows[0], rows).to_markdown())


@main.command()
@click.option("--device", default="torch-cpu", show_default=True)
@click.pass_obj
def torch(bench, device):
    """A PyTorch device against NumPy."""

    def measure(trial):
        row = {}
        for name in "cpu", device:
            finished = trial.run(name, "--device", name, "--max-memory", "1TB")
            row[f"dB, {name}"] = f"{psnr(squared_errors(trial, finished)[1]):.3f}"
            row[f"Seconds, {name}"] = f"{finished.seconds:.1f}"
        return row

    bench.table(measure, dict.fromkeys(TASKS, 256))


if __name__ == "__main__":
    main()
