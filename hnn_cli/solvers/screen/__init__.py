"""Finds the cloud, haze and shadow that a mask missed, and leaves snow, water and fire alone.

`calibration` turns stored values into reflectance, `network` computes features and runs the U-Net on them,
and `classify` joins its two passes with rules on the wider surroundings. `opaque` adds the white clouds that
the networks take for snow. docs/methods/screening.md describes the method, and `training/` makes the weights.
"""

from hnn_cli.solvers.screen.calibration import Calibration, calibrate
from hnn_cli.solvers.screen.classify import GRID, MARGIN, find_clouds

__all__ = ["GRID", "MARGIN", "Calibration", "calibrate", "find_clouds"]
