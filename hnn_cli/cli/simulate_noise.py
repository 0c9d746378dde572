from typing import Any

import click

from hnn_cli.cli import options, progress, streamed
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
def command(
    source: str,
    config: str | None,
    output: str | None,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> None:
    """Write a noisy copy of a cube.

    The copy is float32 in the input's units. With the same seed it is the cube that `hnn denoise --case`
    restores.
    """
    from dataclasses import asdict

    from hnn_cli.commands.report import json_text
    from hnn_cli.commands.simulation import simulate_noise

    settings = load_config(config, flags, "simulate-noise")
    with streamed.running(settings, quiet):
        run = simulate_noise(source, output, settings, overwrite)
    if as_json:
        click.echo(json_text(asdict(run)))
    if not quiet:
        for note in *run.notes, f"Wrote {run.output}":
            progress.say(note)
