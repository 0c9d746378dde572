# A first look at phase-rpca, in a minute or two.
experiment: phase-transition
title: Phase transition of robust PCA, coarse
size: 30
ranks: [1, 3, 7, 12, 20]
corrupted: [1%, 5%, 10%, 15%, 20%, 30%]
repeats: 1
methods: [ctv, tctv, hnn, hnn-fast]
lambdas: {ctv: 0.225, tctv: 0.069, hnn: 0.115, hnn-fast: 0.115}
solver: paper
scale: false
