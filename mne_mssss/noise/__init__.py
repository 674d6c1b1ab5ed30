"""Sensor noise, empty rooms and bad channels."""
