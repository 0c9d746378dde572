"""Turns STAC items, of version 1.0 or 1.1, into rows of the asset table."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path, PurePosixPath
from typing import Any

from hnn_cli.cube import Band
from hnn_cli.errors import InputError
from hnn_cli.formats.metadata import parse_date
from hnn_cli.formats.table import names_a_format
from hnn_cli.inputs.acquisitions import SAME_EXTENT
from hnn_cli.inputs.area import Area
from hnn_cli.inputs.assets import Asset, Basis, absolute
from hnn_cli.inputs.names import words_in
from hnn_cli.inputs.stac_api import Document, find_items, resolve
from hnn_cli.locations import Location
from hnn_cli.locations.urls import Url, safe_name
from hnn_cli.messages import listing, note
from hnn_cli.options.specs import SceneOptions
from hnn_cli.options.values import Box, Period
from hnn_cli.sensors.names import Role, natural_order, platform_in, role_of_layer, tile_in
from hnn_cli.sensors.providers import band_key, common_name, product_in

_FORMATS = {".tif": r"tiff?\b", ".jp2": r"jp2|jpeg2000", ".nc": r"netcdf|hdf5|\.(nc|h5)$"}
"""Patterns of a media type or a suffix. Of two copies of a band, the one that stands first here is read."""
_NOT_DATA = frozenset(("thumbnail", "overview", "visual", "metadata"))
_COPY_ENDING = re.compile(r"([-_](jp2|cog|\d\dm))+$", re.IGNORECASE)
_OFFSET_APPLIED = ("earthsearch:boa_offset_applied", "sentinel:boa_offset_applied")
"""Earth Search's two spellings of the flag that the offset which an item declares was taken off already."""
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
    collections = [name.strip() for name in (options.collection or "").split(",") if name.strip()]

    def is_wanted(document: Document, rows: list[Asset]) -> bool:
        in_collection = not collections or str(document.get("collection") or "") in ("", *collections)
        in_area = not (area and (own := _box(document))) or area.meets(own)
        return in_collection and in_area and not (period and rows[0].time and not period.holds(rows[0].time))

    distinct = {
        (str(document.get("collection")), rows[0].scene): (document, rows) for document, rows in found
    }
    if not (items := [item for item in distinct.values() if is_wanted(*item)]):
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


def _item(document: Document, origin: Location) -> Item:
    try:
        _box(document)
        rows = _rows(document, origin)
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        flaw = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{origin} holds {document.get('id', 'a feature')!r}, which is not a valid STAC item: {flaw}. "
            "Mend the catalog; a GeoJSON area goes to --aoi."
        ) from None
    if not _images(rows):
        raise InputError(
            f"The item {document['id']!r} of {origin} has no band as GeoTIFF, JPEG 2000 or NetCDF. "
            "Choose another --collection."
        )
    return document, rows


