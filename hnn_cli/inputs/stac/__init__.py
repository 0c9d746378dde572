"""Chooses among STAC items and their bands, and gives those as rows of the asset table."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta

import shapely
from shapely.errors import ShapelyError

from hnn_cli.cube import Band as Band
from hnn_cli.errors import InputError
from hnn_cli.formats.gdal import crs_wkt as crs_wkt
from hnn_cli.formats.metadata import parse_date as parse_date
from hnn_cli.formats.table import names_a_format as names_a_format
from hnn_cli.inputs.acquisitions import SAME_EXTENT
from hnn_cli.inputs.area import Area
from hnn_cli.inputs.assets import Asset
from hnn_cli.inputs.assets import Basis as Basis
from hnn_cli.inputs.assets import absolute as absolute
from hnn_cli.inputs.names import words_in as words_in
from hnn_cli.inputs.stac.api import Document, find_items, is_api
from hnn_cli.inputs.stac.api import resolve as resolve
from hnn_cli.inputs.stac.items import images_of, read_item, with_images
from hnn_cli.locations import Location
from hnn_cli.locations.urls import Url, safe_name
from hnn_cli.messages import listing, note
from hnn_cli.options.specs import SceneOptions
from hnn_cli.options.values import Box, Period
from hnn_cli.sensors.names import Role, natural_order
from hnn_cli.sensors.names import platform_in as platform_in
from hnn_cli.sensors.names import role_of_layer as role_of_layer
from hnn_cli.sensors.names import tile_in as tile_in
from hnn_cli.sensors.providers import SENTINEL_2_OFFSET as SENTINEL_2_OFFSET
from hnn_cli.sensors.providers import SENTINEL_2_SCALE as SENTINEL_2_SCALE
from hnn_cli.sensors.providers import Product as Product
from hnn_cli.sensors.providers import QaRule as QaRule
from hnn_cli.sensors.providers import (
    band_key,
    common_name,
    measured_by,
)
from hnn_cli.sensors.providers import product_in as product_in
from hnn_cli.sensors.providers import sensor_of as sensor_of

_VERSION_FIELDS = ("s2:processing_baseline", "processing:version", "s2:generation_time", "created")
_SAME_MOMENT = timedelta(minutes=5)
"""A scene that is processed anew keeps its time to within seconds, and no satellite returns so soon."""
_COARSE = 6
"""Sentinel-2's 60 m bands measure the atmosphere, and on the 10 m grid they carry cloud past the mask."""
Item = tuple[Document, list[Asset]]
"""An item's JSON and its rows, of which the first is an image."""


def find_in_catalogs(
    places: Sequence[Location], options: SceneOptions, area: Area | None, period: Period | None
) -> list[Asset]:
    """Returns the bands and masks of the items that fit the options, each scene in its latest version."""
    box = area.box if area else None
    found = [_item(*pair) for place in places for pair in find_items(place, options.collection, box, period)]
    # An API has chosen by collection already, and may know one by several names.
    chosen = "" if all(is_api(place, options.collection) for place in places) else options.collection or ""
    collections = [name.strip() for name in chosen.split(",") if name.strip()]

    def is_wanted(document: Document, rows: list[Asset]) -> bool:
        in_collection = not collections or str(document.get("collection") or "") in ("", *collections)
        in_area = not (area and (own := _box(document))) or area.meets(own)
        return in_collection and in_area and not (period and rows[0].time and not period.holds(rows[0].time))

    if not (items := [item for item in _distinct(found) if is_wanted(*item)]):
        asked = f" in the collection {options.collection}" * bool(options.collection)
        asked += f" for {options.period}" * bool(period) + f" within {box} (longitude first)" * bool(box)
        times = sorted(time for _, rows in found if (time := rows[0].time))
        held = (
            f"Its {len(found)} items run from {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}. " if found else ""
        )
        raise InputError(
            f"{places[0]} has no items{asked}. {held}Check --collection, --period and --bbox or --aoi."
        )
    scenes = _latest_versions(items)
    note(f"The catalog gives {len(scenes)} items.")
    scenes = _chosen_bands(scenes, options.bands) if options.bands else _shared_bands(scenes)
    return [row for rows in scenes for row in _named(rows)]


def _distinct(items: Sequence[Item]) -> list[Item]:
    """Drops items that are listed twice. Those that share only an ID get a number after it."""
    by_id: dict[str, dict[object, Item]] = defaultdict(dict)
    for document, rows in items:
        by_id[rows[0].scene][str(document.get("collection")), rows[0].time, str(rows[0].location)] = (
            document,
            rows,
        )
    return [
        (document, [replace(row, scene=f"{row.scene}~{number}") for row in rows] if number else rows)
        for alike in by_id.values()
        for number, (document, rows) in enumerate(alike.values())
    ]


def _item(document: Document, origin: Location) -> Item:
    try:
        _box(document)
        rows = read_item(document, origin)
    except InputError:
        raise
    except (AttributeError, KeyError, ShapelyError, TypeError, ValueError) as error:
        flaw = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{origin} holds {document.get('id', 'a feature')!r}, which is not a valid STAC item: {flaw}. "
            "Mend the catalog; a GeoJSON area goes to --aoi."
        ) from None
    if not images_of(rows):
        raise InputError(
            f"The item {document['id']!r} of {origin} has no band as GeoTIFF, JPEG 2000, NetCDF or Zarr. "
            "Choose another --collection."
        )
    return document, rows


