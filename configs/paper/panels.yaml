# False-colour pictures of each task, with zoomed insets.
experiment: panels
title: False-colour panels
cubes: [bay_area, pavia_centre, jizzakh_mountain]
cases: 6
rates: 5%
dates: 9
methods: [interpolate, snn, tnn, ctv, tctv, hnn, hnn-fast, hnn-plus]
solver: paper
convention: paper
quick:
  crop: 40x40x100
