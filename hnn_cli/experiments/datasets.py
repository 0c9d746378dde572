"""Finds and loads the clean cubes of an experiment, and gives the paper's published figures.

Where the paper's cubes are not at hand, a user's cube or a shipped sample stands in for them.
"""

import csv
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np

from hnn_cli import formats
from hnn_cli.commands.memory import total_memory
from hnn_cli.cube import CubeInfo, Source, Window
from hnn_cli.cube.axes import size_text
from hnn_cli.cube.values import to_float
from hnn_cli.errors import InputError
from hnn_cli.experiments.spec import Experiment
from hnn_cli.inputs.masks import open_masks
from hnn_cli.messages import Held, listening
from hnn_cli.options.resources import SAMPLES
from hnn_cli.options.specs import GapSpec
from hnn_cli.scoring.gaps import draw_gaps

CLOUD_MASKS = "cloud_masks"
_SYNTHETIC_CLOUDS = GapSpec(kept=0.7, kind="clouds")
_STRIP_ENTRIES = 2**24
_LEAST_COPIES = 12
"""Every experiment holds at least this many float32 copies of its cube."""


@dataclass(frozen=True)
class PaperCube:
    """What the paper says of one of its cubes."""

    shape: tuple[int, int, int, int]
    colours: tuple[int, int, int]
    """The bands of its false-colour figures, counted from 1."""


PAPER_CUBES = {
    "bay_area": PaperCube((256, 256, 193, 1), (193, 97, 19)),
    "pavia_centre": PaperCube((200, 200, 80, 1), (24, 17, 1)),
    "jizzakh_mountain": PaperCube((512, 512, 7, 9), (1, 4, 7)),
    "jizzakh_urban": PaperCube((512, 512, 7, 9), (1, 4, 7)),
}


def published_figures(cube: str, row: str, metric: str) -> dict[str, float]:
    """Returns a row of the paper's tables by method, or nothing if the paper has no such row."""
    return {
        line["method"]: float(line[metric])
        for line in _published_rows()
        if (line["cube"], line["row"]) == (cube, row) and line.get(metric)
    }


