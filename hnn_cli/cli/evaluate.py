"""The command `hnn evaluate`."""

from typing import Any

import click

from hnn_cli.cli import options, progress
from hnn_cli.cli.main import report_error
from hnn_cli.errors import public_name
from hnn_cli.options.config import load_config

_EXAMPLES = """\b
Examples:
  hnn evaluate clean.mat ours.mat theirs.tif
  hnn evaluate clean.h5 results/*.h5 --metrics scores.csv
  hnn evaluate clear/ restored/ --by date --data-range 10000"""


@click.command("evaluate", epilog=_EXAMPLES)
@click.argument("reference")
@click.argument("restored", nargs=-1, required=True)
@options.flags_of("evaluate")
def command(reference: str, restored: tuple[str, ...], **flags: Any) -> None:
    """Score restored cubes against a reference.

    Prints PSNR, SSIM, ERGAS and SAM, one row a file. A file that cannot be scored is reported, and the
    others go on. A series is one argument: a folder, a CSV list or a quoted glob.
    """
    from hnn_cli.commands.evaluation import evaluate
    from hnn_cli.commands.memory import limited
    from hnn_cli.commands.report import json_text

    settings = load_config(flags["config"], flags, "evaluate")
    with limited(settings), progress.shown(flags["quiet"]):
        table, errors = evaluate(reference, restored, settings, flags["metrics_file"])
    if flags["as_json"]:
        scores = table.to_dict() if table else {"results": [], "notes": []}
        failed = [{"file": name, "error": str(error)} for name, error in errors]
        click.echo(json_text({"reference": public_name(reference), **scores, "errors": failed}))
    elif table:
        click.echo(table.to_text(), nl=False)
    click.get_current_context().exit(max((report_error(error) for _, error in errors), default=0))
