# Hides squares, in every band.
#   hnn inpaint cube.tif --config blocks
gaps: blocks
sr: 85%  # the share that is kept
gap_size: 8  # the side of a square, in pixels
