# Noise case 4 of the paper: case 2, and stripes on 5–20 % of the columns of a third of the bands.
#   hnn denoise cube.tif --config case4
case: 4
clip: true
