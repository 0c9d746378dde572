"""The row type of the table that describes every kind of input, and how a file's header completes it."""

import os
import re
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from enum import Enum
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from hnn_cli import formats
from hnn_cli.cube import Band, CubeInfo
from hnn_cli.cube.dates import split_date
from hnn_cli.cube.grids import Warped, same_crs
from hnn_cli.cube.views import Picked
from hnn_cli.errors import InputError
from hnn_cli.formats.reading import FileSource
from hnn_cli.locations import Location, is_remote, name_of
from hnn_cli.messages import listing, note
from hnn_cli.options.values import Period
from hnn_cli.sensors.bands import band_names, common_names, find_band, scaling_of, with_common_names
from hnn_cli.sensors.names import Role, image_layers, layer_label, platform_in
from hnn_cli.sensors.providers import SENSORS, Product, QaRule, common_name, measured_by, sensor_of

_UNOPENED: Any = None


class Basis(Enum):
    """Where a fact about an asset came from."""

    NAME = "the file's name"
    LIST = "the list"
    CATALOG = "the catalog"
    FILE = "the file's metadata"
    SIDE_FILE = "the product's metadata file"
    PRODUCT = "the product's ID"
    QA = "the kind of quality band"
    VALUES = "the values"
    OPTION = "an option"


@dataclass(frozen=True)
class Asset:
    """One file, or one layer in a file, at one time. A finder fills in what it knows, and `opened` the rest.

    Empty text and None stand for what is not known.
    """

    FACTS: ClassVar = ("scale", "offset", "nodata", "qa")

    location: Location
    role: Role = Role.IMAGE
    layer: str = ""
    """The band of an image that has only one; for a mask inside an image's file, its band or variable."""
    variable: str | None = None
    """The array that a catalog points to within a store."""
    crs: str | None = None
    """As a catalog states it, in WKT."""
    time: datetime | None = None
    scene: str = ""
    """The ID of a catalog's item, or a file's name without its band."""
    platform: str = ""
    """The satellite, as the name or the catalog spells it."""
    sensor: str | None = None
    """The key in `providers.SENSORS` of the sensor by which its bands are numbered."""
    product: Product | None = None
    aliases: frozenset[str] = frozenset()
    """All that a catalog calls its band, as `band_key` spells it."""
    tile: str = ""
    orbit: str = ""
    resolution: float = 0
    """Smaller is finer. Providers ship some layers at several resolutions."""
    bands: tuple[Band, ...] = ()
    """Those that are used, with the scale and offset of each."""
    nodata: float | None = None
    qa: str | None = None
    """The preset by which a mask is read."""
    rule: QaRule | None = None
    """What a catalog says that the values of a mask mean, if no preset is named."""
    partner: Path | None = None
    """The image file that a mask is known to belong to."""
    found_by: Basis = Basis.NAME
    """NAME, LIST or CATALOG."""
    basis: Mapping[str, Basis] = field(default_factory=dict)
    """Where each of `FACTS` came from, as far as they are known."""
    words: frozenset[str] = frozenset()
    """The words of its name that are no date, band or resolution.

    Files with no stated scene group by them.
    """

    reader: FileSource = _UNOPENED
    file: Picked = _UNOPENED
    """All layers of the file, as bands × dates in order of time."""
    chosen: tuple[int, ...] = ()
    """Where `bands` are among those of `file`."""
    step: int = 0
    """Its time index in `file`."""
    index: int | None = None
    """Its time index in the stack. None for a mask that holds at all times."""

    @property
    def path(self) -> Path:
        """What it is called in messages and in outputs. Only a local file is read from there."""
        return name_of(self.location)

    @property
    def is_remote(self) -> bool:
        """Whether it is read over the network."""
        return is_remote(self.location)

    @property
    def is_inner(self) -> bool:
        """Whether it is a mask inside its image's own file."""
        return self.partner == self.path

    @cached_property
    def image(self) -> Picked:
        """The bands that are used, on all dates of the file."""
        layers = self.file.layers[list(self.chosen)]
        return Picked(self.file.source, layers, replace(self.file.info, bands=self.bands))

    @property
    def info(self) -> CubeInfo:
        """Describes `image`."""
        return self.image.info

    @property
    def is_result(self) -> bool:
        """Whether hnn wrote it."""
        return "hnn_version" in self.info.tags

    @property
    def kept_bands(self) -> list[str]:
        """The names of the bands that are not used, and so are copied to the output as they are."""
        return [name for band, name in enumerate(band_names(self.file.info)) if band not in self.chosen]

    def variables(self) -> list[str]:
        """Lists the arrays in the file, if its format has named ones."""
        return formats.list_variables(self.reader.location) if self.reader.info.variable else []

    def based_on(self, basis: Basis, *facts: str, **changes: Any) -> "Asset":
        """Returns the asset with these changes, and with `basis` as the origin of these facts."""
        return replace(self, basis={**self.basis, **dict.fromkeys(facts, basis)}, **changes)

    def opened(self, variable: str | None = None, axes: str | None = None) -> "Asset":
        """Reads the header. The scale, offset and nodata of a catalog count where the file states none."""
        opener = formats.open_cube if self.role is Role.IMAGE else formats.open_layer
        reader = opener(
            self.reader.location if self.reader else self.location, self.variable or variable, axes
        )
        info, stated = reader.info, ["nodata"] * (reader.info.nodata is not None)
        stated += ["scale", "offset"] * any(map(scaling_of, info.bands))
        if self.found_by is Basis.CATALOG:
            info = replace(info, grid=replace(info.grid, crs=info.grid.crs or self.crs))
            reader = replace(
                reader, info=_completed(info, self.bands, self.nodata) if self.role is Role.IMAGE else info
            )
        row = self.based_on(Basis.FILE, *stated, reader=reader, nodata=reader.info.nodata)
        return row.showing(Picked.of(reader))

    def showing(self, file: Picked, chosen: Sequence[int] = ()) -> "Asset":
        """Returns the asset with these layers as its file, of which it uses the `chosen` bands, or all."""
        chosen = chosen or range(len(file.info.bands))
        return replace(self, file=file, chosen=tuple(chosen), bands=tuple(file.info.bands[b] for b in chosen))

    def in_crs_of(self, model: CubeInfo | None) -> "Asset":
        """Reprojects a newly opened asset, if there is a model and its CRS is another."""
        own = self.info.grid
        if model and model.grid.crs and own.transform and own.crs and not same_crs(own.crs, model.grid.crs):
            return self.showing(Picked.of(Warped.onto(self.reader, model)))
        return self

    def arranged(self, bands: Sequence[str] = (), aside: Sequence[str] = ()) -> "Asset":
        """Sorts the file's layers into bands and dates, and chooses the bands to restore.

        Those are `bands`, or else all but quality layers. The ones named in `aside` never are.
        """
        file = _unstacked(Picked.of(self.file.source))
        dates = [date for date in file.info.dates if date]
        if len(dates) == len(file.info.dates) and dates != sorted(dates):
            file = file.with_dates(sorted(range(len(dates)), key=dates.__getitem__))
        file = replace(file, info=with_common_names(file.info)) if bands else file
        chosen = [required_band(file.info, band, self.reader.paths[0]) for band in bands]
        chosen = chosen or image_layers([band.name or "" for band in file.info.bands])
        return self.showing(file, sorted(set(chosen) - {find_band(file.info, name) for name in aside}))

    def by_time(self, times: Sequence[datetime | None]) -> list["Asset"]:
        """Returns one row for each time index of the file."""
        return [replace(self, time=time, step=step) for step, time in enumerate(times)]

    def is_on_other_tile(self, other: "Asset") -> bool:
        """Says whether the two are known to be different tiles, or different items of a catalog."""
        if self.found_by is other.found_by is Basis.CATALOG:
            return self.scene != other.scene
        return bool(self.tile and other.tile) and self.tile != other.tile


