"""Simulated noise and gaps. Both depend only on the seed and the position, not on the windows read."""
