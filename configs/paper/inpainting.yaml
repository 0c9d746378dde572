# The paper's inpainting tables: random entries at three sampling rates.
experiment: comparison
title: Inpainting
cubes: [bay_area, pavia_centre]
rates: [7%, 5%, 4%]
methods: [interpolate, snn, tnn, ctv, tctv, hnn, hnn-fast, hnn-plus]
solver: paper
convention: paper
quick:
  crop: 40x40x100
