# Exact recovery of random Tucker tensors. The paper takes every rank from 1 to 30, and 10 repeats.
experiment: phase-transition
title: Phase transition of completion
size: 30
ranks: [1, 2, 3, 5, 7, 10, 14, 18, 24, 30]
rates: [1%, 10%, 20%, 30%, 40%, 50%, 60%, 70%, 85%, 99%]
repeats: 3
methods: [ctv, tctv, hnn, hnn-fast, hnn-plus]
solver: paper
scale: false
quick:
  size: 16
  ranks: [1, 3, 8]
  rates: [20%, 50%, 90%]
  repeats: 1
