"""The help of each command is grouped, complete and quick."""

import re
import subprocess
import sys

import click
import pytest

from hnn_cli.cli.main import COMMANDS, hnn, main
from hnn_cli.options.settings import BASELINES, METHODS, TASKS
from hnn_cli.options.table import OPTIONS, options_of


@pytest.fixture
def help_of(capsys):
    def read(command, flag="--help"):
        assert main([command, flag]) == 0
        return capsys.readouterr().out

    return read


def groups(text):
    """The long flags that each heading lists."""
    sections = re.findall(r"(?m)^(\w[\w ]*):\n((?:  .*\n)+)", text)
    return {heading: re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", rows) for heading, rows in sections}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_listed_once_in_a_short_group(help_of, command):
    text, parameters = help_of(command), hnn.get_command(click.Context(hnn), command).params
    options = [each for each in parameters if isinstance(each, click.Option)]
    listed = [flag for flags in groups(text).values() for flag in flags]
    assert sorted(listed) == sorted(each.opts[-1] for each in options)
    assert {option.flag for option in options_of(command)} <= set(listed)
    assert all(flag in text for each in options for flag in each.secondary_opts)
    assert max(map(len, groups(text).values())) <= 10
    assert help_of(command, "-h") == text


def test_timeseries_starts_with_output_dates_index_period_and_area(help_of):
    listed = [flag for flags in groups(help_of("timeseries")).values() for flag in flags]
    first = ["--output", "--overwrite", "--every", "--at", "--index", "--period", "--aoi", "--bbox"]
    assert listed[:8] == first
    assert listed[-1] == "--scale"


@pytest.mark.parametrize("task", TASKS)
def test_the_methods_are_those_that_the_command_can_run_with_the_baselines_apart(help_of, task):
    text = re.search(r"(?s)--method NAME(.*?)\]", help_of(task))[1]
    chosen, baselines = " ".join(re.sub(r"-\n +", "-", text).split()).split("Research baselines:")
    runnable = {name for name, method in METHODS.items() if task == "denoise" or not method.only_denoises}
    assert set(re.findall(r"([\w-]+) \(", chosen)) == runnable - set(BASELINES)
    assert baselines == f" {', '.join(BASELINES)}. [default: hnn-plus"


def test_aoi_names_its_formats(help_of):
    assert all(name in help_of("decloud") for name in ("GeoJSON", "KML", "Shapefile", "GeoPackage"))


def test_every_option_has_a_group_and_python_is_told_of_no_flag():
    assert all(option.group for option in OPTIONS)
    texts = [option.help for task in TASKS for option in options_of(task) if option.in_python]
    assert [text for text in texts if "--" in text or not text] == []


def test_help_loads_no_numpy():
    lines = [["--help"], *([command, "--help"] for command in COMMANDS)]
    script = (
        "import sys; from hnn_cli.cli.main import main\n"
        f"sys.exit(any(map(main, {lines})) or 'numpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
