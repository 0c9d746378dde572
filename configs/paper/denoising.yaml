# The paper's denoising tables: its six noise cases.
experiment: comparison
title: Denoising
cubes: [bay_area, pavia_centre]
cases: [1, 2, 3, 4, 5, 6]
methods: [interpolate, ctv, hnn, hnn-fast, hnn-plus]
# For runs that add these with --method: their usual λ leaves most Gaussian noise in.
lambda_factors: {tnn: 0.5, tctv: 0.5, tnn-haar: 0.5}
solver: paper
convention: paper
quick:
  crop: 40x40x100
