"""A file is called damaged only if it is."""

import os
import subprocess
import sys

import h5py
import netCDF4
import numpy as np
import pytest

from hnn_cli.cli.main import main
from hnn_cli.cube import Window
from hnn_cli.errors import InputError
from hnn_cli.formats import multidim, open_cube


@pytest.mark.parametrize(
    "target", ["hnn_cli.formats.metadata.replace", "hnn_cli.formats.reading.find_missing"]
)
@pytest.mark.parametrize("error", [TypeError, KeyError])
def test_a_bug_in_a_reader_is_not_blamed_on_the_file(
    tmp_path, monkeypatch, capsys, save, series, suffix, target, error
):
    def bug(*arguments, **keywords):
        raise error("planted")

    path = save(tmp_path / f"cube{suffix}", *series).paths[0]
    monkeypatch.setattr(target, bug)
    assert main(["info", str(path)]) == 1
    assert "damage" not in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no names that are not Unicode")
def test_names_in_latin_1(tmp_path, save, convert, series, suffix):
    name = os.fsdecode(b"for\xeat")
    source = save(tmp_path / name / f"{name}{suffix}", *series)
    assert convert(source, tmp_path / name / f"{name}2{suffix}").info.bands == series[0].bands


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no names that are not Unicode")
def test_side_files_of_a_name_in_latin_1(tmp_path, geotiff, slope):
    path = geotiff(slope).rename(tmp_path / os.fsdecode(b"for\xeat.tif"))
    side = path.with_suffix(".tif.aux.xml")
    side.write_text("<PAMDataset><GeoTransform>1, 2, 0, 3, 0, -2</GeoTransform></PAMDataset>")
    source = open_cube(path)
    assert (source.info.grid.transform[:6], source.paths) == ((2, 0, 1, 0, -2, 3), (path, side))


def test_band_names_in_latin_1(tmp_path, geotiff, convert, slope):
    path = geotiff(slope, labels={"descriptions": ["gr?n", "b", "c", "d"]})
    path.write_bytes(path.read_bytes().replace(b"gr?n", b"gr\xfcn"))
    assert convert(open_cube(path), tmp_path / "out.tif").info.bands[0].name == "grün"


def test_hdf5_names_in_latin_1(tmp_path, convert, values_of, cube):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.update({"cube": cube, b"h\xf6he": 1})
        file.attrs[b"gr\xf6\xdfe"] = 2
    assert np.array_equal(values_of(convert(open_cube(tmp_path / "in.h5"), tmp_path / "out.h5")), cube)


@pytest.mark.parametrize("ending", [".h5", ".nc"])
def test_a_file_that_another_program_is_writing(tmp_path, monkeypatch, save, series, ending):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    path = save(tmp_path / f"cube{ending}", *series).paths[0]
    script = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    with subprocess.Popen([sys.executable, "-c", script, path], stdin=-1, stdout=-1) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="another program has it open"):
            open_cube(path)


def test_a_compression_that_is_not_installed(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("cube", (4, 4, 4), "f4", compression=40000, allow_unknown_filter=True)
    with pytest.raises(InputError, match="filter 40000, which is not installed"):
        open_cube(tmp_path / "in.h5")


@pytest.mark.parametrize("name", ["MOD09GA.hdf", "MOD09GA.h5"])
def test_hdf4_is_named(tmp_path, name):
    (tmp_path / name).write_bytes(b"\x0e\x03\x13\x01" + bytes(99))
    with pytest.raises(InputError, match="is HDF4"):
        open_cube(tmp_path / name)


def test_a_record_that_was_edited_is_named(geotiff, slope):
    with pytest.raises(InputError, match="hnn_metadata entry"):
        open_cube(
            geotiff(slope, tags={"hnn_metadata": '{"version": 1, "shape": [20, 26, 4, 1], "bands": [3]}'})
        )


@pytest.mark.parametrize("name", ["in.h5", "in.nc"])
def test_tiny_chunks_are_read_a_few_at_a_time(tmp_path, monkeypatch, cube, name):
    with netCDF4.Dataset(tmp_path / name, "w") as file:
        dimensions = [
            file.createDimension(*pair) for pair in zip(("y", "x", "band"), cube.shape, strict=True)
        ]
        file.createVariable("cube", "f4", dimensions, chunksizes=(2, 1, 2))[:] = cube
    monkeypatch.setattr(multidim, "MOST_CHUNKS", 7)
    assert np.array_equal(
        open_cube(tmp_path / name).read(Window(3, 2, 8, 15)).values[..., 0], cube[3:11, 2:17]
    )
    assert max(cube[slab].size for slab in multidim.small_slabs(cube.shape, (2, 1, 2))) <= 7 * 4
