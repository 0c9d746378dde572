# Hides whole columns, in every band.
#   hnn inpaint cube.tif --config stripes
gaps: stripes
sr: 80%  # the share that is kept
gap_size: 2  # the width of a stripe, in pixels
