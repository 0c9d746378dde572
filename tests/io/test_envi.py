import numpy as np
import pytest
import rasterio

from hnn_cli.cube import Window
from hnn_cli.errors import InputError
from hnn_cli.formats import is_cube_file, open_cube

HEADER = "ENVI\nsamples = 18\nlines = 13\nbands = 5\ndata type = 4\ninterleave = bip\n"


@pytest.fixture
def envi(tmp_path, cube):
    def envi(header=HEADER, name="cube.img", data=None):
        (tmp_path / name).write_bytes(cube.tobytes() if data is None else data)
        (tmp_path / "cube.hdr").write_bytes(header.encode())
        return tmp_path / name

    return envi


@pytest.mark.parametrize(
    ("interleave", "order"), [("bsq", (2, 0, 1)), ("bil", (0, 2, 1)), ("bip", (0, 1, 2))]
)
def test_interleave_is_read_and_kept(tmp_path, envi, convert, cube, interleave, order):
    stored = cube.transpose(order)
    header = HEADER.replace("bip", interleave) + "byte order = 1\nheader offset = 3\n"
    source = open_cube(envi(header, data=b"abc" + stored.astype(">f4").tobytes()))
    assert np.array_equal(source.read(Window(2, 3, 4, 5)).values[..., 0], cube[2:6, 3:8])
    convert(source, tmp_path / "out.img")
    assert (tmp_path / "out.img").read_bytes() == stored.astype("<f4").tobytes()


def test_a_header_as_people_save_it(tmp_path, envi, convert, values_of, cube):
    header = (
        HEADER.upper().replace(" = ", "=") + "; note\nWavelength  =  {1, 2,\n 3, 4,\n5,}\nMy Key = {a, b}\n"
    )
    source = open_cube(envi("\ufeff" + header.replace("\n", "\r\n")).with_suffix(".hdr"))
    assert np.array_equal(values_of(source), cube)
    assert [band.wavelength for band in source.info.bands] == [1, 2, 3, 4, 5]
    convert(source, tmp_path / "out.hdr")
    assert "my key = {a, b}" in (tmp_path / "out.hdr").read_text()


def test_map_info_counts_from_its_reference_pixel(envi):
    grid = open_cube(
        envi(HEADER + "map info = {UTM, 1.5, 1.5, 1015, 1985, 30, 30, 33, South, WGS-84}")
    ).info.grid
    assert grid.transform[:6] == (30, 0, 1000, 0, -30, 2000)
    assert rasterio.CRS.from_wkt(grid.crs).to_epsg() == 32733


def test_an_output_never_takes_the_header_of_other_data(tmp_path, envi, convert):
    result = convert(open_cube(envi()), tmp_path / "cube.dat")
    assert [path.name for path in result.paths] == ["cube.dat", "cube.dat.hdr"]
    assert (tmp_path / "cube.hdr").read_text() == HEADER


def test_only_the_data_file_counts_as_a_cube(tmp_path, envi):
    envi(name="cube")
    for name in ("cube.sta", "cube.aux.xml", "cube.png", "stray.dat", "a.TIF", "a.tif.msk", "a.tfw"):
        (tmp_path / name).touch()
    assert sorted(path.name for path in tmp_path.iterdir() if is_cube_file(path)) == ["a.TIF", "cube"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lines = 13", "lines = 14", "truncated"),
        ("lines = 13", "lines = -1", "whole number"),
        ("lines = 13", "lines = 0", "holds nothing"),
        ("bands = 5", "bands = 2000000000", "past the limit"),
        ("interleave = bip", "", "lacks the field 'interleave'"),
        ("data type = 4", "data type = 6", "complex"),
        ("ENVI", "BYTEORDER I", "not an ENVI header"),
        ("bip", "bip\nwavelength = {1, 2", "inside the braces"),
    ],
)
def test_a_bad_header_is_named(envi, old, new, message):
    with pytest.raises(InputError, match=message):
        open_cube(envi(HEADER.replace(old, new)))


def test_a_header_with_two_data_files_is_ambiguous(envi):
    envi(name="cube.dat")
    with pytest.raises(InputError, match=r"cube\.img or cube\.dat"):
        open_cube(envi().with_suffix(".hdr"))


@pytest.mark.parametrize("minor", [(0, 0), (2, 1)])
@pytest.mark.parametrize(
    ("interleave", "order"), [("bsq", (2, 0, 1)), ("bil", (0, 2, 1)), ("bip", (0, 1, 2))]
)
def test_frame_offsets_are_skipped_and_not_passed_on(tmp_path, envi, convert, cube, interleave, order, minor):
    stored = cube.transpose(order)
    frames = (
        b"".join(b"<" * minor[0] + line.tobytes() + b">" * minor[1] for line in frame) for frame in stored
    )
    header = f"major frame offsets = {{5, 3}}\nminor frame offsets = {{{minor[0]}, {minor[1]}}}\n"
    data = b"".join(b"start" + frame + b"end" for frame in frames)
    source = open_cube(envi(HEADER.replace("bip", interleave) + header, data=data))
    assert np.array_equal(source.read(Window(2, 3, 4, 5)).values[..., 0], cube[2:6, 3:8])
    convert(source, tmp_path / "out.img")
    assert (tmp_path / "out.img").read_bytes() == stored.tobytes()
    assert "frame" not in (tmp_path / "out.hdr").read_text()


def test_fields_with_underscores_count_as_they_do_for_gdal(envi, values_of, cube):
    data = cube.astype(">f4").tobytes()
    assert np.array_equal(values_of(open_cube(envi(HEADER + "byte_order = 1\n", data=data))), cube)
    assert np.array_equal(values_of(open_cube(envi(HEADER + "byte order = 0\nbyte_order = 1\n"))), cube)


def test_a_data_file_may_have_any_suffix(tmp_path, envi, convert, values_of, cube):
    path = envi(name="cube.hyspex")
    (tmp_path / "cube.sta").write_bytes(cube.tobytes())
    (tmp_path / "cube.notes").write_text("flown at noon")
    assert [entry for entry in tmp_path.iterdir() if is_cube_file(entry)] == [path]
    for given in (path, path.with_suffix(".hdr")):
        assert np.array_equal(values_of(open_cube(given)), cube)
    assert convert(open_cube(path), tmp_path / "cube.img").paths[1].name == "cube.img.hdr"
