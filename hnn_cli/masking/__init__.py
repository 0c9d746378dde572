"""Which entries are observed, to fill or outside, and what looks wrong."""
