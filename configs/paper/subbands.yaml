# Singular values and cumulative energy of a cube and of its Haar subbands.
experiment: subbands
title: Subband spectra
cubes: [bay_area, pavia_centre]
