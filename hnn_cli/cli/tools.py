"""The commands that restore nothing: info, evaluate and simulate-noise."""

from typing import Any

import click

from hnn_cli.cli import options, progress
from hnn_cli.cli.main import report_error
from hnn_cli.errors import blamed_on, public_name
from hnn_cli.options.config import load_settings

_INFO_EXAMPLES = """\b
Examples:
  hnn info cube.tif other.mat
  hnn info cube.h5 --var data --axes byx --json
  hnn info scenes/ --qa s2-scl --screen
  hnn info --series 2023*.tif"""


@click.command("info", epilog=_INFO_EXAMPLES)
@click.argument("inputs", metavar="IN...", nargs=-1, required=True)
@click.option("--series", is_flag=True, help="Read the inputs together as one series, as decloud does.")
@options.flags_of("info")
def info(inputs: tuple[str, ...], series: bool, as_json: bool, **flags: Any) -> None:
    """Say how each input is understood.

    Prints its axes, size, type, missing share, dates and CRS. A folder, a CSV list or a quoted glob is one
    series. An input that cannot be read is reported, and the others go on.
    """
    from hnn_cli.commands.description import as_record, as_tables, describe
    from hnn_cli.commands.memory import limited
    from hnn_cli.commands.report import json_text

    settings = load_settings(flags["config"], flags, "info")
    groups = [inputs] if series else [(name,) for name in inputs]
    found, errors = [], []
    with limited(settings), progress.shown(flags["quiet"]):
        for group in groups:
            name = public_name(group[0]) + f" and {len(group) - 1} more" * (len(group) > 1)
            try:
                found.append(describe(name, group, settings, series))
            except Exception as error:
                errors.append((name, blamed_on(name, error)))

    if as_json and len(groups) > 1:
        failed = [{"file": name, "error": str(error)} for name, error in errors]
        click.echo(json_text({"results": [as_record(each) for each in found], "errors": failed}))
    elif as_json and found:
        click.echo(json_text(as_record(found[0])))
    elif found:
        click.echo("\n".join(table.to_text() for each in found for table in as_tables(each)), nl=False)
    for each in found:
        for warning in each.warnings:
            progress.say(f"Warning: {each.name}: {warning}")
    click.get_current_context().exit(max((report_error(error) for _, error in errors), default=0))


_EVALUATE_EXAMPLES = """\b
Examples:
  hnn evaluate clean.mat ours.mat theirs.tif
  hnn evaluate clean.h5 results/*.h5 --metrics scores.csv
  hnn evaluate clear/ restored/ --by date --data-range 10000"""


@click.command("evaluate", epilog=_EVALUATE_EXAMPLES)
@click.argument("reference")
@click.argument("restored", nargs=-1, required=True)
@options.flags_of("evaluate")
def evaluate(reference: str, restored: tuple[str, ...], **flags: Any) -> None:
    """Score restored cubes against a reference.

    Prints PSNR, SSIM, ERGAS and SAM, one row a file. A file that cannot be scored is reported, and the
    others go on. A series is one argument: a folder, a CSV list or a quoted glob.
    """
    from hnn_cli.commands import evaluation
    from hnn_cli.commands.memory import limited
    from hnn_cli.commands.report import json_text

    settings = load_settings(flags["config"], flags, "evaluate")
    with limited(settings), progress.shown(flags["quiet"]):
        table, errors = evaluation.evaluate(reference, restored, settings, flags["metrics_file"])
    if flags["as_json"]:
        scores = table.to_dict() if table else {"results": [], "notes": []}
        failed = [{"file": name, "error": str(error)} for name, error in errors]
        click.echo(json_text({"reference": public_name(reference), **scores, "errors": failed}))
    elif table:
        click.echo(table.to_text(), nl=False)
    click.get_current_context().exit(max((report_error(error) for _, error in errors), default=0))


_SIMULATE_NOISE_EXAMPLES = """\b
Cases, on bands scaled to [0, 1] and with σ out of 255:
  1  Gaussian, σ 75               4  case 2 and stripes
  2  Gaussian, σ from 30 to 100   5  case 2 and dead lines
  3  case 2 and impulses          6  case 2 and all three

\b
Examples:
  hnn simulate-noise cube.tif --case 3
  hnn simulate-noise cube.tif --config slanted-stripes
  hnn simulate-noise cube.mat --config custom --seed 1 -o noisy.h5"""


@click.command("simulate-noise", epilog=_SIMULATE_NOISE_EXAMPLES)
@click.argument("source", metavar="IN")
@options.flags_of("simulate-noise")
def simulate_noise(source: str, quiet: bool, **flags: Any) -> None:
    """Write a noisy copy of a cube.

    The copy is float32 in the input's units. With the same seed it is the cube that `hnn denoise --case`
    restores.
    """
    from hnn_cli.commands import evaluation
    from hnn_cli.commands.memory import limited
    from hnn_cli.commands.report import json_text

    settings = load_settings(flags["config"], flags, "simulate-noise")
    with limited(settings), progress.shown(quiet):
        record = evaluation.simulate_noise(source, flags["output"], settings)
    if flags["as_json"]:
        click.echo(json_text(record))
    if not quiet:
        for note in *record["notes"], f"Wrote {record['output']}":
            progress.say(note)
