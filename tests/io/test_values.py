import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from hnn_cli.cube import Block
from hnn_cli.cube.values import copy_where, find_missing, to_float, to_stored


@pytest.mark.parametrize(
    ("dtype", "nodata", "values", "expected"),
    [
        ("uint8", None, [-3, 0.4, 1.6, 300], [0, 0, 2, 255]),
        ("uint8", 0, [-3, 0.4, 7, np.nan], [1, 1, 7, 0]),
        ("uint8", 255, [254.7, 300, np.nan], [254, 254, 255]),
        ("int16", -1, [-1.2, -0.8, np.nan], [-2, 0, -1]),
        ("int32", None, [3e9, -3e9], [2**31 - 1, -(2**31)]),
        ("uint8", -9999, [5.0], [5]),
        ("float32", -9999, [1.5, np.nan], [1.5, -9999]),
    ],
)
def test_rounds_clips_and_avoids_nodata(dtype, nodata, values, expected):
    stored = to_stored(np.array(values, np.float32), np.dtype(dtype), nodata)
    assert stored.dtype == dtype
    assert stored.tolist() == expected


@given(
    arrays(
        np.float32, 12, elements=st.floats(width=32, allow_infinity=False) | st.sampled_from([0, 100, np.nan])
    ),
    st.sampled_from(["uint8", "int16", "uint32", "int64", "float16", "float32", "float64"]),
    st.sampled_from([0, 100]),
)
def test_only_nan_becomes_nodata(values, dtype, nodata):
    before = values.copy()
    stored = to_stored(values, np.dtype(dtype), nodata)
    assert np.array_equal(stored == nodata, np.isnan(values))
    assert np.isfinite(stored).all()
    assert np.array_equal(values, before, equal_nan=True)


def test_to_float_marks_the_missing_in_a_copy():
    block = Block(np.array([1, np.inf, -9999, np.nan], np.float32), np.array([False, True, True, True]))
    assert np.array_equal(to_float(block), [1, np.nan, np.nan, np.nan], equal_nan=True)
    assert block.values[2] == -9999


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_float_is_nodata_under_a_rounded_tag(sign):
    values = sign * np.float32([np.finfo(np.float32).max, 3e38, 1, -np.finfo(np.float32).max])
    assert find_missing(values, sign * 3.40282e38).tolist() == [True, False, False, False]


@pytest.mark.parametrize("dtype", ["u1", "i2", "f2", "f4", "i8", "f8", np.longdouble])
def test_a_masked_copy_equals_numpys(dtype):
    rng = np.random.default_rng(0)
    target, source = rng.uniform(0, 100, (2, 5, 6, 3, 4)).astype(dtype)
    if target.dtype.kind == "f":
        source[0], target[1] = np.nan, -np.inf
    where = rng.random((5, 6, 1, 4)) < 0.5
    expected = np.where(where, source, target)
    copy_where(target, source, where)
    np.testing.assert_array_equal(target, expected, strict=True)
