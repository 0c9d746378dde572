"""Each command from files to files. `run` opens the input, calls the engine, and writes the `products`."""
