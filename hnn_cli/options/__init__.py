"""The options of hnn: their table, their parsers, the settings that hold them, and YAML configs.

Nothing here imports NumPy, so that the help and the checks on flags are quick.
"""
