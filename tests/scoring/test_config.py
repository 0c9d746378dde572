import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hnn_cli.errors import HnnWarning, InputError
from hnn_cli.options import yaml_file
from hnn_cli.options.config import load_settings
from hnn_cli.options.resources import CONFIGS
from hnn_cli.options.settings import SolverSettings
from hnn_cli.options.specs import CASES, GAP_KINDS, GapSpec, NoiseSpec
from hnn_cli.options.table import KEYS
from hnn_cli.options.values import decoded

CLEAN = "# σ and ρ\nmethod: hnn\nmax_iterations: 40\ntolerance: 0.001\nscale: false\nsr: 0.05\n"


@pytest.fixture
def load(tmp_path):
    def load(content, command="inpaint", **flags):
        path = tmp_path / "run.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_settings(str(path), flags, command)

    return load


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("σ and ρ", "données").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(": ", ":\t").replace("\n", "\t\n\n"),
        CLEAN.replace(": ", ":\xa0"),
        CLEAN.upper(),
        CLEAN.replace("max_iterations: 40", "Max-Iterations: '40'"),
        CLEAN.replace("40", "040").replace("false", "No"),
        *(CLEAN.replace("0.05", rate) for rate in ("5%", "5 %", '"5%"', "5e-2", ".05", "0,05")),
        CLEAN.replace("0.001", "1e-3"),
        f"---\n{CLEAN}seed:\n---\n",
        '{"method": "hnn", "maxIterations": 40.0, "tolerance": 1E-3, "scale": false, "sr": 0.05}',
    ],
)
def test_yaml_as_people_save_it(load, saved):
    config = load(saved)
    assert config.solver == SolverSettings("hnn", tolerance=0.001, max_iterations=40, scale=False)
    assert (config.gaps, config.seed) == (GapSpec(0.05), 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("tolerence: 1", "unknown key 'tolerence'.*'tolerance'"),
        ("noise:\n  sigam: 3", "noise: unknown key 'sigam'.*'sigma'"),
        ("Tile-Size: 64", "give --tile-size on the command line"),
        ("method: hnn-pls", "method cannot be 'hnn-pls'.*'hnn-plus'"),
        ("sr: 5", "sr cannot be '5'.*0.05 or 5%"),
        ("sr: 0", "keeps nothing"),
        ("sr: nan", "between 0 and 1"),
        ("sr: [1, 2]", "sr cannot be a list"),
        ("case: 7", "from 1 to 6"),
        ("seed: 1.5", "whole number"),
        ("seed: inf", "whole number"),
        ("data_range: 10,000", "ambiguous"),
        ("scale: maybe", "true or false"),
        ("noise: 3", "indent its keys"),
        ("noise: {sigma: [9, 3]}", r"\[low, high\]"),
        ("gaps: blocks", "share to keep"),
        ("sr: 5%\nsimulate: a.tif", "give one of them"),
        ("case: 3", "simulates noise.*hnn denoise"),
        ("seed: 1\nseed: 2", "line 2.*twice"),
        ("gap_size: 1\nGap-Size: 2", "twice"),
        ("sr:5%", "space after the colon"),
        ("sr: 5%\n  seed: 1", "line 2"),
        ('mask: "C:\\data\\m.tif"', "single quotes"),
        ("mask: *masks", "in quotes"),
        ("seed: 1\n---\nseed: 2", "several documents"),
        ("# nothing", "no settings"),
        ("seed: !!python/object/apply:os.getpid []", "tags"),
        (b"\x89HDF\r\n\x1a\n\0\0", "not YAML"),
        pytest.param("#" * 70_000, "at most 64 KB", id="size"),
        pytest.param("a: " + "[" * 60_000, "16 levels", id="nesting"),
        pytest.param("a: [" + ("[" * 200 + "]" * 200 + ",") * 150, "16 levels", id="repeated nesting"),
        ("a: &a [*a]", "no finished anchor"),
        ("a: &a 1\nb: &a 2", "same name"),
        pytest.param(
            "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)),
            "10000 values",
            id="aliases",
        ),
    ],
)
def test_a_fault_is_named_in_one_line(load, content, message):
    with pytest.raises(InputError, match=message) as error:
        load(content)
    assert "\n" not in str(error.value)


@given(st.sampled_from(sorted(KEYS)), st.text("0123456789.,%-+e[]{}:&*!'\"\\ \n\tnafU<", max_size=12))
def test_any_value_gives_a_config_or_an_input_error(tmp_path_factory, key, value):
    path = tmp_path_factory.mktemp("config") / "run.yaml"
    path.write_text(f"{key}: {value}")
    try:
        assert load_settings(str(path), {}, "denoise").path == path
    except InputError as error:
        assert "\n" not in str(error)


ASCII_LINES = [
    *CLEAN.splitlines()[1:],
    "file,date",
    "S2A_MSIL2A_20200101T101031_B04.tif;2020-01-01",
    "ENVI",
    "wavelength = {400.5, 410.25}",
    "# coding: utf-8",
]
WESTERN_LINES = ["mask: données.tif", "# Größe", "forêt/été.tif,2020-01-01", "units = µm", "# “an” – 20 °C"]
OTHER_LINES = ["# σ and ρ", "mask: 云.tif", "# облака", "Łódź.tif"]


