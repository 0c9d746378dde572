# Exact recovery of random Tucker tensors. The paper takes every rank from 1 to 30, and 10 repeats.
experiment: phase-transition
title: Phase transition of robust PCA
size: 30
ranks: [1, 2, 3, 5, 7, 10, 14, 18, 24, 30]
corrupted: [1%, 5%, 10%, 15%, 20%, 25%, 30%, 35%, 40%, 50%]
repeats: 3
methods: [ctv, tctv, hnn, hnn-fast, hnn-plus]
# Each method's best of a search on other tensors. With their usual λ, ctv and tctv recover next to nothing.
lambdas: {ctv: 0.225, tctv: 0.069, hnn: 0.115, hnn-fast: 0.115}
solver: paper
scale: false
quick:
  ranks: [2, 20]
  corrupted: [5%, 15%, 40%]
  repeats: 1
