from hnn_cli.solvers.fill.clouds import _Conditionals as _Conditionals
