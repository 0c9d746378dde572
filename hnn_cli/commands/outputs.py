"""Writes a result as one cube, as a file for each date, or as a mirror of the input's files."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hnn_cli import formats
from hnn_cli.cube import Block, CubeInfo, Source, Window
from hnn_cli.cube.axes import stored_copy, to_cube_order
from hnn_cli.cube.values import as_stored, find_missing, to_stored
from hnn_cli.cube.views import folded
from hnn_cli.engine.target import Target
from hnn_cli.errors import InputError
from hnn_cli.formats.table import TIFF, format_to_write, is_store, names_a_format, writable_name
from hnn_cli.inputs import Input
from hnn_cli.inputs.assets import Asset, absolute
from hnn_cli.inputs.rescaling import unlike_files
from hnn_cli.inputs.stack import Part
from hnn_cli.locations import unpacked_name
from hnn_cli.messages import listing

Take = Callable[[Window, Block], tuple[Window, Block]]
"""Turns a window of the result into the window of one file, which may be empty."""
_DATE_FILE = re.compile(r"\d{4}-\d\d-\d\d(T\d{6})?\.tif")


class _File(NamedTuple):
    path: Path
    info: CubeInfo
    take: Take = lambda window, block: (window, block)
    like: Source | None = None


@dataclass(frozen=True)
class Destination:
    """Where one cube of a run goes: the output itself, or a layer about it such as the filled mask."""

    opened: Input
    path: Path
    info: CubeInfo
    is_image: bool = True
    """An image keeps the input's packing, and the bands that are only copied. A layer has neither."""
    target: Target | None = None
    """What a time series makes of the input."""
    overwrites: bool = False
    """Whether the other dates of an earlier time series in its folder are removed."""

    @property
    def has_new_dates(self) -> bool:
        """Says whether the cube is on other dates than the input."""
        return self.target is not None

    def claim(self, outputs: formats.Outputs) -> None:
        """Claims every file, and refuses what could not be written, before any long work."""
        parts = self.opened.stack.parts
        if self._is_folder and self.path.is_file():
            raise InputError(
                f"{self.path} is a file, but a series of files is written to a folder. Name a folder."
            )
        joins_files = len(parts) > 1 and not (self._is_folder or self.has_new_dates)
        if joins_files and not any(part.rescaling for part in parts):
            files = [(part.asset, part.bands) for part in parts]
            if unlike := unlike_files(files, lambda band: (band.scale, band.offset)):
                raise InputError(f"{unlike}, and {self.path} can hold only one. Give -o a folder.")
        for file in (own := self._files()):
            formats.check_writable(outputs, file.path, file.info)
        if self._is_folder and self.has_new_dates and self.path.is_dir():
            for stale in self._stale_dates(own):
                outputs.remove(stale)

    def _stale_dates(self, own: list[_File]) -> list[Path]:
        """Returns the files of an earlier result that would stay in the folder, between the new dates."""
        written = {file.path for file in own}
        named = (path for path in sorted(self.path.iterdir()) if _DATE_FILE.fullmatch(path.name))
        earlier = {
            path: result.info
            for path in named
            if path not in written
            and (result := _result_at(path))
            and '"command": "timeseries"' in result.info.tags["hnn_settings"]
        }
        if self.overwrites:
            return list(earlier)
        # Dates may be added to a series, but not to one of other bands or another grid.
        if unlike := [path.name for path, info in earlier.items() if _layout(info) != _layout(own[0].info)]:
            raise InputError(
                f"{self.path} holds a series of other bands or on another grid: {listing(unlike, 2)}. "
                "Add --overwrite to replace it, or choose another folder."
            )
        return []

    @contextmanager
    def writer(self, outputs: formats.Outputs) -> Iterator[Callable[[Window, Block], None]]:
        """Gives the function that writes a window of the result. Each pixel must pass it once."""
        files, mosaic = (
            self._files(),
            self.opened.mosaic if self._is_folder and not self.has_new_dates else None,
        )
        with ExitStack() as stack:
            sinks = [stack.enter_context(formats.create_cube(outputs, f.path, f.info, f.like)) for f in files]

            def write(window: Window, block: Block) -> None:
                block = mosaic.split(window, block, self.is_image) if mosaic else block
                if len(files) > 1:
                    block = Block(_by_date(block.values), _by_date(block.missing))
                for file, sink in zip(files, sinks, strict=True):
                    part, own = file.take(window, block)
                    if part.rows and part.cols:
                        sink.write(part, own)

            yield write

    @property
    def _is_folder(self) -> bool:
        is_one_file = names_a_format(self.path) and (is_store(self.path) or not self.path.is_dir())
        return self.opened.root is not None and not is_one_file

    def _files(self) -> list[_File]:
        info, parts = self.info, self.opened.stack.parts
        if self._is_folder and self.has_new_dates:
            stems = [f"{date:%Y-%m-%dT%H%M%S}".removesuffix("T000000") for date in info.dates if date]
            return [
                self._new(
                    self.path / f"{stem}.tif",
                    replace(info, dates=(date,), axes="byx"),
                    np.s_[index : index + 1],
                )
                for index, (stem, date) in enumerate(zip(stems, info.dates, strict=True))
            ]
        if self._is_folder:
            return list(map(self._mirror, parts))
        if self.has_new_dates or self.opened.root:
            return [self._new(self.path, info, np.s_[:])]
        return [self._arranged_like(parts[0].asset, self.path, info)]

    def _new(self, path: Path, info: CubeInfo, dates: slice) -> _File:
        """Returns a file that mirrors no input. A GeoTIFF has its bands in the order of --bands."""
        order = list(self.opened.band_order)
        has_own_bands = len(info.bands) != len(order) or (self.target and self.target.indices)
        is_kept = has_own_bands or order == sorted(order) or format_to_write(path) is not TIFF
        index = np.s_[:, :, slice(None) if is_kept else order, dates]
        info = info if is_kept else replace(info, bands=tuple(info.bands[band] for band in order))
        return _File(
            path, info, lambda window, block: (window, Block(block.values[index], block.missing[index]))
        )

    def _mirror(self, part: Part) -> _File:
        """Returns the file that stands for one of the input's, on its own grid and in its own packing."""
        own, info, rescaling = part.asset.info, self.info, part.rescaling if self.is_image else None
        if not self.is_image:
            pairs = zip(info.bands[part.bands], own.bands, strict=True)
            own = replace(
                own,
                bands=tuple(replace(band, name=old.name) for band, old in pairs),
                tags={},
                has_labels=info.has_labels,
            )
        elif rescaling and info.dtype == self.opened.stack.info.dtype:
            held = (
                value for value in (own.nodata, *rescaling.markers) if as_stored(value, own.dtype) is not None
            )
            info = replace(info, dtype=own.dtype, nodata=next(held, None))
        keeps_nodata = self.is_image and info.dtype == own.dtype and own.nodata is not None
        nodata = own.nodata if keeps_nodata else info.nodata
        own = replace(own, dtype=info.dtype, nodata=nodata, tags={**own.tags, **info.tags})
        name = absolute(writable_name(part.asset.path)).relative_to(self.opened.root or "")
        file = self._arranged_like(part.asset, self.path / unpacked_name(name), own)

        def take(window: Window, block: Block) -> tuple[Window, Block]:
            arrays = (array[:, :, part.bands, part.indices] for array in (block.values, block.missing))
            window, block = part.placement.back(window, Block(*arrays))
            if not (window.rows and window.cols):
                return window, block
            if rescaling:
                block = rescaling.to_file(block, part.asset.image.read(window), own.dtype, nodata)
            # The files may differ in nodata, and a filled value must land on none of them.
            if (landed := find_missing(block.values, nodata) & ~block.missing).any():
                block.values[landed] = to_stored(
                    block.values[landed].astype(float), block.values.dtype, nodata
                )
            return file.take(window, block)

        return file._replace(take=take)

    def _arranged_like(self, asset: Asset, path: Path, info: CubeInfo) -> _File:
        """Returns a file whose layers stand in the order in which the asset's file stores them."""
        source, layers = asset.image.source, asset.image.layers
        if asset.image.is_whole or info.shape != asset.info.shape:
            return _File(path, info, like=source)
        bands, steps = source.info.bands, len(source.info.dates)
        if not self.is_image:
            kept, first, ranks = np.unique(layers // steps, return_index=True, return_inverse=True)
            owners = zip(first // layers.shape[1], kept, strict=True)
            bands = tuple(replace(info.bands[own], name=bands[stored].name) for own, stored in owners)
            layers = ranks.reshape(layers.shape) * steps + layers % steps

        def take(window: Window, block: Block) -> tuple[Window, Block]:
            shape = (window.rows, window.cols, len(bands), steps)
            if layers.size < len(bands) * steps:
                old = source.read(window)
                values, missing = folded(old.values).astype(block.values.dtype), folded(old.missing).copy()
            else:
                values, missing = folded(np.empty(shape, block.values.dtype)), folded(np.empty(shape, bool))
            values[:, :, layers], missing[:, :, layers] = block.values, block.missing
            return window, Block(values.reshape(shape), missing.reshape(shape))

        return _File(
            path, replace(info, bands=bands, dates=source.info.dates, axes=source.info.axes), take, source
        )


def output_path(opened: Input, output: str | None, label: str) -> Path:
    """Returns where -o points. For an input of one file, a folder stands for the default name inside it."""
    default = opened.default_output(label)
    if output is None:
        return default
    names_folder = not is_store(Path(output)) and (Path(output).is_dir() or output.endswith(("/", os.sep)))
    return Path(output, default.name) if names_folder and not opened.root else Path(output)


def _by_date(cube: np.ndarray) -> np.ndarray:
    """Returns the cube with each date in one run of memory, from which a file takes its own much faster."""
    return to_cube_order(stored_copy(cube, "tyxb"), "tyxb")


def _result_at(path: Path) -> Source | None:
    """Opens a file if hnn wrote it."""
    with suppress(InputError):
        if path.is_file() and not path.is_symlink():
            source = formats.open_cube(path)
            return source if {"hnn_settings", "hnn_inputs"} <= source.info.tags.keys() else None
    return None


def _layout(info: CubeInfo) -> tuple[object, ...]:
    return info.shape[:3], info.grid.transform, [band.name for band in info.bands]
