"""Every option, once. Its flag, its config key and its Python argument follow from its row.

A value goes to the field of its name in `Config`, `SolverSettings` or `SceneOptions`. One that was not given
is None, and leaves the field at its default.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from hnn_cli.options import timeseries, values
from hnn_cli.options.scene import MOST_DILATION, QA_CHOICES, QA_PRESETS
from hnn_cli.options.settings import METHODS, MOST_STRENGTH, SOLVERS, TASKS, SolverSettings
from hnn_cli.options.simulations import CASES, GAP_KINDS, NOISE_KEYS
from hnn_cli.options.values import comma_separated, integer, list_of, one_of, positive, switch, text


@dataclass(frozen=True)
class Option:
    key: str
    commands: tuple[str, ...]
    """Those that have its flag. An option with none is for configs only."""
    parse: values.Parser
    metavar: str = ""
    """A switch has none."""
    help: str = ""
    _: KW_ONLY
    field: str = ""
    """Its name in the code and in Python calls, if that is not the key."""
    in_config: bool = True
    in_python: bool = False
    repeated: bool = False
    adds_up: bool = False
    """Whether its flag takes A,B,C, and may as well be given once for each."""
    negatable: bool = False
    """Whether there is a --no- flag too."""
    short: str = ""

    @property
    def name(self) -> str:
        return self.field or self.key

    @property
    def flag(self) -> str:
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


def _joined(value: object) -> str:
    """A,B,C, which a config may write as a list."""
    return ",".join(comma_separated(text)(value))


def _file(key: str, commands: tuple[str, ...], help: str, field: str = "") -> Option:
    """A path stays as it was typed."""
    return Option(key, commands, str, "FILE", help, field=field, in_config=False)


# fmt: off
OPTIONS = (
    Option("output", (*_RESTORE, "simulate-noise"), str, "OUT",
           "Where to write; the suffix sets the format.  [default: beside the input]",
           short="-o", in_config=False),
    Option("overwrite", (*_SCORE, "simulate-noise", "reproduce"), switch, "", "Replace outputs that exist.",
           in_config=False),

    # New dates
    Option("every", _NEW_DATES, timeseries.step, "STEP",
           "A date every so many days, such as 10d, or every month; from the start of the period.",
           in_python=True),
    Option("at", _NEW_DATES, comma_separated(timeseries.moment), "DATE,DATE", "Estimate these dates.",
           adds_up=True, in_python=True),
    Option("index", _NEW_DATES, comma_separated(one_of(*timeseries.INDEX_NAMES)), "NAME,NAME",
           f"Write these in place of the bands: {', '.join(timeseries.INDEX_NAMES)}.",
           adds_up=True, in_python=True),
    Option("index_bands", _NEW_DATES, timeseries.band_choices, "red=N,nir=N",
           f"Which bands are {', '.join(timeseries.INDEX_BAND_NAMES)}, where the input does not say.",
           adds_up=True, in_python=True),
    Option("reflectance", _NEW_DATES, timeseries.scaling, "SCALE[,OFFSET]",
           "Reflectance is stored × SCALE + OFFSET.  [default: by the metadata]", in_python=True),

    # Reading
    Option("var", _ALL, _joined, "NAME",
           "The cube in a .mat, .h5 or .nc file; A,B,C for one a band.", field="variable"),
    Option("axes", _ALL, text, "LETTERS", "Stored order of y, x, b and t, such as byx.", in_python=True),
    Option("nodata", _ALL, list_of(values.number), "V", "A further value that means missing.",
           repeated=True, in_python=True),
    Option("bands", _READ, comma_separated(text), "A,B",
           "Take only these bands, by name or by number from 1.", adds_up=True, in_python=True),
    Option("exclude", (*_SERIES, "info"), list_of(text), "TEXT",
           "Skip files whose path has this text or glob.", repeated=True),
    Option("align", (*_SERIES, "info"), switch, "", "Let the files differ in extent and pixel size."),
    Option("offset", (*_SERIES, "info"), list_of(text), "DATES=V",
           "These dates' values carry an added V, as in 2022-01-25..=1000.",
           field="offsets", repeated=True, in_python=True),
    Option("period", _READ, text, "A..B", "Take only the dates from A to B."),
    Option("bbox", _READ, _joined, "W,S,E,N",
           "Crop to this box of longitude and latitude."),
    Option("aoi", _READ, text, "FILE", "Crop to the polygons of this GeoJSON file. Beyond them is outside."),
    Option("collection", _READ, text, "NAME", "The collection to search, where the input is a STAC API."),

    # Masks
    Option("mask", _MASKED, list_of(text), "FILE",
           "Nonzero where data is missing or cloudy. A file, folder or glob.", field="masks", repeated=True),
    Option("mask_var", _MASKED, text, "NAME", "The variable or band that holds the mask.",
           field="mask_variable"),
    Option("invert_mask", _MASKED, switch, "", "The mask is nonzero where data is good.", in_python=True),
    Option("qa", _MASKED, one_of(*QA_CHOICES), "PRESET",
           f"The masks are quality bands: {', '.join(QA_PRESETS)}. 'none' ignores those in the input.",
           in_python=True),
    Option("qa_bits", _MASKED, comma_separated(integer(0)), "N,N",
           "Hide pixels with any of these bits set; 0 is the lowest.", adds_up=True, in_python=True),
    Option("qa_classes", _MASKED, comma_separated(integer(0)), "N,N", "Hide pixels of these classes.",
           adds_up=True, in_python=True),
    Option("dilate", _MASKED, integer(0, MOST_DILATION), "PIXELS", "Grow the masks by this radius.",
           in_python=True),
    Option("hide_dates", (*_SERIES, "info"), comma_separated(text), "DATE,DATE",
           "Take these dates as wholly cloudy, and fill them.", adds_up=True, in_python=True),
    Option("screen", (*_SERIES, "info"), switch, "",
           "Replace the cloud, haze and shadow that the masks missed, or trust the masks.  "
           "[default: on for reflectance and vegetation indices, with hnn-plus]",
           negatable=True, in_python=True),
    Option("coregister", _SERIES, switch, "",
           "Move all dates onto one frame by sub-pixel shifts, and report them.  [default: off]",
           negatable=True, in_python=True),
    Option("footprint", _MASKED, text, "FILE|VAR",
           "Nonzero where the scene is, such as a sea mask. All else is outside."),
    Option("fill_outside", _MASKED, switch, "", "Also fill what lies outside the footprint.", in_python=True),
    Option("fill", ("denoise",), switch, "", "Also fill the missing entries.", in_python=True),

    # Solving
    Option("method", _RESTORE, one_of(*METHODS), "NAME",
           f"{', '.join(METHODS)}.  [default: {SolverSettings.method}]", in_python=True),
    Option("solver", _RESTORE, one_of(*SOLVERS), "|".join(SOLVERS),
           "Solver of the method hnn.  [default: fast]", in_python=True),
    Option("lambda", ("denoise",), positive, "WEIGHT",
           "Weight of the sparse noise in robust PCA.  [default: by size]",
           field="sparse_weight", in_python=True),
    Option("strength", ("denoise",), values.up_to(MOST_STRENGTH), f"0..{MOST_STRENGTH}",
           "Below 1, remove only this share of the random noise; above, smooth more.  [default: 1]",
           in_python=True),
    Option("stripes_only", ("denoise",), switch, "",
           "Repair stripes and dead lines, and leave the random noise.", in_python=True),
    Option("keep_stripes", ("denoise",), switch, "", "Leave stripes as they are.", in_python=True),
    Option("keep_dead", ("denoise",), switch, "", "Leave dead lines and blocks as they are.", in_python=True),
    Option("keep_outliers", ("denoise",), switch, "", "Leave impulses as they are.", in_python=True),
    Option("rank", ("denoise",), integer(1), "N",
           "Components that pca and mnf keep.  [default: by the noise]", in_python=True),
    Option("tolerance", _RESTORE, positive, "T", "Stop once the relative change falls below this.",
           in_python=True),
    Option("max_iterations", _RESTORE, integer(1), "N", "Stop after this many iterations.", in_python=True),
    Option("scale", _RESTORE, switch, "", "Scale each band to [0, 1] first.  [default: scale]",
           negatable=True, in_python=True),
    Option("device", _RESTORE, lambda value: text(value).lower(), "NAME",
           "cpu, or cuda[:N] with PyTorch installed.  [default: cpu]", in_python=True),
    Option("threads", _ALL, integer(1), "N", "Threads to compute on.  [default: every core]", in_python=True),

    # What else to write
    Option("float32", ("denoise",), switch, "", "Write float32, so that integers are not rounded again."),
    Option("check", _FILL, switch, "", "Report the expected error, by hiding observed entries.",
           in_config=False, in_python=True),
    _file("uncertainty", _FILL, "Write a standard error for each filled entry."),
    _file("filled_mask", _RESTORE, "Write what was filled or replaced, and how."),
    _file("distance", _NEW_DATES, "Write the days from each value to its nearest clear observation."),
    _file("residual", ("denoise",), "Write what was removed: the input less the output."),
    _file("noise_covariance", ("denoise",), "Write the noise's covariance between bands (.csv)."),
    _file("preview", _RESTORE, "Write a before and after picture (.png)."),
    Option("preview_bands", _RESTORE, text, "R,G,B", "The picture's bands, by name or by number from 1.",
           in_config=False),

    # Simulations
    Option("sr", ("inpaint",), values.rate, "SHARE",
           "Keep this share of the entries, restore the rest, and score."),
    Option("gaps", (), one_of(*GAP_KINDS)),
    Option("gap_size", (), integer(1, 100_000)),
    Option("simulate", ("decloud",), list_of(text), "MASKS",
           "Lay these clouds over a clear series, and score each date.", repeated=True),
    Option("case", ("denoise", "simulate-noise"), integer(1, len(CASES)), f"1..{len(CASES)}",
           "Add this noise case of the paper."),
    Option("noise", (), values.section(NOISE_KEYS)),
    Option("clip", (), switch),
    Option("seed", (*_RESTORE, "simulate-noise", "reproduce"), integer(0), "N",
           "Seed of simulations and checks.  [default: 0]", in_python=True),
    _file("save_degraded", _SIMULATE, "Write the cube that a simulation built."),
    _file("save_mask", ("inpaint", "decloud"), "Write the mask that a simulation built; 1 is missing."),

    # Scores
    _file("reference", _RESTORE, "Score the result against this cube."),
    _file("metrics", _SCORE, "Write the scores to a .csv, .json or .md file.", "metrics_file"),
    Option("convention", _SCORE, one_of("standard", "paper"), "standard|paper",
           "How scores are defined.  [default: standard]"),
    Option("data_range", _SCORE, positive, "R", "Peak for PSNR and SSIM.  [default: each band's range]"),
    Option("by", _SCORE, one_of("band", "date"), "band|date", "One row of results for each band or date.",
           in_config=False),

    # Large scenes
    Option("max_memory", _READ, text, "SIZE",
           "Work in parts to keep each process under this, such as 2GB.  [default: half of all memory]"),
    Option("tile_size", _RESTORE, integer(32), "PIXELS",
           "Use tiles of this side.  [default: the largest that fit]", in_config=False, in_python=True),
    Option("resume", _RESTORE, switch, "", "Go on from the finished tiles of a run that was stopped.",
           in_config=False),
    Option("workers", _RESTORE, integer(1), "N", "Run tiles on N local Dask workers.", in_config=False),
    Option("scheduler", _RESTORE, text, "ADDRESS", "Run tiles on the Dask cluster at this address.",
           in_config=False),

    _file("config", _READ, "YAML settings, or the name of a shipped config. Flags win over it."),
    Option("json", _ALL, switch, "", "Print one JSON object in place of the tables.", field="as_json",
           in_config=False),
    Option("quiet", _ALL, switch, "", "No progress and no notes; warnings still show.", short="-q",
           in_config=False),
)
# fmt: on

KEYS: Mapping[str, values.Parser] = {option.key: option.parse for option in OPTIONS if option.in_config}
"""What a config may hold."""


def options_of(command: str) -> list[Option]:
    return [option for option in OPTIONS if command in option.commands]
