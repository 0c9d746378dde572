"""Completes assets with what their provider's product implies: sensor, scale, offset and nodata."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hnn_cli.cube import Band
from hnn_cli.cube.values import as_stored
from hnn_cli.cube.views import middle_sample, spread
from hnn_cli.inputs.assets import Asset, Basis, Groups, absolute
from hnn_cli.locations import Location, first_bytes, name_of
from hnn_cli.locations.archives import Member
from hnn_cli.messages import note
from hnn_cli.sensors.bands import channels, scaling_of
from hnn_cli.sensors.providers import (
    QA_RULES,
    SENSORS,
    SENTINEL_2_SCALE,
    Product,
    band_key,
    common_name,
    product_in,
    sensor_of,
)

_SENSOR_TAGS = ("spacecraft_id", "spacecraft_name", "platform", "satellite", "sensor", "sensor_type")
_THERMAL_FROM_NM = 8000
_SAFE_DEPTH = 5
"""GRANULE/name/IMG_DATA/R10m lies between a product's metadata and its images."""
_MOST_METADATA_BYTES = 2**20


def with_sensor(row: Asset) -> Asset:
    """Tells the sensor from the satellite in an asset's name or tags, or else from its product."""
    tags = {key.lower(): value for key, value in row.info.tags.items()}
    spellings = (row.platform, *(tags.get(key, "") for key in _SENSOR_TAGS))
    by_product = row.product.sensor if row.product else None
    return replace(row, sensor=next(filter(None, map(sensor_of, spellings)), by_product))


def with_scaling(groups: Groups) -> Groups:
    """Gives each band its sensor, and the product's scale and offset where the file states none."""
    files = {row.path: row for rows in groups for row in rows}
    products = {path: _product(row) for path, row in files.items()}
    floats = [row.image for path, row in files.items() if products[path] and row.info.dtype.kind == "f"]
    # Floats are either the product's own numbers, or reflectance already.
    are_scaled = any((sample != np.rint(sample)).any() for sample in map(middle_sample, spread(floats)))
    # Before Landsat 8, only an MTL file tells Level-1's scaling. A series is scaled as a whole or not at all.
    early = [
        path for path, product in products.items() if product and product.is_level_1 and not product.scale
    ]
    if not all(_landsat_metadata(files[path].location) for path in spread(early)):
        products = {path: product and replace(product, scale=None) for path, product in products.items()}
    files = {path: _scaled(row, None if are_scaled else products[path]) for path, row in files.items()}
    return [
        [replace(row, bands=files[row.path].bands, basis=files[row.path].basis) for row in rows]
        for rows in groups
    ]


def with_nodata(
    groups: Groups, presets: Sequence[str], given: tuple[float, ...]
) -> tuple[Groups, tuple[float, ...]]:
    """Gives files with no nodata tag that of their product, or of images with such quality bands.

    Also returns the values that mean missing besides the files' tags: those found, unless any are `given`.
    """
    reasons: dict[float, str] = {}

    def completed(row: Asset) -> Asset:
        if given or row.nodata is not None or row.is_result:
            return row
        if product := _product(row):
            nodata, basis, reason = product.nodata, Basis.PRODUCT, product.label
        elif presets:
            nodata, basis, reason = QA_RULES[presets[0]].nodata, Basis.QA, f"images with {presets[0]} masks"
        else:
            return row
        # In a type with a sign, 0 is a value like any other.
        if as_stored(nodata, row.info.dtype) is None or not (nodata or row.info.dtype.kind == "u"):
            return row
        reasons.setdefault(nodata, reason)
        return row.based_on(basis, "nodata", nodata=nodata)

    groups = [list(map(completed, rows)) for rows in groups]
    for nodata, reason in reasons.items():
        note(f"{nodata:g} counts as nodata, as in {reason}; --nodata states another.")
    return groups, given or tuple(reasons)


def _product(row: Asset) -> Product | None:
    """Returns the asset's product, unless it is an index that keeps a scene's name or lies in its folder."""
    labels = [row.layer or band.name or "" for band in row.bands]
    if any(common_name(label) or re.match(r"b\d", band_key(label)) for label in labels):
        return row.product
    return product_in(row.path.name) if len(labels) > 1 and not any(labels) else None


