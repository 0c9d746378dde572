# Keeps 4 % of the valid entries at random, as the paper does.
#   hnn inpaint cube.tif --config sr4
sr: 4%
