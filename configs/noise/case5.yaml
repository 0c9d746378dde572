# Noise case 5 of the paper: case 2, and dead lines on 5–20 % of the columns of a third of the bands.
#   hnn denoise cube.tif --config case5
case: 5
clip: true
