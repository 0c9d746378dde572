from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from hnn_cli.commands.report.preview import GAP_COLOUR, Preview, Stretch, false_colour_bands
from hnn_cli.cube import Band, CubeInfo


def info_of(bands, dates=1, rows=40):
    return CubeInfo(rows, 30, tuple(bands), (None,) * dates, np.dtype("float32"))


@pytest.mark.parametrize(
    ("bands", "wanted", "chosen"),
    [
        ([Band(name) for name in ("B02", "B03", "B04", "B05", "B08")], None, [4, 2, 1]),
        ([Band(wavelength=0.4 + 0.05 * number) for number in range(20)], None, [9, 5, 3]),
        ([Band()], None, [0, 0, 0]),
        ([Band("red"), Band("green"), Band("nir")], "2, NIR,red", [1, 2, 0]),
        ([Band()] * 3, "2", [1, 1, 1]),
    ],
)
def test_bands_for_false_colour(bands, wanted, chosen):
    assert false_colour_bands(info_of(bands), wanted) == chosen


def test_the_stretch_ignores_units_and_marks_gaps():
    colours = np.random.default_rng(0).random((20, 20, 3))
    colours[0, 0] = np.nan
    picture, scaled = (Stretch.of(values).picture(values) for values in (colours, 1e4 * colours - 50))
    assert picture == pytest.approx(scaled, abs=1e-6)
    assert tuple(picture[0, 0]) == GAP_COLOUR


def test_a_large_scene_gives_the_same_picture_in_windows(tmp_path):
    info = info_of([Band(r"$\no$ 雪")] * 3, rows=2000)
    after = np.random.default_rng(0).random(info.shape, np.float32)
    before = np.where(after > 0.8, np.nan, after)
    for name, pixels in ("whole.png", 2000 * 30), ("strips.png", 7 * 30):
        preview = Preview(info)
        for window in info.whole.strips(pixels):
            preview.add(window, before[window.slices], after[window.slices])
        preview.save(tmp_path / name)
    assert (imread(tmp_path / "whole.png") == imread(tmp_path / "strips.png")).all()


def test_a_series_shows_its_clouds_above_and_none_below(series, decloud):
    decloud("in --preview preview.png --preview-bands 3,2,1")
    picture = imread(Path("preview.png"))[:, :, :3]
    gaps = np.isclose(picture, GAP_COLOUR, atol=0.003).all(axis=2)
    height = len(gaps)
    above, below = gaps[: height // 2], gaps[height // 2 : height * 9 // 10]
    assert np.count_nonzero(np.diff(above.any(axis=0))) == 2 * len(series.days)
    assert not below.any()
