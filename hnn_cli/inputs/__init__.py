"""Turns what the user named into a table of assets, and that table into one stack with its masks.

| Step | Does | Module |
|---|---|---|
| Find | Lists the assets of folders, globs, archives, CSV lists or catalogs | `files`, `lists`, `stac` |
| Select | Drops rows by the options, and completes the others | here, `products`, `offsets` |
| Group | Sorts the rows into acquisitions, and gives each its masks | `acquisitions`, `masks` |
| Grid | Chooses the output grid, with its crop, once | `stack.Frame` |
| Stack | Reads all images as one source, and all masks as another | `stack`, `mosaic` |
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hnn_cli.cube import CubeInfo, Window
from hnn_cli.cube.dates import date_label
from hnn_cli.errors import InputError
from hnn_cli.formats.table import writable_name
from hnn_cli.inputs import acquisitions, files, masks, offsets, products
from hnn_cli.inputs.assets import Asset, absolute, common_folder, in_period, open_each, without_ranges
from hnn_cli.inputs.bands import order_named
from hnn_cli.inputs.names import finest
from hnn_cli.inputs.stack import Frame, Stack, crs_model
from hnn_cli.locations import is_archive, outermost, unpacked_name
from hnn_cli.locations.urls import Url, locate, safe_name
from hnn_cli.masking.scene import Masks, Scene
from hnn_cli.messages import Held, listening, listing, note
from hnn_cli.options.specs import SceneOptions
from hnn_cli.options.values import Period, parse_period
from hnn_cli.sensors.bands import is_packed_alike, scaling_of
from hnn_cli.sensors.names import Role

if TYPE_CHECKING:
    from hnn_cli.inputs.area import Area
    from hnn_cli.inputs.mosaic import Mosaic
    from hnn_cli.masking.atlas import Atlas

_MOST_NAMED_BANDS = 15
Coverage = Callable[[Window], np.ndarray | None]
"""Flags the entries of a window that are off some extent, or returns None if there are none."""


@dataclass(frozen=True)
class Needs:
    """Says what a command needs of its input, beyond the user's options."""

    bands: Sequence[str] = ()
    """If only these are needed, by their common names or their own, others may be lacking on some dates."""
    one_grid: bool = False
    """Whether the output mirrors no file, so that files in several CRSs may be laid on the commonest."""
    surroundings: bool = False
    """Whether the land around the features of --aoi is read too, as for a table."""
    map: bool = True
    """Whether the pixels must stay in place. If not, the land between far-apart features is left out."""


@dataclass(frozen=True)
class Input:
    """An opened input: its table of assets, and the scene that they make."""

    assets: tuple[Asset, ...]
    """The images, masks and footprints that are read, each with its time index."""
    scene: Scene
    stack: Stack
    mosaic: "Mosaic | None"
    """Joins the stack's acquisitions by satellite pass, if any pass has several."""
    home: Path
    """The file or folder beside which the output goes by default. For a remote input, a local name."""
    root: Path | None
    """The folder that an output of many files mirrors. None if the input is one file."""
    paths: tuple[Path, ...]
    """The files that no output may replace."""
    band_order: Sequence[int]
    """The scene's bands in the order in which --bands names them."""
    area: "Area | None"
    atlas: "Atlas | None"
    """The land around the area's features, if that is needed."""

    @property
    def info(self) -> CubeInfo:
        """Describes the scene's cube."""
        return self.scene.info

    def default_output(self, label: str) -> Path:
        """Returns a name such as cube.inpainted.tif beside a cube, or scenes.declouded beside a series."""
        if self.root:
            return self.home.parent / f"{self.home.name or 'series'}.{label}"
        path = writable_name(self.home)
        return path.with_name(f"{path.stem}.{label}{path.suffix}")


def open_input(
    inputs: Sequence[str], options: SceneOptions, series: bool, needs: Needs | None = None
) -> Input:
    """Opens files, folders, globs, archives, a CSV list or STAC sources as one scene.

    It reads headers and small samples only. For a `series`, masks that come with the input are used without
    being asked for. What there is to say about the input waits in the scene's notes and cautions.
    """
    with listening(held := Held()):
        opened = _open([str(text) for text in inputs], options, series, needs or Needs())
    opened.scene.notes = (*_summary(opened, options, series), *held.notes)
    opened.scene.cautions = tuple(held.warnings)
    return opened


