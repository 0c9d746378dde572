"""Works across the dates of a series: smooths them in time, and makes them agree in level and place."""
