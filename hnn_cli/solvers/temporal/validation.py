from hnn_cli.solvers.temporal.smoother import fit_smoothing as fit_smoothing
