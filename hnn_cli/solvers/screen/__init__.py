"""Finds the cloud, haze and shadow that a mask missed, and leaves snow, water and fire alone.

As in Tmask (Zhu and Woodcock 2014), a pixel is judged against its own history. But being unusual is not
enough: a small network, trained on simulated series, also looks at its spectrum, its texture and the shapes
around it. docs/methods/screening.md describes the method, and `training/` makes the weights.
"""

from hnn_cli.solvers.screen.calibration import Calibration, calibrate
from hnn_cli.solvers.screen.classify import GRID, MARGIN, find_clouds

__all__ = ["GRID", "MARGIN", "Calibration", "calibrate", "find_clouds"]