def _open(inputs: list[str], options: SceneOptions, series: bool, needs: Needs) -> Input:
    inputs, named_masks = files.split_masks(inputs, options.masks)
    options = replace(options, masks=named_masks)
    period = None if options.period is None else parse_period(options.period)
    area = None
    if options.aoi is not None or options.bbox is not None:
        from hnn_cli.inputs.area import read_area

        area = read_area(options)
    found, catalog, documents = _find(inputs, options, area, period)
    images, beside, given = _by_role(found, options)

    # A date in a product's ID is sure enough to leave its file unopened.
    wanted = [row for row in images if not (period and row.time and row.product) or period.holds(row.time)]
    images = open_each(lambda row: row.opened(options.variable, options.axes), wanted or images)
    images = area.select(images) if area else images
    earlier_results = {path for row in images if row.is_result for path in row.reader.paths}
    is_by_place = bool(area or catalog)
    model = crs_model(images) if is_by_place or needs.one_grid else None
    bands = without_ranges(options.bands, {band.name for row in images for band in row.bands})
    groups = _group([row.in_crs_of(model) for row in images], bands, options, period, needs.bands)
    band_order = order_named(groups, bands) if bands else range(sum(len(row.bands) for row in groups[-1]))
    groups = products.with_scaling(groups)
    if options.offsets or any(scaling_of(band) for rows in groups for row in rows for band in row.bands):
        window_of = area.window_on if area else attrgetter("whole")
        groups = offsets.settled(groups, window_of, bool(options.offsets))
    by_path = {row.path: row for group in groups for row in group}
    if kept := groups[0][0].kept_bands:
        note(f"Copied to the output as they are, and not restored: {listing(kept)}.")
    chosen = masks.choose(by_path, beside, given, options, series)
    groups, nodata = products.with_nodata(groups, masks.presets_of(chosen, options), options.nodata)

    frame, atlas = Frame.of(groups, options.align or model is not None, is_by_place, model, period), None
    if area and options.aoi and needs.surroundings:
        frame, atlas = area.crop_around(frame, may_pack=not needs.map)
    elif area:
        frame = area.crop(frame)
    stack, nodata = Stack.of(frame, nodata, bool(options.offsets))
    clouds = masks.open_clouds(chosen, frame, options) if chosen else None
    footprint = masks.open_footprint(frame, options) if options.footprint else None
    mosaic = None
    if len(by_path) > 1 and len(passes := acquisitions.passes_of(frame.kept)) < len(frame.kept):
        from hnn_cli.inputs.mosaic import Mosaic

        mosaic = Mosaic(stack, passes, clouds, nodata)
        if not frame.patches:
            mosaic.require_compact()

    def joined(layers: Masks | None) -> Masks | None:
        return mosaic.masks(layers) if mosaic and layers else layers

    source = mosaic or stack
    scene = Scene(
        source,
        replace(options, nodata=nodata),
        joined(clouds),
        footprint=joined(footprint),
        uncovered=partial(_off_either, source.uncovered, frame.outside_area),
        can_exclude=len(by_path) > 1,
    )
    scene = atlas.applied_to(scene) if atlas else scene
    stacks = [each for each in (stack, clouds, footprint) if each]
    local = [row.location for row in found if isinstance(row.location, Path)]
    paths = [path for each in stacks for path in each.paths]
    paths += [path for path in local if path not in earlier_results]
    root, home = None, groups[0][0].path
    if len(by_path) > 1:
        is_one_folder = len(inputs) == 1 and Path(inputs[0]).is_dir()
        home = root = absolute(Path(inputs[0])) if is_one_folder else common_folder(list(by_path))
        if not Path(inputs[0]).is_absolute() and Path.cwd() in root.parents:
            home = root.relative_to(Path.cwd())
    home = _local_home(home, root is not None, found, catalog, documents)
    rows = tuple(row for each in stacks for part in each.parts for row in part.rows)
    read = tuple(dict.fromkeys((*paths, *documents)))
    return Input(rows, scene, stack, mosaic, home, root, read, band_order, area, atlas)


def _find(
    inputs: Sequence[str], options: SceneOptions, area: "Area | None", period: Period | None
) -> tuple[list[Asset], Path | None, list[Path]]:
    """Returns all assets, a name for the catalog if they are from one, and the other files that are read."""
    places, catalog = [locate(text) for text in inputs], None
    documents = [Path(options.aoi)] if options.aoi else []
    if all(files.is_catalog(place, options.collection) for place in places):
        from hnn_cli.inputs.stac import find_in_catalogs

        found = find_in_catalogs(places, options, area, period)
        first = places[0]
        catalog = (
            first.with_suffix("")
            if isinstance(first, Path)
            else Path(safe_name(options.collection or "items"))
        )
        documents += [place for place in places if isinstance(place, Path)]
    else:
        found = files.find_files(inputs)
        if options.collection:
            note(f"--collection is not used for {places[0]}, which is no STAC catalog.")
    documents += [archive for row in found if isinstance(archive := outermost(row.location), Path)]
    documents = list(dict.fromkeys(map(absolute, documents)))
    files.note_unread_archives(inputs, documents)
    return _named_apart(found), catalog, documents


