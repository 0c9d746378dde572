# Hides whole pixels at random, in every band.
#   hnn inpaint cube.tif --config pixels
gaps: pixels
sr: 50%  # the share that is kept
