"""A wearable session: calibrating sensors, locating the head, and motion capture."""
