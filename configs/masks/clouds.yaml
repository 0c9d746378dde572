# Lays synthetic clouds over a clear series, other ones on each date.
#   hnn decloud series.nc --config clouds
gaps: clouds
sr: 70%  # the share that is kept
gap_size: 32  # the typical width of a cloud, in pixels
