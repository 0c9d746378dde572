"""Imports run one way, and only the commands print."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import hnn_cli
from hnn_cli.options.settings import BASELINES, METHODS, TASKS

SHARED = "errors version options"
BELOW = "core cube metrics degrade scene restoration io io.catalog report"
MAY_IMPORT = {
    "errors": "",
    "version": "",
    "options": "",
    "core": "",
    "cube": "",
    "metrics": "cube",
    "degrade": "cube",
    "scene": "cube degrade",
    "restoration": "core cube scene",
    "io": "cube",
    "io.catalog": "io cube scene",
    "report": "cube metrics restoration",
    "pipeline": BELOW,
    "api": "cube scene restoration",
    "experiments": f"{BELOW} pipeline",
    "cli": "pipeline report experiments",
    "__init__": "api",
    "__main__": "cli",
}
ROOT = Path(hnn_cli.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in ROOT.rglob("*.py")
}


def imported_by(nodes):
    """The package's own modules that these statements import."""
    for node in nodes:
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            members = [f"{node.module}.{alias.name}" for alias in node.names]
            names = [name if name.removeprefix("hnn_cli.") in TREES else node.module for name in members]
        else:
            continue
        yield from (name.removeprefix("hnn_cli.") for name in names if name.startswith("hnn_cli."))


def layer(module):
    return "io.catalog" if module.startswith("io.catalog") else module.partition(".")[0]


@pytest.mark.parametrize("own", MAY_IMPORT)
def test_a_folder_imports_only_what_its_row_allows(own):
    allowed = {own, *SHARED.split(), *MAY_IMPORT[own].split()}
    trees = {module: tree for module, tree in TREES.items() if layer(module) == own}
    imports = [(module, name) for module, tree in trees.items() for name in imported_by(ast.walk(tree))]
    assert [(module, name) for module, name in imports if layer(name) not in allowed] == []


def test_every_folder_has_a_row_and_few_modules():
    assert set(map(layer, TREES)) <= set(MAY_IMPORT)
    counts = Counter(path.parent for path in ROOT.rglob("*.py"))
    assert max(counts.values()) <= 16 and counts[ROOT] <= 6


def test_names_of_methods_and_tasks_steer_no_code_outside_their_tables():
    """A baseline's name also picks its penalty, which is that family's own table."""
    names = {*TASKS, *METHODS} - set(BASELINES)
    compared = {
        module
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare | ast.MatchValue)
        and any(isinstance(part, ast.Constant) and part.value in names for part in ast.walk(node))
    }
    assert {module for module in compared if layer(module) not in ("options", "experiments")} == set()


def test_the_api_loads_nothing_that_knows_files():
    script = (
        "import sys, numpy, hnn_cli; cube = numpy.arange(800.).reshape(10, 10, 8); cube[4, 4] = numpy.nan\n"
        "assert numpy.isfinite(hnn_cli.inpaint(cube)).all(); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert [name for name in loaded.split() if name.startswith(("hnn_cli.formats", "hnn_cli.commands"))] == []


def test_imports_form_no_circle():
    graph = {module: set(imported_by(tree.body)) for module, tree in TREES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(TREES)


def test_only_the_commands_print():
    printing = {
        module
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and node.id in ("print", "click")
    }
    assert {module.partition(".")[0] for module in printing} == {"cli"}
