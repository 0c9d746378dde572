"""The paper's experiments, as `hnn reproduce` runs them.

`spec` reads an experiment's config. Its clean cubes (`Dataset`) are degraded into `problems`. A `Study` lists
the `trials` to run on them, and `jobs` computes those and keeps each result on disk. The study then presents
the results as `tables` and plots. `run` joins these steps and writes the files.
"""
