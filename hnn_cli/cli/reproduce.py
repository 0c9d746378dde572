"""`hnn reproduce`: the paper's experiments."""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hnn_cli.cli import options, progress
from hnn_cli.errors import HnnError, InputError

if TYPE_CHECKING:
    from hnn_cli.experiments.run import Reproduction

_SECONDS_BETWEEN_LINES = 10
_DEPARTURES_SHOWN = 20
_EXAMPLES = """\b
Examples:
  hnn reproduce --quick
  hnn reproduce --quick --verify
  hnn reproduce inpainting --cube mine.tif --crop 100x100
  hnn reproduce denoising --external other-programs/ --overwrite"""


@click.command("reproduce", epilog=_EXAMPLES)
@click.argument("configs", nargs=-1, metavar="[CONFIG]...")
@click.option("--quick", is_flag=True, help="Run the small version, on the shipped samples.")
@click.option("--verify", is_flag=True, help="Exit 1 if a figure leaves its recorded tolerance.")
@click.option("--record", is_flag=True, help="Record the figures for --verify, beside each config.")
@click.option(
    "--cube", "cubes", multiple=True, metavar="FILE", help="Run on this clean cube; may be repeated."
)
@click.option("--data", metavar="FOLDER", help="Where the paper's cubes are.  [default: data]")
@click.option("--clouds", multiple=True, metavar="FILE", help="Cloud masks to lay over a series.")
@click.option("--crop", metavar="SIZE", help="Use the first rows, cols and bands, such as 64x64 or 64x64x40.")
@click.option("--method", "methods", multiple=True, metavar="A,B", help="Compare these, not the config's.")
@click.option("--external", metavar="FOLDER", help="Results of other programs, as FOLDER/METHOD/INPUT.mat.")
@click.option(
    "--external-var", multiple=True, metavar="[METHOD=]NAME", help="The result's variable in those files."
)
@click.option(
    "-o", "--output", metavar="FOLDER", help="Where to write.  [default: results, or results/quick]"
)
@options.flags_of("reproduce")
def command(configs: tuple[str, ...], quick: bool, verify: bool, record: bool, **flags: Any) -> None:
    """Rerun the paper's experiments, against real baselines.

    CONFIG is a YAML file or one of: denoising, inpainting, cloud-removal, dates, ablation, phase-completion,
    phase-rpca, subbands, convergence, running-time, panels. Without one, all of them run.

    Each writes tables, figures and an HTML report. After an interruption, the same command resumes.
    """
    from hnn_cli.commands.run import available_cores
    from hnn_cli.experiments import run, spec
    from hnn_cli.experiments.subjects import Inputs

    if verify and record:
        raise InputError("--record replaces the figures that --verify checks: give one of them")
    # Of the shipped configs, only the quick versions have recorded figures.
    quick = quick or (not configs and (verify or record))
    threads = flags["threads"] or available_cores()
    changes = {key: flags[key] for key in ("crop", "seed")}
    changes |= {"methods": ",".join(flags["methods"]) or None, "clouds": flags["clouds"] or None}
    experiments = spec.load_experiments(configs, quick, changes)
    sources = ("cubes", "data", "external", "variable", "axes", "nodata", "external_var")
    inputs = Inputs(*(flags[key] for key in sources))
    studies = run.plan(experiments, inputs)

    say = (lambda text: None) if flags["quiet"] else progress.say
    for note in dict.fromkeys(note for study in studies for cube in study.subjects for note in cube.notes):
        say(note)
    kept = flags["output"] or (None if verify or record else "results/quick" if quick else "results")
    with ExitStack() as stack:
        folder = Path(kept or stack.enter_context(tempfile.TemporaryDirectory()))
        call = run.Call(folder, threads, flags["overwrite"], verify, record)
        results = run.reproduce(studies, call, stack.enter_context(_progress(flags["quiet"])))
    _print(results, kept, flags["as_json"])
    if kept:
        say(f"Wrote {folder / (experiments[0].name if len(experiments) == 1 else '') / run.REPORT}")
    if record:
        say(f"Recorded the figures in {experiments[0].path.parent / 'recorded'}")
    if verify:
        _fail_on_departures(results)
        say("Every figure is within its recorded tolerance.")


@contextmanager
def _progress(quiet: bool) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; in a log, a line now and then."""
    last_line: float | None = None

    def show(done: int, total: int) -> None:
        nonlocal last_line
        text, now = f"{done} of {total} trials done", time.monotonic()
        terminal.advance(text, done / max(total, 1))
        if last_line is None:
            last_line = now
            if done and not quiet:
                progress.say(f"Resuming: {text}. To start afresh, delete .trials in the output folder.")
        elif now - last_line > _SECONDS_BETWEEN_LINES and not quiet and not sys.stderr.isatty():
            last_line = now
            progress.say(text)

    with progress.shown(quiet) as terminal:
        yield show


def _print(results: Sequence["Reproduction"], folder: str | None, as_json: bool) -> None:
    from hnn_cli.commands.report import json_text

    if not as_json:
        click.echo("\n".join(sheet.to_text() for each in results for sheet in each.findings.sheets), nl=False)
        return
    experiments = {
        each.experiment.name: {
            "seed": each.experiment.seed,
            "tables": {sheet.name: sheet.to_table().to_dict() for sheet in each.findings.sheets},
            "departures": each.departures,
        }
        for each in results
    }
    click.echo(json_text({"output": folder, "experiments": experiments}))


def _fail_on_departures(results: Sequence["Reproduction"]) -> None:
    departures = [f"{each.experiment.name}: {text}" for each in results for text in each.departures]
    for text in departures[:_DEPARTURES_SHOWN]:
        progress.say(text)
    if departures:
        raise HnnError(
            f"figures outside their tolerance: {len(departures)}; if that is meant, use --record --overwrite"
        )
