"""The program round the commands: help, exit codes, signals and the terminal."""

import os
import subprocess
import sys

import pytest

from hnn_cli import __version__
from hnn_cli.cli.main import COMMANDS
from hnn_cli.engine.tiles import TileJob

PROGRAM = [sys.executable, "-c", "import sys; from hnn_cli.cli.main import main; sys.exit(main())"]


def modules_loaded_by(*lines):
    script = (
        "import sys; from hnn_cli.cli.main import main\n"
        f"assert not any(main(line.split()) for line in {lines!r})\n"
        "print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


def test_help_loads_no_heavy_library():
    loaded = modules_loaded_by("--help", "--version", *(f"{name} --help" for name in COMMANDS))
    assert not loaded & {"numpy", "rich", "yaml"}


def test_a_plain_run_loads_only_the_libraries_that_it_uses(hnn, save, scene):
    save("a.h5", scene())
    loaded = modules_loaded_by("denoise a.h5 --method hnn")
    assert not loaded & {"scipy", "rasterio", "netCDF4", "tifffile", "matplotlib", "yaml", "dask", "torch"}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_shows_examples(hnn, name):
    done = hnn(f"{name} --help")
    assert done.code == 0 and f"  hnn {name} " in done.out.partition("Examples:")[2]


def test_version(hnn):
    assert hnn("--version").out == f"hnn {__version__}\n"


@pytest.mark.parametrize(
    ("line", "words"),
    [("inpant a.h5", ["inpaint"]), ("inpaint", ["IN"]), ("denoise a.h5 --cas 1", ["--case"])],
)
def test_bad_usage_gets_one_line(hnn, line, words):
    assert hnn(line).is_refusal(*words)


@pytest.mark.parametrize(
    ("failure", "code", "line"),
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (MemoryError(), 1, "--max-memory"),
        (OSError(28, "No space left on device"), 1, "No space left"),
        (ZeroDivisionError("a fault of ours"), 1, "HNN_DEBUG"),
    ],
)
def test_a_failure_ends_in_one_line_and_leaves_nothing(
    hnn, listing, save, scene, monkeypatch, failure, code, line
):
    def fail(*arguments):
        raise failure

    monkeypatch.setattr(TileJob, "run", fail)
    save("a.h5", scene())
    done = hnn("denoise a.h5 -q --tile-size 32 --method hnn")
    assert done.code == code and line in done.err.strip() and "\n" not in done.err.strip()
    assert listing() == ["a.h5"]


def test_termination_while_writing_leaves_nothing(hnn, listing, save, scene):
    save("a.h5", scene())
    script = (
        "import signal, sys; from hnn_cli.cli.main import main; from hnn_cli.scoring.metrics import Scorer\n"
        "Scorer.score = lambda *arguments: signal.raise_signal(signal.SIGTERM)\n"
        "sys.exit(main('inpaint a.h5 --sr 0.5 --method hnn'.split()))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 143
    assert listing() == ["a.h5"]


def test_a_closed_pipe_is_no_error_message(hnn, listing, save, scene):
    save("a.h5", scene())
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [*PROGRAM, "inpaint", "a.h5", "-q", "--json"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert done.stderr == b"" and "a.inpainted.h5" in listing()


def test_the_bar_shows_on_a_terminal_only(hnn, save, scene, monkeypatch):
    save("a.h5", scene())
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1")
    piped = hnn("denoise a.h5 --case 1 --method hnn")
    assert "\x1b" not in piped.out + piped.err and "\r" not in piped.err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "━" in hnn("denoise a.h5 --method hnn --overwrite").err
    assert hnn("denoise a.h5 --method hnn --overwrite -q").err == ""


def test_names_print_as_typed(hnn, save, scene):
    name = "[bold] été (1).h5"
    save(name, scene())
    done = hnn("inpaint --sr 0.5", name)
    assert name in done.out and name in done.err and "[bold] été (1).inpainted.h5" in done.err
