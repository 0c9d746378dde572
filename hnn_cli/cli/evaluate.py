from typing import Any

import click

from hnn_cli.cli import options, streamed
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
@click.pass_context
def command(
    context: click.Context,
    reference: str,
    restored: tuple[str, ...],
    metrics_file: str | None,
    by: str | None,
    config: str | None,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> None:
    """Score restored cubes against a reference.

    Prints PSNR, SSIM, ERGAS and SAM, one row a file. A file that cannot be scored is reported, and the
    others go on. A series is one argument: a folder, a CSV list or a quoted glob.
    """
    from hnn_cli.commands.evaluation import evaluate
    from hnn_cli.commands.report import json_text

    settings = load_config(config, flags, "evaluate")
    with streamed.running(settings, quiet):
        result = evaluate(
            reference,
            restored,
            settings.scene,
            data_range=settings.data_range,
            convention=settings.convention,
            by=by,
            metrics_file=metrics_file,
            overwrite=overwrite,
        )
    if as_json:
        scores = result.table.to_dict() if result.table else {"results": [], "notes": []}
        errors = [{"file": name, "error": str(error)} for name, error in result.errors]
        click.echo(json_text({"reference": public_name(reference), **scores, "errors": errors}))
    elif result.table:
        click.echo(result.table.to_text(), nl=False)
    context.exit(max((report_error(error) for _, error in result.errors), default=0))
