# Noise case 6 of the paper: case 2, and impulses, stripes and dead lines, each on its own third of the bands.
#   hnn denoise cube.tif --config case6
case: 6
clip: true
