"""What providers state about their products, and what the names of bands and masks mean."""
