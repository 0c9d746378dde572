# Lays the clouds of a mask file over a clear series: one layer for each date, nonzero on clouds.
# This file holds nine synthetic masks. Name your own here, or with --simulate.
#   hnn decloud series.nc --config cloud-file
simulate: cloud-masks.tif  # counted from this config's folder
