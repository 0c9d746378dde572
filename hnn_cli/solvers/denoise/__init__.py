"""The denoiser of hnn-plus. `denoiser.Denoiser` states the model and runs the stages.

    defects    dead lines, stuck values and clipping, which show before any fit
    lines      families of parallel lines, and the search for the direction of stripes
    profiles   stripes that show in the differences between neighbouring lines
    stripes    stripes that show in the residual of a fit
    sensor     outliers, and the step that leaves only Gaussian noise in the cube
    noise      the covariance of that noise, and the subspace of the signal
    filters    spatial filters in that subspace, and the rare features that lie outside it

Cubes are float32 (rows, cols, channels), and each channel is scaled to a standard deviation of about 1. `σ`
is the standard deviation of a channel's Gaussian noise. `seen` flags the (rows, cols) pixels that are valid
in any channel. Each module has its tuned numbers in a `Tuning`; those that several stages need are below.
"""

FEW_CHANNELS = 12
"""Up to this many channels do not predict each other well enough to reveal their noise."""
SHORTEST_LINE = 16
"""On a line of fewer pixels, a defect cannot be told from the scene."""
CAUTIOUS_RANK = 8
"""This many principal components hold most of any scene. Strong stripes would enter a larger subspace."""
LEAST_VARIANCE_SHARE = 0.05
"""Where noise grows with brightness, the darkest entry still has this share of its channel's variance."""
MEDIAN_SQUARE = 0.455
"""The median of the square of a standard Gaussian."""
SAMPLED_PIXELS, WINDOW_SIDE = 4096, 128
"""Limits on cost: statistics come from this many pixels, or from a central window with this side."""
