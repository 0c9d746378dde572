"""The paper's experiments, as `hnn reproduce` runs them.

An `Experiment` (spec) and its cubes (subjects) make a study, which lists jobs and presents their outcomes.
`jobs` computes them and keeps each outcome on disk; `run` joins the steps and writes the files.
"""