def _box(document: Document) -> Box | None:
    corners = [float(value) for value in document.get("bbox") or ()]
    return Box(*corners[:2], *corners[len(corners) // 2 :][:2]) if corners else None


def _rows(item: Document, origin: Location) -> list[Asset]:
    """Returns an item's bands and then its masks, each once: as a COG if it can be, and at its finest."""
    properties, scene = item["properties"], str(item["id"])
    if (time := parse_date(properties.get("datetime") or properties["start_datetime"])) is None:
        raise ValueError("its datetime is no date")
    tile, orbit = tile_in(scene)
    shared = Asset(
        origin,
        time=time,
        scene=scene,
        platform=platform_in(scene) or str(properties.get("platform") or "").upper(),
        tile=tile,
        orbit=str(properties.get("sat:relative_orbit") or orbit).lstrip("0"),
        found_by=Basis.CATALOG,
        words=words_in(scene),
    )
    ranked = []
    for key, entry in item["assets"].items():
        suffix, roles = _suffix(entry), set(entry.get("roles") or ())
        if suffix and not (roles & _NOT_DATA and "data" not in roles and not role_of_layer(key)[1]):
            row = _row(shared, key, entry, properties, suffix)
            ranked.append(((list(_FORMATS).index(suffix), row.resolution), row))
    distinct: dict[str, Asset] = {}
    for _, row in sorted(ranked, key=lambda pair: pair[0]):
        # One band may be offered both by its number and by its common name.
        numbers = [name for name in row.aliases if re.fullmatch(r"b\d+a?", name) and row.role is Role.IMAGE]
        distinct.setdefault(min(numbers, default=band_key(row.layer)), row)
    images = _images(list(distinct.values()))
    return _with_images(list(distinct.values()), list(filter(_is_spectral, images)) or images)


def _suffix(entry: Document) -> str | None:
    texts = (entry.get("type") or "").lower(), PurePosixPath(entry["href"].partition("?")[0]).suffix.lower()
    return next(
        (suffix for text in texts for suffix, kind in _FORMATS.items() if re.search(kind, text)), None
    )


def _row(shared: Asset, key: str, entry: Document, properties: Document, suffix: str) -> Asset:
    label, facts = _COPY_ENDING.sub("", key) or key, _band_facts(entry, properties)
    role, qa = role_of_layer(label)
    is_applied = any(map(properties.get, _OFFSET_APPLIED))
    bands = [
        Band(
            name=fact.get("name") and str(fact["name"]),
            scale=_number(fact.get("scale")) or 1.0,
            offset=0.0 if is_applied else _number(fact.get("offset")),
            wavelength=_number(fact.get("center_wavelength")) or None,
        )
        for fact in facts
    ]
    names = [
        label,
        *(fact.get("common_name") for fact in facts),
        *(band.name for band in bands[: len(bands) == 1]),
    ]
    location, nodata = resolve(entry["href"], shared.location), facts[0].get("nodata")
    if isinstance(location, Url):
        name = location.path.name if names_a_format(location.path) else safe_name(label + suffix)
        location = replace(location, path=Path(safe_name(shared.scene), name))
    product = product_in(absolute(location).as_posix()) if isinstance(location, Path) else None
    return shared.based_on(
        Basis.CATALOG,
        *(
            fact
            for fact, value in (facts[0] | {"qa": qa}).items()
            if fact in Asset.FACTS and value is not None
        ),
        location=location,
        role=role,
        layer=label,
        aliases=frozenset(band_key(str(name)) for name in names if name),
        product=product
        or product_in(f"{shared.scene}/{PurePosixPath(entry['href'].partition('?')[0]).name}"),
        resolution=_number(entry.get("gsd")) or int((re.findall(r"_(\d\d)m", key) or [0])[0]),
        bands=tuple(bands),
        nodata=None if nodata is None else float(nodata),
        qa=qa,
    )


def _band_facts(entry: Document, properties: Document) -> list[Document]:
    """Returns each band's fields without their prefixes.

    A band inherits from its asset, that from its item.
    """

    def plain(fields: Document, wanted: Sequence[str] | None = None) -> Document:
        named = {re.sub("^(eo|raster):", "", key): value for key, value in fields.items()}
        return {key: value for key, value in named.items() if wanted is None or key in wanted}

    stored = "scale", "offset", "nodata"
    inherited = plain(properties, stored) | plain(entry, (*stored, "common_name", "center_wavelength"))
    lists = [entry.get(key) or [] for key in ("eo:bands", "raster:bands", "bands")]
    facts = [dict(inherited) for _ in range(max(1, *map(len, lists)))]
    for bands in lists:
        for fact, band in zip(facts, bands, strict=False):
            # Before STAC 1.0, an asset gave the numbers of bands in a list of its item.
            fact |= plain(band) if isinstance(band, dict) else {}
    return facts


def _number(value: Any) -> float:
    if not math.isfinite(number := float(0 if value is None else value)):
        raise ValueError(f"{value} is no scale, offset or size")
    return number


def _is_spectral(row: Asset) -> bool:
    is_named_so = any(common_name(name) or re.fullmatch(r"b\d+a?", name) for name in row.aliases)
    return is_named_so or any(band.wavelength for band in row.bands)


def _images(rows: Sequence[Asset]) -> list[Asset]:
    return [row for row in rows if row.role is Role.IMAGE]


def _with_images(rows: Sequence[Asset], images: Sequence[Asset]) -> list[Asset]:
    return [*images, *(row for row in rows if row.role is Role.MASK)]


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
        if any(_overlap(_box(document), _box(other)) >= SAME_EXTENT for other in close):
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
    chosen = []
    for rows in scenes:
        images, found = _images(rows), []
        for band in wanted:
            exact = [row for row in images if band_key(row.layer) == band_key(band)]
            if not (
                called := exact
                or [row for row in images if band_key(band) in row.aliases and len(row.bands) == 1]
            ):
                return scenes
            found.append(replace(called[0], layer=band))
        chosen.append(_with_images(rows, found))
    return chosen


def _shared_bands(scenes: list[list[Asset]]) -> list[list[Asset]]:
    """Keeps the bands that all satellites have, less those that are far coarser than the rest."""
    images, offered = [row for rows in scenes for row in _images(rows)], defaultdict(set)
    for row in images:
        offered[row.platform].add(row.layer)
    shared, everything = set.intersection(*offered.values()), set.union(*offered.values())
    if shared and shared != everything and all(map(common_name, shared)):
        note(f"Left out {listing(sorted(everything - shared))}: not all of the satellites have them.")
    else:
        shared = everything
    sizes = {row.layer: row.resolution for row in images if row.resolution}
    if coarse := {
        layer for layer in shared if sizes.get(layer, 0) >= _COARSE * min(sizes.values(), default=1)
    }:
        note(f"Left out {listing(sorted(coarse))}: far coarser than the other bands; --bands takes them.")
    return [
        _with_images(rows, [row for row in _images(rows) if row.layer in shared - coarse]) for rows in scenes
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
