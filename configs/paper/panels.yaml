# False-colour pictures of each task, with zoomed insets.
experiment: panels
title: False-colour panels
cubes: [bay_area, pavia_centre, jizzakh_mountain]
cases: 6
rates: 5%
dates: 9
methods: [interpolate, snn, tnn, ctv, tctv, hnn, hnn-fast, hnn-plus]
# Their usual λ suits sparse noise, and leaves most of the Gaussian noise in.
lambda_factors: {tnn: 0.5, tctv: 0.5}
solver: paper
convention: paper
quick:
  crop: 40x40x100
