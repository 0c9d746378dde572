"""Georeferencing for an ENVI header. GDAL knows its projections and datums, so it translates."""

import tempfile
from pathlib import Path

import numpy as np
import rasterio

from hnn_cli.cube import Grid
from hnn_cli.formats.envi.header import GRID_FIELDS, as_list, parse_header
from hnn_cli.formats.gdal import gdal_settings, write_grid

_RPC_ORDER = [
    *(f"{name}_{part}" for part in ("off", "scale") for name in ("line", "samp", "lat", "long", "height")),
    *(f"{name}_{part}_coeff" for name in ("line", "samp") for part in ("num", "den")),
]


def grid_to_header(grid: Grid) -> dict[str, str]:
    fields = _map_fields(grid) if grid.transform else {}
    if grid.gcps and not grid.transform:
        points = [(col + 1, row + 1, y, x) for row, col, x, y, _ in grid.gcps]
        fields = {"geo points": as_list(value for point in points for value in point)}
    if grid.rpcs:
        values = [value for key in _RPC_ORDER for value in np.ravel(grid.rpcs[key]).tolist()]
        fields["rpc info"] = as_list([*values, 0, 0, 1])
    return fields


def _map_fields(grid: Grid) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder, gdal_settings():
        data = Path(folder, "grid.img")
        with rasterio.open(data, "w", driver="ENVI", width=2, height=1, count=1, dtype="uint8") as dataset:
            write_grid(dataset, Grid(grid.crs, grid.transform, unit=grid.unit))
        fields = parse_header(data.with_suffix(".hdr"))
    return {key: value for key, value in fields.items() if key in GRID_FIELDS}
