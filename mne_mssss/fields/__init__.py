"""Field patterns at the sensors: pure functions of arrays."""
