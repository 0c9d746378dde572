# False-colour pictures of each task, with zoomed insets.
experiment: panels
title: False-colour panels
cubes: [bay_area, pavia_centre, jizzakh_mountain]
cases: 6
rates: 5%
dates: 9
methods: [interpolate, snn, tnn, ctv, tctv, hnn, hnn-fast, hnn-plus]
# The usual λ of these suits sparse noise, and leaves most Gaussian noise in.
lambda_factors: {tnn: 0.5, tctv: 0.5, tnn-haar: 0.5}
solver: paper
convention: paper
quick:
  crop: 40x40x100
