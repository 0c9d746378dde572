"""The engine: it screens, plans, solves and assembles, and knows no files."""
