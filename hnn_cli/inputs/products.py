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
from hnn_cli.inputs.assets import Asset, Basis, absolute
from hnn_cli.locations import Location, first_bytes
from hnn_cli.locations.archives import Member
from hnn_cli.messages import note, warn
from hnn_cli.sensors.bands import channels, scaling_of
from hnn_cli.sensors.providers import (
    QA_RULES,
    SENSORS,
    SENTINEL_2_OFFSET,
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
_LOWEST_REFLECTANCE, _DARK_SHARE = -0.03, 0.1
"""Dark water and shadow come out a little below 0, but not this far, over this share of a scene."""

Groups = list[list[Asset]]
"""The rows of each acquisition."""


def with_sensor(row: Asset) -> Asset:
    """Tells the sensor from the satellite in an asset's name or tags, or else from its product."""
    tags = {key.lower(): value for key, value in row.info.tags.items()}
    spellings = (row.platform, *(tags.get(key, "") for key in _SENSOR_TAGS))
    by_product = row.product.sensor if row.product else None
    return replace(row, sensor=next(filter(None, map(sensor_of, spellings)), by_product))


def with_scaling(groups: Groups, own_offsets: bool) -> Groups:
    """Gives each band its sensor, and the product's scale and offset where the file states none.

    Sentinel-2's offset is dropped where the values refute it, or where the user gives `own_offsets`.
    """
    files = {row.path: row for rows in groups for row in rows}
    products = {path: _product(row) for path, row in files.items()}
    floats = [row.image for path, row in files.items() if products[path] and row.info.dtype.kind == "f"]
    # Floats are either the product's own numbers, or reflectance already.
    are_scaled = any((sample != np.rint(sample)).any() for sample in map(middle_sample, spread(floats)))
    files = {path: _scaled(row, None if are_scaled else products[path]) for path, row in files.items()}
    firsts = [files[path] for path in dict.fromkeys(first.path for first, *_ in groups)]
    raised = [row for row in firsts if any(map(_is_raised, row.bands))]
    darkest = None if own_offsets else next(filter(_lacks_offset, spread(raised)), None)
    if darkest:
        # A name alone is often kept by those who take the offset off every scene.
        is_usual = len(raised) == len(firsts) and not any(band.offset for band in darkest.bands)
        (note if is_usual else warn)(
            f"{darkest.path} states an offset of {SENTINEL_2_OFFSET}, but its values are too low to carry "
            "it, so it counts as taken off on every date. If some dates carry it, name them with --offset."
        )
    if darkest or own_offsets:
        basis = Basis.VALUES if darkest else Basis.OPTION
        files = {path: _without_offset(row, basis) for path, row in files.items()}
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
    in_side_file = _sentinel_2_metadata(row.location) if is_sentinel_2 and product else {}
    # Many programs call the layers of any file Band 1, Band 2 and so on.
    bands = [
        band if not row.layer and re.match("(?i)band", band.name or "") else replace(band, sensor=row.sensor)
        for band in row.bands
    ]
    named = replace(row.info, bands=tuple(replace(band, name=row.layer or band.name) for band in bands))
    for index, (band, channel) in enumerate(zip(named.bands, channels(named), strict=True)):
        if scaling_of(band) or row.info.dtype.itemsize < 2:
            continue
        is_of_product = product and product.scale and (channel or not band.name or not band.sensor)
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


def _metadata_file(image: Location) -> Location | None:
    """Finds Sentinel-2's MTD file in a folder or an archive.

    Behind a URL, each guess would cost a request.
    """
    names = [f"{'../' * depth}MTD_MSI{level}.xml" for depth in range(_SAFE_DEPTH) for level in ("L2A", "L1C")]
    if isinstance(image, Member):
        return next((image.beside(name) for name in names if image.has_beside(name)), None)
    files = (absolute(absolute(image).parent / name) for name in names) if isinstance(image, Path) else ()
    return next((file for file in files if os.path.isfile(file) and os.access(file, os.R_OK)), None)  # noqa: PTH113


def _sentinel_2_metadata(image: Location) -> dict[str, tuple[float, float]]:
    """Returns each band's scale and offset from the MTD file of the product that holds `image`, if any."""
    file = _metadata_file(image)
    text = first_bytes(file, _MOST_METADATA_BYTES).decode(errors="replace") if file else ""
    offsets = dict(re.findall(r"""_ADD_OFFSET\s+band_id=["'](\d+)["']\s*>\s*(-?\d{1,5})\b""", text))
    if not offsets and not re.search(r"<PROCESSING_BASELINE>\s*0[0-3]\.", text):
        return {}
    return {
        band: (SENTINEL_2_SCALE, int(offsets.get(str(index), 0)) * SENTINEL_2_SCALE)
        for index, band in enumerate(SENSORS["msi"].bands)
    }


def _is_raised(band: Band) -> bool:
    return bool(np.allclose(scaling_of(band) or 0, (SENTINEL_2_SCALE, SENTINEL_2_OFFSET), 1e-6, 0))


def _lacks_offset(row: Asset) -> bool:
    """Says whether a distributor took the offset off, and left the name or the metadata as they were."""
    sample = middle_sample(row.image.with_bands([list(map(_is_raised, row.bands)).index(True)]))
    reflectance = sample[sample != 0] * SENTINEL_2_SCALE + SENTINEL_2_OFFSET
    return np.count_nonzero(reflectance < _LOWEST_REFLECTANCE) > _DARK_SHARE * reflectance.size


def _without_offset(row: Asset, basis: Basis) -> Asset:
    # What only a catalog claimed, and the values refute, must not become a tag of the output.
    retag = basis is Basis.VALUES and row.found_by is Basis.CATALOG

    def plain(band: Band) -> Band:
        return replace(band, product_scaling=(SENTINEL_2_SCALE, 0.0), offset=0.0 if retag else band.offset)

    bands = tuple(plain(band) if _is_raised(band) else band for band in row.bands)
    return row if bands == row.bands else row.based_on(basis, "offset", bands=bands)
