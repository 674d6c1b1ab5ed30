"""Bad channels, transient faults, sensor noise, and sensors that have moved."""
