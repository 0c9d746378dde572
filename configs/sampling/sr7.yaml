# Keeps 7 % of the valid entries at random, as the paper does.
#   hnn inpaint cube.tif --config sr7
sr: 7%