def _named_apart(rows: list[Asset]) -> list[Asset]:
    """Numbers the names of URLs that differ only in their query, since a name stands for its file."""
    seen: dict[Path, list[str]] = {}
    for index, row in enumerate(rows):
        if isinstance(url := row.location, Url):
            addresses = seen.setdefault(url.path, [])
            addresses += [url.address] * (url.address not in addresses)
            if number := addresses.index(url.address):
                rows[index] = replace(
                    row, location=replace(url, path=url.path.with_stem(f"{url.path.stem}~{number}"))
                )
            if row.partner in seen and index:  # A list's mask follows its image.
                rows[index] = replace(rows[index], partner=rows[index - 1].path)
    return rows


def _by_role(found: list[Asset], options: SceneOptions) -> tuple[list[Asset], list[Asset], list[Asset]]:
    """Returns the images, the masks among the inputs, and the masks of --mask, less what is excluded."""
    given = files.find_masks(options.masks) if options.masks else []
    taken, root = {absolute(row.path) for row in given}, common_folder([row.path for row in found])
    for pattern in options.exclude:
        before = len(found) + len(given)
        found, given = (
            [row for row in rows if not files.matches(row, pattern, root)] for rows in (found, given)
        )
        if len(found) + len(given) == before:
            raise InputError(
                f"--exclude {pattern} matches no file that is left. Give a date, a glob or part of a name."
            )
    if options.footprint:
        found = [row for row in found if absolute(row.path) != absolute(Path(options.footprint))] or found
    images = [row for row in found if row.role is Role.IMAGE]
    # A container may be its own mask file.
    images = [row for row in images if absolute(row.path) not in taken] or images
    if not images:
        raise InputError(
            "The input holds no image: all its files are masks, side layers or left out by --exclude."
        )
    return finest(images), [row for row in found if row.role is Role.MASK], given


def _group(
    images: list[Asset], bands: list[str], options: SceneOptions, period: Period | None, needed: Sequence[str]
) -> list[list[Asset]]:
    """Chooses the bands, and returns the rows of each acquisition."""
    aside = [layer for layer in (not options.masks and options.mask_variable, options.footprint) if layer]
    images = [products.with_sensor(row) for row in images]
    if len(images) > 1:
        return acquisitions.group([row.arranged(aside=aside) for row in images], bands, aside, period, needed)
    file = images[0].arranged(bands, aside)
    file = file if len(file.file.info.bands) == 1 else replace(file, layer="")
    times = file.info.dates if len(file.info.dates) > 1 else (file.info.dates[0] or file.time,)
    return [[row] for row in in_period(file.by_time(times), period)]


def _off_either(first: Coverage, second: Coverage | None, window: Window) -> np.ndarray | None:
    one, other = first(window), second(window) if second else None
    return other if one is None else one if other is None else one | other


def _local_home(
    path: Path, is_series: bool, found: Sequence[Asset], catalog: Path | None, documents: Sequence[Path]
) -> Path:
    """Moves the path of a file or a series out of any catalog, server or archive that it lies in."""
    if catalog:
        return catalog if is_series else catalog.with_name(path.name)
    if all(row.is_remote for row in found):
        return unpacked_name(Path(path.name))
    for part in path, *path.parents:
        if absolute(part) in documents and is_archive(part):
            return part.with_name(unpacked_name(part).name if is_series else path.name)
    return path


def _summary(opened: Input, options: SceneOptions, series: bool) -> list[str]:
    """Returns the notes that say what was found, and which other reading of the axes is likely."""
    info, facts = opened.info, []
    if opened.root:
        facts.append(f"{len(opened.stack.parts)} {info.format} files")
    if 0 < len(names := [band.name for band in info.bands if band.name]) <= _MOST_NAMED_BANDS:
        facts.append(f"bands {', '.join(names)}")
    if len(info.dates) > 1 and all(info.dates):
        facts.append(f"dates from {date_label(info.dates, 0)} to {date_label(info.dates, -1)}")
    notes = [f"Found {'; '.join(facts)}."] if facts else []
    if series and len(info.dates) == 1 and len(info.bands) > 1 and not opened.root:
        way = "give each its own file, as their scales differ"
        way = f"add --axes {info.axes.replace('b', 't')}" if is_packed_alike(info.bands) else way
        notes.append(f"There is one date. If the bands are dates, {way}.")
    if info.variable and not options.axes and _may_end_with_pixels(info):
        notes.append(f"If rows and cols are the last two axes, add --axes {'tbyx'[-len(info.axes) :]}.")
    return notes


def _may_end_with_pixels(info: CubeInfo) -> bool:
    """Says whether an array that was taken as rows × cols × bands looks more like bands × rows × cols."""
    rows, cols, bands, dates = info.shape
    if info.grid.transform or info.bands[0].wavelength:
        return False
    if info.axes == "yxb":
        return cols == bands != rows or 4 * rows < min(cols, bands)
    return info.axes == "yxbt" and min(bands, dates) > min(rows, cols)