Groups = list[list[Asset]]
"""The rows of each acquisition."""


def open_each(opener: Callable[[Asset], Asset], rows: Sequence[Asset]) -> list[Asset]:
    """Opens the assets in order. Remote ones open many at a time, since each mostly waits."""
    if any(row.is_remote for row in rows):
        from hnn_cli.formats.download import in_parallel

        return in_parallel(opener, rows, "Reading headers")
    return list(map(opener, rows))


def in_period(rows: list[Asset], period: Period | None) -> list[Asset]:
    """Returns all rows of the files that have a date in the period."""
    if period is None:
        return rows
    times = [row.time for row in rows if row.time]
    if len(times) < len(rows):
        raise InputError(
            "--period needs dates, and the input has none. Give them in the names or in a CSV list."
        )
    kept = {row.path for row, time in zip(rows, times, strict=True) if period.holds(time)}
    if not kept:
        span = f"from {min(times):%Y-%m-%d} to {max(times):%Y-%m-%d}"
        raise InputError(f"No date lies in --period. The input runs {span}.")
    return [row for row in rows if row.path in kept]


def without_ranges(bands: Sequence[str], names: Container[str | None]) -> list[str]:
    """Spells out ranges in --bands, such as 1-10 and B2..B4, unless a band has such a name."""
    found = []
    for text in bands:
        match = re.fullmatch(r"(?i)([a-z_]*)(\d{1,9})\s*(?:[-–:]|\.\.)\s*(?:\1)?(\d{1,9})", text.strip())
        if match and text not in names and 0 <= int(match[3]) - int(match[2]) < formats.MAX_LAYERS:
            found += [f"{match[1]}{number}" for number in range(int(match[2]), int(match[3]) + 1)]
        else:
            found.append(text)
    return found


