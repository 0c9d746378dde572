"""Files that are missing, cut short, corrupt, or not what they claim."""

import random
import struct
from contextlib import suppress

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io
import tifffile

from hnn_cli.cli.main import main
from hnn_cli.errors import InputError
from hnn_cli.formats import open_cube

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def read_all(path, variable=None):
    source = open_cube(path, variable)
    for window in source.info.whole.strips(1 << 20):
        source.read(window)


def refusal(path, variable=None):
    with pytest.raises(InputError) as caught:
        read_all(path, variable)
    assert path.stem in str(caught.value)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def replace_file(path, data):
    """As a new file: netCDF keeps hold of one that it failed to open, and would answer from its cache."""
    path.unlink()
    path.write_bytes(data)


def corrupted(path, rounds):
    """Damages the file afresh in each round, and mends it at the end."""
    intact = path.read_bytes()
    for seed in range(rounds):
        generator, data = random.Random(seed), bytearray(intact)
        for _ in range(generator.choice([1, 4, 30])):
            reach = min(len(data), generator.choice([400, 3000, len(data)]))
            data[generator.randrange(reach)] = generator.randrange(256)
        replace_file(path, data)
        yield
    replace_file(path, intact)


def corrupt_in_turn(path, rounds, variable=None):
    """Each version must read or be refused. Returns how many were refused."""
    refused = rounds
    for _ in corrupted(path, rounds):
        with suppress(InputError):
            read_all(path, variable)
            refused -= 1
    return refused


def truncate_in_turn(path, variable=None):
    intact = path.read_bytes()
    for length in (3, 130, len(intact) // 3, len(intact) * 9 // 10, len(intact) - 20):
        replace_file(path, intact[:length])
        refusal(path, variable)


def test_missing_empty_and_wrong_files(tmp_path, suffix):
    path = tmp_path / f"cube{suffix}"
    assert "does not exist" in refusal(path)
    path.touch()
    assert "is empty" in refusal(path)
    path.write_text("<html>Sign in to download this file</html>" * 9)
    assert any(cause in refusal(path) for cause in ("another type", "not a MAT file", "no ENVI header"))
    assert "is a folder" in refusal(tmp_path)
    assert "not in a format" in refusal(path.rename(tmp_path / "cube.html"))


def test_a_misnamed_file_is_known_by_its_first_bytes(tmp_path, save, series):
    path = save(tmp_path / "cube.tif", *series).paths[0]
    assert open_cube(path.rename(tmp_path / "cube.h5")).info.format == "GeoTIFF"


def test_damage_to_what_hnn_writes(tmp_path, capfd, save, series, suffix):
    source = save(tmp_path / f"cube{suffix}", *series)
    assert corrupt_in_turn(source.paths[-1], 40) > 0
    truncate_in_turn(source.paths[0])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("driver", "name"), [("JP2OpenJPEG", "a.jp2"), ("PNG", "a.png"), ("HFA", "a.img")])
def test_damage_to_formats_that_are_only_read(tmp_path, capfd, driver, name):
    path, place = tmp_path / name, rasterio.Affine.scale(10, -10)
    with rasterio.open(path, "w", driver, 200, 200, 3, dtype="uint8", transform=place) as file:
        file.write(np.random.default_rng(0).integers(0, 256, (3, 200, 200), np.uint8))
    assert {main(["info", str(path)]) for _ in corrupted(path, 40)} - {0} == {2}
    assert all(line.startswith(("Error: ", "Warning: ")) for line in capfd.readouterr().err.splitlines())
    replace_file(path, path.read_bytes()[: path.stat().st_size // 2])
    refusal(path)


@pytest.mark.parametrize(
    "name",
    [
        "sentinel2_nan_lzw.tif",
        "multipage_plain.tif",
        "imagej_hyperstack.tif",
        "v5_struct.mat",
        "v73_cube_nan.mat",
        "neon_nested_groups.h5",
        "netcdf3_south_up.nc",
        "netcdf4_variable_per_band.nc",
    ],
)
def test_damage_to_real_files(tmp_path, capfd, real_files, name):
    original, _, variable = real_files[name]
    path = tmp_path / name
    path.write_bytes(original.read_bytes())
    assert corrupt_in_turn(path, 20, variable) > 0
    truncate_in_turn(path, variable)
    assert capfd.readouterr() == ("", "")


def hollow_hdf5(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("cube", shape, "f4", chunks=(1, 1, 1))


def hollow_netcdf(path, shape):
    with netCDF4.Dataset(path, "w") as file:
        dimensions = [file.createDimension(*pair) for pair in zip(("y", "x", "band"), shape, strict=True)]
        file.createVariable("cube", "f4", dimensions, chunksizes=(1, 1, 1))


def hollow_tiff(path, shape):
    tifffile.imwrite(
        path, np.ones((2, 2, 2), "f4"), photometric="minisblack", planarconfig="contig", metadata=None
    )
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag, length in (("ImageLength", shape[0]), ("ImageWidth", shape[1]), ("RowsPerStrip", shape[0])):
            file.pages.first.tags[tag].overwrite(length)


def hollow_mat(path, shape):
    scipy.io.savemat(path, {"cube": np.ones((3, 4, 5))})
    path.write_bytes(path.read_bytes().replace(struct.pack("3i", 3, 4, 5), struct.pack("3i", *shape)))


@pytest.mark.parametrize(
    "shape", [(2_000_000_000, 2_000_000_000, 3), (100_000, 100_000, 20), (30_000, 30_000, 9)]
)
@pytest.mark.parametrize(
    ("name", "write"),
    [("big.h5", hollow_hdf5), ("big.nc", hollow_netcdf), ("big.tif", hollow_tiff), ("big.mat", hollow_mat)],
)
def test_an_absurd_header_is_refused_on_opening(tmp_path, name, write, shape):
    write(tmp_path / name, shape)
    with pytest.raises(InputError, match=r"claims|damaged"):
        open_cube(tmp_path / name)


def test_a_whole_sentinel_2_tile_opens(tmp_path):
    size = {"width": 10980, "height": 10980, "count": 13, "dtype": "uint16"}
    rasterio.open(tmp_path / "tile.tif", "w", driver="GTiff", tiled=True, sparse_ok=True, **size).close()
    assert open_cube(tmp_path / "tile.tif").info.shape == (10980, 10980, 13, 1)
