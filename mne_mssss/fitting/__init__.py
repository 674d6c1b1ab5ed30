"""What every method shares: the options, the head and sensors, the data."""
