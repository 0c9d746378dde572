"""Restores a scene, and knows no files. `pipeline` leads a scene through the other modules in this order:

1. `survey` counts the entries and takes statistics. `series` co-registers a series and screens it for clouds.
2. `tiles` restores each tile: `solving` calls the method, and `uncertainty` estimates its error.
3. `target` holds the steps after the fill, such as resampling in time and spectral indices.
4. `assembly` joins the blended tiles with the input, and `reporting` tells the user what happened.
"""
