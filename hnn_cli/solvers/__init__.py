"""The algorithms, on plain (rows, cols, channels) arrays. Nothing here reads a file or prints.

`methods.solve` calls a method by its name. `fill/` and `denoise/` are hnn-plus, `hnn/` is the paper's model,
and `baselines`, `projections` and `interpolate` are what they are compared with. `screen/` finds clouds, and
`temporal/` smooths series. The other modules hold what these share.
"""
