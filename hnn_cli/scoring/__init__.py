"""Simulated noise and gaps, and the metrics that score a restoration.

A simulation depends only on the seed and the position in the cube, not on the windows in which it is read.
"""
