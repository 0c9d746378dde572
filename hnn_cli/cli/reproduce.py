"""The command `hnn reproduce`, which runs the paper's experiments."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import click

from hnn_cli.cli import options, progress
from hnn_cli.commands.report import json_text
from hnn_cli.errors import HnnError, InputError
from hnn_cli.options.table import Option, grouped
from hnn_cli.options.values import switch

if TYPE_CHECKING:
    from hnn_cli.experiments.studies import Study

_DEPARTURES_SHOWN = 20
_EXAMPLES = """\b
Examples:
  hnn reproduce --quick
  hnn reproduce --quick --verify
  hnn reproduce inpainting --cube mine.tif --crop 100x100
  hnn reproduce denoising --external other-programs/ --overwrite"""
# These stay out of the table of options, where some of their keys mean something else.
_OWN_OPTIONS = (
    *grouped(
        "What to run",
        Option("quick", (), switch, "", "Run the small version, on the shipped samples."),
        Option("verify", (), switch, "", "Exit 1 if a figure leaves its recorded tolerance."),
        Option("record", (), switch, "", "Record the figures for --verify, beside each config."),
        Option("method", (), str, "A,B", "Compare these, not the config's.", field="methods", adds_up=True),
    ),
    *grouped(
        "Data",
        Option("cube", (), tuple, "FILE", "Run on this clean cube.", field="cubes", repeated=True),
        Option("data", (), str, "FOLDER", "Where the paper's cubes are.  [default: data]"),
        Option("clouds", (), tuple, "FILE", "Cloud masks to lay over a series.", repeated=True),
        Option("crop", (), str, "SIZE", "Use the first rows, cols and bands, such as 64x64 or 64x64x40."),
        Option("external", (), str, "FOLDER", "Results of other programs, as FOLDER/METHOD/INPUT.mat."),
        Option("external_var", (), tuple, "[METHOD=]NAME", "The variable in those files.", repeated=True),
    ),
    Option(
        "output", (), str, "FOLDER", "Where to write.  [default: results[/quick]]", group="Output", short="-o"
    ),
)


@click.command("reproduce", epilog=_EXAMPLES)
@click.argument("configs", nargs=-1, metavar="[CONFIG]...")
@options.flags_of("reproduce", _OWN_OPTIONS)
def command(configs: tuple[str, ...], quick: bool, verify: bool, record: bool, **flags: Any) -> None:
    """Rerun the paper's experiments, against real baselines.

    CONFIG is a YAML file or one of: denoising, inpainting, cloud-removal, dates, ablation, phase-completion,
    phase-rpca, subbands, convergence, running-time, panels. Without one, all of them run.

    Each writes tables, figures and an HTML report. After an interruption, the same command resumes.
    """
    from hnn_cli.experiments import run, spec
    from hnn_cli.experiments.datasets import Inputs

    if verify and record:
        raise InputError("--record replaces the figures that --verify checks: give one of them")
    # Of the shipped configs, only the quick versions have recorded figures.
    quick = bool(quick or (not configs and (verify or record)))
    changes = {key: flags[key] for key in ("crop", "seed", "methods")} | {"clouds": flags["clouds"] or None}
    inputs = Inputs(**{each.name: flags[each.name] for each in fields(Inputs)})
    kept = flags["output"] or (None if verify or record else "results/quick" if quick else "results")
    with progress.shown(flags["quiet"]), nullcontext(kept) if kept else TemporaryDirectory() as folder:
        studies = run.plan(spec.load_experiments(configs, quick, changes), inputs)
        run.reproduce(studies, Path(folder), flags["threads"], flags["overwrite"], verify, record)

    _print(studies, kept, flags["as_json"])
    say, first = (lambda text: None) if flags["quiet"] else progress.say, studies[0].experiment
    if kept:
        say(f"Wrote {Path(kept, first.name if len(studies) == 1 else '', run.REPORT)}")
    if record:
        say(f"Recorded the figures in {first.record_path.parent}")
    departures = [f"{study.experiment.name}: {text}" for study in studies for text in study.departures]
    for text in departures[:_DEPARTURES_SHOWN]:
        progress.say(text)
    if departures:
        raise HnnError(
            f"figures outside their tolerance: {len(departures)}; if that is meant, use --record --overwrite"
        )
    if verify:
        say("Every figure is within its recorded tolerance.")


def _print(studies: Sequence["Study"], folder: str | None, as_json: bool) -> None:
    """Prints the tables of all studies, as text or as one JSON object."""
    if not as_json:
        click.echo("\n".join(table.to_text() for study in studies for table in study.tables), nl=False)
        return
    experiments = {
        study.experiment.name: {
            "seed": study.experiment.seed,
            "tables": {table.name: table.to_table().to_dict() for table in study.tables},
            "departures": study.departures,
        }
        for study in studies
    }
    click.echo(json_text({"output": folder, "experiments": experiments}))
