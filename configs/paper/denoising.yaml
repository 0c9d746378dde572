# The paper's denoising tables: its six noise cases.
experiment: comparison
title: Denoising
cubes: [bay_area, pavia_centre]
cases: [1, 2, 3, 4, 5, 6]
methods: [interpolate, ctv, hnn, hnn-fast, hnn-plus]
solver: paper
convention: paper
quick:
  crop: 40x40x100
