# Noise case 2 of the paper: Gaussian noise, with σ drawn from 30 to 100 for each band.
#   hnn denoise cube.tif --config case2
case: 2
clip: true
