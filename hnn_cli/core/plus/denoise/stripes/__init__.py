"""Finds and estimates stripes."""
