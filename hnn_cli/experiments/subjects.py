"""Finds and loads the clean cubes of an experiment: the paper's where they are there, or stand-ins."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hnn_cli import formats
from hnn_cli.commands.memory import total_memory
from hnn_cli.cube import CubeInfo, Source, Window
from hnn_cli.cube.axes import size_text
from hnn_cli.cube.values import to_float
from hnn_cli.errors import InputError
from hnn_cli.experiments.published import CLOUD_MASKS, PAPER_CUBES
from hnn_cli.experiments.spec import Experiment
from hnn_cli.inputs.masks import open_masks
from hnn_cli.messages import Held, listening
from hnn_cli.options.resources import SAMPLES
from hnn_cli.options.simulations import GapSpec
from hnn_cli.scoring.gaps import draw_gaps

_SYNTHETIC_CLOUDS = GapSpec(kept=0.7, kind="clouds")
_STRIP_ENTRIES = 2**24
_LEAST_COPIES = 12
"""No experiment holds fewer float32 copies of its cube."""


@dataclass(frozen=True)
class Inputs:
    """Where the command line says that the data is."""

    cubes: tuple[str, ...] = ()
    data: str | None = None
    external: str | None = None
    variable: str | None = None
    axes: str | None = None
    nodata: tuple[float, ...] | None = None
    external_variables: tuple[str, ...] = ()
    """Each is NAME, or METHOD=NAME."""


@dataclass(frozen=True)
class Subject:
    name: str
    digest: str
    """Of the values, bands, dates and clouds, which it stands for in comparisons."""
    clean: np.ndarray = field(compare=False, repr=False)
    masks: np.ndarray | None = field(compare=False, repr=False)
    """The clouds that were given for a series."""
    info: CubeInfo = field(compare=False, repr=False)
    paths: tuple[Path, ...] = field(compare=False, repr=False)
    notes: tuple[str, ...] = field(compare=False, repr=False)

    @property
    def stand_in(self) -> bool:
        return self.name not in PAPER_CUBES

    @property
    def caption(self) -> str:
        return self.name + " (stand-in)" * self.stand_in


def load_subjects(experiment: Experiment, inputs: Inputs, series: bool) -> list[Subject]:
    """The series of an experiment's clouds, or the cubes of its other degradations."""
    sources = _given(inputs, series) or list(_configured(experiment, inputs, series))
    sample = SAMPLES / ("sentinel2_clear.nc" if series else "indian_pines.tif")
    subjects = [
        _load(source, experiment, inputs, series) for source in sources or [formats.open_cube(sample)]
    ]
    names = [subject.name for subject in subjects]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two cubes are called {twice[0]}, and so would their tables be: rename one")
    return subjects


def _is_series(info: CubeInfo) -> bool:
    return len(info.dates) > 1


def _one_date(source: Source) -> InputError:
    return InputError(f"{source.paths[0]} has one date, but clouds need a series: check --axes")


def _given(inputs: Inputs, series: bool) -> Sequence[Source]:
    """A series also serves for noise and random gaps, if no cube of one date is given."""
    sources = [formats.open_cube(path, inputs.variable, inputs.axes) for path in inputs.cubes]
    suited = [source for source in sources if _is_series(source.info) == series]
    return suited if suited or series else sources


def _configured(experiment: Experiment, inputs: Inputs, series: bool) -> Iterator[Source]:
    for name in experiment.cubes:
        if name not in PAPER_CUBES:
            source = formats.open_cube(experiment.path.parent / name, inputs.variable, inputs.axes)
            if _is_series(source.info) == series or not experiment.dates:
                yield source
            elif series and not (experiment.noise or experiment.rates):
                raise _one_date(source)
        elif (PAPER_CUBES[name].shape[3] > 1) == series and (path := _dropped_in(name, experiment, inputs)):
            yield formats.open_cube(path, inputs.variable, inputs.axes)


def _dropped_in(name: str, experiment: Experiment, inputs: Inputs) -> Path | None:
    """A quick run stays on the samples, so that its figures are the recorded ones, unless --data is given."""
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


def _load(source: Source, experiment: Experiment, inputs: Inputs, series: bool) -> Subject:
    path, info = source.paths[0], source.info
    name = path.stem.casefold() if path.stem.casefold() in PAPER_CUBES else path.stem
    if series and not _is_series(info):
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
    return Subject(name, digest.hexdigest(), clean, masks, info, source.paths, tuple(notes))


def _describe(name: str, info: CubeInfo, shape: tuple[int, ...]) -> str:
    size = size_text(shape) + ("" if shape == info.shape else f", cut from {size_text(info.shape)}")
    if name not in PAPER_CUBES:
        return f"{name} ({size}) is a stand-in, not a cube of the paper: no published figure applies."
    if shape != (expected := PAPER_CUBES[name].shape):
        return f"{name} is {size}, but the paper's is {size_text(expected)}: the figures are not comparable."
    return f"{name} ({size}) is taken to be the paper's cube, by its name and size."


def synthetic_clouds(clean: np.ndarray, seed: int) -> np.ndarray:
    return draw_gaps(clean[:, :, :1], _SYNTHETIC_CLOUDS, seed)


def _masks(experiment: Experiment, inputs: Inputs, info: CubeInfo) -> tuple[np.ndarray | None, str]:
    """Masks are stretched over the crop, so that it keeps their cover."""
    dropped = _dropped_in(CLOUD_MASKS, experiment, inputs)
    patterns = experiment.clouds or ((str(dropped),) if dropped else ())
    if not patterns:
        return None, "synthetic, not the paper's"
    with listening(Held()):
        cloudy = open_masks(patterns, info).read(info.whole).cloud
    return np.broadcast_to(cloudy, (*cloudy.shape[:3], len(info.dates))), "from " + ", ".join(
        Path(pattern).name for pattern in patterns
    )
