"""HDF5 files whose values lie in other files, or under several names."""

import h5py
import numpy as np
import pytest

from hnn_cli.errors import InputError
from hnn_cli.formats import open_cube


def virtual(file, name, source, inner, cube):
    layout = h5py.VirtualLayout(cube.shape, cube.dtype)
    layout[:] = h5py.VirtualSource(source, inner, cube.shape)
    file.create_virtual_dataset(name, layout)


def by_virtual_dataset(file, cube):
    virtual(file, "cube", "source.h5", "scene/cube", cube)


def by_two_steps(file, cube):
    with h5py.File(file.filename.replace("view", "between"), "w") as between:
        by_virtual_dataset(between, cube)
    file["cube"] = h5py.ExternalLink("between.h5", "cube")


def by_link(file, cube):
    file["cube"] = h5py.ExternalLink("source.h5", "scene/cube")


def by_linked_group(file, cube):
    file["scene"] = h5py.ExternalLink("source.h5", "scene")


def by_raw_storage(file, cube):
    with h5py.File(file.filename.replace("view", "source")) as source:
        offset = source["scene/cube"].id.get_offset()
    file.create_dataset("cube", cube.shape, cube.dtype, external=[("source.h5", offset, cube.nbytes)])


@pytest.fixture
def source(tmp_path, cube):
    (tmp_path / "in").mkdir()
    with h5py.File(tmp_path / "in/source.h5", "w") as file:
        file["scene/cube"] = np.where(cube < 0.1, np.nan, cube)
    return tmp_path / "in/source.h5"


@pytest.mark.parametrize("note", [False, True], ids=["alone", "with more"])
@pytest.mark.parametrize("draw", [by_virtual_dataset, by_two_steps, by_link, by_linked_group, by_raw_storage])
def test_a_file_that_holds_the_values_is_an_input(
    tmp_path, capsys, inpaint, values_of, source, cube, draw, note
):
    with h5py.File(view := source.with_name("view.h5"), "w") as file:
        draw(file, cube)
        file.update({"note": 1} if note else {})
    before = source.read_bytes()
    assert inpaint(view, source, "--overwrite") == 2
    assert "also an input" in capsys.readouterr().err
    assert inpaint(view, tmp_path / "out.h5") == 0
    assert source.read_bytes() == before
    source.unlink()
    restored = values_of(open_cube(tmp_path / "out.h5"))
    assert np.isfinite(restored).all()
    assert np.array_equal(restored[cube >= 0.1], cube[cube >= 0.1])


@pytest.mark.parametrize("draw", [by_virtual_dataset, by_raw_storage])
def test_a_source_that_is_gone_is_named(source, cube, draw):
    with h5py.File(source.with_name("view.h5"), "w") as file:
        draw(file, cube)
    source.unlink()
    with pytest.raises(InputError, match=r"source\.h5, which is not there"):
        open_cube(source.with_name("view.h5"))


def test_a_virtual_dataset_under_the_name_of_netcdf(source, cube):
    with h5py.File(source, "w") as file:
        file["scene/cube"] = large = np.tile(cube, (4, 4, 1))
    with h5py.File(source.with_name("view.nc"), "w") as file:
        by_virtual_dataset(file, large)
    assert source in open_cube(source.with_name("view.nc"), axes="yxb").paths


def test_other_variables_still_reach_their_values_from_another_folder(tmp_path, convert, source, cube):
    with h5py.File(view := source.with_name("view.h5"), "w") as file:
        file.update(cube=cube, linked=h5py.ExternalLink("source.h5", "scene/cube"))
        file["dangling"] = h5py.ExternalLink("gone.h5", "cube")
        virtual(file, "virtual", "source.h5", "scene/cube", cube)
    convert(open_cube(view, "cube"), tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        assert [np.nanmax(file[name]) for name in ("linked", "virtual")] == [cube.max()] * 2


@pytest.mark.parametrize("compression", [None, "gzip", "lzf"])
@pytest.mark.parametrize("flags", [(), ("--var", "z/hard"), ("--var", "soft")])
def test_every_name_of_the_cube_leads_to_the_new_values(tmp_path, inpaint, cube, compression, flags):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        dataset = file.create_dataset(
            "cube", data=np.where(cube < 0.1, np.nan, cube), compression=compression
        )
        file.update({"z/hard": dataset, "soft": h5py.SoftLink("/cube"), "z/up": file["/"]})
        file.attrs["pointer"] = dataset.ref
    assert inpaint(tmp_path / "in.h5", tmp_path / "out.h5", *flags) == 0
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["cube"] == file["z/hard"] == file["soft"]
        assert np.isfinite(file["cube"]).all()
        assert compression == "lzf" or file[file.attrs["pointer"]] == file["cube"]
