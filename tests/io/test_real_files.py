"""Files written by other software, against what independent readers found in them."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio

from hnn_cli.cli.main import main
from hnn_cli.formats import open_cube

NAMES = [
    "landsat_pixel_deflate_overviews.tif",
    "enmap_band_interleaved.tif",
    "sentinel2_nan_lzw.tif",
    "force_dates_as_bands.tif",
    "bigtiff_tiled_lzw_predictor.tif",
    "big_endian_deflate.tiff",
    "cog_scale_offset.tif",
    "goes_jpeg_internal_mask.tif",
    "alpha_band.tif",
    "zstd_float_predictor_gcps.tif",
    "zstd_predictor_rpcs.tif",
    "multipage_plain.tif",
    "imagej_hyperstack.tif",
    "v5_cube_mask_wavelengths.mat",
    "v5_bands_by_pixels_nrow_ncol.mat",
    "v5_bands_by_pixels_decoy.mat",
    "v5_struct.mat",
    "v73_matlab_4d.mat",
    "v73_cube_nan.mat",
    "neon_nested_groups.h5",
    "octave_reversed_axes.h5",
    "envi_bsq_no_extension",
    "envi_bil_sparse_header.raw",
    "envi_bip_big_endian.img",
    "netcdf4_time_y_x_packed.nc",
    "netcdf4_variable_per_band.nc",
    "netcdf3_south_up.nc",
]


def assert_placed(info, facts):
    assert (info.grid.crs and rasterio.CRS.from_wkt(info.grid.crs)) == (
        facts["crs"] and rasterio.CRS.from_user_input(facts["crs"])
    )
    assert (info.grid.transform and info.grid.transform[:6]) == (
        facts["transform"] and pytest.approx(facts["transform"], abs=1e-6)
    )
    assert [list(point[:4]) for point in info.grid.gcps] == facts.get("gcps", [])
    offsets = info.grid.rpcs and [info.grid.rpcs[f"{name}_off"] for name in ("line", "samp", "lat")]
    assert offsets == facts.get("rpc_line_off_samp_off_lat_off")


def assert_bands(bands, facts):
    scales = np.array(facts.get("scale", 1)) / facts.get("divide_by", 1)
    assert np.allclose([band.scale for band in bands], scales, atol=0)
    assert np.allclose([band.offset for band in bands], facts.get("offset", 0))
    assert [number for number, band in enumerate(bands) if band.bad] == facts.get("bad_bands", [])
    if "first_last_wavelength" in facts:
        assert [bands[0].wavelength, bands[-1].wavelength] == pytest.approx(facts["first_last_wavelength"])
    if "first_band_names" in facts and "bands" in facts["axes"]:
        assert [band.name for band in bands[:3]] == facts["first_band_names"]


def seen_by_gdal(path, variable):
    with warnings.catch_warnings(action="ignore"):
        dataset = rasterio.open(f'NETCDF:"{path}":{variable.split(",")[0]}' if path.suffix == ".nc" else path)
    with dataset:
        points, system = dataset.gcps
        band_tags = [dataset.tags(1, ns=domain) for domain in (None, "FORCE")]
        return {
            "place": (dataset.crs, dataset.transform, system, dataset.rpcs and dataset.rpcs.to_dict()),
            "points": [(point.row, point.col, point.x, point.y) for point in points],
            "values": (dataset.shape, dataset.dtypes, str(dataset.nodata), dataset.scales, dataset.offsets),
            "names": dataset.descriptions,
            "tags": [{key: tags[key] for key in tags if "STATISTICS" not in key} for tags in band_tags],
        }


def run(*arguments):
    assert main(list(map(str, arguments))) == 0


def test_every_file_is_listed(real_files):
    assert sorted(real_files) == sorted(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_reads_as_expected(real_files, name):
    path, facts, variable = real_files[name]
    source = open_cube(path, variable)
    info, block = source.info, source.read(source.info.whole)
    lengths = dict(zip(facts["axes"], facts["shape"], strict=True))
    assert info.shape == tuple(lengths.get(axis, 1) for axis in ("rows", "cols", "bands", "dates"))
    assert info.dtype == facts["dtype"]
    assert info.variable == (facts["variable"] and ",".join(np.ravel(facts["variable"])))
    assert np.array_equal(np.array(info.nodata, float), np.array(facts["nodata"], float), equal_nan=True)
    assert block.missing.sum() == facts["missing"]
    lossy = facts.get("lossy", False)
    total = block.values[~block.missing].sum(dtype=float)
    assert total == pytest.approx(facts["sum_valid"], rel=1e-3 if lossy else 1e-9)
    for *index, value in facts["probes"]:
        assert block.values.reshape(facts["shape"])[tuple(index)].item() == pytest.approx(
            value, abs=3 * lossy
        )
    assert_placed(info, facts)
    assert_bands(info.bands, facts)


@pytest.mark.parametrize(
    "name", [name for name in NAMES if any(word in name for word in ("zstd", "neon", "bip"))]
)
def test_survives_another_format_on_the_way_to_geotiff(tmp_path, real_files, convert, name, suffix):
    path, facts, _ = real_files[name]
    result = convert(convert(open_cube(path), tmp_path / f"between{suffix}"), tmp_path / "out.tif")
    assert_placed(result.info, facts)
    assert_bands(result.info.bands, facts)


@pytest.mark.parametrize("name", NAMES)
def test_survives_info_and_inpaint(tmp_path, capsys, real_files, name):
    path, facts, variable = real_files[name]
    chosen = ["--var", variable] if variable else []
    run("info", path, "--json", *chosen)
    reported = json.loads(capsys.readouterr().out)
    assert [reported["rows"], reported["cols"], reported["missing"]] == [
        *facts["shape"][:2],
        facts["missing"],
    ]
    output = tmp_path / f"out{Path(name).suffix or '.img'}"
    run("inpaint", path, "-o", output, "--method", "interpolate", *chosen)
    old, new = open_cube(path, variable), open_cube(output)
    before, after = old.read(old.info.whole), new.read(old.info.whole)
    assert np.array_equal(after.values[~before.missing], before.values[~before.missing])
    assert not (after.missing & ~before.missing).any()
    for key in ("dtype", "axes", "variable", "format", "bands", "dates", "grid"):
        assert getattr(new.info, key) == getattr(old.info, key)
    assert new.info.tags["hnn_method"] == "interpolate"
    if old.info.format in ("GeoTIFF", "ENVI", "NetCDF"):
        assert seen_by_gdal(output, old.info.variable) == seen_by_gdal(path, old.info.variable)