def absolute(path: Path) -> Path:
    """Resolves "..", but keeps links, since the layout to mirror is the one that the user sees."""
    return Path(os.path.normpath(path.absolute()))


def common_folder(paths: Sequence[Path]) -> Path:
    """Returns the deepest folder that holds all these files."""
    return Path(os.path.commonpath([absolute(path).parent for path in paths]))


def _completed(info: CubeInfo, stated: Sequence[Band], nodata: float | None) -> CubeInfo:
    """Adds to a header what a catalog states and the file does not."""
    info = replace(info, nodata=nodata if info.nodata is None else info.nodata)
    if len(stated) != len(info.bands):
        return info
    has_waves = any(band.wavelength for band in stated) and not any(band.wavelength for band in info.bands)
    bands = []
    for own, other in zip(info.bands, stated, strict=True):
        scaled = other if (own.scale, own.offset) == (1, 0) else own
        own = replace(own, name=own.name or other.name, scale=scaled.scale, offset=scaled.offset)
        bands.append(replace(own, wavelength=other.wavelength) if has_waves else own)
    unit = "micrometers" if has_waves else info.wavelength_unit
    return replace(info, bands=tuple(bands), wavelength_unit=unit)


def required_band(info: CubeInfo, wanted: str, path: Path) -> int:
    """Returns the index of a file's band that --bands names, or refuses."""
    if (band := find_band(info, wanted)) is not None:
        return band
    measured = common_names(info)
    if (common := common_name(wanted)) and common in measured:
        return measured.index(common)
    raise InputError(f"{path} has no band {wanted}. Give --bands some of: {listing(band_names(info), 15)}.")


def _unstacked(stack: Picked) -> Picked:
    """Finds the dates of a stack whose layers are named by band and date or number: 20200105_B4, 0_B4."""
    stored, names = stack.info.bands, [band.name or "" for band in stack.info.bands]
    if len(stack.info.dates) > 1 or not (parts := _split_layer_names(names)):
        return stack
    sensors = [sensor_of(platform_in(name)) for name in names]
    leader = next((sensor for sensor in SENSORS if sensor in sensors), None)
    by_band: dict[str, list[int]] = {}
    for layer, ((_, label), sensor) in enumerate(zip(parts, sensors, strict=True)):
        by_band.setdefault(_numbered_by(leader, label, sensor), []).append(layer)
    if len(set(sensors) - {None}) > 1:
        most = max(map(len, by_band.values()))
        if partial := [label for label, layers in by_band.items() if len(layers) < most]:
            note(
                f"Left out {listing(partial)} in {stack.paths[0].name}: not all of its satellites have them."
            )
        by_band = {label: layers for label, layers in by_band.items() if label not in partial}
    steps, *others = {tuple(parts[layer][0] for layer in layers) for layers in by_band.values()}
    scales = [
        {(stored[layer].scale, stored[layer].offset) for layer in layers} for layers in by_band.values()
    ]
    if others or len(set(steps)) == 1 or max(map(len, scales)) > 1:
        return stack
    bands = [
        replace(stored[layers[0]], name=label or None, sensor=leader) for label, layers in by_band.items()
    ]
    dates = tuple(step if isinstance(step, datetime) else None for step in steps)
    return Picked(
        stack.source, np.array([*by_band.values()]), replace(stack.info, bands=tuple(bands), dates=dates)
    )


def _split_layer_names(names: Sequence[str]) -> list[tuple[datetime | int, str]]:
    """Returns each layer's date or number and its band, or nothing unless all are named that way."""
    for months in False, True:
        dated = [
            (date, layer_label(rest)) for date, rest in (split_date(name, months) for name in names) if date
        ]
        if len(dated) == len(names):
            return list(dated)
    # Earth Engine numbers the images of a stack as 0_B4 and 1_B4, or as B4 and B4_1.
    for pattern in r"(?P<number>\d+)_(?P<band>\D.*)", r"(?P<band>.+?)(?:_(?P<number>\d+))?":
        found = [(int(m["number"] or 0), m["band"]) for name in names if (m := re.fullmatch(pattern, name))]
        if len(found) == len(names) and found[0][0] == 0 and found[0][1].lower() not in ("band", "layer"):
            return list(found)
    return []


def _numbered_by(leader: str | None, label: str, sensor: str | None) -> str:
    """Returns what the leading sensor calls a band of another, such as SR_B4 for Landsat 7's SR_B3."""
    if not leader or sensor in (None, leader) or not (meaning := measured_by(label, sensor)):
        return label
    numbers = (number for number, channel in SENSORS[leader].bands.items() if channel.common_name == meaning)
    number = next(numbers, None)
    return re.sub(r"(?i)b\d+a?$", number.upper(), label) if number else meaning
