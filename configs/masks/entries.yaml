# Hides single entries at random.
#   hnn inpaint cube.tif --config entries
gaps: entries
sr: 30%  # the share that is kept
