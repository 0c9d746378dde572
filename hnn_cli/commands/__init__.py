"""Carries out each command, from files to files. `run` opens an input, restores it and writes `products`."""
