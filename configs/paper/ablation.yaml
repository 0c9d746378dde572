# Which norm suits the Haar subbands, and what the transform adds to each norm.
experiment: comparison
title: Ablation
cubes: [bay_area]
rates: 5%
methods: [nn, snn, snn-haar, tnn, tnn-haar, hnn, hnn-fast, hnn-plus]
solver: paper
convention: paper
quick:
  crop: 40x40x100
