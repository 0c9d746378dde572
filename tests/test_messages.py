"""A message names flags to a command and arguments to Python, and never changes a user's own text."""

import ast
import pickle
import re
from pathlib import Path
from string import Formatter

import pytest

import hnn_cli
from hnn_cli.cli.progress import Terminal
from hnn_cli.errors import HnnWarning, InputError
from hnn_cli.messages import CommandHint, Held, Message, listening, note, warn
from hnn_cli.options.specs import QA_PRESETS
from hnn_cli.options.table import OPTIONS
from hnn_cli.sensors.providers import QA_RULES

ROOT = Path(hnn_cli.__file__).parent
REACHED_FROM_PYTHON = ("api", "cube", "engine", "masking", "sensors", "solvers")


def calls_of(*names, folders=("",)):
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) in names:
                yield node


@pytest.mark.parametrize(
    ("message", "in_commands", "in_python"),
    [
        (Message("{qa_bits}"), "--qa-bits", "qa_bits"),
        (Message("{method}", method="hnn-plus"), "--method hnn-plus", "method='hnn-plus'"),
        (Message("{nodata}", nodata=-9999.0), "--nodata -9999", "nodata=-9999"),
        (Message("{scale} {fill}", scale=False, fill=True), "--no-scale --fill", "scale=False fill=True"),
        (Message("{offsets}", offsets=["1=2", "3=4"]), "--offset 1=2 --offset 3=4", "offsets=['1=2', '3=4']"),
        (Message("{filled_mask}"), "--filled-mask", "Details.filled_mask"),
        (Message("Stop{}.", CommandHint(", or use {exclude}")), "Stop, or use --exclude.", "Stop."),
        (Message("{} {:.0%}", "a--{qa}.tif --mask", 0.5), "a--{qa}.tif --mask 50%", "a--{qa}.tif --mask 50%"),
    ],
)
def test_a_message_is_spelt_for_whoever_reads_it(message, in_commands, in_python):
    error = pickle.loads(pickle.dumps(InputError(message)))
    with listening(Terminal()):
        assert str(error) == in_commands
    assert str(error) == in_python


def test_held_messages_wait_unless_they_announce_a_long_wait(capsys):
    with listening(Terminal()), listening(held := Held()):
        note("found")
        warn("odd")
        note("downloading", at_once=True)
    assert (held.notes, held.warnings, capsys.readouterr().err) == (["found"], ["odd"], "downloading\n")
    with pytest.warns(HnnWarning, match="odd"):
        warn("odd")


def test_no_error_or_warning_that_python_can_reach_spells_a_flag_itself():
    calls = list(calls_of("InputError", "HnnError", "warn", "Message", folders=REACHED_FROM_PYTHON))
    texts = [node.value for call in calls for node in ast.walk(call) if isinstance(node, ast.Constant)]
    assert len(calls) > 50 and [text for text in texts if re.search("--[a-z]", str(text))] == []


def test_messages_name_only_options_that_exist():
    texts = [
        call.args[0].value for call in calls_of("Message", "CommandHint") if hasattr(call.args[0], "value")
    ]
    named = {
        name for text in texts if isinstance(text, str) for _, name, _, _ in Formatter().parse(text) if name
    }
    assert len(named) > 20 and named <= {name for option in OPTIONS for name in (option.key, option.name)}


def test_the_options_offer_every_quality_preset():
    assert tuple(QA_RULES) == QA_PRESETS
