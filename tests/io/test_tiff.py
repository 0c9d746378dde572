from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
import rasterio
import tifffile
from rasterio.enums import ColorInterp

from hnn_cli.cube import Block, Window
from hnn_cli.errors import InputError
from hnn_cli.formats import open_cube

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}


def write_geotiff(path, cube, driver="GTiff", **options):
    rows, cols, bands = cube.shape
    size = {"height": rows, "width": cols, "count": bands, "dtype": cube.dtype}
    with rasterio.open(path, "w", driver=driver, **size, **PLACE, **options) as dataset:
        dataset.write(np.moveaxis(cube, 2, 0))
    return path


def as_bytes(cube):
    return (cube * 250).astype(np.uint8)


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize("compress", ["none", "lzw", "deflate", "zstd", "packbits", "lzma", "lerc", "jpeg"])
def test_compression_is_kept_unless_it_may_lose(tmp_path, convert, cube, compress, interleave):
    path = write_geotiff(
        tmp_path / "in.tif", as_bytes(cube[:, :, :3]), compress=compress, interleave=interleave
    )
    convert(open_cube(path), tmp_path / "out.tif")
    with rasterio.open(path) as old, rasterio.open(tmp_path / "out.tif") as new:
        assert np.array_equal(new.read(), old.read())
        assert (new.interleaving, new.colorinterp) == (old.interleaving, old.colorinterp)
        assert new.profile.get("compress", "none") == (
            "deflate" if compress in ("lerc", "jpeg") else compress
        )


def test_a_cog_stays_one_with_fresh_overviews(tmp_path, save):
    source = open_cube(
        write_geotiff(tmp_path / "in.tif", np.ones((300, 300, 2), "uint16"), "COG", blocksize=128)
    )
    block = source.read(source.info.whole)
    save(tmp_path / "out.tif", source.info, Block(block.values * 7, block.missing), source)
    with rasterio.open(tmp_path / "out.tif", overview_level=0) as overview:
        assert (overview.read() == 7).all()
    with rasterio.open(tmp_path / "out.tif") as dataset:
        assert dataset.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"


@pytest.mark.parametrize("kind", ["alpha", "page", "side file"])
def test_restored_pixels_show_and_the_others_stay_hidden(tmp_path, save, cube, kind):
    shown = np.full(cube.shape[:2], 255, np.uint8)
    shown[:4] = 0
    colours = as_bytes(cube[:, :, :3])
    path = write_geotiff(tmp_path / "in.tif", np.dstack([colours, shown]) if kind == "alpha" else colours)
    if kind != "alpha":
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind == "page"), rasterio.open(path, "r+") as dataset:
            dataset.write_mask(shown)
    source = open_cube(path)
    block = source.read(source.info.whole)
    assert block.missing.sum() == 4 * 18 * 3
    block.missing[2:4], shown[2:4] = False, 255
    save(tmp_path / "out.tif", source.info, block, source)
    with rasterio.open(tmp_path / "out.tif") as dataset:
        assert np.array_equal(dataset.dataset_mask(), shown)
        assert (dataset.nodata, dataset.count) == (None, 4 if kind == "alpha" else 3)


def test_near_infrared_that_gdal_labelled_alpha_is_a_band(tmp_path, convert, values_of, cube):
    path = write_geotiff(tmp_path / "in.tif", as_bytes(cube[:, :, :4]))
    assert np.array_equal(values_of(convert(open_cube(path), tmp_path / "out.tif")), as_bytes(cube[:, :, :4]))
    with rasterio.open(path) as old, rasterio.open(tmp_path / "out.tif") as new:
        assert old.colorinterp[3] == ColorInterp.alpha != new.colorinterp[3]


def test_a_world_file_counts_as_an_input(tmp_path, cube):
    tifffile.imwrite(tmp_path / "in.tif", cube[:, :, 0])
    (tmp_path / "in.tfw").write_text("2\n0\n0\n-2\n101\n199\n")
    source = open_cube(tmp_path / "in.tif")
    assert source.info.grid.transform[:6] == (2, 0, 100, 0, -2, 200)
    assert [path.name for path in source.paths] == ["in.tif", "in.tfw"]


def test_axes_say_whether_layers_are_bands_or_dates(tmp_path, cube):
    path = write_geotiff(tmp_path / "in.tif", cube)
    assert [open_cube(path, axes=axes).info.shape[2:] for axes in (None, "yxb", "tyx")] == [
        (5, 1),
        (5, 1),
        (1, 5),
    ]
    with pytest.raises(InputError, match="Use byx"):
        open_cube(path, axes="bxy")
    with rasterio.open(path, "r+") as dataset:
        dataset.descriptions = [f"2021-03-0{day}" for day in range(1, 6)]
    assert open_cube(path).info.dates[4] == datetime(2021, 3, 5)
    assert open_cube(path, axes="byx").info.shape[2:] == (5, 1)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    ("order", "options", "axes"),
    [
        ((2, 0, 1), {}, None),
        ((2, 0, 1), {"metadata": None}, None),
        ((2, 0, 1), {"imagej": True}, None),
        ((2, 0, 1), {"ome": True, "metadata": {"axes": "CYX"}}, None),
        ((0, 1, 2), {}, "yxb"),
    ],
)
def test_pages_are_read_and_written_as_pages(
    tmp_path, convert, values_of, cube, order, options, axes, compression
):
    tifffile.imwrite(tmp_path / "in.tif", cube.transpose(order), compression=compression, **options)
    source = open_cube(tmp_path / "in.tif", axes=axes)
    assert np.array_equal(source.read(Window(2, 3, 4, 5)).values[..., 0], cube[2:6, 3:8])
    assert np.array_equal(values_of(convert(source, tmp_path / "out.tif")), cube)
    assert np.array_equal(tifffile.imread(tmp_path / "out.tif"), cube.transpose(order))


def test_pages_with_several_samples_are_dates(tmp_path, convert, values_of, cube):
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        for date in range(2):
            file.write(cube + date, photometric="minisblack", planarconfig="contig")
    result = convert(open_cube(tmp_path / "in.tif"), tmp_path / "out.tif")
    assert np.array_equal(values_of(result), np.stack([cube, cube + 1], axis=3))


def test_pages_keep_provenance_and_gaps(tmp_path, save, cube):
    tifffile.imwrite(tmp_path / "in.tif", as_bytes(cube).transpose(2, 0, 1))
    source = open_cube(tmp_path / "in.tif")
    block = Block(source.read(source.info.whole).values, cube[..., None] < 0.1)
    tags = {"hnn_settings": '{"é": "<&>"}'}
    result = save(tmp_path / "out.tif", replace(source.info, tags=tags), block, source)
    assert tags.items() <= result.info.tags.items()
    assert np.array_equal(result.read(source.info.whole).missing, block.missing)


@pytest.mark.parametrize("shape", [(30, 40, 7), (32, 32, 100), (30, 40, 6, 5)])
def test_an_array_that_tifffile_cut_into_pages_needs_axes(tmp_path, shape):
    tifffile.imwrite(tmp_path / "in.tif", np.zeros(shape, np.float32))
    with pytest.raises(InputError, match="--axes"):
        open_cube(tmp_path / "in.tif")


def test_the_date_that_gdal_reads_from_a_provider(tmp_path, cube):
    with rasterio.open(write_geotiff(tmp_path / "in.tif", cube), "r+") as dataset:
        dataset.update_tags(ns="IMAGERY", ACQUISITIONDATETIME="2020-01-05 10:30:00")
    assert open_cube(tmp_path / "in.tif").info.dates == (datetime(2020, 1, 5, 10, 30),)
