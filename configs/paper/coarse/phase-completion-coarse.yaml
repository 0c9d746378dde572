# A first look at phase-completion, in a minute or two.
experiment: phase-transition
title: Phase transition of completion, coarse
size: 30
ranks: [1, 3, 7, 12, 20]
rates: [10%, 25%, 40%, 55%, 70%, 85%]
repeats: 1
methods: [ctv, tctv, hnn, hnn-fast]
solver: paper
scale: false
