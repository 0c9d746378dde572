"""The command `hnn info`."""

from typing import Any

import click

from hnn_cli.cli import options, progress
from hnn_cli.cli.main import report_error
from hnn_cli.errors import blamed_on, public_name
from hnn_cli.options.config import load_config

_EXAMPLES = """\b
Examples:
  hnn info cube.tif other.mat
  hnn info cube.h5 --var data --axes byx --json
  hnn info scenes/ --qa s2-scl --screen
  hnn info --series 2023*.tif"""


@click.command("info", epilog=_EXAMPLES)
@click.argument("inputs", metavar="IN...", nargs=-1, required=True)
@click.option("--series", is_flag=True, help="Read the inputs together as one series, as decloud does.")
@options.flags_of("info")
def command(inputs: tuple[str, ...], series: bool, as_json: bool, **flags: Any) -> None:
    """Say how each input is understood.

    Prints its axes, size, type, missing share, dates and CRS. A folder, a CSV list or a quoted glob is one
    series. An input that cannot be read is reported, and the others go on.
    """
    from hnn_cli.commands.description import as_record, as_tables, describe
    from hnn_cli.commands.memory import limited
    from hnn_cli.commands.report import json_text

    settings = load_config(flags["config"], flags, "info")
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
