"""A series that is stopped while it is written appears whole or not at all."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")

# Lets two files be written, and then does what its argument says.
PROGRAM = """
import os, resource, signal, sys
from hnn_cli.cli.main import main
from hnn_cli.formats import tiff_writer

write, written = tiff_writer.write, []

def interrupted(*arguments):
    if len(written) == 2:
        exec(sys.argv[1])
    written.append(write(*arguments))

signal.signal(signal.SIGINT, signal.default_int_handler)
tiff_writer.write = interrupted
sys.exit(main("decloud in -o out --overwrite --method interpolate --quiet".split()))
"""
ACCIDENTS = {
    "kill": ("os.kill(os.getpid(), signal.SIGKILL)", -9),
    "ctrl-c": ("signal.raise_signal(signal.SIGINT)", 130),
    "full disk": ("resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))", 1),
}


@pytest.mark.parametrize("has_earlier", [False, True])
@pytest.mark.parametrize("accident", ACCIDENTS)
def test_nothing_half_written_and_nothing_harmed(series, decloud, accident, has_earlier):
    if has_earlier:
        decloud("in -o out --dilate 2")
    before = series.contents()
    statement, code = ACCIDENTS[accident]
    done = subprocess.run([sys.executable, "-c", PROGRAM, statement], capture_output=True, text=True)
    assert done.returncode == code
    assert len(done.stderr.strip().splitlines()) <= 1, done.stderr
    after = series.contents()
    if accident == "kill":
        after = {name: content for name, content in after.items() if ".hnn-" not in name}
    assert after == before


def test_the_run_after_a_kill_clears_what_it_left(series, decloud):
    subprocess.run([sys.executable, "-c", PROGRAM, ACCIDENTS["kill"][0]])
    assert any(name.startswith(".hnn-") for name in series.contents())
    decloud("in -o out")
    assert {name.partition("/")[0] for name in series.contents()} == {"in", "out"}