def _scaled(row: Asset, product: Product | None) -> Asset:
    is_sentinel_2 = row.sensor == "msi" and (row.info.dtype.kind != "f" or product is not None)
    in_side_file = (
        _sentinel_2_metadata(row.location)
        if is_sentinel_2 and product and row.info.dtype.itemsize > 1
        else {}
    )
    if is_level_1 := bool(product and product.is_level_1):
        in_side_file = _landsat_metadata(row.location)
    # Many programs call the layers of any file Band 1, Band 2 and so on.
    bands = [
        band
        if not row.layer and re.match("(?i)band", band.name or "")
        else replace(band, sensor=row.sensor or band.sensor)
        for band in row.bands
    ]
    named = replace(row.info, bands=tuple(replace(band, name=row.layer or band.name) for band in bands))
    for index, (band, channel) in enumerate(zip(named.bands, channels(named), strict=True)):
        if scaling_of(band):
            continue
        bands[index] = replace(bands[index], lacks_sun=is_level_1)
        is_of_product = row.info.dtype.itemsize > 1 and (channel or not band.name or not band.sensor)
        offers = {
            Basis.FILE: _tagged_offset(band) if is_sentinel_2 else None,
            Basis.SIDE_FILE: in_side_file.get(band_key(band.name or "")),
        }
        if product and product.scale and is_of_product:
            is_thermal = channel and channel.centre_nm > _THERMAL_FROM_NM
            offers[Basis.PRODUCT] = product.thermal if is_thermal else (product.scale, product.offset)
        if basis := next((basis for basis, scaling in offers.items() if scaling), None):
            bands[index] = replace(bands[index], product_scaling=offers[basis])
            row = row.based_on(basis, "scale", "offset")
    return replace(row, bands=tuple(bands))


def _tagged_offset(band: Band) -> tuple[float, float] | None:
    """Returns the scale and offset that GDAL's driver for Sentinel-2 hands on in tags."""
    text = band.tags.get("BOA_ADD_OFFSET") or band.tags.get("RADIO_ADD_OFFSET") or ""
    return (SENTINEL_2_SCALE, int(text) * SENTINEL_2_SCALE) if re.fullmatch(r"-?\d{1,5}", text) else None


def _side_file(image: Location, names: Sequence[str]) -> str:
    """Returns the text of the first of these files that lies beside an image, or an empty text.

    It looks in folders and archives. Behind a URL, each guess would cost a request.
    """
    files: list[Location] = []
    if isinstance(image, Member):
        files += [image.beside(name) for name in names if image.has_beside(name)]
    elif isinstance(image, Path):
        paths = (absolute(absolute(image).parent / name) for name in names)
        files += [path for path in paths if os.path.isfile(path) and os.access(path, os.R_OK)]  # noqa: PTH113
    return first_bytes(files[0], _MOST_METADATA_BYTES).decode(errors="replace") if files else ""


def _landsat_metadata(image: Location) -> dict[str, tuple[float, float]]:
    """Returns each reflective band's scale and offset from the MTL file of a Level-1 scene, if it has one."""
    scene = re.sub(r"(?i)_b\d+(_vcid_\d)?$", "", name_of(image).stem)
    text = _side_file(image, [f"{scene}_MTL.txt", f"{scene}_MTL.TXT"])
    scales, offsets = (
        dict(re.findall(rf"REFLECTANCE_{term}_BAND_(\d+)\s*=\s*(-?\d+\.\d+(?:E[-+]\d\d)?)", text))
        for term in ("MULT", "ADD")
    )
    return {
        f"b{band}": (float(scales[band]), float(offsets[band])) for band in scales.keys() & offsets.keys()
    }


def _sentinel_2_metadata(image: Location) -> dict[str, tuple[float, float]]:
    """Returns each band's scale and offset from the MTD file of the product that holds `image`, if any."""
    names = [f"{'../' * depth}MTD_MSI{level}.xml" for depth in range(_SAFE_DEPTH) for level in ("L2A", "L1C")]
    text = _side_file(image, names)
    offsets = dict(re.findall(r"""_ADD_OFFSET\s+band_id=["'](\d+)["']\s*>\s*(-?\d{1,5})\b""", text))
    if not offsets and not re.search(r"<PROCESSING_BASELINE>\s*0[0-3]\.", text):
        return {}
    return {
        band: (SENTINEL_2_SCALE, int(offsets.get(str(index), 0)) * SENTINEL_2_SCALE)
        for index, band in enumerate(SENSORS["msi"].bands)
    }
