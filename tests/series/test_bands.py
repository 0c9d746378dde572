"""What bands measure, against the providers' band designations."""

import numpy as np
import pytest

from hnn_cli.cube import Band, CubeInfo
from hnn_cli.sensors.bands import reflectance_scaling, wavelengths_nm

NAN = np.nan


def info_of(bands, unit=None):
    return CubeInfo(1, 1, tuple(bands), (None,), np.dtype("u2"), wavelength_unit=unit)


@pytest.mark.parametrize(
    ("names", "sensor", "expected"),
    [
        ("Blue nir08 SWIR_1 swir22 ndvi", None, [485, 865, 1610, 2200, NAN]),
        ("B2 B3 B4 B8", None, [490, 560, 665, 842]),
        ("B4 B5 B8A", None, [665, 705, 865]),
        ("B02 B04 B05 NIR", None, [490, 665, NAN, 842]),
        ("B2 B3 B4", None, [NAN, NAN, NAN]),
        ("SR_B3 SR_B4 SR_B7", None, [NAN, NAN, 2200]),
        ("SR_B4 SR_B5 ST_B10", None, [655, 865, 10900]),
        ("SR_B3 SR_B4", "tm", [660, 835]),
        ("SR_B3 SR_B4", "oli", [560, 655]),
        ("sur_refl_b01 sur_refl_b03", None, [645, 469]),
        ("Band1 Band2 Band8", None, [NAN, NAN, NAN]),
    ],
)
def test_names_give_wavelengths_unless_sensors_disagree(names, sensor, expected):
    info = info_of(Band(name, sensor=sensor) for name in names.split())
    np.testing.assert_allclose(wavelengths_nm(info), expected, rtol=0.02)


@pytest.mark.parametrize(
    ("stated", "unit", "expected"),
    [
        ([0.45, 2.2], "Micrometers", [450, 2200]),
        ([0.45, 2.2], None, [450, 2200]),
        ([450, 2200], "Unknown", [450, 2200]),
        ([20000, 5000], "Wavenumber", [500, 2000]),
        ([1, 2], None, [NAN, NAN]),
        ([450, 2200], "Index", [NAN, NAN]),
    ],
)
def test_stated_wavelengths_are_read_in_their_unit(stated, unit, expected):
    info = info_of((Band(wavelength=wavelength) for wavelength in stated), unit)
    np.testing.assert_allclose(wavelengths_nm(info), expected)


def test_a_scale_of_one_states_nothing():
    bands = Band(scale=0.01), Band(product_scaling=(0.5, 1)), Band()
    assert reflectance_scaling(info_of(bands)) == [(0.01, 0), (0.5, 1), None]
