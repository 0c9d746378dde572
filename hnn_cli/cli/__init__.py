"""The command line. Only this package prints, and it imports NumPy only once a command runs."""
