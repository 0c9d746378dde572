"""Works across the dates of a series: smooths them in time, registers them, and keeps tiles consistent."""
