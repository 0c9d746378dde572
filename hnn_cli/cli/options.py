"""Every flag that more than one command takes, so that it has one name and one help text.

A flag that a config can also set defaults to None, which means "not given". Paths stay as typed.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import click

from hnn_cli.settings import METHODS, SOLVERS

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    """One decorator that adds all the options, in this order."""
    return lambda command: reduce(lambda done, add: add(done), reversed(decorators), command)


def file_option(*names: str, help: str) -> Decorator:
    return click.option(*names, type=click.Path(readable=False), metavar="FILE", help=help)


def choice(*values: str) -> click.Choice:
    return click.Choice(values, case_sensitive=False)


output = click.option(
    "-o",
    "--output",
    type=click.Path(readable=False),
    metavar="OUT",
    help="Where to write; the suffix sets the format.  [default: beside the input]",
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
config = file_option("--config", help="YAML settings, or the name of a shipped config. Flags win over it.")
seed = click.option("--seed", type=int, help="Seed of simulations and checks.  [default: 0]")
threads = click.option("--threads", type=int, help="Threads to compute on.  [default: every core]")
as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object in place of the tables."
)
quiet = click.option("-q", "--quiet", is_flag=True, help="No progress and no notes; warnings still show.")
case = click.option("--case", type=int, metavar="1..6", help="Add this noise case of the paper.")

variable = click.option(
    "--var", "variable", metavar="NAME", help="The cube in a .mat, .h5 or .nc file; A,B,C for one a band."
)
axes = click.option("--axes", metavar="LETTERS", help="Stored order of y, x, b and t, such as byx.")
nodata = click.option("--nodata", type=float, metavar="V", help="A further value that means missing.")
reading = together(variable, axes, nodata)

masking = together(
    click.option(
        "--mask",
        "masks",
        multiple=True,
        metavar="FILE",
        help="Nonzero where data is missing or cloudy. A file, folder or glob; may be repeated.",
    ),
    click.option("--mask-var", "mask_variable", metavar="NAME", help="The variable that holds the mask."),
    click.option("--invert-mask", is_flag=True, help="The mask is nonzero where data is good."),
    click.option(
        "--qa",
        metavar="PRESET",
        help="The masks are quality bands: landsat-c2, landsat-c1-bqa, landsat-c1-pixel-qa, s2-scl, "
        "s2-qa60, hls-fmask or theia-clm.",
    ),
    click.option("--qa-bits", metavar="N,N", help="Hide pixels with any of these bits set; 0 is the lowest."),
    click.option("--qa-classes", metavar="N,N", help="Hide pixels of these classes."),
    click.option(
        "--dilate", type=click.IntRange(min=0), default=0, metavar="PIXELS", help="Grow the masks this far."
    ),
    click.option("--fill-outside", is_flag=True, help="Also fill what lies outside the footprint."),
)

solving = together(
    click.option(
        "--method", type=choice(*METHODS), metavar="NAME", help=f"{', '.join(METHODS)}.  [default: hnn-plus]"
    ),
    click.option("--solver", type=choice(*SOLVERS), help="Solver of --method hnn.  [default: fast]"),
    click.option("--tolerance", type=float, help="Stop once the relative change falls below this."),
    click.option("--max-iterations", type=int, metavar="N", help="Stop after this many iterations."),
    click.option("--no-scale", is_flag=True, help="Do not scale each band to [0, 1] before solving."),
    click.option("--device", metavar="NAME", help="cpu, or cuda[:N] with hnn-cli[gpu].  [default: cpu]"),
    threads,
)

metrics = file_option("--metrics", "metrics_file", help="Write the scores to a .csv, .json or .md file.")
convention = click.option(
    "--convention", type=choice("standard", "paper"), help="How scores are defined.  [default: standard]"
)
data_range = click.option(
    "--data-range", type=float, metavar="R", help="Peak for PSNR and SSIM.  [default: each band's range]"
)
by = click.option("--by", type=choice("band", "date"), help="One row of results for each band or date.")
scoring = together(metrics, convention, data_range, by)

max_memory = click.option(
    "--max-memory",
    metavar="SIZE",
    help="Work in tiles so as to stay under this, such as 2GB.  [default: half of the memory]",
)
