# Keeps 5 % of the valid entries at random, as the paper does.
#   hnn inpaint cube.tif --config sr5
sr: 5%
