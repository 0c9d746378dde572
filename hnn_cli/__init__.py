"""Repairs remote-sensing cubes."""
