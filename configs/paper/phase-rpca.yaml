# Exact recovery of random Tucker tensors. The paper takes every rank from 1 to 30, and 10 repeats.
experiment: phase-transition
title: Phase transition of robust PCA
size: 30
ranks: [1, 2, 3, 5, 7, 10, 14, 18, 24, 30]
corrupted: [1%, 5%, 10%, 15%, 20%, 25%, 30%, 35%, 40%, 50%]
repeats: 3
methods: [ctv, tctv, hnn, hnn-fast, hnn-plus]
solver: paper
scale: false
quick:
  size: 16
  ranks: [1, 3, 8]
  corrupted: [1%, 10%, 30%]
  repeats: 1
