# Noise case 1 of the paper: Gaussian noise of σ 75 in every band.
#   hnn denoise cube.tif --config case1
case: 1
clip: true
