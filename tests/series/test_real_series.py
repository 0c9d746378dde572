"""Four archives as their publishers ship them, against counts from an independent reader."""

import json
import shlex

import numpy as np
import pytest
import rasterio
import xarray as xr

from hnn_cli.masking.diagnose import Levels

PRESETS = {
    "l8_newcastle_qapixel": "landsat-c2",
    "hls_missouri_nan": None,
    "s2_38PLR_scl": "s2-scl",
    "s2_romania_netcdf": "s2-scl",
}


@pytest.fixture
def folder(shared):
    return shared / "data" / "series"


@pytest.fixture
def expected(folder):
    return json.loads((folder / "expected.json").read_text())


@pytest.mark.parametrize("name", PRESETS)
def test_reads_as_expected(folder, expected, opened, name):
    scene, patch = opened(folder / name, qa=PRESETS[name])
    facts, info = expected[name], scene.info
    assert info.shape == (facts["rows"], facts["cols"], len(facts["bands"]), len(facts["dates"]))
    assert [f"{date:%Y-%m-%d}" for date in info.dates] == facts["dates"]
    assert (info.dtype.name, str(float(info.nodata))) == (facts["dtype"], str(float(facts["nodata"])))
    assert rasterio.CRS.from_wkt(info.grid.crs).to_epsg() == int(facts["crs"].removeprefix("EPSG:"))
    assert info.grid.transform[:6] == pytest.approx(facts["transform"])
    outside = np.broadcast_to(patch.outside, info.shape).any(axis=2)
    clear = patch.observed.all(axis=2)
    assert outside.sum(axis=(0, 1)).tolist() == facts["outside_footprint"]
    assert clear.sum(axis=(0, 1)).tolist() == facts["clear"]
    assert (~clear & ~outside).sum(axis=(0, 1)).tolist() == facts["cloud_or_shadow"]


@pytest.mark.parametrize("name", PRESETS)
def test_an_added_offset_stands_out_from_seasons_and_haze(folder, opened, name):
    scene, patch = opened(folder / name, qa=PRESETS[name])
    sample = np.where(patch.observed, patch.values, np.nan)[::4, ::4].reshape(-1, *scene.info.shape[2:])
    assert Levels(sample).step() is None
    later, size = np.arange(sample.shape[2] // 2, sample.shape[2]), 1000 if "s2" in name else 0.1
    sample[:, :, later] += size
    step = Levels(sample).step()
    assert (step.dates.tolist(), step.size) == (later.tolist(), size)


def test_ground_never_seen_clear_is_counted(folder, expected, archive, decloud):
    subset, root = expected["l8_newcastle_qapixel"]["cloudy_subset"], folder / "l8_newcastle_qapixel" / "L8"
    images = [str(path) for day in subset["dates"] for path in (root / "ms").glob(f"{day}*")]
    summary, _ = decloud(f"{shlex.join(images)} --qa landsat-c2 -o out")
    assert summary["never_seen_pixels"] == subset["never_clear"]


def test_a_folder_of_band_files_comes_back_alike(folder, archive, decloud):
    source = folder / "s2_38PLR_scl"
    assert decloud(f"{shlex.quote(str(source))} --qa s2-scl -o out").summary["warnings"] == []
    names = sorted(path.name for path in source.glob("*_B0?.tif"))
    assert sorted(archive.contents("out")) == names
    for name in names:
        with rasterio.open(source / name) as old, rasterio.open(f"out/{name}") as new:
            assert (new.crs, new.transform, new.nodata, new.dtypes) == (old.crs, old.transform, 0, old.dtypes)
            before, after = old.read(), new.read()
        classes = archive.read(source / f"{name[:-7]}SCL.tif")
        cloud = np.isin(classes, (1, 3, 8, 9, 10))
        assert (after == before)[~cloud & (classes != 0)].all()
        assert after[cloud & (before != 0)].all()
        assert not after[before == 0].any()


def test_a_netcdf_keeps_its_variables_and_names_its_overcast_date(folder, archive, decloud):
    (source,) = (folder / "s2_romania_netcdf").glob("*.nc")
    summary, _ = decloud(f"{shlex.quote(str(source))} --qa s2-scl -o out.nc")
    assert "2020-09-03" in summary["warnings"][0]
    old, new = (xr.load_dataset(path, mask_and_scale=False) for path in (source, "out.nc"))
    assert new.SCL.identical(old.SCL)
    assert new.B8.attrs == old.B8.attrs
    assert new.B8.values.all()
    assert (new.B8 == old.B8).values[~np.isin(old.SCL, (1, 3, 8, 9, 10))].all()
