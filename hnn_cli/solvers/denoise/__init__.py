"""The solvers of hnn-plus that remove noise."""
