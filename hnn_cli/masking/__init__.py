"""Decides which entries of a cube are observed, to fill or outside, and warns of faults in an input."""
