"""Files with large blocks give the same windows through the cache, and few blocks are decoded twice."""

import errno
import shutil
from functools import partial

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import tifffile

from hnn_cli.cli.main import main
from hnn_cli.cube import Window
from hnn_cli.cube.views import Cropped, Picked
from hnn_cli.formats import open_cube, scratch
from hnn_cli.formats.scratch import Blocked, ScratchFile, caching_blocks, forget_blocks, read_blocked

LAYERS = np.random.default_rng(0).integers(1, 9000, (5, 70, 90)).astype("int16")
WINDOWS = list(Window(0, 0, 70, 90).cut(24, 20))


def geotiff(folder, **layout):
    profile = {"count": 5, "height": 70, "width": 90, "transform": rasterio.Affine.scale(10, -10)}
    with rasterio.open(folder / "x.tif", "w", dtype="int16", compress="deflate", **profile, **layout) as file:
        file.write(LAYERS)
    return folder / "x.tif"


def pages(folder):
    tifffile.imwrite(folder / "x.tif", LAYERS, compression="zlib", photometric="minisblack")
    return folder / "x.tif"


def netcdf(folder):
    with netCDF4.Dataset(folder / "x.nc", "w") as file:
        dims = [file.createDimension(*pair) for pair in zip(("band", "y", "x"), LAYERS.shape, strict=True)]
        file.createVariable("cube", "i2", dims, compression="zlib", chunksizes=(2, 70, 90))[:] = LAYERS
    return folder / "x.nc"


def hdf5(folder):
    with h5py.File(folder / "x.h5", "w") as file:
        file.create_dataset("cube", data=LAYERS.astype(">i2"), chunks=(3, 50, 64), compression="gzip")
    return folder / "x.h5"


def store(folder):
    zarr, names = pytest.importorskip("zarr"), ("band", "y", "x")
    group = zarr.create_group(folder / "x.zarr")
    group.create_array("cube", data=LAYERS, chunks=(1, 70, 50), dimension_names=names)
    return folder / "x.zarr"


WRITERS = [
    partial(geotiff, interleave="pixel", blockysize=1),
    partial(geotiff, interleave="band", blockysize=7),
    partial(geotiff, tiled=True, blockxsize=64, blockysize=64),
    pages,
    netcdf,
    hdf5,
    store,
]


@pytest.fixture
def kept(monkeypatch):
    """The sizes of the arrays that are written to scratch files."""
    sizes, write = [], ScratchFile._write

    def counted(file, arrays, offset):
        write(file, arrays, offset)
        sizes.extend(array.size for array in arrays)

    monkeypatch.setattr(ScratchFile, "_write", counted)
    monkeypatch.setattr(scratch, "_LEAST_ENTRIES", 3000)
    return sizes


@pytest.fixture
def by_image():
    """An array with one block for each layer, and how often each entry has been decoded."""
    decoded = np.zeros(LAYERS.shape, int)

    def read(index):
        decoded[index[0]] += 1
        return LAYERS[index]

    return Blocked("x", LAYERS.shape, LAYERS.dtype, (1, 70, 90), read), decoded


def reads_right(array, windows=WINDOWS):
    indices = [(slice(None), *window.slices) for window in windows]
    return all(np.array_equal(read_blocked(array, index), LAYERS[index]) for index in indices)


@pytest.mark.parametrize("write", WRITERS)
def test_any_window_holds_what_was_written_and_each_entry_is_kept_once(tmp_path, kept, write):
    source, rng = open_cube(write(tmp_path), axes="byx"), np.random.default_rng(0)
    anywhere = [Window(*rng.integers(0, 70, 2).tolist(), *rng.integers(1, 60, 2).tolist()) for _ in range(20)]
    with caching_blocks(tmp_path):
        for window in *(each.grown(0, source.info.whole) for each in anywhere), *WINDOWS:
            found = source.read(window).values[..., 0]
            assert np.array_equal(found, np.moveaxis(LAYERS, 0, 2)[window.slices])
    assert sum(kept) == LAYERS.size and len(list(tmp_path.iterdir())) == 1


def test_blocks_are_decoded_once_until_they_are_forgotten(tmp_path, kept, by_image):
    array, decoded = by_image
    with caching_blocks(tmp_path / "not" / "there"):
        assert reads_right(array) and (decoded == 1).all()
        forget_blocks()
        assert reads_right(array) and (decoded == 2).all()


def test_a_read_that_wastes_little_is_not_kept(tmp_path, kept, by_image):
    with caching_blocks(tmp_path):
        assert reads_right(by_image[0], [Window(0, 0, 70, 60)]) and not kept


def test_a_fifth_of_the_free_disk_is_the_most_that_is_kept(tmp_path, kept, by_image, monkeypatch):
    usage, (array, decoded) = shutil.disk_usage(tmp_path), by_image
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage._replace(free=11 * LAYERS[0].nbytes))
    with caching_blocks(tmp_path):
        assert reads_right(array)
    assert decoded[:, 0, 0].tolist() == [1, 1, *[len(WINDOWS)] * 3]


@pytest.mark.parametrize("writes", [0, 3, 4])
def test_a_failed_write_changes_no_value(tmp_path, kept, by_image, monkeypatch, writes):
    write, allowed = ScratchFile._write, iter(range(writes + 1))

    def within_quota(*arguments):
        if next(allowed) == writes:
            raise OSError(errno.EDQUOT, "Disk quota exceeded")
        write(*arguments)

    monkeypatch.setattr(ScratchFile, "_write", within_quota)
    with caching_blocks(tmp_path):
        assert reads_right(by_image[0]) and next(allowed, None) is None


@pytest.mark.parametrize(("side", "entries"), [(32, LAYERS.size), (96, 0)])
def test_only_a_run_in_tiles_keeps_blocks_also_beside_an_earlier_output(tmp_path, kept, side, entries):
    line = f"denoise {geotiff(tmp_path)} --method pca --rank 2 --tile-size {side} -o {tmp_path / 'out.tif'}"
    for runs in 1, 2:
        assert main([*line.split(), "--overwrite"]) == 0 and sum(kept) == runs * entries


@pytest.mark.parametrize("steps", [[1, 2], [3, 0], [4]])
@pytest.mark.parametrize("write", [netcdf, hdf5, store])
def test_a_crop_in_time_reads_no_date_outside_its_span(tmp_path, monkeypatch, write, steps):
    source, window, dates = open_cube(write(tmp_path), axes="tyx"), Window(3, 4, 50, 60), []
    read = type(source)._read_arrays
    monkeypatch.setattr(type(source), "_read_arrays", lambda own, at: dates.append(at[0]) or read(own, at))
    _, crop = Cropped.under(Picked.of(source), window, steps, source.date_reader)
    found = crop.read(crop.info.whole).values[:, :, 0]
    assert np.array_equal(found, np.moveaxis(LAYERS[steps], 0, 2)[window.slices])
    assert dates == [slice(min(steps), max(steps) + 1)]
