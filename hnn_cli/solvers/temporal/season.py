from hnn_cli.solvers.temporal.estimators import in_other_years as in_other_years
