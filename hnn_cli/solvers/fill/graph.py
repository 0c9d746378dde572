from hnn_cli.solvers.fill.spline import Graph as Graph
