"""The manual's examples run, its links resolve, and its command reference is complete."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from hnn_cli.cli.main import main
from hnn_cli.options.config import load_settings
from hnn_cli.options.table import OPTIONS

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "data" / "README.md", *sorted(DOCS.rglob("*.md"))]
CODE_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# `benchmarks/tutorial.py --check` runs the tutorial.
WITH_EXAMPLES = [
    page
    for page in PAGES
    if page.parent.name in ("guide", "reference")
    and page.name != "tutorial.md"
    and CODE_BLOCK.search(page.read_text("utf-8"))
]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def prose_of(page):
    return CODE_BLOCK.sub("", page.read_text("utf-8"))


def anchors_of(page):
    """Returns the anchors that GitHub gives to the headings of a page."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links_of(page):
    """Returns the file and the anchor of each relative link on a page."""
    links = [link.partition("#") for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose_of(page))]
    return [((page.parent / path).resolve() if path else page, anchor) for path, _, anchor in links]


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    """One folder for all pages, as a reader has, so that no two examples may write the same file."""
    folder = tmp_path_factory.mktemp("examples")
    runpy.run_path(str(DOCS / "examples.py"))["make_examples"](folder)
    return folder


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=name_of)
def test_the_examples_run(page, examples, monkeypatch):
    monkeypatch.chdir(examples)
    variables = {}
    for language, code in CODE_BLOCK.findall(page.read_text("utf-8")):
        if code.startswith("# Not run:"):
            continue
        if language == "python":
            exec(code, variables)
        elif language == "yaml":
            Path("example.yaml").write_text(code)
            load_settings("example.yaml", {}, "denoise")
        elif language == "csv":
            Path("example.csv").write_text(code)
            assert main(["info", "example.csv"]) == 0
        else:
            assert language == "sh"
            for line in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line)
                assert program == "hnn"
                assert main(arguments) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_resolve(page):
    broken = [
        f"{target}#{anchor}"
        for target, anchor in links_of(page)
        if not target.exists() or (anchor and anchor not in anchors_of(target))
    ]
    assert broken == []


def test_the_readme_links_to_every_page():
    linked = {target for target, _ in links_of(ROOT / "README.md")}
    assert [name_of(page) for page in DOCS.rglob("*.md") if page not in linked] == []


def test_the_command_reference_names_every_flag():
    named = set(re.findall(r"`(--[\w-]+)", prose_of(DOCS / "reference" / "commands.md")))
    flags = {option.flag for option in OPTIONS if option.commands}
    flags |= {option.flag.replace("--", "--no-") for option in OPTIONS if option.negatable}
    assert flags - named == set()


def test_no_page_installs_hnn_from_an_index():
    assert [name_of(page) for page in PAGES if "hnn-cli[" in page.read_text("utf-8")] == []
