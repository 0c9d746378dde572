"""Imports run one way, only the commands print, and the code says what it does."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest
import rasterio

import hnn_cli
from hnn_cli.options.settings import BASELINES, METHODS, TASKS

SHARED = "errors messages version options"
BELOW_ENGINE = "solvers masking cube sensors"
BELOW_COMMANDS = f"{BELOW_ENGINE} engine locations formats inputs scoring"
MAY_IMPORT = {
    "errors": "",
    "messages": "",
    "version": "",
    "options": "",
    "cube": "",
    "solvers": "",
    "sensors": "cube",
    "locations": "cube",
    "scoring": "cube",
    "formats": "cube locations sensors",
    "masking": "cube sensors",
    "inputs": "cube sensors locations formats masking",
    "engine": BELOW_ENGINE,
    "api": f"{BELOW_ENGINE} engine",
    "commands": BELOW_COMMANDS,
    "experiments": f"{BELOW_COMMANDS} commands",
    "cli": "commands experiments",
    "__init__": "api",
    "__main__": "cli",
}
ROOT = Path(hnn_cli.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path.read_text("utf-8")
    for path in ROOT.rglob("*.py")
}
TREES = {module: ast.parse(source) for module, source in SOURCES.items()}


def imported_by(tree):
    """The package's own modules that a module imports, also inside its functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            members = [f"{node.module}.{alias.name}" for alias in node.names]
            names = [name if name.removeprefix("hnn_cli.") in TREES else node.module for name in members]
        else:
            continue
        yield from (name.removeprefix("hnn_cli.") for name in names if name.startswith("hnn_cli."))


def folder(module):
    return module.partition(".")[0]


def printed_by(script, cwd=None):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.parametrize("own", MAY_IMPORT)
def test_a_folder_imports_only_what_its_row_allows(own):
    allowed = {own, *SHARED.split(), *MAY_IMPORT[own].split()}
    imports = [
        (module, name) for module in TREES if folder(module) == own for name in imported_by(TREES[module])
    ]
    assert [(module, name) for module, name in imports if folder(name) not in allowed] == []


def test_every_folder_has_a_row_and_few_modules():
    assert set(map(folder, TREES)) == set(MAY_IMPORT)
    counts = Counter(path.parent for path in ROOT.rglob("*.py"))
    assert max(counts.values()) <= 16 and counts[ROOT] <= 6 and counts.total() <= 200


def test_imports_form_no_circle():
    graph = {module: set(imported_by(tree)) for module, tree in TREES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(TREES)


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
    assert {module for module in compared if folder(module) not in ("options", "experiments")} == set()


def test_only_the_commands_print():
    printing = {
        module
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and node.id in ("print", "click")
    }
    assert set(map(folder, printing)) == {"cli"}


def test_sources_are_not_probed_or_patched():
    pattern = r"(get|has)attr\((self\.)?(source|reader|like)\b|vars\([\w.]+\)(\.update|\[[^]]*\] = )"
    assert [module for module, source in SOURCES.items() if re.search(pattern, source)] == []


def test_public_functions_and_classes_have_docstrings():
    def lacking(body):
        for node in body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
                yield from () if ast.get_docstring(node) else [node.name]
                yield from lacking(node.body) if isinstance(node, ast.ClassDef) else ()

    assert [f"{module}.{name}" for module, tree in TREES.items() for name in lacking(tree.body)] == []


def test_the_api_loads_nothing_that_knows_files():
    loaded = printed_by(
        "import sys, numpy, hnn_cli; cube = numpy.arange(800.).reshape(10, 10, 8); cube[4, 4] = numpy.nan\n"
        "assert numpy.isfinite(hnn_cli.inpaint(cube)).all(); print(*sys.modules, sep='\\n')"
    )
    assert [name for name in loaded if re.match(r"hnn_cli\.(formats|inputs|locations|commands)", name)] == []


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_denoising_one_file_runs_few_modules_and_loads_none_for_catalogs(tmp_path):
    with rasterio.open(tmp_path / "x.img", "w", "ENVI", 40, 40, 12, dtype="float32") as file:
        file.write(np.random.default_rng(0).normal(np.arange(40), 1, (12, 40, 40)).astype(np.float32))
    script = """
import inspect, sys
from hnn_cli.cli.main import main
ran = set()
def record(frame, event, argument):
    if event == "call" and frame.f_code.co_flags & inspect.CO_NEWLOCALS:
        ran.add(frame.f_code.co_filename)
sys.setprofile(record)
assert main("denoise x.hdr --quiet --threads 1".split()) == 0
sys.setprofile(None)
print(sum(name.startswith(sys.modules["hnn_cli"].__path__[0]) for name in ran), *sys.modules)
"""
    count, *loaded = printed_by(script, tmp_path)[-1].split()
    assert 10 < int(count) <= 70
    assert [
        name for name in loaded if re.match(r"hnn_cli.*(stac(?!k)|mosaic|download)|shapely|requests", name)
    ] == []
