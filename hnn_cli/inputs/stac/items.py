"""Reads the bands and masks of one STAC item, of version 1.0 or 1.1."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from hnn_cli.cube import Band
from hnn_cli.errors import InputError
from hnn_cli.formats.gdal import crs_wkt
from hnn_cli.formats.metadata import parse_date
from hnn_cli.formats.table import names_a_format
from hnn_cli.inputs.assets import Asset, Basis, absolute
from hnn_cli.inputs.names import words_in
from hnn_cli.inputs.stac.api import Document, resolve
from hnn_cli.locations import Location
from hnn_cli.locations.urls import Url, safe_name
from hnn_cli.sensors.names import Role, platform_in, role_of_layer, tile_in
from hnn_cli.sensors.providers import (
    SENTINEL_2_OFFSET,
    SENTINEL_2_SCALE,
    Product,
    QaRule,
    band_key,
    common_name,
    product_in,
    sensor_of,
)

_FORMATS = {".tif": r"tiff?\b", ".jp2": r"jp2|jpeg2000", ".nc": r"netcdf|hdf5|\.(nc|h5)$", ".zarr": "zarr"}
"""Patterns of a media type or a suffix. Of two copies of a band, the one that stands first here is read."""
_NOT_DATA = frozenset(("thumbnail", "overview", "visual", "metadata"))
_COPY_ENDING = re.compile(r"([-_](jp2|cog|\d\dm)|\.(tiff?|jp2))+$", re.IGNORECASE)
_OFFSET_APPLIED = ("earthsearch:boa_offset_applied", "sentinel:boa_offset_applied")
"""Earth Search's two spellings of the flag that the offset which an item declares was taken off already."""
_CLOUD_WORDS = re.compile(
    r"(?i)^(?!.*(\bnot?\b|non|clear|free|dark|topo|terrain|low|unset)).*(cloud|shadow|cirrus|haze)"
)
_MASK_ROLES = frozenset(("cloud", "cloud-shadow"))


def read_item(item: Document, origin: Location) -> list[Asset]:
    """Returns an item's bands and then its masks, each once: as a COG if it can be, and at its finest."""
    properties, scene = item["properties"], str(item["id"])
    if (time := parse_date(properties.get("datetime") or properties["start_datetime"])) is None:
        raise ValueError("its datetime is no date")
    (tile, orbit), platform = (
        tile_in(scene),
        platform_in(scene) or str(properties.get("platform") or "").upper(),
    )
    shared = Asset(
        origin,
        time=time,
        scene=scene,
        platform=platform,
        sensor=sensor_of(platform),
        tile=tile,
        orbit=str(properties.get("sat:relative_orbit") or orbit).lstrip("0"),
        found_by=Basis.CATALOG,
        words=words_in(scene),
    )
    ranked = []
    for key, entry in item["assets"].items():
        suffix, roles = _suffix(entry), set(entry.get("roles") or ())
        if suffix == ".zarr" and not re.search(r"\.zarr/.*/(b\w+|scl)(\?|$)", entry["href"]):
            continue  # It is the whole store, or a group in it.
        if suffix and not (roles & _NOT_DATA and "data" not in roles and not role_of_layer(key)[1]):
            row = _row(shared, key, entry, properties, suffix)
            ranked.append(((list(_FORMATS).index(suffix), row.resolution), row))
    distinct: dict[str, Asset] = {}
    for _, row in sorted(ranked, key=lambda pair: pair[0]):
        # One band may be offered both by its number and by its common name.
        numbers = [name for name in row.aliases if re.fullmatch(r"b\d+a?", name) and row.role is Role.IMAGE]
        distinct.setdefault(min(numbers, default=band_key(row.layer)), row)
    images = images_of(list(distinct.values()))
    return with_images(list(distinct.values()), list(filter(_is_spectral, images)) or images)


def _suffix(entry: Document) -> str | None:
    texts = (entry.get("type") or "").lower(), PurePosixPath(entry["href"].partition("?")[0]).suffix.lower()
    return next(
        (suffix for text in texts for suffix, kind in _FORMATS.items() if re.search(kind, text)), None
    )


