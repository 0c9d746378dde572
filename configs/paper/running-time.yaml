# Running times, and PSNR against time. Run it on an otherwise idle machine.
experiment: running-time
title: Running time
cubes: [bay_area, pavia_centre, jizzakh_mountain, jizzakh_urban]
cases: 6
rates: 5%
dates: 9
methods: [interpolate, snn, tnn, ctv, tctv, hnn, hnn-fast, hnn-plus]
# The usual λ of these suits sparse noise, and leaves most Gaussian noise in.
lambda_factors: {tnn: 0.5, tctv: 0.5, tnn-haar: 0.5}
solver: paper
convention: paper
quick:
  crop: 20x20x64