def _box(document: Document) -> Box | None:
    corners = [float(value) for value in document.get("bbox") or ()]
    if not corners and document.get("geometry"):
        corners = list(shapely.geometry.shape(document["geometry"]).bounds)
    return Box(*corners[:2], *corners[len(corners) // 2 :][:2]) if corners else None


def _latest_versions(items: Sequence[Item]) -> list[list[Asset]]:
    """Returns the rows of each scene in order of time, without those that were processed again later."""

    def version(item: Item) -> list[tuple[int, str]]:
        return natural_order(
            [*(item[0]["properties"].get(field, "") for field in _VERSION_FIELDS), item[0]["id"]]
        )

    alike: dict[tuple[str, ...], list[Item]] = defaultdict(list)
    older = []
    for document, rows in sorted(items, key=version, reverse=True):
        row = rows[0]
        # The letter in S2A or the number in LC08 tells the satellite, where the item does not.
        kept = alike[row.platform, row.tile, row.scene[:4], re.sub(r"\d|_(RT|T\d)$", "", row.scene)]
        close = (
            other
            for other, (first, *_) in kept
            if first.time and row.time and abs(first.time - row.time) <= _SAME_MOMENT
        )
        # Without a tile or an extent, nothing says that two items show one place.
        has_place = row.tile or _box(document)
        if has_place and any(_overlap(_box(document), _box(other)) >= SAME_EXTENT for other in close):
            older.append(row.scene)
        else:
            kept.append((document, rows))
    if older:
        note(f"Left out {listing(sorted(older), 2)}: listed in a later processing version too.")
    return sorted(
        (rows for kept in alike.values() for _, rows in kept), key=lambda rows: (rows[0].time, rows[0].scene)
    )


def _overlap(one: Box | None, other: Box | None) -> float:
    """Returns the share of their extent that two items share. A tile is split where a recording ends."""
    if one is None or other is None or one == other:
        return 1.0
    share = 1.0
    for axis in 0, 1:
        lows, highs = zip(one.unwrapped[axis::2], other.unwrapped[axis::2], strict=True)
        share *= max(0.0, min(highs) - max(lows)) / (max(highs) - min(lows) or 1.0)
    return share


def _chosen_bands(scenes: list[list[Asset]], wanted: Sequence[str]) -> list[list[Asset]]:
    """Keeps only the wanted bands, so that no other asset is opened.

    If an item lacks one by that name, the choice is left to the open files, which match across sensors.
    """
    chosen, has_narrow_nir = [], all("nir08" in map(_meaning, images_of(rows)) for rows in scenes)
    is_mixed = len({rows[0].sensor for rows in scenes}) > 1
    for rows in scenes:
        images, found = [row for row in images_of(rows) if len(row.bands) == 1], []
        for band in wanted:
            # Landsat's near-infrared band matches Sentinel-2's narrow one, whatever the items call it.
            meaning = "nir08" if is_mixed and has_narrow_nir and common_name(band) == "nir" else None
            if is_mixed and not common_name(band):
                return scenes
            exact = [
                row
                for row in images
                if (_meaning(row) == meaning if meaning else band_key(row.layer) == band_key(band))
            ]
            if not (called := exact or [row for row in images if band_key(band) in row.aliases]):
                return scenes
            found.append(replace(called[0], layer=band))
        chosen.append(with_images(rows, found))
    return chosen


def _meaning(row: Asset) -> str:
    return measured_by(row.layer, row.sensor) or row.layer


def _shared_bands(scenes: list[list[Asset]]) -> list[list[Asset]]:
    """Keeps the bands that all satellites measure, less those on a far coarser or a panchromatic grid."""
    images, offered = [row for rows in scenes for row in images_of(rows)], defaultdict(set)
    for row in images:
        offered[row.platform].add(_meaning(row))
    kept, everything = set.intersection(*offered.values()), set.union(*offered.values())
    if not kept & {"nir", "nir08"} and all(own & {"nir", "nir08"} for own in offered.values()):
        kept |= {"nir", "nir08"}
    if not (kept and all(map(common_name, kept))):
        kept = everything
    if lacking := everything - kept:
        note(f"Left out {listing(sorted(lacking))}: not all of the satellites have them.")
    sizes = {_meaning(row): row.resolution for row in images if row.resolution}
    if coarse := {name for name in kept if sizes.get(name, 0) >= _COARSE * min(sizes.values(), default=1)}:
        note(f"Left out {listing(sorted(coarse))}: far coarser than the other bands; --bands takes them.")
    if "pan" in kept and len(kept) > 1:
        note("Left out the panchromatic band, which has a finer grid; --bands takes it.")
        kept = kept - {"pan"}
    return [
        with_images(rows, [row for row in images_of(rows) if _meaning(row) in kept - coarse])
        for rows in scenes
    ]


def _named(rows: list[Asset]) -> list[Asset]:
    """Names the remote files of an item after their bands, if their own names do not tell them apart."""
    names = [row.path.name for row in rows if isinstance(row.location, Url)]
    named = []
    for row in rows:
        if isinstance(row.location, Url) and len(set(names)) < len(names):
            path = row.path.with_name(safe_name(row.layer + row.path.suffix))
            row = replace(row, location=replace(row.location, path=path))
        is_one_band = row.role is Role.IMAGE and len(row.bands) == 1
        named.append(replace(row, layer=row.layer * is_one_band, resolution=0))
    return named
