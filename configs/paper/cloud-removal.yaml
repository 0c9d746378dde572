# The paper's cloud-removal tables: real cloud masks over a clear series, scored by date.
experiment: by-date
title: Cloud removal
cubes: [jizzakh_mountain, jizzakh_urban]
dates: 9
methods: [interpolate, snn, tnn, ctv, tctv, hnn, hnn-fast, hnn-plus]
solver: paper
convention: paper
quick:
  crop: 40x40
