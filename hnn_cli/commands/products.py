"""The files that a run writes: each is checked before any long work, and written window by window."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hnn_cli.commands.outputs import Destination, output_path
from hnn_cli.commands.report.preview import CurvePreview, Preview
from hnn_cli.cube import Block, CubeInfo, Window
from hnn_cli.cube.windows import exact_floats
from hnn_cli.engine.assembly import Piece
from hnn_cli.engine.pipeline import Result
from hnn_cli.engine.target import Target
from hnn_cli.engine.tiles import COUNT, DISTANCE, ORIGINS
from hnn_cli.errors import InputError
from hnn_cli.formats import Outputs
from hnn_cli.formats.table import is_store
from hnn_cli.inputs import Input
from hnn_cli.messages import advance
from hnn_cli.options.config import Settings
from hnn_cli.version import __version__

EXTRAS = (
    "filled_mask", "uncertainty", "distance", "count", "residual", "save_degraded", "save_mask",
    "preview", "noise_covariance",
)  # fmt: skip
"""The options that name a file to write besides the output."""
SUFFIXES = {"preview": ".png", "noise_covariance": ".csv"}
"""The one format of each extra that is not a cube."""
TABLE_SUFFIX = ".csv"


@dataclass(frozen=True)
class OutputPaths:
    """Says where a run writes."""

    output: str | None
    """As typed, since a closing slash makes it a folder."""
    extras: Mapping[str, Path]
    """By the names in `EXTRAS`."""

    @property
    def cubes(self) -> dict[str, Path]:
        """Returns the extras that are cubes."""
        return {
            name: path
            for name, path in self.extras.items()
            if name not in SUFFIXES and not self._is_table(name)
        }

    def _is_table(self, extra: str) -> bool:
        """Says whether an extra holds the errors of a table, as a table."""
        return extra == "uncertainty" and is_table(self.output) and is_table(self.extras[extra])

    def check(self, settings: Settings) -> None:
        """Refuses an extra that these settings would not produce."""
        for name in "save_degraded", "save_mask":
            if name in self.extras and not settings.simulates:
                needed = settings.traits.simulation_flag
                raise InputError(f"{flag_of(name)} writes what a simulation built: add {needed}")
        if "count" in self.extras and not settings.series.composite:
            raise InputError("--count counts the observations in a composite: add --composite median")
        cubes = [*self.cubes.values(), None if settings.table else self.output]
        if table := next(filter(is_table, cubes), None):
            raise InputError(
                f"{table} would hold a cube, and only -o of timeseries is a table: end it in .tif or .nc"
            )
        if settings.with_uncertainty and not (settings.table or "uncertainty" in self.extras):
            raise InputError("--uncertainty needs the name of a file, unless -o is a table")
        if settings.preview_bands and "preview" not in self.extras:
            example = "FILE" + SUFFIXES["preview"]
            raise InputError(f"--preview-bands chooses the bands of a preview: add --preview {example}")
        if "noise_covariance" in self.extras and not settings.solver.traits.models_noise:
            raise InputError("only hnn-plus measures the noise: drop --noise-covariance, or --method")

    def named_after(self, opened: Input, in_batch: bool) -> "OutputPaths":
        """Names each extra that is given a folder after the input, as in cube.residual.tif."""

        def named(name: str, path: Path) -> Path:
            holds_files = path.is_dir() and not is_store(path) and (name in SUFFIXES or not opened.root)
            if not (in_batch or holds_files):
                return path
            default = opened.default_output(name.replace("_", "-"))
            if name in SUFFIXES:
                return path / f"{default.name if opened.root else default.stem}{SUFFIXES[name]}"
            return path / default.name

        return replace(self, extras={name: named(name, path) for name, path in self.extras.items()})


def is_table(path: str | Path | None) -> bool:
    """Says whether a path names a CSV file."""
    return str(path).lower().endswith(TABLE_SUFFIX)


def flag_of(extra: str) -> str:
    """Returns the flag of one of the `EXTRAS`."""
    return "--" + extra.replace("_", "-")


def provenance(method: str, settings: Mapping[str, Any]) -> dict[str, str]:
    """Returns the tags that say how an output was made."""
    return {"hnn_version": __version__, "hnn_method": method, "hnn_settings": json.dumps(settings)}


class _Cube(NamedTuple):
    info: CubeInfo
    block: Callable[[Piece], Block]
    is_image: bool = False
    """Only an image gets the bands that are copied from the input unchanged."""


class _Finished(NamedTuple):
    """What the files need of one window."""

    window: Window
    blocks: list[Block]
    left_empty: np.ndarray
    piece: Piece | None


def _finished(cubes: Sequence[Callable[[Piece], Block]], keeps_piece: bool, piece: Piece) -> _Finished:
    blocks = [block(piece) for block in cubes]
    return _Finished(piece.window, blocks, piece.left_empty, piece if keeps_piece else None)


class Products:
    """Writes the output of a run and its extras."""

    def __init__(
        self,
        opened: Input,
        paths: OutputPaths,
        settings: Settings,
        target: Target | None,
        tags: Mapping[str, str],
    ) -> None:
        self.output, self._extras = output_path(opened, paths.output, settings.traits.label), paths.extras
        info = target.info if target else opened.info
        info = replace(info, tags={**info.tags, **tags})
        image = _Cube(info.in_float32 if settings.float32 else info, lambda piece: piece.output, True)
        extras = _extra_cubes(info, settings, target)
        cubes = [(path, extras[name]) for name, path in paths.cubes.items()]
        self._cubes = [
            (Destination(opened, path, cube.info, cube.is_image, target, settings.overwrite), cube.block)
            for path, cube in (cubes if settings.table else [(self.output, image), *cubes])
        ]
        self._table, self._preview = None, None
        if target and settings.table:
            from hnn_cli.commands.tables import TableWriter

            files = {name: path for name, path in paths.extras.items() if name not in paths.cubes}
            self._table = TableWriter(opened, self.output, files, settings, target)
        elif "preview" in paths.extras:
            bands, scene = settings.preview_bands, opened.scene
            self._preview = (
                CurvePreview(scene.info, scene.offsets, target, bands) if target else Preview(info, bands)
            )

    def claim(self, outputs: Outputs) -> None:
        """Claims every file, and refuses one that could not be written."""
        for destination, _ in self._cubes:
            destination.claim(outputs)
        if self._table:
            self._table.claim(outputs)
        for name, suffix in SUFFIXES.items():
            if path := self._extras.get(name):
                if path.suffix.lower() != suffix:
                    kind = "a PNG picture" if name == "preview" else "a table"
                    raise InputError(f"{flag_of(name)} writes {kind}: end the name {path} with {suffix}")
                outputs.claim(path)

    def write(self, outputs: Outputs, result: Result) -> np.ndarray:
        """Writes every file, and returns how many entries of each (band, date) are left empty."""
        left_empty = np.zeros_like(result.report.survey.observed)
        collector = self._table or self._preview
        finish = partial(_finished, [block for _, block in self._cubes], collector is not None)
        with ExitStack() as stack:
            writers = [stack.enter_context(each.writer(outputs)) for each, _ in self._cubes]
            advance("Writing", 0)
            for done, finished in enumerate(result.map(finish), 1):
                for write, block in zip(writers, finished.blocks, strict=True):
                    write(finished.window, block)
                if collector:
                    collector.take(finished.piece)
                left_empty += finished.left_empty
                advance("Writing", done / len(result.windows))
        if path := self._extras.get("noise_covariance"):
            covariance = result.report.noise_covariance
            if covariance is None:
                covariance = np.zeros([left_empty.size] * 2)
            np.savetxt(outputs.stage(path), covariance, "%.9g", ",")
        if self._table:
            self._table.save(outputs)
        if self._preview:
            self._preview.save(outputs.stage(self._extras["preview"]))
        return left_empty


def _extra_cubes(info: CubeInfo, settings: Settings, target: Target | None) -> dict[str, _Cube]:
    """Returns the table of the extras that are cubes, given the output's `info`."""
    codes = tuple(replace(band, scale=1.0, offset=0.0, unit=None) for band in info.bands)
    labels = replace(info, bands=codes, dtype=np.dtype(np.uint8), nodata=None, has_labels=True)
    # A difference of values keeps their scale, but their offset cancels.
    unshifted = tuple(replace(band, offset=0.0) for band in info.bands)
    differences = replace(info, bands=unshifted, dtype=np.dtype(np.float32), nodata=np.nan)
    degraded = info.in_float32
    if not settings.noise:
        degraded = replace(degraded, dtype=np.result_type(info.dtype, np.float32))
    cubes = {
        "filled_mask": _Cube(labels, lambda piece: _labels(piece.layers[ORIGINS])),
        "save_mask": _Cube(labels, lambda piece: _labels(~(piece.patch.observed | piece.patch.outside))),
        "uncertainty": _Cube(differences, lambda piece: _floats(piece.uncertainty)),
        "residual": _Cube(differences, _residual),
        "save_degraded": _Cube(degraded, lambda piece: _floats(exact_floats(piece.patch.seen)), True),
    }
    if target:
        days = replace(target.distance_info, tags=info.tags)
        cubes["distance"] = _Cube(days, lambda piece: _floats(piece.layers[DISTANCE]))
        counts = replace(target.count_info, tags=info.tags, has_labels=True)
        cubes["count"] = _Cube(counts, lambda piece: _labels(piece.layers[COUNT]))
    return cubes


def _labels(values: np.ndarray) -> Block:
    return Block(values.view(np.uint8) if values.dtype == bool else values, np.zeros(values.shape, bool))


def _floats(values: np.ndarray) -> Block:
    return Block(values, np.isnan(values))


def _residual(piece: Piece) -> Block:
    removed = exact_floats(piece.patch.seen) - piece.floats
    return _floats(removed.astype(np.float32, copy=False))
