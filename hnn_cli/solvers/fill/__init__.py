"""The solvers of hnn-plus that fill gaps and clouds. `completion.plan` chooses among them."""