@cache
def _published_rows() -> list[dict[str, str]]:
    with Path(__file__).with_name("published.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@dataclass(frozen=True)
class Inputs:
    """The flags that say where the data is, and how to read it."""

    cubes: tuple[str, ...] = ()
    data: str | None = None
    external: str | None = None
    variable: str | None = None
    axes: str | None = None
    nodata: tuple[float, ...] | None = None
    external_var: tuple[str, ...] = ()
    """Each is NAME, or METHOD=NAME."""


@dataclass(frozen=True)
class Dataset:
    """A clean cube or series in memory, cropped as the experiment asks."""

    name: str
    digest: str
    """A hash of the values, bands, dates and clouds. Datasets are compared by it."""
    clean: np.ndarray = field(compare=False, repr=False)
    """Floats of (rows, cols, bands, dates), with NaN for missing entries."""
    masks: np.ndarray | None = field(compare=False, repr=False)
    """The clouds that were given for a series."""
    info: CubeInfo = field(compare=False, repr=False)
    paths: tuple[Path, ...] = field(compare=False, repr=False)
    notes: tuple[str, ...] = field(compare=False, repr=False)

    @property
    def stand_in(self) -> bool:
        """Returns whether this is none of the paper's cubes."""
        return self.name not in PAPER_CUBES

    @property
    def caption(self) -> str:
        """Returns the name, marked if the cube is a stand-in."""
        return self.name + " (stand-in)" * self.stand_in


def load_datasets(experiment: Experiment, inputs: Inputs, series: bool) -> list[Dataset]:
    """Loads an experiment's cubes, or with `series` those for cloud removal.

    Those on the command line win over those in the config. Without either, a shipped sample stands in.
    """
    sources = _given(inputs, series) or list(_configured(experiment, inputs, series))
    sample = SAMPLES / ("sentinel2_clear.nc" if series else "indian_pines.tif")
    sources = sources or [formats.open_cube(sample)]
    datasets = [_load(source, experiment, inputs, series) for source in sources]
    names = [dataset.name for dataset in datasets]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two cubes are called {twice[0]}, and so would their tables be: rename one")
    return datasets


def _one_date(source: Source) -> InputError:
    return InputError(f"{source.paths[0]} has one date, but clouds need a series: check --axes")


def _given(inputs: Inputs, series: bool) -> Sequence[Source]:
    """Opens the suitable cubes of the command line. A series serves as a cube if there is no other."""
    sources = [formats.open_cube(path, inputs.variable, inputs.axes) for path in inputs.cubes]
    suited = [source for source in sources if (len(source.info.dates) > 1) == series]
    return suited if suited or series else sources


def _configured(experiment: Experiment, inputs: Inputs, series: bool) -> Iterator[Source]:
    """Opens the suitable cubes that the config names."""
    for name in experiment.cubes:
        if name not in PAPER_CUBES:
            source = formats.open_cube(experiment.path.parent / name, inputs.variable, inputs.axes)
            if (len(source.info.dates) > 1) == series or not experiment.dates:
                yield source
            elif series and not (experiment.noise or experiment.rates):
                raise _one_date(source)
        elif (PAPER_CUBES[name].shape[3] > 1) == series and (path := _paper_file(name, experiment, inputs)):
            yield formats.open_cube(path, inputs.variable, inputs.axes)


def _paper_file(name: str, experiment: Experiment, inputs: Inputs) -> Path | None:
    """Finds one of the paper's files.

    A quick run looks only in --data, so that its figures stay as recorded.
    """
    usual = [] if experiment.quick else [Path("data"), SAMPLES.parent]
    if inputs.data and not Path(inputs.data).is_dir():
        raise InputError(f"--data {inputs.data} is not a folder: give the one that holds the paper's cubes")
    for folder in [Path(inputs.data)] if inputs.data else usual:
        files = sorted(path for path in folder.glob("*") if path.stem.casefold() == name)
        found = [path for path in files if formats.is_cube_file(path)]
        if len(found) > 1:
            raise InputError(f"{found[0]} and {found[1]} could both be {name}: keep one there")
        if found:
            return found[0]
    return None


def _load(source: Source, experiment: Experiment, inputs: Inputs, series: bool) -> Dataset:
    """Reads and crops one cube, and the clouds to lay over it."""
    path, info = source.paths[0], source.info
    name = path.stem.casefold() if path.stem.casefold() in PAPER_CUBES else path.stem
    if series and len(info.dates) == 1:
        raise _one_date(source)
    rows, cols, bands = map(min, info.shape[:3], (*experiment.crop, *info.shape[len(experiment.crop) : 3]))
    dates = max(experiment.dates) if series else None
    if 4 * _LEAST_COPIES * rows * cols * bands * len(info.dates[:dates]) > total_memory():
        raise InputError(f"{path} is too large to experiment on in memory: add --crop, such as 256x256")
    strips = Window(0, 0, rows, cols).strips(_STRIP_ENTRIES // (len(info.bands) * len(info.dates)))
    clean = np.concatenate([to_float(source.read(strip))[:, :, :bands, :dates].copy() for strip in strips])
    if inputs.nodata:
        clean[np.isin(clean, np.array(inputs.nodata, np.float32))] = np.nan
    if not (np.fmax.reduce(clean, (0, 1)) > np.fmin.reduce(clean, (0, 1))).any():
        raise InputError(
            f"{path} has no band that varies in its first {rows}×{cols} pixels: give another cube"
        )

    notes, masks = [_describe(name, info, clean.shape)], None
    info = replace(info, rows=rows, cols=cols, bands=info.bands[:bands], dates=info.dates[:dates])
    digest = hashlib.sha256(ascii((info.shape, info.dates, info.bands)).encode() + clean.tobytes())
    if series:
        masks, origin = _masks(experiment, inputs, info)
        clouds = synthetic_clouds(clean, experiment.seed) if masks is None else masks
        notes.append(f"Clouds: {origin}; they hide {clouds.mean():.0%} of the pixels.")
        digest.update(clouds.tobytes())
    return Dataset(name, digest.hexdigest(), clean, masks, info, source.paths, tuple(notes))


def _describe(name: str, info: CubeInfo, shape: tuple[int, ...]) -> str:
    """Returns the note that says whether the published figures apply to a cube."""
    size = size_text(shape) + ("" if shape == info.shape else f", cut from {size_text(info.shape)}")
    if name not in PAPER_CUBES:
        return f"{name} ({size}) is a stand-in, not a cube of the paper: no published figure applies."
    if shape != (expected := PAPER_CUBES[name].shape):
        return f"{name} is {size}, but the paper's is {size_text(expected)}: the figures are not comparable."
    return f"{name} ({size}) is taken to be the paper's cube, by its name and size."


def synthetic_clouds(clean: np.ndarray, seed: int) -> np.ndarray:
    """Returns random clouds for a (rows, cols, bands, dates) series, as (rows, cols, 1, dates) flags."""
    return draw_gaps(clean[:, :, :1], _SYNTHETIC_CLOUDS, seed)


def _masks(experiment: Experiment, inputs: Inputs, info: CubeInfo) -> tuple[np.ndarray | None, str]:
    """Returns the given cloud masks, stretched over the crop, and a phrase that says where they came from."""
    of_paper = _paper_file(CLOUD_MASKS, experiment, inputs)
    patterns = experiment.clouds or ((str(of_paper),) if of_paper else ())
    if not patterns:
        return None, "synthetic, not the paper's"
    with listening(Held()):
        cloudy = open_masks(patterns, info).read(info.whole).cloud
    names = ", ".join(Path(pattern).name for pattern in patterns)
    return np.broadcast_to(cloudy, (*cloudy.shape[:3], len(info.dates))), f"from {names}"
