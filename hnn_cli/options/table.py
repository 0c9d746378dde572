"""The table of options, from which the flags, their help, the config keys and the Python arguments follow.

A value goes to the field of the option's name in the run's settings. An option that was not given is None,
and leaves that field at its default.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace

from hnn_cli.options import formulas, specs, values
from hnn_cli.options.settings import BASELINES, METHODS, MOST_STRENGTH, SOLVERS, TASKS, SolverSettings
from hnn_cli.options.specs import CASES, GAP_KINDS, MOST_DILATION, NOISE_KEYS, QA_CHOICES, QA_PRESETS
from hnn_cli.options.values import comma_separated, integer, list_of, one_of, positive, switch, text


@dataclass(frozen=True)
class Option:
    """A row of the table of options."""

    key: str
    """The config key. With dashes for underscores it is also the flag."""
    commands: tuple[str, ...]
    """The commands that have its flag. An option with none is for configs only."""
    parse: values.Parser
    metavar: str = ""
    """What stands for the value in the help. A switch has none. In brackets, the value may be left out."""
    help: str = ""
    _: KW_ONLY
    group: str = ""
    """The heading under which a command's help lists it."""
    field: str = ""
    """Its name in the code and in Python calls, if that is not the key."""
    in_config: bool = True
    in_python: bool = False
    """Whether the Python functions take it. Its help is then their docstring too, and must name no flag."""
    repeated: bool = False
    adds_up: bool = False
    """Whether its flag takes A,B,C, and may also be given once for each item."""
    negatable: bool = False
    """Whether there is a --no- flag too."""
    short: str = ""

    @property
    def name(self) -> str:
        """Returns the option's name in the code and in Python calls."""
        return self.field or self.key

    @property
    def flag(self) -> str:
        """Returns the long flag, such as "--max-memory"."""
        return "--" + self.key.replace("_", "-")


_RESTORE = tuple(TASKS)
_SERIES = tuple(name for name, task in TASKS.items() if task.series)
_FILL = tuple(name for name, task in TASKS.items() if not task.denoises)
_SIMULATE = tuple(name for name, task in TASKS.items() if task.simulation_flag)
_NEW_DATES = tuple(name for name, task in TASKS.items() if task.resamples)
_MASKED = (*_RESTORE, "simulate-noise", "info")
_READ = (*_MASKED, "evaluate")
_ALL = (*_READ, "reproduce")
_SCORE = (*_RESTORE, "evaluate")
_METHOD_SUMMARIES = {
    "hnn-plus": "recommended",
    "hnn": "the paper's model",
    "interpolate": "simple and quick",
    "pca": "principal components",
    "mnf": "minimum noise fraction",
}


def _joined(value: object) -> str:
    """Parses A,B,C, or the same as a YAML list, into one text."""
    return ",".join(comma_separated(text)(value))


def _file(key: str, commands: tuple[str, ...], help: str, field: str = "") -> Option:
    """Returns the row of a flag that names a file. The path stays as it was typed."""
    return Option(key, commands, str, "FILE", help, field=field, in_config=False)


def grouped(heading: str, *options: Option) -> list[Option]:
    """Returns the rows with their `group` column set to `heading`."""
    return [replace(option, group=heading) for option in options]


