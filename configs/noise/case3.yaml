# Noise case 3 of the paper: case 2, and impulses on 5–20 % of the pixels of a third of the bands.
#   hnn denoise cube.tif --config case3
case: 3
clip: true
