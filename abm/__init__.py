"""Mesa people with their own clocks and histories."""