def _row(shared: Asset, key: str, entry: Document, properties: Document, suffix: str) -> Asset:
    label, facts = _COPY_ENDING.sub("", key) or key, _band_facts(entry, properties)
    (role, qa), rule = role_of_layer(label), _described_rule(entry | facts[0])
    if role is Role.IMAGE and (rule or _MASK_ROLES & set(entry.get("roles") or ())):
        role = Role.MASK
    location, variable = _location(entry, shared, label, suffix)
    product = _product(shared.scene, entry["href"], location, suffix)
    if qa == "hls-fmask" and product and product.qa:
        qa, shared = product.qa, shared.based_on(Basis.PRODUCT, "qa")
    elif qa or rule:
        shared = shared.based_on(Basis.CATALOG, "qa")
    # The JPEG 2000 originals keep the offset that Earth Search took off its COGs.
    is_applied = suffix != ".jp2" and any(map(properties.get, _OFFSET_APPLIED))
    baseline = str(properties.get("s2:processing_baseline", ""))
    if re.fullmatch(r"\d\d\.\d\d", baseline) and not (product and product.scale):
        offset = SENTINEL_2_OFFSET if baseline >= "04" and not is_applied else 0.0
        product = Product("Sentinel-2", "", 0, SENTINEL_2_SCALE, offset, sensor="msi")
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
    system = next(
        (
            fields[name]
            for fields in (entry, properties)
            for name in ("proj:code", "proj:epsg")
            if fields.get(name)
        ),
        "",
    )
    return shared.based_on(
        Basis.CATALOG,
        *(fact for fact, value in facts[0].items() if fact in Asset.FACTS and value is not None),
        location=location,
        variable=variable,
        crs=crs_wkt(str(system)) if system and variable else None,
        role=role,
        layer=label,
        aliases=frozenset(band_key(str(name)) for name in names if name),
        product=product,
        resolution=_number(entry.get("gsd")) or int((re.findall(r"_(\d\d)m", key) or [0])[0]),
        bands=tuple(bands),
        nodata=None if facts[0].get("nodata") is None else float(facts[0]["nodata"]),
        qa=qa,
        rule=None if qa else rule,
    )


def _location(entry: Document, item: Asset, label: str, suffix: str) -> tuple[Location, str | None]:
    """Returns an asset's file, and its array if that is a store. A remote file is called ITEM/FILE."""
    href, variable = entry["href"], None
    # USGS's own links lead to a login page, and its copies on S3 charge their readers.
    if "//landsatlook.usgs.gov/" in href and os.environ.get("AWS_REQUEST_PAYER"):
        href = entry.get("alternate", {}).get("s3", {}).get("href", href)
    if suffix == ".zarr" and (inner := re.search(r"(?<=\.zarr)/([^?]+)", href)):
        href, variable = href.replace(inner[0], "", 1), inner[1]
    location = resolve(href, item.location)
    if isinstance(location, Url):
        name = location.path.name if names_a_format(location.path) else safe_name(label + suffix)
        location = replace(location, path=Path(safe_name(item.scene), name))
    elif variable:
        raise InputError(
            f"{item.location} names arrays in the local store {location}. Give that store, with --var."
        )
    return location, variable


def _product(scene: str, href: str, location: Location, suffix: str) -> Product | None:
    """Returns the product by the item's ID or else the file's path, of which one may also tell the scale."""
    path = absolute(location).as_posix() if isinstance(location, Path) else href.partition("?")[0]
    found = list(filter(None, map(product_in, (f"{scene}/{PurePosixPath(path).name}", path))))
    # The ID of an Earth Search item says how its COGs are stored, and nothing of the originals.
    found = [
        replace(each, scale=None) if suffix == ".jp2" and each.sensor == "msi" and not each.offset else each
        for each in found
    ]
    return next((each for each in found if each.scale), next(iter(found), None))


def _described_rule(fields: Document) -> QaRule | None:
    """Returns the rule that STAC's classification extension gives, if any of its classes is cloud."""

    def values(classes: Sequence[Document], pattern: str | re.Pattern[str]) -> list[int]:
        return [
            int(each["value"])
            for each in classes
            if re.search(pattern, str(each.get("name", "")).replace("_", " "))
        ]

    classes, bit_fields = fields.get("classification:classes") or [], []
    for field in fields.get("classification:bitfields") or []:
        lowest, width = int(field["offset"]), int(field["length"])
        if not (lowest >= 0 and 0 < width <= 8 - lowest % 8 and lowest < 32):
            continue
        is_confidence = _CLOUD_WORDS.search(str(field.get("name", "")).replace("_", " "))
        marked = values(field.get("classes") or [], _CLOUD_WORDS) or values(
            field.get("classes") or [], "(?i)high|yes|true"
        ) * bool(is_confidence)
        bit_fields += [(lowest, width, value) for value in marked]
    if not (bit_fields or values(classes, _CLOUD_WORDS)):
        return None
    outside, snow, water = (
        next(iter(values(classes, word)), None) for word in ("(?i)no ?data|fill", "(?i)snow", "(?i)water")
    )
    return QaRule(
        cloud_fields=tuple(bit_fields),
        cloud_classes=tuple(values(classes, _CLOUD_WORDS)),
        outside_class=outside,
        surface_classes=(snow, water),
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


def images_of(rows: Sequence[Asset]) -> list[Asset]:
    """Returns the rows that are images."""
    return [row for row in rows if row.role is Role.IMAGE]


def with_images(rows: Sequence[Asset], images: Sequence[Asset]) -> list[Asset]:
    """Returns these images, and then the masks among the rows."""
    return [*images, *(row for row in rows if row.role is Role.MASK)]