@pytest.mark.parametrize(
    "encoding", ["ascii", "cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@settings(max_examples=100)
@given(data=st.data())
def test_a_short_file_decodes_to_what_was_saved(encoding, data):
    foreign = {"ascii": ASCII_LINES, "cp1252": WESTERN_LINES}.get(encoding, WESTERN_LINES + OTHER_LINES)
    lines = data.draw(st.lists(st.sampled_from(ASCII_LINES), min_size=1, max_size=6))
    lines += data.draw(st.lists(st.sampled_from(foreign), max_size=2))
    text = data.draw(st.sampled_from(["\n", "\r\n"])).join(data.draw(st.permutations(lines)))
    text += data.draw(st.sampled_from(["", "\n"]))
    assert decoded(text.encode(encoding)) == text


@pytest.mark.parametrize("size", [64, 1001, 20_000])
def test_a_binary_file_is_refused_in_one_line(load, size):
    for seed in range(10):
        with pytest.raises(InputError, match=r"run\.yaml") as error:
            load(random.Random(seed).randbytes(size))
        assert "\n" not in str(error.value)


def test_aliases_and_merges_work(tmp_path):
    (tmp_path / "a.yaml").write_text("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}")
    assert yaml_file.load_yaml(tmp_path / "a.yaml")["b"] == {"x": "1", "y": "3"}


def test_flags_win_and_are_checked_alike(load):
    config = load(CLEAN, sr="0.7%", max_iterations=None, scale=True, mask=())
    assert (config.gaps.kept, config.solver.max_iterations, config.solver.scale) == (0.007, 40, True)
    with pytest.raises(InputError, match=r"--sr cannot be '5'.*0.05 or 5%"):
        load(CLEAN, sr="5")


def test_a_flag_replaces_the_simulation_of_the_file(load):
    assert load("noise: {sigma: 5}", "denoise", case=3).noise == CASES[3]
    assert load("gaps: clouds\nsr: 70%", simulate=("a.tif",)).gaps is None
    assert load("simulate: a.tif", sr=0.5).simulate == ()


@pytest.mark.filterwarnings("ignore:.*changes nothing")
def test_one_file_can_serve_both_simulations(load):
    both = "sr: 5%\ncase: 1"
    assert (load(both).noise, load(both, "denoise").gaps) == (None, None)


def test_the_noise_section_changes_a_case(load):
    config = load("case: 5\nclip: no\nnoise:\n\tsigma: 10\n\tstripes: [1%, 2%]", "denoise")
    assert config.noise == NoiseSpec((10, 10), None, (0.01, 0.02), (0.05, 0.2), clip=False)


def test_reading_keys_reach_the_scene_and_paths_count_from_the_file(load, tmp_path):
    scene = load("var: [a, b]\nqa: S2_SCL\nqa-classes: 3, 8\nmask: m.tif\nnodata: -9999").scene
    assert (scene.variable, scene.qa, scene.qa_classes, scene.nodata) == ("a,b", "s2-scl", (3, 8), (-9999,))
    assert scene.masks == (str(tmp_path / "m.tif"),)


def test_naming_a_solver_chooses_the_papers_model():
    assert load_settings(None, {"solver": "paper"}, "inpaint").solver.method == "hnn"


def test_shipped_configs_hold_what_their_names_say(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for case, spec in CASES.items():
        for name in f"case{case}", f"noise/case{case}", f"configs/noise/case{case}.yaml":
            assert load_settings(name, {}, "denoise").noise == spec
    for percent in 4, 5, 7:
        assert load_settings(f"sr{percent}", {}, "inpaint").gaps == GapSpec(percent / 100)
    for kind in GAP_KINDS:
        assert load_settings(f"masks/{kind}", {}, "inpaint").gaps.kind == kind
    assert load_settings("custom", {}, "denoise").noise.sigma == (3, 15)
    with pytest.raises(InputError, match="such as case3"):
        load_settings("csae3", {}, "denoise")


def test_the_docs_list_every_key():
    page = (CONFIGS.parent / "docs" / "reference" / "configs.md").read_text(encoding="utf-8")
    assert [key for key in KEYS if f"`{key}`" not in page] == []


@pytest.mark.parametrize(
    ("command", "text", "unread"),
    [
        ("inpaint", "fill: true\nsr: 5%\ncase: 1\ndilate: 2", "fill, case"),
        ("denoise", "clip: false\nlambda: 0.1", "clip"),
        ("simulate-noise", "case: 1\nclip: false\nmethod: hnn", "method"),
        ("evaluate", "convention: paper\nseed: 1", "seed"),
    ],
)
def test_a_key_that_the_command_does_not_read_is_named(tmp_path, command, text, unread):
    (path := tmp_path / "config.yaml").write_text(text)
    with pytest.warns(HnnWarning, match=f"yaml: {unread} changes nothing"):
        load_settings(str(path), {}, command)
