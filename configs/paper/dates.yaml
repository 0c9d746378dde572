# How cloud removal gains from more dates. A row takes the first dates and the first masks.
experiment: comparison
title: Number of dates
cubes: [jizzakh_mountain]
dates: [3, 4, 5, 6, 7, 8, 9]
methods: [interpolate, hnn, hnn-fast, hnn-plus]
solver: paper
convention: paper
quick:
  crop: 40x40
