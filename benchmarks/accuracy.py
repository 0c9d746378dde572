"""Measures the installed `hnn` on small real cubes, and prints Markdown tables.

    python benchmarks/accuracy.py CUBES headline

CUBES is a folder with the cubes that docs/methods/measurements.md lists.
"""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import click
import numpy as np
from mosaics import load

from hnn_cli.commands.report import Column, Table
from hnn_cli.options.settings import SolverSettings
from hnn_cli.solvers.hnn import default_sparse_weight, haar_nuclear_norm
from hnn_cli.solvers.methods import solve

HYPERSPECTRAL = "indian_pines", "reno", "jasper_ridge", "hydice_urban"
SERIES = "s2_california", "l8_sawtell", "s2_romania"
SOLVERS = {
    "paper's solver": ("--method", "hnn", "--solver", "paper"),
    "hnn": ("--method", "hnn"),
    "hnn-plus": (),
}


class Bench:
    def __init__(self, cubes, folder):
        self.cubes, self.folder = cubes, folder
        clouds = "decloud", "--simulate", cubes / "cloud_masks.h5"
        self.sampled = [(name, "5 % kept", ("inpaint", "--sr", "5%")) for name in HYPERSPECTRAL]
        self.clouded = [(name, "clouds", clouds) for name in SERIES]
        self.noisy = [(name, "noise case 6", ("denoise", "--case", "6")) for name in HYPERSPECTRAL]
        self.gapped = [
            (name, shape, ("inpaint", "--config", shape, "--sr", kept))
            for name in HYPERSPECTRAL[:2]
            for shape, kept in (("pixels", "50%"), ("stripes", "90%"), ("blocks", "90%"))
        ]

    def run(self, name, command, *flags):
        """The run's record, with the seconds of the whole command."""
        files = self.cubes / f"{name}.h5", "-o", self.folder / "output.h5", "--overwrite"
        started = time.perf_counter()
        printed = subprocess.check_output(["hnn", *command, *files, *flags, "--json", "--quiet"])
        return json.loads(printed) | {"seconds": time.perf_counter() - started}

    def written(self, name):
        return load(self.folder / f"{name}.h5").astype(float)


def print_table(jobs, measure):
    rows = [{"Cube": name, "Damage": damage, **measure(name, command)} for name, damage, command in jobs]
    click.echo(Table([Column(key, key) for key in rows[0]], rows).to_markdown())


@click.group(help=__doc__)
@click.argument("cubes", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.pass_context
def main(context, cubes):
    context.obj = Bench(cubes, Path(context.with_resource(tempfile.TemporaryDirectory())))


@main.command()
@click.pass_obj
def headline(bench):
    """PSNR and seconds of the paper's solver, hnn and hnn-plus."""

    def measure(name, command):
        runs = {label: bench.run(name, command, *flags) for label, flags in SOLVERS.items()}
        return {label: f"{r['scores']['psnr']:.1f} dB, {r['seconds']:.1f} s" for label, r in runs.items()}

    print_table(bench.sampled + bench.clouded + bench.noisy, measure)


@main.command()
@click.pass_obj
def objective(bench):
    """How far the fast solver's objective lies above that of the paper's solver."""

    def measure(name, command):
        bench.run(name, command, "--method", "interpolate", "--save-degraded", bench.folder / "damaged.h5")
        damaged = bench.written("damaged")
        damaged = damaged.reshape(*damaged.shape[:2], -1)[
            : len(damaged) // 2 * 2, : damaged.shape[1] // 2 * 2
        ]
        damaged -= np.nanmin(damaged, (0, 1))
        damaged /= np.nanmax(damaged, (0, 1))
        found, is_robust = {}, command[0] == "denoise"
        for solver, dtype in ("paper", np.float64), ("fast", np.float32):
            result = solve(command[0], damaged.astype(dtype), SolverSettings("hnn", solver))
            estimate = result.estimate if is_robust else np.where(np.isnan(damaged), result.estimate, damaged)
            misfit = default_sparse_weight(*damaged.shape[:2]) * np.nansum(np.abs(estimate - damaged))
            found[solver] = haar_nuclear_norm(estimate) + misfit, result.iterations
        (paper, paper_rounds), (fast, fast_rounds) = found.values()
        return {
            "Fast over paper": f"{fast / paper - 1:+.3%}",
            "Iterations": f"{fast_rounds} and {paper_rounds}",
        }

    print_table(bench.sampled + bench.clouded + bench.noisy, measure)


@main.command()
@click.pass_obj
def trust(bench):
    """The RMSE that --check expects over the true one, and the share within two standard errors."""

    def measure(name, command):
        expected = bench.run(name, command, "--uncertainty", bench.folder / "errors.h5")["check"]["rmse"]
        standard = bench.written("errors")
        filled = np.isfinite(standard)
        errors = np.abs(bench.written("output") - load(bench.cubes / f"{name}.h5"))[filled]
        return {
            "Expected over true RMSE": f"{expected / np.sqrt(np.mean(errors**2)):.2f}",
            "Within ±2 standard errors": f"{np.mean(errors <= 2 * standard[filled]):.1%}",
        }

    print_table(bench.sampled + bench.gapped + bench.clouded, measure)


if __name__ == "__main__":
    main()
