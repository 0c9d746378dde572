# The scores while each solver runs.
experiment: convergence
title: Convergence
cubes: [jizzakh_mountain]
dates: 9
methods: [hnn, hnn-fast, hnn-plus]
solver: paper
convention: paper
quick:
  crop: 40x40
