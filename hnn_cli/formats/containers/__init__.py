"""Files of named arrays: NetCDF, HDF5 and MAT."""
