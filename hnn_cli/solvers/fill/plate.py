from hnn_cli.solvers.fill.spline import Spline

Plate = Spline
