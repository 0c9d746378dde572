"""The command `hnn simulate-noise`."""

from typing import Any

import click

from hnn_cli.cli import options, progress
from hnn_cli.options.config import load_config

_EXAMPLES = """\b
Cases, on bands scaled to [0, 1] and with σ out of 255:
  1  Gaussian, σ 75               4  case 2 and stripes
  2  Gaussian, σ from 30 to 100   5  case 2 and dead lines
  3  case 2 and impulses          6  case 2 and all three

\b
Examples:
  hnn simulate-noise cube.tif --case 3
  hnn simulate-noise cube.tif --config slanted-stripes
  hnn simulate-noise cube.mat --config custom --seed 1 -o noisy.h5"""


@click.command("simulate-noise", epilog=_EXAMPLES)
@click.argument("source", metavar="IN")
@options.flags_of("simulate-noise")
def command(source: str, quiet: bool, **flags: Any) -> None:
    """Write a noisy copy of a cube.

    The copy is float32 in the input's units. With the same seed it is the cube that `hnn denoise --case`
    restores.
    """
    from hnn_cli.commands.evaluation import simulate_noise
    from hnn_cli.commands.memory import limited
    from hnn_cli.commands.report import json_text

    settings = load_config(flags["config"], flags, "simulate-noise")
    with limited(settings), progress.shown(quiet):
        record = simulate_noise(source, flags["output"], settings)
    if flags["as_json"]:
        click.echo(json_text(record))
    if not quiet:
        for note in *record["notes"], f"Wrote {record['output']}":
            progress.say(note)