# The help keeps this order, so the groups that most runs need come first.
# fmt: off
OPTIONS = (
    *grouped("Output",
        Option("output", (*_RESTORE, "simulate-noise"), str, "OUT",
               "Where to write; the suffix sets the format.  [default: beside the input]",
               short="-o", in_config=False),
        Option("overwrite", (*_SCORE, "simulate-noise", "reproduce"), switch, "",
               "Replace outputs that exist.", in_config=False)),

    *grouped("New dates and indices",
        Option("every", _NEW_DATES, specs.step, "STEP",
               "Estimate dates at this step from the start of the period: days such as 10d, or week, dekad, "
               "month, quarter or year.", in_python=True),
        Option("at", _NEW_DATES, comma_separated(specs.iso_date), "DATE,DATE", "Estimate these dates.",
               adds_up=True, in_python=True),
        Option("index", _NEW_DATES, formulas.indices, "NAME,NAME",
               f"Give these indices in place of the bands: {', '.join(formulas.INDICES)}, or a formula such "
               "as mine=(nir-red)/(nir+red).", adds_up=True, in_python=True)),

    *grouped("What to remove",
        Option("strength", ("denoise",), values.up_to(MOST_STRENGTH), f"0..{MOST_STRENGTH}",
               "Below 1, remove only this share of the random noise; above, smooth more.  [default: 1]",
               in_python=True),
        Option("stripes_only", ("denoise",), switch, "",
               "Repair stripes and dead lines, and leave the random noise.", in_python=True),
        Option("keep_stripes", ("denoise",), switch, "", "Leave stripes as they are.", in_python=True),
        Option("keep_dead", ("denoise",), switch, "", "Leave dead lines and blocks.", in_python=True),
        Option("keep_outliers", ("denoise",), switch, "", "Leave impulses as they are.", in_python=True),
        Option("fill", ("denoise",), switch, "", "Also fill the missing entries.", in_python=True)),

    *grouped("Noise to add",
        Option("case", ("denoise", "simulate-noise"), integer(1, len(CASES)), f"1..{len(CASES)}",
               "Add this noise case of the paper.")),

    *grouped("Period and area",
        Option("period", _READ, text, "A..B", "Take only the dates from A to B, such as 2024-03..2024-10.",
               in_python=True),
        Option("aoi", _READ, text, "FILE",
               "Keep only the polygons and points in this GeoJSON, KML, Shapefile or GeoPackage file."),
        Option("bbox", _READ, _joined, "W,S,E,N", "Crop to this box of longitude and latitude.",
               in_python=True)),

    *grouped("Composites and grids",
        Option("composite", _NEW_DATES, one_of(*specs.REDUCTIONS), "NAME",
               "Reduce the clear observations of each step, or of the whole period, to one image: "
               f"{', '.join(specs.REDUCTIONS)}.", in_python=True),
        Option("max_gap", _NEW_DATES, specs.whole_days, "DAYS",
               "Leave empty what lies further than this from a clear observation, such as 30d.",
               in_python=True),
        Option("crs", _NEW_DATES, text, "CRS",
               "Write in this CRS, such as EPSG:4326.  [default: the input's]"),
        Option("resolution", _NEW_DATES, specs.pixel_size, "SIZE",
               "The side of a pixel in the units of the CRS, or as in 30m. Larger pixels are averages.")),

    *grouped("Clouds and masks",
        Option("qa", _MASKED, one_of(*QA_CHOICES), "PRESET",
               f"Read the masks as quality bands: {', '.join(QA_PRESETS)}. 'none' ignores the input's own.",
               in_python=True),
        Option("mask", _MASKED, list_of(text), "FILE",
               "A file, folder or glob of masks, nonzero where data is missing or cloudy.",
               field="masks", repeated=True),
        Option("dilate", _MASKED, integer(0, MOST_DILATION), "PIXELS", "Grow the masks by this radius.",
               in_python=True),
        Option("screen", (*_SERIES, "info"), switch, "",
               "Replace the cloud, haze and shadow that the masks missed, or trust the masks.  "
               "[default: on for reflectance and vegetation indices, with hnn-plus]",
               negatable=True, in_python=True),
        Option("hide_dates", (*_SERIES, "info"), comma_separated(text), "DATE,DATE",
               "Take these dates as wholly cloudy, and fill them.", adds_up=True, in_python=True)),

    *grouped("Further results",
        _file("preview", _RESTORE, "Write a before and after picture (.png)."),
        Option("preview_bands", _RESTORE, text, "R,G,B", "The picture's bands, by name or by number from 1.",
               in_config=False),
        Option("check", _FILL, switch, "", "Report the expected error, by hiding observed entries.",
               in_config=False, in_python=True),
        replace(_file("uncertainty", _FILL, "Write a standard error for each filled entry. A table gets "
                      "them as columns, and needs no FILE."), metavar="[FILE]"),
        _file("filled_mask", _RESTORE, "Write what was filled or replaced, and how."),
        _file("distance", _NEW_DATES, "Write the days from each value to its nearest clear observation."),
        _file("count", _NEW_DATES, "Write how many clear observations each pixel of a composite had."),
        _file("residual", ("denoise",), "Write what was removed: the input less the output."),
        _file("noise_covariance", ("denoise",), "Write the noise's covariance between bands (.csv)."),
        Option("float32", ("denoise",), switch, "", "Write float32, so that integers are not rounded.")),

    *grouped("Method",
        Option("method", _RESTORE, one_of(*METHODS), "NAME", in_python=True),  # `options_of` adds its help.
        Option("coregister", _SERIES, switch, "",
               "Align all dates by sub-pixel shifts first, and report the shifts.  [default: off]",
               negatable=True, in_python=True)),

    *grouped("Scores",
        _file("reference", _RESTORE, "Score the result against this cube."),
        _file("metrics", _SCORE, "Write the scores to a .csv, .json or .md file.", "metrics_file"),
        Option("by", _SCORE, one_of("band", "date"), "band|date", "Give one row for each band or date.",
               in_config=False),
        Option("data_range", _SCORE, positive, "R", "Peak for PSNR and SSIM.  [default: each band's range]"),
        Option("convention", _SCORE, one_of("standard", "paper"), "standard|paper",
               "How ERGAS and SAM are defined.  [default: standard]")),

    *grouped("Reading the input",
        Option("bands", _READ, comma_separated(text), "A,B",
               "Take only these bands, by name or by number from 1.", adds_up=True, in_python=True),
        Option("var", _ALL, _joined, "NAME",
               "The cube's variable in a .mat, .h5 or .nc file; A,B,C if each band has its own.",
               field="variable"),
        Option("axes", _ALL, text, "LETTERS",
               "The stored order of rows (y), cols (x), bands (b) and dates (t), such as byx.",
               in_python=True),
        Option("nodata", _ALL, list_of(values.number), "V", "A further value that means missing.",
               repeated=True, in_python=True),
        Option("collection", _READ, text, "NAME", "The collection to search, where the input is a STAC API."),
        Option("exclude", (*_SERIES, "info"), list_of(text), "TEXT",
               "Skip files whose path has this text or glob.", repeated=True),
        Option("align", (*_SERIES, "info"), switch, "", "Let the files differ in extent and pixel size."),
        Option("offset", (*_SERIES, "info"), list_of(text), "DATES=V",
               "These dates' values carry an added V, as in 2022-01-25..=1000.",
               field="offsets", repeated=True, in_python=True),
        Option("index_bands", _NEW_DATES, specs.band_choices, "red=N,nir=N",
               f"Which bands are {', '.join(formulas.BAND_RANGES)}, where the input does not say.",
               adds_up=True, in_python=True),
        Option("reflectance", _NEW_DATES, specs.scaling, "SCALE[,OFFSET]",
               "Reflectance is stored × SCALE + OFFSET.  [default: by the metadata]", in_python=True)),

    *grouped("Unusual masks",
        Option("mask_var", _MASKED, text, "NAME", "The variable or band that holds the mask.",
               field="mask_variable"),
        Option("invert_mask", _MASKED, switch, "", "The mask is nonzero where data is good.", in_python=True),
        Option("qa_bits", _MASKED, comma_separated(integer(0)), "N,N",
               "Hide pixels with any of these bits set; 0 is the lowest.", adds_up=True, in_python=True),
        Option("qa_classes", _MASKED, specs.classes, "N,A..B",
               "Hide pixels of these classes, or of a range such as 40..100.", adds_up=True, in_python=True),
        Option("footprint", _MASKED, text, "FILE|VAR",
               "A mask that is nonzero where the scene is, such as a sea mask. The rest stays empty."),
        Option("fill_outside", _MASKED, switch, "", "Also fill outside the footprint.", in_python=True)),

    *grouped("Speed and memory",
        Option("max_memory", _READ, text, "SIZE",
               "Work in parts to keep each process under this, such as 2GB.  [default: half of all memory]"),
        Option("resume", _RESTORE, switch, "", "Go on from the finished tiles of a run that was stopped.",
               in_config=False),
        Option("threads", _ALL, integer(1), "N", "Threads to use.  [default: every core]", in_python=True),
        Option("device", _RESTORE, lambda value: text(value).lower(), "NAME",
               "cpu, or cuda[:N] with PyTorch installed.  [default: cpu]", in_python=True),
        Option("tile_size", _RESTORE, integer(32), "PIXELS",
               "Use tiles of this side.  [default: the largest that fit]", in_config=False, in_python=True),
        Option("workers", _RESTORE, integer(1), "N", "Run tiles on N local Dask workers.", in_config=False),
        Option("scheduler", _RESTORE, text, "ADDRESS", "Run tiles on the Dask cluster at this address.",
               in_config=False)),

    *grouped("Settings and messages",
        _file("config", _READ, "YAML settings, or the name of a shipped config. Flags win over it."),
        Option("seed", (*_RESTORE, "simulate-noise", "reproduce"), integer(0), "N",
               "Seed of simulations and checks.  [default: 0]", in_python=True),
        Option("json", _ALL, switch, "", "Print one JSON object in place of the tables.", field="as_json",
               in_config=False),
        Option("quiet", _ALL, switch, "", "Print no progress and no notes; warnings still show.", short="-q",
               in_config=False)),

    *grouped("Simulations",
        Option("sr", ("inpaint",), values.rate, "SHARE",
               "Keep this share of the entries, restore the rest, and score."),
        Option("simulate", ("decloud",), list_of(text), "MASKS",
               "Lay these clouds over a clear series, and score each date.", repeated=True),
        _file("save_degraded", _SIMULATE, "Write the cube that a simulation built."),
        _file("save_mask", ("inpaint", "decloud"), "Write the mask that a simulation built; 1 is missing."),
        Option("gaps", (), one_of(*GAP_KINDS)),
        Option("gap_size", (), integer(1, 100_000)),
        Option("noise", (), values.section(NOISE_KEYS)),
        Option("clip", (), switch)),

    *grouped("Solver tuning",
        Option("solver", _RESTORE, one_of(*SOLVERS), "|".join(SOLVERS),
               "Solver of the method hnn.  [default: fast]", in_python=True),
        Option("lambda", ("denoise",), positive, "WEIGHT",
               "Weight of the sparse noise in robust PCA.  [default: by size]",
               field="sparse_weight", in_python=True),
        Option("rank", ("denoise",), integer(1), "N",
               "Components that pca and mnf keep.  [default: by the noise]", in_python=True),
        Option("tolerance", _RESTORE, positive, "T", "Stop once the relative change falls below this.",
               in_python=True),
        Option("max_iterations", _RESTORE, integer(1), "N", "Stop after N iterations.", in_python=True),
        Option("scale", _RESTORE, switch, "", "Scale each band to [0, 1] first.  [default: scale]",
               negatable=True, in_python=True)),
)
# fmt: on

KEYS: Mapping[str, values.Parser] = {option.key: option.parse for option in OPTIONS if option.in_config}
"""The parser of each key that a config may hold."""


def options_of(command: str) -> list[Option]:
    """Returns the options that a command has flags for, in the order of its help."""
    return [
        replace(option, help=_method_help(command)) if option.key == "method" else option
        for option in OPTIONS
        if command in option.commands
    ]


def _method_help(task: str) -> str:
    """Describes the methods that suit a task, and names the research baselines after them."""
    denoises = TASKS[task].denoises
    choices = ", ".join(
        f"{name} ({_METHOD_SUMMARIES[name]})" if name in _METHOD_SUMMARIES else name
        for name, method in METHODS.items()
        if name not in BASELINES and (denoises or not method.only_denoises)
    )
    return f"{choices}. Research baselines: {', '.join(BASELINES)}.  [default: {SolverSettings.method}]"
