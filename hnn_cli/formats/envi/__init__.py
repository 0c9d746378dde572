"""ENVI headers and their raw data files."""
